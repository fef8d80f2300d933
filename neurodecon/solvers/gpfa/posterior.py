"""The exact posterior mean and likelihood of hemodynamic GPFA, in time linear in the scans.

The run is laid on a circle, with a gap of unseen scans so long that its two ends do not meet. Had
the gap been seen, the latents' precision would split into one small matrix per frequency. Taking
the gap's scans away again changes only the latents in it, which Woodbury's identity corrects.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

WHITE_SHARE = 1e-3  # ε, of each latent's unit variance
_REACH = 6.0  # timescales, beyond which the latents' covariance is below 2e-8


class Parameters(NamedTuple):
    loadings: np.ndarray  # (regions, latents)
    kernels: np.ndarray  # (regions, lags), sampled at the TR
    noise: np.ndarray  # (regions,) variances
    timescales: np.ndarray  # (latents,) in scans


class Posterior(NamedTuple):
    latents: np.ndarray  # (lags - 1 + scans, latents): they begin before the first scan
    fitted: np.ndarray  # (scans, regions)
    log_likelihood: float


def gap_length(n_lags: int, timescale: float) -> int:
    return n_lags - 1 + math.ceil(_REACH * timescale)


def _gap_precision(model: Parameters, gap: int) -> np.ndarray:
    """What the gap's scans would add to the precision of the latents that they depend on."""
    n_lags, n_latents = model.kernels.shape[1], model.timescales.size
    rows = (
        model.kernels[:, ::-1, None] * model.loadings[:, None] / model.noise[:, None, None] ** 0.5
    )
    rows = rows.reshape(len(rows), -1)
    block, width = rows.T @ rows, n_lags * n_latents
    precision = np.zeros(((gap + n_lags - 1) * n_latents,) * 2)
    for start in range(0, gap * n_latents, n_latents):
        precision[start : start + width, start : start + width] += block
    return precision


def exact_posterior(model: Parameters, data: np.ndarray) -> Posterior:
    """For one run of (scans, regions), whose offsets have been removed."""
    loadings, kernels, noise, timescales = model
    n_scans, n_lags, n_latents = len(data), kernels.shape[1], timescales.size
    length = fft.next_fast_len(n_scans + gap_length(n_lags, timescales.max()), real=True)
    distance = np.arange(length)[:, None] / timescales
    around = np.exp(-(distance**2) / 2) + np.exp(-((length / timescales - distance) ** 2) / 2)
    prior = (1 - WHITE_SHARE) * fft.rfft(around, axis=0).real + WHITE_SHARE
    transfer = fft.rfft(kernels.T, length, axis=0)
    pairs = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    precision = (np.abs(transfer) ** 2 / noise @ pairs).reshape(-1, n_latents, n_latents)
    precision += np.eye(n_latents) / prior[:, None]
    covariance = np.linalg.inv(precision)
    per_frequency = np.linalg.slogdet(precision)[1] + np.log(prior).sum(axis=1)
    log_determinant = per_frequency[np.minimum(np.arange(length), length - np.arange(length))].sum()

    def solve_on_circle(values: np.ndarray) -> np.ndarray:
        spectrum = np.einsum("fjk,fk->fj", covariance, fft.rfft(values, axis=0))
        return fft.irfft(spectrum, length, axis=0)

    matched = (transfer.conj() * fft.rfft(data / noise, length, axis=0)) @ loadings
    matched = fft.irfft(matched, length, axis=0)
    times = np.arange(n_scans - n_lags + 1, length)
    lagged = fft.irfft(covariance, length, axis=0)[(times[:, None] - times) % length]
    within = lagged.transpose(0, 2, 1, 3).reshape(times.size * n_latents, -1)
    unseen = _gap_precision(model, length - n_scans)
    factor = linalg.lu_factor(np.eye(len(unseen)) - within @ unseen, overwrite_a=True)
    correction = unseen @ linalg.lu_solve(factor, solve_on_circle(matched)[times].ravel())
    corrected = matched.copy()
    np.add.at(corrected, times, correction.reshape(-1, n_latents))
    latents = solve_on_circle(corrected)

    log_determinant += np.log(np.abs(np.diag(factor[0]))).sum() + n_scans * np.log(noise).sum()
    misfit = (data**2 / noise).sum() - (matched * latents).sum()
    fitted = fft.irfft(transfer * (fft.rfft(latents, axis=0) @ loadings.T), length, axis=0)
    return Posterior(
        latents[np.arange(1 - n_lags, n_scans)],
        fitted[:n_scans],
        float(-(misfit + log_determinant + data.size * math.log(2 * math.pi)) / 2),
    )
