"""Gaussian-process factor analysis with an HRF per region: y_i = h_i * (C x)_i + d_i + noise.

Parameters maximise Whittle's likelihood times the HRFs' prior, by L-BFGS from a factor analysis.
The latents and the final likelihood are then exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.curves import CURVE_TIMES, canonical_curve, peak_of
from neurodecon.hrf.families import family
from neurodecon.hrf.impulse import HRF_SECONDS
from neurodecon.solvers.gpfa.likelihood import Whittle
from neurodecon.solvers.gpfa.posterior import Parameters, exact_posterior
from neurodecon.solvers.gpfa.search import choose_latents, solve_anchored
from neurodecon.solvers.whitening import Spectrum, clear_nuisance, project_out

MAX_LATENTS = 30
MOST_CHOSEN_LATENTS = 12
MAX_ITER = 2000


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


def check_sizes(n_regions: int, n_scans: int, n_latents: int | None) -> None:
    if n_regions < 2:
        raise InputError(f"gpfa compares regions, and there is {n_regions}; expected 2 or more.")
    most = min(n_regions - 1, n_scans // 10, MAX_LATENTS)
    if most < 1 or (n_latents is not None and not 1 <= n_latents <= most):
        raise InputError(
            f"The number of latents must be from 1 to {most} for {n_regions} regions and "
            f"{n_scans} scans; got {n_latents}."
        )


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
        n_latents, held_out = choose_latents(whittle, shapes, most, tr, max_iter)
    (found, u, trace, converged), responds = solve_anchored(
        whittle, shapes, n_latents, tr, max_iter
    )

    fallback = ~responds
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
