"""The principal components of each window: local PCA of smoothed, whitened series.

Components are chosen by the correlations of whitened series alone. Those do not change if time is
rotated, so in Gaussian noise a component is Gaussian noise of the same spectrum, however well it
was chosen. It can then be filtered and tested like any single series.

A group of windows is analysed at once, so arrays begin with an axis of windows. Windows with fewer
series than the largest are padded with series of zero weight.
"""

import numpy as np
from scipy.sparse import csr_array

from neurodecon.solvers.adaptive.gaussian import TINY, GaussianModel
from neurodecon.solvers.adaptive.significance import N_WITNESSES
from neurodecon.solvers.adaptive.windows import FEWEST_SERIES, Group

_POWER_ITERATIONS, _VARIMAX_ITERATIONS = 3, 8
# Smoothing lowers rough noise, and sharpening lowers smooth noise. These are the shares of the
# noise that smoothing keeps at either extreme, and the amounts of smoothing that then suit best.
_NOISE_KEPT, _SMOOTHING = (0.2, 0.62), (1.0, -0.7)
_FAST_MODES = 8  # the highest ones, from which the noise's smoothness is measured


class Batch:
    """The windows of a group, as (windows, series, ...) arrays."""

    def __init__(self, group: Group, modes: np.ndarray) -> None:
        self.sizes = np.diff(group.taper.indptr)
        self.is_inside = np.arange(self.sizes.max()) < self.sizes[:, None]
        self.series = np.zeros(self.is_inside.shape, int)
        self.taper = np.zeros(self.is_inside.shape, np.float32)
        self.series[self.is_inside] = group.taper.indices
        self.taper[self.is_inside] = group.taper.data
        self.weight = (self.taper / self.taper.sum(axis=1, keepdims=True))[..., None]
        self.modes = modes[self.series]
        self.modes[~self.is_inside] = 0
        self.near = None if group.near is None else self._within_windows(group.near)
        # The share of the noise's variance that smoothing keeps, from the fastest modes.
        fast = self.modes[..., -_FAST_MODES:]
        kept, whole = (
            self.mean(x * x).sum(axis=2, keepdims=True) for x in (self.smoothed(fast), fast)
        )
        self.smoothed_noise = (kept + TINY) / (whole + TINY)

    def _within_windows(self, near: csr_array) -> csr_array:
        """A block for each window, whose rows average over a series' neighbours inside it."""
        window, slot = np.nonzero(self.is_inside)
        flat = np.full((len(self.series), near.shape[0]), -1, np.int32)
        flat[window, self.series[window, slot]] = np.flatnonzero(self.is_inside)
        rows = near[self.series.ravel()]
        counts = np.diff(rows.indptr)
        windows = np.repeat(np.arange(counts.size, dtype=np.int32) // self.series.shape[1], counts)
        columns = flat[windows, rows.indices]
        weights = rows.data * (columns >= 0)
        weights /= np.repeat(np.maximum(np.add.reduceat(weights, rows.indptr[:-1]), 1), counts)
        return csr_array((weights, np.maximum(columns, 0), rows.indptr), (counts.size,) * 2)

    def smoothed(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """(windows, series, k) values, averaged over close neighbours."""
        if self.near is None:
            return values
        near = self.near.T if transposed else self.near
        return (near @ values.reshape(near.shape[0], -1)).reshape(values.shape)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(windows, 1, k): the weighted mean of (windows, series, k) values."""
        return self.weight.mT @ values


def unit_variance(courses: np.ndarray) -> np.ndarray:
    return courses / np.sqrt(np.mean(courses * courses, axis=2, keepdims=True) + np.float32(1e-30))


def inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(matrices.astype(float), rtol=1e-6).astype(np.float32)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """(windows, k, modes): the rows' principal axes, largest first; zeros beyond their rank."""
    energies, axes = np.linalg.eigh((rows @ rows.mT).astype(float))
    scales = (energies > 1e-6 * energies[:, -1:]) / np.sqrt(np.maximum(energies, 1e-30))
    return (axes * scales[:, None]).mT[:, ::-1].astype(np.float32) @ rows


def _nearest(near: csr_array) -> np.ndarray:
    """For each series, the other one that has the greatest weight; itself if there is none."""
    counts = np.diff(near.indptr)
    rows = np.repeat(np.arange(counts.size), counts)
    weights = near.data * (near.indices != rows)
    is_greatest = weights == np.repeat(np.maximum.reduceat(weights, near.indptr[:-1]), counts)
    nearest = np.empty(counts.size, int)
    nearest[rows[is_greatest]] = near.indices[is_greatest]
    return nearest


def whitening_filter(gaussian: GaussianModel, group: Group, modes: np.ndarray) -> np.ndarray:
    """(windows, 1, modes): flattens the noise of each window's series.

    A series less its nearest neighbour holds little activity. In a table, the series must do.
    """
    if group.near is not None:
        modes = modes - modes[_nearest(group.near)]
    power = group.taper @ (modes * modes) / group.taper.sum(axis=1)[:, None]
    spectrum = gaussian.at_modes(gaussian.in_bands(power))
    floor = 1e-3 * spectrum.mean(axis=1, keepdims=True) + np.float32(1e-3)
    return (gaussian.is_kept / np.sqrt(np.maximum(spectrum, floor)))[:, None]


def principal_components(
    batch: Batch, whitening: np.ndarray, n_courses: int
) -> tuple[np.ndarray, np.ndarray]:
    """By subspace iteration: the leading (windows, courses, modes), and the next few."""
    root = np.sqrt(batch.weight)
    amount = np.interp(batch.smoothed_noise, _NOISE_KEPT, _SMOOTHING).astype(np.float32)

    def smoothed(maps: np.ndarray, transposed: bool = False) -> np.ndarray:
        return maps + amount * (batch.smoothed(maps, transposed) - maps)

    def project(axes: np.ndarray) -> np.ndarray:
        return root * smoothed(batch.modes @ (axes * whitening).mT)

    def pool(maps: np.ndarray) -> np.ndarray:
        return smoothed(root * maps, transposed=True).mT @ batch.modes

    # A fixed start in time makes the iteration the same wherever the series are stored.
    shape = (n_courses + N_WITNESSES, whitening.shape[2])
    axes = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(_POWER_ITERATIONS):
        axes = _orthonormal(pool(_orthonormal(project(axes).mT).mT) * whitening)
    components = unit_variance(pool(_orthonormal(project(axes).mT).mT))
    n_modes = np.count_nonzero(whitening[0])
    is_used = np.arange(n_courses) < np.minimum(batch.sizes, n_modes)[:, None] // FEWEST_SERIES
    return components[:, :n_courses] * is_used[..., None], components[:, n_courses:]


def unshared_noise(
    batch: Batch, courses: np.ndarray, whitening: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the courses leave: its spectrum in each window, and its variance in each series.

    The spectrum is (windows, modes), and the variance (windows, series, 1) in units of it.
    """
    axes = _orthonormal(courses * whitening)
    colouring = (whitening > 0) / np.maximum(whitening, TINY)
    power = (batch.modes @ (axes * whitening).mT) @ (axes * colouring)
    power -= batch.modes
    power *= power
    # Projection takes most from the modes in which the courses are strong.
    left = np.maximum(1 - np.sum(axes * axes, axis=1, keepdims=True), 0.2)
    variance = power @ (whitening**2).mT / int(np.count_nonzero(whitening[0])) + np.float32(1e-6)
    spectrum = (batch.weight / variance).mT @ power / left**2
    return spectrum[:, 0], variance


def rotate_to_regions(maps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The varimax rotations of (windows, series, courses) maps, which they also make positive.

    Principal components mix regions. After the rotation each map is large in few series, so its
    course holds the events of one region, which the sampler can then find.
    """
    rotation = np.eye(maps.shape[2], dtype=np.float32)
    for _ in range(_VARIMAX_ITERATIONS):
        turned = maps @ rotation
        squares = turned * turned
        excess = squares - squares.sum(axis=1, keepdims=True) / sizes[:, None, None].astype("f4")
        # The second term keeps maps of no consequence from being turned at random.
        inertia = 1e-4 * np.sum(squares * squares, axis=(1, 2), keepdims=True) + np.float32(1e-30)
        left, _, right = np.linalg.svd(maps.mT @ (turned * excess) + inertia * rotation)
        rotation = left @ right
    turned = maps @ rotation
    return np.where(
        np.sum(turned * turned * turned, axis=1, keepdims=True) < 0, -rotation, rotation
    )
