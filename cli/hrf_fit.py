"""The `hrf-fit` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    name="hrf-fit",
    cls=Command,
    short_help="Estimate each voxel's or region's HRF, from task or rest.",
    example="neurodecon hrf-fit fmriprep/ hrfs/ participant --raw-dir bids/ --confounds motion\n"
    "neurodecon sparse fmriprep/ out/ participant --hrf-model hrfs/\n"
    "neurodecon hrf-fit -i run1.nii.gz run2.nii.gz --events run1.tsv run2.tsv -d hrfs/",
)
@options_for("hrf-fit")
def hrf_fit(**values: Any) -> None:
    """Estimate HRFs, for use in deconvolution through --hrf-model.

    A participant's runs are pooled. Several files after -i are runs too, unless -te, their
    echo- entities or their sidecars show them to be echoes.
    """
    launch("hrf-fit", values)
