"""Volumes: NIfTI, Analyze, AFNI and MGH in, NIfTI out. Series stream through, never whole."""

import logging
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, ImageDataError

from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Geometry, Recording, Timing
from neurodecon.io.formats.text import require_file
from neurodecon.parallel import blocks

log = logging.getLogger(__name__)

SLAB_VALUES = 4_000_000
_AFFINE_TOLERANCE_MM = 1e-3
_BEST_GZIP_RATIO = 1032
_COMPRESSED = (".gz", ".bz2", ".mgz")
# NIfTI packs both units into one byte, whose other bits some programs leave dirty.
_SPACE_BITS, _SPACE_UNITS = 0x07, {1: "meter", 3: "micron"}
_TIME_BITS, _SECONDS = 0x38, {16: 1e-3, 24: 1e-6}
_AFNI_MILLISECONDS = 77001
_DAMAGE: tuple[Any, ...] = (
    *(EOFError, OSError, ValueError, zlib.error, isal_zlib.error),
    *(ImageFileError, HeaderDataError, ImageDataError, ExpatError),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which an image can be damaged into one message."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{path} is truncated, damaged or not an image ({cause}). Copy or create it again."
        ) from error


def load_image(path: Path) -> Any:
    require_file(path)
    with reading(path):
        return nib.load(path)


def _open(path: Path) -> Any:
    return igzip.open(path, "rb") if path.suffix == ".gz" else nib.openers.ImageOpener(str(path))


def _slabs(image: Any, path: Path) -> Iterator[np.ndarray]:
    proxy = image.dataobj
    size, n_frames = (math.prod(map(int, part)) for part in (image.shape[:3], image.shape[3:]))
    scaling = getattr(proxy, "scaling", None)  # AFNI scales each volume by itself
    with reading(path), _open(Path(proxy.file_like)) as file:
        file.seek(proxy.offset)
        for part in blocks(n_frames, max(1, SLAB_VALUES // size)):
            wanted = (part.stop - part.start) * size * proxy.dtype.itemsize
            raw = file.read(wanted)
            if len(raw) < wanted:
                raise EOFError("it holds less data than its header claims")
            values = np.frombuffer(raw, proxy.dtype).reshape(-1, size)
            if scaling is not None:
                values = values * scaling[part, None]
            elif (proxy.slope, proxy.inter) != (1, 0):
                values = values * float(proxy.slope) + float(proxy.inter)
            yield values.astype(np.float32, copy=False)
        file.read(1)  # reaching the end makes gzip verify its checksum


def _check_header(image: Any, path: Path) -> None:
    if not hasattr(image, "affine") or not hasattr(image.dataobj, "offset"):
        raise InputError(f"{path} is not a volume; expected NIfTI, Analyze or AFNI.")
    proxy = image.dataobj
    if proxy.dtype.kind not in "fiub" or min(image.shape) < 1:
        raise InputError(f"{path} holds {proxy.dtype} of shape {image.shape}; expected numbers.")
    stored = Path(proxy.file_like)
    require_file(stored)
    shape, held = tuple(map(int, image.shape)), stored.stat().st_size
    claimed = math.prod(shape) * proxy.dtype.itemsize
    is_compressed = stored.suffix.lower() in _COMPRESSED
    if claimed > (held * _BEST_GZIP_RATIO if is_compressed else held - proxy.offset):
        raise InputError(
            f"{path} is truncated: its header claims shape {shape}, {claimed:,} bytes, "
            f"and the file has {held:,}. Copy or create it again."
        )


def _header_tr(image: Any) -> float | None:
    header = image.header
    if isinstance(image, nib.brikhead.AFNIImage):
        units = header.info.get("TAXIS_NUMS", [0, 0, 0])[2]
        seconds = header.get_zooms()[3] * (1e-3 if units == _AFNI_MILLISECONDS else 1)
    elif isinstance(image, nib.MGHImage):
        seconds = float(header.get_zooms()[3]) / 1000
    else:
        unit = int(header["xyzt_units"]) & _TIME_BITS if "xyzt_units" in header else 0
        seconds = float(header.get_zooms()[3]) * _SECONDS.get(unit, 1)
    # Headers hold single precision: 2.4 is stored as 2.4000001.
    return float(f"{seconds:.7g}") if seconds > 0 else None


def open_volume(path: Path, image: Any) -> Recording:
    _check_header(image, path)
    if len(image.shape) < 4 or math.prod(image.shape[3:]) != max(image.shape[3:]):
        raise InputError(f"{path} has shape {image.shape}; expected a 4D time series.")
    n_frames = int(math.prod(image.shape[3:]))
    return Recording(path, Grid(image), n_frames, _header_tr(image), lambda: _slabs(image, path))


class Grid(Geometry):
    """A voxel grid. Positions count voxels in file order, the first axis fastest."""

    noun = "voxels"
    series_extension = map_extension = ".nii.gz"

    def __init__(self, image: Any) -> None:
        self.shape: tuple[int, ...] = tuple(int(n) for n in (*image.shape, 1, 1)[:3])
        self.size = math.prod(self.shape)
        self.affine: np.ndarray = image.affine
        self._forms = [(self.affine, 1), (self.affine, 1)]
        self._space_unit = "mm"
        if isinstance(image.header, nib.Nifti1Header):
            self._forms = [image.header.get_qform(coded=True), image.header.get_sform(coded=True)]
            self._space_unit = _SPACE_UNITS.get(int(image.header["xyzt_units"]) & _SPACE_BITS, "mm")

    def matches(self, other: Geometry) -> bool:
        return (
            isinstance(other, Grid)
            and self.shape == other.shape
            and np.allclose(self.affine, other.affine, rtol=0, atol=_AFFINE_TOLERANCE_MM)
        )

    def volume(self, values: np.ndarray) -> np.ndarray:
        """One frame in its three dimensions."""
        return values.reshape(self.shape, order="F")

    def read(self, path: Path) -> np.ndarray:
        image = load_image(path)
        _check_header(image, path)
        values, source = np.concatenate(list(_slabs(image, path))), Grid(image)
        if self.matches(source):
            return values
        voxels = np.indices(self.shape).reshape(3, -1, order="F").T
        nearest = nib.affines.apply_affine(np.linalg.inv(source.affine) @ self.affine, voxels)
        nearest = np.floor(nearest + 0.5).astype(int)
        inside = ((nearest >= 0) & (nearest < source.shape)).all(axis=1)
        result = np.zeros((len(values), self.size), np.float32)
        result[:, inside] = values[
            :, np.ravel_multi_index(nearest[inside].T, source.shape, order="F")
        ]
        if values.any() and not result.any():
            raise InputError(f"{path} does not overlap the data. Give one in the data's space.")
        log.warning(
            "%s is on another grid than the data, and was resampled by nearest neighbour.",
            path.name,
        )
        return result

    def write(
        self,
        path: Path,
        frames: Iterable[np.ndarray],
        timing: Timing | None,
        dtype: type = np.float32,
    ) -> None:
        shape = self.shape if timing is None else (*self.shape, timing.n_frames)
        header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
        header.set_data_shape(shape)
        header.set_data_dtype(dtype)
        header.set_qform(self.affine, 0)
        (qform, qcode), (sform, scode) = self._forms
        header.set_qform(qform, int(qcode))
        header.set_sform(sform, int(scode))
        if not qcode and not scode:  # otherwise readers would fall back to another origin
            header.set_sform(self.affine, 2)
        header.set_xyzt_units(self._space_unit, "sec")
        header.set_slope_inter(1, 0)
        if timing is not None:
            header.set_zooms((*header.get_zooms()[:3], timing.step))
            header["toffset"] = timing.start
        with (
            path.open("wb") as raw,
            igzip.IGzipFile("", "wb", compresslevel=1, fileobj=raw, mtime=0) as file,
        ):
            header.write_to(file)
            for slab in frames:
                file.write(np.ascontiguousarray(slab, dtype).data.cast("B"))
