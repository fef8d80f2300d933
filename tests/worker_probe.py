"""Preloaded into Dask workers: chunks warn, note where they ran, and kill a worker on request."""

import os
import signal
import time
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

from neurodecon.bold import chunks

FIT = chunks._Task.__call__


def warning_fit(task, data, *rest):
    warnings.warn(f"a library saw chunk {zlib.crc32(data.tobytes())}", stacklevel=1)
    return FIT(task, data, *rest)


def dask_setup(worker):
    """`kill-<role>-<n>` in the folder PROBE kills one such worker once it has done n chunks."""
    folder = Path(os.environ["PROBE"])

    def fit(task, data, *rest):
        driving = any(key.startswith("neurodecon-run") for key in list(worker.active_keys))
        n_done = len(list(folder.glob(f"chunk-{os.getpid()}-*")))
        for request in folder.glob(f"kill-{'driver' if driving else 'other'}-*"):
            if n_done >= int(request.name.rpartition("-")[2]):
                with suppress(FileNotFoundError):
                    request.unlink()
                    os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.2)  # long enough for other workers to be given chunks
        (folder / f"chunk-{os.getpid()}-{time.monotonic_ns()}").touch()
        return warning_fit(task, data, *rest)

    chunks._Task.__call__ = fit
