"""The exact LASSO path of ½‖y - H x‖² + λ‖x‖₁, followed from λ = ‖Hᵀy‖∞ downwards."""

from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers import skyline
from neurodecon.solvers.compiled import kernel


class PathSolution(NamedTuple):
    coef: np.ndarray  # (scans, series)
    lambdas: np.ndarray  # (series,)
    converged: np.ndarray  # (series,)


@kernel
def _follow(
    gram: np.ndarray,
    reach: int,
    block: bool,
    positive: bool,
    correlations: np.ndarray,
    energies: np.ndarray,
    stop_lambdas: np.ndarray,
    stop_rss: np.ndarray,
    n_rows: int,
    penalty: float,
    patience: float,
    max_steps: int,
    coef: np.ndarray,
    lambdas: np.ndarray,
    converged: np.ndarray,
) -> None:
    n_series, n_scans = correlations.shape
    support = np.zeros(n_scans + 1, np.int64)
    first = np.zeros(n_scans + 1, np.int64)
    lower = np.zeros((n_scans, reach + 2))
    pivots, scratch = np.zeros(n_scans), np.zeros(reach + 2)
    signs, x, direction = np.zeros(n_scans + 1), np.zeros(n_scans + 1), np.zeros(n_scans + 1)
    c, slope, free = np.zeros(n_scans), np.zeros(n_scans), np.zeros(n_scans)
    for v in range(n_series):
        lam = 0.0
        for t in range(n_scans):
            c[t] = correlations[v, t]
            free[t] = 1.0
            lam = max(lam, c[t] if positive else abs(c[t]))
        rss, size, best = energies[v], 0, n_rows * np.log(energies[v])
        lambdas[v] = lam
        converged[v] = False
        for _ in range(max_steps):
            curvature = 0.0
            direction[:size] = signs[:size]
            skyline.solve(block, size, lower, pivots, first, direction)
            slope[:] = 0.0
            for i in range(size):
                curvature += signs[i] * direction[i]
                low = 0 if block else max(0, support[i] - reach)
                high = n_scans if block else min(n_scans, support[i] + reach + 1)
                row, target, weight = gram[support[i], low:high], slope[low:high], direction[i]
                for t in range(high - low):
                    target[t] += weight * row[t]
            knot, entering, leaving = 0.0, -1, -1
            for t in range(n_scans):
                at_zero = c[t] - lam * slope[t]
                side = 1.0 if positive or at_zero > 0 else -1.0
                room = 1.0 - side * slope[t]
                if free[t] * side * at_zero > knot * room and room > 0:
                    knot, entering = side * at_zero / room, t
            for i in range(size):
                if direction[i] * signs[i] < 0 and lam + x[i] / direction[i] > knot:
                    knot, leaving = lam + x[i] / direction[i], i
            knot = min(knot, lam)
            stop = stop_lambdas[v]
            if rss - (lam * lam - knot * knot) * curvature <= stop_rss[v]:
                excess = (rss - stop_rss[v]) / curvature if rss > stop_rss[v] else 0.0
                stop = max(stop, np.sqrt(max(lam * lam - excess, 0.0)))
            finished = knot <= stop
            knot = min(max(knot, stop), lam)
            step = lam - knot
            rss -= step * (lam + knot) * curvature
            lam = knot
            for i in range(size):
                x[i] += step * direction[i]
            for t in range(n_scans):
                c[t] -= step * slope[t]
            if not finished and leaving >= 0:
                free[support[leaving]] = 1.0
                size -= 1
                for i in range(leaving, size):
                    support[i], signs[i], x[i] = support[i + 1], signs[i + 1], x[i + 1]
            keep = finished
            if penalty > 0:
                if 2 * size > n_scans:
                    converged[v] = True
                    break
                score = n_rows * np.log(max(rss, 1e-15 * energies[v])) + penalty * size
                keep = score < best
                best = min(best, score)
                finished = finished or score > best + patience
            if keep:
                coef[v] = 0.0
                for i in range(size):
                    coef[v, support[i]] = x[i]
                lambdas[v] = lam
            if finished:
                converged[v] = True
                break
            changed = leaving
            if leaving < 0:
                changed = size
                while changed > 0 and support[changed - 1] > entering:
                    i = changed - 1
                    support[changed], signs[changed], x[changed] = support[i], signs[i], x[i]
                    changed = i
                support[changed], signs[changed], x[changed] = entering, np.sign(c[entering]), 0.0
                free[entering] = 0.0
                size += 1
            if not skyline.factor(
                gram, reach, block, support, size, changed, lower, pivots, first, scratch
            ):
                break


def follow_path(
    design: Design,
    data: np.ndarray,
    *,
    stop_lambdas: np.ndarray | None = None,
    stop_rss: np.ndarray | None = None,
    penalty: float = 0.0,
    positive: bool = False,
    max_steps: int | None = None,
) -> PathSolution:
    """Follow each series' path until λ or the residual sum of squares falls to its stop.

    With a `penalty`, return instead the knot that minimises n log RSS + penalty × non-zeros.
    `data` is (rows, series).
    """
    n_series = data.shape[1]
    coef = np.zeros((n_series, design.n_scans))
    lambdas, converged = np.zeros(n_series), np.zeros(n_series, bool)
    _follow(
        design.gram,
        design.reach,
        design.block,
        positive,
        np.ascontiguousarray(design.correlate(data).T),
        np.einsum("tv,tv->v", data, data),
        np.zeros(n_series) if stop_lambdas is None else stop_lambdas,
        np.full(n_series, -np.inf) if stop_rss is None else stop_rss,
        design.n_rows,
        penalty,
        25 * np.log(design.n_rows),
        max_steps or 50 * design.n_scans,
        coef,
        lambdas,
        converged,
    )
    return PathSolution(coef.T, lambdas, converged)
