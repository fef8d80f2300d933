"""The exact LASSO at given values of λ, by block pivoting from a nearby solution.

Where a support breaks the optimality conditions at the next λ, scans must enter or leave. The
homotopy takes these changes one at a time. Changes far apart in time hardly affect each other, so
here the first of every neighbourhood is taken at once. A support is accepted only when it meets
all the conditions; if guessing does not get there, the homotopy does.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.solvers.compiled import inline, kernel
from neurodecon.solvers.lasso.support_lines import STRIP, solve_lines, workspace
from neurodecon.solvers.simd import aligned_zeros, at, exceeds, load_quad, put

# Rounding must not let a copy of an active column enter.
_SLACK = 1 + 1e-10
_GUESSES = 24
_STEPS_PER_SCAN = 50


class GridSolution(NamedTuple):
    coef: np.ndarray  # (scans, series), at the last λ
    selected: np.ndarray  # (scans, series): the sum of the fractions at which a scan is non-zero
    converged: np.ndarray  # (series,)


@inline
def _violations(
    lam: float,
    positive: bool,
    signs: np.ndarray,
    support: np.ndarray,
    size: int,
    x: np.ndarray,
    offset: np.ndarray,
    slope: np.ndarray,
    scans: np.ndarray,
    knots: np.ndarray,
) -> int:
    """List the scans that must leave or enter at `lam`, and the λ at which each began to."""
    count, limit = 0, lam * _SLACK
    for i in range(size):
        level, rate, sign = at(x, 4 * i), at(x, 4 * i + 1), at(signs, at(support, i))
        if sign * (level - lam * rate) < 0:
            put(scans, count, at(support, i))
            put(knots, count, level / rate if sign * rate < 0 else np.inf)
            count += 1
    for part in range(offset.size // 4):
        if exceeds(load_quad(offset, 4 * part) + lam * load_quad(slope, 4 * part), limit):
            for t in range(4 * part, 4 * part + 4):
                correlation = at(offset, t) + lam * at(slope, t)
                side = 1.0 if positive or correlation > 0 else -1.0
                room = 1.0 - side * at(slope, t)
                put(scans, count, t)
                put(knots, count, side * at(offset, t) / room if room > 0 else np.inf)
                count += (side * correlation > limit) & (at(signs, t) == 0)
    return count


@inline
def _is_first(i: int, count: int, scans: np.ndarray, knots: np.ndarray, window: int) -> bool:
    time, knot, beaten = at(scans, i), at(knots, i), False
    for j in range(count):
        earlier = (at(knots, j) > knot) | ((at(knots, j) == knot) & (j < i))
        beaten |= earlier & (abs(at(scans, j) - time) <= window)
    return not beaten


@kernel
def _pivot(
    gram: np.ndarray,
    reach: int,
    block: bool,
    positive: bool,
    neighbourhood: int,
    guesses: int,
    steps: int,
    targets: np.ndarray,
    scales: np.ndarray,
    fractions: np.ndarray,
    starts: np.ndarray,
    coef: np.ndarray,
    selected: np.ndarray,
    converged: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    side = len(gram)
    support, scans = np.empty(side + 16, np.int64), np.empty(side + 1, np.int64)
    x, knots = np.empty((side, 4)), np.empty(side + 1)
    offset, slope, accepted = np.empty(side), np.empty(side), np.empty(side, np.int8)
    for v in range(len(targets)):
        target, signs, size, lam = targets[v], starts[v], 0, 0.0
        for t in range(side):
            accepted[t] = 0
        is_stale = True
        for fraction in fractions:
            lam, attempt = fraction * scales[v], 0
            while True:
                if is_stale:
                    size = solve_lines(
                        gram, reach, block, target, signs, support, x, offset, slope, scratch
                    )
                    is_stale = False
                if attempt > guesses + steps:
                    break
                count = 0
                if size < 0:
                    attempt = guesses if attempt <= guesses else guesses + steps
                else:
                    count = _violations(
                        lam, positive, signs, support, size, x, offset, slope, scans, knots
                    )
                    if count == 0:
                        break
                if attempt == guesses or attempt == guesses + steps:
                    # Back to the last true solution: to follow the homotopy, or to give up.
                    converged[v] &= attempt == guesses
                    count = 0
                    for t in range(side):
                        signs[t] = accepted[t]
                for i in range(count):
                    if _is_first(
                        i, count, scans, knots, neighbourhood if attempt < guesses else side
                    ):
                        time = at(scans, i)
                        entering = 1 if at(offset, time) + lam * at(slope, time) > 0 else -1
                        put(signs, time, 0 if at(signs, time) else entering)
                attempt, is_stale = attempt + 1, True
            for t in range(side):
                accepted[t] = signs[t]
            for i in range(size):
                selected[v, at(support, i)] += fraction
        for i in range(size):
            coef[v, at(support, i)] = x[i, 0] - lam * x[i, 1]


class Pivoting:
    """Solves ½‖y - H x‖² + λ‖x‖₁ for many series with one design. Threads may share it."""

    def __init__(
        self,
        design: Design,
        positive: bool = False,
        max_steps: int | None = None,
        guesses: int = _GUESSES,
    ) -> None:
        self._design, self._positive, self._guesses = design, positive, guesses
        self._steps = max_steps or _STEPS_PER_SCAN * design.n_scans
        side = (design.n_scans // STRIP + 1) * STRIP
        self._gram = aligned_zeros(side * side).reshape(side, side)
        self._gram[: design.n_scans, : design.n_scans] = design.gram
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
        design, side = self._design, len(self._gram)
        n_scans, n_series = correlations.shape
        targets, signs = np.zeros((n_series, side)), np.zeros((n_series, side), np.int8)
        targets[:, :n_scans] = correlations.T
        if start is not None:
            signs[:, :n_scans] = ((start > 0).view(np.int8) - (start < 0).view(np.int8)).T
        coef, selected = np.zeros((n_series, n_scans)), np.zeros((n_series, n_scans))
        converged = np.ones(n_series, bool)
        _pivot(
            self._gram,
            design.reach,
            bool(design.block),
            bool(self._positive),
            self._neighbourhood,
            self._guesses,
            self._steps,
            targets,
            np.array(scales, dtype=float),
            np.array(fractions, dtype=float),
            signs,
            coef,
            selected,
            converged,
            workspace(side, design.reach),
        )
        return GridSolution(coef.T, selected.T, converged)
