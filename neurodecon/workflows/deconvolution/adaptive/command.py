"""The `sparse` command with its default criterion, `adaptive`."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Fits
from neurodecon.bold.hrfs import Hrfs
from neurodecon.bold.prepared import Bold
from neurodecon.bold.writing import write_series
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.io.formats.meshes import anatomical_meshes, coordinates
from neurodecon.io.formats.regions import Regions
from neurodecon.io.formats.surfaces import Grayordinates, Surface
from neurodecon.memory import return_freed_memory
from neurodecon.parallel import once
from neurodecon.solvers.adaptive.model import AdaptiveSettings
from neurodecon.solvers.adaptive.table import SIGNIFICANT
from neurodecon.solvers.adaptive.windows import GROUP_VALUES, Windows
from neurodecon.workflows.deconvolution.adaptive.event_table import find_run_events
from neurodecon.workflows.deconvolution.adaptive.fitting import fit_run
from neurodecon.workflows.deconvolution.adaptive.report import illustrate_events, illustrate_series
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice
from neurodecon.workflows.deconvolution.job import (
    DeconvolutionJob,
    chunked_plan,
    estimate_outputs,
    write_fits,
)
from neurodecon.workflows.reporting.illustration import describe_preparation

log = logging.getLogger(__name__)

_OWN_OUTPUTS = ("events", "uncertainty", "autocorrelation", "sparsity")


def make_adaptive_jobs(options: Options) -> list[Job]:
    for name in sorted(options.given & {"max_iter", "tol"}):
        log.warning("--%s has no effect on criterion adaptive.", name.replace("_", "-"))
    settings = options.build(AdaptiveSettings)
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    return [
        AdaptiveJob(run, preparation, hrf, settings, options["neighbourhood"], options["mesh"])
        for run in options.build(Selection).runs()
    ]


def _in_order(bold: Bold, hrfs: Hrfs, order: np.ndarray) -> tuple[Bold, Hrfs]:
    assignment = None if hrfs.assignment is None else hrfs.assignment[order]
    return bold.reordered(order), replace(hrfs, assignment=assignment)


def _describe_sharing(bold: Bold, windows: Windows) -> str:
    noun, n_alone = bold.geometry.noun, np.count_nonzero(~windows.is_shared)
    if not windows.radius:
        return f"The {noun} were each fitted alone, without evidence from neighbours."
    if windows.radius == np.inf:
        return f"The {noun} shared evidence through their correlations."
    size = f"{windows.radius:.3g} mm radius"
    text = f"Neighbouring {noun} shared evidence in overlapping windows of {size}"
    if n_alone:
        return f"{text}; {n_alone:,} had no known neighbours and were fitted alone."
    return f"{text}."


@dataclass
class AdaptiveJob(DeconvolutionJob):
    settings: AdaptiveSettings
    neighbourhood: float | None = None
    mesh: Sequence[Path] = ()

    def _meshes(self) -> list[Path]:
        return list(self.mesh) or anatomical_meshes(self.source.files[0], self.source.entities)

    def _coordinates(self, acquisition: Acquisition) -> np.ndarray:
        on_surface = isinstance(acquisition.geometry, Surface | Grayordinates)
        meshes = self._meshes() if on_surface else []
        return coordinates(acquisition.geometry, self.source.entities, meshes, bool(self.mesh))

    def inputs(self) -> list[Path]:
        return super().inputs() + self._meshes()

    def parameters(self) -> dict[str, Any]:
        own = {
            "criterion": "adaptive",
            "neighbourhood": self.neighbourhood,
            "mesh": list(self.mesh),
        }
        return super().parameters() | own | asdict(self.settings)

    def plan(self, acquisition: Acquisition) -> Plan:
        if self.mesh and isinstance(acquisition.geometry, Surface | Grayordinates):
            self._coordinates(acquisition)
        elif self.mesh:
            log.warning("--mesh has no effect on %s.", acquisition.geometry.noun)
        outputs = [*estimate_outputs(acquisition, block=False), *_OWN_OUTPUTS]
        outputs += ["event_table", "event_labels"]
        if acquisition.echo_times:
            outputs += ["s0", "s0_share"]
        # The table's events at one per 20 s and series, and the tables of each fitted HRF.
        seconds = acquisition.timing.n_frames * acquisition.timing.step
        shared = 80 * acquisition.n_series * seconds / 20 + 200e6 * self.hrf.is_fitted
        plan = chunked_plan(acquisition, outputs, shared)
        # A group of windows, or the whole table, and two copies to work in.
        n_values = acquisition.n_series * acquisition.timing.n_frames
        is_table = isinstance(acquisition.geometry, Regions)
        group = 12 * (n_values if is_table else min(5 * n_values, 1.3 * GROUP_VALUES))
        return replace(plan, thread_bytes=max(plan.thread_bytes, group))

    def _windows(self, bold: Bold, places: np.ndarray) -> Windows:
        radius, name = self.neighbourhood, self.source.name
        if isinstance(bold.geometry, Regions) and radius != 0:
            if radius:
                log.warning(
                    "%s: --neighbourhood has no effect on regions, which have no places, unless "
                    "it is 0.",
                    name,
                )
            return Windows(places, np.inf, bold.n_scans)
        windows = Windows(places, radius, bold.n_scans)
        n_unplaced = np.count_nonzero(np.isnan(places[:, 0]))
        if n_unplaced and radius != 0:
            log.warning(
                "%s: no mesh is at hand for %d vertices, so each is fitted alone, which misses "
                "weak activity. Give one with --mesh.",
                *(name, n_unplaced),
            )
        elif radius and not windows.radius:
            log.warning(
                "%s: --neighbourhood has no effect, as too few %s lie within %g mm of each other.",
                *(name, bold.geometry.noun, radius),
            )
        return windows

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        places = self._coordinates(bold.acquisition)[bold.layout.positions]
        windows = self._windows(bold, places)
        bold, hrfs = _in_order(bold, hrfs, windows.order)
        fits, run = fit_run(context, bold, hrfs, windows, self.settings)
        context.writer.metadata |= {
            "ScoreThreshold": run.score_threshold,
            "NeighbourhoodRadius": round(windows.radius, 2) if windows.radius < np.inf else 0.0,
        }
        context.summary["n_series_fitted_alone"] = int(np.count_nonzero(~windows.is_shared))
        sharing, places = _describe_sharing(bold, windows), places[windows.order]
        del windows
        return_freed_memory()
        self._write(context, bold, fits, sharing, places, hrfs)

    def _write(
        self, context: Context, bold: Bold, fits: Fits, sharing: str, places: np.ndarray, hrfs: Hrfs
    ) -> None:
        """One thread lists the events while another draws. The events are drawn last."""
        events, error = fits.series.pop("events"), fits.maps.pop("event_error")
        fits.series["events"] = events  # the quickest to write goes last, so threads end together
        significances = [fits.series.pop(key) for key in ("significance", "significance_ongoing")]
        listed = once(partial(find_run_events, bold, events, significances, places, error))

        @once
        def draw_series() -> None:
            if report := context.report:
                report.set_methods(self.describe_method(bold, hrfs, sharing), ["sparse", "review"])
                illustrate_series(report, bold, fits, self.mesh)

        def draw_events() -> None:
            draw_series()
            if report := context.report:
                rate = self.settings.false_positive_rate
                illustrate_events(report, bold, listed(), rate, sharing, self.mesh)

        def write_events() -> None:
            context.writer.table("event_table", listed().columns)
            return_freed_memory()
            if context.writer.wants("event_labels"):
                write_series(context, bold, "event_labels", listed().labels(context, bold))

        write_fits(context, bold, fits, [write_events, draw_series], [draw_events])
        table = listed().table
        context.summary |= {
            "n_significant_events": int(np.count_nonzero(table.p <= SIGNIFICANT)),
            "n_outstanding_events": int(np.count_nonzero(table.p_ongoing <= SIGNIFICANT)),
            "n_series_with_events": table.n_series,
            "median_autocorrelation": float(np.median(fits.maps["autocorrelation"])),
        }

    def describe_method(self, bold: Bold, hrfs: Hrfs, sharing: str = "") -> str:
        settings, sentences = self.settings, [describe_preparation(bold)]
        if bold.echo_times:
            times = ", ".join(f"{1000 * time:g}" for time in bold.echo_times)
            sentences.append(
                f"The echoes ({times} ms) were combined into changes of R2* by weighted least "
                "squares, and changes of S0 were removed where the echoes showed them."
            )
        sentences += [
            f"The response was modelled by {hrfs.description}.",
            sharing,
            "Activity was estimated without task timing and under autocorrelated noise, first in "
            "the principal components that series share and then in what those leave of each "
            "series: brief events by Gibbs sampling, and other activity by Wiener filters averaged "
            "by their evidence, followed by a prior of rest and one active level. Events more "
            "likely than not were kept in the series that passed a test at a false-positive rate "
            f"of {settings.false_positive_rate:g}. Their p-values, against noise and against the "
            "run's ongoing fluctuations, were calibrated on simulated autocorrelated noise and "
            "Bonferroni-corrected for the whole run.",
        ]
        if settings.positive:
            sentences.append("Activity was kept non-negative.")
        if settings.debias:
            sentences.append("Detected events entered the activity at their own height.")
        return " ".join(filter(None, sentences))
