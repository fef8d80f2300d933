"""Whittle's likelihood of hemodynamic GPFA, and its gradient.

At each frequency the regions' coefficients are complex Gaussian with covariance A S Aᴴ + R, where
A = diag(ĥ) C and S holds the latents' spectra. Only matrices of latents by latents are inverted.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.solvers.gpfa.posterior import WHITE_SHARE, Parameters

_ALIASES = 2 * np.pi * np.arange(-2, 3)


class Evaluation(NamedTuple):
    costs: np.ndarray  # minus the log-likelihood, per frequency
    gradient: Parameters  # of their sum; by the logarithms of the noise and the timescales
    signal: np.ndarray  # per region, the fit's sum of squares over the noise's variance


class Whittle:
    """For coefficients (frequencies, regions) at `angles`, in radians per scan."""

    def __init__(self, coefficients: np.ndarray, angles: np.ndarray, n_lags: int) -> None:
        self.coefficients, self.angles, self.n_lags = coefficients, angles, n_lags
        # Real and imaginary parts lie along a first axis of 2, since real products are faster.
        self._data = np.stack([coefficients.real, coefficients.imag])
        self._power = np.abs(coefficients) ** 2
        phases = np.outer(angles, np.arange(n_lags))
        self._waves = np.stack([np.cos(phases), -np.sin(phases)])
        self._aliases = (angles[:, None, None] + _ALIASES) ** 2

    def at(self, frequencies: np.ndarray) -> "Whittle":
        return Whittle(self.coefficients[frequencies], self.angles[frequencies], self.n_lags)

    def latent_spectra(self, timescales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frequencies, latents), and the derivative by the timescale's logarithm."""
        exponent = timescales[:, None] ** 2 * self._aliases
        terms = np.exp(-np.minimum(exponent, 200) / 2) * timescales[:, None]
        terms *= (1 - WHITE_SHARE) * np.sqrt(2 * np.pi)
        return terms.sum(axis=2) + WHITE_SHARE, (terms * (1 - exponent)).sum(axis=2)

    def gains(self, kernels: np.ndarray) -> np.ndarray:
        """|ĥ|², (frequencies, regions)."""
        return ((self._waves @ kernels.T) ** 2).sum(axis=0)

    def evaluate(self, model: Parameters) -> Evaluation:
        loadings, kernels, noise, timescales = model
        n_regions, n_latents = loadings.shape
        spectra, spectra_slopes = self.latent_spectra(timescales)
        transfer = self._waves @ kernels.T
        gains = np.einsum("cfr,cfr->fr", transfer, transfer)
        weighted = loadings / noise[:, None]
        pairs = (weighted[:, :, None] * loadings[:, None]).reshape(n_regions, -1)
        precision = (gains @ pairs).reshape(-1, n_latents, n_latents)
        precision += np.eye(n_latents) / spectra[:, None]
        covariance = np.linalg.inv(precision)
        flat = covariance.reshape(len(covariance), -1)

        (real, imaginary), (y_real, y_imaginary) = transfer, self._data
        filtered = np.stack(
            [real * y_real + imaginary * y_imaginary, real * y_imaginary - imaginary * y_real]
        )
        matched = filtered @ weighted
        latents = np.einsum("fjk,cfk->cfj", covariance, matched)
        costs = np.linalg.slogdet(precision)[1] + np.log(spectra).sum(axis=1)
        costs += self._power @ (1 / noise) - np.einsum("cfj,cfj->f", latents, matched)
        costs += np.log(np.pi * noise).sum()

        # The latents' second moments are all that the gradient needs of their covariance.
        moments = flat + np.einsum("cfj,cfk->fjk", latents, latents).reshape(flat.shape)
        gram = (gains.T @ moments).reshape(n_regions, n_latents, n_latents)
        cross = filtered.reshape(-1, n_regions).T @ latents.reshape(-1, n_latents)
        predicted = np.einsum("rjk,rk->rj", gram, loadings)
        misfit = self._power.sum(axis=0) + ((predicted - 2 * cross) * loadings).sum(axis=1)
        drive_real, drive_imaginary = latents @ weighted.T
        by_transfer = transfer * (moments @ pairs.T)
        by_transfer[0] -= y_real * drive_real + y_imaginary * drive_imaginary
        by_transfer[1] -= y_imaginary * drive_real - y_real * drive_imaginary
        by_spectra = (1 - moments[:, :: n_latents + 1] / spectra) / spectra
        gradient = Parameters(
            2 * (predicted - cross) / noise[:, None],
            2 * by_transfer.reshape(-1, n_regions).T @ self._waves.reshape(-1, self.n_lags),
            len(costs) - misfit / noise,
            (by_spectra * spectra_slopes).sum(axis=0),
        )
        return Evaluation(costs, gradient, 2 * (cross * weighted).sum(axis=1))
