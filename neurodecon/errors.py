"""Errors that are shown to users as a message, without a traceback."""

from collections.abc import Collection
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the file, what was found and expected, and what to do."""


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{feature} needs {module}, which is not installed. "
            f"In the neurodecon checkout, run: pip install '.[{extra}]'"
        ) from error
