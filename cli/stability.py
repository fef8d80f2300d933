"""The `stability` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import COUNT, POSITIVE, Command, Number, section

_model = section("Model")


@click.command(
    cls=Command,
    short_help="Score how reliably each scan holds an event, with no λ to choose.",
    example="neurodecon stability fmriprep/ out/ participant --confounds motion\n"
    "neurodecon stability -i bold.nii.gz -m mask.nii.gz -o run1 -d out/",
)
@_model("--n-surrogates", type=COUNT, default=50, metavar="N", help="Subsamples of the scans.")
@_model(
    "--n-lambdas",
    type=COUNT,
    default=30,
    metavar="N",
    help="Values of λ, from 95% to 5% of the smallest that gives no activity.",
)
@_model(
    "--subsample-fraction",
    type=Number(0, 1, min_open=True),
    default=0.6,
    help="The share of the scans in each subsample.",
)
@options.block
@options.group
@options.model_s0
@_model(
    "--max-iter",
    type=COUNT,
    metavar="N",
    help="Most iterations of each joint fit, or steps per voxel and λ. [default: 5000, or 50 per "
    "scan]",
)
@_model(
    "--tol",
    type=POSITIVE,
    help="Relative duality gap at which each joint fit stops. [default: 1e-4]",
)
@_model("--threshold", type=float, hidden=True)  # pySPFM's, accepted so that scripts carry over
@options.inputs()
@options.preparation
@options.hrf
@options.outputs("auc", "peak_auc", *options.S0_OUTPUTS)
@options.running
def stability(**values: Any) -> None:
    """Deconvolve many subsamples at many λ, and write how often each scan is chosen: the AUC.

    auc-to-estimates then turns the AUC into activity.
    """
    launch("deconvolution.stability", values)
