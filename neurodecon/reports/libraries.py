"""Bring in the drawing libraries when a core is free, and keep a caller's settings out of them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from threading import Lock, Thread
from types import ModuleType

from neurodecon.parallel import shared_context

# They say where a caller's own figures are shown, and reading the first would choose a backend.
_NOT_STYLE = ("backend", "interactive")

# Two threads that enter matplotlib's circular imports at different places can break them.
_IMPORTING = Lock()


def imported(name: str) -> ModuleType:
    """A library that is, or that imports, a part of matplotlib."""
    with _IMPORTING:
        return import_module(name)


def import_meanwhile() -> None:
    """Begin to import what figures need, while this thread waits for files and for kernels."""

    def load() -> None:
        with suppress(Exception):  # the first figure will meet it again, and report it
            imported("matplotlib.figure")

    Thread(target=load).start()


@shared_context
@contextmanager
def default_style() -> Iterator[None]:
    """matplotlib's own settings, whatever a script, a notebook or a matplotlibrc has chosen.

    Figures read them both when they are built and when they are drawn.
    """
    matplotlib = imported("matplotlib")
    current, defaults = matplotlib.rcParams, matplotlib.rcParamsDefault
    keys = [key for key in defaults if not key.startswith(_NOT_STYLE)]
    # rc_context would also undo what a notebook sets up when pyplot is first used.
    chosen = {key: current[key] for key in keys if current[key] != defaults[key]}
    current.update({key: defaults[key] for key in chosen})
    try:
        yield
    finally:
        current.update(chosen)
