"""Hemodynamic deconvolution with a prior that adapts to each series."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from neurodecon.models.base import check_series, design_for
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.adaptive.null import score_threshold
from neurodecon.solvers.adaptive.series import AdaptiveSettings, deconvolve

_BLOCK_WIDTH = 256


class AdaptiveDeconvolution(BaseEstimator):
    """Estimate activity made of brief events, sustained events and ongoing fluctuations.

    Each series chooses its own mixture, and its noise and baseline are estimated along with it.
    Drifts are not: remove them first.

    Parameters
    ----------
    tr : seconds between scans.
    te : echo times, in ms or s, in the order in which the echoes are stacked.
    hrf_model : "spm", "glover", or an HRF sampled at the TR from time 0.
    false_positive_rate : the largest share of noise-only series that may show any event.
    positive : allow no negative activity.
    debias : put the unshrunk `events_` into `activity_`, in place of the estimate around them.
    random_state : seeds the sampler; None draws a new seed at each fit.
    n_jobs : threads; None uses every available CPU.

    Attributes
    ----------
    activity_ : (scans, series), in the data's units at the response's peak; for multi-echo data,
        at the first echo.
    uncertainty_ : (scans, series), the posterior's root mean square distance from `activity_`.
    events_ : (scans, series), the least-squares height of each detected event, and 0 elsewhere.
    fitted_ : (echoes × scans, series), the response to `activity_`, without the baseline.
    noise_ : (series,), the noise's standard deviation; for multi-echo data, at the last echo.
    autocorrelation_ : (series,), the noise's, at a lag of one scan.
    sparsity_ : (series,), the share of the response that is put down to brief events.
    """

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = "spm",
        false_positive_rate: float = 0.05,
        positive: bool = False,
        debias: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.tr = tr
        self.te = te
        self.hrf_model = hrf_model
        self.false_positive_rate = false_positive_rate
        self.positive = positive
        self.debias = debias
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit BOLD of shape (echoes × scans, series)."""
        state, generator = self.random_state, check_random_state(self.random_state)
        seed = int(state if isinstance(state, int | np.integer) else generator.randint(2**31))
        settings = AdaptiveSettings(self.false_positive_rate, self.positive, self.debias, seed)
        settings.check()
        data = check_series(X)
        design = design_for(data, self.tr, self.te, self.hrf_model)
        with single_threaded_blas():
            threshold = score_threshold([design.hrf], design.n_scans, self.tr, settings)
        n_series = data.shape[1]
        series, maps = np.empty((3, design.n_scans, n_series)), np.empty((3, n_series))
        fitted = np.empty(data.shape)

        def fit_block(part: slice) -> None:
            found = deconvolve(design, self.tr, data[:, part], settings, threshold)
            series[..., part] = found.activity, found.uncertainty, found.events
            maps[:, part] = found.noise, found.autocorrelation, found.sparsity
            fitted[:, part] = design.predict(found.activity)

        thread_map(fit_block, blocks(n_series, _BLOCK_WIDTH), self.n_jobs)
        self.activity_, self.uncertainty_, self.events_ = series
        self.noise_, self.autocorrelation_, self.sparsity_ = maps
        self.fitted_ = fitted
        return self
