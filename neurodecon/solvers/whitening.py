"""AR(1) noise beside nuisance regressors: its estimate, and its removal."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

# The autocorrelations that are told apart. Series of one level share their whitened design.
AR_LEVELS = np.arange(-3, 10) / 10
_TAPER_SECONDS = 16.0


def whiten(values: np.ndarray, rho: float) -> np.ndarray:
    """Turn stationary AR(1) noise along the first axis into its innovations."""
    white = np.empty(values.shape)
    white[0] = np.sqrt(1 - rho**2) * values[0]
    np.multiply(values[:-1], -rho, out=white[1:])
    white[1:] += values[1:]
    return white


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span, whatever their scales and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    kept = lengths > 1e-10 * lengths.max(initial=0.0)
    basis, singular, _ = np.linalg.svd(columns[:, kept] / lengths[kept], False)
    return basis[:, singular > 1e-6]


def project_out(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def clear_nuisance(basis: np.ndarray, data: np.ndarray) -> np.ndarray:
    """`project_out`, with zeros where only rounding is left, lest that pass for a response."""
    cleared = project_out(basis, data)
    left, given = (np.einsum("tv,tv->v", values, values) for values in (cleared, data))
    cleared[:, left < 1e-24 * given] = 0
    return cleared


def run_slices(lengths: Sequence[int]) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


class Autocorrelation:
    """Picks each series' AR level by restricted maximum likelihood.

    The plain autocorrelation of residuals is too low, by more the more columns a design has.
    `nuisances` holds each run's orthonormal basis, and `shared` columns that span all runs.
    """

    def __init__(self, nuisances: Sequence[np.ndarray], shared: np.ndarray) -> None:
        runs = run_slices([len(nuisance) for nuisance in nuisances])
        separate = block_diag(*nuisances)
        self._design = design = np.hstack([separate, orthonormal(project_out(separate, shared))])
        self._runs = runs
        self._ends = np.array([[run.start, run.stop - 1] for run in runs]).ravel()
        self._neighbours = np.zeros(design.shape)
        for run in runs:
            self._neighbours[run][1:] += design[run][:-1]
            self._neighbours[run][:-1] += design[run][1:]
        rho, ends = AR_LEVELS[:, None, None], design[self._ends]
        gram = (1 + rho**2) * np.eye(design.shape[1]) - rho**2 * (ends.T @ ends)
        factor = np.linalg.cholesky(gram - rho * (design.T @ self._neighbours))
        self._inverse_factors = np.linalg.inv(factor)
        self._volume = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        self._volume -= len(runs) * np.log(1 - AR_LEVELS**2)

    def levels(self, data: np.ndarray) -> np.ndarray:
        """Indices into AR_LEVELS for (scans, series)."""
        design, ends = self._design, data[self._ends]
        plain, lagged = design.T @ data, self._neighbours.T @ data
        inner = plain - design[self._ends].T @ ends
        squares = np.einsum("tv,tv->v", data, data)
        products = sum(np.einsum("tv,tv->v", data[run][1:], data[run][:-1]) for run in self._runs)
        inner_squares = squares - (ends**2).sum(axis=0)
        scores = np.empty((AR_LEVELS.size, data.shape[1]))
        for level, rho in enumerate(AR_LEVELS):
            fitted = self._inverse_factors[level] @ (plain - rho * lagged + rho**2 * inner)
            rss = squares - 2 * rho * products + rho**2 * inner_squares - (fitted**2).sum(axis=0)
            rss = np.maximum(rss, 1e-14 * squares + 1e-300)
            scores[level] = (len(data) - design.shape[1]) * np.log(rss) + self._volume[level]
        return scores.argmin(axis=0)


class Spectrum:
    """The Fourier coefficients of a run at the frequencies that its nuisance regressors spare.

    They are nearly independent. Tapered ends keep slow, strong signals out of the fast ones.
    """

    def __init__(self, nuisance: np.ndarray, tr: float) -> None:
        n_scans = len(nuisance)
        lost = (np.abs(np.fft.rfft(nuisance, axis=0)) ** 2).sum(axis=1) / n_scans
        inner = np.arange(1, (n_scans + 1) // 2)
        self._kept = inner[lost[inner] <= max(0.25, 1.5 * np.median(lost[inner]))]
        self.angles = 2 * np.pi * self._kept / n_scans  # radians per scan
        from_end = np.minimum(np.arange(n_scans), np.arange(n_scans)[::-1]) + 0.5
        ramp = np.minimum(from_end / min(_TAPER_SECONDS / tr, n_scans / 8), 1)
        taper = np.sin(np.pi / 2 * ramp) ** 2
        self._taper = taper / np.linalg.norm(taper)

    def transform(self, data: np.ndarray) -> np.ndarray:
        """(frequencies, series), scaled so that white noise keeps its variance."""
        return np.fft.rfft(data * self._taper[:, None], axis=0)[self._kept]
