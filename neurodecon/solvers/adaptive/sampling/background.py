"""The sampler's steps that hold the events fixed: background, nuisance and ongoing activity.

Series are float32 with a margin of zeros on both sides. Indices are unsigned where loops must
vectorise, because a signed index might count from the end.
"""

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.draws import LANE, NEVER, Pools, best_label, draw_place
from neurodecon.solvers.adaptive.sampling.prior import LEAST_NOISE_POWER
from neurodecon.solvers.compiled import inline
from neurodecon.solvers.simd import SINGLES, at, load, put, store, total, where_greater, zeros_for


@inline
def slide(
    taps: np.ndarray, n_taps: int, source: np.ndarray, first: int, out: np.ndarray, to: int, n: int
) -> None:
    """out[to + t] = Σ_j taps[j] source[first + t + j] for t < n. Taps come in fours."""
    start = uint64(to)
    for t in range(uint64(n)):
        out[start + t] = 0
    for j in range(0, n_taps, 4):
        a, b, c, d = taps[j], taps[j + 1], taps[j + 2], taps[j + 3]
        i, k, m, p = (
            uint64(first + j),
            uint64(first + j + 1),
            uint64(first + j + 2),
            uint64(first + j + 3),
        )
        for t in range(uint64(n)):
            out[start + t] += (
                a * source[i + t] + b * source[k + t] + c * source[m + t] + d * source[p + t]
            )


@inline
def apply_precision(
    taps: np.ndarray,
    corner: np.ndarray,
    lags: int,
    series: np.ndarray,
    margin: int,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = Σ⁻¹ series, exactly, for an autoregression of order `lags`."""
    n_scans = series.size - 2 * margin
    for lag in range(lags + 1):
        work[lags + lag] = work[lags - lag] = taps[lag]
    for j in range(2 * lags + 1, 2 * lags + 4):
        work[j] = 0
    slide(work, 2 * lags + 1, series, margin - lags, out, margin, n_scans)
    first, last = uint64(margin), uint64(margin + n_scans - 1)
    for i in range(uint64(lags)):
        head = tail = np.float32(0)
        for j in range(uint64(lags)):
            head += corner[i, j] * series[first + j]
            tail += corner[i, j] * series[last - j]
        out[first + i] -= head
        out[last - i] -= tail


@inline
def _dot(left: np.ndarray, first: int, right: np.ndarray, start: int, n: int) -> float:
    """Over n values, rounded up to two vectors."""
    even = odd = zeros_for(left)
    for t in range(0, n, 2 * SINGLES):
        even = even + load(left, first + t) * load(right, start + t)
        odd = odd + load(left, first + t + SINGLES) * load(right, start + t + SINGLES)
    return total(even + odd)


@inline
def _combine(
    weights: np.ndarray, n_rows: int, rows: np.ndarray, factor: float, out: np.ndarray, to: int
) -> None:
    """Add `factor` times the weighted sum of the first rows, of a width of two vectors each."""
    width = rows.shape[1]
    for t in range(0, width, 2 * SINGLES):
        even = odd = zeros_for(rows)
        for row in range(n_rows):
            even = even + at(weights, row) * load(rows, row * width + t)
            odd = odd + at(weights, row) * load(rows, row * width + t + SINGLES)
        store(out, to + t, load(out, to + t) + factor * even)
        store(out, to + t + SINGLES, load(out, to + t + SINGLES) + factor * odd)


@inline
def misfits(
    taps_by_lag: np.ndarray,
    series: np.ndarray,
    margin: int,
    mirrored: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """rᵀΣ⁻¹r under every background, from the lagged products of r mirrored at its ends.

    `mirrored` is room for two series.
    """
    n_lags, size = len(taps_by_lag), series.size
    n_scans, first = size - 2 * margin, margin - n_lags & -SINGLES
    for t in range(margin, size - margin, SINGLES):
        store(mirrored, t, load(series, t))
        store(mirrored, size + t, load(series, t))
    # Products within the run count twice, and those across an end once.
    for lag in range(n_lags):
        put(mirrored, margin - 1 - lag, at(series, margin + lag) / 2)
        put(mirrored, 2 * size - margin + lag, at(series, size - margin - 1 - lag) / 2)
    for lag in range(n_lags):
        put(
            products,
            lag,
            2 * _dot(mirrored, first, mirrored, size + first + lag, size - margin - first),
        )
    put(products, 0, at(products, 0) / 2 + LEAST_NOISE_POWER * n_scans)
    for row in range(0, out.size, SINGLES):
        store(out, row, zeros_for(out))
    _combine(products, n_lags, taps_by_lag, 1.0, out, 0)


@inline
def draw_background(misfit: np.ndarray, penalty: np.ndarray, jitter: np.ndarray, drawn: int) -> int:
    """Draw a row with probability ∝ (misfit × penalty)^(-n/2), by the Gumbel-max trick.

    `jitter` is a pool of exp(-2 g / n) for standard Gumbel g, which spares the logarithms.
    """
    chosen = zeros_for(misfit)
    lowest = chosen - NEVER
    for row in range(0, penalty.size, SINGLES):
        cost = load(misfit, row) * load(penalty, row) * load(jitter, drawn + row)
        chosen = where_greater(lowest, cost, load(LANE, 0) + float(row), chosen)
        lowest = where_greater(lowest, cost, cost, lowest)
    return best_label(0.0 - lowest, chosen)


@inline
def draw_nuisance(
    regressors: np.ndarray,
    root: np.ndarray,
    noise: float,
    overshoot: float,
    pools: Pools,
    weighted: np.ndarray,
    margin: int,
    steps: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Draw the coefficients of the (k, scans) regressors anew, given Σ⁻¹ residual.

    `root` times its transpose is their covariance at unit noise. Landing `overshoot` of the way
    beyond their mean leaves their distribution as it is (Adler's over-relaxation), and lets them
    keep up with the events.
    """
    (n_regressors, n_scans), width = regressors.shape, root.shape[1]
    for i in range(n_regressors):
        put(steps, i, _dot(regressors, i * n_scans, weighted, margin, n_scans))
    spread = noise * np.sqrt(1 - overshoot**2)
    for i in range(0, width, SINGLES):
        store(steps, width + i, spread * load(pools.normal, draw_place(pools.state)))
    _combine(steps, n_regressors, root, 1 + overshoot, steps, width)
    for i in range(n_regressors):
        put(steps, i, _dot(root, i * width, steps, width, width))
    _combine(steps, n_regressors, regressors, -1.0, residual, margin)


@inline
def add_ongoing(
    match: np.ndarray, margin: int, before: int, decay: float, variance: float, out: np.ndarray
) -> None:
    """Add the ongoing activity's mean, K HᵀΣ⁻¹r. `match` is HᵀΣ⁻¹r from `before` scans ahead."""
    n_scans, keep, scale = out.size - 2 * SINGLES, np.float32(decay), np.float32(variance)
    past = future = np.float32(0)
    for t in range(margin - before, margin):
        past = keep * past + match[t]
    for t in range(n_scans):
        back = n_scans - 1 - t
        past = keep * past + match[uint64(margin + t)]
        out[uint64(SINGLES + t)] += scale * past
        out[uint64(SINGLES + back)] += scale * keep * future
        future = keep * future + match[uint64(margin + back)]
