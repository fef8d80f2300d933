"""All voxels at once: ½‖Y - H S‖² + λ((1 - g)‖S/w‖₁ + g Σ_t ‖S[t]/w‖₂), by ADMM.

The least-squares step is a banded solve, so an iteration costs what a gradient step would, and
far fewer are needed. The stopping rule is the relative duality gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.banded import RidgeSolver
from neurodecon.solvers.proximal import row_dual_norm, row_penalty, shrink_row

JOINT_TOLERANCE = 1e-5
_RELAXATION = 1.7
_CHECK_EVERY = 10


class JointSolution(NamedTuple):
    coef: np.ndarray  # (scans, series)
    gap: float
    n_iter: int
    converged: bool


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
) -> JointSolution:
    """Solve for data of shape (rows, series). `on_check` hears the iteration and the gap."""
    tol, max_iter = tol or JOINT_TOLERANCE, max_iter or 5000
    l1, l2 = lam * (1 - group), lam * group
    costs = np.empty(0) if weights is None else 1.0 / np.asarray(weights, dtype=float)
    tiles = blocks(data.shape[1], 256)
    shape = (design.n_scans, data.shape[1])
    target, state, coef, gradient = (np.zeros(shape) for _ in range(4))
    energy = 0.0
    for tile in tiles:
        values = data[:, tile].astype(float)
        target[:, tile] = design.correlate(values)
        energy += float(np.sum(values**2))
    rho = float(design.activity_gram[0, 0])
    ridge = RidgeSolver(design, rho)

    def update(tile: slice) -> None:
        x = ridge(target[:, tile] + rho * (2 * coef[:, tile] - state[:, tile]))
        state[:, tile] += _RELAXATION * (x - coef[:, tile])

    def shrink(t: int) -> None:
        shrink_row(state[t], l1 / rho, l2 / rho, costs, positive, coef[t])

    def measure(tile: slice) -> tuple[float, float]:
        x = coef[:, tile]
        gradient[:, tile] = target[:, tile] - design.correlate(design.predict(x))
        return float(np.sum(x * target[:, tile])), float(np.sum(x * gradient[:, tile]))

    def duality_gap() -> float:
        along_target, along_gradient = np.sum(thread_map(measure, tiles, n_jobs), axis=0)
        rss = energy - along_target - along_gradient
        scale, primal = 1.0, rss / 2
        for t in range(design.n_scans):
            scale = row_dual_norm(gradient[t], l1, l2, costs, positive, scale)
            primal += row_penalty(coef[t], l1, l2, costs)
        dual = (energy - along_target) / scale - rss / (2 * scale**2)
        return float((primal - dual) / primal) if primal > 0 else 0.0

    gap, n_iter = duality_gap(), 0
    while gap > tol and n_iter < max_iter:
        for _ in range(min(_CHECK_EVERY, max_iter - n_iter)):
            thread_map(update, tiles, n_jobs)
            thread_map(shrink, range(design.n_scans), 1)
            n_iter += 1
        gap = duality_gap()
        if on_check:
            on_check(n_iter, gap)
    return JointSolution(coef, gap, n_iter, gap <= tol)
