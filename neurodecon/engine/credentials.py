"""Throwaway TLS credentials, without which nobody can talk to a scheduler or its workers."""

import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neurodecon.errors import InputError, import_extra

_CERTIFICATE, _KEY = "certificate.pem", "key.pem"


def worker_arguments(folder: Path) -> list[str]:
    """For a job script, into which dask-jobqueue writes them unquoted."""
    certificate, key = (shlex.quote(str(folder / name)) for name in (_CERTIFICATE, _KEY))
    return ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]


@contextmanager
def throwaway_credentials(shared: Path) -> Iterator[tuple[Any, Path]]:
    """Dask's `Security`, and the private folder in `shared` that holds its files meanwhile."""
    import_extra("cryptography", "cluster", "--scheduler")
    from distributed import Security

    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix="tls-", dir=shared) as name:
        folder = Path(name)
        if folder.stat().st_mode & 0o077:
            raise InputError(
                f"The file system of {shared} keeps no folder private, so others could read the "
                "workers' key. Choose another output folder, or use a job array."
            )
        certificate, key = folder / _CERTIFICATE, folder / _KEY
        for file, content in ((certificate, made.tls_ca_file), (key, made.tls_worker_key)):
            file.touch(mode=0o600)
            file.write_text(content)
        files = {"tls_ca_file": str(certificate)}
        for role in ("client", "scheduler", "worker"):
            files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
        yield Security(require_encryption=True, **files), folder
