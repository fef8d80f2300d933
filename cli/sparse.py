"""The `sparse` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import Command, section

_model = section("Model")


@click.command(
    cls=Command,
    short_help="Find when each voxel was active, with no task timing.",
    example="neurodecon sparse fmriprep/ out/ participant --confounds motion\n"
    "neurodecon sparse -i e1.nii.gz e2.nii.gz e3.nii.gz -te 14 38 62 -m mask.nii.gz -d out/",
)
@_model(
    "--criterion",
    type=click.Choice(["bic", "aic", *options.NOISE_CRITERIA]),
    metavar="NAME",
    help="How sparse the estimate is: bic, aic, mad, mad_update, ut, lut, factor, pcg or eigval. "
    "[default: bic; with --group, factor]",
)
@options.penalty
@options.inputs()
@options.preparation
@options.hrf
@options.running
def sparse(**values: Any) -> None:
    """Deconvolve single- or multi-echo fMRI into the activity that caused it."""
    launch("sparse", values)
