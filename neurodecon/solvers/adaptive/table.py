"""The events of a whole run: those of neighbouring series that happen together, as one row each."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from neurodecon.memory import turned
from neurodecon.solvers.adaptive.gaussian import TINY
from neurodecon.solvers.kernels.compiled import bare_kernel

_N_NEAREST = 6
_FARTHEST_NEIGHBOUR = 3.0  # times the usual distance to the nearest one, which spans thick slices
# A row that noise could well give is listed only if it covers this share of the series.
_LEAST_SHARE = 1e-3
SIGNIFICANT = 0.05
MOST_PATTERNS, _LEAST_RECURRENCES, _WEIGHT_IF_SIGNIFICANT = 4, 3, 5.0
_PATTERN_OVERLAP, _PATTERN_CANDIDATES = 0.4, 300  # Dice's coefficient; the largest rows


class Stretches(NamedTuple):
    """The events of single series, sorted by series and time."""

    series: np.ndarray
    start: np.ndarray
    length: np.ndarray
    amplitude: np.ndarray
    significance: np.ndarray  # -log p against noise
    significance_ongoing: np.ndarray


class EventTable(NamedTuple):
    """One entry per row, in the order of time; `members` and `row_of` say what each covers."""

    start: np.ndarray  # in scans, like the length
    length: np.ndarray
    amplitude: np.ndarray
    size: np.ndarray
    peak: np.ndarray  # the series in which it stands out most from the noise
    p: np.ndarray
    p_ongoing: np.ndarray
    members: Stretches
    row_of: np.ndarray  # per member
    n_series: int  # that have any event, listed or not

    def coverage(self, n_series: int) -> csr_array:
        """(rows, series): 1 where a row covers a series."""
        entries = (np.ones(self.row_of.size, bool), (self.row_of, self.members.series))
        return coo_array(entries, (self.p.size, n_series)).tocsr().astype(np.float32)

    def labels(self, tile: slice, n_scans: int) -> np.ndarray:
        """(scans, series of the tile): the row that covers each value, counted from 1."""
        part = slice(*self.members.series.searchsorted(np.array([tile.start, tile.stop], np.int32)))
        series, start, length = (values[part] for values in self.members[:3])
        scans = np.arange(length.sum()) + np.repeat(start - np.cumsum(length) + length, length)
        labels = np.zeros((n_scans, tile.stop - tile.start), np.float32)
        labels[scans, np.repeat(series - tile.start, length)] = np.repeat(
            self.row_of[part] + 1, length
        )
        return labels


def _runs_of_one_sign(events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series, first scan and length of each run of non-zeros of one sign, in order."""
    signs = np.zeros((len(events), events.shape[1] + 2), np.int8)
    np.subtract(events > 0, events < 0, out=signs[:, 1:-1], dtype=np.int8)
    series, scans = np.divmod(np.flatnonzero(signs[:, 1:] != signs[:, :-1]), signs.shape[1] - 1)
    begins = np.flatnonzero(signs[series, scans + 1])
    return series[begins], scans[begins], scans[begins + 1] - scans[begins]


def find_stretches(tiles: Iterable[tuple[int, np.ndarray, Sequence[np.ndarray]]]) -> Stretches:
    """From each tile's first series, its (scans, series) events, and their two significances."""
    parts = []
    for first, events, significances in tiles:
        events = turned(events)
        series, start, length = _runs_of_one_sign(events)
        edges = np.cumsum(length) - length
        inside = np.divmod(np.flatnonzero(events != 0), events.shape[1])
        columns = [values.astype(np.int32) for values in (first + series, start, length)]
        columns.append((np.add.reduceat(events[inside], edges) / length).astype(np.float32))
        for significance in significances:
            values = significance.T[inside]
            mean = (np.add.reduceat(values, edges) / length).astype(np.float32)
            # A long event gains nothing from a sure, brief one that lies inside it.
            is_alike = values >= np.repeat(mean, length) / 2
            columns.append(mean * (2 * np.add.reduceat(is_alike, edges, dtype=int) >= length))
        parts.append(columns)
    return Stretches(*map(np.concatenate, zip(*parts, strict=True)))


def _neighbours(coordinates: np.ndarray) -> csr_array:
    placed = np.flatnonzero(np.isfinite(coordinates).all(axis=1))
    shape = (len(coordinates),) * 2
    if placed.size < 2:
        return csr_array(shape)
    ranks = range(2, min(_N_NEAREST + 1, placed.size) + 1)
    tree = KDTree(coordinates[placed], balanced_tree=False)
    distances, nearest = tree.query(tree.data, ranks)
    close = distances <= _FARTHEST_NEIGHBOUR * np.median(distances[:, 0])
    pairs = (placed[np.nonzero(close)[0]], placed[nearest[close]])
    graph = coo_array((np.ones(pairs[0].size, bool), pairs), shape)
    return (graph + graph.T).tocsr()


@bare_kernel
def _grow(
    found: Stretches,
    firsts: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    near: np.ndarray,
    groups: np.ndarray,
    searched: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """Let each seed take the connected stretches that lie mostly within a scan of its own time.

    They are held against the seed rather than each other, or dense activity would chain up into
    one event that lasts the whole run. `groups` comes filled with -1, as does `searched`, the last
    group for which each series was searched. `waiting` is room.
    """
    n_groups = 0
    for seed in order:
        if groups[seed] >= 0:
            continue
        early, late = found.start[seed] - 1, found.start[seed] + found.length[seed] + 1
        groups[seed], waiting[0], n_waiting = n_groups, seed, 1
        while n_waiting:
            n_waiting -= 1
            series = found.series[waiting[n_waiting]]
            for link in range(starts[series], starts[series + 1]):
                if searched[near[link]] == n_groups:
                    continue
                searched[near[link]] = n_groups
                first, end = firsts[near[link]], firsts[near[link] + 1]
                index, count = first - 1, end - first
                while count:  # to the last one that begins before `late`, by halving
                    step = (count + 1) // 2
                    index += step * (found.start[index + step] < late)
                    count //= 2
                while index >= first and found.start[index] + found.length[index] > early:
                    start, length = found.start[index], found.length[index]
                    overlap = min(late, start + length) - max(early, start)
                    is_free = 2 * overlap >= length and groups[index] < 0
                    if is_free and (found.amplitude[index] > 0) == (found.amplitude[seed] > 0):
                        groups[index], waiting[n_waiting] = n_groups, index
                        n_waiting += 1
                    index -= 1
        n_groups += 1


def _seed_order(found: Stretches, strength: np.ndarray) -> np.ndarray:
    """The times that hold the most strength over the run come first: they are the typical ones."""
    # The lengths that occur, numbered from 1.
    lengths = np.cumsum(np.bincount(found.length, minlength=1) > 0, dtype=np.int32)
    times = 2 * (found.start * (lengths[-1] + 1) + lengths[found.length]) + (found.amplitude > 0)
    held = np.bincount(times, strength * found.length)
    ranks = np.minimum(np.argsort(np.argsort(-held, kind="stable")), np.count_nonzero(held))
    # Small integers are sorted without comparisons.
    return np.argsort(ranks.astype(np.min_scalar_type(ranks.max(initial=0)))[times], kind="stable")


def _group(found: Stretches, coordinates: np.ndarray, strength: np.ndarray) -> np.ndarray:
    graph = _neighbours(coordinates)
    firsts = np.searchsorted(found.series, np.arange(len(coordinates) + 1, dtype=np.int32))
    starts, near = (values.astype(np.int32) for values in (graph.indptr, graph.indices))
    order, groups = _seed_order(found, strength), np.full(strength.size, -1, np.int32)
    searched = np.full(len(coordinates), -1, np.int32)
    _grow(found, firsts, order, starts, near, groups, searched, np.empty_like(groups))
    return groups


def _describe(members: Stretches, strength: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    """Each row's first scan, length, size and peak.

    Its ends are the mean ends of its members, among which the strong and significant count most.
    """
    weight = np.sqrt(strength) * np.maximum(members.significance, 0.1) + TINY
    total = np.bincount(groups, weight)
    start, stop = (
        np.rint(np.bincount(groups, weight * ends) / total).astype(np.int32)
        for ends in (members.start, members.start + members.length)
    )
    # Repeated entries become one, so each row is left with one for each of its series.
    entries = strength * members.length + TINY, (groups, members.series)
    held = csr_array(entries, (total.size, members.series.max(initial=0) + 1))
    size = np.diff(held.indptr)
    greatest = np.maximum.reduceat(held.data, held.indptr[:-1])
    peak = np.maximum.reduceat(
        held.indices * (held.data == np.repeat(greatest, size)), held.indptr[:-1]
    )
    return [start, np.maximum(stop - start, 1), size, peak]


def _least_p(significance: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    greatest = np.zeros(n_groups, np.float32)
    np.maximum.at(greatest, groups, significance)
    return np.exp(-greatest, dtype=float)


def tabulate(found: Stretches, coordinates: np.ndarray, error: np.ndarray) -> EventTable:
    """Per series, `coordinates` give its place or NaN, and `error` that of an event's height."""
    n_series, n_with_events = len(coordinates), int(np.count_nonzero(np.bincount(found.series)))
    strength = np.square(found.amplitude / np.maximum(error[found.series], 1e-15))
    groups = _group(found, coordinates, strength)
    counts = np.bincount(groups)
    # A course's event is sure, but a few series may follow that course by chance. So a row is no
    # surer than its size in the series that it covers, corrected for all places of the run. They
    # share their noise, so they count as the root of their number.
    ceiling = np.bincount(groups, strength * found.length) / np.sqrt(4 * counts) - np.log(n_series)
    p = np.maximum(
        _least_p(found.significance, groups, counts.size), np.exp(-np.maximum(ceiling, 0))
    )
    # What stands out from the run's fluctuations must stand out from its noise first.
    p_ongoing = np.maximum(_least_p(found.significance_ongoing, groups, counts.size), p)
    listed = (p < 1) | (counts >= _LEAST_SHARE * n_series)
    is_listed = listed[groups]
    for index, name in enumerate(found._fields):  # one at a time, as there may be millions
        found = found._replace(**{name: found[index][is_listed]})
    strength, counts = strength[is_listed], counts[listed]
    p, p_ongoing = p[listed], p_ongoing[listed]
    groups = (np.cumsum(listed, dtype=np.int32) - 1)[groups[is_listed]]
    start, length, size, peak = _describe(found, strength, groups)
    amplitude = np.bincount(groups, found.amplitude) / counts
    order = np.lexsort((-size, start))
    columns = [values[order] for values in (start, length, amplitude, size, peak, p, p_ongoing)]
    row_of = np.argsort(order).astype(np.int32)[groups]
    return EventTable._make([*columns, found, row_of, n_with_events])


def recurring_patterns(table: EventTable, coverage: csr_array) -> np.ndarray:
    """Per row, its group of at least three rows that cover much the same series, from 1; else 0.

    The patterns that cover the most come first, and significant rows count several times over.
    """
    patterns = np.zeros(table.p.size, int)
    weight = table.size * np.where(table.p <= SIGNIFICANT, _WEIGHT_IF_SIGNIFICANT, 1.0)
    candidates = np.argsort(-weight, kind="stable")[:_PATTERN_CANDIDATES]
    common = (coverage[candidates] @ coverage.T).tocoo()
    seeds, rows = candidates[common.row], common.col
    alike = 2 * common.data >= _PATTERN_OVERLAP * (table.size[seeds] + table.size[rows])
    alike &= table.size[seeds] >= _LEAST_SHARE * coverage.shape[1]
    alike &= (table.amplitude[seeds] > 0) == (table.amplitude[rows] > 0)
    seeds, rows = seeds[alike], rows[alike]
    for pattern in range(1, MOST_PATTERNS + 1):
        free = (patterns[seeds] == 0) & (patterns[rows] == 0)
        free &= np.bincount(seeds[free], minlength=patterns.size)[seeds] >= _LEAST_RECURRENCES
        if not free.any():
            break
        best = np.bincount(seeds[free], weight[rows[free]]).argmax()
        patterns[rows[free & (seeds == best)]] = pattern
    return patterns
