"""The `lowrank` command."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Arrays, Fits
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.hrf.design import cached_design
from neurodecon.io.bids.confounds import STRATEGIES, check_row_count, select_confounds
from neurodecon.io.formats.tables import read_table
from neurodecon.reports.page import Report
from neurodecon.solvers.lowrank.evidence import ARTEFACTS, DRIFT, RHYTHM, Diagnostics
from neurodecon.solvers.lowrank.model import (
    LowRankSettings,
    Separation,
    describe_strongest,
    find_artefacts,
    solve_lowrank,
)
from neurodecon.solvers.lowrank.spectrum import LowRank
from neurodecon.solvers.signal.echoes import DROPOUT, equalise_noise
from neurodecon.workflows.deconvolution.checkpoint import Checkpoint
from neurodecon.workflows.deconvolution.findings import estimate_finding, separation_remark
from neurodecon.workflows.deconvolution.hrf_choice import HrfChoice, Hrfs
from neurodecon.workflows.deconvolution.illustration import illustrate_estimate
from neurodecon.workflows.deconvolution.job import chunked_plan, estimate_outputs, write_fits
from neurodecon.workflows.deconvolution.lowrank import results
from neurodecon.workflows.deconvolution.progress import gap_progress
from neurodecon.workflows.deconvolution.sparse.command import SparseJob, echo_noise

log = logging.getLogger(__name__)

# Not the global signal or CompCor's many columns, which activity is part of or could be made of.
_CONFOUNDS = (
    *(name + suffix for name in STRATEGIES["motion"] for suffix in ("", "_derivative1")),
    "white_matter",
    "csf",
)
_EVIDENCE_BYTES = 250e6  # the atoms of the longest stretch on which a drive is judged
_LARGE_SHARE = 0.1


def make_jobs(options: Options) -> list[Job]:
    settings, block, weights = options.build(LowRankSettings), options["block"], options["weights"]
    unused = [name for name in ("factor", "pcg") if name != settings.criterion]
    options.warn_unused(unused, f"under criterion {settings.criterion}")
    options.warn_unused(["seed"], "on lowrank")
    if settings.rank is not None:
        options.warn_unused(["eigval_threshold"], "with --rank")
    if settings.judges and not settings.group:
        options.warn_unused(["tol"], "without --group, --rank or --nuclear-norm")
    preparation, hrf = options.build(Preparation), options.build(HrfChoice)
    hrf.require_single("lowrank")
    runs = options.build(Selection).runs()
    if (settings.keep or settings.remove) and len(runs) > 1:
        raise InputError(
            f"--keep and --remove take the numbers of one run's candidates, and {len(runs)} runs "
            "are selected. Choose one, with --participant-label, --task-label or --run-index."
        )
    return [
        LowRankJob(run, preparation, hrf, settings, block, weights, model_s0=options["model_s0"])
        for run in runs
    ]


def _known_confounds(bold: Bold) -> np.ndarray | None:
    """Head motion and tissue signals at the fitted scans, as far as the run's table has them."""
    acquisition = bold.acquisition
    columns = [] if acquisition.motion is None else [acquisition.motion]
    path = acquisition.run.confounds_file()
    if path and path.exists():
        with suppress(InputError):  # inspecting the run has warned of a faulty table
            table = read_table(path, header=True)
            check_row_count(table, acquisition.timing.n_frames)
            for name in _CONFOUNDS:
                with suppress(InputError):
                    columns += select_confounds(table, [name]).values()
    return np.column_stack(columns)[bold.n_dummies :] if columns else None


@dataclass(frozen=True)
class _Cleaned(Bold):
    """A run less its low-rank part, if that is known.

    Echoes that have decayed into noise would pass for components. So a series is first equalised
    if that cuts its variance by the factor `dropout`.
    """

    low_rank: LowRank | None = field(default=None, kw_only=True)
    dropout: float = field(default=DROPOUT, kw_only=True)

    def columns(self, columns: slice | np.ndarray) -> np.ndarray:
        values = equalise_noise(super().columns(columns), self.echo_gains, self.kept, self.dropout)
        return values if self.low_rank is None else values - self.low_rank.columns(columns)


@dataclass
class LowRankJob(SparseJob):
    settings: LowRankSettings

    removes_shared = True

    def plan(self, acquisition: Acquisition) -> Plan:
        super().plan(acquisition)
        n_rows, n_scans, n_series = (
            acquisition.n_rows,
            acquisition.timing.n_frames,
            acquisition.n_series,
        )
        self.settings.check_rank(n_rows, n_series)
        # Beside the data, either a few copies of the candidates' maps, or S and its gradient.
        per_series = 4 * n_rows + (
            min(2400, 16 * n_scans) if self.settings.judges else 16 * n_scans
        )
        if self.settings.group > 0:
            per_series += 8 * n_rows + 32 * n_scans
        gram_bytes = 8 * n_rows * min(n_rows, n_series)
        shared = n_series * per_series + max(6 * gram_bytes, min(_EVIDENCE_BYTES, 160 * n_scans**2))
        outputs = [*estimate_outputs(acquisition, self.block), "lambda", *results.OUTPUTS]
        plan = chunked_plan(acquisition, outputs, shared)
        return replace(plan, thread_bytes=plan.thread_bytes + 2 * gram_bytes)

    def fit(self, context: Context, bold: Bold, hrfs: Hrfs) -> None:
        hrf, weights = hrfs.single("lowrank"), self.read_weights(bold)
        design = cached_design(hrf, bold.n_scans, bold.echo_times, self.block, bold.kept)
        diagnostics = Diagnostics(design, bold.tr, bold.nuisance, _known_confounds(bold))
        run = _Cleaned(**{each.name: getattr(bold, each.name) for each in fields(bold)})
        if self.settings.judges:
            found = self._find_artefacts(context, run, diagnostics)
            extras = {} if weights is None else {"weights": weights}
        else:
            found, extras = self._solve(context, run, diagnostics, weights)
        cleaned = replace(run, low_rank=found.low_rank)
        noise = echo_noise(replace(cleaned, dropout=np.inf), cleaned, hrf, context.n_jobs)
        if self.settings.judges and self.settings.group > 0:
            extras = self._solve_together(context, cleaned, hrf, weights, noise)
        if noise is not None:
            extras["noise"] = noise
        fits = self._fit_chunks(context, cleaned, hrfs, extras)
        tasks = results.write_separation(context, bold, found)
        if context.report:
            tasks.insert(0, partial(self._draw, context.report, bold, hrfs, fits, found))
        write_fits(context, bold, fits, tasks)

    def _find_artefacts(self, context: Context, bold: Bold, diagnostics: Diagnostics) -> Separation:
        data = bold.matrix(n_jobs=context.n_jobs)
        found = find_artefacts(data, diagnostics, self.settings, context.n_jobs)
        if not found.converged:
            log.warning(
                "%s: the unmixing did not settle, so a candidate may hold both an artefact and "
                "activity. Check their time courses.",
                context.name,
            )
        for index, reason in enumerate(found.candidates.reasons):
            if reason in (RHYTHM, DRIFT) and found.candidates.shares[index] > _LARGE_SHARE:
                log.warning(
                    "%s: candidate %d was removed as %s. If it follows your task, give --keep %d.",
                    context.name,
                    index + 1,
                    reason,
                    index + 1,
                )
        return found

    def _solve(
        self, context: Context, bold: Bold, diagnostics: Diagnostics, weights: np.ndarray | None
    ) -> tuple[Separation, Arrays]:
        """L and S under the nuclear norm."""
        data, checkpoint = bold.matrix(n_jobs=context.n_jobs), Checkpoint(context, "low-rank")
        if saved := checkpoint.read():  # L, from which S follows
            log.info("%s: resuming from the low-rank part that was reached.", context.name)
        with gap_progress(context.name, self.settings.tol) as on_check:
            solution = solve_lowrank(
                diagnostics.design,
                data,
                self.settings,
                weights,
                context.n_jobs,
                on_check,
                start=LowRank(**saved) if saved else None,
                on_step=lambda reached: checkpoint.save(
                    {"courses": reached.courses, "loadings": reached.loadings}
                ),
            )
        context.writer.metadata |= {"DualityGap": solution.gap, "Iterations": solution.n_iter}
        if not solution.converged:
            log.warning(
                "%s: the fit stopped after %d iterations at a duality gap of %.1e. "
                "Raise --max-iter.",
                context.name,
                solution.n_iter,
                solution.gap,
            )
        found = describe_strongest(solution, data, diagnostics)
        if n_unmarked := sum(row.verdict() not in ARTEFACTS for row in found.candidates.evidence):
            log.warning(
                "%s: %d of the %d components removed show no sign of an artefact, and may be "
                "activity. Without --rank and --nuclear-norm, only artefacts are removed.",
                context.name,
                n_unmarked,
                len(found.candidates.evidence),
            )
        return found, {
            "coef": solution.coef,
            "lambda": solution.lambdas,
            "converged": np.full(bold.n_series, solution.converged),
        }

    def _draw(self, report: Report, bold: Bold, hrfs: Hrfs, fits: Fits, found: Separation) -> None:
        counts = len(found.candidates.reasons), len(found.low_rank.loadings)
        report.set_finding(estimate_finding(bold, fits, separation_remark(*counts, found.share)))
        results.illustrate_separation(report, bold, found, self.settings)
        illustrate_estimate(report, bold, fits)
        text = results.describe_separation(found, self.settings)
        papers = ["lowrank", "sparse"]
        if self.block:
            papers.append("block")
        if self.settings.group > 0:
            papers.append("joint")
        report.set_methods(f"{self.describe_method(bold, hrfs)} {text}", papers)
