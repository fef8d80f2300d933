"""The `auc-to-estimates` command."""

from typing import Any

import click

from . import options
from .launch import launch
from .parsing import COUNT, PATH, Command, Number, section

_auc = section("AUC and threshold")
_model = section("Model")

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
@_auc(
    "-a",
    "--auc",
    type=PATH,
    metavar="FILE|DIR",
    help="One run's AUC, or the folder that stability wrote to. [default: the output folder]",
)
@_auc(
    "--auc-label",
    metavar="NAME",
    help="The --label of the stability run. [default: stability, or the only one there is]",
)
@_auc(
    "--reference",
    type=PATH,
    metavar="FILE",
    help="A mask where no activity is expected, such as white matter; or a 3D or 4D map of the "
    "thresholds themselves. [default: the brain mask]",
)
@_auc(
    "-thr",
    "--threshold",
    type=Number(0, 100),
    default=95.0,
    help="From 1 to 100, a percentile of the reference's AUC; below 1, an AUC; 0 if the AUC is "
    "already thresholded.",
)
@_auc(
    "--strategy",
    type=click.Choice(["static", "time"]),
    default="static",
    help="Take the percentile over all scans, or scan by scan.",
)
@options.block
@_model("--group", is_flag=True, help="Give nearby kept scans one common amplitude.")
@_model(
    "--group-distance",
    type=COUNT,
    default=3,
    metavar="SCANS",
    help="With --group, how far apart they may be.",
)
@_model(
    "--innovation-distance",
    type=COUNT,
    default=2,
    metavar="SCANS",
    help="In the block model, the least distance between changes of activity.",
)
@options.inputs(
    multiple=True,
    metavar="MASK [REFERENCE]",
    help="Non-zero is inside; a second file is the --reference. [default: the mask of stability]",
)
@options.preparation
@options.hrf
@options.outputs(*options.ESTIMATES, "thresholded", *options.S0_OUTPUTS)
@options.running
def auc_to_estimates(**values: Any) -> None:
    """Keep the scans whose AUC passes a threshold, and fit their amplitudes by least squares.

    The preparation, the HRF, --block and --model-s0 are repeated from the AUC's sidecar, so leave
    them out.
    """
    masks = values["mask"]
    if len(masks) + (values["reference"] is not None and bool(masks)) > 2:
        raise click.UsageError("Give one mask and one reference: -m MASK [REFERENCE].")
    values["mask"] = masks[0] if masks else None
    if len(masks) == 2:
        values["reference"] = masks[1]
    launch("deconvolution.auc_to_estimates", values)
