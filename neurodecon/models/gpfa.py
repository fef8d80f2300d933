"""Gaussian-process factor analysis with an HRF per region."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from neurodecon.errors import InputError
from neurodecon.hrf.remarks import MEANINGS, Remark
from neurodecon.models.hrf_estimator import FittedCurves, is_run_list
from neurodecon.parallel import resolve_jobs, single_threaded_blas
from neurodecon.solvers.gpfa.model import MAX_ITER, fit_gpfa


class HemodynamicGPFA(FittedCurves):
    """Fit y_i = h_i * (C x)_i + d_i + noise, with smooth latents x that the regions share.

    Latent j has the covariance 0.999 exp(-Δt² / 2τ_j²) + 0.001 δ. A delay common to all regions
    cannot be identified, so the mean time to peak is anchored to the canonical HRF's.

    Parameters
    ----------
    tr : seconds between scans.
    n_latents : None chooses it by held-out likelihood.
    model : "spm", "two-gamma", "shifted-gamma", "derivative-two-gamma", or the free curve "fir".
    max_iter : most L-BFGS iterations.
    n_jobs : at most this many threads; the fit is one search, and uses one.
    high_pass : drifts slower than this many seconds are removed; 0 removes only the mean.

    Attributes
    ----------
    hrf_, times_, time_to_peak_, fwhm_, params_, r2_, fallback_, status_ : as for `HRFEstimator`.
    hrf_se_, time_to_peak_se_, fwhm_se_ : standard errors of the difference from the regions' mean.
    n_features_in_, feature_names_in_ : the regions and, after fitting DataFrames, their names.
    amplitude_ : (regions,) the fit's standard deviation.
    latents_ : (scans, latents), the posterior mean; a list of them if X is a list.
    loadings_ : (regions, latents) C, for HRFs with a peak of 1 that are sampled at the TR.
    timescales_ : (latents,) τ in seconds, rising.
    timescale_on_bound_ : (latents,) true where τ is the shortest or longest that is allowed.
    offsets_ : (runs, regions) d.
    noise_variance_ : (regions,)
    log_likelihood_ : the exact log-likelihood of X; under coloured noise, given its first 10 s.
    trace_ : Whittle's log-likelihood plus the HRFs' log prior, per iteration.
    """

    def __init__(
        self,
        tr: float,
        n_latents: int | None = None,
        model: str = "spm",
        max_iter: int = MAX_ITER,
        n_jobs: int | None = None,
        high_pass: float = 0.0,
    ) -> None:
        self.tr = tr
        self.n_latents = n_latents
        self.model = model
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.high_pass = high_pass

    def fit(self, X: ArrayLike | list[ArrayLike], y: None = None, confounds: Any = None) -> Self:
        """Fit one run of (scans, regions) with (scans, k) confounds, or lists of both."""
        runs, nuisances = self._prepare(X, confounds)
        resolve_jobs(self.n_jobs)
        if self.max_iter < 1:
            raise InputError(f"max_iter must be 1 or more; got {self.max_iter}.")
        bases, kept = zip(*nuisances, strict=True)
        with single_threaded_blas():
            fit = fit_gpfa(runs, bases, self.tr, self.n_latents, self.model, self.max_iter, kept)
        if not fit.converged:
            message = f"The fit did not converge in {fit.trace.size} iterations. Raise max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if count := fit.per_region["disconnected"].sum():
            warnings.warn(f"In {count} regions, {MEANINGS[Remark.DISCONNECTED]}.", stacklevel=2)
        self._keep(fit.per_region)
        self.timescale_on_bound_ = fit.timescale_on_bound
        self.latents_ = fit.latents if is_run_list(X) else fit.latents[0]
        self.loadings_, self.timescales_ = fit.loadings, fit.timescales
        self.offsets_ = np.array([run.mean(axis=0) for run in runs])
        self.noise_variance_ = fit.per_region["noise"] ** 2
        self.log_likelihood_, self.trace_ = fit.log_likelihood, fit.trace
        return self
