"""The sums over a chain's draws, from which the posterior means follow."""

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.events import Events, count_events
from neurodecon.solvers.adaptive.prior import Backgrounds, Marks
from neurodecon.solvers.compiled import inline

# Posterior means per scan. BRIEF and SUSTAINED are probabilities, and their _SIZE rows hold
# probability times least-squares height.
MEAN, ONGOING, SQUARE, BRIEF, BRIEF_SIZE, SUSTAINED, SUSTAINED_SIZE = range(7)
# Posterior means per series. A _POWER is the mean square of that part's response.
NOISE_POWER, BRIEF_POWER, SUSTAINED_POWER, ONGOING_POWER = range(4)
AUTOCORRELATION, UNRESOLVED, SUPPORT, ROUNDS = range(4, 8)


@inline
def tally_events(
    events: Events,
    tables: Marks,
    energy: np.ndarray,
    weight: float,
    scans: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a draw of the events to the sums."""
    for event in range(count_events(events)):
        onset = events.onsets[event]
        duration, height = tables.duration[events.marks[onset]], events.heights[onset]
        unexplained = 0.0
        for t in range(onset, onset + duration):
            unexplained += events.match[uint64(tables.margin + t)]
        unshrunk = height + unexplained / energy[duration]
        totals[BRIEF_POWER + (duration > 1)] += weight * height**2 * tables.powers[duration]
        row = uint64(SUSTAINED if duration > 1 else BRIEF)
        for t in range(uint64(onset), uint64(onset + duration)):
            scans[MEAN, t] += weight * height
            scans[SQUARE, t] += weight * height * height
            scans[row, t] += weight
            scans[row + uint64(1), t] += weight * unshrunk


@inline
def tally_background(
    backgrounds: Backgrounds, row: int, variance: float, totals: np.ndarray
) -> None:
    totals[NOISE_POWER] += variance
    totals[ONGOING_POWER] += variance * backgrounds.ratio[row]
    totals[AUTOCORRELATION] += backgrounds.autocorrelation[row]
    totals[UNRESOLVED] += variance * backgrounds.unresolved[row]
    totals[ROUNDS] += 1
