"""Matrices on disk, so that memory does not grow with the size of a run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import RawIOBase
from pathlib import Path

import numpy as np

from neurodecon.memory import turned
from neurodecon.parallel import blocks

# Series per tile. It is also the unit of work, of resuming, and of what a thread holds.
TILE_WIDTH = 1024
_ITEM_BYTES = 4


@dataclass(frozen=True)
class DiskArray:
    """A float32 (rows, series) matrix stored in tiles, which is quick to read along either axis."""

    path: Path
    shape: tuple[int, int]
    origin: int = 0  # the bytes before it in the file

    @classmethod
    def create(cls, path: Path, shape: tuple[int, int], origin: int = 0) -> "DiskArray":
        """Make the file, keeping whatever it already holds."""
        with path.open("ab") as file:
            file.truncate(origin + shape[0] * shape[1] * _ITEM_BYTES)
        return cls(path, shape, origin)

    @property
    def tiles(self) -> list[slice]:
        return blocks(self.shape[1], TILE_WIDTH)

    def _offset(self, tile: slice, row: int) -> int:
        return (
            self.origin
            + (tile.start * self.shape[0] + row * (tile.stop - tile.start)) * _ITEM_BYTES
        )

    def write_tile(self, tile: slice, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._offset(tile, 0))
            file.write(np.ascontiguousarray(values, np.float32).data)

    def write_rows(self, start: int, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for tile in self.tiles:
                file.seek(self._offset(tile, start))
                file.write(np.ascontiguousarray(values[:, tile], np.float32).data)

    def write_series(self, slabs: Iterable[np.ndarray]) -> None:
        """Fill all tiles from consecutive slabs of (series, rows)."""
        slabs, pending = iter(slabs), np.empty((0, self.shape[0]), np.float32)
        for tile in self.tiles:
            while len(pending) < (width := tile.stop - tile.start):
                pending = np.concatenate([pending, next(slabs)])
            self.write_tile(tile, turned(pending[:width]))
            pending = pending[width:]
        for _ in slabs:  # a reader may find damage only at the end
            pass

    def _read(self, file: RawIOBase, tile: slice, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        values = np.empty((stop - start, tile.stop - tile.start), np.float32)
        file.seek(self._offset(tile, start))
        if file.readinto(values.data) != values.nbytes:
            raise OSError(f"{self.path} was cut short while in use")
        return values

    def read_tile(self, tile: slice, rows: slice = slice(None)) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            return self._read(file, tile, rows)

    def rows(self, rows: slice = slice(None)) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            return np.concatenate([self._read(file, tile, rows) for tile in self.tiles], axis=1)

    def slabs(self, n_values: int = 4_000_000) -> Iterator[np.ndarray]:
        """All rows, a few at a time."""
        return map(self.rows, blocks(self.shape[0], max(1, n_values // self.shape[1])))

    def columns(self, columns: slice | np.ndarray) -> np.ndarray:
        wanted = np.arange(self.shape[1])[columns]
        order, tiles = np.argsort(wanted, kind="stable"), self.tiles
        rising = wanted[order]
        if wanted.size and np.array_equal(wanted, np.r_[tile := tiles[wanted[0] // TILE_WIDTH]]):
            return self.read_tile(tile)
        values = np.empty((self.shape[0], wanted.size), np.float32)
        for index in np.unique(rising // TILE_WIDTH):
            tile = tiles[index]
            part = slice(*np.searchsorted(rising, [tile.start, tile.stop]))
            values[:, part] = self.read_tile(tile).take(rising[part] - tile.start, axis=1)
        return values if np.array_equal(wanted, rising) else values.take(np.argsort(order), axis=1)
