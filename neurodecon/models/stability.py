"""Stability selection."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurodecon.models.base import settings_of, warn_unconverged
from neurodecon.models.deconvolution import Deconvolution
from neurodecon.options.deconvolution import StabilityOptions
from neurodecon.options.types import defaults_of
from neurodecon.solvers.lasso.stability import StabilitySettings, stability_auc
from neurodecon.solvers.signal.echoes import equalise_noise

_DEFAULTS = defaults_of(StabilityOptions)


class StabilitySelection(Deconvolution):
    """Score each scan by how reliably the LASSO puts an event there.

    The LASSO of `SparseDeconvolution` is solved on random subsets of the scans, called surrogates,
    and at a range of penalties, so that no single λ has to be chosen. Let P[l, t] be the share of
    surrogates with an event at scan t when λ is the fraction f_l of the smallest value that gives
    no activity. The score is the area under that curve (AUC):

        AUC[t] = Σ_l f_l P[l, t] / Σ_l f_l

    `AucToEstimates` turns it into activity.

    Parameters
    ----------
    tr : float
        The time between scans, in seconds.
    te : sequence of float, default=None
        The echo times, all in ms or all in s, in the order in which the echoes are stacked in X.
        Each echo is weighted by its noise. None stands for one echo.
    hrf_model : str, path or array of shape (lags,), default="spm"
        The hemodynamic response function (HRF): "spm", "glover", or samples at the TR from time 0,
        as an array or a text file.
    block_model : bool, default=False
        Whether activity is sustained with a few changes, rather than made of a few brief events.
    n_surrogates : int, default=50
        The number of subsets. Every series and echo has the same ones.
    n_lambdas : int, default=30
        The number of fractions f_l, which are spaced logarithmically from 0.95 to 0.05.
    subsample_fraction : float, default=0.6
        The share of the scans in each subset.
    group : float, default=0.0
        The weight, from 0 to 1, of the penalty that favours scans which many series share. Above 0,
        all series are solved together, each divided by its own largest useful λ.
    max_iter : int, default=None
        The most steps per series and λ (50 per scan if None), or the most iterations when series
        are solved together (5000 if None).
    tol : float, default=None
        The relative duality gap, which bounds the distance from the best objective, at which an
        iterative fit stops. None stands for 1e-4.
    random_state : int, Generator or RandomState, default=0
        The seed of the subsets. None draws others each time.
    n_jobs : int, default=None
        The number of threads. None uses every available CPU.
    high_pass : float, default=0.0
        Drifts with a longer period than this, in seconds, are removed, and the mean with them. With
        0 and no confounds, X is fitted as given.

    Attributes
    ----------
    auc_ : ndarray of shape (scans, series)
        The AUC, from 0 to 1. It ranks the scans within a series, and has no sign.
    subsamples_ : ndarray of shape (n_surrogates, kept scans)
        The indices of the scans in each subset.
    fractions_ : ndarray of shape (n_lambdas,)
        The fractions f_l.
    converged_ : ndarray of bool, of shape (series,)
        Whether each series was solved within `max_iter`.
    hrf_matrix_ : ndarray of shape (echoes × scans, scans)
        The matrix H of the LASSO.
    n_features_in_ : int
        The number of series.
    feature_names_in_ : ndarray of shape (series,)
        The names of the series, if X was a DataFrame.

    References
    ----------
    Uruñuela et al. (2024). Whole-brain multivariate hemodynamic deconvolution for functional MRI
    with stability selection. Medical Image Analysis, 103010.
    https://doi.org/10.1016/j.media.2023.103010

    Examples
    --------
    Four series respond to events at the scans 20 and 60.

    >>> import numpy as np
    >>> from scipy.stats import gamma
    >>> from neurodecon import StabilitySelection
    >>> lags = 2.0 * (np.arange(100)[:, None] - [20, 60])
    >>> response = 2 * (gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6).sum(axis=1) / 0.16
    >>> rng = np.random.default_rng(0)
    >>> bold = response[:, None] + rng.normal(0, 0.1, (100, 4))
    >>> model = StabilitySelection(tr=2.0, n_surrogates=20).fit(bold)
    >>> np.flatnonzero(model.auc_[:, 0] > 0.4).tolist()
    [20, 60]
    """

    _options = StabilityOptions

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = _DEFAULTS["hrf_model"],
        block_model: bool = False,
        n_surrogates: int = _DEFAULTS["n_surrogates"],
        n_lambdas: int = _DEFAULTS["n_lambdas"],
        subsample_fraction: float = _DEFAULTS["subsample_fraction"],
        group: float = _DEFAULTS["group"],
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
        high_pass: float = 0.0,
    ) -> None:
        self.tr = tr
        self.te = te
        self.hrf_model = hrf_model
        self.block_model = block_model
        self.n_surrogates = n_surrogates
        self.n_lambdas = n_lambdas
        self.subsample_fraction = subsample_fraction
        self.group = group
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.high_pass = high_pass

    def fit(self, X: ArrayLike, y: None = None, confounds: Any = None) -> Self:
        """Compute the AUC of each scan in each series.

        Parameters
        ----------
        X : array or DataFrame of shape (echoes × scans, series)
            The BOLD series, best in percent signal change, with any echoes one below the other.
        y : None
            Ignored; scikit-learn's tools pass it.
        confounds : array of shape (scans, regressors), default=None
            Regressed out of every echo. A column that is non-zero at one scan only censors that
            scan.

        Returns
        -------
        self : StabilitySelection
            The fitted estimator.
        """
        settings = settings_of(self, StabilitySettings)
        data, design, _ = self._prepare(X, confounds, self.block_model)
        data = equalise_noise(data, design.echo_gains, design.kept)
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        kept = np.flatnonzero(design.kept)
        subsamples = kept[settings.subsamples(kept.size, np.random.default_rng(seed))]
        self.auc_, self.converged_ = stability_auc(design, data, settings, subsamples, self.n_jobs)
        warn_unconverged(self.converged_)
        self.subsamples_ = subsamples
        self.fractions_ = settings.fractions
        self.hrf_matrix_ = design.sign * design.matrix()
        return self
