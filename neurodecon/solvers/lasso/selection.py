"""Which scans the LASSO selects along a grid of λ, in single precision and with a check.

Every scan has one value that is linear in λ between two knots of the path: its coefficient if it
is in the support, and otherwise its correlation with the residual. At a knot all values move along
one column of the Gram matrix, as swept on the support (Goodnight 1979,
doi:10.1080/00031305.1979.10482685). Each sweep subtracts an outer product from that matrix. These
terms are kept apart, since each fades within some dozens of scans and a column needs few of them.

At the end the residual is computed afresh, which shows how much rounding has gathered. A path is
sure only if no knot came close enough to the grid for that to matter.
"""

from typing import Any, NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.kernels.compiled import bare_kernel, inline
from neurodecon.solvers.kernels.simd import (
    SINGLES,
    aligned_zeros,
    at,
    greater_bits,
    largest,
    load,
    lowest_bit,
    magnitude,
    put,
    store,
    where_greater,
    zeros_for,
)
from neurodecon.solvers.lasso.banded import overlap_reach

_MIDDLE, _FLANK = 6 * SINGLES, 2 * SINGLES
# Relative to the Gram matrix's largest entry: what a term leaves out, and where a column ends.
_NEGLIGIBLE, _FADED = 1e-7, 1e-6
_LARGEST_INVERSE = 1e6  # of a pivot
_SAFETY = 0.5  # a margin must be this share of the largest rounding error, which few scans reach
_KNOTS_PER_SCAN = 2
# In scans. With longer responses or runs, so few paths are sure that nothing would be gained.
_LONGEST_REACH, _LONGEST_RUN = 26, 1500
# A value's lower bound, by the sign of its coefficient: negative, none and positive.
_LOWER = np.array([-np.inf, -1, 0], np.float32)


class _Problem(NamedTuple):
    gram: np.ndarray  # less the identity, which makes a column the row of its own term
    reach: int
    hrf: np.ndarray
    kept: np.ndarray  # 1 for the scans that count
    fractions: np.ndarray  # between two infinite ones
    remaining: np.ndarray  # the sum of the fractions from each on


class _Path(NamedTuple):
    """One series. Its values are level + λ rate, and must lie between λ lower and λ upper."""

    target: np.ndarray
    level: np.ndarray
    rate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    knots: np.ndarray  # the λ at which each value would reach its bound
    spare: np.ndarray


class _Terms(NamedTuple):
    """The swept matrix is the Gram matrix less the sum of row rowᵀ / pivot."""

    rows: np.ndarray
    spans: np.ndarray  # each row is zero outside of its own
    members: np.ndarray  # for each vector of scans, where the rows that reach it begin
    inverses: np.ndarray  # of those members' pivots
    counts: np.ndarray


@inline
def _place(path: _Path, t: int, level: Any, rate: Any) -> None:
    """Store one vector of values, with their knots."""
    bound = where_greater(level, 0.0, load(path.upper, t), load(path.lower, t))
    store(path.level, t, level)
    store(path.rate, t, rate)
    store(path.knots, t, level / (bound - rate))


@inline
def _next_knot(path: _Path, n_scans: int) -> tuple[float, int]:
    highest = places = here = zeros_for(path.knots)
    for t in range(0, n_scans, SINGLES):
        knots = load(path.knots, t)
        places = where_greater(knots, highest, here, places)
        highest, here = where_greater(knots, highest, knots, highest), here + float(SINGLES)
    knot = largest(highest)
    lane = lowest_bit(~greater_bits(knot, highest))
    store(path.spare, 0, places)
    return knot, int(at(path.spare, lane)) + lane


@inline
def _column_middle(gram: np.ndarray, terms: _Terms, scan: int, t: int, out: np.ndarray) -> None:
    """_MIDDLE entries of a column, from `t`. They fill the processor's registers."""
    rows, i, row = terms.rows, (scan >> 4) * len(terms.rows), scan * gram.shape[1] + t
    a, b, c = load(gram, row), load(gram, row + 16), load(gram, row + 32)
    d, e, f = load(gram, row + 48), load(gram, row + 64), load(gram, row + 80)
    end = i + at(terms.counts, scan >> 4)
    while i < end:
        row = at(terms.members, i)
        weight, i = at(rows, row + scan) * at(terms.inverses, i), i + 1
        row += t
        a, b = a - weight * load(rows, row), b - weight * load(rows, row + 16)
        c, d = c - weight * load(rows, row + 32), d - weight * load(rows, row + 48)
        e, f = e - weight * load(rows, row + 64), f - weight * load(rows, row + 80)
    store(out, t, a)
    store(out, t + 16, b)
    store(out, t + 32, c)
    store(out, t + 48, d)
    store(out, t + 64, e)
    store(out, t + 80, f)


@inline
def _column_flank(gram: np.ndarray, terms: _Terms, scan: int, t: int, out: np.ndarray) -> None:
    """As `_column_middle`, for _FLANK entries."""
    rows, i, row = terms.rows, (scan >> 4) * len(terms.rows), scan * gram.shape[1] + t
    a, b, end = load(gram, row), load(gram, row + 16), i + at(terms.counts, scan >> 4)
    while i < end:
        row = at(terms.members, i)
        weight, i = at(rows, row + scan) * at(terms.inverses, i), i + 1
        a, b = a - weight * load(rows, row + t), b - weight * load(rows, row + t + 16)
    store(out, t, a)
    store(out, t + 16, b)


@inline
def _column(gram: np.ndarray, terms: _Terms, scan: int, out: np.ndarray) -> tuple[int, int]:
    """A column of the swept matrix, as far to each side as it takes to fade."""
    side = gram.shape[1]
    start = min(max(scan - (_MIDDLE - SINGLES) // 2, 0) & -SINGLES, side - _MIDDLE)
    stop = start + _MIDDLE
    _column_middle(gram, terms, scan, start, out)
    while greater_bits(magnitude(load(out, start)), _FADED) & 0x00FF * (start > 0):
        start = max(start - _FLANK, 0)
        _column_flank(gram, terms, scan, start, out)
    while greater_bits(magnitude(load(out, stop - SINGLES)), _FADED) & 0xFF00 * (stop < side):
        stop = min(stop + _FLANK, side)
        _column_flank(gram, terms, scan, stop - _FLANK, out)
    return start, stop


@inline
def _sweep(
    path: _Path,
    terms: _Terms,
    term: int,
    t: int,
    stop: int,
    level: float,
    rate: float,
    inverse: float,
) -> None:
    """Move the values from `t` to `stop` along the column, and keep that as a new term."""
    capacity, pitch = terms.rows.shape
    put(terms.spans, 2 * term, t)
    put(terms.spans, 2 * term + 1, stop)
    while t < stop:
        column = load(path.spare, t)
        _place(path, t, load(path.level, t) - level * column, load(path.rate, t) - rate * column)
        size, count = magnitude(column), at(terms.counts, t >> 4)
        store(terms.rows, term * pitch + t, where_greater(size, _NEGLIGIBLE, column, 0.0))
        put(terms.members, (t >> 4) * capacity + count, term * pitch)
        put(terms.inverses, (t >> 4) * capacity + count, inverse)
        put(terms.counts, t >> 4, count + (greater_bits(size, _NEGLIGIBLE) != 0))
        t += SINGLES


@inline
def _follow(
    gram: np.ndarray,
    fractions: np.ndarray,
    remaining: np.ndarray,
    path: _Path,
    terms: _Terms,
    selected: np.ndarray,
) -> tuple[float, int]:
    """Return how far the knots kept from the grid, as a correlation, and how many there were."""
    capacity, stage, margin = len(terms.rows), 1, 1.0
    for term in range(capacity):
        knot, scan = _next_knot(path, len(gram))
        if knot == 0:
            return margin, term
        level, rate = at(path.level, scan), at(path.rate, scan)
        leaves = at(path.upper, scan) != 1
        way, sign = 1 - 2 * leaves, 1 - 2 * ((level > 0) == leaves)
        bound = sign * (not leaves)
        stage += knot < at(fractions, stage)  # the loop's first turn, without a branch
        while knot < at(fractions, stage):
            stage += 1
        distance = min(at(fractions, stage - 1) - knot, knot - at(fractions, stage))
        if stage <= remaining.size:
            put(selected, scan, at(selected, scan) + way * at(remaining, stage - 1))
            # The scan's own value changes between a correlation and a coefficient.
            put(path.lower, scan, at(_LOWER, 1 + bound))
            put(path.upper, scan, -at(_LOWER, 1 - bound))
            put(path.rate, scan, rate - np.float32(way * sign))
        start, stop = _column(gram, terms, scan, path.spare)
        inverse = np.float32(1) / (at(path.spare, scan) + np.float32(way))
        rate -= np.float32(bound)
        margin = min(margin, distance * abs(rate * (leaves * inverse + (not leaves))))
        if stage > remaining.size:
            return margin, term
        if not 0 < way * inverse < _LARGEST_INVERSE:
            return 0.0, term
        _sweep(path, terms, term, start, stop, level * inverse, rate * inverse, inverse)
    return 0.0, capacity


@inline
def _check(gram: np.ndarray, reach: int, lam: float, path: _Path) -> tuple[float, float]:
    """The largest rounding error of a correlation at `lam`, and the least room to a bound."""
    n_scans, side = gram.shape
    error = excess = zeros_for(gram)
    excess = excess - 1.0
    for t in range(0, n_scans, SINGLES):
        value = load(path.level, t) + lam * load(path.rate, t)
        width = load(path.upper, t) - load(path.lower, t)
        store(path.spare, t, where_greater(width, 2.0, value, 0.0))
    for t in range(0, n_scans, SINGLES):
        residual, s = load(path.target, t) - load(path.spare, t), max(t - reach, 0)
        while s < min(t + SINGLES + reach, n_scans):
            residual = residual - at(path.spare, s) * load(gram, s * side + t)
            s += 1
        value = load(path.level, t) + lam * load(path.rate, t)
        lower, upper = load(path.lower, t), load(path.upper, t)
        expected = where_greater(upper, 1.0, lam, where_greater(-1.0, lower, -lam, value))
        off = magnitude(residual - expected)
        error = where_greater(error, off, error, off)
        above, below = value - lam * upper, lam * lower - value
        beyond = where_greater(above, below, above, below)
        excess = where_greater(excess, beyond, excess, beyond)
    return largest(error), -largest(excess)


@inline
def _begin(problem: _Problem, series: np.ndarray, path: _Path) -> None:
    """Start from Hᵀy, scaled to a largest magnitude of 1."""
    side, peaks, zero = problem.gram.shape[1], zeros_for(series), zeros_for(series)
    for t in range(0, side, SINGLES):
        store(path.spare, t, load(series, t) * load(problem.kept, t))
    for t in range(0, side, SINGLES):
        total = zero
        for lag in range(min(problem.hrf.size, side - t)):
            total = total + at(problem.hrf, lag) * load(path.spare, t + lag)
        store(path.target, t, total)
        peaks = where_greater(magnitude(total), peaks, magnitude(total), peaks)
    peak = largest(peaks)
    for t in range(0, side, SINGLES):
        store(path.target, t, load(path.target, t) / peak)
        store(path.lower, t, zero - 1.0)
        store(path.upper, t, zero + 1.0)
        _place(path, t, load(path.target, t), zero)


@bare_kernel
def _select(
    problem: _Problem,
    series: np.ndarray,
    path: _Path,
    terms: _Terms,
    own: np.ndarray,
    selected: np.ndarray,
    sure: np.ndarray,
) -> None:
    gram, fractions, remaining = problem.gram, problem.fractions, problem.remaining
    for v in range(sure.size):
        _begin(problem, series[v], path)
        margin, n_terms = _follow(gram, fractions, remaining, path, terms, own)
        error, room = _check(gram, problem.reach, at(fractions, remaining.size), path)
        sure[v] = is_sure = min(margin, room) > _SAFETY * (error + _NEGLIGIBLE)
        for t in range(own.size):
            put(selected, v * own.size + t, at(selected, v * own.size + t) + is_sure * at(own, t))
            put(own, t, 0.0)
        for place in range(terms.counts.size):
            put(terms.counts, place, 0)
        for term in range(n_terms):
            for t in range(at(terms.spans, 2 * term), at(terms.spans, 2 * term + 1), SINGLES):
                store(terms.rows, term * terms.rows.shape[1] + t, zeros_for(gram))


def suits_single_precision(design: Design) -> bool:
    is_short = overlap_reach(design) <= _LONGEST_REACH and design.n_scans <= _LONGEST_RUN
    return is_short and not design.block


def _padded(values: np.ndarray) -> np.ndarray:
    """Rows over scans, in single precision and in whole vectors."""
    side = max(-(-values.shape[1] // SINGLES) * SINGLES, _MIDDLE)
    rows = aligned_zeros(len(values) * side, np.float32).reshape(-1, side)
    rows[:, : values.shape[1]] = values
    return rows


def single_series(design: Design, data: np.ndarray) -> np.ndarray:
    """Data, (rows, series), as `Selection` takes them, whatever their units."""
    values = design.combine_echoes(data)
    return _padded((values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)).T)


class Selection:
    """Solves at λ = fraction × ‖Hᵀy‖∞, for falling fractions. Threads may share it."""

    def __init__(self, design: Design, fractions: np.ndarray) -> None:
        gram = design.gram / (design.gram.diagonal().max() or 1.0)
        self._problem = _Problem(
            gram=_padded(gram - np.eye(design.n_scans)),
            reach=overlap_reach(design),
            hrf=(design.hrf / np.abs(design.hrf).max()).astype(np.float32),
            kept=_padded(design.kept[None]),
            fractions=np.r_[np.inf, fractions, -np.inf],
            remaining=np.cumsum(fractions[::-1])[::-1].copy(),
        )

    def add(self, series: np.ndarray, selected: np.ndarray) -> np.ndarray:
        """Add to `selected`, (series, scans), the fractions at which each scan is non-zero.

        Only the series that are sure are added, and the result says which those are.
        """
        n_scans, side = self._problem.gram.shape
        # An odd number of vectors, so that rows do not compete for the same lines of the cache.
        capacity, pitch = _KNOTS_PER_SCAN * n_scans, (side + SINGLES) | SINGLES
        path = _Path(*aligned_zeros(7 * pitch, np.float32).reshape(7, pitch))
        terms = _Terms(
            rows=aligned_zeros(capacity * pitch, np.float32).reshape(capacity, pitch),
            spans=np.zeros((capacity, 2), np.int64),
            members=np.zeros((side // SINGLES, capacity), np.int32),
            inverses=np.zeros((side // SINGLES, capacity), np.float32),
            counts=np.zeros(side // SINGLES, np.int64),
        )
        sure = np.zeros(len(series), bool)
        _select(self._problem, series, path, terms, np.zeros(n_scans), selected, sure)
        return sure
