"""The `sparse` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import NON_NEGATIVE, PATH, Command, Number, section

_model = section("Model")


@click.command(
    cls=Command,
    short_help="Find when each voxel was active, with no task timing.",
    example="neurodecon sparse fmriprep/ out/ participant --confounds motion\n"
    "neurodecon sparse -i e1.nii.gz e2.nii.gz e3.nii.gz -te 14 38 62 -m mask.nii.gz -d out/",
)
@_model(
    "--criterion",
    type=click.Choice(["adaptive", "bic", "aic", *options.NOISE_CRITERIA]),
    metavar="NAME",
    help="adaptive shares evidence between neighbours, and finds brief and dense activity. bic, "
    "aic, mad, mad_update, ut, lut, factor, pcg and eigval set the penalty λ of a sparse fit. "
    "[default: adaptive; with --block, bic; with --group, factor]",
)
@_model(
    "--false-positive-rate",
    type=Number(0.001, 0.5),
    default=0.05,
    metavar="RATE",
    help="The largest share of noise-only voxels that may show any event, for criterion adaptive.",
)
@_model(
    "--neighbourhood",
    type=NON_NEGATIVE,
    metavar="MM",
    help="The radius of the parcels in which criterion adaptive pools evidence; 0 fits each series "
    "alone. [default: that of 150 voxels, from 9 to 20]",
)
@_model(
    "--mesh",
    type=PATH,
    multiple=True,
    metavar="FILE...",
    help="For GIFTI or CIFTI data, each hemisphere's surface, which tells adaptive the neighbours. "
    "[default: fMRIPrep's midthickness, or fsaverage5]",
)
@options.penalty
@options.inputs()
@options.preparation
@options.hrf
@options.outputs(
    *(*options.ESTIMATES, "lambda", *options.S0_OUTPUTS),
    *("events", "event_table", "event_labels", "uncertainty", "autocorrelation", "sparsity"),
)
@options.running
def sparse(**values: Any) -> None:
    """Deconvolve single- or multi-echo fMRI into the activity that caused it."""
    launch("deconvolution.sparse", values)
