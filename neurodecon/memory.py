"""Moving large arrays about without waiting for the cache or the operating system."""

import ctypes
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

# Rows that lie a multiple of this many bytes apart compete for a few lines of the cache.
_CLASHING_BYTES = 1024


def turned(values: "np.ndarray") -> "np.ndarray":
    """The transpose of a matrix, in C order. Done whole, that of a tile misses the cache."""
    import numpy as np  # the command line imports this module, and `--help` must not wait

    if values.flags.f_contiguous:
        return values.T
    result = np.empty(values.shape[::-1], values.dtype)
    step = 128 if values.strides[0] % _CLASHING_BYTES else 8
    for first in range(0, len(values), step):
        result[:, first : first + step] = values[first : first + step].T
    return result


def return_freed_memory() -> None:
    """After a stage whose threads have ended, so that the next one's memory is not added to it."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
