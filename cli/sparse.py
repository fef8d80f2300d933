"""The `sparse` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    cls=Command,
    short_help="Find when each voxel was active, with no task timing.",
    example="neurodecon sparse fmriprep/ out/ participant --confounds motion\n"
    "neurodecon sparse -i e1.nii.gz e2.nii.gz e3.nii.gz -te 14 38 62 -m mask.nii.gz -d out/",
)
@options_for("sparse")
def sparse(**values: Any) -> None:
    """Deconvolve single- or multi-echo fMRI into the activity that caused it."""
    launch("sparse", values)
