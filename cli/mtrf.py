"""The `mtrf` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import COUNT, NON_NEGATIVE, NUMBER, PATH, POSITIVE, Command, Number, section

_stimulus = section("Stimulus")
_model = section("Model")
_validation = section("Tuning and scoring")
_other = section("Testing on other data")
_sensors = section("Preparing EEG, iEEG, MEG and tables")
_dataset = section("Choosing inputs from a dataset")

_GROUP_FACTORS = (0.01, 0.1, 1.0, 10.0, 100.0)


def _groups(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> tuple[tuple[str, tuple[float, ...]], ...]:
    groups = []
    for value in values:
        pattern, equals, numbers = value.rpartition("=")
        if equals:
            groups.append((pattern, tuple(POSITIVE(n, param, ctx) for n in numbers.split(","))))
        else:
            groups.append((value, _GROUP_FACTORS))
    return tuple(groups)


def _band(
    ctx: click.Context, param: click.Parameter, value: tuple[float, float] | None
) -> tuple[float, float] | None:
    if value and 0 < value[1] <= value[0]:
        raise click.BadParameter("expected LOW below HIGH, or 0 for an open edge.")
    return value if value and any(value) else None


@click.command(
    cls=Command,
    short_help="Fit temporal response functions to EEG, iEEG, MEG or BOLD.",
    example="neurodecon mtrf eeg/ out/ participant --features envelope --band 1 8 --resample 64\n"
    "neurodecon mtrf -i r1.tsv r2.tsv r3.tsv -s s1.tsv s2.tsv s3.tsv --sfreq 100 -d out/",
)
@_stimulus(
    "-s",
    "--stimulus",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="One per trial, in the order of -i, or one for all: TSV, CSV, NPY, MAT, WAV or events. "
    "[default: each run's _stim.tsv.gz and events]",
)
@_stimulus(
    "--features",
    multiple=True,
    metavar="NAME",
    help="Stimulus columns or patterns; envelope or spectrogram of the sounds; trial types; events "
    "columns; onset for all events. [default: the stimulus columns, else the envelope, else each "
    "trial type]",
)
@_stimulus(
    "--stimulus-sfreq",
    type=POSITIVE,
    metavar="HZ",
    help="Rate of the stimulus files. [default: their sidecars', else the response's]",
)
@_stimulus(
    "--n-bands", type=click.IntRange(1, 128), default=16, metavar="N", help="Of the spectrogram."
)
@_stimulus("--boxcars", is_flag=True, help="Events last for their duration, in place of impulses.")
@_model("--tmin", type=NUMBER, metavar="SECONDS", help="First lag. [default: -0.1; for BOLD, 0]")
@_model(
    "--tmax",
    type=NUMBER,
    metavar="SECONDS",
    help="Last lag. At a positive lag the response follows. [default: 0.4; for BOLD, 20]",
)
@_model(
    "--direction",
    type=click.Choice(["forward", "backward"]),
    default="forward",
    help="Predict the response, or reconstruct the stimulus.",
)
@_model(
    "--alpha",
    type=NON_NEGATIVE,
    multiple=True,
    metavar="A",
    help="The penalty, as in scikit-learn's ElasticNet; several are tuned. [default: a grid that "
    "suits the data's scale]",
)
@_model(
    "--l1-ratio",
    type=Number(0, 1),
    multiple=True,
    default=[0.0],
    metavar="R",
    help="From 0 (ridge) to 1 (LASSO); several are tuned.",
)
@_model(
    "--group-penalty",
    multiple=True,
    callback=_groups,
    metavar="PATTERN[=F,...]",
    help="Multiply the penalty of the matching inputs by F; several are tuned, and a bare pattern "
    "tries 0.01 to 100.",
)
@_model("--standardize", is_flag=True, help="Penalise as if each input had unit variance.")
@_model("--max-iter", type=COUNT, default=10_000, metavar="N", help="Most ADMM iterations.")
@_model("--tol", type=POSITIVE, default=1e-9, help="Relative error of the optimality conditions.")
@_validation(
    "--folds",
    type=click.IntRange(min=2),
    metavar="N",
    help="Whole trials if there are that many, else contiguous blocks. [default: up to 5]",
)
@_validation(
    "--gap",
    type=NON_NEGATIVE,
    metavar="SECONDS",
    help="Between blocks. [default: the span of the lags, or 1 s if that is more]",
)
@_validation(
    "--tune",
    type=click.Choice(["shared", "channel"]),
    help="One penalty for all channels, or one each. [default: shared; for BOLD, channel]",
)
@_validation(
    "--n-permutations",
    type=click.IntRange(0, 1_000_000),
    default=0,
    metavar="N",
    help="Surrogates for the p-values. Each repeats the tuning and the scoring.",
)
@_validation(
    "--compare",
    multiple=True,
    metavar="FEATURE",
    help="Score what each adds to a model without it. A pattern, or names joined by commas, is one "
    "group. --n-permutations gives the p-values.",
)
@_validation("--per-run", is_flag=True, help="Fit each run by itself, in place of pooling them.")
@_validation("--save-predictions", is_flag=True, help="Write the held-out predictions.")
@_other(
    "--test-input",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="Recordings on which to score the model of all those of -i.",
)
@_other("--train-task", multiple=True, metavar="LABEL", help="Fit one model to these tasks.")
@_other("--test-task", multiple=True, metavar="LABEL", help="Score that model on these tasks.")
@_other(
    "--test-stimulus",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="Candidates, each scored against every test trial. With {run} in its path, a candidate "
    "has a file per trial. [default: the test trials' own]",
)
@_other(
    "--test-correct",
    multiple=True,
    metavar="CANDIDATE",
    help="Each test trial's right candidate, or one for all, by file name or position from 1. "
    "[default: the one at the trial's position, if there are as many; the first for one "
    "trial or with {run}]",
)
@_other(
    "--test-windows",
    type=POSITIVE,
    multiple=True,
    metavar="SECONDS",
    help="Window lengths for the accuracy, beside whole trials. [default: 1 2 5 10 20 30 60]",
)
@_sensors(
    "--sfreq",
    type=POSITIVE,
    metavar="HZ",
    help="Rate of responses that state none; those that do are resampled to it.",
)
@_sensors("--resample", type=POSITIVE, metavar="HZ", help="Analyse at this rate.")
@_sensors(
    "--band",
    type=NON_NEGATIVE,
    nargs=2,
    callback=_band,
    metavar="LOW HIGH",
    help="Zero-phase filter of the response, in Hz; 0 leaves an edge open.",
)
@_sensors(
    "--channels",
    multiple=True,
    metavar="NAME",
    help="Names, patterns or types such as mag. [default: all good EEG, iEEG or MEG channels]",
)
@_dataset(
    "--datatype",
    type=click.Choice(["eeg", "ieeg", "meg", "bold"]),
    multiple=True,
    help="Only these recordings. [default: all]",
)
@options.inputs()
@options.preparation
@options.running
def mtrf(**values: Any) -> None:
    """Fit cross-validated temporal response functions by ridge, LASSO or elastic net.

    A participant's runs of a task, or the files given with -i, are the trials of one model.
    """
    launch("mtrf.command", values)
