"""What the methods of `hrf-fit` share: a participant's pooled runs, and the common outputs."""

import logging
from abc import abstractmethod
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from neurodecon.bold.acquisition import Acquisition, input_files, inspect_run
from neurodecon.bold.chunks import Fits, fit_in_chunks
from neurodecon.bold.cleaning import Status
from neurodecon.bold.pooling import PooledBold, RunPool, common_entities
from neurodecon.bold.prepared import load_bold
from neurodecon.bold.writing import describe_run, write_status
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.logs import muted
from neurodecon.engine.settings import Preparation
from neurodecon.errors import InputError
from neurodecon.hrf.curves import CURVE_STEP, CURVE_TIMES, canonical_curve
from neurodecon.hrf.families import family
from neurodecon.hrf.remarks import MEANINGS, Remark
from neurodecon.io.derivatives.fitted_hrfs import run_entities, run_identity
from neurodecon.io.derivatives.outputs import output_table
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.regions import Regions
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.parallel import single_threaded_blas, thread_map
from neurodecon.reports import hrf as figures
from neurodecon.reports.page import Report
from neurodecon.solvers.hrf.blind import BlindModel
from neurodecon.solvers.hrf.events import EventModel
from neurodecon.solvers.signal.noise_model import model_bytes
from neurodecon.solvers.stats.shrinkage import SAMPLED_SERIES, sample_of
from neurodecon.workflows.hrf_fit.finding import USUAL_PEAKS, describe_finding
from neurodecon.workflows.reporting.illustration import add_maps, describe_preparation, series_name

log = logging.getLogger(__name__)

REMEDY = "Raise --mem-gb, or pool fewer runs with --task-label or --session-label."
_COMMON_OUTPUTS = (
    "hrf_curve",
    "time_to_peak",
    "time_to_peak_se",
    "fwhm",
    "fwhm_se",
    "amplitude",
    "r2",
    "fallback",
)
_MEDIANS = {
    "time_to_peak": "seconds_to_peak",
    "time_to_peak_se": "error_of_the_peak_in_seconds",
    "fwhm": "width_in_seconds",
    "r2": "r2",
    "r2_held_out": "r2_held_out",
    "r2_canonical": "r2_held_out_canonical",
    "repeatability": "repeatability",
}
_DRAWN_CURVES = 2000
_STRAGGLERS = 0.05  # any brain has a few weak series with a remark, which is no cause for alarm
_NOISE = "Each series' noise was white noise plus a slow part with a fitted memory."
_SHRUNK = " The HRFs were shrunk towards the responsive series' mean by empirical Bayes."


@dataclass
class HrfJob(Job):
    """A method adds `plan`, `fit` and `describe_method`."""

    pool: RunPool
    preparation: Preparation
    model: str

    method: ClassVar[str]

    def __post_init__(self) -> None:
        self.name, self.folder = self.pool.name, self.pool.folder

    def inputs(self) -> list[Path]:
        files = (file for run in self.pool.runs for file in input_files(run, self.preparation))
        return list(dict.fromkeys(files))

    def parameters(self) -> dict[str, Any]:
        return asdict(self.preparation) | {"method": self.method, "model": self.model}

    def _inspect(self) -> list[Acquisition]:
        first, *others = (inspect_run(run, self.preparation) for run in self.pool.runs)
        for other in others:
            if not first.recordings[0].geometry.matches(other.recordings[0].geometry):
                raise InputError(
                    f"{other.run.files[0]} does not have the {first.recordings[0].geometry.noun} "
                    f"of {first.run.files[0].name}, so they cannot be pooled. Fit each alone."
                )
        return [first, *others]

    def check(self) -> Plan:
        return self.plan(self._inspect())

    def common_plan(
        self, runs: list[Acquisition], outputs: list[str], shared_bytes: float, remedy: str
    ) -> Plan:
        geometry, n_rows = runs[0].geometry, sum(run.n_rows for run in runs)
        longest = max(CURVE_TIMES.size, *(run.timing.n_frames for run in runs))
        whole = geometry.whole_bytes(longest)
        return Plan(
            [*_COMMON_OUTPUTS, *family(self.model).parameter_names, *outputs, "status", "mask"],
            shared_bytes=shared_bytes
            + model_bytes([run.timing.n_frames for run in runs])
            + (64 + 16 * len(runs)) * geometry.size,
            thread_bytes=max(64 * n_rows * min(TILE_WIDTH, runs[0].n_series), 80e6 + whole),
            remedy=remedy,
            as_tables=isinstance(geometry, Regions),
        )

    def run(self, context: Context) -> None:
        with muted():  # the check has just said it all
            runs = self._inspect()
        if len(runs) > 1:
            log.info("%s: pooling %d runs, which must be aligned.", self.name, len(runs))
        bold = PooledBold.of(
            [load_bold(run, self.preparation, context.scratch, context.n_jobs) for run in runs]
        )
        describe_run(context, bold)
        context.summary |= {"hrf_method": self.method, "n_runs": len(runs), "n_scans": bold.n_rows}
        n_censored = sum(len(run.censored_volumes) for run in bold.runs)
        context.summary["n_censored"] = n_censored
        if "n_outliers" in context.summary:
            context.summary["n_outliers"] = sum(len(run.outliers) for run in bold.runs)
        context.writer.metadata |= {
            "PooledRuns": [run_identity(run) for run in self.pool.runs],
            "Entities": common_entities([run_entities(run) for run in self.pool.runs]),
            "RunRepetitionTimes": [run.tr for run in bold.runs],
            "RunStartTimes": [run.timing.start for run in runs],
            "RunDummyScans": [run.n_dummies for run in bold.runs],
            "RunCensoredVolumes": [run.censored_volumes for run in bold.runs],
            "RunOutlierVolumes": [list(run.outliers) for run in bold.runs],
        }
        if "+" in (task := context.writer.metadata["Entities"].get("task", "")):
            context.writer.metadata["TaskName"] = task
        fits = self.fit(context, bold)
        _write(context, bold, fits)
        # The curves are the largest output, and are compressed while the report is drawn.
        steps = [partial(_write_curves, context, bold, fits)]
        if context.report:
            steps.append(partial(self._fill_report, context, context.report, bold, fits))
        thread_map(lambda step: step(), steps, context.n_jobs)

    def _fill_report(self, context: Context, report: Report, bold: PooledBold, fits: Fits) -> None:
        finding = describe_finding(self.method, bold, fits.maps, has_own_hrf(fits))
        report.set_finding(finding)
        _illustrate(report, bold, fits)
        self.illustrate(report, bold, fits)
        pooled = f" {len(bold.runs)} runs were pooled." if len(bold.runs) > 1 else ""
        if pooled and (n_censored := context.summary["n_censored"]):
            pooled += f" Over all runs, {n_censored} of {bold.n_rows} volumes were censored."
        shrunk = _SHRUNK if context.writer.metadata["Shrinkage"] else ""
        report.set_methods(
            f"{describe_preparation(bold)}{pooled}{_describe_echoes(bold)} "
            f"{self.describe_method(context)} {_NOISE}{shrunk}"
        )

    @abstractmethod
    def plan(self, runs: list[Acquisition]) -> Plan: ...

    @abstractmethod
    def fit(self, context: Context, bold: PooledBold) -> Fits:
        """Write what is the method's own, and return the curves and the maps."""

    @abstractmethod
    def describe_method(self, context: Context) -> str: ...

    def illustrate(self, report: Report, bold: PooledBold, fits: Fits) -> None:
        """Add the method's own figures."""


def sample_bytes(runs: list[Acquisition]) -> float:
    return 3 * 8 * min(runs[0].n_series, SAMPLED_SERIES) * sum(run.n_rows for run in runs)


def fit_series(context: Context, bold: PooledBold, model: EventModel | BlindModel) -> Fits:
    sample = bold.columns(sample_of(bold.n_series))
    with single_threaded_blas():
        if isinstance(model, EventModel):
            model.learn(sample, context.n_jobs)
        else:
            model.learn(sample)
    del sample
    context.writer.metadata["Shrinkage"] = model.shrinks
    return fit_in_chunks(context, bold, model.fit)


def _describe_echoes(bold: PooledBold) -> str:
    if not any(run.echo_times for run in bold.runs):
        return ""
    return " Echoes were averaged with weights of echo time over noise variance."


def as_fits(results: dict[str, np.ndarray], converged: bool, scratch: Path) -> Fits:
    """Results that were not found in chunks, in the form of those that were."""
    maps, series = dict(results), {}
    for key in ("hrf_curve", "hrf_curve_se"):
        series[key] = DiskArray.create(scratch / f"{key}.raw", results[key].shape)
        series[key].write_rows(0, maps.pop(key))
    code = Status.FITTED if converged else Status.NOT_CONVERGED
    return Fits(series, maps, np.full(maps["r2"].size, code, np.uint8))


def has_own_hrf(fits: Fits) -> np.ndarray:
    return (fits.maps["fallback"] == 0) & (fits.status != Status.FAILED)


def _write_status(context: Context, bold: PooledBold, fits: Fits) -> None:
    """The shared status and mask, and then the status with this method's remarks."""
    write_status(context, bold, fits.status)
    remarks = fits.maps["remark"].astype(np.uint8)
    everywhere = bold.status.copy()
    everywhere[bold.layout.positions] = np.where(remarks > 0, remarks, fits.status)
    levels = {str(code.value): f"fitted, but {meaning}" for code, meaning in MEANINGS.items()}
    layout = Layout(bold.geometry, np.arange(everywhere.size))
    context.writer.map(
        "status", everywhere, layout, Levels=output_table()["status"].levels | levels
    )
    context.summary["n_on_a_bound"] = int(np.count_nonzero(remarks == Remark.ON_BOUND))
    n_own = has_own_hrf(fits).sum()
    for code, meaning in MEANINGS.items():
        if count := np.count_nonzero(remarks == code):
            log.log(
                logging.WARNING if count > _STRAGGLERS * n_own else logging.INFO,
                "%s: in %d of %d %s with an HRF of their own, %s. Their status is %d.",
                context.name,
                count,
                n_own,
                bold.geometry.noun,
                meaning,
                code,
            )


def _write_curves(context: Context, bold: PooledBold, fits: Fits) -> None:
    timing = Timing(CURVE_TIMES.size, CURVE_STEP)
    context.writer.series("hrf_curve", fits.series["hrf_curve"].slabs(), bold.layout, timing)


def _write(context: Context, bold: PooledBold, fits: Fits) -> None:
    writer, geometry, own = context.writer, bold.geometry, has_own_hrf(fits)
    _write_status(context, bold, fits)
    for key, values in fits.maps.items():
        if key != "remark":
            writer.map(key, values, bold.layout)
    if isinstance(geometry, Regions) and geometry.parent and geometry.labels is not None:
        everywhere = Layout(geometry.parent, np.arange(geometry.parent.size))
        writer.map("hrf_region", geometry.labels + 1, everywhere)
    context.summary |= {"n_with_own_HRF": int(own.sum()), "n_with_canonical_HRF": int((~own).sum())}
    for key, name in _MEDIANS.items():
        if key in fits.maps and own.any():
            context.summary[f"median_{name}"] = float(np.median(fits.maps[key][own]))
    if not own.any():
        log.warning(
            "%s: none of the %s shows a response, so all keep the canonical HRF.",
            context.name,
            geometry.noun,
        )
    elif not USUAL_PEAKS[0] < context.summary["median_seconds_to_peak"] < USUAL_PEAKS[1]:
        log.warning(
            "%s: the median HRF peaks at %.1f s, outside the usual %g to %g s of humans. "
            "Check the TR. With events, check StartTime and the onsets; without, sustained "
            "activity can be the cause.",
            context.name,
            context.summary["median_seconds_to_peak"],
            *USUAL_PEAKS,
        )


def _illustrate(report: Report, bold: PooledBold, fits: Fits) -> None:
    maps, noun, own = fits.maps, bold.geometry.noun, has_own_hrf(fits)
    shown = {"R²": maps["r2"]}
    if own.any():
        members = np.flatnonzero(own)
        sample = members[:: -(-members.size // _DRAWN_CURVES)]
        # The best, and others down to the median, so that the bands shown are not only the narrow.
        ranked = members[np.argsort(-maps["r2"][members], kind="stable")]
        chosen = np.unique(ranked[[0, ranked.size // 4, ranked.size // 2]])
        curves, errors = fits.series["hrf_curve"], fits.series["hrf_curve_se"].columns(chosen)
        examples = {
            series_name(bold.layout, column): (curve, error)
            for column, curve, error in zip(chosen, curves.columns(chosen).T, errors.T, strict=True)
        }
        figure = figures.curves(
            CURVE_TIMES,
            canonical_curve(),
            curves.columns(sample),
            examples,
            maps["time_to_peak"][own],
            noun,
        )
        caption = (
            f"{members.size:,} of {own.size:,} {noun} show a response and have an HRF of their "
            "own. The summary's medians are theirs. The examples are the best fitted, and those "
            "at the upper quartile and the median of R²."
        )
        report.add_figure("Fitted HRFs", figure, caption)
        measures = {
            "time to peak\n(s)": maps["time_to_peak"],
            "its standard error\n(s)": maps["time_to_peak_se"],
            "width at half height\n(s)": maps["fwhm"],
            f"amplitude\n({bold.units})": maps["amplitude"],
        }
        shown |= {label: np.where(own, values, np.nan) for label, values in measures.items()}
    add_maps(report, bold, shown, f"All but R² are shown only for {noun} with their own HRF.")
