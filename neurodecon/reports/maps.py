"""Maps as slices of a volume, or as values in a row."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.boxes import Box
from neurodecon.reports.style import (
    BLUE,
    ColourScale,
    Place,
    colour_scale,
    coloured,
    literal,
    map_panels,
    new_figure,
    paint,
    write,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SLICES, _VOXELS_PER_SLICE = 6, 2
_TALLEST_INCHES, _WIDEST_ROW = 2.2, 7  # in heights of a slice
_GAP, _LABEL_ROOM = 0.02, 0.14  # beside and below a slice, as shares of it
_PLANES = ("Sagittal", "Coronal", "Axial")


def _chosen(volume: np.ndarray, in_plane: tuple[int, ...], n_slices: int) -> np.ndarray:
    """Slices that spread over a map, one of them through the most of its largest values."""
    counts = np.count_nonzero(~np.isnan(volume), axis=in_plane)
    if np.count_nonzero(counts) <= n_slices:
        return np.flatnonzero(counts)
    shares = (np.arange(n_slices) + 0.5) / n_slices
    chosen = np.searchsorted(counts.cumsum(), shares * counts.sum())
    sizes = np.abs(volume)
    strongest = np.count_nonzero(sizes >= np.nanpercentile(sizes, 99), axis=in_plane).argmax()
    chosen[np.abs(chosen - strongest).argmin()] = strongest
    return np.unique(chosen)


def describe_slices(box: Box) -> str:
    text = f"{_PLANES[box.across]} slices at the image's coordinates in mm"
    if box.across == 0:
        text += ", with the front on the right"
    if box.tilt >= 1:
        text += f". They are tilted by {box.tilt:.0f}°, as acquired, and placed by their centres"
    return f"{text}."


def _over(background: np.ndarray, values: np.ndarray, scale: ColourScale) -> np.ndarray:
    own = coloured(scale.colours, scale.fraction(values))
    return np.where(np.isnan(values)[..., None], coloured("gray", background), own)


def slice_rows(box: Box) -> "Figure":
    """A row of slices per map, over the background, with the left of the brain on the left."""
    across, (first, step) = box.across, box.slice_coordinates()
    in_plane = tuple(axis for axis in range(3) if axis != across)
    width, height = np.delete(box.mask.shape * box.voxel_mm, across)

    in_mask = box.mask.sum(axis=in_plane)
    most = min(_MOST_SLICES, max(3, int(_WIDEST_ROW * height / width)))
    n_slices = min(most, -(-int(np.count_nonzero(in_mask)) // _VOXELS_PER_SLICE))
    # Among many maps only the first gets a full row, which keeps the figure short.
    wide_first = n_slices > 3 and len(box.maps) > 2
    n_slices = -(-n_slices // 2) if wide_first else n_slices
    aspect = n_slices * width * (1 + _GAP) / (height * (1 + _LABEL_ROOM))
    scales = {label: colour_scale(volume) for label, volume in box.maps.items()}
    per_row = min(len(scales), 3 if n_slices == 1 else 2 if n_slices <= 3 else 1)
    figure, places = map_panels(scales, aspect, per_row, _TALLEST_INCHES, wide_first=wide_first)
    decimals = max(0, int(np.ceil(np.log10(1.5 / step))))
    for place, (label, volume) in zip(places, box.maps.items(), strict=True):
        is_first, is_empty = place is places[0], np.isnan(volume).all()
        shown = np.where(box.mask, 1, np.nan) if is_empty else volume
        chosen = _chosen(shown, in_plane, n_slices * (1 + (wide_first and is_first)))
        inches = min(  # per mm
            place.width / (chosen.size * width * (1 + _GAP)),
            place.height / (height * (1 + _LABEL_ROOM)),
        )
        across_one, up = inches * width, inches * height
        start = place.left + (place.width - chosen.size * across_one * (1 + _GAP)) / 2
        bottom = place.bottom + (place.height - up * (1 - _LABEL_ROOM)) / 2
        # Voxels are drawn as they are stored, because resampling would shred a thin, tilted slab.
        for count, index in enumerate(chosen):
            left = start + count * across_one * (1 + _GAP)
            behind, values = (np.rot90(v.take(index, across)) for v in (box.background, volume))
            paint(figure, _over(behind, values, scales[label]), Place(left, bottom, across_one, up))
            millimetres = np.round(first + step * index, decimals) + 0.0
            name = f"{'xyz'[across]}={millimetres:.{decimals}f}"
            write(figure, left, bottom - 0.02, name, va="top", size=8)
        if is_first and across != 0:
            for side, x, anchor in (("L", 0.03, "left"), ("R", 0.97, "right")):
                corner = start + x * across_one, bottom + 0.97 * up
                write(figure, *corner, side, ha=anchor, va="top", size=8, color="w")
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
