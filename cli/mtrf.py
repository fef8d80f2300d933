"""The `mtrf` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command


@click.command(
    cls=Command,
    short_help="Fit temporal response functions to EEG, iEEG, MEG or BOLD.",
    example="neurodecon mtrf eeg/ out/ participant --features envelope --band 1 8 --resample 64\n"
    "neurodecon mtrf -i r1.tsv r2.tsv r3.tsv -s s1.tsv s2.tsv s3.tsv --sfreq 100 -d out/",
)
@options_for("mtrf")
def mtrf(**values: Any) -> None:
    """Fit cross-validated temporal response functions by ridge, LASSO or elastic net.

    A participant's runs of a task, or the files given with -i, are the trials of one model.
    """
    launch("mtrf", values)
