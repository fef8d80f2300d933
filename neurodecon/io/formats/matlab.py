"""A matrix in a MAT file. `data.mat:resp` names its variable."""

import re
import zlib
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError

_NAME = re.compile(r"(.*\.mat)(?::(\w+))?", re.I)
_USUAL_NAMES = {"stimulus": ("stim", "stimulus"), "response": ("resp", "response", "eeg")}
_RATE_NAMES = ("fs", "sfreq", "srate")


def is_matlab(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def stored_file(path: Path) -> Path:
    """The path without the name of a variable."""
    match = _NAME.fullmatch(path.name)
    return path.with_name(match[1]) if match else path


def read_matlab(path: Path, role: str) -> tuple[np.ndarray, float | None]:
    """The (samples, columns) matrix, and the sampling rate if a variable such as `fs` holds it."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    file = stored_file(path)
    try:
        content = loadmat(file, appendmat=False)
    except NotImplementedError as error:
        raise InputError(f"{file} is a version 7.3 MAT file. Save it with -v7.") from error
    except (ValueError, TypeError, IndexError, OSError, MatReadError, zlib.error) as error:
        raise InputError(f"{file} is not a readable MAT file ({error}). Save it again.") from error
    numeric = {
        name: value
        for name, value in content.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 2
    }
    matrices = [name for name, value in numeric.items() if value.size > 1]
    if asked := path.name[len(file.name) + 1 :]:
        found = [name for name in matrices if name == asked]
    else:
        found = [name for name in matrices if name.lower() in _USUAL_NAMES[role]] or matrices
    if len(found) != 1:
        raise InputError(
            f"{file} has these numeric matrices: {', '.join(matrices) or 'none'}; expected one for "
            f"the {role}, not in a cell or a struct. Name it as {file.name}:NAME."
        )
    values = numeric[found[0]].astype(float)
    values = values.T if len(values) == 1 else values
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{file}: {found[0]}({row + 1}, {column + 1}) is not finite.")
    rates = [v.item() for k, v in numeric.items() if k.lower() in _RATE_NAMES and v.size == 1]
    return values, next((float(rate) for rate in rates if 0 < rate < np.inf), None)
