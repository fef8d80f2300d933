"""Moving large arrays about without waiting for the cache or the operating system."""

import ctypes
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_STRIP_ROWS = 64
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, the latter at its greatest.
_ALLOCATOR_SETTINGS = {-1: 96 << 20, -3: 32 << 20}


def turned(values: "np.ndarray") -> "np.ndarray":
    """The transpose of a matrix, in C order. Done whole, that of a tile misses the cache."""
    import numpy as np  # the command line imports this module, and `--help` must not wait

    if values.flags.f_contiguous:
        return values.T
    result = np.empty(values.shape[::-1], values.dtype)
    for first in range(0, len(values), _STRIP_ROWS):
        result[:, first : first + _STRIP_ROWS] = values[first : first + _STRIP_ROWS].T
    return result


def keep_freed_memory() -> None:
    """Have this process reuse a chunk's memory for the next, which spares it the page faults."""
    with suppress(OSError, AttributeError, TypeError):  # another C library
        for setting, size in _ALLOCATOR_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)
