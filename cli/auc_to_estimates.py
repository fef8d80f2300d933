"""The `auc-to-estimates` command."""

from typing import Any

import click

from .launch import launch
from .options import options_for
from .parsing import Command

_PYSPFM_SPELLINGS = {
    "--dir": "--out-dir",
    "-hrf": "--hrf",
    "-jobs": "--n-jobs",
    "--jobs": "--n-jobs",
    "-bids": "--bids",
    "-debug": "--debug",
    "-quiet": "--quiet",
}


class _Command(Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, [_PYSPFM_SPELLINGS.get(word, word) for word in args])


@click.command(
    name="auc-to-estimates",
    cls=_Command,
    short_help="Turn the AUC of stability into activity.",
    example="neurodecon auc-to-estimates fmriprep/ out/ participant --reference wm.nii.gz\n"
    "neurodecon auc-to-estimates -i bold.nii.gz -a auc.nii.gz -m mask.nii.gz wm.nii.gz -d out/",
)
@options_for("auc-to-estimates")
def auc_to_estimates(**values: Any) -> None:
    """Keep the scans whose AUC passes a threshold, and fit their amplitudes by least squares.

    The preparation, the HRF, --block and --model-s0 are repeated from the AUC's sidecar, so leave
    them out.
    """
    launch("auc-to-estimates", values)
