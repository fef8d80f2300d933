"""The posterior if a series holds no events: Wiener filters, averaged by their evidence.

The cosine transform makes every background nearly diagonal, so a few matrix products serve all
series. A frequency counts only as far as the nuisance regressors left it in the data.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from neurodecon.solvers.adaptive_background import slide
from neurodecon.solvers.adaptive_prior import Prior
from neurodecon.solvers.compiled import kernel


class GaussianPosterior(NamedTuple):
    """The last four are columns, (series, 1)."""

    activity: np.ndarray  # (series, scans)
    variance: np.ndarray  # of the activity at any scan
    noise_power: np.ndarray
    autocorrelation: np.ndarray
    skew: np.ndarray  # of the matched filter, in standard errors: near N(0, 1) for Gaussian data


@kernel
def _slide_rows(taps: np.ndarray, n_taps: int, padded: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        slide(taps, n_taps, padded[row], 0, out[row], 0, out.shape[1])


def correlate(values: np.ndarray, taps: np.ndarray, centre: int = 0) -> np.ndarray:
    """Σ_j taps[j] values[:, t + j - centre] in float32, with zeros beyond the ends."""
    padded = np.zeros((len(values), values.shape[1] + taps.size + 3), np.float32)
    padded[:, centre : centre + values.shape[1]] = values
    out = np.empty(values.shape, np.float32)
    _slide_rows(np.r_[taps, 0, 0, 0].astype(np.float32), taps.size, padded, out)
    return out


def _skew(values: np.ndarray, lags: int) -> np.ndarray:
    """The skewness of each row over its standard error for a stationary Gaussian process."""
    values = values - values.mean(axis=1, keepdims=True)
    power = np.maximum(np.einsum("vt,vt->v", values, values), 1e-20).astype(float)
    inflation = 1 + 2 * sum(
        (np.einsum("vt,vt->v", values[:, lag:], values[:, :-lag]) / power) ** 3
        for lag in range(1, lags + 1)
    )
    cubes = np.einsum("vt,vt->v", values * values, values) * values.shape[1] / power**1.5
    return (cubes / np.sqrt(6 * np.maximum(inflation, 1))).astype(np.float32)


def kept_frequencies(prior: Prior, nuisance: np.ndarray) -> np.ndarray:
    """Per band, the degrees of freedom that the orthonormal (scans, k) nuisance leaves."""
    taken = np.sum(dct(nuisance, axis=0, norm="ortho") ** 2, axis=1)
    return np.add.reduceat(1 - taken, prior.spectra.starts)


def gaussian_posterior(prior: Prior, data: np.ndarray, kept: np.ndarray) -> GaussianPosterior:
    """For float32 (series, scans) data without their nuisance, given `kept_frequencies`."""
    (starts, precision, gain), backgrounds = prior.spectra, prior.backgrounds
    widths = np.diff(starts, append=data.shape[1])
    transform = dct(data, norm="ortho")
    misfit = np.add.reduceat(transform**2, starts, axis=1) @ precision
    evidence = np.log(misfit) * np.float32(-0.5 * kept.sum())
    evidence += (backgrounds.log_prior + 0.5 * kept @ np.log(precision)).astype(np.float32)
    # The floor keeps denormal numbers, which are slow, out of the products.
    weights = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -30))
    weights /= weights.sum(axis=1, keepdims=True)

    def matched(filters: np.ndarray) -> np.ndarray:
        response = np.repeat(weights @ filters.T, widths, axis=1)
        return correlate(idct(transform * response, norm="ortho"), prior.hrf)

    variances = weights * misfit / np.float32(kept.sum())
    return GaussianPosterior(
        matched(gain),
        variances @ backgrounds.unresolved[:, None].astype(np.float32),
        variances.sum(axis=1, keepdims=True),
        weights @ backgrounds.autocorrelation[:, None].astype(np.float32),
        _skew(matched(precision), prior.marks.shift)[:, None],
    )
