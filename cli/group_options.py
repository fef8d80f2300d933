"""The options of the group level, which every method has."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click
from click.core import ParameterSource

from .parsing import combine, section

_group = section("The group level")


def _two_names(
    ctx: click.Context, param: click.Parameter, value: tuple[str, str] | None
) -> tuple[str, str] | None:
    if value and value[0] == value[1]:
        raise click.BadParameter(f"expected two different names; got {value[0]} twice.")
    return value


def _only_for_the_group(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def checked(**values: Any) -> Any:
        source = click.get_current_context().get_parameter_source
        for name in ("contrast", "n_sign_flips") if values["level"] != "group" else ():
            if source(name) is ParameterSource.COMMANDLINE:
                raise click.UsageError(
                    f"--{name.replace('_', '-')} is for the group level: BIDS_DIR OUT_DIR group."
                )
        return command(**values)

    return checked


group_level = combine(
    _group(
        "--contrast",
        nargs=2,
        callback=_two_names,
        metavar="A B",
        help="Test the paired difference A minus B of two labels, tasks, sessions, conditions, "
        "ROIs, regions, features or channels.",
    ),
    _group(
        "--n-sign-flips",
        type=click.IntRange(0, 1_000_000),
        default=5000,
        metavar="N",
        help="For the tests over participants, which are exact if there are no more ways than "
        "this to flip their signs; 0 for no tests.",
    ),
    _only_for_the_group,
)
