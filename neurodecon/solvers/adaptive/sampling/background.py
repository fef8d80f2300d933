"""The sampler's steps that hold the events fixed: background, nuisance and ongoing activity.

Series are float32 with a margin of zeros on both sides. Indices are unsigned where loops must
vectorise, because a signed index might count from the end.
"""

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.prior import LEAST_NOISE_POWER
from neurodecon.solvers.compiled import inline


@inline
def slide(
    taps: np.ndarray, n_taps: int, source: np.ndarray, at: int, out: np.ndarray, to: int, n: int
) -> None:
    """out[to + t] = Σ_j taps[j] source[at + t + j] for t < n; zeros pad taps to a multiple of 4."""
    start = uint64(to)
    for t in range(uint64(n)):
        out[start + t] = 0
    for j in range(0, n_taps, 4):
        a, b, c, d = taps[j], taps[j + 1], taps[j + 2], taps[j + 3]
        i, k, m, p = uint64(at + j), uint64(at + j + 1), uint64(at + j + 2), uint64(at + j + 3)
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
def misfits(
    taps_by_lag: np.ndarray, series: np.ndarray, margin: int, n_scans: int, out: np.ndarray
) -> None:
    """rᵀΣ⁻¹r under every background, from the lagged products of r mirrored at its ends."""
    for row in range(out.size):
        out[row] = 0
    first, last = uint64(margin), margin + n_scans - 1
    for lag in range(len(taps_by_lag)):
        product, later = np.float32(0), uint64(margin + lag)
        for t in range(uint64(n_scans)):
            product += series[first + t] * series[later + t]
        if lag:
            product += product
            for j in range(lag):
                product += series[uint64(margin + j)] * series[uint64(margin + lag - 1 - j)]
                product += series[uint64(last - j)] * series[uint64(last - lag + 1 + j)]
        else:
            product += np.float32(LEAST_NOISE_POWER * n_scans)
        for row in range(out.size):
            out[row] += product * taps_by_lag[lag, row]


@inline
def draw_background(misfit: np.ndarray, penalty: np.ndarray, jitter: np.ndarray) -> int:
    """Draw a row with probability ∝ (misfit × penalty)^(-n/2), by the Gumbel-max trick.

    `jitter` is a pool of exp(-2 g / n) for standard Gumbel g, which spares the logarithms.
    """
    at = uint64(np.random.randint(jitter.size - misfit.size))
    best, lowest = 0, np.float32(np.inf)
    for row in range(misfit.size):
        cost = misfit[row] * penalty[row] * jitter[at + uint64(row)]
        if cost < lowest:
            best, lowest = row, cost
    return best


@inline
def draw_nuisance(
    regressors: np.ndarray,
    factor: np.ndarray,
    noise: float,
    overshoot: float,
    weighted: np.ndarray,
    margin: int,
    step: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Draw the coefficients of the (k, scans) regressors anew, given Σ⁻¹ residual.

    Landing `overshoot` of the way beyond their mean leaves their distribution as it is (Adler's
    over-relaxation), and lets them keep up with the events.
    """
    n_regressors, n_scans = regressors.shape
    first = uint64(margin)
    for i in range(n_regressors):
        product = np.float32(0)
        for t in range(uint64(n_scans)):
            product += regressors[i, t] * weighted[first + t]
        total = np.float64(product)
        for j in range(i):
            total -= factor[i, j] * step[j]
        step[i] = total / factor[i, i]
    spread = noise * np.sqrt(1 - overshoot**2)
    for i in range(n_regressors):
        step[i] = (1 + overshoot) * step[i] + spread * np.random.standard_normal()
    for i in range(n_regressors - 1, -1, -1):
        change = step[i] / factor[i, i]
        for j in range(i):
            step[j] -= factor[i, j] * change
        for t in range(uint64(n_scans)):
            residual[first + t] -= np.float32(change) * regressors[i, t]


@inline
def add_ongoing(
    match: np.ndarray, margin: int, before: int, decay: float, variance: float, out: np.ndarray
) -> None:
    """Add the ongoing activity's mean, K HᵀΣ⁻¹r. `match` is HᵀΣ⁻¹r from `before` scans ahead."""
    n_scans, keep, scale = out.size, np.float32(decay), np.float32(variance)
    past = future = np.float32(0)
    for t in range(margin - before, margin):
        past = keep * past + match[t]
    for t in range(n_scans):
        back = n_scans - 1 - t
        past = keep * past + match[uint64(margin + t)]
        out[t] += scale * past
        out[uint64(back)] += scale * keep * future
        future = keep * future + match[uint64(margin + back)]
