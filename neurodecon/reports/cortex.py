"""Maps on the cortical surface.

Each view is rendered once, into the vertex that each pixel shows, and every map is looked up in
that. nilearn's surface plots draw every triangle for each map, which takes seconds per figure.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from neurodecon.reports.style import WIDTH_INCHES, colour_scale, coloured, map_panels, paint, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS, _GAP = 220, 6
_BARE = 0.75  # the grey of cortex without a value


class Sheet(NamedTuple):
    """A hemisphere's mesh, and the index of each vertex among the maps' values; -1 for none."""

    side: str | None
    points: np.ndarray
    triangles: np.ndarray
    columns: np.ndarray


def _render(sheet: Sheet, towards: int, mm_per_pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's column and brightness, seen from the right (1) or the left (-1)."""
    seen = sheet.points[:, [1, 2, 0]] * [towards, -1, towards] / mm_per_pixel
    seen -= seen.min(axis=0)
    corners = seen[sheet.triangles]
    edges = corners - np.roll(corners, 1, axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    facing = np.abs(normals[:, 2]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    width, height = seen[:, :2].max(axis=0).astype(int) + 2
    # Points on each triangle, close enough to leave no pixel out.
    divisions = np.maximum(np.ceil(1.2 * np.abs(edges[..., :2]).max(axis=(1, 2))), 1).astype(int)
    parts = []
    for count in np.unique(divisions):
        own = np.flatnonzero(divisions == count)
        a, b = np.triu_indices(count + 1)
        weights = np.column_stack([a, b - a, count - b]) / count
        x, y, depth = (corners[own, :, axis] @ weights.T for axis in range(3))
        vertices = sheet.triangles[own][:, weights.argmax(axis=1)]
        parts.append((y.astype(int) * width + x.astype(int), depth, vertices, own.repeat(a.size)))
    pixel, depth, vertex, triangle = (
        np.concatenate(p, axis=None) for p in zip(*parts, strict=True)
    )
    nearest = np.full(height * width, -np.inf)
    np.maximum.at(nearest, pixel, depth)
    front = depth == nearest[pixel]
    columns, light = np.full(height * width, -1), np.full(height * width, np.nan)
    columns[pixel[front]] = sheet.columns[vertex[front]]
    light[pixel[front]] = 0.55 + 0.45 * facing[triangle[front]]
    return columns.reshape(height, width), light.reshape(height, width)


class Views(NamedTuple):
    """Views side by side: each pixel's column and brightness, and each view's name and middle."""

    columns: np.ndarray
    light: np.ndarray
    names: list[str]
    middles: np.ndarray


def render(sheets: Sequence[Sheet]) -> Views:
    """Each hemisphere from the left and from the right."""
    extent = max(np.ptp(sheet.points[:, 1:], axis=0).max() for sheet in sheets) or 1.0
    names, views = [], []
    for sheet in sheets:
        for towards, viewpoint in ((-1, "left"), (1, "right")):
            aspect = "lateral" if viewpoint == sheet.side else "medial"
            names.append(f"{sheet.side} {aspect}" if sheet.side else f"from the {viewpoint}")
            views.append(_render(sheet, towards, extent / _PIXELS))
    height = max(len(light) for _, light in views)
    columns, light = (
        np.hstack([np.pad(v, ((height - len(v), 0), (0, _GAP)), constant_values=fill) for v in own])
        for own, fill in zip(zip(*views, strict=True), (-1, np.nan), strict=True)
    )
    widths = np.array([own.shape[1] + _GAP for _, own in views])
    return Views(columns, light, names, widths.cumsum() - widths / 2)


def surfaces(views: Views, named: dict[str, np.ndarray]) -> "Figure":
    """A row of the views per map."""
    columns, light, names, middles = views
    height, width = light.shape
    scales = {label: colour_scale(values) for label, values in named.items()}
    per_row = 2 if len(names) == 2 and len(named) > 1 else 1
    tallest = WIDTH_INCHES / 4
    figure, places = map_panels(scales, width / height, per_row, tallest, footer=0.25)
    for place, (label, values) in zip(places, named.items(), strict=True):
        shown = np.append(values, np.nan)[columns]
        colours = coloured(scales[label].colours, scales[label].fraction(shown))[..., :3] / 255
        colours[np.isnan(shown)] = _BARE
        lit = np.nan_to_num(colours * light[..., None], nan=1)
        paint(
            figure,
            (255 * lit).astype(np.uint8),
            place._replace(height=place.width * height / width),
        )
    for place in places[-per_row:]:
        for name, middle in zip(names, middles, strict=True):
            x = place.left + place.width * middle / width
            write(figure, x, place.bottom - 0.04, name.capitalize(), ha="center", va="top")
    return figure
