"""The `hrf-fit` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import COUNT, PATH, Command, section

_model = section("Model")


@click.command(
    name="hrf-fit",
    cls=Command,
    short_help="Estimate each voxel's or region's HRF, from task or rest.",
    example="neurodecon hrf-fit fmriprep/ hrfs/ participant --raw-dir bids/ --confounds motion\n"
    "neurodecon sparse fmriprep/ out/ participant --hrf-model hrfs/\n"
    "neurodecon hrf-fit -i run1.nii.gz run2.nii.gz --events run1.tsv run2.tsv -d hrfs/",
)
@_model(
    "--method",
    type=click.Choice(["events", "blind", "gpfa"]),
    help="From task events; from each series' spontaneous events; or from the activity that "
    "regions share. [default: events where there are events, else blind]",
)
@_model(
    "--model",
    type=click.Choice(["two-gamma", "shifted-gamma", "derivative-two-gamma", "spm", "fir"]),
    metavar="NAME",
    help="The HRF's form: two-gamma, shifted-gamma, derivative-two-gamma, spm, or fir, a smooth "
    "free curve. [default: two-gamma; spm for gpfa]",
)
@_model(
    "--events",
    type=PATH,
    multiple=True,
    metavar="FILE",
    help="BIDS tables (one per run), FSL three-column files (one per condition and run) or AFNI "
    "onset files (one per condition), in seconds. [default: each run's events.tsv]",
)
@_model(
    "--trial-type",
    multiple=True,
    metavar="NAME",
    help="Only these conditions shape the HRF; the others are regressed out. [default: all]",
)
@_model(
    "--n-latents",
    type=COUNT,
    metavar="N",
    help="Shared signals, for gpfa. [default: chosen by held-out likelihood]",
)
@options.inputs()
@options.preparation
@options.running
def hrf_fit(**values: Any) -> None:
    """Estimate HRFs, for use in deconvolution through --hrf-model.

    A participant's runs are pooled. Several files after -i are runs too, unless -te, their
    echo- entities or their sidecars show them to be echoes.
    """
    launch("hrf_fit.command", values)
