"""The `sparse` command."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Arrays, Fits, fit_in_chunks
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.hrf.design import cached_design
from neurodecon.io.formats.recordings import read_map
from neurodecon.io.scratch import TILE_WIDTH
from neurodecon.options.rules import criterion_of
from neurodecon.parallel import blocks, thread_map
from neurodecon.reports.page import Report
from neurodecon.solvers.lasso.joint import Snapshot
from neurodecon.solvers.lasso.sparse import (
    SparseSettings,
    check_weights,
    debiased,
    noise_level,
    solve_together,
    solve_voxels,
)
from neurodecon.solvers.signal.echoes import equalise_noise
from neurodecon.workflows.deconvolution.checkpoint import Checkpoint
from neurodecon.workflows.deconvolution.findings import estimate_finding
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.illustration import illustrate_estimate
from neurodecon.workflows.deconvolution.job import (
    DeconvolutionJob,
    chunked_plan,
    describe_estimate,
    estimate_outputs,
    write_fits,
)
from neurodecon.workflows.deconvolution.progress import gap_progress
from neurodecon.workflows.reporting.illustration import describe_joint_echoes, describe_preparation

log = logging.getLogger(__name__)

_CHOICE_OF_LAMBDA = {
    "bic": "by the Bayesian information criterion along the exact LASSO path",
    "aic": "by the Akaike information criterion along the exact LASSO path",
    "mad": "as the wavelet estimate of the noise",
    "mad_update": "so that the residual matched the wavelet estimate of the noise",
    "ut": "as the universal threshold",
    "lut": "as the lower universal threshold",
    "factor": "as {factor:g} times the wavelet estimate of the noise",
    "pcg": "as {pcg:g} times the smallest value that gives no activity",
    "eigval": "as the largest singular value expected of the noise",
}


def make_jobs(options: Options) -> list[Job]:
    block, weights = options["block"], options["weights"]
    criterion = criterion_of(options.values)
    if criterion == "adaptive":
        from neurodecon.workflows.deconvolution.adaptive.command import make_adaptive_jobs

        # Scripts for pySPFM spell out these defaults, which ask for nothing.
        idle = [n for n in ("factor", "pcg") if options[n] == getattr(SparseSettings, n)]
        options.warn_unused(idle, "under criterion adaptive")
        options.warn_unused(["model_s0"], "under criterion adaptive, which always models S0")
        return make_adaptive_jobs(options)
    settings = options.build(SparseSettings, criterion=criterion)
    unused = [name for name in ("factor", "pcg", "seed", "neighbourhood") if name != criterion]
    if not options["smoothing_fwhm"]:
        unused.append("mesh")
    options.warn_unused(unused, f"under criterion {criterion}")
    if not settings.group:
        options.warn_unused(["tol"], "without --group, as each series is solved exactly")
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    if settings.group > 0:
        hrf.require_single("--group")
    runs = options.build(Selection).runs()
    return [
        SparseJob(run, preparation, hrf, settings, block, weights, model_s0=options["model_s0"])
        for run in runs
    ]


def fit_chunk(
    data: np.ndarray,
    *,
    hrf: np.ndarray,
    echo_times: tuple[float, ...] | None,
    block: bool,
    settings: SparseSettings,
    nuisance: np.ndarray,
    kept: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    coef: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    **solved: np.ndarray,
) -> Arrays:
    """Solve a chunk, or finish the `coef` that a joint fit found for it."""
    design = cached_design(hrf, len(nuisance), echo_times, block, kept)
    given, data = data, equalise_noise(data, design.echo_gains, design.kept)
    noise = noise_level(design, given, data) if noise is None else noise
    if coef is None:
        coef, solved["lambda"], solved["converged"] = solve_voxels(
            design, data, settings, weights, noise
        )
    coef = debiased(design, data, coef, settings, nuisance)
    return describe_estimate(design, data, coef, nuisance, noise) | solved


def echo_noise(given: Bold, fitted: Bold, hrf: np.ndarray, n_jobs: int) -> np.ndarray | None:
    """The `noise_level` of a multi-echo run whose `fitted` echoes may be mixed; None for one."""
    if not given.echo_times:
        return None
    design = cached_design(hrf, given.n_scans, given.echo_times, scans=given.kept)

    def of_tile(tile: slice) -> np.ndarray:
        return noise_level(design, given.columns(tile), fitted.equalised(tile))

    return np.concatenate(thread_map(of_tile, blocks(given.n_series, TILE_WIDTH), n_jobs))


@dataclass
class SparseJob(DeconvolutionJob):
    settings: SparseSettings
    block: bool
    weights: Path | None

    def inputs(self) -> list[Path]:
        return super().inputs() + ([self.weights] if self.weights else [])

    def parameters(self) -> dict[str, Any]:
        own = {"block": self.block, "weights": self.weights}
        return super().parameters() | asdict(self.settings) | own

    def plan(self, acquisition: Acquisition) -> Plan:
        if self.weights:
            read_map(self.weights, acquisition.geometry)
        joint_bytes = acquisition.n_series * (
            4 * acquisition.n_rows + 32 * acquisition.timing.n_frames
        )
        outputs = [*estimate_outputs(acquisition, self.block), "lambda"]
        return chunked_plan(acquisition, outputs, joint_bytes if self.settings.group > 0 else 0)

    def read_weights(self, bold: Bold) -> np.ndarray | None:
        if self.weights is None:
            return None
        weights = bold.read_values(self.weights)[0].astype(float)
        try:
            check_weights(weights, bold.n_series)
        except InputError as error:
            raise InputError(f"{self.weights}: inside the mask, {error}") from error
        return weights

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        weights = self.read_weights(bold)
        if self.settings.group > 0:
            hrf = hrfs.single("--group")
            noise = echo_noise(bold, bold, hrf, context.n_jobs)
            extras = self._solve_together(context, bold, hrf, weights, noise)
        else:
            extras = {} if weights is None else {"weights": weights}
        fits = self._fit_chunks(context, bold, hrfs, extras)
        drawing = (
            [partial(self._report, context.report, bold, hrfs, fits)] if context.report else []
        )
        write_fits(context, bold, fits, drawing)

    def _fit_chunks(
        self, context: Context, bold: Bold, hrfs: Hrfs, extras: Mapping[str, Any]
    ) -> Fits:
        fit = partial(
            fit_chunk,
            echo_times=bold.echo_times,
            block=self.block,
            settings=self.settings,
            nuisance=bold.nuisance,
            kept=bold.kept,
        )
        return fit_in_chunks(context, bold, fit, hrfs=hrfs, extras=extras)

    def _solve_together(
        self,
        context: Context,
        bold: Bold,
        hrf: np.ndarray,
        weights: np.ndarray | None,
        noise: np.ndarray | None,
    ) -> Arrays:
        design = cached_design(hrf, bold.n_scans, bold.echo_times, self.block, bold.kept)
        data = bold.matrix(n_jobs=context.n_jobs, equalised=True)
        checkpoint = Checkpoint(context, "joint")
        if saved := checkpoint.read():
            log.info(
                "%s: resuming the joint fit after %d iterations.", context.name, saved["n_iter"]
            )
        with gap_progress(context.name, self.settings.tol) as on_check:
            joint, lam = solve_together(
                design,
                data,
                self.settings,
                weights,
                context.n_jobs,
                on_check,
                resumed=Snapshot(**saved) if saved else None,
                on_snapshot=lambda reached: checkpoint.save(reached._asdict(), reached.is_last),
                noise=noise,
            )
        context.writer.metadata |= {"DualityGap": joint.gap, "Iterations": joint.n_iter}
        if not joint.converged:
            log.warning(
                "%s: the joint fit stopped after %d iterations at a duality gap of %.1e. "
                "Raise --max-iter.",
                context.name,
                joint.n_iter,
                joint.gap,
            )
        return {
            "coef": joint.coef,
            "lambda": np.full(bold.n_series, lam),
            "converged": np.full(bold.n_series, joint.converged),
        }

    def describe_method(self, bold: Bold, hrfs: Hrfs) -> str:
        settings = self.settings
        target = "changes of activity (the block model) were" if self.block else "activity was"
        choice = _CHOICE_OF_LAMBDA[settings.criterion].format(**asdict(settings))
        text = (
            f"{describe_preparation(bold)} The response was modelled by {hrfs.description}."
            f"{describe_joint_echoes(bold)} "
            f"Sparse {target} estimated without task timing, with the penalty λ chosen {choice}."
        )
        if settings.group > 0:
            text += (
                f" All {bold.geometry.noun} were solved jointly at the median λ, with a group "
                f"weight of {settings.group:g}."
            )
        if self.weights:
            text += f" The penalty was divided by the weights in {self.weights.name}."
        if settings.positive:
            text += " Activity was kept non-negative."
        return text + (" Amplitudes were refitted by least squares." if settings.debias else "")

    def _report(self, report: Report, bold: Bold, hrfs: Hrfs, fits: Fits) -> None:
        report.set_finding(estimate_finding(bold, fits))
        illustrate_estimate(report, bold, fits)
        papers = ["sparse", "review", "block"]
        if self.settings.group > 0:
            papers.append("joint")
        report.set_methods(self.describe_method(bold, hrfs), papers)
