"""Volumes as reports show them: turned to the nearest anatomical axes, and cropped to the mask."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

_MARGIN_MM, WIDEST_MARGIN = 15.0, 8  # and in voxels
_BRIGHTEST = 0.75  # white is the middle of a diverging map


@dataclass(frozen=True)
class Box:
    """The axes run right, forward and up, give or take a tilt. No voxel is resampled."""

    maps: dict[str, np.ndarray]  # NaN lets the background show
    mask: np.ndarray
    background: np.ndarray  # from 0 to 1
    affine: np.ndarray
    to_file: np.ndarray  # from its voxels to those of the file

    @classmethod
    def around(
        cls,
        mask: np.ndarray,
        maps: dict[str, np.ndarray],
        background: np.ndarray,
        affine: np.ndarray,
    ) -> "Box":
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            affine = np.eye(4)
        orientation = io_orientation(affine)
        to_file = inv_ornt_aff(orientation, mask.shape)
        mask = apply_orientation(mask | ~mask.any(), orientation)
        inside = np.argwhere(mask)
        margin = np.minimum(np.ceil(_MARGIN_MM / voxel_sizes(affine @ to_file)), WIDEST_MARGIN)
        start = np.maximum(inside.min(axis=0) - margin, 0).astype(int)
        crop = tuple(map(slice, start, (inside.max(axis=0) + margin + 1).astype(int)))
        to_file = to_file @ from_matvec(np.eye(3), start)

        def cropped(volume: np.ndarray) -> np.ndarray:
            own = apply_orientation(volume, orientation)[crop].astype(np.float32)
            return np.where(np.isfinite(own), own, np.nan)

        behind = np.nan_to_num(cropped(background))
        if behind.min() < -0.5 * behind.max() or not behind.any():  # the data had no baseline
            behind = 0.3 * mask[crop].astype(np.float32)
        else:
            behind = _BRIGHTEST * np.clip(behind / np.percentile(behind[behind > 0], 99.5), 0, 1)
        own = {label: cropped(volume) for label, volume in maps.items()}
        return cls(own, mask[crop], behind, affine @ to_file, to_file)

    @property
    def voxel_mm(self) -> np.ndarray:
        return voxel_sizes(self.affine)

    @cached_property
    def across(self) -> int:
        """The axis to cut across: that of a single slice or a thin slab, or else the vertical."""
        counts = np.ptp(np.argwhere(self.mask), axis=0) + 1
        extents = np.where(counts == 1, 0, counts * self.voxel_mm)
        thinnest = int(np.argmin(extents))
        return thinnest if extents[thinnest] < extents[2] / 3 else 2

    @property
    def tilt(self) -> float:
        """Degrees between the slices and the anatomical plane."""
        normal = np.linalg.inv(self.affine)[self.across, :3]
        return float(np.degrees(np.arccos(min(1, normal[self.across] / np.linalg.norm(normal)))))

    def slice_coordinates(self) -> tuple[float, float]:
        """Where the first slice's centre lies along `across`, and the step to the next, in mm."""
        centre, axis = (np.array(self.mask.shape) - 1) / 2, self.across
        centre[axis] = 0
        return float(apply_affine(self.affine, centre)[axis]), float(self.affine[axis, axis])
