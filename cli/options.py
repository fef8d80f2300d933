"""The options that several commands share."""

import os
import re
from pathlib import Path
from typing import Any

import click

from .group_options import group_level
from .parsing import (
    COUNT,
    LEVELS,
    NON_NEGATIVE,
    NUMBER,
    PATH,
    POSITIVE,
    Decorator,
    Number,
    combine,
    section,
)

_dataset = section("Choosing inputs from a dataset")
_files = section("Single files")
_prepare = section("Preparing BOLD")
_hrf = section("HRF")
_run = section("Running")
_batch = section("With --scheduler slurm, pbs or sge")
BATCH_SYSTEMS = ("slurm", "pbs", "sge")


def _dummy_scans(ctx: click.Context, param: click.Parameter, value: str) -> int | str:
    if value != "auto" and not value.isdecimal():
        raise click.BadParameter(f"expected auto or a count; got {value!r}.")
    return value if value == "auto" else int(value)


def _echo_times(
    ctx: click.Context, param: click.Parameter, value: tuple[float, ...]
) -> tuple[float, ...]:
    """A lone 0 is how pySPFM is told that there is one echo."""
    if 0 in value and len(value) > 1:
        raise click.BadParameter("expected echo times above 0.")
    return () if value == (0,) else value


def _label(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if value is not None and not re.fullmatch(r"[A-Za-z0-9]+", value):
        raise click.BadParameter(f"a BIDS label has letters and digits only; got {value!r}.")
    return value


def _hrf_model(ctx: click.Context, param: click.Parameter, value: str) -> str:
    return value.lower() if value.lower() in ("spm", "glover") else os.path.abspath(value)  # noqa: PTH100


def _per_run(
    ctx: click.Context, param: click.Parameter, value: tuple[Path, ...]
) -> Path | tuple[Path, ...] | None:
    """A lone file stands by itself, as it does in the records of finished jobs."""
    return value[0] if len(value) == 1 else value or None


def _n_jobs(ctx: click.Context, param: click.Parameter, value: int | None) -> int | None:
    if value == 0:
        raise click.BadParameter("expected a count of cores, or -1 for all.")
    return value


def _scheduler(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if value is None or re.fullmatch(r"([a-z]+://)?[^\s/]+:\d+", value):
        return value
    if value.lower() not in BATCH_SYSTEMS:
        raise click.BadParameter(
            f"expected slurm, pbs, sge or an address such as tcp://node1:8786; got {value!r}."
        )
    return value.lower()


def inputs(**mask_settings: Any) -> Decorator:
    """Both ways to name the inputs. `mask_settings` change how `-m` is declared."""
    mask = {
        "type": PATH,
        "metavar": "FILE",
        "help": "Non-zero is inside. [default: the run's brain mask, or one computed from the "
        "data]",
    }
    return combine(
        click.argument("bids_dir", type=PATH, required=False),
        click.argument("tree", type=PATH, required=False, metavar="[OUT_DIR]"),
        click.argument(
            "level", type=click.Choice(LEVELS), required=False, metavar="[participant|group]"
        ),
        _dataset(
            "--participant-label",
            "--participant_label",
            multiple=True,
            metavar="LABEL",
            help="With or without sub-. [default: all]",
        ),
        _dataset("--session-label", multiple=True, metavar="LABEL", help="Only these sessions."),
        _dataset("--task-label", multiple=True, metavar="LABEL", help="Only these tasks."),
        _dataset("--run-index", multiple=True, metavar="N", help="Only these runs."),
        _dataset(
            "--space",
            multiple=True,
            metavar="LABEL",
            help="Only these spaces; native for files that name none. [default: all]",
        ),
        _dataset(
            "--desc",
            metavar="LABEL",
            help="The inputs' desc entity. [default: preproc, or none in a dataset without it]",
        ),
        _dataset(
            "--bids-filter-file",
            type=PATH,
            metavar="FILE",
            help="JSON filters by PyBIDS entity, as for fMRIPrep.",
        ),
        _dataset(
            "--raw-dir", type=PATH, metavar="DIR", help="The raw dataset, for events and stimuli."
        ),
        _files(
            "-i",
            "--input",
            "files",
            type=PATH,
            multiple=True,
            metavar="FILE",
            help="The recording; for multi-echo BOLD, one file per echo.",
        ),
        _files("-m", "--mask", **mask | mask_settings),
        _files(
            "-o",
            "--output",
            "prefix",
            metavar="PREFIX",
            help="What output names begin with. [default: the input's name]",
        ),
        _files(
            "-d",
            "--out-dir",
            type=PATH,
            metavar="DIR",
            help="Where outputs go. [default: the current folder]",
        ),
    )


preparation = combine(
    _prepare(
        "-tr",
        "--tr",
        type=POSITIVE,
        metavar="SECONDS",
        help="Repetition time. [default: the sidecar's, then the header's]",
    ),
    _prepare(
        "-te",
        "--echo-times",
        type=NON_NEGATIVE,
        multiple=True,
        callback=_echo_times,
        metavar="TE",
        help="One per input, all in ms or all in s. [default: the sidecars']",
    ),
    _prepare(
        "--start-time",
        type=NUMBER,
        metavar="SECONDS",
        help="Time of the first volume. [default: the sidecar's StartTime, or 0]",
    ),
    _prepare(
        "--confounds",
        multiple=True,
        metavar="NAME",
        help="Columns of the confounds table, patterns such as 'rot_*', or a strategy: motion, "
        "motion24, simple, scrubbing, compcor, 36p. [default: none]",
    ),
    _prepare(
        "--regressors",
        type=PATH,
        multiple=True,
        callback=_per_run,
        metavar="FILE",
        help="A table whose columns are all regressed out. Give one per run, or write {sub}, "
        "{ses}, {task} or {run} in the path.",
    ),
    _prepare(
        "--censor",
        type=PATH,
        multiple=True,
        callback=_per_run,
        metavar="FILE",
        help="A 0 or 1 per volume, as AFNI, FSL or XCP-D write it. Censored volumes get no weight. "
        "One per run, as for --regressors.",
    ),
    _prepare(
        "--fd-threshold",
        type=POSITIVE,
        metavar="MM",
        help="Censor the volumes whose framewise displacement is larger.",
    ),
    _prepare(
        "--high-pass",
        type=NON_NEGATIVE,
        default=128.0,
        metavar="SECONDS",
        help="Remove drifts with a longer period; 0 for none.",
    ),
    _prepare(
        "--dummy-scans",
        default="auto",
        callback=_dummy_scans,
        metavar="auto|N",
        help="Leading volumes to leave out of the fit.",
    ),
    _prepare(
        "--scale",
        type=click.Choice(["auto", "psc", "zscore", "none"]),
        default="auto",
        help="auto gives percent signal change (psc) if the data have a baseline, and else leaves "
        "their units.",
    ),
    _prepare(
        "--smoothing-fwhm",
        type=NON_NEGATIVE,
        default=0.0,
        metavar="MM",
        help="Gaussian smoothing inside the mask.",
    ),
    _prepare(
        "--atlas",
        type=PATH,
        metavar="FILE",
        help="Work on the mean series of this label image's regions.",
    ),
)

hrf = combine(
    _hrf(
        "--hrf-model",
        "--hrf",
        default="spm",
        callback=_hrf_model,
        metavar="spm|glover|FILE|DIR",
        help="A named HRF, a text file of samples from time 0, or an hrf-fit output folder.",
    ),
    _hrf(
        "--hrf-step",
        type=POSITIVE,
        metavar="SECONDS",
        help="Time between the file's samples. [default: the TR]",
    ),
)

verbosity = combine(
    _run("-v", "--verbose", is_flag=True, help="Say more."),
    _run("-q", "--quiet", is_flag=True, help="Only warnings and errors."),
    _run("--debug", is_flag=True, help="Show tracebacks."),
)

n_jobs = _run(
    "-j",
    "--n-jobs",
    "--nprocs",
    "n_jobs",
    type=int,
    callback=_n_jobs,
    metavar="N",
    help="Cores to use. [default: all that this process may use]",
)

running = combine(
    group_level,
    n_jobs,
    _run(
        "--mem-gb",
        type=POSITIVE,
        metavar="GB",
        help="Memory to stay within. [default: what the machine or allocation has]",
    ),
    _run(
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        metavar="N",
        help="For methods that draw random numbers.",
    ),
    _run(
        "--scheduler",
        callback=_scheduler,
        metavar="ADDRESS|slurm|pbs|sge",
        help="Spread the work with Dask; --n-jobs and --mem-gb then hold for each worker. "
        "[default: threads on this machine]",
    ),
    _run(
        "--label",
        callback=_label,
        metavar="NAME",
        help="Stands for the method in output names, so that settings can share a tree.",
    ),
    _run("--overwrite", is_flag=True, help="Replace earlier results."),
    _run("--dry-run", is_flag=True, help="List runs, outputs and memory needed; write nothing."),
    _run("--no-report", is_flag=True, help="Write no HTML report."),
    verbosity,
    _batch("--workers", type=COUNT, default=4, metavar="N", help="Worker jobs to submit."),
    _batch("--queue", metavar="NAME", help="Their queue or partition."),
    _batch("--account", metavar="NAME", help="The account or project to charge."),
    _batch("--walltime", metavar="HH:MM:SS", help="Each one's time limit. [default: 00:30:00]"),
    _batch("--interface", metavar="NAME", help="The network to talk over, such as ib0."),
    # Accepted so that pySPFM scripts carry over.
    _run("--bids", is_flag=True, hidden=True, expose_value=False),
    _run("--min-iter", type=int, hidden=True, expose_value=False),
)

ESTIMATES = ("activity", "innovation", "r2star", "fitted", "noise", "r2", "event_counts")
S0_OUTPUTS = ("s0", "s0_share")


class _OutputName(click.Choice):
    """Also as file names spell it, such as peakAuc for peak_auc."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        names = {name.replace("_", ""): name for name in self.choices}
        return super().convert(names.get(re.sub("[-_]", "", value).lower(), value), param, ctx)


def outputs(*names: str) -> Decorator:
    """`names` are the keys, in the table of outputs, of all that the command can write."""
    return _run(
        "--outputs",
        type=_OutputName([*names, "status", "mask"]),
        multiple=True,
        metavar="NAME",
        help=f"Write only these, besides status and mask: {', '.join(names)}. [default: all]",
    )


NOISE_CRITERIA = ("mad", "mad_update", "ut", "lut", "factor", "pcg", "eigval")
_model = section("Model")
block = _model(
    "-block",
    "--block",
    "block",
    is_flag=True,
    help="Sustained activity with sparse changes, in place of brief events.",
)
group = _model(
    "--group",
    type=Number(0, 1),
    default=0.0,
    metavar="G",
    help="Above 0, solve all voxels together, and favour events that they share.",
)
model_s0 = _model(
    "--model-s0",
    is_flag=True,
    help="With several echoes, first take out changes that do not grow with the echo time, such "
    "as motion and inflow. Criterion adaptive always does.",
)

penalty = combine(
    block,
    group,
    model_s0,
    _model(
        "--weights",
        type=PATH,
        metavar="MAP",
        help="Positive values that divide each voxel's penalty.",
    ),
    _model("--factor", type=POSITIVE, default=1.0, help="λ over the noise, for criterion factor."),
    _model(
        "--pcg",
        type=Number(0, 1, min_open=True),
        default=0.8,
        help="λ as a fraction of its largest useful value, for criterion pcg.",
    ),
    _model("--positive", is_flag=True, help="Allow no negative activity."),
    _model(
        "--debias",
        is_flag=True,
        help="Refit the events by least squares, undoing the penalty's shrinkage.",
    ),
    _model(
        "--max-iter",
        type=COUNT,
        metavar="N",
        help="Most iterations of a joint fit, or path steps per voxel. [default: 5000, or 50 per "
        "scan]",
    ),
    _model(
        "--tol",
        type=POSITIVE,
        help="Relative duality gap at which a joint fit stops. [default: 1e-5]",
    ),
)
