"""Low rank plus sparse: ½‖Y - H S - L‖² + λ_L‖L‖_* + the penalty of `sparse`.

The best S for a given L is a sparse fit to Y - L, and the best L for a given S shrinks the singular
values of Y - H S. Alternating the two is a proximal gradient method in L, which is extrapolated.
L is only ever held as two thin factors. The stopping rule is the relative duality gap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError, check_choice
from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.lasso.joint import JOINT_TOLERANCE, JointSolution, solve_joint
from neurodecon.solvers.lasso.pivoting import Pivoting
from neurodecon.solvers.lasso.proximal import row_dual_norm, row_penalty
from neurodecon.solvers.lasso.sparse import (
    NOISE_CRITERIA,
    SparseSettings,
    median_lambda,
    voxel_lambdas,
)
from neurodecon.solvers.lasso.spectrum import (
    RESOLUTION,
    TILE,
    Extrapolation,
    LowRank,
    choose_rank,
    left_singular,
)
from neurodecon.solvers.noise import wavelet_noise

# L is about to move again, so a joint fit to Y - L need not be finished.
_JOINT_STEPS = 30


@dataclass(frozen=True)
class LowRankSettings(SparseSettings):
    criterion: str = "ut"
    eigval_threshold: float = 0.1
    rank: int | None = None

    def check(self, block: bool, weighted: bool) -> None:
        check_choice("criterion", self.criterion, NOISE_CRITERIA)
        super().check(block, weighted)
        if not 0 < self.eigval_threshold < np.inf:
            raise InputError(f"eigval_threshold must be positive; got {self.eigval_threshold}.")
        if self.rank is not None and (not isinstance(self.rank, Integral) or self.rank < 0):
            raise InputError(f"rank must be a whole number, 0 or more; got {self.rank}.")

    def check_rank(self, n_rows: int, n_series: int) -> None:
        if self.rank and self.rank >= min(n_rows, n_series):
            raise InputError(
                f"A rank of {self.rank} leaves nothing of {n_series} series with {n_rows} samples "
                f"each; expected less than {min(n_rows, n_series)}."
            )


class RankChoice(NamedTuple):
    singular_values: np.ndarray  # of the data
    noise_floor: float
    rank: int
    lam: float  # λ_L; infinite at rank 0


class LowRankSolution(NamedTuple):
    coef: np.ndarray  # (scans, series), before any debiasing
    low_rank: LowRank
    lambdas: np.ndarray  # (series,)
    choice: RankChoice
    gap: float
    n_iter: int
    converged: bool


class _Problem:
    """The data and the current S, with the steps that do not depend on the penalty's form."""

    def __init__(self, design: Design, data: np.ndarray, n_jobs: int | None) -> None:
        self.design, self.data, self.n_jobs = design, data, n_jobs
        self.tiles = blocks(data.shape[1], TILE)
        self.coef = np.zeros((design.n_scans, data.shape[1]))

    def over_tiles(self, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        return np.concatenate(thread_map(function, self.tiles, self.n_jobs), axis=-1)

    def without(self, low_rank: LowRank, tile: slice) -> np.ndarray:
        values = low_rank.columns(tile)
        return np.subtract(self.data[:, tile], values, out=values)

    def unexplained(self, tile: slice) -> np.ndarray:
        values = self.design.predict(self.coef[:, tile])
        return np.subtract(self.data[:, tile], values, out=values)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return left_singular(self.unexplained, self.data.shape, self.n_jobs)

    def shrink(self, values: np.ndarray, vectors: np.ndarray, lam: float) -> tuple[LowRank, float]:
        """The best L, given the spectrum of Y - H S, and the objective's first two terms."""
        excess = values[values > lam] - lam
        courses = np.ascontiguousarray(vectors[:, : excess.size])
        weighted = courses * (excess / values[: excess.size])
        filtered = self.design.correlate(weighted) if excess.size else np.zeros((len(self.coef), 0))
        loadings = self.over_tiles(
            lambda tile: weighted.T @ self.data[:, tile] - filtered.T @ self.coef[:, tile]
        )
        return LowRank(courses, loadings), float(values @ values - excess @ excess) / 2

    def dual(self, low_rank: LowRank, scales: Callable[[np.ndarray], np.ndarray]) -> float:
        """A lower bound on the objective, from the residual after `shrink`.

        That residual's spectral norm is within λ_L, and stays so when its columns are scaled down
        to meet the sparse penalty's constraint.
        """
        gradient = np.empty(self.coef.shape)

        def measure(tile: slice) -> np.ndarray:
            residual = self.unexplained(tile) - low_rank.columns(tile)
            gradient[:, tile] = self.design.correlate(residual)
            return np.array(
                [np.einsum("tv,tv->v", residual, other) for other in (self.data[:, tile], residual)]
            )

        on_data, energy = self.over_tiles(measure)
        scale = scales(gradient)
        return float(np.sum(on_data / scale - energy / (2 * scale**2)))


class _EachSeries:
    """The penalty with g = 0, whose fit is exact."""

    def __init__(self, problem: _Problem, lambdas: np.ndarray, positive: bool) -> None:
        self._problem, self._lambdas, self._positive = problem, lambdas, positive
        self._solver = Pivoting(problem.design, positive)

    def fit(self, low_rank: LowRank, tol: float) -> float:
        """Update S, and return its penalty."""
        problem = self._problem

        def fit(tile: slice) -> np.ndarray:
            correlations = problem.design.correlate(problem.without(low_rank, tile))
            start = problem.coef[:, tile]
            coef = self._solver.solve(correlations, self._lambdas[tile], np.ones(1), start).coef
            problem.coef[:, tile] = coef
            return np.abs(coef).sum(axis=0)

        return float(problem.over_tiles(fit) @ self._lambdas)

    def dual_scales(self, gradient: np.ndarray) -> np.ndarray:
        largest = gradient.max(axis=0)
        if not self._positive:
            largest = np.maximum(largest, -gradient.min(axis=0))
        return np.maximum(largest / np.where(self._lambdas > 0, self._lambdas, 1.0), 1.0)


class _AllSeries:
    """The penalty with g > 0, whose fit goes on from where the last one stopped."""

    def __init__(
        self,
        problem: _Problem,
        lam: float,
        group: float,
        weights: np.ndarray | None,
        positive: bool,
    ) -> None:
        self._problem, self._lam, self._group = problem, lam, group
        self._weights, self._positive = weights, positive
        self._terms = (
            lam * (1 - group),
            lam * group,
            np.empty(0) if weights is None else 1 / weights,
        )
        self._last: JointSolution | None = None

    def fit(self, low_rank: LowRank, tol: float) -> float:
        problem, cleaned = self._problem, np.empty(self._problem.data.shape)

        def clean(tile: slice) -> None:
            cleaned[:, tile] = problem.without(low_rank, tile)

        thread_map(clean, problem.tiles, problem.n_jobs)
        self._last = solve_joint(
            problem.design,
            cleaned,
            self._lam,
            self._group,
            weights=self._weights,
            positive=self._positive,
            tol=tol,
            max_iter=_JOINT_STEPS if len(low_rank.loadings) else None,
            n_jobs=problem.n_jobs,
            start=self._last,
        )
        problem.coef = self._last.coef
        return sum(row_penalty(row, *self._terms) for row in self._last.coef)

    def dual_scales(self, gradient: np.ndarray) -> np.ndarray:
        scale = 1.0
        for row in gradient:
            scale = row_dual_norm(row, *self._terms, self._positive, scale)
        return np.array(scale)


def _choose(problem: _Problem, values: np.ndarray, settings: LowRankSettings) -> RankChoice:
    design, data = problem.design, problem.data
    noise = problem.over_tiles(lambda t: wavelet_noise(design.last_echo(data[:, t]).astype(float)))
    floor = float(np.median(noise) * np.sqrt(data.shape).sum())
    rank = settings.rank
    if rank is None:
        rank = choose_rank(values, floor, settings.eigval_threshold)
    elif rank and not values[rank] > RESOLUTION * values[0]:
        raise InputError(
            f"A rank of {rank} leaves nothing of the data, which have only "
            f"{np.count_nonzero(values > RESOLUTION * values[0])} independent components. Lower it."
        )
    lam = max(values[rank], RESOLUTION * values[0]) if rank else np.inf
    return RankChoice(values, floor, rank, float(lam))


def _sparse_lambdas(
    problem: _Problem, low_rank: LowRank, settings: LowRankSettings, weights: np.ndarray | None
) -> np.ndarray:
    """λ as in `sparse`, but from the data less L: artefacts would otherwise pass for noise."""
    n_series = problem.data.shape[1]

    def lambdas(tile: slice) -> np.ndarray:
        cleaned = problem.without(low_rank, tile)
        if settings.group > 0:
            return voxel_lambdas(problem.design, cleaned, settings, n_series)
        found = voxel_lambdas(problem.design, cleaned, settings)
        found /= 1.0 if weights is None else weights[tile]
        return np.maximum(found, 1e-9 * np.abs(problem.data[:, tile]).max(axis=0))

    found = problem.over_tiles(lambdas)
    return found if settings.group == 0 else np.full(n_series, median_lambda(found))


def solve_lowrank(
    design: Design,
    data: np.ndarray,
    settings: LowRankSettings,
    weights: np.ndarray | None = None,
    n_jobs: int | None = 1,
    on_check: Callable[[int, float], None] | None = None,
) -> LowRankSolution:
    """Solve for data of shape (rows, series), which may be in single precision.

    `on_check` hears the iteration and the gap, or a figure that the gap is known to exceed.
    """
    settings.check_rank(*data.shape)
    tol, max_iter = settings.tol or JOINT_TOLERANCE, settings.max_iter or 5000
    positive = settings.positive and not design.block
    with single_threaded_blas():
        problem = _Problem(design, data, n_jobs)
        values, vectors = problem.spectrum()
        choice = _choose(problem, values, settings)
        low_rank, objective = problem.shrink(values, vectors, choice.lam)
        lambdas = _sparse_lambdas(problem, low_rank, settings, weights)
        penalty = (
            _AllSeries(problem, lambdas[0], settings.group, weights, positive)
            if settings.group > 0
            else _EachSeries(problem, lambdas, positive)
        )
        point, history, gap = low_rank, Extrapolation(data.shape[1]), np.inf
        inner_tol = max(tol, 1e-2) if choice.rank else tol
        for n_iter in range(1, max_iter + 1):
            before = objective
            objective = penalty.fit(point, inner_tol)
            low_rank, smooth = problem.shrink(*problem.spectrum(), choice.lam)
            objective += smooth
            scale = max(objective, np.finfo(float).tiny)
            # While the objective still falls by more than the tolerance, the gap is wider too.
            gap = fall = (before - objective) / scale
            if fall <= tol or n_iter == max_iter or not choice.rank:
                gap = (objective - problem.dual(low_rank, penalty.dual_scales)) / scale
            if on_check:
                on_check(n_iter, gap)
            if gap <= tol:
                break
            point = history.next_point(point, low_rank, restart=fall < 0)
            inner_tol = max(tol / 4, min(inner_tol, 3 * abs(fall)))
    return LowRankSolution(
        problem.coef, low_rank.standardised(), lambdas, choice, gap, n_iter, gap <= tol
    )
