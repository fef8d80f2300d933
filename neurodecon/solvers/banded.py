"""Products and ridge solves with HᵀH for many series at once, in time linear in the scans."""

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.compiled import kernel


@kernel
def _factor(matrix: np.ndarray, reach: int) -> np.ndarray:
    """Cholesky factor: `band[t, m]` is L[t, t - m], with the diagonal inverted."""
    size = matrix.shape[0]
    band = np.zeros((size, reach + 1))
    for t in range(size):
        for j in range(max(0, t - reach), t + 1):
            value = matrix[t, j]
            for m in range(max(0, t - reach), j):
                value -= band[t, t - m] * band[j, j - m]
            band[t, t - j] = value * band[j, 0] if j < t else 1.0 / np.sqrt(value)
    return band


@kernel
def _substitute(band: np.ndarray, values: np.ndarray) -> None:
    size, reach = band.shape[0], band.shape[1] - 1
    for t in range(size):
        row = values[t]
        for m in range(1, min(reach, t) + 1):
            weight, other = band[t, m], values[t - m]
            for v in range(row.size):
                row[v] -= weight * other[v]
        row *= band[t, 0]
    for t in range(size - 1, -1, -1):
        row = values[t]
        for m in range(1, min(reach, size - 1 - t) + 1):
            weight, other = band[t + m, m], values[t + m]
            for v in range(row.size):
                row[v] -= weight * other[v]
        row *= band[t, 0]


class RidgeSolver:
    """Applies (HᵀH + ρI)⁻¹."""

    def __init__(self, design: Design, rho: float) -> None:
        self._design = design
        # In terms of the activity, the block model's identity is a second difference.
        identity = np.eye(design.n_scans)
        if design.block:
            identity = self._undo_sum_later(design.innovation(identity))
        self._band = _factor(design.activity_gram + rho * identity, max(design.reach, 1))

    def _undo_sum_later(self, values: np.ndarray) -> np.ndarray:
        return -np.diff(values, axis=0, append=0.0) * self._design.step_height

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`values` is (scans, series), C-ordered, and may be overwritten."""
        if self._design.block:
            values = self._undo_sum_later(values)
        _substitute(self._band, values)
        return self._design.innovation(values)
