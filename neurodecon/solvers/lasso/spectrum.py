"""Low-rank matrices as factors, singular values from a Gram matrix, and the choice of a rank."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neurodecon.parallel import blocks, resolve_jobs, thread_map

TILE = 512
# A Gram matrix squares the singular values, so below this share of the largest they are rounding.
RESOLUTION = 1e-6
_MEMORY = 5
_SAMPLE_SERIES = 1024


class LowRank(NamedTuple):
    """The matrix `courses @ loadings`."""

    courses: np.ndarray  # (rows, components)
    loadings: np.ndarray  # (components, series)

    def columns(self, part: slice | np.ndarray) -> np.ndarray:
        return self.courses @ self.loadings[:, part]

    def standardised(self) -> "LowRank":
        """The same matrix, with orthonormal courses scaled to an rms of 1.

        Signs are set so that each component's loadings have a positive sum.
        """
        scale = np.where(self.loadings.sum(axis=1) < 0, -1.0, 1.0) * np.sqrt(len(self.courses))
        return LowRank(self.courses * scale, self.loadings / scale[:, None])


class Extrapolation:
    """Anderson's acceleration of a fixed-point iteration on low-rank matrices.

    The next point is the mix of the last few results whose steps cancel best. An even sample of the
    series is enough to judge that.
    """

    def __init__(self, n_series: int) -> None:
        self._sample = slice(0, n_series, 1 + n_series // _SAMPLE_SERIES)
        self._history: deque[tuple[LowRank, np.ndarray]] = deque(maxlen=_MEMORY)

    def next_point(self, point: LowRank, result: LowRank, restart: bool) -> LowRank:
        if restart:
            self._history.clear()
        step = result.columns(self._sample) - point.columns(self._sample)
        self._history.append((result, step.ravel()))
        steps = np.array([step for _, step in self._history])
        gram = steps @ steps.T
        if not gram[-1, -1] > 0:
            return result
        mix = np.linalg.solve(
            gram + 1e-10 * np.diag(gram.diagonal() + gram[-1, -1]), np.ones(len(gram))
        )
        results = [result for result, _ in self._history]
        return LowRank(
            np.hstack(
                [share * r.courses for share, r in zip(mix / mix.sum(), results, strict=True)]
            ),
            np.vstack([r.loadings for r in results]),
        )


def left_singular(
    columns: Callable[[slice], np.ndarray], shape: tuple[int, int], n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, falling, and left vectors of the matrix whose parts `columns` gives."""
    n_rows, n_series = shape
    if n_series < n_rows:
        matrix = columns(slice(0, n_series))
        squares, right = np.linalg.eigh(matrix.T @ matrix)
        values = np.sqrt(np.maximum(squares[::-1], 0))
        return values, matrix @ right[:, ::-1] / np.where(values > 0, values, 1.0)

    def product(tile: slice) -> np.ndarray:
        part = columns(tile)
        return part @ part.T

    gram, tiles = np.zeros((n_rows, n_rows)), blocks(n_series, TILE)
    # A few tiles at a time bound the memory; they are summed in order, whatever the thread count.
    for wave in blocks(len(tiles), 2 * resolve_jobs(n_jobs)):
        for term in thread_map(product, tiles[wave], n_jobs):
            gram += term
    squares, left = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), left[:, ::-1]


def choose_rank(values: np.ndarray, noise_floor: float, threshold: float) -> int:
    """The last position above the floor at which a value exceeds the next by `threshold`."""
    above = values[:-1] > max(noise_floor, RESOLUTION * values[0])
    positions = np.flatnonzero(above & (values[:-1] > (1 + threshold) * values[1:]))
    return int(positions[-1]) + 1 if positions.size else 0
