"""Gaussian-process factor analysis with an HRF per region: y_i = h_i * (C x)_i + d_i + noise.

Parameters maximise Whittle's likelihood times the HRFs' prior, by L-BFGS from a factor analysis.
The latents and the final likelihood are then exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize
from scipy.special import chdtri

from neurodecon.errors import InputError
from neurodecon.hrf.curves import CURVE_TIMES, canonical_curve, peak_of
from neurodecon.hrf.families import Family, family
from neurodecon.hrf.impulse import HRF_SECONDS
from neurodecon.solvers.gpfa_likelihood import Whittle
from neurodecon.solvers.gpfa_posterior import Parameters, exact_posterior
from neurodecon.solvers.whitening import Spectrum, clear_nuisance, project_out

MAX_LATENTS = 30
MOST_CHOSEN_LATENTS = 12
MAX_ITER = 2000
LONGEST_TIMESCALE = 30.0  # seconds
_SHORTEST_TIMESCALE = 0.4  # scans; a shorter one looks the same
_LEAST_NOISE = 1e-4  # of a region's variance
_ANCHOR_SECONDS = 0.02  # how far the mean HRF's timing may stray from the canonical one's
_ANCHOR_TIMES = CURVE_TIMES[:64:2]
_FALSE_RESPONSE_RATE = 0.001
# The search ends when this many iterations together raise the log posterior by less than this.
_PATIENCE, _LEAST_PROGRESS = 25, 0.1


@dataclass(frozen=True)
class GpfaFit:
    per_region: dict[str, np.ndarray]  # the regions are the last axis
    loadings: np.ndarray  # (regions, latents), for HRFs of height 1
    timescales: np.ndarray  # seconds, rising
    latents: list[np.ndarray]  # per run, (scans, latents)
    log_likelihood: float  # exact
    trace: np.ndarray  # Whittle's log-likelihood plus the log prior, per iteration
    converged: bool
    held_out: dict[int, float]  # log-likelihood per number of latents tried


class _Solution(NamedTuple):
    model: Parameters
    u: np.ndarray
    trace: list[float]
    converged: bool


def check_sizes(n_regions: int, n_scans: int, n_latents: int | None) -> None:
    if n_regions < 2:
        raise InputError(f"gpfa compares regions, and there is {n_regions}; expected 2 or more.")
    most = min(n_regions - 1, n_scans // 10, MAX_LATENTS)
    if most < 1 or (n_latents is not None and not 1 <= n_latents <= most):
        raise InputError(
            f"The number of latents must be from 1 to {most} for {n_regions} regions and "
            f"{n_scans} scans; got {n_latents}."
        )


def _factor_analysis(covariance: np.ndarray, n_latents: int) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and noise variances, by EM from the principal components."""
    values, vectors = np.linalg.eigh(covariance)
    loadings = vectors[:, -n_latents:] * np.sqrt(np.maximum(values[-n_latents:], 1e-6))
    noise = np.diag(covariance) / 2
    for _ in range(30):
        weighted = loadings / noise[:, None]
        posterior = np.linalg.inv(np.eye(n_latents) + loadings.T @ weighted)
        cross = covariance @ weighted @ posterior
        loadings = cross @ np.linalg.inv(posterior + posterior @ weighted.T @ cross)
        noise = np.maximum(np.diag(covariance) - (loadings * cross).sum(axis=1), 0.01)
    return loadings, noise


def _start(whittle: Whittle, n_latents: int, tr: float) -> Parameters:
    """Factors, turned to differ most in smoothness, with the timescale that suits each."""
    data = whittle.coefficients
    loadings, noise = _factor_analysis((data.conj().T @ data).real / len(data), n_latents)
    weighted = loadings / noise[:, None]
    scores = data @ weighted @ np.linalg.inv(np.eye(n_latents) + loadings.T @ weighted)
    lagged = (scores.conj().T * np.cos(whittle.angles * 6 / tr) @ scores).real
    turn = np.linalg.eigh(lagged)[1]
    kernel = canonical_curve(np.arange(whittle.n_lags) * tr)
    candidates = np.geomspace(max(1 / tr, 0.5), 12 / tr + 0.5, 16)
    spectra = whittle.latent_spectra(candidates)[0] * whittle.gains(kernel[None])
    variances = spectra.mean(axis=0)
    shapes = spectra / variances + 0.1
    costs = np.log(shapes).sum(axis=0)[:, None] + (1 / shapes).T @ np.abs(scores @ turn) ** 2
    best = costs.argmin(axis=0)
    kernels = np.tile(kernel, (len(noise), 1))
    return Parameters(loadings @ turn / np.sqrt(variances[best]), kernels, noise, candidates[best])


def _timing(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth stand-in for each curve's time to peak, and its derivative by the curve."""
    squared = curves**2
    seventh = squared**3 * curves
    total = (seventh * curves).sum(axis=1, keepdims=True) + 1e-300
    centre = (seventh * curves / total) @ _ANCHOR_TIMES
    return centre, 8 * seventh * (_ANCHOR_TIMES - centre[:, None]) / total


class _Problem:
    """The cost as a function of one vector, scaled so that its curvatures are alike."""

    def __init__(self, whittle: Whittle, shapes: Family, start: Parameters, tr: float) -> None:
        self._whittle, self._family, self._n_regions = whittle, shapes, len(start.noise)
        self._times = np.concatenate([np.arange(whittle.n_lags) * tr, _ANCHOR_TIMES])
        self._anchor = _timing(canonical_curve(_ANCHOR_TIMES)[None])[0][0]
        u = np.zeros((self._n_regions, shapes.size))
        parts = start.loadings, u, np.log(start.noise), np.log(start.timescales)
        self._shapes = [part.shape for part in parts]
        self._ends = np.cumsum([part.size for part in parts])[:-1]
        self._scale = np.sqrt(self._join(*self._curvatures(start)))
        self.start = self._join(*parts) * self._scale
        lower = -np.inf, shapes.lower, np.log(_LEAST_NOISE), np.log(_SHORTEST_TIMESCALE)
        upper = np.inf, shapes.upper, np.log(2.0), np.log(LONGEST_TIMESCALE / tr)
        self.bounds = Bounds(self._join(*lower) * self._scale, self._join(*upper) * self._scale)

    def _join(self, *parts: np.ndarray | float) -> np.ndarray:
        pairs = zip(parts, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(part, shape).ravel() for part, shape in pairs])

    def _curvatures(self, start: Parameters) -> tuple[np.ndarray | float, ...]:
        """The Fisher information of each parameter alone, had the latents been seen."""
        whittle, origin = self._whittle, np.zeros((1, self._family.size))
        spectra, lags = whittle.latent_spectra(start.timescales)[0], self._times[: whittle.n_lags]
        slopes = self._family.jacobian(origin, lags, self._family.curves(origin, lags))[0]
        by_loading = 2 * whittle.gains(start.kernels).T @ spectra / start.noise[:, None]
        by_shape = 2 * start.loadings**2 @ spectra.T @ whittle.gains(slopes) / start.noise[:, None]
        return by_loading, by_shape + 1, len(spectra), len(spectra) / 2

    def unpack(self, x: np.ndarray) -> tuple[Parameters, np.ndarray, np.ndarray]:
        """The model, the HRFs' coordinates, and their curves at the lags and the anchor's times."""
        parts = zip(np.split(x / self._scale, self._ends), self._shapes, strict=True)
        loadings, u, log_noise, log_timescales = (part.reshape(shape) for part, shape in parts)
        curves = self._family.curves(u, self._times)
        kernels = curves[:, : self._whittle.n_lags]
        return Parameters(loadings, kernels, np.exp(log_noise), np.exp(log_timescales)), u, curves

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        model, u, curves = self.unpack(x)
        costs, gradient, _ = self._whittle.evaluate(model)
        timing, by_curve = _timing(curves[:, self._whittle.n_lags :])
        stray = (timing.mean() - self._anchor) / _ANCHOR_SECONDS
        by_curve = np.hstack([gradient.kernels, by_curve * stray / _ANCHOR_SECONDS / len(u)])
        by_u = (self._family.jacobian(u, self._times, curves) @ by_curve[:, :, None])[:, :, 0] + u
        slopes = self._join(gradient.loadings, by_u, gradient.noise, gradient.timescales)
        return costs.sum() + ((u**2).sum() + stray**2) / 2, slopes / self._scale


def _solve(
    whittle: Whittle, shapes: Family, n_latents: int, tr: float, max_iter: int, progress: float
) -> _Solution:
    problem = _Problem(whittle, shapes, _start(whittle, n_latents, tr), tr)
    trace: list[float] = []

    def has_settled() -> bool:
        return len(trace) > _PATIENCE and trace[-1] - trace[-1 - _PATIENCE] < progress

    def record(intermediate_result: OptimizeResult) -> None:
        trace.append(-float(intermediate_result.fun))
        if has_settled():
            raise StopIteration

    options = {"maxiter": max_iter, "maxfun": 3 * max_iter + 50, "maxcor": 20, "ftol": 1e-13}
    result = minimize(
        problem,
        problem.start,
        jac=True,
        method="L-BFGS-B",
        bounds=problem.bounds,
        callback=record,
        options=options,
    )
    return _Solution(*problem.unpack(result.x)[:2], trace, has_settled() or bool(result.success))


def _choose_latents(
    whittle: Whittle, shapes: Family, most: int, tr: float, max_iter: int
) -> tuple[int, dict[int, float]]:
    """Add latents while the likelihood of held-out frequencies rises by two standard errors."""
    is_held_out = np.arange(whittle.angles.size) % 4 == 2
    training, held_out = whittle.at(~is_held_out), whittle.at(is_held_out)
    costs: dict[int, np.ndarray] = {}
    best = 1
    for count in range(1, most + 1):
        model = _solve(training, shapes, count, tr, max_iter, 20 * _LEAST_PROGRESS).model
        costs[count] = held_out.evaluate(model).costs
        gains = costs[best] - costs[count]
        if gains.sum() > 2 * gains.std() * np.sqrt(gains.size):
            best = count
        elif count > best + 1:
            break
    return best, {count: -float(values.sum()) for count, values in costs.items()}


def fit_gpfa(
    runs: Sequence[np.ndarray],
    nuisances: Sequence[np.ndarray],
    tr: float,
    n_latents: int | None,
    model: str = "spm",
    max_iter: int = MAX_ITER,
) -> GpfaFit:
    """Fit runs of (scans, regions). Each one's orthonormal nuisance must span its mean."""
    shapes, n_scans, n_regions = family(model), sum(map(len, runs)), runs[0].shape[1]
    check_sizes(n_regions, n_scans, n_latents)
    runs = [clear_nuisance(basis, run) for basis, run in zip(nuisances, runs, strict=True)]
    spectra = [Spectrum(basis, tr) for basis in nuisances]
    coefficients = np.vstack([s.transform(run) for s, run in zip(spectra, runs, strict=True)])
    scale = np.sqrt((np.abs(coefficients) ** 2).mean(axis=0))
    if not scale.all():
        raise InputError(f"Series {np.argmin(scale)} (counted from 0) does not vary; leave it out.")
    lags = np.arange(0, HRF_SECONDS - 1e-9, tr)
    whittle = Whittle(coefficients / scale, np.concatenate([s.angles for s in spectra]), lags.size)
    # Takes the likelihood of the standardised series back to the data's units.
    change_of_units = 2 * np.log(scale).sum()
    held_out: dict[int, float] = {}
    if n_latents is None:
        most = min(n_regions - 1, n_scans // 10, MOST_CHOSEN_LATENTS)
        n_latents, held_out = _choose_latents(whittle, shapes, most, tr, max_iter)
    found, u, trace, converged = _solve(whittle, shapes, n_latents, tr, max_iter, _LEAST_PROGRESS)

    fallback = whittle.evaluate(found).signal < chdtri(n_latents + 2, _FALSE_RESPONSE_RATE)
    heights = np.where(fallback, 1.0, peak_of(shapes.curves(u, CURVE_TIMES))[1])[:, None]
    kernels = np.where(fallback[:, None], canonical_curve(lags), found.kernels / heights)
    order = np.argsort(found.timescales)
    loadings = (found.loadings * heights * scale[:, None])[:, order]
    loadings *= np.where(loadings.sum(axis=0) < 0, -1, 1)
    final = Parameters(loadings, kernels, found.noise * scale**2, found.timescales[order])
    posteriors = [exact_posterior(final, run) for run in runs]
    fitted = np.vstack(
        [project_out(n, p.fitted) for n, p in zip(nuisances, posteriors, strict=True)]
    )
    data = np.vstack(runs)
    per_region = shapes.describe(u, fallback) | {
        "amplitude": fitted.std(axis=0),
        "noise": np.sqrt(final.noise),
        "r2": 1 - ((data - fitted) ** 2).sum(axis=0) / (data**2).sum(axis=0),
    }
    return GpfaFit(
        per_region=per_region,
        loadings=loadings,
        timescales=final.timescales * tr,
        latents=[posterior.latents[lags.size - 1 :] for posterior in posteriors],
        log_likelihood=sum(posterior.log_likelihood for posterior in posteriors),
        trace=np.array(trace) - len(coefficients) * change_of_units,
        converged=converged,
        held_out=held_out,
    )
