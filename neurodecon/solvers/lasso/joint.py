"""All voxels at once: ½‖Y - H S‖² + λ((1 - g)‖S/w‖₁ + g Σ_t ‖S[t]/w‖₂), by ADMM.

The least-squares step is a banded solve, so an iteration costs what a gradient step would, and
far fewer are needed. The stopping rule is the relative duality gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.compiled import kernel
from neurodecon.solvers.lasso.banded import STRIP, RidgeSolver, solve_strip
from neurodecon.solvers.lasso.proximal import row_dual_norm, row_penalty, shrink_row
from neurodecon.solvers.simd import LANES, load, splat, store, total, where_greater

JOINT_TOLERANCE = 1e-5
_RELAXATION = 1.8
_CHECK_EVERY = 10
_TILE = 8 * STRIP
# Below this many values per task, handing work to a thread costs more than it saves.
_TASK_VALUES = 250_000


class JointSolution(NamedTuple):
    coef: np.ndarray  # (scans, series)
    gap: float
    n_iter: int
    converged: bool
    # For a warm start: the penalty's subgradient over λ, and the step size that was reached.
    subgradient: np.ndarray
    rho: float


@kernel
def _least_squares_step(
    band: np.ndarray,
    step_height: float,
    rho: float,
    target: np.ndarray,
    coef: np.ndarray,
    state: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Advance `state`. Return the squared step where `coef` is zero, and where it is not."""
    n_scans, width = coef.shape
    # Rows lie far apart in memory, so fetch several strips' worth of each at a time.
    strips = np.empty((_TILE // STRIP, n_scans, STRIP))
    zero = everywhere = on_support = splat(0.0)
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        for t in range(n_scans):
            for v in range(0, count, LANES):
                at, here = t * width + first + v, (v // STRIP * n_scans + t) * STRIP + v % STRIP
                reflected = splat(2.0) * load(coef, at) - load(state, at)
                store(strips, here, load(target, at) + splat(rho) * reflected)
        for index in range(count // STRIP):
            solve_strip(band, step_height, strips[index])
        for t in range(n_scans):
            for v in range(0, count, LANES):
                at, here = t * width + first + v, (v // STRIP * n_scans + t) * STRIP + v % STRIP
                z = load(coef, at)
                step = load(strips, here) - z
                store(state, at, load(state, at) + splat(_RELAXATION) * step)
                everywhere = everywhere + step * step
                on_support = on_support + where_greater(z * z, zero, step * step, zero)
    return total(everywhere - on_support), total(on_support)


@kernel
def _shrink_rows(
    state: np.ndarray, l1: float, l2: float, costs: np.ndarray, positive: bool, coef: np.ndarray
) -> None:
    for t in range(len(state)):
        shrink_row(state[t], l1, l2, costs, positive, coef[t])


@kernel
def _price_rows(
    coef: np.ndarray, gradient: np.ndarray, l1: float, l2: float, costs: np.ndarray, positive: bool
) -> tuple[float, float]:
    """The penalty, and the factor by which the gradient exceeds what the dual allows."""
    penalty, scale = 0.0, 1.0
    for t in range(len(coef)):
        penalty += row_penalty(coef[t], l1, l2, costs)
        scale = row_dual_norm(gradient[t], l1, l2, costs, positive, scale)
    return penalty, scale


class _Admm:
    """The iteration in its Douglas-Rachford form, where `coef` is the proximal point of `state`."""

    def __init__(
        self,
        design: Design,
        data: np.ndarray,
        penalties: tuple[float, float],
        weights: np.ndarray | None,
        positive: bool,
        n_jobs: int | None,
    ) -> None:
        self.design, self.positive, self.n_jobs = design, positive, n_jobs
        self.l1, self.l2 = penalties
        n_scans, n_series = design.n_scans, data.shape[1]
        # An odd number of strips keeps a tile's rows out of each other's cache sets.
        width = (-(-n_series // STRIP) | 1) * STRIP
        self.costs = np.empty(0) if weights is None else np.ones(width)
        if weights is not None:
            self.costs[:n_series] /= weights
        self.columns = blocks(width, max(1, _TASK_VALUES // (n_scans * _TILE)) * _TILE)
        self.rows = blocks(n_scans, max(1, _TASK_VALUES // width))
        self.target, self.state = np.zeros((n_scans, width)), np.zeros((n_scans, width))
        self.coef, self.gradient = np.zeros((n_scans, width)), np.zeros((n_scans, width))

        def correlate(part: slice) -> float:
            values = data[:, part] * design.row_mask[:, None]
            self.target[:, part.start : part.start + values.shape[1]] = design.correlate(values)
            return float(np.einsum("tv,tv->", values, values))

        self.energy = sum(thread_map(correlate, self.columns, n_jobs))
        self.rho = 0.6 * float(design.activity_gram.diagonal().max())

    def iterate(self, count: int, ridge: RidgeSolver) -> float:
        """Take steps. Return how far the last was off the support, over how far on it."""
        rho, state, coef = self.rho, self.state, self.coef
        l1, l2 = self.l1 / rho, self.l2 / rho

        def step(part: slice) -> tuple[float, float]:
            return _least_squares_step(
                ridge.band, ridge.step_height, rho, self.target, coef, state, part.start, part.stop
            )

        def shrink(rows: slice) -> None:
            _shrink_rows(state[rows], l1, l2, self.costs, self.positive, coef[rows])

        for _ in range(count):
            off, on = np.sum(thread_map(step, self.columns, self.n_jobs), axis=0)
            thread_map(shrink, self.rows, self.n_jobs)
        return float(np.sqrt(max(off, 0.0) / on)) if on > 0 else np.inf

    def rescale(self, factor: float) -> None:
        self.state -= self.coef
        self.state /= factor
        self.state += self.coef
        self.rho *= factor

    def duality_gap(self) -> float:
        def measure(part: slice) -> tuple[float, float]:
            x, target = self.coef[:, part], self.target[:, part]
            gradient = np.subtract(target, self.design.apply_gram(x), out=self.gradient[:, part])
            return np.einsum("tv,tv->", x, target), np.einsum("tv,tv->", x, gradient)

        def price(rows: slice) -> tuple[float, float]:
            coef, gradient = self.coef[rows], self.gradient[rows]
            return _price_rows(coef, gradient, self.l1, self.l2, self.costs, self.positive)

        on_target, on_gradient = np.sum(thread_map(measure, self.columns, self.n_jobs), axis=0)
        penalties, scales = zip(*thread_map(price, self.rows, self.n_jobs), strict=True)
        rss, scale = self.energy - on_target - on_gradient, max(scales)
        primal = rss / 2 + sum(penalties)
        dual = (self.energy - on_target) / scale - rss / (2 * scale**2)
        return float((primal - dual) / primal) if primal > 0 else 0.0


def solve_joint(
    design: Design,
    data: np.ndarray,
    lam: float,
    group: float,
    *,
    weights: np.ndarray | None = None,
    positive: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = 1,
    on_check: Callable[[int, float], None] | None = None,
    start: JointSolution | None = None,
    scans: np.ndarray | None = None,
) -> JointSolution:
    """Solve for data of shape (rows, series), holding four (scans, series) arrays of doubles.

    `start` is the solution of a similar problem. With `scans`, only those count, in every echo.
    `on_check` hears the iteration and the gap.
    """
    tol, max_iter = tol or JOINT_TOLERANCE, max_iter or 5000
    design = design if scans is None else design.at_scans(scans)
    series = np.s_[:, : data.shape[1]]
    with single_threaded_blas():
        admm = _Admm(design, data, (lam * (1 - group), lam * group), weights, positive, n_jobs)
        if start is not None:
            admm.rho, admm.coef[series] = start.rho, start.coef
            np.multiply(start.subgradient, lam / start.rho, out=admm.state[series])
            admm.state += admm.coef
        ridge = RidgeSolver(design, admm.rho)
        gap, n_iter, next_tuning = admm.duality_gap(), 0, 0.0
        while gap > tol and n_iter < max_iter:
            count = min(max(_CHECK_EVERY, n_iter // 8), max_iter - n_iter)
            imbalance = admm.iterate(count, ridge)
            gap, n_iter = admm.duality_gap(), n_iter + count
            if on_check:
                on_check(n_iter, gap)
            # A larger ρ settles the zeros sooner, and a smaller one the amplitudes. It changes
            # ever more rarely, so that the iteration can converge in between.
            factor = float(np.clip(np.sqrt(1.5 * imbalance), 0.5, 2))
            if gap > tol and n_iter >= next_tuning and not 0.8 < factor < 1.25:
                admm.rescale(factor)
                ridge, next_tuning = RidgeSolver(design, admm.rho), 1.3 * n_iter
    admm.state -= admm.coef
    admm.state *= admm.rho / lam
    return JointSolution(admm.coef[series], gap, n_iter, gap <= tol, admm.state[series], admm.rho)
