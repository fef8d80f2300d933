"""Folds for time series: whole trials, or contiguous blocks with gaps between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neurodecon.errors import InputError
from neurodecon.solvers.trf.lagged import Piece

DEFAULT_FOLDS = 5
_FEWEST_SAMPLES = 5
# With fewer independent samples in a stretch, rotating it understates what chance can do.
_FEWEST_INDEPENDENT = 12


@dataclass(frozen=True)
class Folds:
    """A fold is one unit, or two where there would else be nothing left to tune on."""

    units: list[list[Piece]]
    members: list[tuple[int, ...]]  # each fold's units
    gaps: list[Piece]  # used by the final fit alone
    by_trial: bool = True
    gap: int = 0  # samples

    @property
    def pieces(self) -> list[Piece]:
        return [piece for unit in self.units for piece in unit]

    def n_fits(self, tuned: bool) -> int:
        """At most this many training sets occur in nested cross-validation."""
        n_units = len(self.units)
        return 1 + n_units + tuned * n_units * (n_units - 1) // 2


def usable_pieces(usable: Sequence[np.ndarray]) -> list[Piece]:
    """The stretches in which each trial's mask is true."""
    return [
        Piece(trial, int(start), int(stop))
        for trial, mask in enumerate(usable)
        for start, stop in np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    ]


def single_fold(pieces: list[Piece]) -> Folds:
    return Folds([pieces], [], [])


def _between(pieces: list[Piece], start: int, stop: int) -> list[Piece]:
    """Samples `start` to `stop` of the pieces laid end to end."""
    found, passed = [], 0
    for piece in pieces:
        first, last = max(start - passed, 0), min(stop - passed, piece.size)
        if first < last:
            found.append(Piece(piece.trial, piece.start + first, piece.start + last))
        passed += piece.size
    return found


def make_folds(
    pieces: list[Piece], n_folds: int | None, gap: int, nested: bool, shrink_gap: bool = True
) -> Folds:
    """Consecutive trials form a fold if there are enough of them; otherwise blocks do.

    With `shrink_gap`, a gap takes no more than a quarter of a block.
    """
    trials = sorted({piece.trial for piece in pieces})
    if n_folds is None:
        n_folds = min(len(trials), DEFAULT_FOLDS) if len(trials) >= 3 else DEFAULT_FOLDS
    if n_folds < 2:
        raise InputError(f"Cross-validation needs at least 2 folds; got {n_folds}.")
    per_fold = 2 if nested and n_folds == 2 else 1
    n_units = n_folds * per_fold
    members = [tuple(range(k, k + per_fold)) for k in range(0, n_units, per_fold)]
    if len(trials) >= n_units:
        groups = [set(group.tolist()) for group in np.array_split(trials, n_units)]
        return Folds([[p for p in pieces if p.trial in group] for group in groups], members, [])

    total = sum(piece.size for piece in pieces)
    gap = min(gap, total // n_units // 4) if shrink_gap else gap
    size = (total - gap * (n_units - 1)) / n_units
    if size < _FEWEST_SAMPLES:
        raise InputError(
            f"{total:,} usable samples are too few for {n_units} blocks with gaps of {gap}. "
            "Ask for fewer folds or a shorter gap."
        )
    starts = [round(k * (size + gap)) for k in range(n_units + 1)]
    units = [_between(pieces, starts[k], starts[k + 1] - gap) for k in range(n_units)]
    gaps = [piece for start in starts[1:-1] for piece in _between(pieces, start - gap, start)]
    return Folds(units, members, gaps, False, gap)


def draw_shifts(folds: Folds, n_permutations: int, seed: int | None) -> np.ndarray:
    """(permutations, pieces): by how many samples to rotate the outputs within each piece."""
    sizes = [piece.size for piece in folds.pieces]
    return np.random.default_rng(seed).integers(sizes, size=(n_permutations, len(sizes)))


def _neighbour_correlation(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Per column, between consecutive samples, from at most 10,000 of each stretch."""
    together, total = np.zeros((2, stretches[0].shape[1]))
    for stretch in stretches:
        centred = stretch[:10_000] - stretch[:10_000].mean(axis=0)
        together += np.einsum("tc,tc->c", centred[1:], centred[:-1]) * np.ptp(
            centred, axis=0
        ).astype(bool)
        total += np.einsum("tc,tc->c", centred, centred)
    return together / np.where(total > 0, total, np.inf)


def drift_warning(inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> str | None:
    """What to say if the folds' stretches, given here, are too short for the permutation test."""
    slowness = _neighbour_correlation(inputs).max() * np.median(_neighbour_correlation(outputs))
    lengths = [len(stretch) for stretch in outputs]
    independent = np.average(lengths, weights=lengths) * (1 - slowness) / (1 + slowness)
    if independent >= _FEWEST_INDEPENDENT:
        return None
    return (
        "Stimulus and response change so slowly that a stretch of a fold holds about "
        f"{independent:.0f} independent samples, and the p-values may be too small. High-pass the "
        "response, or use fewer folds."
    )
