"""What the page's slice viewer, templates/viewer.js, is given."""

import base64
from typing import Any

import numpy as np
from isal import isal_zlib

from neurodecon.reports.boxes import Box
from neurodecon.reports.style import colour_scale, coloured, one_line

_MOST_VOXELS, _MOST_BYTES = 700_000, 2_500_000
_DROPPED_BITS = 12  # of a float32's 23, which leaves three digits


def _packed(volume: np.ndarray) -> str:
    return base64.b64encode(isal_zlib.compress(volume.tobytes(), 1)).decode()


def _rounded(volume: np.ndarray) -> np.ndarray:
    bits = volume.astype("<f4").view("<u4")
    return (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS


def viewer_data(box: Box) -> dict[str, Any]:
    """The first maps that fit the page. A very fine grid is shown at every second voxel or so."""
    step = int(np.ceil((box.mask.size / _MOST_VOXELS) ** (1 / 3)))
    sample, spread = (slice(None, None, step),) * 3, np.diag([step, step, step, 1])
    background = _packed((255 * box.background[sample]).astype(np.uint8))
    maps, size = list[dict[str, Any]](), len(background)
    for label, whole in box.maps.items():
        volume, scale = whole[sample], colour_scale(whole)
        values = _packed(_rounded(volume))
        size += len(values)
        if maps and size > _MOST_BYTES:
            break
        peak = np.unravel_index(np.nan_to_num(np.abs(volume), nan=-1).argmax(), volume.shape)
        colours = coloured(scale.colours, np.linspace(0, 1, 128))[:, :3]
        maps.append(
            {
                "label": one_line(label),
                "values": values,
                "limits": [scale.low, scale.high],
                "colours": colours.tolist(),
                "peak": list(map(int, peak)),
            }
        )
    return {
        "shape": box.mask[sample].shape,
        "voxelMm": (step * box.voxel_mm).tolist(),
        "toWorld": (box.affine @ spread)[:3].tolist(),
        "toFile": (box.to_file @ spread)[:3].tolist(),
        "step": step,
        "background": background,
        "maps": maps,
    }
