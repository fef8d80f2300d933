"""The `demo` command."""

import shlex
from pathlib import Path

import click

from .launch import session
from .parsing import PATH, Command


def _steps(demo: Path) -> list[list[object]]:
    out, bold, memory, speech = (
        demo / "derivatives",
        demo / "bold",
        demo / "memory",
        demo / "speech",
    )
    first = [bold, out, "participant", "--participant-label", "01"]
    motion = ["--confounds", "motion"]
    return [
        ["sparse", bold, out, "participant", *motion],
        ["sparse", bold, out, "group"],
        ["stability", *first, *motion],
        ["auc-to-estimates", *first, "--reference", bold / "truth" / "silent_mask.nii.gz"],
        ["lowrank", demo / "artefacts", out, "participant", "--debias"],
        ["hrf-fit", *first, *motion],
        [
            *("mtrf", "-i", *sorted(speech.glob("trial*_response.tsv"))),
            *("-s", *sorted(speech.glob("trial*_stimulus.tsv"))),
            *("-o", "speech", "-d", out, "--n-permutations", 99),
        ],
        [
            *("iem", memory, out, "participant", "--feature-column", "angle"),
            *("--atlas", memory / "truth" / "regions.nii.gz"),
            *("--train-task", "encoding", "--test-task", "memory", "--test-window", 6, 16),
        ],
    ]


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
        from neurodecon.simulation.demo import simulate_demo

        simulate_demo(out_dir)
    click.echo("A method compiles the first time that it runs, which can take half a minute.")
    here = Path.cwd()
    for step in _steps(out_dir.relative_to(here) if out_dir.is_relative_to(here) else out_dir):
        arguments = list(map(str, step))
        click.secho(f"\n$ neurodecon {shlex.join(arguments)}", bold=True)
        status = ctx.find_root().command.main(arguments, "neurodecon", standalone_mode=False)
        if status:
            ctx.exit(status)
