"""The sampler's steps that hold the background fixed: events are born, die, move and stretch.

With its height integrated out, an event whose scans sum to x in HᵀΣ⁻¹r, for the residual r without
it, has the log odds (SLOPE x + OFFSET)² / 2 + BASE, plus a term for the count of its kind.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.prior import (
    NEGATIVE_PROBABILITY,
    TYPICAL_SIZES,
    TYPICAL_SPREAD,
    Marks,
)
from neurodecon.solvers.compiled import inline

# Columns of the table of odds, which has a row per mark. SPREAD is the height's posterior s.d.
SLOPE, OFFSET, BASE, SPREAD, ENERGY = range(5)
_LOG_SIZES = np.log(TYPICAL_SIZES)
_LOG_NEGATIVE = np.log(NEGATIVE_PROBABILITY / (1 - NEGATIVE_PROBABILITY))
_FAR_GREATER_ODDS = 5.0  # in logarithms
_POOL_SIZE = 1 << 15  # more than a run has scans


class Events(NamedTuple):
    """A chain's events. At most one begins at a scan."""

    marks: np.ndarray  # per scan; 0 where none begins
    heights: np.ndarray  # per scan: the activity at each scan of the event that begins there
    counts: np.ndarray  # per kind
    onsets: np.ndarray  # the first `counts.sum()` say where they begin
    match: np.ndarray  # HᵀΣ⁻¹r, with margins
    odds: np.ndarray


class Pools(NamedTuple):
    """Random numbers drawn ahead, of which a step reads a stretch from a random place."""

    log_uniform: np.ndarray
    gumbel: np.ndarray
    normal: np.ndarray
    offers: np.ndarray  # (2, size): brief and sustained marks


@lru_cache(maxsize=4)
def draw_pools(proposal: tuple[float, ...], kinds: tuple[int, ...]) -> Pools:
    rng = np.random.default_rng(0)
    quantiles = (np.arange(_POOL_SIZE) + 0.5) / _POOL_SIZE
    shares = [np.where(np.array(kinds) % 2 == sustained, proposal, 0) for sustained in (0, 1)]
    return Pools(
        rng.permutation(np.log(quantiles)).astype(np.float32),
        rng.permutation(-np.log(-np.log(quantiles))).astype(np.float32),
        rng.standard_normal(_POOL_SIZE, np.float32),
        np.array([np.searchsorted(np.cumsum(share), quantiles) for share in shares], np.int16),
    )


def new_events(tables: Marks, n_scans: int) -> Events:
    return Events(
        marks=np.zeros(tables.n_onsets, np.int16),
        heights=np.zeros(tables.n_onsets),
        counts=np.zeros(4, np.int64),
        onsets=np.zeros(n_scans + 1, np.int64),
        match=np.zeros(n_scans + 2 * tables.margin, np.float32),
        odds=np.zeros((tables.kind.size, ENERGY + 1)),
    )


@inline
def count_events(events: Events) -> int:
    return events.counts[0] + events.counts[1] + events.counts[2] + events.counts[3]


@inline
def clear_events(events: Events) -> None:
    for t in range(events.marks.size):
        events.marks[t] = 0
    for kind in range(events.counts.size):
        events.counts[kind] = 0


@inline
def add_responses(events: Events, tables: Marks, sign: float, residual: np.ndarray) -> None:
    n_scans = residual.size - 2 * tables.margin
    for event in range(count_events(events)):
        t = events.onsets[event]
        duration, first = uint64(tables.duration[events.marks[t]]), uint64(tables.margin + t)
        height = np.float32(sign * events.heights[t])
        for i in range(uint64(min(tables.responses.shape[1], n_scans - t))):
            residual[first + i] += height * tables.responses[duration, i]


@inline
def fill_odds(
    odds: np.ndarray,
    tables: Marks,
    energy: np.ndarray,
    noise_variance: float,
    typical: np.ndarray,
    atypical_spread: np.ndarray,
) -> None:
    """`typical` and `atypical_spread` are response peaks, for brief and for sustained events."""
    n_durations, precision = energy.size, 1 / noise_variance
    for mark in range(len(odds)):
        if tables.proposal[mark] == 0:
            odds[mark, BASE] = -np.inf
            continue
        atypical = mark >= n_durations
        duration = mark - n_durations * atypical
        sustained = int(duration > 1)
        size = atypical_spread[sustained] if atypical else TYPICAL_SPREAD * typical[sustained]
        spread = size / tables.peaks[duration]
        centre = 0.0 if atypical else 1 / TYPICAL_SPREAD  # in spreads
        narrowing = 1 / np.sqrt(1 + energy[duration] * precision * spread**2)
        odds[mark, SPREAD] = narrowing * spread
        odds[mark, SLOPE] = narrowing * spread * precision
        odds[mark, OFFSET] = narrowing * centre
        odds[mark, BASE] = tables.log_rate[mark] + np.log(np.float32(narrowing)) - 0.5 * centre**2
        odds[mark, ENERGY] = energy[duration]


@inline
def subtract_box(
    match: np.ndarray, overlap: np.ndarray, band: int, at: int, duration: int, height: float
) -> None:
    """Take a box that begins at index `at` out of the residual."""
    centre = overlap.size // 2
    first, rise, fall = uint64(at - band), uint64(centre - band), uint64(centre - band - duration)
    for i in range(uint64(2 * band + duration)):
        match[first + i] -= np.float32(height) * (overlap[rise + i] - overlap[fall + i])


@inline
def box_sum(match: np.ndarray, at: int, duration: int) -> float:
    total = match[uint64(at)]
    while duration > 1:
        duration -= 1
        total += match[uint64(at + duration)]
    return total


@inline
def _is_flank(
    match: np.ndarray, at: int, end: int, length: int, slope: np.float32, offset: np.float32
) -> bool:
    """Whether the same event has far greater odds at an index after `at`, up to `end`."""
    total = box_sum(match, at, length)
    bar = (slope * total + offset) ** 2 + 2 * _FAR_GREATER_ODDS
    for t in range(at, end):
        total += match[uint64(t + length)] - match[uint64(t)]
        if (slope * total + offset) ** 2 > bar:
            return True
    return False


@inline
def toggle_events(
    events: Events,
    tables: Marks,
    pools: Pools,
    overlap: np.ndarray,
    band: int,
    log_counts: np.ndarray,
    sustained: int,
    positive: bool,
    warming: bool,
) -> float:
    """At each scan, offer the birth or the death of a brief, or of a sustained, event.

    Returns Σ -log P(absent | all else) over the events that were there.

    Empty scans are all offered one random mark. An exact chain would draw one per scan, at several
    times the cost. While `warming` up, an event is not born on the flank of a far better place: in
    a clean series a tangle of small ones would form there.
    """
    marks, heights, counts, onsets, match, odds = events
    n_onsets, margin = marks.size, tables.margin
    at = np.random.randint(pools.log_uniform.size - n_onsets)
    offer = np.int64(pools.offers[sustained, np.random.randint(pools.offers.shape[1])])
    length, offered_kind = tables.duration[offer], tables.kind[offer]
    slope, offset = np.float32(odds[offer, SLOPE]), np.float32(odds[offer, OFFSET])
    support, n_events, t = 0.0, 0, 0
    while True:
        # Most scans are empty and stay so: skip them with as little work as possible.
        base = odds[offer, BASE] - tables.log_proposal[offer]
        bar = np.float32(-base - log_counts[offered_kind, counts[offered_kind]])
        running = box_sum(match, margin + t, length)
        while t < n_onsets and not marks[uint64(t)]:
            z = slope * running + offset
            if np.float32(0.5) * z * z > bar + pools.log_uniform[uint64(at + t)]:
                break
            running += match[uint64(margin + t + length)] - match[uint64(margin + t)]
            t += 1
        if t == n_onsets:
            return support
        mark = np.int64(marks[t])
        if not mark:
            height = odds[offer, SPREAD] * (slope * running + offset + pools.normal[at + t])
            allowed = t + length <= n_onsets and (height > 0 or not positive)
            if allowed and warming:
                end = margin + min(t + 3 * tables.shift, n_onsets - length)
                allowed = not _is_flank(match, margin + t, end, length, slope, offset)
            if allowed:
                subtract_box(match, overlap, band, margin + t, length, height)
                marks[t], heights[t] = offer, height
                counts[offered_kind] += 1
        elif tables.kind[mark] & 1 == sustained:
            duration, kind = tables.duration[mark], tables.kind[mark]
            total = box_sum(match, margin + t, duration) + heights[t] * odds[mark, ENERGY]
            log_odds = 0.5 * (odds[mark, SLOPE] * total + odds[mark, OFFSET]) ** 2
            log_odds += odds[mark, BASE] + log_counts[kind, counts[kind] - 1]
            support += log_odds if log_odds > 4 else np.log(1 + np.exp(np.float32(log_odds)))
            if tables.log_proposal[mark] - log_odds > pools.log_uniform[at + t]:
                subtract_box(match, overlap, band, margin + t, duration, -heights[t])
                marks[t] = 0
                counts[kind] -= 1
        onsets[n_events] = t
        n_events += marks[t] > 0
        t += 1


@inline
def move_events(
    events: Events,
    tables: Marks,
    pools: Pools,
    overlap: np.ndarray,
    band: int,
    log_counts: np.ndarray,
    stretch: bool,
    positive: bool,
) -> None:
    """Draw each event's position and height; first, with `stretch`, its duration and kind."""
    marks, heights, counts, onsets, match, odds = events
    n_onsets, n_durations, margin = marks.size, tables.peaks.size, tables.margin
    gumbel, shift = pools.gumbel, tables.shift
    n_events = count_events(events)
    for event in range(n_events):
        # They are visited in the order of their onsets, which is fair only if none overtakes.
        before = onsets[event - 1] if event else -1
        after = onsets[event + 1] if event + 1 < n_events else n_onsets
        old_onset = onset = onsets[event]
        old_mark = mark = np.int64(marks[onset])
        duration = tables.duration[mark]
        subtract_box(match, overlap, band, margin + onset, duration, -heights[onset])
        counts[tables.kind[mark]] -= 1
        marks[onset] = 0
        at = np.random.randint(gumbel.size - 2 * n_durations - shift)

        # Its start, its middle (rounded either way) or its end stays put, as `lever` is 0, 1 or 2.
        lever, rounding = ((at & 3) + 1) >> 1, at & 1
        anchor = onset + ((lever * duration + rounding) >> 1)
        best, total, previous = -np.inf, 0.0, n_onsets
        for length in range(1, n_durations if stretch else 0):
            start = anchor - ((lever * length + rounding) >> 1)
            if start < 0 or start + length > n_onsets:
                break
            total += match[uint64(margin + (start if start < previous else start + length - 1))]
            previous = start
            for atypical in range(2):
                option = uint64(length + atypical * n_durations)
                kind = uint64(2 * atypical + (length > 1))
                z = odds[option, SLOPE] * total + odds[option, OFFSET]
                score = 0.5 * z * z + odds[option, BASE] + log_counts[kind, uint64(counts[kind])]
                score += gumbel[uint64(at) + option]
                if score > best and before < start < after:
                    best, mark, onset, duration = score, np.int64(option), start, length

        # The window is placed at random, so every position in it would be offered the same choice.
        first = onset - np.int64(np.random.random() * shift)
        best, best_z, total = -np.inf, 0.0, box_sum(match, margin + max(first, 0), duration)
        for start in range(max(first, 0), min(first + shift, n_onsets - duration + 1)):
            z = odds[mark, SLOPE] * total + odds[mark, OFFSET]
            score = 0.5 * z * z + gumbel[uint64(at + 2 * n_durations + start - first)]
            if score > best and before < start < after:
                best, best_z, onset = score, z, start
            total += match[uint64(margin + start + duration)] - match[uint64(margin + start)]

        height = odds[mark, SPREAD] * (best_z + pools.normal[at])
        if positive and height < 0:
            onset, mark, height = old_onset, old_mark, heights[old_onset]
        marks[onset], heights[onset], onsets[event] = mark, height, onset
        counts[tables.kind[mark]] += 1
        subtract_box(match, overlap, band, margin + onset, tables.duration[mark], height)


@inline
def draw_typical(
    events: Events, tables: Marks, gumbel: np.ndarray, kind: int, unit: float, positive: bool
) -> float:
    """Draw the peak of a typical response, for brief (0) or sustained (1) events."""
    total = squares = 0.0
    for event in range(count_events(events)):
        onset = events.onsets[event]
        if tables.kind[events.marks[onset]] == kind:
            size = events.heights[onset] * tables.peaks[events.marks[onset]] / unit
            total, squares = total + size, squares + size * size
    at = np.random.randint(gumbel.size - 2 * TYPICAL_SIZES.size)
    best, chosen = -np.inf, 0.0
    for i in range(TYPICAL_SIZES.size):
        for side in range(2 - positive):
            inverse = (1 - 2 * side) / TYPICAL_SIZES[i]
            score = (total - 0.5 * squares * inverse) * inverse / TYPICAL_SPREAD**2
            score += gumbel[at + 2 * i + side] - (events.counts[kind] + 1) * _LOG_SIZES[i]
            score += _LOG_NEGATIVE if side else 0.0
            if score > best:
                best, chosen = score, (1 - 2 * side) * TYPICAL_SIZES[i]
    return chosen * unit
