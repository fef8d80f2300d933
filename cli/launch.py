"""From parsed options to a method, and from its outcomes to messages and an exit status."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from neurodecon.caches import redirect_unwritable_caches
from neurodecon.engine.logs import console_level, logging_to_console
from neurodecon.methods import METHODS
from neurodecon.options.types import UsageError
from neurodecon.parallel import load_blas_single_threaded


@contextmanager
def session(options: dict[str, Any], out_dir: Path) -> Iterator[None]:
    """Set up caches and messages, and turn errors into a line or two."""
    redirect_unwritable_caches(last_resort=out_dir / ".neurodecon" / "cache")
    load_blas_single_threaded()
    atexit.register(gc.freeze)  # or leaving would search the libraries for garbage, for 0.4 s
    try:
        with logging_to_console(console_level(options)):
            yield
    except (click.ClickException, click.exceptions.Exit):
        raise
    except Exception as error:
        if options.get("debug"):
            raise
        from neurodecon.engine.attempt import describe_error

        raise click.ClickException(describe_error(error)) from error


def launch(name: str, options: dict[str, Any]) -> None:
    """Run the method of this name with the current command's options."""
    ctx, method = click.get_current_context(), METHODS[name]
    given = frozenset(
        n for n in options if ctx.get_parameter_source(n) is ParameterSource.COMMANDLINE
    )
    tree = options.pop("tree")
    if options["bids_dir"] is not None:
        if options["level"] is None:
            raise click.UsageError(
                "A dataset needs all three of BIDS_DIR OUT_DIR participant|group."
            )
        options["out_dir"] = tree
    try:
        options = method.settle(options, given)
    except UsageError as error:
        raise click.UsageError(str(error)) from error
    with session(options, options["out_dir"]):
        outcomes = method.run(options, given)

    reports = [outcome.report for outcome in outcomes if outcome.report]
    if reports and not options["quiet"]:
        more = f" (and {len(reports) - 1} more)" if len(reports) > 1 else ""
        click.echo(f"Report: {reports[0]}{more}")
    failed = [outcome for outcome in outcomes if outcome.state == "failed"]
    if failed and len(outcomes) > 1:
        click.echo(f"{len(failed)} of {len(outcomes)} failed:", err=True)
        for outcome in failed:
            click.echo(f"  {outcome.name}: {outcome.error}", err=True)
    if failed:
        ctx.exit(1)
