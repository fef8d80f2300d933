"""Regression beside drifts and confounds, with folds that these do not tie together.

Cleaning a whole run spreads each sample over the others, so its blocks predict each other even in
pure noise. Here a fit sees its training rows as if they had been cleaned alone. It is scored on
what a held-out block adds to them once both are cleaned together, which is orthogonal to that.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from neurodecon.solvers.trf.folds import Folds
from neurodecon.solvers.trf.lagged import Lagged, Piece
from neurodecon.solvers.trf.penalties import Penalties
from neurodecon.solvers.trf.regression import (
    MAX_ITER,
    TOLERANCE,
    Held,
    Reader,
    Regression,
    Targets,
)

_NEGLIGIBLE = 1e-8


def _whitener(columns: np.ndarray) -> np.ndarray:
    """W, such that `columns @ W` is an orthonormal basis of columns of about unit length."""
    if not len(columns):
        return np.zeros((columns.shape[1], 0))
    _, singular, right = np.linalg.svd(columns, full_matrices=False)
    return right[singular > _NEGLIGIBLE].T / singular[singular > _NEGLIGIBLE]


class Nuisance:
    """Each run's (scans, k) orthonormal basis, which spans its mean, over the folds' samples."""

    def __init__(self, bases: Sequence[np.ndarray], folds: Folds) -> None:
        lengths = list(map(len, bases))
        self.cuts, self._gaps = np.cumsum(lengths)[:-1], len(folds.units)
        self._labels = np.split(folds.labels(lengths), self.cuts)
        used = [basis * (own >= 0)[:, None] for basis, own in zip(bases, self._labels, strict=True)]
        self._bases = [basis @ _whitener(basis) for basis in used]
        # Cleaning the other runs once is all that they need.
        self._split = [k for k, own in enumerate(self._labels) if len(set(own[own >= 0])) > 1]
        self._whiteners: dict[tuple[Held, int | None], list[np.ndarray]] = {}

    def clean(self, series: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each run without its nuisance, and zero where it is not used."""
        cleaned = []
        for values, basis, labels in zip(series, self._bases, self._labels, strict=True):
            values = values - values[np.argmax(labels >= 0)]  # a constant leaves no rounding
            values[labels < 0] = 0
            values -= basis @ (basis.T @ values)
            cleaned.append(values)
        return cleaned

    def loadings(self, cleaned: Sequence[np.ndarray]) -> np.ndarray:
        """(units + 1, rows, columns): per unit, each split run's products with its basis and 1."""
        parts = [np.zeros((self._gaps + 1, 0, cleaned[0].shape[1]))]
        for run in self._split:
            basis = np.column_stack([self._bases[run], np.ones(len(cleaned[run]))])
            members = (self._labels[run] == unit for unit in range(self._gaps + 1))
            parts.append(np.array([basis[rows].T @ cleaned[run][rows] for rows in members]))
        return np.concatenate(parts, axis=1)

    def _groups(self, held: Held, added: int | None) -> list[int]:
        if not held:
            return list(range(self._gaps + 1))
        return [unit for unit in range(self._gaps) if unit not in held or unit == added]

    def _whiten(self, held: Held, added: int | None) -> Iterator[np.ndarray]:
        for run in self._split:
            labels = self._labels[run]
            own_mean = labels == added if added is not None else np.zeros(labels.size)
            scale = np.r_[np.ones(self._bases[run].shape[1]), 1 / np.sqrt(own_mean.sum() or 1)]
            columns = np.column_stack([self._bases[run], own_mean]) * scale
            yield _whitener(columns[np.isin(labels, self._groups(held, added))]) * scale[:, None]

    def explained(self, loadings: np.ndarray, held: Held, added: int | None = None) -> np.ndarray:
        """What cleaning the training rows takes out, in orthonormal coordinates.

        With `added`, that unit joins them, with a mean of its own.
        """
        if not self._split:
            return loadings[0]
        if (held, added) not in self._whiteners:
            self._whiteners[held, added] = list(self._whiten(held, added))
        total, parts, start = loadings[self._groups(held, added)].sum(axis=0), [], 0
        for whitener in self._whiteners[held, added]:
            stop = start + len(whitener)
            total[stop - 1] = 0 if added is None else loadings[added, stop - 1]
            parts.append(whitener.T @ total[start:stop])
            start = stop
        return np.concatenate(parts)

    def freedom(self, held: Held) -> int:
        """The degrees of freedom that the training rows keep."""
        training = (np.isin(labels, self._groups(held, None)) for labels in self._labels)
        return sum(
            np.count_nonzero(rows) - _whitener(basis[rows]).shape[1]
            for basis, rows in zip(self._bases, training, strict=True)
        )


class CleanedRegression(Regression):
    """`design` has a row for each sample of every run, and a column for each weight."""

    def __init__(
        self,
        design: np.ndarray,
        nuisance: Nuisance,
        folds: Folds,
        penalties: Penalties,
        n_jobs: int | None = 1,
        keep_factors: bool = False,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.nuisance = nuisance
        lagged = Lagged(nuisance.clean(np.split(design, nuisance.cuts)), range(1), centred=True)
        super().__init__(lagged, folds, penalties, n_jobs, keep_factors, tol, max_iter)
        self._loadings = nuisance.loadings(lagged.series)

    def with_design(self, design: np.ndarray) -> Self:
        other = copy(self)
        other.lagged = replace(
            self.lagged, series=self.nuisance.clean(np.split(design, self.nuisance.cuts))
        )
        other._sum_inputs(1)
        other._loadings, other._kept = self.nuisance.loadings(other.lagged.series), None
        return other

    def targets(
        self, outputs: Sequence[np.ndarray], read: Reader | None = None, n_jobs: int | None = 1
    ) -> Targets:
        if read:
            outputs = [read(Piece(k, 0, len(run))) for k, run in enumerate(outputs)]
        cleaned = self.nuisance.clean(outputs)
        targets = self._sum_outputs(cleaned, None, np.zeros(cleaned[0].shape[1]), n_jobs)
        return targets._replace(loadings=self.nuisance.loadings(cleaned))

    def crossed_with(self, cleaned: Sequence[np.ndarray], targets: Targets) -> Targets:
        """The targets of cleaned outputs, given those that another design found for them."""
        return self._sum_outputs(cleaned, None, targets.level, 1)._replace(
            loadings=targets.loadings
        )

    def _of_training(self, loadings: np.ndarray, held: Held) -> np.ndarray:
        return self.nuisance.explained(loadings, held)

    def _of_test(
        self, loadings: np.ndarray, held: Held, unit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        together, alone = (self.nuisance.explained(loadings, held, added) for added in (unit, None))
        signs = np.repeat([1.0, -1.0], [len(together), len(alone)])
        return np.concatenate([together, alone]), signs
