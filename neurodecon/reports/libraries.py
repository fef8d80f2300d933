"""Bring in the drawing libraries when a core is free, and keep a caller's settings out of them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from threading import Lock, Thread
from types import ModuleType
from typing import Any

from neurodecon.parallel import shared_context

# They say where a caller's own figures are shown, and reading the first would choose a backend.
_NOT_STYLE = ("backend", "interactive")

# Two threads that enter matplotlib's circular imports at different places can break them.
_IMPORTING = Lock()


class _Style:
    """Whether figures are to have matplotlib's own settings, and those that gave way to them."""

    is_default = False
    set_aside: dict[str, Any] | None = None


def _set_style_aside() -> dict[str, Any]:
    matplotlib = import_module("matplotlib")
    current, defaults = matplotlib.rcParams, matplotlib.rcParamsDefault
    keys = [key for key in defaults if not key.startswith(_NOT_STYLE)]
    # rc_context would also undo what a notebook sets up when pyplot is first used.
    chosen = {key: current[key] for key in keys if current[key] != defaults[key]}
    current.update({key: defaults[key] for key in chosen})
    return chosen


def imported(name: str) -> ModuleType:
    """A library that is, or that imports, a part of matplotlib. Every figure begins with this."""
    with _IMPORTING:
        if _Style.is_default and _Style.set_aside is None:
            _Style.set_aside = _set_style_aside()
        return import_module(name)


def import_meanwhile() -> None:
    """Begin to import what figures need, while this thread waits for files and for kernels."""

    def load() -> None:
        with suppress(Exception):  # the first figure will meet it again, and report it
            imported("matplotlib.figure")
            imported("matplotlib.backends.backend_agg")

    Thread(target=load).start()


@shared_context
@contextmanager
def default_style() -> Iterator[None]:
    """matplotlib's own settings, whatever a script, a notebook or a matplotlibrc has chosen.

    Figures read them both when they are built and when they are drawn. They take effect with the
    first call of `imported`, so that the work before it need not wait for matplotlib.
    """
    _Style.is_default = True
    try:
        yield
    finally:
        with _IMPORTING:
            if _Style.set_aside:
                import_module("matplotlib").rcParams.update(_Style.set_aside)
            _Style.is_default, _Style.set_aside = False, None
