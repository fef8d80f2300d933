"""Remove drifts and confounds in a way that does not tie the folds together.

Cleaning a whole run spreads each sample over the others, so its blocks predict each other even in
pure noise (Snoek, Miletić and Scholte 2019, NeuroImage 184, describe the bias for decoding). Here a
fit sees its training rows as if they had been cleaned alone. It is scored on what a held-out block
adds to them once both are cleaned together, which is orthogonal to what it saw.

A run is "split" if its samples lie in more than one unit of the folds. Other runs are cleaned once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from neurodecon.solvers.trf.folds import Folds, Held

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

    def _columns(self, run: int, added: int | None) -> np.ndarray:
        """A run's basis, and the column that gives the `added` unit a mean of its own."""
        return np.column_stack([self._bases[run], self._labels[run] == added])

    def _whiten(self, held: Held, added: int | None) -> list[np.ndarray]:
        """For each split run, what makes its `_columns` orthonormal over the training rows."""
        if (held, added) not in self._whiteners:
            found = []
            for run in self._split:
                columns = self._columns(run, added)
                scale = np.ones(columns.shape[1])
                scale[-1] = 1 / np.sqrt(columns[:, -1].sum() or 1)
                rows = np.isin(self._labels[run], self._groups(held, added))
                found.append(_whitener(columns[rows] * scale) * scale[:, None])
            self._whiteners[held, added] = found
        return self._whiteners[held, added]

    def basis(self, held: Held, added: int | None = None) -> np.ndarray:
        """(samples of all runs, k): the orthonormal basis to which `explained` refers."""
        parts = [np.zeros((labels.size, 0)) for labels in self._labels]
        for run, whitener in zip(self._split, self._whiten(held, added), strict=True):
            rows = np.isin(self._labels[run], self._groups(held, added))
            parts[run] = self._columns(run, added) @ whitener * rows[:, None]
        return block_diag(*parts)

    def explained(self, loadings: np.ndarray, held: Held, added: int | None = None) -> np.ndarray:
        """What cleaning the training rows takes out, in orthonormal coordinates.

        With `added`, that unit joins them, with a mean of its own.
        """
        if not self._split:
            return loadings[0]
        used, parts, start = np.zeros(len(loadings)), [], 0
        used[self._groups(held, added)] = 1
        total = (used @ loadings.reshape(len(used), -1)).reshape(loadings.shape[1:])
        for whitener in self._whiten(held, added):
            stop = start + len(whitener)
            total[stop - 1] = 0 if added is None else loadings[added, stop - 1]
            parts.append(whitener.T @ total[start:stop])
            start = stop
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def freedom(self, held: Held) -> int:
        """The degrees of freedom that the training rows keep."""
        training = (np.isin(labels, self._groups(held, None)) for labels in self._labels)
        return sum(
            np.count_nonzero(rows) - _whitener(basis[rows]).shape[1]
            for basis, rows in zip(self._bases, training, strict=True)
        )
