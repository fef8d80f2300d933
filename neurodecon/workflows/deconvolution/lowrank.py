"""The `lowrank` command."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Arrays, Fits, fit_in_chunks
from neurodecon.bold.illustration import add_maps
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.hrf.design import cached_design
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.volumes import SLAB_VALUES
from neurodecon.parallel import blocks
from neurodecon.reports import lowrank as figures
from neurodecon.reports.page import Report
from neurodecon.solvers.lasso.lowrank import LowRankSettings, LowRankSolution, solve_lowrank
from neurodecon.solvers.lasso.spectrum import LowRank
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.illustration import illustrate_estimate
from neurodecon.workflows.deconvolution.job import chunked_plan, estimate_outputs, write_fits
from neurodecon.workflows.deconvolution.progress import gap_progress
from neurodecon.workflows.deconvolution.sparse import SparseJob, fit_chunk

log = logging.getLogger(__name__)

_MOST_SHOWN = 5


def make_jobs(options: Options) -> list[Job]:
    settings, block, weights = options.build(LowRankSettings), options["block"], options["weights"]
    settings.check(block, weights is not None)
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    hrf.require_single("lowrank")
    runs = options.build(Selection).runs()
    return [LowRankJob(run, preparation, hrf, settings, block, weights) for run in runs]


def finish_chunk(
    data: np.ndarray,
    *,
    courses: np.ndarray,
    loadings: np.ndarray,
    **keywords: Any,
) -> Arrays:
    """Debias and describe a chunk's activity, on the data less the low-rank part."""
    return fit_chunk(data - courses @ loadings, **keywords)


def _write_component(context: Context, bold: Bold, low_rank: LowRank, echo: int) -> None:
    courses = low_rank.courses[echo * bold.n_scans : (echo + 1) * bold.n_scans]
    parts = blocks(bold.n_scans, max(1, SLAB_VALUES // bold.n_series))
    fields: dict[str, Any] = {}
    if bold.echo_times:
        fields = {"echo": echo + 1, "EchoTime": bold.echo_times[echo]}
    slabs = (courses[part] @ low_rank.loadings for part in parts)
    timing = bold.acquisition.timing
    context.writer.series("component", slabs, bold.layout, timing, skipped=bold.n_dummies, **fields)


def _write_factors(context: Context, bold: Bold, low_rank: LowRank) -> None:
    columns = {"onset": bold.acquisition.timing.times}
    for number, course in enumerate(low_rank.courses.T, 1):
        for echo, values in enumerate(course.reshape(-1, bold.n_scans), 1):
            name = f"component{number}" + (f"_echo{echo}" if bold.echo_times else "")
            columns[name] = np.pad(values, (bold.n_dummies, 0))
    context.writer.table("component_courses", columns)
    if rank := len(low_rank.loadings):
        timing = Timing(rank, bold.tr)
        context.writer.series("component_maps", low_rank.loadings, bold.layout, timing)


@dataclass
class LowRankJob(SparseJob):
    settings: LowRankSettings

    def plan(self, acquisition: Acquisition) -> Plan:
        super().plan(acquisition)
        n_rows, n_scans, n_series = (
            acquisition.n_rows,
            acquisition.timing.n_frames,
            acquisition.n_series,
        )
        self.settings.check_rank(n_rows, n_series)
        per_series = 4 * n_rows + 16 * n_scans
        if self.settings.group > 0:
            per_series += 8 * n_rows + 32 * n_scans
        gram_bytes = 8 * n_rows * min(n_rows, n_series)
        outputs = [*estimate_outputs(acquisition, self.block), "lambda"]
        outputs += ["component", "component_courses", "component_maps"]
        plan = chunked_plan(acquisition, outputs, n_series * per_series + 6 * gram_bytes)
        return replace(plan, thread_bytes=plan.thread_bytes + 2 * gram_bytes)

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        solution = self._solve(context, bold, hrfs.single("lowrank"))
        low_rank = solution.low_rank
        finish = partial(
            finish_chunk,
            courses=low_rank.courses,
            echo_times=bold.echo_times,
            block=self.block,
            settings=self.settings,
            nuisance=bold.nuisance,
        )
        extras = {
            "coef": solution.coef,
            "loadings": low_rank.loadings,
            "lambda": solution.lambdas,
            "converged": np.full(bold.n_series, solution.converged),
        }
        fits = fit_in_chunks(context, bold, finish, hrfs=hrfs, extras=extras)
        _write_factors(context, bold, low_rank)
        tasks = [
            partial(_write_component, context, bold, low_rank, echo)
            for echo in range(bold.n_rows // bold.n_scans)
        ]
        if context.report:
            tasks.insert(0, partial(self._draw, context.report, bold, hrfs, fits, solution))
        write_fits(context, bold, fits, tasks)

    def _solve(self, context: Context, bold: Bold, hrf: np.ndarray) -> LowRankSolution:
        design = cached_design(hrf, bold.n_scans, bold.echo_times, self.block)
        weights, data = self.read_weights(bold), bold.matrix(n_jobs=context.n_jobs)
        with gap_progress(context.name, self.settings.tol) as on_check:
            solution = solve_lowrank(design, data, self.settings, weights, context.n_jobs, on_check)
        choice, rank = solution.choice, len(solution.low_rank.loadings)
        context.writer.metadata |= {
            "Rank": rank,
            "ChosenRank": choice.rank,
            "LowRankLambda": choice.lam,
            "DualityGap": solution.gap,
            "Iterations": solution.n_iter,
        }
        energy = bold.n_rows * np.sum(solution.low_rank.loadings**2)
        context.summary["rank"] = rank
        context.summary["low_rank_share_of_variance"] = energy / np.sum(choice.singular_values**2)
        if not solution.converged:
            log.warning(
                "%s: the fit stopped after %d iterations at a duality gap of %.1e. "
                "Raise --max-iter.",
                *(context.name, solution.n_iter, solution.gap),
            )
        return solution

    def _draw(
        self, report: Report, bold: Bold, hrfs: Hrfs, fits: Fits, solution: LowRankSolution
    ) -> None:
        choice, (courses, loadings) = solution.choice, solution.low_rank
        how = (
            "as given"
            if self.settings.rank is not None
            else (
                "the last position above the noise at which a singular value of the data "
                f"exceeded the next by {100 * self.settings.eigval_threshold:g}%"
            )
        )
        report.add_figure(
            "Rank",
            figures.scree(choice.singular_values, choice.noise_floor, choice.rank, bold.units),
            f"The chosen rank is {choice.rank}, {how}.",
        )
        if len(loadings):
            motion = bold.acquisition.motion
            report.add_figure(
                "Time courses of the low-rank part",
                figures.component_courses(
                    bold.timing.times,
                    courses[: bold.n_scans, :_MOST_SHOWN],
                    None if motion is None else motion[bold.n_dummies :],
                ),
                f"The strongest {min(len(loadings), _MOST_SHOWN)} of {len(loadings)}"
                f"{', at the first echo' if bold.echo_times else ''}. One that follows the task "
                "is shared activity, and is missing from the estimate: lower --rank, or use "
                "sparse.",
            )
            named = {
                f"Component {number}\n({bold.units})": values
                for number, values in enumerate(loadings[:_MOST_SHOWN], 1)
            }
            add_maps(
                report, bold, named, "Where each time course lies.", "Maps of the low-rank part"
            )
        illustrate_estimate(report, bold, fits)
        text = (
            f"{self.describe_method(bold, hrfs)} Global fluctuations were fitted at the same time "
            f"as a low-rank part under a nuclear-norm penalty, for a rank of {choice.rank}: {how}."
        )
        papers = ["lowrank", "sparse", "block", *["joint"] * (self.settings.group > 0)]
        report.set_methods(text, papers)
