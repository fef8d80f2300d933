"""Whittle's likelihood of hemodynamic GPFA, and its gradient.

At each frequency the regions' coefficients are complex Gaussian with covariance A S Aᴴ + R, where
A = diag(ĥ) C and S holds the latents' spectra. R is each region's noise times its colour at that
frequency. Only matrices of latents by latents are inverted.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.solvers.gpfa.posterior import WHITE_SHARE, Parameters

_ALIASES = 2 * np.pi * np.arange(-2, 3)


class Evaluation(NamedTuple):
    costs: np.ndarray  # minus the log-likelihood, per frequency
    gradient: Parameters  # of their sum; by the logarithms of the noise and the timescales
    signal: np.ndarray  # per region, the fit's sum of squares over the noise's variance


class Conditional(NamedTuple):
    """Per frequency, for regions that are divided by the root of their noise's colour."""

    transfer: np.ndarray  # (frequencies, regions)
    covariance: np.ndarray  # of the latents
    latents: np.ndarray
    residuals: np.ndarray
    leverage: np.ndarray  # the share of each value that returns in its own fit


def _pairs(model: Parameters) -> np.ndarray:
    """(regions, latents²): what each region adds to the latents' precision, at a gain of 1."""
    weighted = model.loadings / model.noise[:, None]
    return (weighted[:, :, None] * model.loadings[:, None]).reshape(len(weighted), -1)


def _precision(added: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    n_latents = spectra.shape[1]
    return added.reshape(-1, n_latents, n_latents) + np.eye(n_latents) / spectra[:, None]


class Whittle:
    """For coefficients (frequencies, regions) at `angles`, in radians per scan.

    `colours`, of the same shape, are the spectra of the regions' noise; white by default.
    Kernels have `n_lags` values, `per_scan` of them in each scan.
    """

    def __init__(
        self,
        coefficients: np.ndarray,
        angles: np.ndarray,
        n_lags: int,
        colours: np.ndarray | None = None,
        per_scan: int = 1,
    ) -> None:
        self.coefficients, self.angles, self.n_lags = coefficients, angles, n_lags
        self.colours = np.ones(coefficients.shape) if colours is None else colours
        self._whitener, self._volumes = self.colours**-0.5, np.log(self.colours).sum(axis=1)
        # Real and imaginary parts lie along a first axis of 2, since real products are faster.
        self._data = np.stack([coefficients.real, coefficients.imag]) * self._whitener
        self._power = np.abs(coefficients) ** 2 / self.colours
        self.per_scan, self.lags = per_scan, np.arange(n_lags) / per_scan
        phases = np.outer(angles, self.lags)
        self._waves = np.stack([np.cos(phases), -np.sin(phases)]) / per_scan
        self._aliases = (angles[:, None, None] + _ALIASES) ** 2

    def at(self, frequencies: np.ndarray) -> "Whittle":
        coefficients, colours = self.coefficients[frequencies], self.colours[frequencies]
        return Whittle(coefficients, self.angles[frequencies], self.n_lags, colours, self.per_scan)

    def latent_spectra(self, timescales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frequencies, latents), and the derivative by the timescale's logarithm."""
        exponent = timescales[:, None] ** 2 * self._aliases
        terms = np.exp(-np.minimum(exponent, 200) / 2) * timescales[:, None]
        terms *= (1 - WHITE_SHARE) * np.sqrt(2 * np.pi)
        return terms.sum(axis=2) + WHITE_SHARE, (terms * (1 - exponent)).sum(axis=2)

    def transfer(self, kernels: np.ndarray) -> np.ndarray:
        """ĥ, (frequencies, kernels)."""
        real, imaginary = self._waves @ kernels.T
        return real + 1j * imaginary

    def gains(self, kernels: np.ndarray) -> np.ndarray:
        return np.abs(self.transfer(kernels)) ** 2

    def condition(self, model: Parameters) -> Conditional:
        transfer = self.transfer(model.kernels) * self._whitener
        data, weighted = self.coefficients * self._whitener, model.loadings / model.noise[:, None]
        pairs, gains = _pairs(model), np.abs(transfer) ** 2
        covariance = np.linalg.inv(
            _precision(gains @ pairs, self.latent_spectra(model.timescales)[0])
        )
        latents = np.einsum("fjk,fk->fj", covariance, (transfer.conj() * data) @ weighted)
        residuals = data - transfer * (latents @ model.loadings.T)
        leverage = gains * (covariance.reshape(len(data), -1) @ pairs.T)
        return Conditional(transfer, covariance, latents, residuals, leverage)

    def evaluate(self, model: Parameters) -> Evaluation:
        loadings, kernels, noise, timescales = model
        n_regions, n_latents = loadings.shape
        spectra, spectra_slopes = self.latent_spectra(timescales)
        transfer = self._waves @ kernels.T * self._whitener
        gains = np.einsum("cfr,cfr->fr", transfer, transfer)
        weighted, pairs = loadings / noise[:, None], _pairs(model)
        precision = _precision(gains @ pairs, spectra)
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
        costs += np.log(np.pi * noise).sum() + self._volumes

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
        by_transfer *= self._whitener
        by_spectra = (1 - moments[:, :: n_latents + 1] / spectra) / spectra
        gradient = Parameters(
            2 * (predicted - cross) / noise[:, None],
            2 * by_transfer.reshape(-1, n_regions).T @ self._waves.reshape(-1, self.n_lags),
            len(costs) - misfit / noise,
            (by_spectra * spectra_slopes).sum(axis=0),
        )
        return Evaluation(costs, gradient, 2 * (cross * weighted).sum(axis=1))
