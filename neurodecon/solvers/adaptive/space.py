"""Cut series that lie in space into compact chunks, each with a rim of its neighbours."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

# A parcel's radius is that of a ball of this many series, which makes parcels of about 50 before
# any are united: enough to lift a response as large as the noise well above it. It stays between
# the width of a gyrus and that of an area.
_SERIES_IN_A_BALL, _RADIUS_MM = 150, (9.0, 20.0)
_RIM_PER_SERIES = 1.5
EDGE_MM = 3.0  # what an edge of a neighbour graph counts as
_PIVOTS, _DIMENSIONS = 16, 3


class Space:
    """Series at (series, dimensions) coordinates in mm; NaN where a series has no place.

    `order` lists them so that each stretch of `width` is compact. Those without a neighbour within
    the radius come last, and `coordinates`, which are in that order, leave them out.
    """

    def __init__(self, coordinates: np.ndarray, radius: float | None, width: int) -> None:
        placed = np.flatnonzero(np.isfinite(coordinates).all(axis=1))
        self.radius = radius or 0.0
        if placed.size > 1 and radius != 0:
            tree = KDTree(coordinates[placed])
            if radius is None:
                sample = tree.data[:: max(1, placed.size // 500)]
                ball = tree.query(sample, [min(_SERIES_IN_A_BALL, placed.size)])[0]
                self.radius = round(float(np.clip(np.median(ball), *_RADIUS_MM)), 1)
            placed = placed[tree.query(tree.data, [2])[0][:, 0] <= self.radius]
        else:
            placed = placed[:0]
        placed = _bisect(coordinates, placed, width)
        self.order = np.r_[placed, np.delete(np.arange(len(coordinates)), placed)]
        self.coordinates, self._width = coordinates[placed], width
        # The box around each stretch.
        starts = np.arange(0, placed.size, width)
        self._lows, self._highs = (
            x.reduceat(self.coordinates, starts) for x in (np.minimum, np.maximum)
        )

    @property
    def n_placed(self) -> int:
        return len(self.coordinates)

    def with_rim(self, chunk: slice) -> np.ndarray:
        """The chunk's placed series and then those nearest to them, as positions in `order`."""
        core = np.arange(chunk.start, min(chunk.stop, self.n_placed))
        if not core.size:
            return core
        points = self.coordinates[core]
        low, high = points.min(axis=0) - self.radius, points.max(axis=0) + self.radius
        touching = np.flatnonzero(((self._highs >= low) & (self._lows <= high)).all(axis=1))
        near = (touching[:, None] * self._width + np.arange(self._width)).ravel()
        near = near[near < self.n_placed]
        near = near[
            ((self.coordinates[near] >= low) & (self.coordinates[near] <= high)).all(axis=1)
        ]
        near = near[(near < chunk.start) | (near >= chunk.stop)]
        distances = KDTree(points).query(self.coordinates[near])[0]
        closest = np.argsort(distances, kind="stable")
        closest = closest[: int(_RIM_PER_SERIES * (chunk.stop - chunk.start)) + _SERIES_IN_A_BALL]
        return np.r_[core, np.sort(near[closest[distances[closest] <= self.radius]])]


def _bisect(coordinates: np.ndarray, series: np.ndarray, width: int) -> np.ndarray:
    """Halve along the longest side, always after a whole number of chunks."""
    if series.size <= width:
        return np.sort(series)
    points = coordinates[series]
    ordered = series[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    cut = -(-series.size // width) // 2 * width
    return np.concatenate([_bisect(coordinates, half, width) for half in np.split(ordered, [cut])])


def graph_coordinates(graph: Any) -> np.ndarray:
    """Places whose distances follow those along a graph's edges, by scaling from a few pivots."""
    edges = csr_array(graph) != 0
    labels = csgraph.connected_components(edges, directed=False)[1]
    coordinates, offset = np.full((labels.size, _DIMENSIONS), np.nan), 0.0
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        part, pivots, steps = edges[members][:, members], [0], list[np.ndarray]()
        while len(steps) < min(_PIVOTS, members.size):
            steps.append(csgraph.dijkstra(part, False, pivots[-1], unweighted=True))
            pivots.append(int(np.min(steps, axis=0).argmax()))
        squares = np.square(EDGE_MM * np.array(steps))
        centred = -0.5 * (squares - squares[:, pivots[:-1]].mean(axis=1, keepdims=True))
        centred -= centred.mean(axis=0)
        values, axes = np.linalg.eigh(centred[:, pivots[:-1]])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:_DIMENSIONS]
        places = np.zeros((members.size, _DIMENSIONS))
        places[:, : kept.size] = centred.T @ axes[:, kept] / np.sqrt(values[kept])
        # Far enough apart that nothing is shared between the graph's separate parts.
        places[:, 0] += offset - places[:, 0].min()
        coordinates[members], offset = places, places[:, 0].max() + 1000
    return coordinates
