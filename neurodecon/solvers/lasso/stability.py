"""Stability selection: how often each scan is chosen, over subsamples of the scans and over λ.

Each subsample, or surrogate, is deconvolved at λ = f ‖Hᵀy‖∞ for falling fractions f. A scan's AUC
is the share of these fits in which it holds an event, with each fit weighted by its f (Uruñuela et
al. 2024, doi:10.1016/j.media.2023.103010).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks, resolve_jobs, single_threaded_blas, thread_map
from neurodecon.solvers.lasso.joint import JOINT_ITERATIONS, JointFit
from neurodecon.solvers.lasso.pivoting import Pivoting
from neurodecon.solvers.lasso.selection import Selection, single_series, suits_single_precision

JOINT_STABILITY_TOLERANCE = 1e-4
_HIGHEST, _LOWEST = 0.95, 0.05
_FEWEST_SCANS = 3
# Single precision reaches the default gap, and is left if a λ takes longer than this all the same.
_SINGLE_ITERATIONS = 1000
# A task should stay in the cache, and still have enough series to match their supports by size.
_TASK_VALUES, _FEWEST_SERIES = 32_000, 64
_BYTES_PER_PAIR = 14  # of scans, in a surrogate's Gram matrices


@dataclass(frozen=True)
class StabilitySettings:
    n_surrogates: int = 50
    n_lambdas: int = 30
    subsample_fraction: float = 0.6
    group: float = 0.0
    max_iter: int | None = None
    tol: float | None = None

    @cached_property
    def fractions(self) -> np.ndarray:
        """The grid of λ, as falling fractions of ‖Hᵀy‖∞."""
        return np.geomspace(_HIGHEST, _LOWEST, self.n_lambdas)

    def subsample_size(self, n_scans: int) -> int:
        size = round(self.subsample_fraction * n_scans)
        if size < _FEWEST_SCANS:
            raise InputError(
                f"A subsample fraction of {self.subsample_fraction:g} keeps {size} of {n_scans} "
                f"scans; expected at least {_FEWEST_SCANS}. Raise it."
            )
        return size

    def subsamples(self, n_scans: int, rng: np.random.Generator) -> np.ndarray:
        """The scans of each surrogate, sorted, as (surrogates, kept scans)."""
        size = self.subsample_size(n_scans)
        return np.array(
            [np.sort(rng.permutation(n_scans)[:size]) for _ in range(self.n_surrogates)]
        )


class _Solvers(NamedTuple):
    """Those of one surrogate."""

    quick: Selection | None  # in single precision, where that suits
    exact: Pivoting
    row_mask: np.ndarray


class SolverStore:
    """Keeps the surrogates' solvers for the next chunk of series, as far as `n_bytes` reach.

    Making them takes a tenth of a chunk's time. A store serves one set of settings.
    """

    def __init__(self, n_bytes: float = 0) -> None:
        self._n_bytes = n_bytes
        self._kept: dict[tuple[Design, bytes], _Solvers] = {}

    def get(
        self, design: Design, scans: np.ndarray, settings: StabilitySettings, is_quick: bool
    ) -> _Solvers:
        key = design, scans.tobytes()
        if key in self._kept:
            return self._kept[key]
        surrogate = design.at_scans(scans)
        quick = Selection(surrogate, settings.fractions) if is_quick else None
        solvers = _Solvers(quick, Pivoting(surrogate, False, settings.max_iter), surrogate.row_mask)
        if (len(self._kept) + 1) * _BYTES_PER_PAIR * design.n_scans**2 <= self._n_bytes:
            self._kept[key] = solvers
        return solvers


class Tally:
    """The running sum over surrogates, whose size does not depend on how many there are."""

    def __init__(
        self,
        design: Design,
        data: np.ndarray,
        settings: StabilitySettings,
        store: SolverStore | None = None,
    ) -> None:
        self._design, self._data, self._settings = design, data, settings
        self._store = store or SolverStore()
        is_quick = not (settings.group or settings.max_iter) and suits_single_precision(design)
        self._singles = single_series(design, data) if is_quick else None
        self.selected = np.zeros((design.n_scans, data.shape[1]), order="F" if is_quick else "C")
        self.converged = np.ones(data.shape[1], bool)
        self.n_done = 0

    def auc(self) -> np.ndarray:
        # Rounding in the sum must not lift a scan that is always chosen above 1.
        return np.minimum(self.selected / (self.n_done * self._settings.fractions.sum()), 1.0)

    def add(
        self, scans: np.ndarray, n_jobs: int | None = 1, on_step: Callable[[], None] | None = None
    ) -> None:
        """Count one surrogate. A joint fit calls `on_step` after each λ."""
        with single_threaded_blas():
            if self._settings.group > 0:
                self._add_together(self._design.at_scans(scans), n_jobs, on_step)
            else:
                self._add_each(scans, n_jobs)
        self.n_done += 1

    def _add_each(self, scans: np.ndarray, n_jobs: int | None) -> None:
        """In single precision where that is sure of its result, and otherwise in double."""
        design, singles, fractions = self._design, self._singles, self._settings.fractions
        quick, exact, row_mask = self._store.get(design, scans, self._settings, singles is not None)
        width = max(_FEWEST_SERIES, _TASK_VALUES // design.n_scans // 32 * 32)
        left = np.arange(self.converged.size)
        if quick is not None and singles is not None:
            parts = blocks(left.size, -(-left.size // resolve_jobs(n_jobs)))
            sure = thread_map(lambda at: quick.add(singles[at], self.selected.T[at]), parts, n_jobs)
            left = left[~np.concatenate(sure)]

        def add(part: slice) -> None:
            series = part if left.size == self.converged.size else left[part]
            correlations = design.correlate(self._data[:, series] * row_mask[:, None])
            found = exact.solve(correlations, np.abs(correlations).max(axis=0), fractions)
            self.selected[:, series] += found.selected
            self.converged[series] &= found.converged

        thread_map(add, blocks(left.size, width), n_jobs)

    def _add_together(
        self, surrogate: Design, n_jobs: int | None, on_step: Callable[[], None] | None
    ) -> None:
        """Each series is divided by its own ‖Hᵀy‖∞, so that one λ serves all."""
        settings, fractions = self._settings, self._settings.fractions.tolist()
        tol = settings.tol or JOINT_STABILITY_TOLERANCE
        max_iter = settings.max_iter or JOINT_ITERATIONS
        begin = partial(
            JointFit, surrogate, self._data, group=settings.group, relative=True, n_jobs=n_jobs
        )
        is_single = tol >= JOINT_STABILITY_TOLERANCE
        fit = begin(fractions[0], dtype=np.float32 if is_single else float)
        for fraction in fractions:
            if fraction != fit.lam:
                fit.move_to(fraction)
            gap, n_iter = fit.solve(
                tol, min(max_iter, _SINGLE_ITERATIONS) if is_single else max_iter
            )
            if is_single and not gap <= tol and n_iter < max_iter:
                del fit
                fit, is_single = begin(fraction), False
                gap = fit.solve(tol, max_iter)[0]
            fit.count_support(self.selected, fraction)
            self.converged &= gap <= tol
            if on_step:
                on_step()


def stability_auc(
    design: Design,
    data: np.ndarray,
    settings: StabilitySettings,
    subsamples: np.ndarray,
    n_jobs: int | None = 1,
    store: SolverStore | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The AUC, (scans, series), of data (rows, series), and whether each series converged."""
    tally = Tally(design, data, settings, store)
    with single_threaded_blas():
        for scans in subsamples:
            tally.add(scans, n_jobs)
    return tally.auc(), tally.converged
