"""Penalised regression on lagged inputs, from sums of products kept per fold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from neurodecon.parallel import thread_map
from neurodecon.solvers.trf.admm import elastic_net
from neurodecon.solvers.trf.factorisations import Cholesky, Spectrum, Tridiagonal, is_safe_shift
from neurodecon.solvers.trf.folds import Folds
from neurodecon.solvers.trf.lagged import Lagged, Piece, typical_level
from neurodecon.solvers.trf.penalties import Penalties

TOLERANCE = 1e-9
MAX_ITER = 10_000
# Predictions settle long before the weights do.
_VALIDATION_TOLERANCE = 1e-5
# Below this many columns, an eigendecomposition costs next to nothing.
_SMALL_MODEL = 200

Factors = Spectrum | Cholesky | Tridiagonal
# The units that a fit leaves out. The final fit leaves out none, and alone uses the gaps.
Held = tuple[int, ...]


class Targets(NamedTuple):
    """The outputs' sums per unit, the gaps last, after `level` was subtracted."""

    cross: np.ndarray  # (units + 1, columns, outputs)
    sums: np.ndarray  # (units + 1, outputs)
    squares: np.ndarray  # (units + 1, outputs)
    level: np.ndarray  # (outputs,)


@dataclass(frozen=True)
class Solution:
    weights: np.ndarray  # (columns, outputs)
    intercept: np.ndarray
    converged: np.ndarray


def memory_needed(
    n_columns: int, n_outputs: int, n_units: int, n_kept: int = 0
) -> tuple[float, float]:
    """Bytes that all threads share and that each needs, with `n_kept` factorisations kept."""
    square, tall = 8.0 * n_columns**2, 8.0 * n_columns * n_outputs
    shared = (n_units + 2 + n_kept) * square + (3 * n_units + 4) * tall
    return shared, 5 * square + 14 * tall + 100e6


class Regression:
    """Fits any outputs to one set of inputs, with any units left out.

    With `keep_factors`, each factorisation is kept for the next outputs.
    """

    def __init__(
        self,
        lagged: Lagged,
        folds: Folds,
        penalties: Penalties,
        n_jobs: int | None = 1,
        keep_factors: bool = False,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.lagged, self.folds, self.penalties = lagged, folds, penalties
        self._tol, self._max_iter = tol, max_iter
        self._groups = [*folds.units, folds.gaps]
        self._counts = np.array([sum(piece.size for piece in group) for group in self._groups])
        self._sums = np.zeros((len(self._groups), lagged.n_columns))
        self._grams: dict[int, np.ndarray] = {}
        for unit in np.flatnonzero(self._counts).tolist():
            self._grams[unit], self._sums[unit] = lagged.gram(self._groups[unit], n_jobs)
        self._total = sum((self._grams[u] for u in range(1, len(folds.units))), self._grams[0])
        self._kept: dict[tuple[Held, int], Factors] | None = {} if keep_factors else None

    def targets(
        self,
        outputs: Sequence[np.ndarray],
        shifts: np.ndarray | None = None,
        n_jobs: int | None = 1,
    ) -> Targets:
        """`shifts` rotates the outputs within each piece of the folds."""
        level = typical_level(outputs[0])
        turns = {} if shifts is None else dict(zip(self.folds.pieces, shifts, strict=True))

        def sum_up(group: list[Piece]) -> tuple[np.ndarray, ...]:
            def values(part: Piece) -> np.ndarray:
                if shifts is None or group is self.folds.gaps:
                    return outputs[part.trial][part.start : part.stop] - level
                home = next(p for p in group if p.trial == part.trial and part.start < p.stop)
                rows = (np.arange(part.start, part.stop) - home.start + turns[home]) % home.size
                return outputs[part.trial][home.start + rows] - level

            return self.lagged.products(group, values, level.size, inner_jobs)

        outer_jobs, inner_jobs = (1, n_jobs) if len(self.folds.units) == 1 else (n_jobs, 1)
        sums = thread_map(sum_up, self._groups, outer_jobs)
        cross, totals, squares = map(np.array, zip(*sums, strict=True))
        return Targets(cross, totals, squares, level)

    def _shares(self, held: Held) -> np.ndarray:
        """What turns the units' sums into means over the training rows."""
        used = np.ones(len(self._groups))
        used[[*held, -1] if held else []] = 0
        return used / (used @ self._counts)

    def covariance(self, held: Held = ()) -> np.ndarray:
        """Between the columns, over the training rows."""
        shares, gaps = self._shares(held), len(self.folds.units)
        gram = self._total.copy()
        for unit in held:
            gram -= self._grams[unit]
        if not held and gaps in self._grams:
            gram += self._grams[gaps]
        gram *= shares.max()
        means = shares @ self._sums
        gram -= np.outer(means, means)
        return gram

    def _cross(self, held: Held, targets: Targets) -> np.ndarray:
        shares = self._shares(held)
        means = np.outer(shares @ self._sums, shares @ targets.sums)
        return np.tensordot(shares, targets.cross, 1) - means

    def _rescaling(self, row: int) -> np.ndarray:
        """What to multiply the columns by so that one L2 penalty suits all."""
        penalties = self.penalties
        return self.lagged.per_column(1 / (penalties.scales * np.sqrt(penalties.factors[row])))

    def _factors(self, held: Held, row: int, wanted: Sequence[int], n_outputs: int) -> Factors:
        """The quickest factorisation for the wanted candidates."""
        if self._kept is not None and (held, row) in self._kept:
            return self._kept[held, row]
        gram, rescaling = self.covariance(held), self._rescaling(row)
        gram *= rescaling
        gram *= rescaling[:, None]
        serving = wanted if self._kept is None else range(len(self.penalties))
        alphas, ratios, _ = self.penalties.values(np.array(serving))
        is_ridge, is_single = not ratios.any(), self._kept is None and len(wanted) == 1
        factors: Factors
        if len(gram) < _SMALL_MODEL or not is_safe_shift(gram, alphas.min()):
            factors = Spectrum(gram)
        elif is_single and (is_ridge or (ratios[0] < 1 and 20 * n_outputs < len(gram))):
            factors = Cholesky(gram)
        else:
            factors = Tridiagonal(gram) if is_ridge else Spectrum(gram)
        if self._kept is not None:
            self._kept[held, row] = factors
        return factors

    def _follow(
        self, held: Held, factors: Factors, cross: np.ndarray, indices: Sequence[int]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Weights and convergence for candidates that differ only in α."""
        _, ratio, row = self.penalties.candidates[indices[0]]
        alphas = [self.penalties.candidates[index].alpha for index in indices]
        rescaling, exact = self._rescaling(row)[:, None], np.ones(cross.shape[1], bool)
        cross = cross * rescaling
        if ratio == 0 or isinstance(factors, Tridiagonal):
            yield from ((found * rescaling, exact) for found in factors.ridge(cross, alphas))
            return
        l1 = ratio * self.lagged.per_column(np.sqrt(self.penalties.factors[row]))
        limits = max(self._tol, _VALIDATION_TOLERANCE) if held else self._tol, self._max_iter
        found = None
        for alpha in alphas:
            if alpha == 0:
                found, converged = next(factors.ridge(cross, [0])), exact
            else:
                found, converged = elastic_net(
                    factors, cross, alpha * l1, alpha * (1 - ratio), *limits, start=found
                )
            yield found * rescaling, converged

    def path(self, held: Held, targets: Targets) -> Iterator[np.ndarray]:
        """Each candidate's weights."""
        cross, candidates = self._cross(held, targets), self.penalties.candidates
        for row, group in groupby(range(len(candidates)), lambda k: candidates[k].factors):
            wanted = list(group)
            factors = self._factors(held, row, wanted, cross.shape[1])
            for _, indices in groupby(wanted, lambda k: candidates[k].l1_ratio):
                yield from (fit[0] for fit in self._follow(held, factors, cross, list(indices)))

    def solve(self, held: Held, targets: Targets, choice: np.ndarray) -> Solution:
        """Fit each output with the candidate that `choice` gives it."""
        cross, candidates = self._cross(held, targets), self.penalties.candidates
        weights, converged = np.empty_like(cross), np.empty(choice.size, bool)
        for row, group in groupby(np.unique(choice).tolist(), lambda k: candidates[k].factors):
            wanted = list(group)
            factors = self._factors(held, row, wanted, choice.size)
            for index in wanted:
                outputs = np.flatnonzero(choice == index)
                fits = self._follow(held, factors, cross[:, outputs], [index])
                weights[:, outputs], converged[outputs] = next(fits)
        shares = self._shares(held)
        means = shares @ self._sums + self.lagged.per_column(self.lagged.level)
        return Solution(weights, shares @ targets.sums + targets.level - means @ weights, converged)

    def variation(self, targets: Targets) -> np.ndarray:
        """(units, outputs): the sums of squares about each unit's own mean."""
        about_mean = targets.squares[:-1] - targets.sums[:-1] ** 2 / self._counts[:-1, None]
        return np.where(about_mean > 1e-12 * targets.squares[:-1], about_mean, 0)

    def compare(
        self, unit: int, targets: Targets, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over a unit, about the means: Σ prediction × output, and Σ prediction²."""
        total, count = self._sums[unit] @ weights, self._counts[unit]
        shared = np.einsum("po,po->o", weights, targets.cross[unit])
        squares = np.einsum("po,po->o", weights, self._grams[unit] @ weights)
        power = squares - total**2 / count
        varies = power > 1e-12 * squares
        return (shared - total * targets.sums[unit] / count) * varies, power * varies

    def patterns(self, weights: np.ndarray) -> np.ndarray:
        """A decoder's weights as the forward model that they imply (Haufe et al. 2014)."""
        projected = self.covariance() @ weights
        between = weights.T @ projected
        spread = np.sqrt(np.maximum(np.diag(between), 0))
        spread[spread == 0] = np.inf
        inverse = np.linalg.pinv(between / np.outer(spread, spread), 1e-10, hermitian=True)
        return (projected / spread) @ inverse / spread
