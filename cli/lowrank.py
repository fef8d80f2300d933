"""The `lowrank` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import POSITIVE, Command, section

_model = section("Model")


@click.command(
    cls=Command,
    short_help="Deconvolve while setting global fluctuations apart.",
    example="neurodecon lowrank fmriprep/ out/ participant --debias\n"
    "neurodecon lowrank -i bold.nii.gz -m mask.nii.gz --rank 3 -d out/",
)
@_model(
    "--criterion",
    type=click.Choice(options.NOISE_CRITERIA),
    default="ut",
    metavar="NAME",
    help=f"How sparse the activity is: {', '.join(options.NOISE_CRITERIA)}.",
)
@_model(
    "--eigval-threshold",
    type=POSITIVE,
    default=0.1,
    help="The rank is the last place above the noise where a singular value exceeds the next by "
    "this fraction.",
)
@_model(
    "--rank",
    type=click.IntRange(min=0),
    metavar="N",
    help="Components of the low-rank part; 0 for none. [default: by --eigval-threshold]",
)
@options.penalty
@options.inputs()
@options.preparation
@options.hrf
@options.running
def lowrank(**values: Any) -> None:
    """Split fMRI into sparse activity and a low-rank part, such as breathing and motion.

    Activity that many voxels share is low-rank too, and goes to that part.
    """
    launch("deconvolution.lowrank", values)
