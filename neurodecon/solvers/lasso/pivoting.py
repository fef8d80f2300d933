"""The exact LASSO at given values of λ, by block pivoting from a nearby solution.

Where a support breaks the optimality conditions at the next λ, scans must enter or leave. The
homotopy takes these changes one at a time. Changes far apart in time hardly affect each other, so
here the first of every neighbourhood is taken at once. A support is accepted only when it meets
all the conditions; if guessing does not get there, the homotopy does.

Each round solves every unfinished series' system once, with supports of like size side by side.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.kernels.compiled import inline, kernel
from neurodecon.solvers.kernels.simd import (
    LANES,
    aligned_zeros,
    at,
    count_bits,
    greater_bits,
    load,
    lowest_bit,
    magnitude,
    put,
    splat,
    store,
    where_greater,
    without_lowest_bit,
)
from neurodecon.solvers.lasso.support_lines import (
    SINGLES,
    STRIP,
    WORD,
    Gram,
    Lines,
    exact_line,
    fill_lane,
    packed_gram,
    rough,
    screen_residual,
    solve_lines,
    workspace,
)

# Rounding must not let a copy of an active column enter.
_SLACK = 1 + 1e-10
_GUESSES = 24
_STEPS_PER_SCAN = 50
# What one operation in single precision may lose: this share of its terms, or all below this size.
_ROUNDING, _UNDERFLOW = 2.0**-24, 1e-30
# The rows of a survey.
_NOW, _NEXT, _LEVELS, _RATES = (row * LANES for row in range(4))


class GridSolution(NamedTuple):
    coef: np.ndarray  # (scans, series), at the last λ
    selected: np.ndarray  # (scans, series): the sum of the fractions at which a scan is non-zero
    converged: np.ndarray  # (series,)


class _Problem(NamedTuple):
    gram: Gram
    positive: bool
    neighbourhood: int
    guesses: int
    steps: int
    fractions: np.ndarray  # with a spare one at the end
    remaining: np.ndarray  # the sum of the fractions from each on


class _Search(NamedTuple):
    """Where each series stands. Series are the first axis."""

    targets: np.ndarray
    rough_targets: np.ndarray
    peaks: np.ndarray  # of the targets' magnitudes
    scales: np.ndarray
    signs: np.ndarray  # the bits of the support and of its negative part; then both as accepted
    sizes: np.ndarray
    stages: np.ndarray  # indices of the fractions
    attempts: np.ndarray
    coef: np.ndarray
    selected: np.ndarray
    converged: np.ndarray
    # The scans that break the conditions in one series, and the λ at which each began to.
    scans: np.ndarray
    knots: np.ndarray
    falls: np.ndarray  # whether it would enter below zero
    survey: np.ndarray  # see `_survey`


@inline
def _survey(lines: Lines, depth: int, survey: np.ndarray) -> None:
    """For all lanes at once, sum the sizes of the levels and of the rates.

    Replace the present and the next λ by the least signed coefficient there, or by 0.
    """
    now, following = load(survey, _NOW), load(survey, _NEXT)
    least = next_least = levels = rates = splat(0.0)
    for i in range(0, depth * LANES, LANES):
        level, rate, sign = load(lines.level, i), load(lines.rate, i), load(lines.signs, i)
        value, next_value = sign * (level - now * rate), sign * (level - following * rate)
        least = where_greater(least, value, value, least)
        next_least = where_greater(next_least, next_value, next_value, next_least)
        levels, rates = levels + magnitude(level), rates + magnitude(rate)
    store(survey, _NOW, least)
    store(survey, _NEXT, next_least)
    store(survey, _LEVELS, levels)
    store(survey, _RATES, rates)


@inline
def _leaving(search: _Search, v: int, lines: Lines, lane: int, lam: float) -> int:
    """List the scans that must leave at `lam`."""
    count = 0
    for i in range(lane, at(search.sizes, v) * LANES, LANES):
        level, rate, sign = at(lines.level, i), at(lines.rate, i), at(lines.signs, i)
        if sign * (level - lam * rate) < 0:
            put(search.scans, count, at(lines.scans, i))
            put(search.knots, count, level / rate if sign * rate < 0 else np.inf)
            count += 1
    return count


@inline
def _entering(
    problem: _Problem, search: _Search, v: int, lines: Lines, lane: int, lam: float, count: int
) -> int:
    """Add the scans that must enter at `lam` to the `count` that are listed.

    Single precision clears those that lie inside the bound by more than its error can be. Those
    that lie as far outside need no more precision either, as long as the next support is a guess.
    """
    limit, side, n_terms = lam * _SLACK, problem.gram.side, at(search.sizes, v)
    n_terms = n_terms if problem.gram.block else min(n_terms, 2 * problem.gram.reach + 1)
    mass = at(search.survey, _LEVELS + lane) + lam * at(search.survey, _RATES + lane)
    terms = at(search.peaks, v) + (problem.gram.largest + _UNDERFLOW) * (mass + _UNDERFLOW)
    safe = lam - (n_terms + 8) * _ROUNDING * (terms + lam) - _UNDERFLOW
    surely_outside = limit + (lam - safe) if at(search.attempts, v) < problem.guesses else np.inf
    for start in range(0, side, STRIP):
        clear = at(search.signs[v], start >> 6) >> (start & WORD - 1)
        for half in range(0, STRIP, SINGLES):
            values = load(lines.offset, start + half) + lam * load(lines.slope, start + half)
            clear |= greater_bits(safe, magnitude(values)) << half
        unscreened = ~clear & (1 << STRIP) - 1
        while unscreened:
            t, unscreened = start + lowest_bit(unscreened), without_lowest_bit(unscreened)
            offset, slope = at(lines.offset, t), at(lines.slope, t)
            if not surely_outside < abs(offset + lam * slope) < np.inf:
                offset, slope = exact_line(problem.gram, lines, search.targets[v], t)
            sign = 1.0 if problem.positive or offset + lam * slope > 0 else -1.0
            room = 1.0 - sign * slope
            put(search.scans, count, t)
            put(search.knots, count, sign * offset / room if room > 0 else np.inf)
            put(search.falls, count, sign < 0)
            count += sign * (offset + lam * slope) > limit
    return count


@inline
def _is_first(i: int, count: int, scans: np.ndarray, knots: np.ndarray, window: int) -> bool:
    time, knot, beaten = at(scans, i), at(knots, i), False
    for j in range(count):
        earlier = (at(knots, j) > knot) | ((at(knots, j) == knot) & (j < i))
        beaten |= earlier & (abs(at(scans, j) - time) <= window)
    return not beaten


@inline
def _accept(search: _Search, v: int, remaining: float) -> None:
    """A scan gains all remaining fractions when it enters, and loses them when it leaves."""
    signs, n_words, origin = search.signs[v], search.signs.shape[2], v * search.coef.shape[1]
    for word in range(n_words):
        active = at(signs, word)
        changed = active ^ at(signs, 2 * n_words + word)
        while changed:
            bit, changed = lowest_bit(changed), without_lowest_bit(changed)
            place, gain = origin + word * WORD + bit, (2 * (active >> bit & 1) - 1) * remaining
            put(search.selected, place, at(search.selected, place) + gain)
        put(signs, 2 * n_words + word, active)
        put(signs, 3 * n_words + word, at(signs, n_words + word))


@inline
def _guess(search: _Search, v: int, count: int, window: int) -> None:
    """Make the first of the listed changes in each window of scans."""
    signs, n_words = search.signs[v], search.signs.shape[2]
    for i in range(count):
        time = at(search.scans, i)
        word, bit = (
            time >> 6,
            _is_first(i, count, search.scans, search.knots, window) << (time & 63),
        )
        put(signs, word, at(signs, word) ^ bit)
        put(signs, n_words + word, at(signs, n_words + word) & ~bit | bit * at(search.falls, i))
    size = 0
    for word in range(n_words):
        size += count_bits(at(signs, word))
    put(search.sizes, v, size)


@inline
def _advance(
    problem: _Problem, search: _Search, v: int, lines: Lines, lane: int, is_sound: bool
) -> None:
    """Accept the series' support at every λ at which it holds, and then guess the next."""
    signs, n_stages = search.signs[v], problem.remaining.size
    began, attempt = at(search.stages, v), at(search.attempts, v)
    guesses, limit = problem.guesses, problem.guesses + problem.steps
    screen_residual(problem.gram, lines, lane, signs[0], search.rough_targets[v])
    stage, count, lam = began, 0, 0.0
    while stage < n_stages:
        lam = at(problem.fractions, stage) * at(search.scales, v)
        if attempt <= limit:
            if not is_sound:
                attempt = guesses if attempt <= guesses else limit
                break
            if stage > began + 1 or at(search.survey, (stage - began) * LANES + lane) < 0:
                count = _leaving(search, v, lines, lane, lam)
            count = _entering(problem, search, v, lines, lane, lam, count)
            if count:
                break
        stage, attempt = stage + 1, 0
    if stage > began:
        _accept(search, v, at(problem.remaining, began))
    put(search.stages, v, stage)
    put(search.attempts, v, attempt + 1)
    if stage == n_stages:
        for i in range(lane, at(search.sizes, v) * LANES, LANES):
            search.coef[v, at(lines.scans, i)] = at(lines.level, i) - lam * at(lines.rate, i)
        return
    if attempt in (guesses, limit):
        # Back to the last true solution: to follow the homotopy, or to give up.
        search.converged[v] &= attempt == guesses
        count = 0
        for word in range(signs.size // 2):
            put(signs, word, at(signs, signs.size // 2 + word))
    _guess(search, v, count, problem.neighbourhood if attempt < guesses else problem.gram.side)


@inline
def _rank_by_size(search: _Search, n_stages: int, places: np.ndarray, order: np.ndarray) -> int:
    """List the unfinished series in `order`, and return their number."""
    for size in range(places.size):
        places[size] = 0
    for v in range(order.size):
        places[search.sizes[v] + 1] += search.stages[v] < n_stages
    for size in range(1, places.size):
        places[size] += places[size - 1]
    for v in range(order.size):
        if search.stages[v] < n_stages:
            order[places[search.sizes[v]]] = v
            places[search.sizes[v]] += 1
    return places[-1]


@kernel
def _pivot(
    problem: _Problem, search: _Search, lines: Lines, places: np.ndarray, order: np.ndarray
) -> None:
    count = order.size
    while count:
        count = _rank_by_size(search, problem.remaining.size, places, order)
        for first in range(0, count, LANES):
            last = min(first + LANES, count) - 1
            depth = search.sizes[order[last]]
            for lane in range(LANES):
                v = order[min(first + lane, last)]
                signs = search.signs[v]
                fill_lane(lines, lane, depth, signs[0], signs[1], search.targets[v])
                stage, scale = at(search.stages, v), at(search.scales, v)
                put(search.survey, _NOW + lane, at(problem.fractions, stage) * scale)
                put(search.survey, _NEXT + lane, at(problem.fractions, stage + 1) * scale)
            sound = solve_lines(problem.gram, depth, lines)
            _survey(lines, depth, search.survey)
            for lane in range(last + 1 - first):
                _advance(problem, search, order[first + lane], lines, lane, sound >> lane & 1 == 1)


def _as_bits(flags: np.ndarray, n_words: int) -> np.ndarray:
    """(scans, series) booleans as (series, words)."""
    packed = np.zeros((flags.shape[1], 8 * n_words), np.uint8)
    packed[:, : -(-len(flags) // 8)] = np.packbits(flags.T, axis=1, bitorder="little")
    return packed.view("<i8")


class Pivoting:
    """Solves ½‖y - H x‖² + λ‖x‖₁ for many series with one design. Threads may share it."""

    def __init__(
        self,
        design: Design,
        positive: bool = False,
        max_steps: int | None = None,
        guesses: int = _GUESSES,
    ) -> None:
        self._positive, self._guesses = positive, guesses
        self._steps = int(max_steps or _STEPS_PER_SCAN * design.n_scans)
        self._gram = packed_gram(design)
        height = np.abs(design.hrf)
        self._neighbourhood = int(np.count_nonzero(height > height.max() / 2))

    def solve(
        self,
        correlations: np.ndarray,
        scales: np.ndarray,
        fractions: np.ndarray,
        start: np.ndarray | None = None,
    ) -> GridSolution:
        """Solve at λ = scale × fraction, for each of the falling `fractions`.

        `correlations` is Hᵀy, (scans, series). The signs of `start` are the first guess.
        """
        side = self._gram.side
        n_scans, n_series = correlations.shape
        # A spare word lets bits be read across the end of the last.
        n_words = side // WORD + 2
        targets = aligned_zeros(n_series * side).reshape(n_series, side)
        targets[:, :n_scans] = correlations.T
        signs = np.zeros((n_series, 4, n_words), np.int64)
        sizes, stages, attempts, order = np.zeros((4, n_series), np.int64)
        if start is not None:
            signs[:, 0], signs[:, 1] = _as_bits(start != 0, n_words), _as_bits(start < 0, n_words)
            sizes[:] = np.count_nonzero(start, axis=0)
        coef, selected = np.zeros((2, n_series, n_scans))
        converged = np.ones(n_series, bool)
        problem = _Problem(
            gram=self._gram,
            positive=bool(self._positive),
            neighbourhood=self._neighbourhood,
            guesses=self._guesses,
            steps=self._steps,
            fractions=np.append(fractions, 0.0),
            remaining=np.cumsum(fractions[::-1], dtype=float)[::-1].copy(),
        )
        search = _Search(
            targets=targets,
            rough_targets=rough(targets),
            peaks=np.abs(correlations).max(axis=0).astype(float),
            scales=np.array(scales, dtype=float),
            signs=signs,
            sizes=sizes,
            stages=stages,
            attempts=attempts,
            coef=coef,
            selected=selected,
            converged=converged,
            scans=np.zeros(side + 1, np.int64),
            knots=np.zeros(side + 1),
            falls=np.zeros(side + 1, np.int64),
            survey=np.zeros(4 * LANES),
        )
        _pivot(problem, search, workspace(self._gram), np.zeros(side + 1, np.int64), order)
        return GridSolution(coef.T, selected.T, converged)
