"""The `iem` command."""

from typing import Any

import click
from click.core import ParameterSource

from . import options
from .launch import launch
from .parsing import NUMBER, PATH, POSITIVE, Command, section

_trials = section("Trials")
_model = section("Model")

_ONLY_FOR_BOLD = (
    *("events", "window", "test_window", "epoch", "raw_dir", "tr", "echo_times", "start_time"),
    *("confounds", "regressors", "high_pass", "dummy_scans", "smoothing_fwhm"),
    *("censor", "fd_threshold", "generalisation"),
)
_ONLY_FOR_CLASSIC = ("channel_width", "channel_exponent", "penalty", "alpha")
# Shared options that mean something else here.
_HELP = {
    "files": "BOLD runs, or their echoes run by run; with --trials, tables or 4D images of ready "
    "patterns.",
    "atlas": "A label image: each region is an ROI. {sub} in the path stands for the participant.",
    "scale": "auto z-scores each voxel in each run.",
}


def _interval(
    ctx: click.Context, param: click.Parameter, value: tuple[float, float] | None
) -> tuple[float, float] | None:
    if value and value[0] >= value[1]:
        raise click.BadParameter(f"expected START before END; got {value[0]:g} {value[1]:g}.")
    return value


def _seconds(name: str, text: str) -> Any:
    return _trials(name, type=NUMBER, nargs=2, callback=_interval, metavar="START END", help=text)


def _check_usage(ctx: click.Context, values: dict[str, Any]) -> None:
    rules = (
        (values["bids_dir"], ("trials", "events"), "belongs to the form with -i; use one form"),
        (values["trials"], _ONLY_FOR_BOLD, "is for BOLD runs, and --trials for ready patterns"),
        (values["decoder"] != "classic", _ONLY_FOR_CLASSIC, "needs --decoder classic"),
        (not values["train_task"], ("test_task",), "needs --train-task"),
        (values["train_task"], ("task_label",), "and --train-task both choose tasks; use one"),
    )
    for applies, names, reason in rules:
        for name in names if applies else ():
            if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
                raise click.UsageError(f"--{name.replace('_', '-')} {reason}.")
    if not values["feature_column"] and values["level"] != "group":
        raise click.UsageError("Name the column that holds the angle with --feature-column.")


@click.command(
    cls=Command,
    short_help="Reconstruct a seen or remembered angle from an ROI's voxels.",
    example="neurodecon iem fmriprep/ out/ participant --raw-dir raw/ --feature-column angle \\\n"
    "    --roi V1.nii.gz IPS.nii.gz --train-task encoding --test-task memory\n"
    "neurodecon iem -i patterns.tsv --trials trials.tsv --feature-column orientation --period 180",
)
@_trials(
    "--feature-column",
    metavar="NAME",
    help="The events' column with the angle to train on. Events without one are no trials. "
    "[required]",
)
@_trials(
    "--period",
    type=POSITIVE,
    default=360.0,
    help="In the angles' units: 360 for directions and positions, 180 for orientations.",
)
@_trials(
    "--roi",
    type=PATH,
    multiple=True,
    metavar="MASK",
    help="Decode from each mask; {sub} in a path stands for the participant. "
    "[default: the brain mask]",
)
@_trials(
    "--train-task",
    multiple=True,
    metavar="LABEL",
    help="Train on these tasks. [default: each task by itself, leaving one run out]",
)
@_trials(
    "--test-task",
    multiple=True,
    metavar="LABEL",
    help="Decode these tasks. [default: the training tasks, leaving one run out]",
)
@_trials("--trial-type", multiple=True, metavar="NAME", help="Only events of these types.")
@_seconds(
    "--window",
    "A trial's pattern is the mean of the scans from START up to, but without, END seconds after "
    "its onset. [default: from 4 s, for 4 s or two scans if longer]",
)
@_seconds("--test-window", "The same for the trials that are decoded. [default: --window]")
@_seconds(
    "--epoch",
    "Decode scan by scan over these seconds after the onset. [default: from 0 to the next trial, "
    "at most 30 s, and at least to the window's end]",
)
@_trials(
    "--generalisation",
    "--generalization",
    "generalisation",
    is_flag=True,
    help="Also train at each time of the epoch, and test at every time.",
)
@_trials(
    "--align-column",
    metavar="NAME",
    help="Align and score by this angle, such as a distractor's or the response's. "
    "[default: --feature-column]",
)
@_trials("--condition-column", metavar="NAME", help="Also give results per value of this column.")
@_trials(
    "--events",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="With -i, one events table per run. [default: found by the runs' BIDS names]",
)
@_trials(
    "--trials",
    type=PATH,
    metavar="FILE",
    help="With -i, a table with one row per ready pattern. Its run column gives the folds.",
)
@_model(
    "--decoder",
    type=click.Choice(["bayes", "classic"]),
    default="bayes",
    help="A calibrated posterior that allows for correlated noise, or the plain inversion.",
)
@_model(
    "--n-channels",
    type=click.IntRange(3, 180),
    metavar="N",
    help="[default: 9, or 36 for classic; fewer if there are fewer distinct angles]",
)
@_model(
    "--channel-width",
    type=POSITIVE,
    metavar="ANGLE",
    help="For classic, the distance at which a channel falls to zero. [default: 48.519 for 36 "
    "channels and a period of 360, scaled with both]",
)
@_model(
    "--channel-exponent",
    type=POSITIVE,
    metavar="POWER",
    help="For classic, the power of the raised cosine. [default: 7]",
)
@_model(
    "--penalty",
    type=click.Choice(["lasso", "ridge", "none"]),
    default="lasso",
    help="For classic, the penalty on the channel weights.",
)
@_model("--alpha", type=POSITIVE, default=0.001, help="For classic, the penalty's strength.")
@_model(
    "--n-permutations",
    type=click.IntRange(0, 100_000),
    default=1000,
    metavar="N",
    help="Shuffles of the angles within runs and conditions, for chance levels and p-values.",
)
@_model(
    "--refit-permutations",
    is_flag=True,
    help="Train again for every shuffle: slow, but exact when leaving one run out.",
)
@options.inputs()
@options.preparation
@options.running
@click.pass_context
def iem(ctx: click.Context, **values: Any) -> None:
    """Learn how voxels are tuned to an angle, and reconstruct it trial by trial and scan by scan.

    All runs of a participant, task and space are pooled.
    """
    _check_usage(ctx, values)
    launch("iem.command", values)


for _option in iem.params:
    if isinstance(_option, click.Option) and _option.name in _HELP:
        _option.help = _HELP[_option.name]
