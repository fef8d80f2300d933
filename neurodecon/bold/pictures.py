"""Put maps into a report as slices, surfaces or rows of values, as their geometry allows."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from neurodecon.bold.prepared import Bold
from neurodecon.errors import InputError
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.meshes import anatomical_meshes, subcortex, surfaces_to_draw
from neurodecon.io.formats.regions import Regions
from neurodecon.io.formats.volumes import Grid
from neurodecon.reports import cortex, maps
from neurodecon.reports.boxes import WIDEST_MARGIN, Box
from neurodecon.reports.page import Report

log = logging.getLogger(__name__)

Maps = dict[str, np.ndarray]


@dataclass(frozen=True)
class Backdrop:
    """What maps can be drawn on."""

    image: np.ndarray | None  # per position
    entities: Mapping[str, str]
    meshes: Sequence[Path] = ()

    @classmethod
    def of(cls, bold: Bold, meshes: Sequence[Path] = ()) -> "Backdrop":
        run = bold.acquisition.run
        return cls(
            bold.mean_image, run.entities, meshes or anatomical_meshes(run.files[0], run.entities)
        )


@cache
def _mni_template() -> tuple[np.ndarray, np.ndarray]:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    return (255 * np.asarray(image.dataobj)).astype(np.uint8), image.affine


def _template(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    from scipy.ndimage import affine_transform

    values, own_affine = _mni_template()
    return affine_transform(values, np.linalg.inv(own_affine) @ affine, output_shape=shape, order=0)


def template_on(geometry: Geometry, entities: Mapping[str, str]) -> np.ndarray | None:
    """The MNI152 template per position, for a grid in one of its spaces."""
    if isinstance(geometry, Grid) and entities.get("space", "").startswith("MNI152"):
        return _template(geometry.shape, geometry.affine).ravel(order="F")
    return None


def _box(voxels: np.ndarray, named: Maps, background: np.ndarray, affine: np.ndarray) -> Box:
    """`voxels` are the (3, n) indices of the maps' values."""

    def volume(values: np.ndarray | float) -> np.ndarray:
        full = np.full(background.shape, np.nan, np.float32)
        full[tuple(voxels)] = values
        return full

    volumes = {label: volume(values) for label, values in named.items()}
    return Box.around(volume(1) == 1, volumes, background, affine)


def _columns(layout: Layout) -> np.ndarray:
    """Each position's column, or -1; which is also what position -1 gets."""
    columns = np.full(layout.geometry.size + 1, -1)
    columns[layout.positions] = np.arange(layout.positions.size)
    return columns


def _sheets(layout: Layout, backdrop: Backdrop) -> list[cortex.Sheet]:
    try:
        found = surfaces_to_draw(layout.geometry, backdrop.entities, backdrop.meshes)
    except InputError as error:  # a picture is not worth the results
        log.warning("The report leaves out the surface: %s", error)
        return []
    columns = _columns(layout)
    return [
        cortex.Sheet(mesh.side, mesh.points, np.asarray(mesh.triangles), columns[positions])
        for mesh, positions in found
    ]


def _subcortical_box(layout: Layout, named: Maps) -> Box | None:
    if not (found := subcortex(layout.geometry)):
        return None
    positions, voxels, affine = found
    columns = _columns(layout)[positions]
    if (columns < 0).all():
        return None
    own = {label: values[columns[columns >= 0]] for label, values in named.items()}
    blank = np.zeros(voxels.max(axis=0) + 1 + WIDEST_MARGIN)
    return _box(voxels[columns >= 0].T, own, blank, affine)


def draw_maps(
    report: Report,
    layout: Layout,
    named: Maps,
    backdrop: Backdrop,
    title: str,
    caption: str = "",
    viewer: bool = True,
) -> None:
    """Maps are keyed by their label with its units, and have a value per position of the layout."""
    geometry, box = layout.geometry, None
    if isinstance(geometry, Grid):
        image = np.zeros(geometry.size) if backdrop.image is None else backdrop.image
        voxels = np.array(np.unravel_index(layout.positions, geometry.shape, order="F"))
        box = _box(voxels, named, geometry.volume(image), geometry.affine)
    elif isinstance(geometry, Regions):
        names = [geometry.names[position] for position in layout.positions]
        report.add_figure(title, maps.profiles(named, geometry.noun, names), caption)
    elif sheets := _sheets(layout, backdrop):
        note = "Grey cortex has no value."
        if 2 * sum(len(sheet.points) for sheet in sheets) < geometry.size and not subcortex(
            geometry
        ):
            note += " Only the vertices of fsaverage5 are shown."
        report.add_figure(title, cortex.surfaces(sheets, named), f"{caption} {note}")
        box, title, caption = _subcortical_box(layout, named), f"{title}, below the cortex", ""
    else:
        note = "No mesh is at hand to draw them on."
        report.add_figure(title, maps.profiles(named, geometry.noun), f"{caption} {note}")
    if box:
        report.add_figure(title, maps.slice_rows(box), f"{caption} {maps.describe_slices(box)}")
        if viewer:
            report.add_viewer(box)
