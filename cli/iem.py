"""The `iem` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    cls=Command,
    short_help="Reconstruct a seen or remembered angle from an ROI's voxels.",
    example="neurodecon iem fmriprep/ out/ participant --raw-dir raw/ --feature-column angle \\\n"
    "    --roi V1.nii.gz IPS.nii.gz --train-task encoding --test-task memory\n"
    "neurodecon iem -i patterns.tsv --trials trials.tsv --feature-column orientation --period 180",
)
@options_for("iem")
def iem(**values: Any) -> None:
    """Learn how voxels are tuned to an angle, and reconstruct it trial by trial and scan by scan.

    All runs of a participant, task and space are pooled.
    """
    launch("iem", values)
