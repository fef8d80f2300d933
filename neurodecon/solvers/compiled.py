"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from neurodecon.caches import redirect_unwritable_caches

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and release the GIL."""
    try:
        compiled = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        redirect_unwritable_caches()
        compiled = njit(cache=True, **_OPTIONS)(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A part of a kernel, compiled into its caller. It may not allocate or return arrays.

    Counting references to its arrays would cost as much as its arithmetic, so that is left out.
    """
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True}
    return cast(Function, njit(**options)(function))
