"""The `demo` command."""

import os
import shlex
from pathlib import Path

import click

from .launch import session
from .parsing import PATH, Command


def _steps(bold: Path, results: Path) -> list[list[object]]:
    dataset = [bold, results, "participant", "--confounds", "motion"]
    return [["sparse", *dataset]]


@click.command(
    cls=Command,
    short_help="Simulate data and run every method on it.",
    example="neurodecon demo demo/",
)
@click.argument("out_dir", type=PATH)
@click.pass_context
def demo(ctx: click.Context, out_dir: Path) -> None:
    """Simulate small datasets in OUT_DIR, run the methods on them, and name the reports."""
    with session({}, out_dir):
        from neurodecon.simulation.bold import Study, simulate_bold

        simulate_bold(out_dir / "bold", Study())
    folder = Path(os.path.relpath(out_dir)) if out_dir.is_relative_to(Path.cwd()) else out_dir
    for step in _steps(folder / "bold", folder / "derivatives"):
        arguments = list(map(str, step))
        click.secho(f"\n$ neurodecon {shlex.join(arguments)}", bold=True)
        status = ctx.find_root().command.main(arguments, "neurodecon", standalone_mode=False)
        if status:
            ctx.exit(status)
