"""What the deconvolution commands share: the job, the results per chunk, and their outputs."""

import logging
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from neurodecon.bold.acquisition import Acquisition, input_files, inspect_run
from neurodecon.bold.chunks import Arrays, Fits
from neurodecon.bold.prepared import Bold, load_bold
from neurodecon.bold.writing import describe_run, write_series, write_status
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.logs import Message, replay, with_messages
from neurodecon.engine.settings import PER_RUN_OPTIONS, Preparation
from neurodecon.hrf.design import Design
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.regions import Regions
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.parallel import thread_map
from neurodecon.solvers.signal.noise import wavelet_noise
from neurodecon.solvers.signal.projection import project_out
from neurodecon.solvers.stats.connectivity import MOST_CONNECTED_REGIONS, correlations
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.s0 import S0_OUTPUTS, write_s0

log = logging.getLogger(__name__)


@dataclass
class DeconvolutionJob(Job):
    """One run, prepared and given its HRFs. A method adds `plan` and `fit`."""

    source: Run
    preparation: Preparation
    hrf: HrfChoice
    # None for a method that offers no choice.
    model_s0: bool | None = field(default=None, kw_only=True)

    removes_shared: ClassVar[bool] = False  # artefacts, by itself

    # Only the latest is kept: a dataset has thousands of jobs, and surfaces are read whole.
    _inspected: ClassVar[tuple[weakref.ref[Job], Acquisition, list[Message]] | None] = None

    def __post_init__(self) -> None:
        self.name, self.folder = self.source.name, self.source.folder

    def inputs(self) -> list[Path]:
        return input_files(self.source, self.preparation) + self.hrf.files(self.source)

    def parameters(self) -> dict[str, Any]:
        # Of files that are given per run, the run's own: other runs' do not change its results.
        own = {name: self.preparation.files_of(self.source, name) for name in PER_RUN_OPTIONS}
        files = {
            name: paths[0] if len(paths) == 1 else paths or None for name, paths in own.items()
        }
        s0 = {} if self.model_s0 is None else {"model_s0": self.model_s0}
        return asdict(self.preparation) | files | asdict(self.hrf) | s0

    def _inspection(self) -> tuple[Acquisition, list[Message]]:
        """What the run's headers tell and what they gave cause to say, shared by check and run."""
        latest = DeconvolutionJob._inspected
        if latest is None or latest[0]() is not self:
            latest = weakref.ref(self), *with_messages(inspect_run, self.source, self.preparation)
            DeconvolutionJob._inspected = latest
        return latest[1:]

    def check(self) -> Plan:
        acquisition, messages = self._inspection()
        replay(messages)
        if len(self.preparation.echo_times) == 1:
            log.warning("--echo-times has no effect on a run of one echo.")
        self.hrf.check(acquisition)
        plan = self.plan(acquisition)
        if self.model_s0 and acquisition.echo_times:
            return replace(plan, outputs=[*plan.outputs, *S0_OUTPUTS])
        if self.model_s0:
            log.warning("--model-s0 has no effect on a run of one echo.")
        return plan

    def run(self, context: Context) -> None:
        acquisition, DeconvolutionJob._inspected = self._inspection()[0], None
        bold = load_bold(
            acquisition,
            self.preparation,
            context.scratch,
            context.n_jobs,
            hrf=self.hrf.common(acquisition),
            outliers=self.known_outliers(),
            removes_s0=bool(self.model_s0 and acquisition.echo_times),
            removes_shared=self.removes_shared,
        )
        describe_run(context, bold)
        if bold.removes_s0 and bold.scale != "psc":
            log.warning(
                "%s: --model-s0 holds only if the echoes are in percent signal change.", self.name
            )
        self.fit(context, bold, self.hrf.resolve(bold))

    def known_outliers(self) -> list[int] | None:
        """The volumes to censor as outliers, if an earlier job has settled them."""
        return None

    @abstractmethod
    def plan(self, acquisition: Acquisition) -> Plan:
        """Check the method's own inputs, and say what it will write and need."""

    @abstractmethod
    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None: ...


def chunked_plan(acquisition: Acquisition, outputs: list[str], shared_bytes: float = 0) -> Plan:
    """The plan of a method that works in chunks, and holds `shared_bytes` besides."""
    n_scans, geometry = acquisition.timing.n_frames, acquisition.geometry
    chunk = 8 * acquisition.n_rows * min(TILE_WIDTH, acquisition.n_series)
    return Plan(
        outputs,
        shared_bytes=shared_bytes + 8 * 4 * n_scans**2 + 64 * geometry.size,
        thread_bytes=max(12 * chunk + 8 * 2 * n_scans**2, 80e6 + geometry.whole_bytes(n_scans)),
        as_tables=isinstance(geometry, Regions),
        n_echoes=len(acquisition.recordings),
    )


def _has_connectivity(geometry: Geometry) -> bool:
    return isinstance(geometry, Regions) and 1 < geometry.size <= MOST_CONNECTED_REGIONS


def _write_connectivity(context: Context, bold: Bold, activity: DiskArray) -> None:
    assert isinstance(bold.geometry, Regions)
    censored = np.array(bold.censored_volumes, int) - bold.n_dummies
    matrix = correlations(bold.layout.spread(np.delete(activity.rows(), censored, axis=0)))
    columns = dict(zip(bold.geometry.names, matrix.round(6), strict=True))
    context.writer.table("connectivity", columns)


def estimate_outputs(acquisition: Acquisition, block: bool) -> list[str]:
    """The outputs of any method that estimates activity."""
    optional = ["innovation"] if block else []
    if acquisition.echo_times is not None:
        optional.append("r2star")
    if _has_connectivity(acquisition.geometry):
        optional.append("connectivity")
    return ["activity", *optional, "fitted", "noise", "r2", "status", "mask", "event_counts"]


def describe_estimate(
    design: Design,
    data: np.ndarray,
    coef: np.ndarray,
    nuisance: np.ndarray,
    noise: np.ndarray | None = None,
) -> Arrays:
    """One chunk's results for the solver's (scans, series) solution `coef`."""
    activity = design.activity(coef)
    fitted = design.respond_at_all_scans(activity)
    # The data lack their mean and drifts, so the fit is judged without them too.
    visible = project_out(nuisance, fitted)
    gain = design.echo_gains @ design.echo_gains
    explained = np.einsum("tv,tv->v", visible, 2 * design.combine_echoes(data) - gain * visible)
    results = {
        "activity": activity,
        "fitted": fitted,
        "noise": wavelet_noise(design.kept_last_echo(data)) if noise is None else noise,
        "r2": explained / np.maximum(np.einsum("tv,tv->v", data, data), np.finfo(float).tiny),
    }
    return results | ({"innovation": coef} if design.block else {})


def event_counts(fits: Fits) -> tuple[np.ndarray, np.ndarray]:
    """Per fitted scan, how many series have a positive and a negative event."""
    events = fits.series[next(k for k in ("events", "innovation", "activity") if k in fits.series)]
    counts = np.zeros((2, events.shape[0]), int)
    for values in map(events.read_tile, events.tiles):
        counts += np.count_nonzero(values > 0, axis=1), np.count_nonzero(values < 0, axis=1)
    return counts[0], counts[1]


def write_fits(
    context: Context,
    bold: Bold,
    fits: Fits,
    alongside: Iterable[Callable[[], None]] = (),
    last: Iterable[Callable[[], None]] = (),
) -> None:
    """Write every result under its key in the table of outputs, and what follows from them.

    `alongside` is other work, such as drawing the report, to share the threads with; so is
    `last`, which starts after the rest.
    """
    write = partial(write_series, context, bold)
    series, echo_times = dict(fits.series), bold.echo_times
    tasks = list(alongside)
    if bold.removes_s0:
        tasks.append(write_s0(context, bold))
    if echo_times and "fitted" in series:
        fitted = series.pop("fitted")
        for echo, time in enumerate(echo_times, 1):
            tasks.append(
                partial(write, "fitted", fitted, time / echo_times[0], echo=echo, EchoTime=time)
            )
    if echo_times and "activity" in series and context.writer.wants("r2star"):
        units = {}
        if bold.scale != "psc":
            units = {"Units": "1/s, provided that the input is in percent signal change"}
            log.warning("%s: R2* is in 1/s only if the input is in percent change.", context.name)
        tasks.append(partial(write, "r2star", series["activity"], -0.01 / echo_times[0], **units))
    if "innovation" in series and (period := bold.preparation.high_pass):
        log.warning(
            "%s: --high-pass %g lowers the levels of blocks that last longer than about %.0f s. "
            "For those, give a longer period, or 0.",
            context.name,
            period,
            period / 8,
        )
    tasks += [partial(write, key, values) for key, values in series.items()]
    if "activity" in series and _has_connectivity(bold.geometry):
        tasks.append(partial(_write_connectivity, context, bold, series["activity"]))

    write_status(context, bold, fits.status)
    for key, values in fits.maps.items():
        context.writer.map(key, values, bold.layout)
    if "activity" in series:
        positive, negative = (np.pad(counts, (bold.n_dummies, 0)) for counts in event_counts(fits))
        onsets = bold.acquisition.timing.times
        context.writer.table(
            "event_counts", {"onset": onsets, "positive": positive, "negative": negative}
        )
        minutes = bold.n_series * bold.n_scans * bold.tr / 60
        context.summary["events_per_minute"] = float((positive + negative).sum() / minutes)
    for key in ("r2", "noise"):
        if key in fits.maps:
            context.summary[f"median_{key}"] = float(np.median(fits.maps[key]))
    thread_map(lambda task: task(), [*tasks, *last], context.n_jobs)
