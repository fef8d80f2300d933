"""HRFs without events: a library weighed by the evidence of a sparse fit under AR(1) noise.

Moving all events and the HRF in opposite directions changes nothing, so only the response's form
can be seen. The library ties that form to the time to peak: later responses are wider. The
evidence sums over trains of events by sampling, because that of the best train alone is noisier.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.curves import CURVE_TIMES, peak_of
from neurodecon.hrf.families import Parametric, family
from neurodecon.hrf.impulse import HRF_SECONDS
from neurodecon.solvers.hrf.sampler import N_SWEEPS, N_WARM_UP, Library, sample_series
from neurodecon.solvers.whitening import clear_nuisance, project_out, run_slices, whiten

# The library: by how many seconds each delay exceeds the canonical one.
_STEP = 0.25
_DEPARTURES = np.arange(-3.0, 4.1, _STEP)
_PRIOR_SPREAD = 1.25
# Parameters grow with these powers of the delay, so that the width grows as in measured HRFs.
_POWERS = {"delay": 1.0, "dispersion": 0.7, "undershoot": 0.5}
_EVENTS_PER_SECOND = 0.04
_CANDIDATE_SECONDS = 1.25  # at most, between the times at which an event may lie
_MOVE_SECONDS = 4.0
# A series responds if its events raise the log-likelihood by this much each, and by this in all.
_GAIN_PER_EVENT, _LEAST_GAIN = 1.5, 12.0


class _RunFit(NamedTuple):
    """Per series. Each field adds up over runs."""

    n_events: np.ndarray
    total_height: np.ndarray
    gain: np.ndarray
    precision: np.ndarray  # that the run adds to the prior of the departure
    pull: np.ndarray  # the departure's posterior mean times its precision
    rss: np.ndarray
    squares: np.ndarray


def _coordinates(shapes: Parametric, departures: np.ndarray) -> np.ndarray:
    powers = np.array([_POWERS.get(name, 0.0) for name in shapes.parameter_names])
    stretch = 1 + np.clip(departures, _DEPARTURES[0], _DEPARTURES[-1]) / shapes.mean[0]
    return shapes.coordinates(shapes.mean * stretch[:, None] ** powers)


def _library(tr: float, nuisance: np.ndarray, shapes: Parametric, seed: int) -> Library:
    u = _coordinates(shapes, _DEPARTURES)
    peaks, heights = peak_of(shapes.curves(u, CURVE_TIMES))
    n_phases = math.ceil(tr / _CANDIDATE_SECONDS)
    step = tr / n_phases
    n_lags = 8 * math.ceil(HRF_SECONDS / tr / 8)  # whole vector registers
    lags = np.arange(n_lags) * tr - step * np.arange(n_phases)[:, None]
    aligned = zip(u, peaks - peaks.max(), strict=True)
    atoms = np.array([shapes.curves(row[None], lags.ravel() + lead) for row, lead in aligned])
    atoms = atoms.reshape(len(u), n_phases, n_lags)
    norms = np.sqrt((whiten(atoms.T, 0.3) ** 2).sum(axis=0).mean(axis=0))
    lagged = nuisance[1:].T @ nuisance[:-1]
    return Library(
        atoms=atoms / norms[:, None, None],
        heights=heights / norms,
        log_prior=-((_DEPARTURES / _PRIOR_SPREAD) ** 2) / 2,
        canonical=int(np.abs(_DEPARTURES).argmin()),
        nuisance=np.ascontiguousarray(nuisance.T),
        neighbours=lagged + lagged.T,
        logistic=np.random.default_rng(seed).logistic(
            size=32 * (len(nuisance) + n_lags) * n_phases
        ),
        rate=_EVENTS_PER_SECOND * step,
        reach=max(2, round(_MOVE_SECONDS / step)),
    )


def _fit_run(library: Library, data: np.ndarray, seed: int) -> _RunFit:
    nuisance, n_series = library.nuisance.T, data.shape[1]
    cleared = clear_nuisance(nuisance, data)
    squares = (cleared**2).sum(axis=0)
    scale, n_kept = np.sqrt(squares / len(data)), N_SWEEPS - N_WARM_UP
    unit = np.divide(cleared, scale, out=np.zeros(data.shape), where=scale > 0)
    visits, totals = np.zeros((n_series, _DEPARTURES.size)), np.zeros((n_series, 3))
    fitted = np.zeros(data.T.shape)
    sample_series(library, np.ascontiguousarray(unit.T), seed, visits, totals, fitted)
    n_events, total_height, gain = np.where(scale > 0, totals.T / n_kept, 0.0)
    weights = visits / visits.sum(axis=1, keepdims=True)
    mean = weights @ _DEPARTURES
    variance = weights @ _DEPARTURES**2 - mean**2 + _STEP**2 / 12
    precision = np.maximum(1 / variance, _PRIOR_SPREAD**-2)
    residual = cleared - project_out(nuisance, fitted.T) * scale / n_kept
    return _RunFit(
        n_events=n_events,
        total_height=total_height * scale,
        gain=gain,
        precision=(precision - _PRIOR_SPREAD**-2) * (scale > 0),
        pull=mean * precision * (scale > 0),
        rss=(residual**2).sum(axis=0),
        squares=squares,
    )


def check_blind_model(model: str) -> Parametric:
    shapes = family(model)
    if not isinstance(shapes, Parametric):
        raise InputError(
            "The fir model cannot be fitted blindly. Give events, choose a parametric model, or "
            "use gpfa."
        )
    return shapes


class BlindModel:
    """Pooled runs, each given by its TR and its (scans, k) orthonormal nuisance regressors."""

    def __init__(self, runs: Sequence[tuple[float, np.ndarray]], model: str, seed: int = 0) -> None:
        self._family, self._seed = check_blind_model(model), seed % 2**32
        self._libraries = [_library(tr, nuisance, self._family, seed) for tr, nuisance in runs]

    def fit(self, data: np.ndarray) -> dict[str, np.ndarray]:
        """Fit (scans of all runs, series). The series are the last axis of every result."""
        runs = run_slices([library.nuisance.shape[1] for library in self._libraries])
        pairs = zip(self._libraries, runs, strict=True)
        fits = [_fit_run(library, data[run], self._seed) for library, run in pairs]
        pooled = _RunFit(*np.sum(fits, axis=0))
        fallback = pooled.gain < _GAIN_PER_EVENT * pooled.n_events + _LEAST_GAIN * math.sqrt(
            len(fits)
        )
        u = _coordinates(self._family, pooled.pull / (pooled.precision + _PRIOR_SPREAD**-2))
        return self._family.describe(u, fallback) | {
            "amplitude": pooled.total_height / np.maximum(pooled.n_events, 1),
            "r2": (pooled.squares - pooled.rss) / np.maximum(pooled.squares, np.finfo(float).tiny),
        }
