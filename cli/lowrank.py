"""The `lowrank` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    cls=Command,
    short_help="Deconvolve while setting shared artefacts apart.",
    example="neurodecon lowrank fmriprep/ out/ participant --debias\n"
    "neurodecon lowrank -i bold.nii.gz -m mask.nii.gz --keep 2 --remove 5 -d out/",
)
@options_for("lowrank")
def lowrank(**values: Any) -> None:
    """Split fMRI into sparse activity and shared artefacts, such as breathing and motion.

    Each component that many voxels share is judged, and only artefacts go into the low-rank part.
    A table and the report give the reasons.
    """
    launch("lowrank", values)
