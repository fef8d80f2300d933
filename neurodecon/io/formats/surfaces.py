"""Surfaces: GIFTI, and CIFTI grayordinates."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Geometry, Recording, Timing
from neurodecon.io.formats.volumes import load_image, reading


def _gifti_frames(image: Any, path: Path) -> np.ndarray:
    """(frames, vertices), from one array per frame or one array of vertices by frames."""
    mesh = {nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")}
    arrays = [np.squeeze(array.data) for array in image.darrays if array.intent not in mesh]
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return arrays[0].T.astype(np.float32)
    if not arrays or any(a.ndim != 1 or a.size != arrays[0].size for a in arrays):
        raise InputError(f"{path} holds no values per vertex; expected a functional GIFTI file.")
    return np.array(arrays, dtype=np.float32)


def open_gifti(path: Path, image: Any) -> Recording:
    frames = _gifti_frames(image, path)
    step = image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0
    with reading(path):
        # FreeSurfer writes milliseconds here, and other programs seconds.
        seconds = float(step) / 1000 if float(step) >= 100 else float(step)
    geometry = Surface(frames.shape[1], image)
    return Recording(path, geometry, len(frames), seconds or None, lambda: iter([frames]))


class Surface(Geometry):
    noun = "vertices"
    series_extension = map_extension = ".func.gii"

    def __init__(self, size: int, image: Any) -> None:
        self.size = size
        found = {**image.darrays[0].meta, **image.meta}
        self._structure = {k: v for k, v in found.items() if k.startswith("AnatomicalStructure")}
        self._one_array = len(image.darrays) == 1

    def matches(self, other: Geometry) -> bool:
        if not isinstance(other, Surface) or self.size != other.size:
            return False
        sides = {s._structure.get("AnatomicalStructurePrimary") for s in (self, other)}
        return len(sides - {None}) < 2

    def read(self, path: Path) -> np.ndarray:
        image = load_image(path)
        if not isinstance(image, gifti.GiftiImage):
            raise InputError(f"{path} is not GIFTI, and the data are. Give a GIFTI file.")
        frames = _gifti_frames(image, path)
        if not self.matches(Surface(frames.shape[1], image)):
            raise InputError(
                f"{path} ({frames.shape[1]} vertices) is not on the data's surface "
                f"({self.size} vertices). Give one of the same hemisphere and density."
            )
        return frames

    def label_names(self, path: Path) -> dict[int, str]:
        return load_image(path).labeltable.get_labels_as_dict()

    def write(self, path: Path, frames: Iterable[np.ndarray], timing: Timing | None) -> None:
        meta = {} if timing is None else {"TimeStep": f"{timing.step * 1000:g}"}
        rows: Iterable[np.ndarray] = (row for slab in frames for row in slab)
        if self._one_array and timing is not None:
            rows = [np.concatenate(list(frames)).T]
        intent = "NIFTI_INTENT_NONE" if timing is None else "NIFTI_INTENT_TIME_SERIES"
        arrays = [gifti.GiftiDataArray(row.astype(np.float32), intent, meta=meta) for row in rows]
        image = gifti.GiftiImage(darrays=arrays, meta=gifti.GiftiMetaData(self._structure))
        path.write_bytes(image.to_bytes())


def _cifti_frames(image: Any, path: Path) -> np.ndarray:
    with reading(path):
        return np.asarray(image.dataobj, dtype=np.float32)


def _cifti_axes(image: Any, path: Path) -> tuple[Any, Any]:
    axes = [image.header.get_axis(index) for index in range(image.ndim)]
    if len(axes) != 2 or not isinstance(axes[1], cifti2.BrainModelAxis):
        raise InputError(f"{path} is not a dense CIFTI file; expected one column per grayordinate.")
    return axes[0], axes[1]


def open_cifti(path: Path, image: Any) -> Recording:
    series, models = _cifti_axes(image, path)
    # Scalar maps, such as single-trial betas, have no times.
    step, start = float(getattr(series, "step", 0)), float(getattr(series, "start", 0))
    return Recording(
        path,
        Grayordinates(models),
        len(series),
        step if step > 0 else None,
        lambda: iter([_cifti_frames(image, path)]),
        {"StartTime": start} if start else {},
    )


class Grayordinates(Geometry):
    noun = "grayordinates"
    series_extension, map_extension = ".dtseries.nii", ".dscalar.nii"

    def __init__(self, models: Any) -> None:
        self._models = models
        self.size = len(models)

    def matches(self, other: Geometry) -> bool:
        return isinstance(other, Grayordinates) and self._models == other._models

    def read(self, path: Path) -> np.ndarray:
        image = load_image(path)
        if not isinstance(image, cifti2.Cifti2Image):
            raise InputError(f"{path} is not CIFTI, and the data are. Give a CIFTI file.")
        models, frames = _cifti_axes(image, path)[1], _cifti_frames(image, path)
        if models == self._models:
            return frames
        # Atlases often keep the medial wall or leave out the subcortex.
        shared = set(models.nvertices) & set(self._models.nvertices)
        volumes = {axis.volume_shape for axis in (models, self._models)} - {None}
        index = {place: i for i, place in enumerate(_places(models))}
        source = np.array([index.get(place, -1) for place in _places(self._models)])
        other_mesh = any(models.nvertices[n] != self._models.nvertices[n] for n in shared)
        if other_mesh or len(volumes) > 1 or (source < 0).all():
            raise InputError(f"{path} is not on the data's grayordinates. Give one that is.")
        return np.where(source >= 0, frames[:, source], 0)

    def label_names(self, path: Path) -> dict[int, str]:
        axis = load_image(path).header.get_axis(0)
        labels = axis.label[0] if isinstance(axis, cifti2.LabelAxis) else {}
        return {key: name for key, (name, _) in labels.items()}

    def write(self, path: Path, frames: Iterable[np.ndarray], timing: Timing | None) -> None:
        rows: Any = cifti2.ScalarAxis(["value"])
        if timing is not None:
            rows = cifti2.SeriesAxis(timing.start, timing.step, timing.n_frames)
        values, filled = np.empty((len(rows), self.size), np.float32, order="F"), 0
        for slab in frames:
            values[filled : filled + len(slab)] = slab
            filled += len(slab)
        image = cifti2.Cifti2Image(values, (rows, self._models))
        image.nifti_header.set_intent("ConnDenseScalar" if timing is None else "ConnDenseSeries")
        with path.open("wb") as file:
            image.to_stream(file)


def _places(models: Any) -> Iterable[tuple[str, int, tuple[int, ...]]]:
    return zip(models.name, models.vertex, map(tuple, models.voxel), strict=True)
