"""The series of a group's windows, and the compiled sums over them.

Windows overlap, so each series is stored once and a window only lists its own. *Maps* are (windows,
k, series) arrays, in which windows with fewer series than the largest are padded with zeros.
*Courses* are (windows, k, modes). k is at most 16, which is one vector for the processor.
"""

from typing import Any, NamedTuple

import numpy as np

from neurodecon.solvers.adaptive.gaussian import TINY
from neurodecon.solvers.adaptive.windows import Group
from neurodecon.solvers.kernels.compiled import bare_kernel, inline
from neurodecon.solvers.kernels.simd import SINGLES, at, load, put, singles, store, total, zeros_for

_FAST_MODES = 8  # the highest ones, from which the noise's smoothness is measured
_AT_ONCE = 4  # series, which keep the processor's multipliers busy
_LEAST_VARIANCE = 1e-6


class _Windows(NamedTuple):
    modes: np.ndarray  # (series + 1, whole vectors); the last series is the padding, and is zero
    series: np.ndarray  # (windows, slots)
    sizes: np.ndarray
    room: np.ndarray  # one vector


class _Links(NamedTuple):
    """A sparse matrix in compressed rows."""

    starts: np.ndarray
    series: np.ndarray
    weights: np.ndarray


@inline
def _put_in_maps(maps: np.ndarray, window: int, slot: int, values: Any, room: np.ndarray) -> None:
    k, n_slots = maps.shape[1:]
    store(room, 0, values)
    for row in range(k):
        put(maps, (window * k + row) * n_slots + slot, at(room, row))


@inline
def _starts(windows: _Windows, window: int, slot: int) -> tuple[int, int, int, int]:
    """Where the modes of four series begin."""
    series, width = windows.series, windows.modes.shape[1]
    first = window * series.shape[1] + slot
    return (
        width * at(series, first),
        width * at(series, first + 1),
        width * at(series, first + 2),
        width * at(series, first + 3),
    )


@bare_kernel
def _project(windows: _Windows, filters: np.ndarray, maps: np.ndarray) -> None:
    """`filters` is (windows, modes, one vector)."""
    modes, n_modes = windows.modes, filters.shape[1]
    for window in range(len(maps)):
        for slot in range(0, at(windows.sizes, window), _AT_ONCE):
            i, j, k, m = _starts(windows, window, slot)
            a = b = c = d = zeros_for(modes)
            for mode in range(n_modes):
                taps = load(filters, (window * n_modes + mode) * SINGLES)
                a, b = a + at(modes, i + mode) * taps, b + at(modes, j + mode) * taps
                c, d = c + at(modes, k + mode) * taps, d + at(modes, m + mode) * taps
            _put_in_maps(maps, window, slot, a, windows.room)
            _put_in_maps(maps, window, slot + 1, b, windows.room)
            _put_in_maps(maps, window, slot + 2, c, windows.room)
            _put_in_maps(maps, window, slot + 3, d, windows.room)


@bare_kernel
def _pool(windows: _Windows, maps: np.ndarray, courses: np.ndarray) -> None:
    modes, width, (n_windows, n_maps, n_slots) = windows.modes, courses.shape[2], maps.shape
    for window in range(n_windows):
        for slot in range(0, at(windows.sizes, window), _AT_ONCE):
            i, j, k, m = _starts(windows, window, slot)
            for row in range(window * n_maps, (window + 1) * n_maps):
                first = row * n_slots + slot
                a, b = at(maps, first), at(maps, first + 1)
                c, d = at(maps, first + 2), at(maps, first + 3)
                for mode in range(0, width, SINGLES):
                    pooled = load(courses, row * width + mode)
                    pooled = pooled + a * load(modes, i + mode) + b * load(modes, j + mode)
                    pooled = pooled + c * load(modes, k + mode) + d * load(modes, m + mode)
                    store(courses, row * width + mode, pooled)


@bare_kernel
def _sum_neighbours(
    windows: _Windows, near: _Links, maps: np.ndarray, spread: np.ndarray, sums: np.ndarray
) -> None:
    """`spread` is room for a vector per series. It is zero outside of the current window."""
    n_windows, k, n_slots = maps.shape
    for window in range(n_windows):
        first, size = window * n_slots, at(windows.sizes, window)
        for slot in range(size):
            place = at(windows.series, first + slot) * SINGLES
            for row in range(k):
                put(spread, place + row, at(maps, (window * k + row) * n_slots + slot))
        for slot in range(size):
            series, summed = at(windows.series, first + slot), zeros_for(spread)
            for link in range(at(near.starts, series), at(near.starts, series + 1)):
                values = load(spread, at(near.series, link) * SINGLES)
                summed = summed + at(near.weights, link) * values
            _put_in_maps(sums, window, slot, summed, windows.room)
        for slot in range(size):
            store(spread, at(windows.series, first + slot) * SINGLES, zeros_for(spread))


@bare_kernel
def _measure_residuals(
    windows: _Windows,
    maps: np.ndarray,
    courses: np.ndarray,
    precision: np.ndarray,
    weight: np.ndarray,
    squares: np.ndarray,
    variance: np.ndarray,
    spectrum: np.ndarray,
) -> None:
    """`squares` is room for one series."""
    modes, width, (n_windows, k, n_slots) = windows.modes, courses.shape[2], maps.shape
    for window in range(n_windows):
        for slot in range(at(windows.sizes, window)):
            place, power = window * n_slots + slot, zeros_for(modes)
            for mode in range(0, width, SINGLES):
                left = load(modes, at(windows.series, place) * width + mode)
                for row in range(window * k, (window + 1) * k):
                    left = left - at(maps, row * n_slots + slot) * load(courses, row * width + mode)
                store(squares, mode, left * left)
                power = power + left * left * load(precision, window * width + mode)
            put(variance, place, at(variance, place) + total(power))
            share = at(weight, place) / at(variance, place)
            for mode in range(0, width, SINGLES):
                so_far = load(spectrum, window * width + mode)
                store(spectrum, window * width + mode, so_far + share * load(squares, mode))


def _padded(values: np.ndarray) -> np.ndarray:
    """In single precision and C order, with zeros that fill the last axis to whole vectors."""
    length = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], length + -length % SINGLES), np.float32)
    padded[..., :length] = values
    return padded


class Batch:
    """The windows of a group, given the (series, modes) of the group's series.

    Attributes
    ----------
    series, is_inside, taper : numpy.ndarray
        (windows, slots): the series in each slot, whether there is one, and its taper.
    weight : numpy.ndarray
        (windows, 1, slots): the taper, with a sum of 1 in each window.
    smoothed_noise : numpy.ndarray
        (windows, 1, 1): the share of the noise's variance that smoothing keeps.
    """

    def __init__(self, group: Group, modes: np.ndarray) -> None:
        self.sizes, self._n_modes = np.diff(group.taper.indptr).astype(int), modes.shape[1]
        n_slots = self.sizes.max() + -self.sizes.max() % _AT_ONCE
        self.is_inside = np.arange(n_slots) < self.sizes[:, None]
        self.series = np.full(self.is_inside.shape, len(modes))
        self.taper = np.zeros(self.is_inside.shape, np.float32)
        self.series[self.is_inside] = group.taper.indices
        self.taper[self.is_inside] = group.taper.data
        self.weight = (self.taper / self.taper.sum(axis=1, keepdims=True))[:, None]
        stored = np.zeros((len(modes) + 1, self._n_modes + -self._n_modes % SINGLES), np.float32)
        stored[:-1, : self._n_modes] = modes
        self._windows = _Windows(stored, self.series, self.sizes, np.zeros(SINGLES, np.float32))

        self.near: _Links | None = None
        if (near := group.near) is not None:
            starts, series = (np.array(x, np.int32) for x in (near.indptr, near.indices))
            self.near = _Links(starts, series, np.array(near.data, np.float32))
            self._spread = np.zeros((len(modes), SINGLES), np.float32)
            self._shares = 1 / np.maximum(self._summed(self.is_inside[:, None]), 1)
        fast = singles(stored[:, : self._n_modes][:, -_FAST_MODES:][self.series].mT)
        kept, whole = (
            self.mean(x * x).sum(axis=1, keepdims=True) for x in (self.smoothed(fast), fast)
        )
        self.smoothed_noise = (kept + TINY) / (whole + TINY)

    def _summed(self, maps: np.ndarray) -> np.ndarray:
        assert self.near is not None and maps.shape[1] <= SINGLES
        sums = np.zeros(maps.shape, np.float32)
        _sum_neighbours(self._windows, self.near, singles(maps), self._spread, sums)
        return sums

    def smoothed(self, maps: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The maps, averaged over each series' close neighbours inside the window."""
        if self.near is None:
            return maps
        if transposed:  # neighbours have the same weight for each other
            return self._summed(maps * self._shares)
        return self._summed(maps) * self._shares

    def mean(self, maps: np.ndarray) -> np.ndarray:
        """(windows, k, 1): the maps' weighted means."""
        return np.vecdot(maps, self.weight)[..., None]

    def project(self, courses: np.ndarray) -> np.ndarray:
        """The maps of each series' inner products with its window's courses."""
        assert courses.shape[1] <= SINGLES
        maps = np.zeros((*courses.shape[:2], self.series.shape[1]), np.float32)
        _project(self._windows, _padded(courses.mT), maps)
        return maps

    def pool(self, maps: np.ndarray) -> np.ndarray:
        """The courses that sum each window's series, with these maps for weights."""
        courses = np.zeros((*maps.shape[:2], self._windows.modes.shape[1]), np.float32)
        _pool(self._windows, singles(maps), courses)
        return courses[..., : self._n_modes]

    def measure_residuals(
        self, maps: np.ndarray, courses: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Describe what is left of each series without the sum of its maps times their courses.

        Returns each window's mean (windows, modes) spectrum, and the (windows, 1, slots) factors by
        which its series' own spectra differ. A factor is the sum of the squared modes, weighted by
        the (windows, 1, modes) `precision`.
        """
        precision = _padded(precision[:, 0])
        variance, spectrum = np.full_like(self.weight, _LEAST_VARIANCE), np.zeros_like(precision)
        fit, squares = (singles(maps), _padded(courses)), np.empty_like(precision[0])
        _measure_residuals(self._windows, *fit, precision, self.weight, squares, variance, spectrum)
        return spectrum[:, : self._n_modes], variance
