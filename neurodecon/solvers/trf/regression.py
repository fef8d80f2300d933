"""Penalised regression on lagged inputs, from sums of products kept per fold."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, Self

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
# Gives the outputs of a piece.
Reader = Callable[[Piece], np.ndarray]


class Targets(NamedTuple):
    """The outputs' sums per unit, the gaps last, after `level` was subtracted."""

    cross: np.ndarray  # (units + 1, columns, outputs)
    sums: np.ndarray  # (units + 1, outputs)
    squares: np.ndarray  # (units + 1, outputs)
    level: np.ndarray  # (outputs,)
    loadings: np.ndarray  # (units + 1, k, outputs): products with the nuisance, by default 1


def side_by_side(each: Sequence[Targets]) -> Targets:
    return Targets(*(np.concatenate(part, axis=-1) for part in zip(*each, strict=True)))


class HeldOut(NamedTuple):
    """The sums of products over a unit that a fit did not see, less the nuisance."""

    gram: np.ndarray
    cross: np.ndarray
    variation: np.ndarray  # (outputs,): their sums of squares
    rounding: np.ndarray  # (columns,): a sum of squares that is as good as zero

    def compare(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ prediction × output, and Σ prediction²."""
        power = np.einsum("po,po->o", weights, self.gram @ weights)
        varies = power > self.rounding @ np.square(weights)
        return np.einsum("po,po->o", weights, self.cross) * varies, power * varies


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
    return shared, 7 * square + 16 * tall + 100e6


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
        self._kept: dict[tuple[Held, int], Factors] | None = {} if keep_factors else None
        self._sum_inputs(n_jobs)

    def _sum_inputs(self, n_jobs: int | None) -> None:
        self._sums = np.zeros((len(self._groups), self.lagged.n_columns))
        self._grams: dict[int, np.ndarray] = {}
        for unit in np.flatnonzero(self._counts).tolist():
            self._grams[unit], self._sums[unit] = self.lagged.gram(self._groups[unit], n_jobs)
        self._total = sum((self._grams[u] for u in range(1, len(self.folds.units))), self._grams[0])
        self._loadings = self._sums[:, None]

    def restricted(self, inputs: np.ndarray, penalties: Penalties) -> Self:
        """The regression on the inputs that a mask keeps, from the products that are at hand."""
        other, columns = copy(self), self.lagged.per_column(inputs)
        other.penalties, other._kept = penalties, None if self._kept is None else {}
        if not inputs.all():
            block = np.ix_(columns, columns)
            other.lagged = replace(self.lagged, series=[s[:, inputs] for s in self.lagged.series])
            other._grams = {unit: gram[block] for unit, gram in self._grams.items()}
            other._total, other._sums = self._total[block], self._sums[:, columns]
            other._loadings = self._loadings[..., columns]
        return other

    def targets(
        self, outputs: Sequence[np.ndarray], read: Reader | None = None, n_jobs: int | None = 1
    ) -> Targets:
        """With `read`, of what that gives in the outputs' place."""
        return self._sum_outputs(outputs, read, typical_level(outputs[0]), n_jobs)

    def _sum_outputs(
        self,
        outputs: Sequence[np.ndarray],
        read: Reader | None,
        level: np.ndarray,
        n_jobs: int | None,
    ) -> Targets:
        def values(part: Piece) -> np.ndarray:
            return (read(part) if read else outputs[part.trial][part.start : part.stop]) - level

        def sum_up(group: list[Piece]) -> tuple[np.ndarray, ...]:
            return self.lagged.products(group, values, level.size, inner_jobs)

        outer_jobs, inner_jobs = (1, n_jobs) if len(self.folds.units) == 1 else (n_jobs, 1)
        sums = thread_map(sum_up, self._groups, outer_jobs)
        cross, totals, squares = map(np.array, zip(*sums, strict=True))
        return Targets(cross, totals, squares, level, totals[:, None])

    def _shares(self, held: Held) -> np.ndarray:
        """What turns the units' sums into means over the training rows."""
        used = np.ones(len(self._groups))
        used[[*held, -1] if held else []] = 0
        return used / (used @ self._counts)

    def _of_training(self, loadings: np.ndarray, held: Held) -> np.ndarray:
        """(k, columns): the nuisance in the training rows, in orthonormal coordinates."""
        shares = self._shares(held)
        return np.tensordot(shares, loadings, 1) / np.sqrt(shares.max())

    def _of_test(
        self, loadings: np.ndarray, held: Held, unit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for a held-out unit, and the sign with which each coordinate is taken out."""
        return loadings[unit] / np.sqrt(self._counts[unit]), np.ones(1)

    def covariance(self, held: Held = ()) -> np.ndarray:
        """Between the columns, over the training rows."""
        shares, gaps = self._shares(held), len(self.folds.units)
        gram = self._total.copy()
        for unit in held:
            gram -= self._grams[unit]
        if not held and gaps in self._grams:
            gram += self._grams[gaps]
        nuisance = self._of_training(self._loadings, held)
        gram -= nuisance.T @ nuisance
        gram *= shares.max()
        return gram

    def _cross(self, held: Held, targets: Targets) -> np.ndarray:
        shares = self._shares(held)
        inputs, outputs = (self._of_training(v, held) for v in (self._loadings, targets.loadings))
        return np.tensordot(shares, targets.cross, 1) - (shares.max() * inputs.T) @ outputs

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

    def held_out(self, held: Held, unit: int, targets: Targets) -> HeldOut:
        """What scores the fit without `held` on one of those units."""
        inputs, signs = self._of_test(self._loadings, held, unit)
        outputs, signed = self._of_test(targets.loadings, held, unit)[0], inputs.T * signs
        variation = targets.squares[unit] - signs @ np.square(outputs)
        return HeldOut(
            self._grams[unit] - signed @ inputs,
            targets.cross[unit] - signed @ outputs,
            np.where(variation > 1e-12 * targets.squares[unit], variation, 0),
            1e-12 * (np.diag(self._grams[unit]) + np.square(inputs).sum(axis=0)),
        )

    def patterns(self, weights: np.ndarray) -> np.ndarray:
        """A decoder's weights as the forward model that they imply (Haufe et al. 2014)."""
        projected = self.covariance() @ weights
        between = weights.T @ projected
        spread = np.sqrt(np.maximum(np.diag(between), 0))
        spread[spread == 0] = np.inf
        inverse = np.linalg.pinv(between / np.outer(spread, spread), 1e-10, hermitian=True)
        return (projected / spread) @ inverse / spread
