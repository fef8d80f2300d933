"""Cover the brain with tapered, overlapping windows, inside which series share evidence.

The windows' centres lie on a body-centred cubic lattice, which covers space with the fewest balls.
It runs through the centre of mass of the series. Every weight falls to zero with distance, so
neither the order in which the series are stored nor a single one of them changes much.
"""

from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.spatial import KDTree

# A window has this radius, unless it would then hold fewer or more series than these. It never
# reaches further than the width of a cortical area.
_USUAL_RADIUS_MM, _SERIES_IN_A_WINDOW, _LARGEST_RADIUS_MM = 12.0, (500, 1500), 25.0
# The edge of the lattice's cubes, in radii. A series then lies in about four windows.
_SPACING = 1.25
_SMALLEST_WINDOW = 0.18  # as a share of a typical window's total taper; smaller ones fade out
# The values of a group's windows. Large groups spare Python's overhead, for which threads queue.
GROUP_VALUES = 12_000_000
_REACH = 0.999  # as a share of a radius, so that no weight is zero
_N_NEAR = 22  # a ball of so many reaches the corners of a voxel
_COURSES_IN_A_WINDOW, _COURSES_IN_A_TABLE = 6, 12
FEWEST_SERIES = 4  # for each time course that a window gives
EDGE_MM = 3.0  # what an edge of a neighbour graph counts as
_PIVOTS, _DIMENSIONS = 16, 3


class Group(NamedTuple):
    """Some neighbouring windows, which are analysed together."""

    series: np.ndarray  # those that they cover and the nearest to each, as positions in `order`
    taper: csr_array  # (windows, series): 1 at a window's centre
    near: csr_array | None  # (series, series): weights of close neighbours; None in a table
    nearest: np.ndarray | None  # (series,): the closest of those neighbours
    fade: np.ndarray  # (windows,): below 1 for a window that holds few series
    n_courses: int  # for each window

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(windows, k): each window's tapered mean of (series, k) values."""
        return self.taper @ values / self.taper.sum(axis=1)[:, None]


def _cosine(distances: np.ndarray, radius: float) -> np.ndarray:
    return np.cos(np.pi / 2 * distances / radius).astype(np.float32)


def _taper(centres: np.ndarray, tree: KDTree, radius: float, rank: np.ndarray) -> csr_array:
    """(centres, series by `rank`): a cosine of their distance, which ends at the radius."""
    pairs = KDTree(centres).sparse_distance_matrix(tree, _REACH * radius, output_type="ndarray")
    places = pairs["i"].astype(np.int32), rank[pairs["j"]]
    return csr_array((_cosine(pairs["v"], radius), places), (len(centres), tree.n))


def _neighbours(tree: KDTree, radius: float, rank: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """For the series by `rank`: their weights for each other, and the nearest one to each.

    A series has a weight of 1 for itself, and is its own nearest if none lies within the radius.
    """
    first, second = tree.query_pairs(_REACH * radius, output_type="ndarray").T
    distances = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in tree.data.T.copy()))
    weights = _cosine(distances, radius) ** 2
    # The bits of a positive number rise with it. Among equal weights the last place wins.
    keys, best = weights.view(np.int32).astype(np.int64) * tree.n, np.arange(tree.n)
    np.maximum.at(best, first, keys + second)
    np.maximum.at(best, second, keys + first)
    nearest = np.empty_like(rank)
    nearest[rank] = rank[best % tree.n]
    half = csr_array((weights, (rank[first], rank[second])), (tree.n, tree.n))
    return half + half.T + eye_array(tree.n, dtype=np.float32), nearest


def _ball_radius(tree: KDTree, n_series: int) -> float:
    """The radius of a ball that holds so many series, away from the edges of the mask."""
    sample = tree.data[:: max(1, tree.n // 400)]
    radii = np.sort(tree.query(sample, [min(n_series, tree.n)])[0][:, 0])
    return max(float(radii[: radii.size // 2 + 1].mean()), 1e-3)


def _usual_radius(tree: KDTree) -> float:
    radius = _ball_radius(tree, _SERIES_IN_A_WINDOW[0])
    if radius < _USUAL_RADIUS_MM:
        radius = min(_USUAL_RADIUS_MM, _ball_radius(tree, _SERIES_IN_A_WINDOW[1]))
    return min(radius, _LARGEST_RADIUS_MM)


def _cubes_along_a_group(tree: KDTree, radius: float, n_scans: int) -> int:
    sizes = tree.query_ball_point(tree.data[:: 1 + tree.n // 50], radius, return_length=True)
    return max(1, int(np.cbrt(GROUP_VALUES / (2 * np.median(sizes) * n_scans))))


def _distinct(cubes: np.ndarray) -> np.ndarray:
    """The distinct rows, sorted. `np.unique` is slow over rows."""
    cubes = cubes[np.lexsort(cubes.T[::-1])]
    return cubes[np.r_[True, np.diff(cubes, axis=0).any(axis=1)]]


def _lattice_around(cubes: np.ndarray) -> np.ndarray:
    """The corners and the centres of these cubes and of all that touch them, in cubes."""
    steps = np.array(list(product((-1, 0, 1), repeat=cubes.shape[1])))
    corners = _distinct(np.concatenate(_distinct(cubes) + steps[:, None]))
    return np.concatenate([corners, corners + 0.5])


def _centred(coordinates: np.ndarray) -> np.ndarray:
    """In at most three dimensions, and rounded so that equal places compare as equal."""
    centred = coordinates - coordinates.mean(axis=0)
    if centred.shape[1] > _DIMENSIONS:
        centred = centred @ np.linalg.svd(centred, full_matrices=False)[2][:_DIMENSIONS].T
    return centred.round(4)


class Windows:
    """The windows over series at (series, dimensions) coordinates, in mm.

    Series with NaN coordinates have no place, and are fitted alone. An infinite radius makes one
    window of all series, wherever they lie, as for a table of regions. None chooses the radius.
    The number of scans decides how many windows are analysed at once.

    Attributes
    ----------
    order : numpy.ndarray
        The series sorted by place, with those that have none last. All else refers to this order.
    radius : float
        The radius in mm; 0 if no series shares evidence.
    groups : list of slice
        The windows that are analysed together; see `group`.
    is_shared : numpy.ndarray of bool
        Whether each series lies in a window.
    """

    def __init__(self, coordinates: np.ndarray, radius: float | None, n_scans: int) -> None:
        n_series = len(coordinates)
        placed = np.flatnonzero(np.isfinite(coordinates).all(axis=1))
        self.order, self.radius, self.groups = np.arange(n_series), 0.0, list[slice]()
        self.near: csr_array | None = None
        self._nearest = np.arange(0)
        self._taper, self._fade = csr_array((0, n_series), dtype=np.float32), np.ones(1)
        if radius == np.inf and n_series >= FEWEST_SERIES:
            self.radius, self.groups = np.inf, [slice(0, 1)]
            self._taper = csr_array(np.ones((1, n_series), np.float32))
        elif radius not in (0, np.inf) and placed.size >= FEWEST_SERIES:
            self._lay_out(_centred(coordinates[placed]), placed, radius, n_scans)
        self.is_shared = self._taper.sum(axis=0) > 0
        if not self.is_shared.any():
            self.radius, self.groups = 0.0, []

    def _lay_out(
        self, points: np.ndarray, placed: np.ndarray, radius: float | None, n_scans: int
    ) -> None:
        by_place = np.lexsort(points.T)
        tree = KDTree(points[by_place], leafsize=16, balanced_tree=False)
        self.radius = radius = radius or _usual_radius(tree)
        cubes = np.floor(tree.data / (_SPACING * radius) + 0.25)
        along_a_group = _cubes_along_a_group(tree, radius, n_scans)
        # Series of one group lie together, so that a chunk of series needs few groups.
        by_group = np.lexsort((cubes // along_a_group).T)
        self.order = np.r_[placed[by_place[by_group]], np.delete(self.order, placed)]
        rank = np.argsort(by_group).astype(np.int32)
        self.near, self._nearest = _neighbours(tree, min(_ball_radius(tree, _N_NEAR), radius), rank)

        lattice = _lattice_around(cubes)
        taper = _taper(lattice * _SPACING * radius, tree, radius, rank)
        total = taper.power(2).sum(axis=1)
        fade = np.minimum(total / (_SMALLEST_WINDOW * np.average(total, weights=total)) - 1, 1)
        kept = np.flatnonzero((fade > 0) & (np.diff(taper.indptr) >= FEWEST_SERIES))
        group = np.unique(lattice[kept] // along_a_group, axis=0, return_inverse=True)[1]
        kept, sizes = kept[np.argsort(group.ravel(), kind="stable")], np.bincount(group.ravel())
        self.groups = [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes).tolist()])]
        self._taper, self._fade = taper[kept], fade[kept]
        self._taper.resize((kept.size, self.order.size))
        self.near.resize((self.order.size, self.order.size))

    @property
    def n_courses(self) -> int:
        """For each window."""
        return _COURSES_IN_A_TABLE if self.near is None else _COURSES_IN_A_WINDOW

    @property
    def n_windows(self) -> int:
        return self._taper.shape[0]

    def group(self, windows: slice) -> Group:
        taper, fade = self._taper[windows], self._fade[windows]
        is_needed = np.zeros(self.order.size, bool)
        is_needed[taper.indices] = True
        if self.near is None:
            return Group(np.flatnonzero(is_needed), taper, None, None, fade, self.n_courses)
        is_needed[self._nearest[np.flatnonzero(is_needed)]] = True
        series = np.flatnonzero(is_needed)
        # Those that were just added may lack their own nearest, but have no weight.
        near, nearest = self.near[series][:, series], np.cumsum(is_needed)[self._nearest[series]]
        return Group(series, taper[:, series], near, nearest - 1, fade, self.n_courses)

    @cached_property
    def _groups_of_series(self) -> csr_array:
        ends = [0, *(windows.stop for windows in self.groups)]
        windows = np.ones(self.n_windows, np.float32), np.arange(self.n_windows), ends
        return (csr_array(windows, (len(self.groups), self.n_windows)) @ self._taper).T.tocsr()

    def groups_over(self, chunk: slice) -> list[int]:
        """The indices of the groups that cover any series of the chunk."""
        return np.unique(self._groups_of_series[chunk].indices).tolist()

    def with_neighbours(self, chunk: slice, n_echoes: int) -> tuple[np.ndarray, csr_array | None]:
        """The chunk's series and the neighbours that combining echoes needs, and their weights."""
        inside = np.arange(chunk.start, chunk.stop)
        if self.near is None or n_echoes == 1:
            return inside, None
        series = np.r_[inside, np.setdiff1d(self.near[chunk].indices, inside)]
        return series, self.near[series][:, series]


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
