"""Bring in the drawing libraries cheaply, and keep a caller's settings out of them."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from neurodecon.parallel import shared_context

# They say where a caller's own figures are shown, and reading the first would choose a backend.
_NOT_STYLE = ("backend", "interactive")


@shared_context
@contextmanager
def _collector_paused() -> Iterator[None]:
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # makes the new objects old, without a pass over them
            gc.freeze()
            gc.unfreeze()
        if was_collecting:
            gc.enable()


def imported(name: str) -> ModuleType:
    """A large library. It makes no garbage, and looking for some would add a third to its time."""
    if name in sys.modules:
        return import_module(name)
    with _collector_paused():
        return import_module(name)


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
