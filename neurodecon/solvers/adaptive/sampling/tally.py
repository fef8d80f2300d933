"""The sums over a chain's draws, from which the posterior means follow."""

from typing import Any, NamedTuple

import numpy as np

from neurodecon.solvers.adaptive.sampling.events import (
    LANES,
    NEVER,
    Chain,
    Odds,
    box_overlap,
    log_count,
    log_odds,
    room_for_events,
)
from neurodecon.solvers.adaptive.sampling.prior import ATYPICAL, SUSTAINED, TYPICAL, EventPrior
from neurodecon.solvers.kernels.compiled import inline
from neurodecon.solvers.kernels.simd import (
    SINGLES,
    at,
    greater_bits,
    largest,
    load,
    lowest_bit,
    magnitude,
    put,
    store,
    total,
    where_greater,
    without_lowest_bit,
)
from neurodecon.solvers.kernels.simd_math import exp, log


class Tally(NamedTuple):
    """A row per series, and but for the last four a column per scan."""

    chance: np.ndarray  # that a brief event lies at the scan
    unshrunk: np.ndarray  # that chance times the event's least-squares height
    brief: np.ndarray  # the activity of brief events
    sustained_chance: np.ndarray
    sustained: np.ndarray
    support: np.ndarray  # the sum over events of -log P(absent | all else)
    noise_power: np.ndarray  # these three are of the last round's background
    autocorrelation: np.ndarray
    fit: np.ndarray  # its log likelihood, less what the events that leave it cost


@inline
def _add(values: np.ndarray, place: int, added: Any) -> None:
    store(values, place, load(values, place) + added)


@inline
def _tally_sustained(
    prior: EventPrior, chain: Chain, odds: Odds, onset: int, tally: Tally, row: int
) -> None:
    mark, height = int(at(chain.marks, onset)), at(chain.heights, onset)
    duration = at(prior.duration, mark)
    z = height / at(odds.error, mark)
    put(tally.support, row, at(tally.support, row) + max(z * z / 2 + at(odds.base, mark), 0))
    for done in range(0, duration, SINGLES):
        covers = where_greater(float(duration - done), load(LANES, 0), 1.0, 0.0)
        place = row * chain.match.size + onset + done
        _add(tally.sustained_chance, place, covers)
        _add(tally.sustained, place, covers * height)


@inline
def tally_stretch(
    prior: EventPrior, chain: Chain, odds: Odds, first: int, tally: Tally, row: int
) -> None:
    """Add the events of a stretch to a row of the tally.

    Brief events are not counted as drawn. Each in turn is taken out, and last none, and what is
    added are the chances of a brief event at every onset then. By the formula of Georgii, Nguyen
    and Zessin that sum has the mean of the draws, and it has far less of their scatter.
    """
    present = greater_bits(load(chain.marks, first), 0.0) | 1 << SINGLES
    while present:
        lane, present = lowest_bit(present), without_lowest_bit(present)
        match, room = load(chain.match, first), room_for_events(prior, chain, first)
        kind = -1  # of the event that is taken out
        if lane < SINGLES:
            onset = first + lane
            kind = at(prior.kind, int(at(chain.marks, onset)))
            if kind == SUSTAINED:
                _tally_sustained(prior, chain, odds, onset, tally, row)
                continue
            match = match + at(chain.heights, onset) * box_overlap(chain, first, onset, 1)
            room = where_greater(magnitude(load(LANES, 0) - float(lane)), 0.5, room, 1.0)
        z, typical = log_odds(odds, 1, match, log_count(prior, chain, TYPICAL, kind == TYPICAL))
        other_z, other = log_odds(
            odds, 2, match, log_count(prior, chain, ATYPICAL, kind == ATYPICAL)
        )
        typical = where_greater(room, 0.5, typical, NEVER)
        other = where_greater(room, 0.5, other, NEVER)
        top = max(largest(where_greater(typical, other, typical, other)), 0.0)
        typical, other = exp(typical - top), exp(other - top)
        mass = total(typical + other) + exp(-top)
        typical, other = typical * (1 / mass), other * (1 / mass)
        place = row * chain.match.size + first
        _add(tally.chance, place, typical + other)
        _add(tally.unshrunk, place, (typical + other) * match * (1 / at(chain.energy, 1)))
        _add(
            tally.brief,
            place,
            typical * z * at(odds.error, 1) + other * other_z * at(odds.error, 2),
        )
        if lane < SINGLES:
            put(tally.support, row, at(tally.support, row) + top + log(mass))
