"""From parsed options to a workflow, and from its outcomes to messages and an exit status."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from neurodecon.caches import redirect_unwritable_caches
from neurodecon.engine.logs import is_public
from neurodecon.parallel import load_blas_single_threaded

from .options import BATCH_SYSTEMS

_DEFAULT_LABELS = {"auc-to-estimates": "auc", "hrf-fit": "hrf"}
ONLY_FOR_FILES: tuple[str, ...] = ("files", "prefix", "out_dir")
_ONLY_FOR_DATASETS = (
    *("participant_label", "session_label", "task_label", "run_index"),
    *("space", "desc", "bids_filter_file"),
)
_WITHOUT_EVENTS = ("sparse", "stability", "lowrank", "auc-to-estimates")
_ONLY_FOR_BATCH_SYSTEMS = ("workers", "queue", "account", "walltime", "interface")


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            prefix = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}
            # Looked up each time, because a progress bar redirects it.
            print(prefix.get(record.levelno, "") + self.format(record), file=sys.stderr, flush=True)


@contextmanager
def session(options: dict[str, Any], out_dir: Path) -> Iterator[None]:
    """Set up caches and messages, and turn errors into a line or two."""
    redirect_unwritable_caches(last_resort=out_dir / ".neurodecon" / "cache")
    load_blas_single_threaded()
    log, console = logging.getLogger("neurodecon"), _Console()
    console.name = "console"
    console.addFilter(is_public)
    chatty = options.get("verbose") or options.get("debug")
    console.setLevel(
        logging.DEBUG if chatty else logging.WARNING if options.get("quiet") else logging.INFO
    )
    log.setLevel(logging.DEBUG)
    log.addHandler(console)
    try:
        yield
    except (click.ClickException, click.exceptions.Exit):
        raise
    except Exception as error:
        if options.get("debug"):
            raise
        from neurodecon.engine.attempt import describe_error

        raise click.ClickException(describe_error(error)) from error
    finally:
        log.removeHandler(console)


def _settle_form(ctx: click.Context, options: dict[str, Any], given: frozenset[str]) -> None:
    """Check that one of the two forms is used, and settle where outputs go."""
    flags = {param.name: param.opts[-1] for param in ctx.command.params}
    if options["bids_dir"] is not None:
        if options["level"] is None:
            raise click.UsageError(
                "A dataset needs all three of BIDS_DIR OUT_DIR participant|group."
            )
        misplaced, form = [name for name in ONLY_FOR_FILES if name in given], "-i"
        options["out_dir"] = options["tree"]
    elif options["files"]:
        misplaced, form = [name for name in _ONLY_FOR_DATASETS if name in given], "BIDS_DIR"
        prefix = Path(options["prefix"] or "")
        options["out_dir"] = Path(os.path.abspath((options["out_dir"] or Path()) / prefix.parent))  # noqa: PTH100
        options["prefix"] = prefix.name or None
    else:
        raise click.UsageError("Give BIDS_DIR OUT_DIR participant|group, or files with -i.")
    if misplaced:
        raise click.UsageError(
            f"{flags[misplaced[0]]} belongs to the form with {form}; use one form."
        )


def _warn_of_idle_flags(ctx: click.Context, method: str) -> None:
    """Those among the shared flags that the command never heeds."""
    idle = dict.fromkeys(("bids", "min_iter"), "and is accepted only so that scripts carry over")
    if method in _WITHOUT_EVENTS:
        idle["raw_dir"] = f"as {method} reads no events or stimuli"
    if ctx.params["verbose"] or ctx.params["debug"]:
        idle["quiet"] = "beside --verbose or --debug"
    for name, reason in idle.items():
        if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            flag = name.replace("_", "-")
            logging.getLogger("neurodecon").warning("--%s has no effect, %s.", flag, reason)


def launch(workflow: str, options: dict[str, Any]) -> None:
    """Run the current command with `make_jobs` of the module `neurodecon.workflows.<workflow>`."""
    ctx = click.get_current_context()
    method = ctx.command.name or workflow
    given = frozenset(
        n for n in options if ctx.get_parameter_source(n) is ParameterSource.COMMANDLINE
    )
    _settle_form(ctx, options, given)
    for name in _ONLY_FOR_BATCH_SYSTEMS:
        if name in given and options["scheduler"] not in BATCH_SYSTEMS:
            raise click.UsageError(f"--{name} needs --scheduler slurm, pbs or sge.")
    options["label"] = options["label"] or _DEFAULT_LABELS.get(method, method)
    with session(options, options["out_dir"]):
        from neurodecon.engine.runner import run_method
        from neurodecon.engine.settings import Options

        _warn_of_idle_flags(ctx, method)
        if options["level"] == "group":
            from neurodecon.workflows.group.command import run_group

            outcomes = run_group(method, Options(options, given))
        else:
            make_jobs = import_module(f"neurodecon.workflows.{workflow}").make_jobs
            outcomes = run_method(method, make_jobs, Options(options, given))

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
