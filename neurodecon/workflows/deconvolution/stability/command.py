"""The `stability` command."""

import logging
import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Arrays, Fits, fit_in_chunks
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context, Job, Plan, Pool
from neurodecon.engine.progress import progress
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.hrf.design import cached_design
from neurodecon.io.scratch import TILE_WIDTH
from neurodecon.reports import stability as figures
from neurodecon.reports.page import Report
from neurodecon.solvers.lasso.stability import SolverStore, StabilitySettings, Tally, stability_auc
from neurodecon.solvers.signal.echoes import equalise_noise
from neurodecon.workflows.deconvolution.checkpoint import Checkpoint
from neurodecon.workflows.deconvolution.findings import stability_finding
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.job import DeconvolutionJob, chunked_plan, write_fits
from neurodecon.workflows.reporting.illustration import (
    add_maps,
    carpet_columns,
    data_to_draw,
    describe_joint_echoes,
    describe_preparation,
    series_name,
)

log = logging.getLogger(__name__)

_STORE_BYTES = 64e6  # 50 surrogates of 300 scans


def make_jobs(options: Options) -> list[Job]:
    settings = options.build(StabilitySettings)
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    if settings.group > 0:
        hrf.require_single("--group")
    else:
        options.warn_unused(["tol"], "without --group, as each series is solved exactly")
    if settings.subsample_fraction == 1:
        options.warn_unused(["seed", "n_surrogates"], "when every subsample holds all scans")
    options.warn_unused(["threshold"], "here: the whole AUC is written, for auc-to-estimates")
    block, seed = options["block"], options["seed"]
    return [
        StabilityJob(run, preparation, hrf, settings, block, seed, model_s0=options["model_s0"])
        for run in options.build(Selection).runs()
    ]


def describe_origin(bold: Bold) -> dict[str, Any]:
    """What `auc-to-estimates` needs in a sidecar, besides the parameters, to repeat a run."""
    acquisition = bold.acquisition
    names = [recording.path.name for recording in acquisition.recordings]
    return {"InputFilesByEcho": names, "MaskFile": acquisition.run.mask}


def _results(data: np.ndarray, auc: np.ndarray, converged: np.ndarray) -> Arrays:
    return {"auc": auc, "peak_auc": auc.max(axis=0), "converged": converged}


def fit_chunk(
    data: np.ndarray,
    *,
    hrf: np.ndarray,
    kept: np.ndarray,
    echo_times: tuple[float, ...] | None,
    block: bool,
    settings: StabilitySettings,
    subsamples: np.ndarray,
    n_jobs: int,
    store: SolverStore | None = None,
) -> Arrays:
    design = cached_design(hrf, kept.size, echo_times, block)
    data = equalise_noise(data, design.echo_gains, kept)
    return _results(data, *stability_auc(design, data, settings, subsamples, n_jobs, store))


@dataclass
class StabilityJob(DeconvolutionJob):
    settings: StabilitySettings
    block: bool
    seed: int

    def parameters(self) -> dict[str, Any]:
        own = {"block": self.block, "seed": self.seed}
        return super().parameters() | asdict(self.settings) | own

    def plan(self, acquisition: Acquisition) -> Plan:
        n_scans = acquisition.timing.n_frames
        self.settings.subsample_size(int(np.count_nonzero(~acquisition.censored)))
        joint_bytes = acquisition.n_series * (4 * acquisition.n_rows + 36 * n_scans)
        outputs = ["auc", "peak_auc", "status", "mask"]
        shared_bytes = joint_bytes if self.settings.group > 0 else _STORE_BYTES
        plan = chunked_plan(acquisition, outputs, shared_bytes)
        # Each thread builds the matrices of its current surrogate.
        return replace(plan, thread_bytes=plan.thread_bytes + 8 * 4 * n_scans**2)

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        kept = np.flatnonzero(bold.kept)
        subsamples = kept[self.settings.subsamples(kept.size, np.random.default_rng(self.seed))]
        if self.settings.group > 0:
            tally = self._tally_together(context, bold, hrfs.single("--group"), subsamples)
            extras = {"auc": tally.auc(), "converged": tally.converged}
            fits = fit_in_chunks(context, bold, _results, extras=extras)
        else:
            fits = self._fit_each(context, bold, hrfs, subsamples)
        context.writer.metadata |= describe_origin(bold)
        context.summary["median_peak_auc"] = float(np.median(fits.maps["peak_auc"]))
        drawing = (
            [partial(self._report, context.report, bold, hrfs, fits)] if context.report else []
        )
        write_fits(context, bold, fits, drawing)

    def _fit_each(self, context: Context, bold: Bold, hrfs: Hrfs, subsamples: np.ndarray) -> Fits:
        # A chunk takes seconds, so when there are few, all threads work on each in turn.
        few = math.ceil(bold.n_series / TILE_WIDTH) < 4 * context.n_jobs
        is_local = type(context.pool) is Pool  # other pools send each chunk its own copy of `fit`
        shared = few and is_local
        fit = partial(
            fit_chunk,
            kept=bold.kept,
            echo_times=bold.echo_times,
            block=self.block,
            settings=self.settings,
            subsamples=subsamples,
            n_jobs=context.n_jobs if shared else 1,
            store=SolverStore(_STORE_BYTES) if is_local else None,
        )
        context = replace(context, pool=Pool(1)) if shared else context
        return fit_in_chunks(context, bold, fit, hrfs=hrfs)

    def _tally_together(
        self, context: Context, bold: Bold, hrf: np.ndarray, subsamples: np.ndarray
    ) -> Tally:
        """Count the surrogates, saving the sum after each so that a rerun resumes."""
        design = cached_design(hrf, bold.n_scans, bold.echo_times, self.block)
        tally = Tally(design, bold.matrix(n_jobs=context.n_jobs, equalised=True), self.settings)
        checkpoint = Checkpoint(context, "tally")
        if saved := checkpoint.read():
            tally.selected, tally.converged = saved["selected"], saved["converged"]
            tally.n_done = int(saved["n_done"])
            log.info("%s: resuming after %d surrogates.", context.name, tally.n_done)
        remaining = subsamples[tally.n_done :]
        with progress(context.name, len(remaining) * self.settings.n_lambdas) as advance:
            for scans in remaining:
                tally.add(scans, context.n_jobs, lambda: advance(1))
                reached = {key: getattr(tally, key) for key in ("selected", "converged", "n_done")}
                checkpoint.save(reached, always=True)
        return tally

    def describe_method(self, bold: Bold, hrfs: Hrfs) -> str:
        settings = self.settings
        target = "changes of activity (the block model) were" if self.block else "activity was"
        scans = "scans" if bold.kept.all() else "uncensored scans"
        grid = f"{settings.n_lambdas} values of λ from 95% to 5%"
        grid = grid if settings.n_lambdas > 1 else "a λ of 95%"
        text = (
            f"{describe_preparation(bold)} The response was modelled by {hrfs.description}."
            f"{describe_joint_echoes(bold)} "
            f"Sparse {target} selected on {settings.n_surrogates} random subsamples of "
            f"{100 * settings.subsample_fraction:g}% of the {scans}, at {grid} of the smallest "
            "that gives no activity. Each scan's probability of "
            "selection was averaged over λ, weighted by λ, to give the area under its stability "
            "path (AUC)."
        )
        if settings.group > 0:
            text += (
                f" All {bold.geometry.noun} were solved jointly, with a group weight of "
                f"{settings.group:g}."
            )
        return text

    def _report(self, report: Report, bold: Bold, hrfs: Hrfs, fits: Fits) -> None:
        times, noun, auc = bold.timing.times, bold.geometry.noun, fits.series["auc"]
        sample, motion = carpet_columns(bold), bold.acquisition.motion
        report.add_figure(
            "AUC over time",
            figures.auc_carpet(
                times,
                auc.columns(sample),
                np.sum([auc.read_tile(tile).sum(axis=1, dtype=float) for tile in auc.tiles], axis=0)
                / bold.n_series,
                noun,
                None if motion is None else motion[bold.n_dummies :],
            ),
            f"{sample.size:,} of {bold.n_series:,} {noun}, evenly sampled, and the mean of all. "
            "A stripe across all of them is more often motion or breathing than neural activity.",
        )
        peaks = fits.maps["peak_auc"]
        report.set_finding(stability_finding(bold, peaks))
        add_maps(
            report,
            bold,
            {"Peak AUC": peaks},
            "Pure noise has a most stable scan too. auc-to-estimates compares the AUC with that "
            "of a region without activity.",
        )
        best = np.argsort(-peaks, kind="stable")[:4]
        report.add_figure(
            f"The {noun} with the most stable events",
            figures.auc_series(
                times,
                data_to_draw(bold, best),
                auc.columns(best),
                [series_name(bold.layout, column) for column in best],
                bold.units,
            ),
        )
        papers = ["stability"]
        if self.block:
            papers.append("block")
        if self.settings.group > 0:
            papers.append("joint")
        report.set_methods(self.describe_method(bold, hrfs), papers)
