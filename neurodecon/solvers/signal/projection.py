"""Nuisance regressors: their basis, their removal, and the frequencies that they spare."""

from collections.abc import Sequence

import numpy as np

_TAPER_SECONDS = 16.0


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span, whatever their scales and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    kept = lengths > 1e-10 * lengths.max(initial=0.0)
    return span_of_unit_columns(columns[:, kept] / lengths[kept])


def span_of_unit_columns(columns: np.ndarray) -> np.ndarray:
    basis, singular, _ = np.linalg.svd(columns, False)
    # Tables are rounded, so columns that are collinear in truth differ in their last digits.
    return basis[:, singular > 1e-5 * singular.max(initial=0.0)]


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
