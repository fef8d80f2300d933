"""What takes a chain to the bulk of the posterior quickly. None of it runs once draws are kept."""

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.events import (
    BASE,
    OFFSET,
    SLOPE,
    SPREAD,
    Events,
    box_sum,
    count_events,
    subtract_box,
)
from neurodecon.solvers.adaptive.sampling.prior import Marks
from neurodecon.solvers.compiled import inline

_MOST_MERGED = 12
# In log odds. The best single event is set against a mere draw, which would favour merging.
_MERGING_MARGIN = 2.5


@inline
def largest_size(events: Events, tables: Marks, duration: int, energy: float, sign: int) -> float:
    """The greatest least-squares peak, times `sign`, of the response to one such event."""
    match, margin = events.match, tables.margin
    largest, total = 0.0, box_sum(match, margin, duration)
    for t in range(margin, margin + events.marks.size - duration + 1):
        largest = max(largest, sign * total)
        total += match[uint64(t + duration)] - match[uint64(t)]
    return largest / energy * tables.peaks[duration]


@inline
def _best_event(
    events: Events, tables: Marks, log_counts: np.ndarray, first: int, end: int, positive: bool
) -> tuple[float, int, int, float]:
    """The log odds, onset, mark and height of the likeliest new event about [first, end)."""
    # A train of brief events that stands in for a sustained one falls short of its edges.
    first, end = max(first - tables.shift // 2, 0), min(end + tables.shift // 2, events.marks.size)
    odds, n_durations = events.odds, tables.peaks.size
    best = (-np.inf, 0, 0, 0.0)
    for start in range(first, end):
        if events.marks[start] > 0:
            continue
        # A sustained event that stands for them all begins near the first of them.
        longest = min(n_durations - 1, end - start) if start < first + 2 * tables.shift else 1
        total = 0.0
        for length in range(1, longest + 1):
            total += events.match[uint64(tables.margin + start + length - 1)]
            for mark in (length, length + n_durations):
                z, kind = odds[mark, SLOPE] * total + odds[mark, OFFSET], tables.kind[mark]
                score = 0.5 * z * z + odds[mark, BASE] + log_counts[kind, events.counts[kind]]
                if score > best[0] and (z > 0 or not positive):
                    best = (score, start, mark, odds[mark, SPREAD] * z)
    return best


@inline
def merge_events(
    events: Events,
    tables: Marks,
    overlap: np.ndarray,
    band: int,
    log_counts: np.ndarray,
    positive: bool,
) -> None:
    """Replace runs of neighbouring events by one event, wherever that is likelier.

    In a clean series two events that flank a true one fit too well for either to die or move.
    The list of onsets must be sorted, and is stale afterwards until events are toggled.
    """
    marks, heights, counts, onsets, match, odds = events
    n_events, margin, head = count_events(events), tables.margin, 0
    while head < n_events - 1:
        first = onsets[head]
        end, taken, present, merged = first + tables.duration[marks[first]], 0, 0.0, False
        while not merged and taken < min(_MOST_MERGED, n_events - head):
            if onsets[head + max(taken, 1)] > end + tables.shift:
                break
            onset = onsets[head + taken]
            mark = marks[onset]
            duration, kind = tables.duration[mark], tables.kind[mark]
            subtract_box(match, overlap, band, margin + onset, duration, -heights[onset])
            counts[kind] -= 1
            z = odds[mark, SLOPE] * box_sum(match, margin + onset, duration) + odds[mark, OFFSET]
            # The height is a draw, which falls short of its best value by a half on average.
            present += 0.5 * (z * z - (heights[onset] / odds[mark, SPREAD] - z) ** 2 + 1)
            present += odds[mark, BASE] + log_counts[kind, counts[kind]]
            marks[onset] = -mark  # set aside
            end, taken = max(end, onset + duration), taken + 1
            if taken > 1:
                score, start, mark, height = _best_event(
                    events, tables, log_counts, first, end, positive
                )
                merged = score > present + _MERGING_MARGIN
        for event in range(head, head + taken):
            onset = onsets[event]
            marks[onset] *= 0 if merged else -1
            if not merged:
                duration = tables.duration[marks[onset]]
                subtract_box(match, overlap, band, margin + onset, duration, heights[onset])
                counts[tables.kind[marks[onset]]] += 1
        if merged:
            marks[start], heights[start] = mark, height
            subtract_box(match, overlap, band, margin + start, tables.duration[mark], height)
            counts[tables.kind[mark]] += 1
        head += taken if merged else 1
