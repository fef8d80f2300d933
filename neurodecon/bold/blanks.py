"""Find the volumes that an earlier program blanked, however the data were scaled afterwards."""

import numpy as np

from neurodecon.io.scratch import DiskArray

_TILES, _SERIES_PER_TILE = 8, 64
# Fewer series than this may be equal by chance.
_FEWEST_ALIKE = 3


def _sample(raw: DiskArray) -> np.ndarray:
    """Series that vary, from all over the mask."""
    tiles, parts = raw.tiles, []
    for index in np.unique(np.linspace(0, len(tiles) - 1, _TILES).astype(int)):
        values = raw.read_tile(tiles[index])
        varying = np.flatnonzero(np.fmax.reduce(values) > np.fmin.reduce(values))
        parts.append(values[:, varying[:: varying.size // _SERIES_PER_TILE + 1]])
    return np.concatenate(parts, axis=1).astype(float)


def _far_below(values: np.ndarray) -> np.ndarray:
    """Zeros among raw intensities stay each series' minimum under any later scaling."""
    lowest = (values == values.min(axis=0)).all(axis=1)
    rest = values[~lowest]
    if lowest.any() and len(rest) > lowest.sum():
        gaps = rest.min(axis=0) - values.min(axis=0)
        if np.median(gaps - 2 * np.ptp(rest, axis=0)) > 0:
            return lowest
    return np.zeros(len(values), bool)


def _uniform(values: np.ndarray) -> np.ndarray:
    """Volumes of one value, such as the zeros that censoring leaves in demeaned data."""
    uniform = np.ptp(values, axis=1) == 0
    if values.shape[1] >= _FEWEST_ALIKE and 0 < uniform.mean() < 0.5:
        # Simulated series without noise rest at one value too, but they settle towards it.
        changes = np.linalg.norm(np.diff(values[~uniform], axis=0), axis=1)
        if np.mean(changes <= 0.02 * np.percentile(changes, 90)) < 0.05:
            return uniform
    return np.zeros(len(values), bool)


def blank_volumes(raw: DiskArray, kept: np.ndarray) -> np.ndarray:
    """Which of the `kept` volumes hold no measurement."""
    values = _sample(raw)
    if not values.size:
        return np.zeros(len(kept), bool)
    blank = kept & ~(np.isfinite(values).any(axis=1))
    rows = np.flatnonzero(kept & ~blank)
    values = values[rows]
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.size:
        blank[rows] = _far_below(values) | _uniform(values)
    return blank
