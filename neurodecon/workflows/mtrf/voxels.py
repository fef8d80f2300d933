"""A forward model of any number of BOLD series, chunk by chunk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurodecon.bold.chunks import Arrays, fit_in_chunks
from neurodecon.bold.cleaning import Status
from neurodecon.bold.illustration import carpet_columns
from neurodecon.bold.pooling import PooledBold
from neurodecon.engine.job import Context
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.trf import validation
from neurodecon.solvers.trf.folds import Folds
from neurodecon.solvers.trf.lagged import Lagged, Piece
from neurodecon.solvers.trf.penalties import spreads
from neurodecon.solvers.trf.regression import Regression
from neurodecon.workflows.mtrf.model import (
    Model,
    Scores,
    during_responses,
    plan_permutations,
    survey_inputs,
)


def by_run(bold: PooledBold, values: np.ndarray) -> list[np.ndarray]:
    return _split(values, [run.n_scans for run in bold.runs])


def _split(values: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    return np.split(values, np.cumsum(lengths)[:-1])


@dataclass(frozen=True)
class VoxelFit:
    scores: Scores
    kernels: DiskArray  # (features × lags, series)
    predicted: DiskArray | None  # (scans of all runs, series)
    status: np.ndarray


def fit_chunk(
    data: np.ndarray,
    *,
    regression: Regression,
    shifts: np.ndarray,
    shared: np.ndarray | None,
    predict: bool,
) -> Arrays:
    lengths = list(map(len, regression.lagged.series))
    found = validation.validate(regression, _split(data, lengths), True, shifts, shared=shared)
    results = {
        "kernels": found.solution.weights,
        "converged": found.solution.converged,
        "choice": found.choice,
        "r": np.nan_to_num(found.r),
        "p_uncorrected": validation.p_values(found.r, found.null),
        "curves": found.curves,
        "null": np.nan_to_num(found.null),
    }
    if predict:
        results["predicted"] = np.zeros_like(data)
        predicted = _split(results["predicted"], lengths)
        for piece, values in validation.held_out_predictions(regression, found.by_fold):
            predicted[piece.trial][piece.start : piece.stop] = values
    return {key: values for key, values in results.items() if values.size}


def _filtered_design(bold: PooledBold, lagged: Lagged) -> Lagged:
    """Each lag of each feature as an input of its own, cleaned as the data were."""
    designs = []
    for index, run in enumerate(bold.runs):
        rows = lagged.rows(Piece(index, 0, run.n_scans))
        by_feature = lagged.as_kernels(rows.T).reshape(lagged.n_columns, -1).T
        designs.append(run.without_nuisance(by_feature - by_feature[0]))
    return Lagged(designs, range(1))


def fit_voxels(
    context: Context, model: Model, bold: PooledBold, lagged: Lagged, names: list[str], folds: Folds
) -> VoxelFit:
    sample = by_run(bold, bold.columns(carpet_columns(bold)))
    penalties = model.penalties(
        model.factors(names),
        survey_inputs(context.name, model, during_responses(lagged, folds.pieces), names),
        spreads(sample),
    )
    penalties = replace(
        penalties,
        factors=np.repeat(penalties.factors, len(lagged.lags), axis=1),
        scales=np.repeat(penalties.scales, len(lagged.lags)),
    )
    design = _filtered_design(bold, lagged)
    regression = model.regression(design, folds, penalties, context.n_jobs, in_chunks=True)
    shifts = plan_permutations(context.name, model, lagged, sample, folds)
    shared, curve = None, np.empty(0)
    if model.tune == "shared" and len(penalties) > 1:

        def pool(chunk: slice) -> np.ndarray:
            return validation.pooled_r2(regression, by_run(bold, bold.columns(chunk)), shifts)

        total = np.sum(thread_map(pool, blocks(bold.n_series, TILE_WIDTH), context.n_jobs), axis=0)
        shared, curve = total.argmax(axis=1), total[-1, :, 0] / bold.n_series

    fit = partial(
        fit_chunk,
        regression=regression,
        shifts=shifts,
        shared=shared,
        predict=model.save_predictions,
    )
    fits = fit_in_chunks(context, bold, fit)
    if curves := fits.series.get("curves"):
        curve = np.concatenate([slab.mean(axis=1, dtype=float) for slab in curves.slabs()])
    null = np.empty(0)
    if "null" in fits.series:
        null = np.concatenate([validation.highest(slab) for slab in fits.series["null"].slabs()])
    r, failed = fits.maps["r"].astype(float), fits.status == Status.FAILED
    scores = Scores(
        penalties,
        folds,
        fits.maps["choice"].astype(int),
        curve,
        r,
        np.where(failed, 1, validation.p_values(r, null)),
        np.where(failed, 1, fits.maps["p_uncorrected"]),
        fits.status == Status.FITTED,
    )
    return VoxelFit(scores, fits.series["kernels"], fits.series.get("predicted"), fits.status)
