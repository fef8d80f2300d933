"""For given signs, the LASSO's coefficients and correlations as straight lines in λ.

The support is sorted by time, so its Gram matrix is a narrow skyline. Every array over scans is
padded with at least one zero, to whole strips.
"""

import numpy as np

from neurodecon.solvers.compiled import inline
from neurodecon.solvers.simd import (
    LANES,
    aligned_zeros,
    at,
    load,
    load_quad,
    put,
    quad,
    splat,
    store,
)

# A column this close to the span of the others carries no information of its own.
_DEPENDENT = 1e-12
_PANEL = 12  # columns that the factorisation holds in registers
STRIP = 2 * LANES


def workspace(side: int, reach: int) -> tuple[np.ndarray, ...]:
    """Scratch arrays for `solve_lines`, for a padded Gram matrix of this side."""
    stride = (2 * reach + 2 * _PANEL) & ~3
    upper = aligned_zeros((side + 2 + side // stride) * stride).reshape(-1, stride)
    return upper, np.zeros(side, np.int64), np.zeros(side, np.int64), np.zeros(side)


@inline
def _gather(
    gram: np.ndarray,
    block: bool,
    support: np.ndarray,
    size: int,
    last: np.ndarray,
    upper: np.ndarray,
    stride: int,
) -> None:
    """Put entry (i, j) of the support's Gram matrix at `upper[i * stride + j]`, to `last[i]`.

    The block model's matrix is taken in the basis of segments, where it is banded too.
    """
    for i in range(size):
        row = at(support, i) * len(gram)
        below = at(support, i + 1) * len(gram)
        panel = i & ~3
        while panel <= at(last, i):
            if block:
                for j in range(panel, panel + _PANEL):
                    start, stop = at(support, j), at(support, j + 1)
                    value = at(gram, row + start) - at(gram, row + stop)
                    value -= at(gram, below + start) - at(gram, below + stop)
                    put(upper, i * stride + j, value)
            else:
                for part in range(_PANEL // 4):
                    j = panel + 4 * part
                    values = quad(
                        at(gram, row + at(support, j)),
                        at(gram, row + at(support, j + 1)),
                        at(gram, row + at(support, j + 2)),
                        at(gram, row + at(support, j + 3)),
                    )
                    store(upper, i * stride + j, values)
            panel += _PANEL


@inline
def _eliminate(
    size: int, last: np.ndarray, upper: np.ndarray, stride: int, floor: np.ndarray, x: np.ndarray
) -> bool:
    """Solve in place for the quads in `x`. False if a pivot falls to its `floor`.

    Whole panels are updated, so entries outside the band hold rubbish, which nothing uses.
    """
    for i in range(size):
        row, end = i * stride, at(last, i)
        pivot = at(upper, row + i)
        if not pivot > at(floor, i):
            return False
        inverse = -1.0 / pivot
        put(floor, i, inverse)
        right = load_quad(x, 4 * i)
        panel = i & ~3
        first, second = load_quad(upper, row + panel), load_quad(upper, row + panel + 4)
        third = load_quad(upper, row + panel + 8)
        for j in range(i + 1, end + 1):
            weight, out = at(upper, row + j) * inverse, j * stride + panel
            store(upper, out, load_quad(upper, out) + weight * first)
            store(upper, out + 4, load_quad(upper, out + 4) + weight * second)
            store(upper, out + 8, load_quad(upper, out + 8) + weight * third)
            store(x, 4 * j, load_quad(x, 4 * j) + weight * right)
        panel += _PANEL
        while panel <= end:
            first, second = load_quad(upper, row + panel), load_quad(upper, row + panel + 4)
            third = load_quad(upper, row + panel + 8)
            for j in range(i + 1, min(end + 1, panel + _PANEL)):
                weight, out = at(upper, row + j) * inverse, j * stride + panel
                store(upper, out, load_quad(upper, out) + weight * first)
                store(upper, out + 4, load_quad(upper, out + 4) + weight * second)
                store(upper, out + 8, load_quad(upper, out + 8) + weight * third)
            panel += _PANEL
    for i in range(size - 1, -1, -1):
        total = -1.0 * load_quad(x, 4 * i)
        for j in range(at(last, i), i, -1):
            total = total + at(upper, i * stride + j) * load_quad(x, 4 * j)
        store(x, 4 * i, at(floor, i) * total)
    return True


@inline
def _correlate_residual(
    gram: np.ndarray,
    reach: int,
    support: np.ndarray,
    ranks: np.ndarray,
    x: np.ndarray,
    target: np.ndarray,
    offset: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Hᵀ(y - H x) as offset + λ slope. `ranks[t]` counts the support's scans up to t."""
    side = len(gram)
    for strip in range(side // STRIP):
        t = strip * STRIP
        first = at(ranks, t - reach - 1) if t > reach else 0
        stop = at(ranks, min(t + STRIP - 1 + reach, side - 1))
        early_offset, late_offset = load(target, t), load(target, t + LANES)
        early_slope = late_slope = splat(0.0)
        for i in range(first, stop):
            row, level, rate = at(support, i) * side + t, at(x, 4 * i), at(x, 4 * i + 1)
            early, late = load(gram, row), load(gram, row + LANES)
            early_offset, late_offset = early_offset - level * early, late_offset - level * late
            early_slope, late_slope = early_slope + rate * early, late_slope + rate * late
        store(offset, t, early_offset)
        store(offset, t + LANES, late_offset)
        store(slope, t, early_slope)
        store(slope, t + LANES, late_slope)


@inline
def solve_lines(
    gram: np.ndarray,
    reach: int,
    block: bool,
    target: np.ndarray,
    signs: np.ndarray,
    support: np.ndarray,
    x: np.ndarray,
    offset: np.ndarray,
    slope: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> int:
    """Return the support's size, or -1 if its columns are dependent.

    The coefficient at scan `support[i]` is x[i, 0] - λ x[i, 1], and Hᵀ(y - H x) is offset + λ
    slope. `support` needs 16 places more than there are scans.
    """
    upper, last, ranks, floor = scratch
    side, stride, size = len(gram), upper.shape[1], 0
    for t in range(side):
        put(support, size, t)
        size += at(signs, t) != 0
        put(ranks, t, size)
    for i in range(size, size + _PANEL + 4):
        put(support, i, side - 1)
    for i in range(size):
        time, following = at(support, i), at(support, i + 1)
        level, sign, end = at(target, time), float(at(signs, time)), time
        if block:
            level, sign = level - at(target, following), sign - at(signs, following)
            end = following - 1
        store(x, 4 * i, quad(level, sign, 0.0, 0.0))
        put(last, i, at(ranks, min(end + reach, side - 1)) - 1)
        put(floor, i, _DEPENDENT * at(gram, time * (side + 1)))
    _gather(gram, block, support, size, last, upper, stride)
    if not _eliminate(size, last, upper, stride, floor, x):
        return -1
    if block:
        for i in range(size - 1, 0, -1):
            store(x, 4 * i, load_quad(x, 4 * i) - load_quad(x, 4 * i - 4))
    _correlate_residual(gram, side if block else reach, support, ranks, x, target, offset, slope)
    return size
