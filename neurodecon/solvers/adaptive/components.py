"""The principal components of each window: local PCA of smoothed, whitened series.

Components are chosen by the correlations of whitened series alone. Those do not change if time is
rotated, so in Gaussian noise a component is Gaussian noise of the same spectrum, however well it
was chosen. It can then be filtered and tested like any single series.

A group of windows is analysed at once, so arrays are the maps and courses of `batch`.
"""

import numpy as np

from neurodecon.solvers.adaptive.batch import Batch
from neurodecon.solvers.adaptive.gaussian import TINY, GaussianModel
from neurodecon.solvers.adaptive.significance import N_WITNESSES
from neurodecon.solvers.adaptive.windows import FEWEST_SERIES, Group

_POWER_ITERATIONS, _VARIMAX_ITERATIONS = 3, 8
# Smoothing lowers rough noise, and sharpening lowers smooth noise. These are the shares of the
# noise that smoothing keeps at either extreme, and the amounts of smoothing that then suit best.
_NOISE_KEPT, _SMOOTHING = (0.2, 0.62), (1.0, -0.7)


def unit_variance(courses: np.ndarray) -> np.ndarray:
    return courses / np.sqrt(np.mean(courses * courses, axis=2, keepdims=True) + np.float32(1e-30))


def inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(matrices.astype(float), rtol=1e-6).astype(np.float32)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """The principal axes of maps or courses, largest first; zeros beyond their rank."""
    energies, axes = np.linalg.eigh((rows @ rows.mT).astype(float))
    scales = (energies > 1e-6 * energies[:, -1:]) / np.sqrt(np.maximum(energies, 1e-30))
    return (axes * scales[:, None]).mT[:, ::-1].astype(np.float32) @ rows


def whitening_filter(gaussian: GaussianModel, group: Group, modes: np.ndarray) -> np.ndarray:
    """(windows, 1, modes): flattens the noise of each window's series.

    A series less its nearest neighbour holds little activity. In a table, the series must do.
    """
    if group.nearest is None:
        squares = modes * modes
    else:
        squares = modes[group.nearest]
        squares -= modes
        squares *= squares
    spectrum = gaussian.at_modes(group.mean(gaussian.in_bands(squares)))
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

    def pooled(axes: np.ndarray) -> np.ndarray:
        maps = _orthonormal(root * smoothed(batch.project(axes * whitening)))
        return batch.pool(smoothed(root * maps, transposed=True))

    # A fixed start in time makes the iteration the same wherever the series are stored.
    shape = (n_courses + N_WITNESSES, whitening.shape[2])
    axes = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(_POWER_ITERATIONS):
        axes = _orthonormal(pooled(axes) * whitening)
    components = unit_variance(pooled(axes))
    n_modes = np.count_nonzero(whitening[0])
    is_used = np.arange(n_courses) < np.minimum(batch.sizes, n_modes)[:, None] // FEWEST_SERIES
    return components[:, :n_courses] * is_used[..., None], components[:, n_courses:]


def unshared_noise(
    batch: Batch, courses: np.ndarray, whitening: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the courses leave: its spectrum in each window, and its variance in each series.

    The spectrum is (windows, modes), and the variance (windows, 1, series) in units of it.
    """
    axes = _orthonormal(courses * whitening)
    colouring = (whitening > 0) / np.maximum(whitening, TINY)
    precision = whitening**2 / int(np.count_nonzero(whitening[0]))
    maps = batch.project(axes * whitening)
    spectrum, variance = batch.measure_residuals(maps, axes * colouring, precision)
    # Projection takes most from the modes in which the courses are strong.
    left = np.maximum(1 - np.sum(axes * axes, axis=1), 0.2)
    return spectrum / left**2, variance


def rotate_to_regions(maps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The (windows, k, k) varimax rotations of the maps, which they also make positive.

    Principal components mix regions. After the rotation each map is large in few series, so its
    course holds the events of one region, which the sampler can then find.
    """
    rotation, counts = np.eye(maps.shape[1], dtype=np.float32), sizes[:, None].astype(np.float32)
    for _ in range(_VARIMAX_ITERATIONS):
        turned = rotation @ maps
        squares = turned * turned
        # The second term below keeps maps of no consequence from being turned at random.
        inertia = 1e-4 * np.vecdot(squares, squares).sum(axis=1)[:, None, None] + np.float32(1e-30)
        squares -= (np.vecdot(turned, turned) / counts)[..., None]
        left, _, right = np.linalg.svd((turned * squares) @ maps.mT + inertia * rotation)
        rotation = left @ right
    turned = rotation @ maps
    return np.where(np.vecdot(turned * turned, turned)[..., None] < 0, -rotation, rotation)
