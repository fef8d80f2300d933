FROM python:3.11-slim-bookworm AS build

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements.lock .
RUN python -m venv /opt/neurodecon \
    && /opt/neurodecon/bin/pip install --no-deps --requirement requirements.lock
COPY . .
RUN /opt/neurodecon/bin/pip install --no-deps --no-build-isolation . \
    && /opt/neurodecon/bin/pip check
# Away from the sources, so that it is the installed package that is compiled.
WORKDIR /
RUN /opt/neurodecon/bin/python -m neurodecon_cli.precompile /opt/neurodecon/compiled

FROM python:3.11-slim-bookworm

COPY --from=build /opt/neurodecon /opt/neurodecon
ENV PATH=/opt/neurodecon/bin:$PATH NEURODECON_PRECOMPILED=/opt/neurodecon/compiled
# Any other id works as well: caches go to wherever the user may write.
USER 1000:1000
ENTRYPOINT ["neurodecon"]
CMD ["--help"]
