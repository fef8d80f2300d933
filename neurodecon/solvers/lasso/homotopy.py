"""The exact LASSO path of ½‖y - H x‖² + λ‖x‖₁, followed from λ = ‖Hᵀy‖∞ downwards.

The knots are the values of λ at which a scan enters or leaves the support, the set of non-zero
coefficients. Caballero-Gaudes et al. 2013 (doi:10.1002/hbm.21452) choose among them for fMRI.

Between knots everything is linear in λ: x = x_base - λ x_slope on the support, and the residual's
correlation is c_base + λ c_slope. Each scan keeps the λ at which it would next enter or leave. In
the spike model a knot changes these only around its own cluster, so only that is computed again.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.kernels.compiled import inline, kernel
from neurodecon.solvers.kernels.simd import LANES, largest, load, splat, store, where_greater
from neurodecon.solvers.lasso.skyline import BandedGram, banded_gram, factor_rows, substitute_back
from neurodecon.solvers.signal.noise import noise_floor

# The search may end once the criterion is this many times log n above its best, λ has fallen to
# this share of the best knot's, and `_may_recover` sees no way back. Events of one size enter at
# nearly the same λ, and each costs its penalty before the residual begins to fall.
_PATIENCE, _LAMBDA_FALL = 20, 0.7
# Autocorrelated noise leaves a residual of up to this many times the noise floor.
_NEAR_THE_FLOOR = 4.0
# Knots and coefficients below this share of the largest are rounding error.
_ROUNDING = 1e-12


class PathSolution(NamedTuple):
    coef: np.ndarray  # (scans, series)
    lambdas: np.ndarray  # (series,)
    converged: np.ndarray  # (series,)


@inline
def _update_knots(
    gram: BandedGram,
    positive: bool,
    lam: float,
    support: np.ndarray,
    size: int,
    near: int,
    first: int,
    last: int,
    signs: np.ndarray,
    x_slope: np.ndarray,
    exits: np.ndarray,
    c_base: np.ndarray,
    c_slope: np.ndarray,
    knots: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Renew the correlations and knots of scans `first` to `last`; `near` indexes the support."""
    u, zero, one, stride = np.uint64, splat(0.0), splat(1.0), gram.band.shape[1] - 1
    first -= first % LANES
    while near > 0 and support[u(near - 1)] >= first - gram.reach:
        near -= 1
    beyond, before, after = near, 0.0, 0.0
    if gram.block:
        for i in range(size):
            after += x_slope[u(support[u(i)])] * gram.far[u(support[u(i)])]
    for t in range(first, last + 1, LANES):
        while beyond < size and support[u(beyond)] < t + LANES + gram.reach:
            after -= x_slope[u(support[u(beyond)])] * gram.far[u(support[u(beyond)])]
            beyond += 1
        while near < beyond and support[u(near)] < t - gram.reach:
            before += x_slope[u(support[u(near)])]
            near += 1
        slope = splat(before) * load(gram.far, t) + splat(after) if gram.block else zero
        for i in range(near, beyond):
            scan = support[u(i)]
            row = load(gram.band, scan * stride + gram.centre + t)
            slope = slope + splat(x_slope[u(scan)]) * row
        base = load(c_base, t) + splat(lam) * (load(c_slope, t) - slope)
        store(c_base, t, base)
        store(c_slope, t, slope)
        side = one if positive else where_greater(base, zero, one, splat(-1.0))
        room, sign = one - side * slope, load(signs, t)
        entry = where_greater(room, zero, side * base / room, zero)
        knot = where_greater(sign * sign, zero, load(exits, t), entry)
        store(knots, t, knot)
        peaks[u(t) // u(LANES)] = largest(knot)


@inline
def _next_knot(knots: np.ndarray, peaks: np.ndarray) -> tuple[float, int]:
    highest = splat(0.0)
    for at in range(0, peaks.size, LANES):
        highest = where_greater(load(peaks, at), highest, load(peaks, at), highest)
    knot, group = largest(highest), 0
    if knot == 0:
        return 0.0, -1
    while peaks[np.uint64(group)] != knot:
        group += 1
    scan = group * LANES
    while knots[np.uint64(scan)] != knot:
        scan += 1
    return knot, scan


@inline
def _may_recover(
    margin: float, penalty: float, n_rows: int, rss: float, floor: float, needed: float
) -> bool:
    """Whether a fall of `rss` to the noise `floor` would win back the criterion's `margin`.

    Near the floor, the fall has to pay for the further coefficients that are `needed` for it.
    """
    cost = penalty * needed if rss < _NEAR_THE_FLOOR * floor else 0.0
    return n_rows * np.log(max(rss, 1e-300) / max(floor, 1e-300)) > margin + cost


@kernel
def _follow(
    gram: BandedGram,
    positive: bool,
    correlations: np.ndarray,
    energies: np.ndarray,
    stop_lambdas: np.ndarray,
    stop_rss: np.ndarray,
    n_kept: int,
    n_rows: int,
    floors: np.ndarray,
    lone_curvature: float,
    penalty: float,
    max_steps: int,
    coef: np.ndarray,
    lambdas: np.ndarray,
    converged: np.ndarray,
) -> None:
    u, (n_scans, n_series) = np.uint64, correlations.shape
    length, patience = n_scans + LANES, _PATIENCE * np.log(n_rows)
    support, widths = np.zeros(length, np.int64), np.zeros(length, np.int64)
    lower, work = np.zeros((n_scans, gram.reach + 2)), np.zeros((11, length))
    pivots, forward, scratch, solution = work[0], work[1], work[2], work[3]
    signs, x_base, x_slope, exits = work[4], work[5], work[6], work[7]
    c_base, c_slope, knots = work[8], work[9], work[10]
    peaks = np.zeros((n_scans // LANES**2 + 1) * LANES)
    for v in range(n_series):
        work[4:] = 0.0
        c_base[:n_scans] = correlations[:, v]
        size, near, first, last, support[0] = 0, 0, 0, n_scans - 1, n_scans
        lam, rounding, rss, curvature, best = 0.0, 0.0, energies[v], 0.0, np.inf
        for _ in range(max_steps + 1):
            _update_knots(
                gram, positive, lam, support, size, near, first, last,
                signs, x_slope, exits, c_base, c_slope, knots, peaks,
            )  # fmt: skip
            knot, scan = _next_knot(knots, peaks)
            if size == 0 and lam == 0:
                lam, rounding = knot, _ROUNDING * knot
            knot = knot if knot > rounding and scan < n_scans else 0.0
            stop = stop_lambdas[v]
            if rss - (lam * lam - knot * knot) * curvature <= stop_rss[v]:
                excess = (rss - stop_rss[v]) / curvature if rss > stop_rss[v] else 0.0
                stop = max(stop, np.sqrt(max(lam * lam - excess, 0.0)))
            keep = finished = knot <= stop
            knot = min(max(knot, stop), lam)
            rss -= (lam * lam - knot * knot) * curvature
            lam = knot

            leaving = not finished and signs[u(scan)] != 0
            if leaving:
                curvature -= signs[u(scan)] * x_slope[u(scan)]
                signs[u(scan)] = x_base[u(scan)] = x_slope[u(scan)] = 0.0
                near = 0
                while support[u(near)] != scan:
                    near += 1
                for i in range(near, size):
                    support[u(i)] = support[u(i + 1)]
                size -= 1
            if penalty > 0:
                score = n_rows * np.log(max(rss, 1e-15 * energies[v], 1e-300)) + penalty * size
                keep = score < best and 2 * size <= n_kept
                best = min(best, score)
                finished = finished or 2 * size > n_kept
                if not finished and score > best + patience and lam < _LAMBDA_FALL * lambdas[v]:
                    # Freed of shrinkage, a coefficient takes λ² times its curvature off the RSS.
                    each = 2 * lam * lam * max(curvature / max(size, 1), lone_curvature)
                    needed = max(rss - lam * lam * curvature - floors[v], 0.0) / each
                    finished = not _may_recover(
                        score - best, penalty, n_rows, rss, floors[v], needed
                    )
            if keep:
                lambdas[v] = lam
                for t in range(n_scans):
                    coef[v, t] = x_base[t] - lam * x_slope[t]
            if finished:
                converged[v] = True
                break
            if not leaving:
                signs[u(scan)] = 1.0 if c_base[u(scan)] > 0 else -1.0
                near = size + 1
                while near > 0 and support[u(near - 1)] > scan:
                    support[u(near)] = support[u(near - 1)]
                    near -= 1
                support[u(near)] = scan
                size += 1

            if gram.block:
                begin, changed, end, first, last = 0, max(near - 1, 0), size, 0, n_scans - 1
            else:
                begin, changed, end, first, last = near, near, near, scan, scan
                while begin > 0 and support[u(begin - 1)] >= first - gram.reach:
                    begin -= 1
                    first = support[u(begin)]
                while end < size and support[u(end)] <= last + gram.reach:
                    last = support[u(end)]
                    end += 1
                first, last = max(first - gram.reach, 0), min(last + gram.reach, n_scans - 1)
            if not factor_rows(
                gram, support, signs, begin, changed, end, lower, widths, pivots, forward, scratch
            ):
                break
            substitute_back(
                gram.block, support, begin, end, lower, widths, pivots, forward, solution
            )
            for i in range(begin, end):
                at, slope = u(support[u(i)]), solution[u(i)]
                curvature += signs[at] * (slope - x_slope[at])
                x_base[at] += lam * (slope - x_slope[at])
                x_slope[at] = slope
                exits[at] = x_base[at] / slope if signs[at] * slope < 0 else 0.0
            near = begin
        if not converged[v] and penalty == 0:  # the exact solution at the λ that was reached
            lambdas[v] = lam
            for t in range(n_scans):
                coef[v, t] = x_base[t] - lam * x_slope[t]
        # A scan that enters on a tie is zero but for rounding, and must not pass for an event.
        largest_coef = 0.0
        for t in range(n_scans):
            largest_coef = max(largest_coef, abs(coef[v, t]))
        for t in range(n_scans):
            if abs(coef[v, t]) <= _ROUNDING * largest_coef:
                coef[v, t] = 0.0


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
    data = data if design.kept.all() else data * design.row_mask[:, None]
    floors = noise_floor(design.kept_last_echo(data)) if penalty else np.zeros(n_series)
    _follow(
        banded_gram(design),
        bool(positive),
        design.correlate(data),
        np.einsum("tv,tv->v", data, data, dtype=float),
        np.zeros(n_series) if stop_lambdas is None else stop_lambdas,
        np.full(n_series, -np.inf) if stop_rss is None else stop_rss,
        design.n_kept,
        design.n_kept_rows,
        design.n_kept_rows * floors,
        design.step_height**2 / design.activity_gram.diagonal().max(),
        float(penalty),
        int(max_steps or 50 * design.n_scans),
        coef,
        lambdas,
        converged,
    )
    return PathSolution(coef.T, lambdas, converged)
