"""Where series lie (a grid, a surface, regions), and recordings on such a geometry."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.parallel import blocks

_VALUES_PER_PASS = 16_000_000


@dataclass(frozen=True)
class Timing:
    """Frame k lies at `start + k * step` seconds."""

    n_frames: int
    step: float
    start: float = 0.0

    @property
    def times(self) -> np.ndarray:
        return self.start + np.arange(self.n_frames) * self.step


class Geometry(ABC):
    """A flat list of `size` positions, and the file format that holds values on them."""

    size: int
    noun: str  # what the positions are called, in the plural
    series_extension: str
    map_extension: str

    @abstractmethod
    def read(self, path: Path) -> np.ndarray:
        """A mask, map or short series as (frames, size), brought onto this geometry."""

    @abstractmethod
    def write(self, path: Path, frames: Iterable[np.ndarray], timing: Timing | None) -> None:
        """Write slabs of shape (k, size); without `timing` there is one frame, a map."""

    @abstractmethod
    def matches(self, other: "Geometry") -> bool:
        """Whether position i means the same place in both."""

    def whole_bytes(self, n_frames: int) -> int:
        """The memory that reading or writing a series takes, in formats that cannot stream."""
        return 12 * n_frames * self.size

    def read_labels(self, path: Path) -> np.ndarray:
        """As `read`, in a precision that holds any 32-bit label."""
        return self.read(path)

    def label_names(self, path: Path) -> dict[int, str]:
        """The names that an atlas file itself gives its labels."""
        return {}


@dataclass(frozen=True)
class Recording:
    """A file of series whose header has been read."""

    path: Path
    geometry: Geometry
    n_frames: int
    header_tr: float | None  # seconds
    slabs: Callable[[], Iterator[np.ndarray]]  # consecutive frames, as (k, size) float32
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesFirst:
    """The `slabs` of a file that holds series after series, and is quicker to read that way."""

    series: Callable[[], Iterator[np.ndarray]]  # consecutive positions, as (k, frames) float32
    shape: tuple[int, int]  # frames, size

    def __call__(self) -> Iterator[np.ndarray]:
        n_frames, size = self.shape
        for part in blocks(n_frames, max(1, _VALUES_PER_PASS // size)):
            frames, start = np.empty((part.stop - part.start, size), np.float32), 0
            for slab in self.series():
                frames[:, start : start + len(slab)] = slab[:, part].T
                start += len(slab)
            yield frames
