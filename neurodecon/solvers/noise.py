"""The noise level of a series."""

import numpy as np
import pywt

_MAD_OF_UNIT_NORMAL = 0.6745


def _median(rows: np.ndarray) -> np.ndarray:
    # A vectorised sort is several times faster than np.median's partition.
    ordered = np.sort(rows, axis=1)
    length = rows.shape[1]
    return (ordered[:, (length - 1) // 2] + ordered[:, length // 2]) / 2


def wavelet_noise(data: np.ndarray) -> np.ndarray:
    """σ per series of (scans, series): the scaled MAD of the finest db3 wavelet details."""
    _, details = pywt.dwt(np.ascontiguousarray(data.T), "db3", axis=1)
    return _median(np.abs(details - _median(details)[:, None])) / _MAD_OF_UNIT_NORMAL
