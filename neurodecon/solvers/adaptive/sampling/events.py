"""One step of the Gibbs sampler, compiled: draw one event anew, given all the others.

The step looks at a *stretch* of 16 onsets, which is one vector for the processor. It takes out one
of the stretch's n events, or none, each with probability 1 / (n + 1). Then it puts in an event of
any onset in the stretch and of any mark, or none. So the same step adds, removes, moves, lengthens
and shortens events.

The *match* is HᵀΣ⁻¹r, for the residual r. With its height integrated out, an event whose scans
sum to x in the match has the log odds z² / 2 + base, where z = slope × x + offset. Its height is
then normal, with a mean of z × error and a standard deviation of `error`. Arrays over scans begin
with a margin of one stretch.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from neurodecon.solvers.adaptive.sampling.prior import POOL_SIZE, EventPrior
from neurodecon.solvers.kernels.compiled import inline
from neurodecon.solvers.kernels.simd import (
    SINGLES,
    at,
    count_bits,
    greater_bits,
    largest,
    load,
    lowest_bit,
    magnitude,
    put,
    store,
    where_greater,
    without_lowest_bit,
    zeros_for,
)
from neurodecon.solvers.kernels.simd_math import log

NEVER = -1e30  # the logarithm of a probability of 0
LANES = np.arange(SINGLES, dtype=np.float32)
# The log odds of drawing no event, by the number of others in the stretch. They are above 0, since
# a stretch with one event fewer is likelier to be chosen as it stands.
_LOG_ODDS_OF_NONE = np.log1p(1 / np.arange(1, SINGLES + 2, dtype=np.float32))
_ONE, _HALF = float32(1), float32(0.5)  # with Python's numbers, numba would work in doubles


class Chain(NamedTuple):
    """One series' events, and what they leave. With a further first axis, those of many series."""

    marks: np.ndarray  # per scan: of the event that begins there
    heights: np.ndarray  # per scan: likewise
    counts: np.ndarray  # per kind: of its events
    sums: np.ndarray  # per kind: of its heights
    typical: np.ndarray  # one value, like the next two: the typical height
    misfit: np.ndarray  # rᵀΣ⁻¹r
    state: np.ndarray  # of the random number generator
    match: np.ndarray
    overlap: np.ndarray  # these two are as in `EventPrior`, under the series' own Σ
    energy: np.ndarray


class Odds(NamedTuple):
    """A value for each mark; see the module's docstring."""

    slope: np.ndarray
    offset: np.ndarray
    base: np.ndarray
    error: np.ndarray
    least_z: np.ndarray  # below which it would be too small to count as an event
    positive: bool  # whether heights must be


@inline
def draw_place(chain: Chain) -> Any:
    """A place in the pools, by Knuth's linear congruential generator."""
    state = at(chain.state, 0) * uint64(6364136223846793005) + uint64(1442695040888963407)
    put(chain.state, 0, state)
    return np.int64(state >> uint64(40)) & (POOL_SIZE - 1)


@inline
def log_count(prior: EventPrior, chain: Chain, kind: int, n_left_out: int) -> float:
    """What the chain's events of a kind add to the log odds of another."""
    return at(prior.log_counts, kind * (prior.n_onsets + 1) + at(chain.counts, kind) - n_left_out)


@inline
def fill_odds(prior: EventPrior, chain: Chain, odds: Odds, n_marks: int, variance: float) -> None:
    """For the first marks, given the factor on Σ and the chain's typical height."""
    precision = _ONE / float32(variance)
    for mark in range(1, n_marks):
        spread = at(chain.typical, 0) * at(prior.spread, mark)
        centre = at(prior.centre, mark) / at(prior.spread, mark)
        energy = at(chain.energy, at(prior.duration, mark)) * precision
        narrowing = _ONE / np.sqrt(_ONE + energy * spread * spread)
        put(odds.error, mark, narrowing * spread)
        put(odds.least_z, mark, at(prior.least, mark) / (narrowing * at(prior.spread, mark)))
        put(odds.slope, mark, narrowing * spread * precision)
        put(odds.offset, mark, narrowing * centre)
        put(odds.base, mark, at(prior.log_rate, mark) + log(narrowing) - _HALF * centre * centre)


@inline
def log_odds(odds: Odds, mark: int, matches: Any, of_count: float) -> tuple[Any, Any]:
    """For a stretch of onsets: z and the log odds, given the `log_count` of the mark's kind."""
    z = at(odds.slope, mark) * matches + at(odds.offset, mark)
    score = 0.5 * z * z + (at(odds.base, mark) + of_count)
    return z, where_greater(
        z if odds.positive else magnitude(z), at(odds.least_z, mark), score, NEVER
    )


@inline
def box_match(chain: Chain, onset: int, duration: int) -> Any:
    match = float32(0)
    for scan in range(onset, onset + duration):
        match += at(chain.match, scan)
    return match


@inline
def box_overlap(chain: Chain, first: int, onset: int, duration: int) -> Any:
    """What a box of height 1 takes from the match, in the stretch that begins at `first`."""
    place = chain.overlap.size // 2 + first - onset
    return load(chain.overlap, place) - load(chain.overlap, place - duration)


@inline
def room_for_events(prior: EventPrior, chain: Chain, first: int) -> Any:
    """For a stretch of onsets: the longest event that could begin there."""
    scans = load(LANES, 0) + float32(first - SINGLES)
    room = where_greater(scans, -0.5, float32(prior.n_onsets) - scans, 0.0)
    return where_greater(load(chain.marks, first), 0.0, 0.0, room)


@inline
def _change(prior: EventPrior, chain: Chain, onset: int, mark: Any, sign: int) -> None:
    """Put in, or with a negative sign take out, the event whose height stands at this onset."""
    duration, kind = at(prior.duration, mark), at(prior.kind, mark)
    height, match = float32(sign) * at(chain.heights, onset), box_match(chain, onset, duration)
    gain = height * (match + match - height * at(chain.energy, duration))
    put(chain.misfit, 0, at(chain.misfit, 0) - gain)
    put(chain.counts, kind, at(chain.counts, kind) + sign)
    put(chain.sums, kind, at(chain.sums, kind) + height)
    put(chain.marks, onset, mark * (sign > 0))
    for first in range(SINGLES, SINGLES + prior.n_onsets, SINGLES):
        taken = height * box_overlap(chain, first, onset, duration)
        store(chain.match, first, load(chain.match, first) - taken)


@inline
def redraw_event(prior: EventPrior, chain: Chain, odds: Odds, first: int, n_marks: int) -> None:
    """The step, for the stretch that begins at `first`, among the events of the first marks."""
    marks = load(chain.marks, first)
    present = greater_bits(marks, 0.0) & greater_bits(float(n_marks), marks)
    n_others = count_bits(present)
    taken = draw_place(chain) * (n_others + 1) // POOL_SIZE
    if taken < n_others:
        for _ in range(taken):
            present = without_lowest_bit(present)
        onset, n_others = first + lowest_bit(present), n_others - 1
        _change(prior, chain, onset, np.int64(at(chain.marks, onset)), -1)

    # The choice whose log odds plus a Gumbel variable are greatest is a fair draw.
    place, room = draw_place(chain), room_for_events(prior, chain, first)
    matches, choices, length = zeros_for(chain.match), zeros_for(chain.match), 0
    best = choices + (at(prior.gumbel, place) + at(_LOG_ODDS_OF_NONE, n_others))
    names = load(LANES, 0)  # of each choice: its mark times the lanes, plus its lane
    for mark in range(1, n_marks):
        while length < at(prior.duration, mark):
            matches = matches + load(chain.match, first + length)
            length, room = length + 1, room - 1.0
        score = log_odds(odds, mark, matches, log_count(prior, chain, at(prior.kind, mark), 0))[1]
        score = score + load(prior.gumbel, place + mark * SINGLES)
        score, names = where_greater(room, -0.5, score, NEVER), names + float(SINGLES)
        choices = where_greater(score, best, names, choices)
        best = where_greater(score, best, score, best)
    if greater_bits(choices, 0.0):
        choice: Any = np.int64(largest(where_greater(largest(best), best, 0.0, choices)))
        mark, onset = choice // SINGLES, first + choice % SINGLES
        z = at(odds.slope, mark) * box_match(chain, onset, at(prior.duration, mark))
        z += at(odds.offset, mark) + at(prior.normal, draw_place(chain))
        put(chain.heights, onset, at(odds.error, mark) * (abs(z) if odds.positive else z))
        _change(prior, chain, onset, mark, 1)


@inline
def replace_events(prior: EventPrior, chain: Chain, first: int, marks: Any, heights: Any) -> None:
    """Take out all events of a stretch, and put in those that have these marks and heights."""
    for sign in range(-1, 2, 2):
        present = greater_bits(load(chain.marks, first), 0.0)
        while present:
            onset, present = first + lowest_bit(present), without_lowest_bit(present)
            _change(prior, chain, onset, np.int64(at(chain.marks, onset)), sign)
        store(chain.marks, first, marks)
        store(chain.heights, first, heights)
