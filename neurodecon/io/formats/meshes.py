"""Where a geometry's positions lie in millimetres: from its affine, or from surface meshes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.surfaces import Grayordinates, Surface
from neurodecon.io.formats.text import require_file
from neurodecon.io.formats.volumes import Grid, load_image, reading

_SIDES = {"L": "left", "R": "right"}
# fsaverage3 and 4 are the first vertices of fsaverage5, which comes with nilearn.
_FSAVERAGE_SIZES = (642, 2562, 10242)


def _side_of(name: str) -> str | None:
    """The hemisphere that a file's or a structure's name gives."""
    for letter, side in _SIDES.items():
        marks = (f"hemi-{letter}", f".{letter}.", f"{side[0]}h.", side, side.title(), side.upper())
        if any(mark in name for mark in marks):
            return side
    return None


def _read_mesh(path: Path) -> tuple[np.ndarray, str | None]:
    """The vertices of a GIFTI or FreeSurfer surface, and its hemisphere if that is known."""
    require_file(path)
    if ".gii" not in path.name:
        with reading(path):
            return nib.freesurfer.read_geometry(path)[0], _side_of(path.name)
    arrays = load_image(path).get_arrays_from_intent("pointset")
    if not arrays:
        raise InputError(f"{path} holds no vertices. Give --mesh a surface, such as a .surf.gii.")
    stated = _side_of(arrays[0].meta.get("AnatomicalStructurePrimary", ""))
    return arrays[0].data.astype(float), stated or _side_of(path.name)


def _fsaverage(n_vertices: int, side: str) -> np.ndarray:
    from nilearn.datasets import load_fsaverage

    meshes = load_fsaverage("fsaverage5")
    layers = [meshes[layer].parts[side].coordinates for layer in ("pial", "white_matter")]
    return np.mean(layers, axis=0)[:n_vertices]


def anatomical_meshes(functional: Path, entities: Mapping[str, str]) -> list[Path]:
    """The participant's midthickness surfaces in a run's space, as fMRIPrep names them."""
    if not functional.name.endswith((".gii", ".dtseries.nii")) or "sub" not in entities:
        return []
    space = entities.get("space", "fsnative")
    pattern = (
        f"anat/sub-{entities['sub']}_*hemi-{entities.get('hemi', '[LR]')}_*midthickness.surf.gii"
    )

    def fits(path: Path) -> bool:
        its_space = path.name.partition("_space-")[2].partition("_")[0] or "fsnative"
        return its_space == space and path.exists()

    for folder in functional.parents[1:3]:  # the session's anatomy, or else the participant's
        if found := list(filter(fits, sorted(folder.glob(pattern)))):
            return found
    return []


def coordinates(
    geometry: Geometry, entities: Mapping[str, str], meshes: Sequence[Path], named: bool = False
) -> np.ndarray:
    """(positions, 3), with NaN where nothing tells. Meshes that the user `named` must fit."""
    if isinstance(geometry, Grid):
        indices = np.unravel_index(np.arange(geometry.size), geometry.shape, order="F")
        return nib.affines.apply_affine(geometry.affine, np.transpose(indices))
    places = np.full((geometry.size, 3), np.nan)
    known = [_read_mesh(path) for path in meshes]

    def vertices(count: int, side: str | None, or_more: bool = False) -> np.ndarray:
        fitting = [
            (its != side, points)
            for points, its in known
            if (len(points) == count or (or_more and len(points) > count))
            and (its == side or None in (its, side))
        ]
        if fitting:
            return min(fitting, key=lambda pair: pair[0])[1]
        if named:
            sizes = ", ".join(f"{len(points):,} ({its or 'either side'})" for points, its in known)
            raise InputError(
                f"The data have {count:,} vertices ({side or 'either side'}), and --mesh has "
                f"{sizes}. Give a surface of the same density for each hemisphere."
            )
        if (
            side
            and count in _FSAVERAGE_SIZES
            and entities.get("space", "fsaverage").startswith("fsaverage")
        ):
            return _fsaverage(count, side)
        return np.full((count, 3), np.nan)

    if isinstance(geometry, Surface):
        stated = _side_of(geometry._structure.get("AnatomicalStructurePrimary", ""))
        side, count = stated or _SIDES.get(entities.get("hemi", "")), geometry.vertices.max() + 1
        places = vertices(count, side, or_more=count > geometry.size)[geometry.vertices]
    elif isinstance(geometry, Grayordinates):
        for name, part, model in geometry._models.iter_structures():
            if name in model.nvertices:
                places[part] = vertices(model.nvertices[name], _side_of(name))[model.vertex]
            else:
                places[part] = nib.affines.apply_affine(model.affine, model.voxel)
    return places
