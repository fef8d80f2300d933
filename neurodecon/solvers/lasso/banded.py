"""Products and ridge solves with HᵀH for many series at once, in time linear in the scans."""

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.compiled import kernel
from neurodecon.solvers.simd import LANES, load, splat, store

# Series per strip: two vectors, so that one's additions overlap the other's.
STRIP = 2 * LANES


def overlap_reach(design: Design) -> int:
    """The half-width of the band of HᵀH, to which zeros at the HRF's ends add nothing."""
    return int(np.ptp(np.flatnonzero(design.hrf)))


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
def solve_strip(band: np.ndarray, step_height: float, strip: np.ndarray) -> None:
    """Overwrite (scans, STRIP) values with (HᵀH + ρI)⁻¹ values; see `RidgeSolver`."""
    size, reach = band.shape[0], band.shape[1] - 1
    height = splat(step_height)
    if step_height:
        for at in range(0, size * STRIP, LANES):
            later = load(strip, at + STRIP) if at + STRIP < size * STRIP else splat(0.0)
            store(strip, at, (load(strip, at) - later) * height)
    for t in range(size):
        left, right = load(strip, t * STRIP), load(strip, t * STRIP + LANES)
        for m in range(min(reach, t), 0, -1):
            weight, at = splat(band[t, m]), (t - m) * STRIP
            left, right = left - weight * load(strip, at), right - weight * load(strip, at + LANES)
        store(strip, t * STRIP, left * splat(band[t, 0]))
        store(strip, t * STRIP + LANES, right * splat(band[t, 0]))
    for t in range(size - 1, -1, -1):
        left, right = load(strip, t * STRIP), load(strip, t * STRIP + LANES)
        for m in range(min(reach, size - 1 - t), 0, -1):
            weight, at = splat(band[t + m, m]), (t + m) * STRIP
            left, right = left - weight * load(strip, at), right - weight * load(strip, at + LANES)
        store(strip, t * STRIP, left * splat(band[t, 0]))
        store(strip, t * STRIP + LANES, right * splat(band[t, 0]))
    if step_height:
        for at in range(size * STRIP - LANES, -1, -LANES):
            earlier = load(strip, at - STRIP) if at >= STRIP else splat(0.0)
            store(strip, at, (load(strip, at) - earlier) * height)


@kernel
def _solve(band: np.ndarray, step_height: float, values: np.ndarray) -> None:
    strip = np.zeros((values.shape[0], STRIP))
    for start in range(0, values.shape[1], STRIP):
        width = min(STRIP, values.shape[1] - start)
        for t in range(values.shape[0]):
            for v in range(width):
                strip[t, v] = values[t, start + v]
        solve_strip(band, step_height, strip)
        for t in range(values.shape[0]):
            for v in range(width):
                values[t, start + v] = strip[t, v]


class RidgeSolver:
    """Applies (HᵀH + ρI)⁻¹.

    The block model is solved in terms of its activity, where HᵀH is banded again and the identity
    becomes a second difference. `step_height` is 0 for the spike model.
    """

    def __init__(self, design: Design, rho: float) -> None:
        self.step_height = design.step_height if design.block else 0.0
        matrix, scans = design.activity_gram.copy(), np.arange(design.n_scans)
        if design.block:
            weight = rho * self.step_height**2
            matrix[scans, scans] += weight * np.where(scans < scans[-1], 2, 1)
            matrix[scans[1:], scans[:-1]] -= weight
        else:
            matrix[scans, scans] += rho
        self.band = _factor(matrix, max(design.reach, 1))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Overwrite and return `values`, (scans, series)."""
        _solve(self.band, self.step_height, values)
        return values
