"""The `lowrank` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import COUNT, POSITIVE, Command, section

_model = section("Model")


@click.command(
    cls=Command,
    short_help="Deconvolve while setting shared artefacts apart.",
    example="neurodecon lowrank fmriprep/ out/ participant --debias\n"
    "neurodecon lowrank -i bold.nii.gz -m mask.nii.gz --keep 2 --remove 5 -d out/",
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
    help="The candidates end at the last place above the noise where a singular value exceeds "
    "the next by this fraction. Lower it to consider more.",
)
@_model(
    "--keep",
    type=COUNT,
    multiple=True,
    metavar="N",
    help="Candidates to leave in the data, by their numbers in one run's table.",
)
@_model("--remove", type=COUNT, multiple=True, metavar="N", help="Candidates to remove.")
@_model(
    "--nuclear-norm",
    is_flag=True,
    help="Fit the published objective, which takes the strongest components, artefacts or not.",
)
@_model(
    "--rank",
    type=click.IntRange(min=0),
    metavar="N",
    help="Components of the low-rank part; 0 for none. Implies --nuclear-norm.",
)
@options.penalty
@options.inputs()
@options.preparation
@options.hrf
@options.outputs(
    *(*options.ESTIMATES, "lambda", *options.S0_OUTPUTS),
    *("component", "component_courses", "component_maps"),
    *("candidates", "candidate_courses", "candidate_maps"),
)
@options.running
def lowrank(**values: Any) -> None:
    """Split fMRI into sparse activity and shared artefacts, such as breathing and motion.

    Each component that many voxels share is judged, and only artefacts go into the low-rank part.
    A table and the report give the reasons.
    """
    launch("deconvolution.lowrank", values)
