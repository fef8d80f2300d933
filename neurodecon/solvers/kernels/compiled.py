"""How kernels are compiled."""

import gc
import logging
from collections.abc import Callable
from contextvars import Context
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from neurodecon.caches import redirect_unwritable_caches

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def _is_ours(compiling: Any) -> bool:
    return (compiling.data["dispatcher"].py_func.__module__ or "").startswith("neurodecon.")


class _Notice(event.Listener):
    """Says once why nothing seems to happen. numba is silent about code that it finds on disk."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if not self.is_given and _is_ours(started):
            self.is_given = True
            # Outside the chunk's context, whose messages are held back until all chunks are done.
            Context().run(
                log.info, "Compiling the solver. That can take a minute, and only happens once."
            )

    def on_end(self, ended: Any) -> None:
        pass


class _PauseCollection(event.Listener):
    """Searching numba's many objects for garbage would take a tenth of a kernel's compiling."""

    _paused_for: Any = None  # the outermost kernel; numba compiles one at a time

    def on_start(self, started: Any) -> None:
        if _is_ours(started) and gc.isenabled():
            self._paused_for = started.data["dispatcher"]
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _Notice())
event.register("numba:compile", _PauseCollection())


class _Cache(FunctionCache):
    """numba's own first imports all that it would need to compile, which takes 0.2 s."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, keep the machine code on disk, and release the GIL."""
    compiled = njit(**_OPTIONS, **options)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # numba found no folder that it may write to
        redirect_unwritable_caches()
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def bare_kernel(function: Function) -> Function:
    """A kernel that neither allocates nor returns arrays, and so compiles sooner."""
    return kernel(function, _nrt=False)


def inline(function: Function) -> Function:
    """A part of a kernel, compiled into its caller. It may not allocate or return arrays.

    Counting references to its arrays would cost as much as its arithmetic, so that is left out.
    So is an entry from Python, which is slow to compile: called from there, it is interpreted.
    """
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True}
    return cast(Function, register_jitable(**options)(function))
