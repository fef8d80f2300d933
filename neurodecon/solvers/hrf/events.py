"""HRFs from known events: one per series, shared by conditions and runs.

The model is y = Σ_c a_c (events_c * h) + nuisance + noise, the rank-one GLM of Pedregosa et al.
(2015), "Data-driven HRF estimation for encoding and decoding models", NeuroImage 104,
209-220. This module builds the design, whitens each series for its own noise, learns a prior from
the responsive series, and cross-validates. `shape` finds h and a.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.families import common_shapes, family
from neurodecon.hrf.regressors import N_SPLINES, event_regressors, typical_response
from neurodecon.hrf.stimuli import Stimuli, join_stimuli, separate_brief
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.hrf.shape import Begun, ShapeFit, ShapeSolver, canonical_shape
from neurodecon.solvers.signal.noise_model import Modes, NoiseFit, NoiseModel, Sampling
from neurodecon.solvers.signal.projection import (
    clear_nuisance,
    orthonormal,
    project_out,
    run_slices,
)
from neurodecon.solvers.stats.shrinkage import (
    LEAST_SERIES,
    Prior,
    learn_prior,
    portions,
    shared_share,
)

MAX_CONDITIONS = 64
N_FOLDS = 4
_BLOCK_SERIES = 1024
_RELEARNINGS = 2
_PRIOR_SERIES = 400  # responsive series that the prior is learnt from, about


@dataclass(frozen=True)
class TaskRun:
    times: np.ndarray  # of the scans, in seconds
    nuisance: np.ndarray  # (scans, k), orthonormal
    stimuli: Stimuli
    kept: np.ndarray | None = None  # per scan, whether it has weight


class _Batch(NamedTuple):
    """Some series, sorted by the level of their noise."""

    order: np.ndarray  # their places among the series that were given
    data: np.ndarray  # cleared of the nuisance
    white: np.ndarray
    noise: NoiseFit


def check_trial_types(runs: Sequence[Stimuli], wanted: Collection[str]) -> list[str]:
    """The trial types that are present, among which all that are wanted must be."""
    present = sorted(set(join_stimuli(runs).conditions.tolist()))
    if not present:
        raise InputError("No event falls within the scans. Check the onsets, which are in seconds.")
    if unknown := sorted(set(wanted) - set(present)):
        raise InputError(
            f"No event has the trial type {unknown[0]!r}. There are: {', '.join(present[:20])}."
        )
    return present


def split_conditions(
    runs: Sequence[Stimuli], wanted: Collection[str]
) -> tuple[list[Stimuli], list[Stimuli]]:
    """Per run, the events that shape the HRF (all, if none are named), and the others."""
    present = check_trial_types(runs, wanted)
    chosen = separate_brief([run.where(run.of(wanted or present)) for run in runs])
    count = np.unique(join_stimuli(chosen).conditions).size
    if count > MAX_CONDITIONS:
        raise InputError(
            f"The events have {count} trial types; expected at most {MAX_CONDITIONS}. Give similar "
            "trials the same trial_type, or ask for single trials."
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
        samplings = [Sampling.of(run.times, run.nuisance, run.kept) for run in runs]
        self._kept = np.concatenate(
            [np.ones(run.times.size, bool) if run.kept is None else run.kept for run in runs]
        )
        reaching = [run.stimuli.reaching(s.times) for run, s in zip(runs, samplings, strict=True)]
        chosen, others = split_conditions(reaching, trial_types)
        pooled = join_stimuli(chosen)
        self.conditions: list[str] = np.unique(pooled.conditions).tolist()
        self.n_events = pooled.onsets.size
        self._runs = run_slices([sampling.times.size for sampling in samplings])
        samplings = list(map(_with_other_events, samplings, others))
        self._nuisances, parts = [sampling.nuisance for sampling in samplings], []
        for (times, _, nuisance), own in zip(samplings, chosen, strict=True):
            regressors = event_regressors(own, self.conditions, times)
            parts.append(project_out(nuisance, regressors.reshape(times.size, -1)))
        self._regressors = np.concatenate(parts)
        n_scans, n_conditions = len(self._regressors), len(self.conditions)
        dof = n_scans - sum(nuisance.shape[1] for nuisance in self._nuisances)
        if dof < 3 * n_conditions + 5:
            raise InputError(
                f"{n_conditions} conditions are too many for the {dof} degrees of freedom "
                "that drifts and confounds leave. Merge trial types, or pool more runs."
            )
        self._modes = Modes(samplings, 3 * n_conditions + 60)
        self._coefficients = self._modes.transform(self._regressors)
        columns = self._coefficients.reshape(self._modes.size, -1, N_SPLINES)
        # What these shapes miss of a strong response would pass for noise at its frequencies.
        n_shapes = 5 if self._modes.size >= 30 * n_conditions else 3
        flexible = (columns @ common_shapes(n_shapes)).reshape(self._modes.size, -1)
        canonical = columns @ canonical_shape()
        changes = project_out(orthonormal(canonical), columns @ common_shapes()[:, 1])
        self._noise = NoiseModel(self._modes, flexible, [canonical, changes])
        self._folds = self._make_folds(n_folds)
        self._trainable = [self._trainable_without(fold) for fold in self._folds]
        self._typical = [
            typical_response(pooled.durations[pooled.of([c])]) for c in self.conditions
        ]
        self._reset_levels()
        # Of all scans, then without each fold.
        self._priors: list[Prior | None] = [None] * (1 + len(self._folds))

    def _reset_levels(self) -> None:
        """The designs of the noise's levels are large, so each is made when it is first needed."""
        n_scans = len(self._regressors)
        lengths = [n_scans, *(n_scans - fold.size for fold in self._folds)]
        dofs = [self._modes.size * length / n_scans for length in lengths]
        # Of all scans, then without each fold.
        self._solvers = [ShapeSolver(len(self.conditions), dof, self._family) for dof in dofs]
        self._whitened: dict[int, list[np.ndarray]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": [], "_whitened": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_levels()

    def __copy__(self) -> "EventModel":
        """A model that can learn from other series, and that shares the designs with this one."""
        twin = object.__new__(EventModel)
        vars(twin).update(vars(self))
        return twin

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

    def _whitened_design(self, level: int) -> list[np.ndarray]:
        """Per fold, (scans, conditions × splines), cleared of the nuisance and whitened."""
        if level not in self._whitened:
            deviations = np.sqrt(self._noise.variances[level])[:, None]
            regressors = self._modes.restore(self._coefficients / deviations)
            pairs = zip(self._folds, self._trainable, strict=True)
            parts = [regressors, *(np.delete(regressors, f, axis=0) * kept for f, kept in pairs)]
            for solver, part in zip(self._solvers, parts, strict=True):
                solver.add_level(level, part.T @ part)
            self._whitened[level] = [regressors[fold] for fold in self._folds] or [regressors]
        return self._whitened[level]

    def _fitted(self, scans: Any, fit: ShapeFit) -> np.ndarray:
        """(scans, series). Most series of a brain have the canonical shape, which is quick."""
        regressors, own = self._regressors[scans], ~fit.fallback
        responses = regressors.reshape(len(regressors), -1, N_SPLINES) @ canonical_shape()
        fitted = responses @ fit.amplitudes.T
        fitted[:, own] = regressors @ _weights(fit.shapes[own], fit.amplitudes[own]).T
        return fitted

    def _batch(self, data: np.ndarray) -> _Batch:
        data = data if self._kept.all() else data[self._kept]
        pairs = zip(self._runs, self._nuisances, strict=True)
        cleared = np.concatenate([clear_nuisance(nuisance, data[run]) for run, nuisance in pairs])
        coefficients = self._modes.transform(cleared)
        noise = self._noise.fit(coefficients)
        order = np.argsort(noise.levels, kind="stable")
        noise = NoiseFit(*(values.take(order, axis=-1) for values in noise))
        deviations = np.sqrt(self._noise.variances)[noise.levels].T
        white = self._modes.restore(coefficients.take(order, axis=1) / deviations)
        return _Batch(order, cleared.take(order, axis=1), white, noise)

    def _begin(self, batch: _Batch) -> list[Begun]:
        """The fit of all scans, and then without each fold."""
        parts = [batch.white[fold] for fold in self._folds] or [batch.white]
        squares = np.array([np.einsum("tv,tv->v", part, part) for part in parts])
        products = np.empty((*squares.shape, self._regressors.shape[1]))
        for level, members in _by_level(batch.noise.levels):
            for fold, regressors in enumerate(self._whitened_design(level)):
                products[fold, members] = parts[fold][:, members].T @ regressors
        problems = [(products.sum(axis=0), squares.sum(axis=0))]
        for fold, trainable in enumerate(self._trainable):
            others = np.delete(squares, fold, axis=0).sum(axis=0)
            problems.append(((problems[0][0] - products[fold]) * trainable, others))
        return [
            solver.begin(xy.reshape(len(xy), -1, N_SPLINES), yy, batch.noise)
            for solver, (xy, yy) in zip(self._solvers, problems, strict=True)
        ]

    def _signed_residuals(self, batch: _Batch, begun: Begun) -> np.ndarray:
        """The whitened residuals of the responsive series, each with its response's sign."""
        fit = self._solvers[0].fit(begun, None)
        responds = ~fit.fallback
        fitted = self._coefficients @ _weights(fit.shapes, fit.amplitudes)[responds].T
        fitted /= np.sqrt(self._noise.variances)[batch.noise.levels[responds]].T
        signs = np.sign(fit.amplitudes[responds].sum(axis=1))
        return (batch.white[:, responds] - self._modes.restore(fitted)) * signs

    def learn(self, sample: np.ndarray, n_jobs: int | None = 1) -> None:
        """Learn how the HRFs vary among these series. Each fold learns from its training scans."""
        self._priors = [None] * len(self._priors)
        starts, residuals, count = [], [], 0
        for portion in portions(sample, _PRIOR_SERIES):
            batch = self._batch(portion)
            starts.append(self._begin(batch))
            residuals.append(self._signed_residuals(batch, starts[-1][0]))
            count += residuals[-1].shape[1]
            if count >= _PRIOR_SERIES / 2:
                break
        if count >= LEAST_SERIES:
            shared = shared_share(np.hstack(residuals))
            pairs = zip(self._solvers, zip(*starts, strict=True), strict=True)
            self._priors = thread_map(lambda pair: _learn_prior(*pair, shared), pairs, n_jobs)

    @property
    def shrinks(self) -> bool:
        return self._priors[0] is not None

    def _fit_batch(self, batch: _Batch) -> dict[str, np.ndarray]:
        data, (begun, *training) = batch.data, self._begin(batch)
        problems = zip(self._solvers, [begun, *training], self._priors, strict=True)
        fit, *trained = (solver.fit(own, prior) for solver, own, prior in problems)
        total = np.maximum(np.einsum("tv,tv->v", data, data), np.finfo(float).tiny)
        heights = np.array([(fit.shapes @ response).max(axis=1) for response in self._typical])
        amplitudes = fit.amplitudes.T * heights
        evidence = fit.amplitudes * np.einsum("vck,vk->vc", begun.products, fit.shapes)
        axes = np.linalg.cholesky(fit.covariances).transpose(0, 2, 1)
        results = self._family.describe(fit.coordinates, axes, fit.fallback, fit.on_bound) | {
            "amplitude": amplitudes[evidence.argmax(axis=1), np.arange(total.size)],
            "condition_amplitudes": amplitudes,
            "r2": _explained(data, self._fitted(slice(None), fit)) / total,
            "converged": fit.converged,
        }
        if self._folds:
            own, canonical = np.zeros((2, total.size))
            responses = self._regressors.reshape(len(data), -1, N_SPLINES) @ canonical_shape()
            for fold, begun, fit in zip(self._folds, training, trained, strict=True):
                own += _explained(data[fold], self._fitted(fold, fit))
                fitted = responses[fold] @ begun.canonical_amplitudes.T
                canonical += _explained(data[fold], fitted)
            results |= {"r2_held_out": own / total, "r2_canonical": canonical / total}
        return results

    def fit(self, data: np.ndarray) -> dict[str, np.ndarray]:
        """Fit (scans of all runs, series). The series are the last axis of every result."""
        results: dict[str, np.ndarray] = {}
        for block in blocks(data.shape[1], _BLOCK_SERIES):
            batch = self._batch(data[:, block])
            for key, values in self._fit_batch(batch).items():
                if key not in results:
                    shape = (*values.shape[:-1], data.shape[1])
                    results[key] = np.empty(shape, values.dtype, order="F")
                results[key][..., block.start + batch.order] = values
        return results


def fit_in_blocks(
    fit: Callable[..., dict[str, np.ndarray]], arrays: Sequence[np.ndarray], n_jobs: int | None
) -> dict[str, np.ndarray]:
    """Call `fit(*arrays)` on threads, for blocks of the series, which are every last axis."""
    parts = thread_map(
        lambda block: fit(*(values[..., block] for values in arrays)),
        blocks(arrays[0].shape[-1], _BLOCK_SERIES),
        n_jobs,
    )
    return {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}


def _with_other_events(run: Sampling, other: Stimuli) -> Sampling:
    if not other.onsets.size:
        return run
    extra = event_regressors(other, np.unique(other.conditions).tolist(), run.times)
    extra = (extra @ common_shapes()).reshape(run.times.size, -1)
    return run._replace(nuisance=orthonormal(np.hstack([run.nuisance, extra])))


def _weights(shapes: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """(series, conditions × splines)."""
    return (amplitudes[:, :, None] * shapes[:, None]).reshape(-1, amplitudes.shape[1] * N_SPLINES)


def _explained(data: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """By how much a fit lowers each series' sum of squares."""
    return 2 * np.einsum("tv,tv->v", fitted, data) - np.einsum("tv,tv->v", fitted, fitted)


def _by_level(levels: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each of the sorted levels, and the series that have it."""
    distinct, counts = np.unique(levels, return_counts=True)
    return zip(distinct.tolist(), run_slices(counts.tolist()), strict=True)


def _learn_prior(solver: ShapeSolver, starts: Sequence[Begun], shared: float) -> Prior | None:
    """The distribution of the responsive series' HRFs, by empirical Bayes."""
    prior, starts = None, [begun for begun in starts if begun.responds.any()]
    # Curves that are linearised at noisy estimates bias the mean; the shrunk ones are steadier.
    for _ in range(1 + _RELEARNINGS if starts else 0):
        parts = (solver.likelihoods(begun, prior) for begun in starts)
        means, precisions = map(np.concatenate, zip(*parts, strict=True))
        prior = learn_prior(means, precisions, shared)
    return prior
