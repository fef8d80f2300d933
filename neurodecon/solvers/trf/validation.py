"""Choose penalties, score them on data that the choice never saw, and test the scores."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.trf.lagged import Piece
from neurodecon.solvers.trf.regression import Held, Regression, Solution, Targets

# Surrogates are fitted side by side, as further outputs, up to this many.
OUTPUTS_AT_ONCE = 256


@dataclass(frozen=True)
class Validated:
    solution: Solution  # on all the data; `converged` covers the scored fits too
    choice: np.ndarray  # (outputs,): the candidate behind `solution`
    curves: np.ndarray  # (candidates, outputs): the held-out R² behind that choice
    by_fold: list[Solution]
    r: np.ndarray  # (outputs,), NaN for a constant one
    null: np.ndarray  # (permutations, outputs)


def held_out_r2(
    regression: Regression, targets: Targets, without: Sequence[Held], n_jobs: int | None = 1
) -> np.ndarray:
    """(len(without), candidates, outputs): R² by cross-validation, some units set aside in each.

    A fit without units j and k serves both the tuning for j and that for k.
    """
    n_units, n_outputs = len(regression.folds.units), targets.level.size
    uses: dict[Held, list[tuple[int, int]]] = defaultdict(list)
    for row, aside in enumerate(without):
        for unit in sorted(set(range(n_units)) - set(aside)):
            uses[tuple(sorted((*aside, unit)))].append((row, unit))

    def explained(held: Held) -> np.ndarray:
        gains = np.empty((len(uses[held]), len(regression.penalties), n_outputs))
        for index, weights in enumerate(regression.path(held, targets)):
            for use, (_, unit) in enumerate(uses[held]):
                shared, power = regression.compare(unit, targets, weights)
                gains[use, index] = 2 * shared - power
        return gains

    total = np.zeros((len(without), len(regression.penalties), n_outputs))
    scale, variation = np.zeros((len(without), 1, n_outputs)), regression.variation(targets)
    for held, gains in zip(uses, thread_map(explained, uses, n_jobs), strict=True):
        for (row, unit), gain in zip(uses[held], gains, strict=True):
            total[row] += gain
            scale[row] += variation[unit]
    return total / np.where(scale > 0, scale, np.inf)


def choose(r2: np.ndarray, per_output: bool, n_surrogates: int = 1) -> np.ndarray:
    """From (rows, candidates, surrogates × outputs) to each row's best candidate per output."""
    if per_output:
        return r2.argmax(axis=1)
    pooled = r2.reshape(*r2.shape[:2], n_surrogates, -1).sum(axis=-1)
    return np.repeat(pooled.argmax(axis=1), r2.shape[-1] // n_surrogates, axis=-1)


def _score(
    regression: Regression, targets: Targets, choices: np.ndarray, n_jobs: int | None
) -> tuple[np.ndarray, list[Solution]]:
    """Pearson's r in each held-out unit, averaged by the units' lengths."""
    folds, variation = regression.folds, regression.variation(targets)
    solutions = thread_map(
        lambda k: regression.solve(folds.members[k], targets, choices[k]),
        range(len(folds.members)),
        n_jobs,
    )
    total, weight = np.zeros((2, targets.level.size))
    for units, solution in zip(folds.members, solutions, strict=True):
        for unit in units:
            shared, power = regression.compare(unit, targets, solution.weights)
            norm = np.sqrt(power) * np.sqrt(variation[unit])
            count = sum(piece.size for piece in folds.units[unit]) * (variation[unit] > 0)
            total += count * np.clip(shared / np.where(norm > 0, norm, np.inf), -1, 1)
            weight += count
    return total / np.where(weight > 0, weight, np.nan), solutions


def _batches(shifts: np.ndarray, outputs: Sequence[np.ndarray]) -> list[slice]:
    return blocks(len(shifts), max(1, OUTPUTS_AT_ONCE // outputs[0].shape[1]))


def _surrogates(
    regression: Regression, outputs: Sequence[np.ndarray], shifts: np.ndarray
) -> Targets:
    each = [regression.targets(outputs, turns) for turns in shifts]
    return Targets(*(np.concatenate(part, axis=-1) for part in zip(*each, strict=True)))


def pooled_r2(
    regression: Regression, outputs: Sequence[np.ndarray], shifts: np.ndarray
) -> np.ndarray:
    """(folds + 1, candidates, 1 + permutations), summed over the outputs.

    Added up over chunks of outputs, its `argmax(axis=1)` is what `validate` takes as `shared`.
    """
    without = [*regression.folds.members, ()]
    sums = [held_out_r2(regression, regression.targets(outputs), without).sum(-1, keepdims=True)]
    for batch in _batches(shifts, outputs):
        r2 = held_out_r2(regression, _surrogates(regression, outputs, shifts[batch]), without[:-1])
        pooled = r2.reshape(*r2.shape[:2], batch.stop - batch.start, -1).sum(axis=-1)
        sums.append(np.pad(pooled, ((0, 1), (0, 0), (0, 0))))
    return np.concatenate(sums, axis=-1)


def validate(
    regression: Regression,
    outputs: Sequence[np.ndarray],
    per_output: bool,
    shifts: np.ndarray,
    n_jobs: int | None = 1,
    shared: np.ndarray | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Validated:
    """Nested cross-validation, repeated whole for each row of `shifts`.

    Scoring fixed predictions against shifted outputs would be cheaper, and too liberal: each fold
    trains the others' models, so the folds' scores are correlated even in pure noise.
    """
    members, n_outputs = regression.folds.members, outputs[0].shape[1]
    if len(regression.penalties) == 1:
        shared = np.zeros((len(members) + 1, 1 + len(shifts)), int)
    targets = regression.targets(outputs, n_jobs=n_jobs)
    if shared is None:
        r2 = held_out_r2(regression, targets, [*members, ()], n_jobs)
        choices, curves = choose(r2, per_output), r2[-1]
    else:
        choices, curves = np.repeat(shared[:, :1], n_outputs, axis=1), np.empty((0, n_outputs))
    r, by_fold = _score(regression, targets, choices, n_jobs)
    final = regression.solve((), targets, choices[-1])
    converged = np.all([fit.converged for fit in (final, *by_fold)], axis=0)
    advance(1)

    def under_null(batch: slice) -> np.ndarray:
        surrogates, count = _surrogates(regression, outputs, shifts[batch]), len(shifts[batch])
        if shared is None:
            chosen = choose(held_out_r2(regression, surrogates, members), per_output, count)
        else:
            chosen = np.repeat(shared[:, 1:][:, batch], n_outputs, axis=1)
        scores = _score(regression, surrogates, chosen, 1)[0]
        advance(count)
        return scores.reshape(count, n_outputs)

    null = thread_map(under_null, _batches(shifts, outputs), n_jobs)
    return Validated(
        Solution(final.weights, final.intercept, converged),
        choices[-1],
        curves,
        by_fold,
        r,
        np.concatenate([np.empty((0, n_outputs)), *null]),
    )


def p_values(r: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The share of surrogates, the data among them, that score as high. `null` broadcasts."""
    if not len(null):
        return np.full(r.shape, np.nan)
    reached = sum(surrogate >= r - 1e-9 for surrogate in null)
    return np.where(np.isnan(r), np.nan, (1 + reached) / (1 + len(null)))


def highest(null: np.ndarray) -> np.ndarray:
    """Each surrogate's best output: the null distribution that corrects for their number."""
    return np.fmax.reduce(null, axis=1, initial=-1.0)


def held_out_predictions(
    regression: Regression, by_fold: Sequence[Solution]
) -> Iterator[tuple[Piece, np.ndarray]]:
    """Every usable sample, as predicted by a model that was not trained on it."""
    folds = regression.folds
    fits = {
        piece: solution
        for units, solution in zip(folds.members, by_fold, strict=True)
        for unit in units
        for piece in folds.units[unit]
    }
    solution = by_fold[0]
    for piece in sorted([*fits, *folds.gaps]):
        solution = fits.get(piece, solution)  # a gap takes the model of the block before it
        yield piece, regression.lagged.predict(piece, solution.weights, solution.intercept)
