"""The `sparse` command with its default criterion, `adaptive`."""

import logging
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Arrays, Fits, fit_in_chunks
from neurodecon.bold.illustration import describe_preparation, series_name
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.hrf.design import cached_design
from neurodecon.reports.adaptive import activity_bands
from neurodecon.reports.page import Report
from neurodecon.solvers.adaptive.null import score_threshold
from neurodecon.solvers.adaptive.series import AdaptiveSettings, deconvolve
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.illustration import illustrate_estimate
from neurodecon.workflows.deconvolution.job import (
    DeconvolutionJob,
    chunked_plan,
    describe_estimate,
    estimate_outputs,
    write_fits,
)

log = logging.getLogger(__name__)

_OWN_OUTPUTS = ("events", "uncertainty", "autocorrelation", "sparsity")
# The options that need a penalty λ: why adaptive has no use for each, and a criterion that has.
_REFUSED = {
    "block": ("finds sustained activity by itself", "bic"),
    "group": ("solves each series alone", "factor"),
    "weights": ("has no penalty to weight", "factor"),
    "factor": ("has no penalty to set", "factor"),
    "pcg": ("has no penalty to set", "pcg"),
}


def make_adaptive_jobs(options: Options) -> list[Job]:
    for name, (reason, criterion) in _REFUSED.items():
        if name in options.given and options[name]:
            flag = "--" + name.replace("_", "-")
            role = "," if options["criterion"] else ", the default,"
            raise InputError(
                f"{flag} does not apply to criterion adaptive{role} which {reason}. "
                f"Drop {flag}, or choose a criterion that uses it, such as --criterion {criterion}."
            )
    for name in sorted(options.given & {"max_iter", "tol"}):
        log.warning("--%s has no effect on criterion adaptive.", name.replace("_", "-"))
    settings = options.build(AdaptiveSettings)
    settings.check()
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    return [AdaptiveJob(run, preparation, hrf, settings) for run in options.build(Selection).runs()]


def fit_chunk(
    data: np.ndarray,
    *,
    hrf: np.ndarray,
    tr: float,
    echo_times: tuple[float, ...] | None,
    settings: AdaptiveSettings,
    threshold: float,
    nuisance: np.ndarray,
) -> Arrays:
    design = cached_design(hrf, len(nuisance), echo_times)
    found = deconvolve(design, tr, data, settings, threshold, nuisance)
    own = {key: getattr(found, key) for key in (*_OWN_OUTPUTS, "noise")}
    return describe_estimate(design, data, found.activity, nuisance) | own


@dataclass
class AdaptiveJob(DeconvolutionJob):
    settings: AdaptiveSettings

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"criterion": "adaptive"} | asdict(self.settings)

    def plan(self, acquisition: Acquisition) -> Plan:
        outputs = [*estimate_outputs(acquisition, block=False), *_OWN_OUTPUTS]
        # Each fitted HRF has tables of its own.
        return chunked_plan(acquisition, outputs, 200e6 if self.hrf.is_fitted else 0)

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        threshold = score_threshold(
            hrfs.kernels, bold.n_scans, bold.tr, self.settings, bold.nuisance
        )
        context.writer.metadata["ScoreThreshold"] = threshold
        fit = partial(
            fit_chunk,
            tr=bold.tr,
            echo_times=bold.echo_times,
            settings=self.settings,
            threshold=threshold,
            nuisance=bold.nuisance,
        )
        fits = fit_in_chunks(context, bold, fit, hrfs=hrfs)
        events = fits.series["events"]
        has_events = np.concatenate([events.read_tile(tile).any(axis=0) for tile in events.tiles])
        context.summary |= {
            "n_series_with_events": int(has_events.sum()),
            "median_autocorrelation": float(np.median(fits.maps["autocorrelation"])),
        }
        drawing = (
            [partial(self._report, context.report, bold, hrfs, fits, has_events)]
            if context.report
            else []
        )
        write_fits(context, bold, fits, drawing)

    def describe_method(self, bold: Bold, hrfs: Hrfs) -> str:
        settings = self.settings
        text = (
            f"{describe_preparation(bold)} The response was modelled by {hrfs.description}. "
            "Activity was estimated without task timing, as a mixture of brief events, sustained "
            "events and ongoing Gaussian activity. The mixture, the baseline and autocorrelated "
            "noise were inferred for each series by Gibbs sampling. Events with a posterior "
            "probability above one half were reported, in the series that passed a test which "
            f"noise alone passes with a probability of at most {settings.false_positive_rate:g}."
        )
        if settings.positive:
            text += " Activity was kept non-negative."
        if settings.debias:
            text += " Detected events entered the activity at their least-squares height."
        return text

    def _report(
        self, report: Report, bold: Bold, hrfs: Hrfs, fits: Fits, has_events: np.ndarray
    ) -> None:
        illustrate_estimate(report, bold, fits)
        r2, sparsity = fits.maps["r2"], fits.maps["sparsity"]
        choices = {
            "Best fit with brief events": np.argmax(r2 * sparsity),
            "Best fit without": np.argmax(r2 * (1 - sparsity)),
            "Median fit": np.argsort(r2, kind="stable")[r2.size // 2],
        }
        columns, rate = np.array(list(choices.values())), self.settings.false_positive_rate
        titles = [
            f"{role} ({series_name(bold.layout, column)}): sparsity {sparsity[column]:.2f}"
            for role, column in choices.items()
        ]
        activity, uncertainty, events = (
            fits.series[key].columns(columns) for key in ("activity", "uncertainty", "events")
        )
        report.add_figure(
            "Uncertainty and detected events",
            activity_bands(bold.timing.times, activity, uncertainty, events, titles, bold.units),
            f"{has_events.sum():,} of {bold.n_series:,} {bold.geometry.noun} have an event. Were "
            f"all of them noise alone, up to {rate * bold.n_series:,.0f} would be expected to "
            f"(--false-positive-rate {rate:g}).",
        )
        report.set_methods(self.describe_method(bold, hrfs), ["sparse", "review"])
