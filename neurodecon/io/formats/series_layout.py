"""Tables of series that are not laid out as a row per volume and a column per series."""

import logging
from pathlib import Path

import numpy as np

log = logging.getLogger(__name__)


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def from_netts(rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """3dNetCorr writes a row per region, which with -ts_label begins with the region's label."""
    labels = rows[:, 0]
    if _are_whole(labels) and (np.diff(labels) > 0).all() and not _are_whole(rows[:, 1:]):
        return rows[:, 1:].T, [f"region{label:.0f}" for label in labels]
    return rows.T, [f"column{index + 1}" for index in range(len(rows))]


def without_coordinates(path: Path, values: np.ndarray) -> np.ndarray:
    """`fslmeants --showall` puts each voxel's x, y and z above its series."""
    places, rest = values[:3], values[3:]
    if min(rest.shape) < 2 or not _are_whole(places) or places.min() < 0:
        return values
    are_distinct = np.unique(places, axis=1).shape[1] == places.shape[1]
    stand_out = not _are_whole(rest[0]) or rest.min() > 2 * places.max()
    if not (are_distinct and stand_out):
        return values
    log.warning(
        "%s: the first 3 rows are voxel coordinates, as fslmeants writes them, and are no volumes.",
        path.name,
    )
    return rest


def _smoothness(values: np.ndarray) -> float:
    """The correlation of neighbouring rows, once each column's mean is taken off."""
    centred = values - values.mean(axis=0)
    return float(np.sum(centred[1:] * centred[:-1]) / max(np.sum(centred**2), 1e-300))


def _seems_transposed(values: np.ndarray) -> bool:
    """In time, series keep their baseline or a mean of zero, and change smoothly."""
    rows, columns = values.mean(axis=1), values.mean(axis=0)
    rest = np.var(values - rows[:, None] - columns)
    if columns.var() < 1e-6 * rest:
        return False
    if rows.var() < 1e-6 * rest:
        return True
    has_baseline = values.mean() > 3 * np.sqrt(rest)
    if has_baseline and columns.var() > rows.var() + rest:
        return False
    down, across = _smoothness(values), _smoothness(values.T)
    rows_have_baselines = has_baseline and rows.var() > 10 * (columns.var() + rest) and down < 0.3
    return rows_have_baselines or across > max(0.3, down + 0.25)


def warn_of_layout(path: Path, values: np.ndarray, names: list[str]) -> None:
    """Say so if time seems to run along the rows, or if a column only counts it."""
    finite = np.isfinite(values).all(axis=0)
    usable = values[:, finite].astype(float)
    # Leading columns may hold labels or coordinates.
    if names[0] == "column1" and usable.shape[1] >= 20 and _seems_transposed(usable[:, 3:]):
        log.warning(
            "%s is read as %d volumes of %d series, but time seems to run along its rows. "
            "If so, transpose it: expected a row per volume.",
            *(path.name, *values.shape),
        )
    steps = np.diff(usable, axis=0)
    for index in np.flatnonzero(finite)[(steps.min(axis=0) > 0.98 * steps.max(axis=0))]:
        log.warning(
            "%s: column %r rises steadily, like a time or an index, and is fitted as a series. "
            "Remove it.",
            *(path.name, names[index]),
        )
