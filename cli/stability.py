"""The `stability` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    cls=Command,
    short_help="Score how reliably each scan holds an event, with no λ to choose.",
    example="neurodecon stability fmriprep/ out/ participant --confounds motion\n"
    "neurodecon stability -i bold.nii.gz -m mask.nii.gz -o run1 -d out/",
)
@options_for("stability")
def stability(**values: Any) -> None:
    """Deconvolve many subsamples at many λ, and write how often each scan is chosen: the AUC.

    auc-to-estimates then turns the AUC into activity.
    """
    launch("stability", values)
