PYTHON ?= python3
BIN := .venv/bin
RELEASE := dd715e4

BENCHMARKS ?= sparse command adaptive adaptive_images stability lowrank hrf_fit single_trial mtrf mtrf_peers iem group calibration scale

QUICK_TESTS ?= tests/api/test_docstrings.py tests/cli/test_options.py tests/hrf \
	tests/io/test_geometry.py tests/io/test_tables.py tests/io/test_time.py \
	tests/models/test_agreement.py tests/solvers/encoding tests/solvers/stats

.PHONY: demo quick test kernel-test slurm-test image-test arm-test lint docs bench

demo: .venv/installed
	$(BIN)/neurodecon demo demo

# What to run between edits: the style, and the fast tests of options, readers and estimators.
quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n auto --dist worksteal $(QUICK_TESTS)

# Many tests start the command anew, and Python may have been told to keep no bytecode.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q neurodecon cli
	$(BIN)/pytest -n auto --dist worksteal

# The compiled solvers on a processor without extensions, with every index checked. numba's cache
# does not tell checked code from unchecked, so this has one of its own. NUMBA=0.60.0 runs them
# with that version, which pyproject.toml must allow.
KERNEL_VENV := .venv$(if $(NUMBA),-numba-$(NUMBA))
kernel-test: $(KERNEL_VENV)/installed-dev
	rm -rf .kernel_cache
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.kernel_cache \
		$(KERNEL_VENV)/bin/pytest $(addprefix tests/solvers/,kernels lasso lowrank adaptive hrf stats)
# Needs root and SLURM's packages; see docs/clusters.md.
slurm-test: .venv/installed-dev
	tests/slurm/one_node.sh $(BIN)/pytest tests/slurm/on_slurm.py

# Needs root, buildah, crun and mmdebstrap; see docs/clusters.md.
image-test: .venv/installed-dev
	tests/image/built.sh $(BIN)/pytest -s tests/image/in_image.py

# Needs root, qemu-user-static and mmdebstrap. Compiling under emulation takes many minutes.
arm-test: .venv/installed-dev
	tests/arm/emulated.sh $(BIN)/pytest -s tests/arm/on_arm.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python docs/list_outputs.py > docs/output-table.md
	$(BIN)/python docs/list_commands.py > docs/commands.md
	$(BIN)/python docs/list_api.py > docs/api.md
	$(BIN)/sphinx-build --fresh-env --fail-on-warning --quiet docs build/site

bench: .venv/installed-dev .venv-peers/installed .venv-release/$(RELEASE)
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

# The peers hold other packages at old versions, so they get an environment of their own.
.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@

.venv-numba-%/installed-dev: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --prefer-binary --editable . hypothesis pytest numba==$*
	touch $@

# The last release, which the benchmarks of speed run beside today's code.
.venv-release/$(RELEASE):
	$(PYTHON) -m venv --clear .venv-release
	git archive --prefix=source/ $(RELEASE) | tar -x -C .venv-release
	.venv-release/bin/python -m pip install --quiet --constraint requirements.lock .venv-release/source
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable .
	touch $@

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[docs]"
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[dev]"
	touch $@ .venv/installed
