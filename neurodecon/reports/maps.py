"""Figures over space."""

from typing import TYPE_CHECKING

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from neurodecon.reports.style import BLUE, SEQUENTIAL, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SLICES = 7
_VIEWS = (
    "Sagittal slices, left to right; anterior is on the right",
    "Coronal slices, posterior to anterior; the right hemisphere is on the right",
    "Axial slices, inferior to superior; the right hemisphere is on the right",
)


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, [0.5, 99.5])
    return (low, high) if high > low else (min(low, 0.0), max(finite.max(), 0.0) or 1.0)


def slices(volumes: dict[str, np.ndarray], background: np.ndarray, affine: np.ndarray) -> "Figure":
    """A row of slices per 3D map, keyed by its label. NaN lets the background show."""
    orientation = io_orientation(affine)
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(orientation[:, 0])]
    covered = np.isfinite(apply_orientation(next(iter(volumes.values())), orientation))
    across = 2 if min(covered.shape) > 1 or covered.shape[2] == 1 else int(np.argmin(covered.shape))
    occupied = np.flatnonzero(np.moveaxis(covered, across, 0).any(axis=(1, 2)))
    occupied = occupied if occupied.size else np.zeros(1, int)
    count = min(_MOST_SLICES, occupied.size)
    chosen = occupied[((np.arange(count) + 0.5) * occupied.size / count).astype(int)]

    head = np.moveaxis(covered | (apply_orientation(background, orientation) != 0), across, 0)
    extent = np.argwhere(head.any(axis=0)) if head.any() else np.zeros((1, 2), int)
    crop = tuple(map(slice, np.maximum(extent.min(axis=0) - 2, 0), extent.max(axis=0) + 3))

    def strip(volume: np.ndarray) -> np.ndarray:
        planes = np.moveaxis(apply_orientation(volume, orientation), across, 0)
        return np.hstack([planes[index][crop].T for index in chosen])

    behind = strip(background)
    width_mm, height_mm = np.delete(voxel_mm, across)
    row_height = (
        np.clip(9 * behind.shape[0] * height_mm / (behind.shape[1] * width_mm), 1.1, 3.0) + 0.35
    )
    side_by_side = count <= 2
    shape = (-(-len(volumes) // 3), min(3, len(volumes))) if side_by_side else (len(volumes), 1)
    figure, axes = new_figure(*shape, 0.4 + row_height * shape[0])
    drawing = {"origin": "lower", "aspect": height_mm / width_mm, "interpolation": "nearest"}
    for axis in axes.flat:
        axis.set_axis_off()
    for axis, (label, volume) in zip(axes.flat, volumes.items(), strict=False):
        low, high = _limits(volume)
        axis.imshow(behind, cmap="gray", **drawing)
        image = axis.imshow(strip(volume), cmap=SEQUENTIAL, vmin=low, vmax=high, **drawing)
        axis.set_title(literal(label.replace("\n", " ")), loc="left", fontsize="medium")
        figure.colorbar(image, cax=axis.inset_axes((1.01, 0, 0.05 if side_by_side else 0.015, 1)))
    figure.supxlabel(_VIEWS[across], fontsize="medium")
    return figure


def profiles(named: dict[str, np.ndarray], noun: str, names: list[str] | None = None) -> "Figure":
    """Each map's values in order, for surfaces and regions."""
    figure, axes = new_figure(len(named), 1, 1.0 + 1.8 * len(named), sharex=True)
    for axis, (label, values) in zip(axes[:, 0], named.items(), strict=True):
        size = 6 if len(values) < 500 else 1
        axis.plot(values, ".", color=BLUE, markersize=size)
        axis.set_ylabel(literal(label))
    if names and len(names) <= 40:
        shown = [literal(name[:24]) for name in names]
        axes[-1, 0].set_xticks(range(len(names)), shown, rotation=45, ha="right")
    axes[-1, 0].set_xlabel(f"{noun.capitalize()}, in the order of the file")
    return figure
