"""The sums over a chain's draws, from which the posterior means follow."""

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.events import (
    ENERGY,
    OFFSET,
    SLOPE,
    SPREAD,
    Events,
    box_sum,
    count_events,
)
from neurodecon.solvers.adaptive.sampling.prior import Backgrounds, Marks
from neurodecon.solvers.compiled import inline

# Posterior means per scan. BRIEF and SUSTAINED are probabilities, and their _SIZE rows hold
# probability times least-squares height.
MEAN, ONGOING, SQUARE, BRIEF, BRIEF_SIZE, SUSTAINED, SUSTAINED_SIZE = range(7)
# Posterior means per series. A _POWER is the mean square of that part's response.
NOISE_POWER, BRIEF_POWER, SUSTAINED_POWER, ONGOING_POWER = range(4)
AUTOCORRELATION, UNRESOLVED, SUPPORT, ROUNDS = range(4, 8)
_NEGLIGIBLE = 16.0  # in squared z-scores below the best scan's


@inline
def _tally_brief(
    events: Events, tables: Marks, overlap: np.ndarray, onset: int, weight: float, scans: np.ndarray
) -> None:
    """Share a brief event among the scans where it may lie, given all else.

    That has the mean of its draws, and far less of their scatter (Rao and Blackwell).
    """
    mark, height, centre = events.marks[onset], events.heights[onset], overlap.size // 2
    slope, offset = events.odds[mark, SLOPE], events.odds[mark, OFFSET]
    spread, energy = events.odds[mark, SPREAD], events.odds[mark, ENERGY]
    first, end = max(onset - tables.shift, 0), min(onset + tables.shift + 1, events.marks.size)
    greatest, total = 0.0, 0.0
    for stage in range(3):
        for t in range(first, end):
            if events.marks[t] and t != onset:
                continue
            lag = uint64(centre + t - onset)
            own = height * (overlap[lag] - overlap[lag - uint64(1)])
            match = events.match[uint64(tables.margin + t)] + own
            z = slope * match + offset
            if z * height < 0 and t != onset:
                continue
            if stage == 0:
                greatest = max(greatest, z * z)
            elif greatest - z * z < _NEGLIGIBLE:
                odds = np.exp(np.float32(0.5 * (z * z - greatest)))
                if stage == 1:
                    total += odds
                    continue
                share = weight * odds / total
                scans[MEAN, t] += share * spread * z
                scans[SQUARE, t] += share * spread * spread * (z * z + 1)
                scans[BRIEF, t] += share
                scans[BRIEF_SIZE, t] += share * match / energy


@inline
def tally_events(
    events: Events,
    tables: Marks,
    overlap: np.ndarray,
    weight: float,
    scans: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a draw of the events to the sums."""
    for event in range(count_events(events)):
        onset = events.onsets[event]
        mark, height = events.marks[onset], events.heights[onset]
        duration = tables.duration[mark]
        totals[BRIEF_POWER + (duration > 1)] += weight * height**2 * tables.powers[duration]
        if duration == 1:
            _tally_brief(events, tables, overlap, onset, weight, scans)
            continue
        unexplained = box_sum(events.match, tables.margin + onset, duration)
        unshrunk = height + unexplained / events.odds[mark, ENERGY]
        for t in range(uint64(onset), uint64(onset + duration)):
            scans[MEAN, t] += weight * height
            scans[SQUARE, t] += weight * height * height
            scans[SUSTAINED, t] += weight
            scans[SUSTAINED_SIZE, t] += weight * unshrunk


@inline
def tally_background(
    backgrounds: Backgrounds, row: int, variance: float, totals: np.ndarray
) -> None:
    totals[NOISE_POWER] += variance
    totals[ONGOING_POWER] += variance * backgrounds.ratio[row]
    totals[AUTOCORRELATION] += backgrounds.autocorrelation[row]
    totals[UNRESOLVED] += variance * backgrounds.unresolved[row]
    totals[ROUNDS] += 1
