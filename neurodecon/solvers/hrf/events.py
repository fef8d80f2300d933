"""HRFs from known events: one per series, shared by conditions and runs, under AR(1) noise."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.curves import CURVE_TIMES
from neurodecon.hrf.families import common_shapes, family
from neurodecon.hrf.impulse import HRF_SECONDS
from neurodecon.hrf.regressors import N_SPLINES, event_regressors, event_response
from neurodecon.hrf.stimuli import Stimuli, join_stimuli, separate_brief
from neurodecon.parallel import blocks
from neurodecon.solvers.hrf.shape import ShapeSolver, canonical_shape
from neurodecon.solvers.whitening import (
    AR_LEVELS,
    Autocorrelation,
    clear_nuisance,
    orthonormal,
    project_out,
    run_slices,
    whiten,
)

MAX_CONDITIONS = 64
N_FOLDS = 4
_BATCH_SERIES = 256


@dataclass(frozen=True)
class TaskRun:
    times: np.ndarray  # of the scans, in seconds
    nuisance: np.ndarray  # (scans, k), orthonormal
    stimuli: Stimuli


@dataclass(frozen=True)
class _Level:
    """The design at one autocorrelation."""

    nuisances: list[np.ndarray]  # whitened, orthonormal
    regressors: np.ndarray  # whitened and cleared of the nuisance
    solvers: list[ShapeSolver]  # of all scans, then without each fold


def split_conditions(
    runs: Sequence[Stimuli], wanted: Collection[str]
) -> tuple[list[Stimuli], list[Stimuli]]:
    """Per run, the events that shape the HRF (all, if none are named), and the others."""
    present = sorted(set(join_stimuli(runs).conditions.tolist()))
    if not present:
        raise InputError("No event falls within the scans. Check the onsets, which are in seconds.")
    if unknown := sorted(set(wanted) - set(present)):
        raise InputError(
            f"No event has the trial type {unknown[0]!r}. There are: {', '.join(present[:20])}."
        )
    chosen = separate_brief([run.where(run.of(wanted or present)) for run in runs])
    count = np.unique(join_stimuli(chosen).conditions).size
    if count > MAX_CONDITIONS:
        raise InputError(
            f"The events have {count} trial types; expected at most {MAX_CONDITIONS}. Give similar "
            "trials the same trial_type."
        )
    return chosen, [run.where(~run.of(wanted or present)) for run in runs]


class EventModel:
    """The design of pooled runs. Threads may share it.

    Conditions outside `trial_types` are nuisance regressors with a flexible response of their own.
    """

    def __init__(
        self,
        runs: Sequence[TaskRun],
        model: str,
        trial_types: Collection[str] = (),
        n_folds: int = 0,
    ) -> None:
        self._family = family(model)
        chosen, others = split_conditions([r.stimuli.reaching(r.times) for r in runs], trial_types)
        pooled = join_stimuli(chosen)
        self.conditions: list[str] = np.unique(pooled.conditions).tolist()
        self.n_events = pooled.onsets.size
        self._runs = run_slices([run.times.size for run in runs])
        self._nuisances, parts = [], []
        for run, own, other in zip(runs, chosen, others, strict=True):
            nuisance = run.nuisance
            if other.onsets.size:
                extra = event_regressors(other, np.unique(other.conditions).tolist(), run.times)
                extra = (extra @ common_shapes()).reshape(run.times.size, -1)
                nuisance = orthonormal(np.hstack([nuisance, extra]))
            self._nuisances.append(nuisance)
            regressors = event_regressors(own, self.conditions, run.times)
            parts.append(project_out(nuisance, regressors.reshape(run.times.size, -1)))
        self._regressors = np.concatenate(parts)
        n_scans, n_conditions = len(self._regressors), len(self.conditions)
        self._dof = n_scans - sum(nuisance.shape[1] for nuisance in self._nuisances)
        if self._dof < 3 * n_conditions + 5:
            raise InputError(
                f"{n_conditions} conditions are too many for the {self._dof} degrees of freedom "
                "that drifts and confounds leave. Merge trial types, or pool more runs."
            )
        flexible = self._regressors.reshape(n_scans, -1, N_SPLINES) @ common_shapes()
        self._noise = Autocorrelation(self._nuisances, flexible.reshape(n_scans, -1))
        self._folds = self._make_folds(n_folds)
        self._trainable = [self._trainable_without(fold) for fold in self._folds]
        self._typical = [self._typical_response(pooled, name) for name in self.conditions]
        self._levels: dict[int, _Level] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_levels": {}}

    @staticmethod
    def _typical_response(pooled: Stimuli, condition: str) -> np.ndarray:
        """(splines, times): the response to one event of the condition's median duration."""
        duration = np.median(pooled.durations[pooled.conditions == condition])
        duration = min(duration, HRF_SECONDS)
        return event_response(CURVE_TIMES, np.full(CURVE_TIMES.size, duration)).T

    def _make_folds(self, n_folds: int) -> list[np.ndarray]:
        """Whole runs if there are enough and they share their conditions, else parts of runs."""
        if not n_folds:
            return []
        n_scans = len(self._regressors)
        if len(self._runs) >= n_folds:
            groups = np.array_split(np.arange(len(self._runs)), n_folds)
            folds = [slice(self._runs[g[0]].start, self._runs[g[-1]].stop) for g in groups]
            used = [self._regressors[f].reshape(-1, len(self.conditions), N_SPLINES) for f in folds]
            if (np.sum([part.any(axis=(0, 2)) for part in used], axis=0) > 1).all():
                return [np.arange(n_scans)[fold] for fold in folds]
        pieces = [np.array_split(np.arange(n_scans)[run], n_folds) for run in self._runs]
        return [np.concatenate(fold) for fold in zip(*pieces, strict=True)]

    def _trainable_without(self, fold: np.ndarray) -> np.ndarray:
        """Per column of the design: does enough of its condition lie outside the fold?

        Filtering spreads a trace of each event over its run, and a fit to that alone would be wild.
        """
        columns = self._regressors.reshape(len(self._regressors), -1, N_SPLINES)
        energy = (columns @ canonical_shape()) ** 2
        return np.repeat(energy[fold].sum(axis=0) < 0.8 * energy.sum(axis=0), N_SPLINES)

    def _whitened(self, values: np.ndarray, level: int, bases: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self._runs, bases, strict=True)
        parts = [project_out(basis, whiten(values[run], AR_LEVELS[level])) for run, basis in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _level(self, level: int) -> _Level:
        if level not in self._levels:
            bases = [np.linalg.qr(whiten(n, AR_LEVELS[level]))[0] for n in self._nuisances]
            regressors = self._whitened(self._regressors, level, bases)
            pairs = zip(self._folds, self._trainable, strict=True)
            parts = [regressors, *(np.delete(regressors, f, axis=0) * kept for f, kept in pairs)]
            solvers = [
                ShapeSolver(part.T @ part, self._dof * len(part) / len(regressors), self._family)
                for part in parts
            ]
            self._levels[level] = _Level(bases, regressors, solvers)
        return self._levels[level]

    def _explained(
        self, data: np.ndarray, scans: Any, shapes: np.ndarray, amplitudes: np.ndarray
    ) -> np.ndarray:
        """By how much a fit lowers the sum of squares of these scans."""
        weights = (amplitudes[:, :, None] * shapes[:, None]).reshape(len(amplitudes), -1)
        fitted = self._regressors[scans] @ weights.T
        return 2 * np.einsum("tv,tv->v", fitted, data[scans]) - np.einsum(
            "tv,tv->v", fitted, fitted
        )

    def _held_out(self, data: np.ndarray, white: np.ndarray, design: _Level) -> np.ndarray:
        """What the fitted and the canonical HRF explain of scans that they were not fitted to."""
        explained = np.zeros((2, data.shape[1]))
        parts = [_statistics(white[fold], design.regressors[fold]) for fold in self._folds]
        canonical = canonical_shape()[None]
        for index, (fold, solver) in enumerate(zip(self._folds, design.solvers[1:], strict=True)):
            training = zip(*parts[:index], *parts[index + 1 :], strict=True)
            products, squares = (np.sum(values, axis=0) for values in training)
            products *= self._trainable[index].reshape(-1, N_SPLINES)
            fit = solver.fit(products, squares)
            explained[0] += self._explained(data, fold, fit.shapes, fit.amplitudes)
            amplitudes = solver.canonical_amplitudes(products)
            explained[1] += self._explained(data, fold, canonical, amplitudes)
        return explained

    def _fit_batch(self, data: np.ndarray, level: int) -> dict[str, np.ndarray]:
        design = self._level(level)
        white = self._whitened(data, level, design.nuisances)
        products, squares = _statistics(white, design.regressors)
        fit = design.solvers[0].fit(products, squares)
        total = np.maximum(np.einsum("tv,tv->v", data, data), np.finfo(float).tiny)
        heights = np.array([(fit.shapes @ response).max(axis=1) for response in self._typical])
        amplitudes = fit.amplitudes.T * heights
        evidence = fit.amplitudes * np.einsum("vck,vk->vc", products, fit.shapes)
        results = self._family.describe(fit.coordinates, fit.fallback) | {
            "amplitude": amplitudes[evidence.argmax(axis=1), np.arange(total.size)],
            "condition_amplitudes": amplitudes,
            "r2": self._explained(data, slice(None), fit.shapes, fit.amplitudes) / total,
            "converged": fit.converged,
        }
        if self._folds:
            own, canonical = self._held_out(data, white, design) / total
            results |= {"r2_held_out": own, "r2_canonical": canonical}
        return results

    def fit(self, data: np.ndarray) -> dict[str, np.ndarray]:
        """Fit (scans of all runs, series). The series are the last axis of every result."""
        pairs = zip(self._runs, self._nuisances, strict=True)
        parts = [clear_nuisance(nuisance, data[run]) for run, nuisance in pairs]
        cleared = parts[0] if len(parts) == 1 else np.concatenate(parts)
        levels = self._noise.levels(cleared)
        results: dict[str, np.ndarray] = {}
        for level in np.unique(levels).tolist():
            members = np.flatnonzero(levels == level)
            for columns in (members[part] for part in blocks(members.size, _BATCH_SERIES)):
                for key, values in self._fit_batch(cleared[:, columns], level).items():
                    if key not in results:
                        shape = (*values.shape[:-1], levels.size)
                        results[key] = np.empty(shape, values.dtype, order="F")
                    results[key][..., columns] = values
        return results


def _statistics(white: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Xᵀy, (series, conditions, splines), and yᵀy."""
    products = (white.T @ regressors).reshape(white.shape[1], -1, N_SPLINES)
    return products, np.einsum("tv,tv->v", white, white)
