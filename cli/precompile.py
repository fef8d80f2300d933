"""Compile the solvers while the image is built: python -m neurodecon_cli.precompile FOLDER.

numba compiles a kernel for the types that it is called with, so this runs the commands on tiny
data. `neurodecon.caches` finds the result where NEURODECON_PRECOMPILED names FOLDER.
"""

import os
import pkgutil
import sys
import tempfile
import uuid
from contextlib import chdir
from importlib import import_module
from pathlib import Path

from neurodecon.caches import LEVEL, NUMBA_TARGET, processor_has_level

from .main import main

# mtrf and iem have no kernels.
_COMMANDS = (
    "sparse",
    "sparse --criterion bic --debias",
    "sparse --criterion ut",
    "sparse --block --debias",
    "sparse --group 0.5 --debias",
    "sparse --group 0.5 --block",
    "lowrank --debias",
    "lowrank --rank 1",
    "lowrank --rank 1 --group 0.5",
    "stability --n-surrogates 2 --n-lambdas 3",
    "auc-to-estimates --group",
    "auc-to-estimates",
    "stability --n-surrogates 2 --n-lambdas 3 --block",
    "auc-to-estimates",
    "stability --n-surrogates 2 --n-lambdas 3 --group 0.5",  # in single precision
    "hrf-fit",
    "hrf-fit --method blind --atlas bold/truth/regions.nii.gz",
)


def call_every_kernel() -> None:
    from neurodecon.simulation.bold import Study, simulate_bold

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        simulate_bold(Path("bold"), Study(participants=1, scans=120, shape=(8, 8, 4)))
        for command in _COMMANDS:
            shared = "bold out participant --overwrite --no-report --quiet"
            method, *options = command.split()
            if main.main([method, *shared.split(), *options], standalone_mode=False):
                sys.exit(f"neurodecon {command} failed.")
    _call_group_kernels()


def _call_group_kernels() -> None:
    """The command would need a whole study to reach them."""
    import numpy as np
    from scipy.sparse import csr_array

    from neurodecon.solvers.stats.linear_model import LinearModel
    from neurodecon.solvers.stats.tfce import enhance

    enhance(np.ones(2), csr_array(1 - np.eye(2)))
    for predictor in (None, np.arange(6) < 3):  # in double and in single precision
        model = LinearModel(np.empty((6, 0)), predictor)
        model.test(np.eye(6), model.resamples(10, seed=0))


def _uncompiled_kernels() -> list[str]:
    from numba.core.dispatcher import Dispatcher

    from neurodecon import solvers

    modules = pkgutil.walk_packages(solvers.__path__, f"{solvers.__name__}.")
    values = (value for module in modules for value in vars(import_module(module.name)).values())
    idle = (value for value in values if isinstance(value, Dispatcher) and not value.signatures)
    return sorted({f"{kernel.py_func.__module__}.{kernel.py_func.__name__}" for kernel in idle})


def precompile(folder: Path) -> None:
    build = folder.absolute() / f"build-{uuid.uuid4().hex[:12]}"
    build.mkdir(parents=True)
    if not processor_has_level():
        print(f"This processor is not {LEVEL}, so the solvers will compile on first use.")
        return
    os.environ.update(NUMBA_TARGET, NUMBA_CACHE_DIR=str(build))
    call_every_kernel()
    if missed := _uncompiled_kernels():
        sys.exit(f"No command in {__file__} calls these kernels: {', '.join(missed)}.")


if __name__ == "__main__":
    precompile(Path(sys.argv[1]))
