"""The posterior if a series holds no events: Wiener filters, averaged by their evidence.

The cosine transform makes every background nearly diagonal, so a few matrix products serve all
series. A frequency counts only as far as the nuisance regressors left it in the data.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from neurodecon.solvers.adaptive.background import slide
from neurodecon.solvers.adaptive.prior import LEAST_NOISE_POWER, Prior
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


class GaussianModel:
    """The filters for a prior and an orthonormal (scans, k) nuisance."""

    def __init__(self, prior: Prior, nuisance: np.ndarray) -> None:
        precision, gain = prior.spectra
        nearest = np.linspace(0, len(gain) - 1, len(nuisance), endpoint=False).round().astype(int)
        kept = 1 - np.sum(dct(nuisance, axis=0, norm="ortho") ** 2, axis=1)
        self._prior, self._precision, self._gain = prior, precision[nearest], gain[nearest]
        self._freedom = np.float32(kept.sum())
        log_weights = prior.backgrounds.log_prior + 0.5 * kept @ np.log(self._precision)
        self._log_weights = log_weights.astype(np.float32)

    def posterior(self, data: np.ndarray) -> GaussianPosterior:
        """For float32 (series, scans) data without their nuisance."""
        prior, transform = self._prior, dct(data, norm="ortho")
        misfit = (transform**2 + np.float32(LEAST_NOISE_POWER)) @ self._precision
        evidence = self._log_weights - self._freedom / 2 * np.log(misfit)
        # The floor keeps denormal numbers, which are slow, out of the products.
        weights = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -30))
        weights /= weights.sum(axis=1, keepdims=True)

        def matched(filters: np.ndarray) -> np.ndarray:
            return correlate(idct(transform * (weights @ filters.T), norm="ortho"), prior.hrf)

        variances = weights * misfit / self._freedom
        return GaussianPosterior(
            matched(self._gain),
            variances @ prior.backgrounds.unresolved[:, None].astype(np.float32),
            variances.sum(axis=1, keepdims=True),
            weights @ prior.backgrounds.autocorrelation[:, None].astype(np.float32),
            _skew(matched(self._precision), prior.marks.shift)[:, None],
        )
