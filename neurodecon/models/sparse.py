"""Sparse hemodynamic deconvolution."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurodecon.errors import check_choice
from neurodecon.models.base import settings_of, warn_unconverged
from neurodecon.models.deconvolution import Deconvolution
from neurodecon.options.deconvolution import NOISE_CRITERIA, PATH_CRITERIA, SparseOptions
from neurodecon.options.rules import check_penalty
from neurodecon.options.types import defaults_of
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.lasso.sparse import (
    BLOCK_WIDTH,
    SparseSettings,
    debiased,
    noise_level,
    solve_together,
    solve_voxels,
)
from neurodecon.solvers.signal.echoes import equalise_noise

_DEFAULTS = defaults_of(SparseOptions)


class SparseDeconvolution(Deconvolution):
    """Find the few events that explain each BOLD series, by the LASSO.

    With Y the data, H the convolution with the HRF and S the activity, it minimises

        ½‖Y - H S‖² + λ((1 - g)‖S‖₁ + g Σ_t ‖S[t, :]‖₂)

    The penalty λ sets most of S to zero. This is the classical method. The default of the command
    `sparse` is `AdaptiveDeconvolution`, which does better on most real runs.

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
    criterion : str, default="bic"
        How λ is chosen. "bic" and "aic" take the best fit by an information criterion. "mad",
        "mad_update", "ut", "lut" and "factor" take it from the noise of each series, "eigval" from
        the noise and the size of the data, and "pcg" from the largest useful value.
    group : float, default=0.0
        The weight g, from 0 to 1, of the penalty that favours scans which many series share. Above
        0, all series are solved together with one λ.
    factor : float, default=1.0
        λ as a multiple of the noise's standard deviation, for criterion "factor".
    pcg : float, default=0.8
        λ as a fraction of the smallest value that gives no activity, for criterion "pcg".
    positive : bool, default=False
        Whether to forbid negative activity. With `block_model` it needs `debias`.
    debias : bool, default=False
        Whether to refit the chosen scans by least squares, which undoes the penalty's shrinkage.
    weights : array of shape (series,), default=None
        Positive numbers that divide each series' penalty.
    max_iter : int, default=None
        The most steps along one series' path (50 per scan if None), or the most iterations when
        series are solved together (5000 if None).
    tol : float, default=None
        The relative duality gap, which bounds the distance from the best objective, at which an
        iterative fit stops. None stands for 1e-5.
    n_jobs : int, default=None
        The number of threads. None uses every available CPU.
    high_pass : float, default=0.0
        Drifts with a longer period than this, in seconds, are removed, and the mean with them. With
        0 and no confounds, X is fitted as given.

    Attributes
    ----------
    coef_ : ndarray of shape (scans, series)
        The solution S, such that the fitted BOLD is `hrf_matrix_ @ coef_`. In the block model it
        holds the changes of activity. With several echoes it has the sign of the change in R2*.
    activity_ : ndarray of shape (scans, series)
        The activity, as the height of the response that it causes, in the units of X at the first
        echo.
    lambda_ : ndarray of shape (series,)
        The penalty λ of each series.
    converged_ : ndarray of bool, of shape (series,)
        Whether each series was solved within `max_iter`.
    hrf_matrix_ : ndarray of shape (echoes × scans, scans)
        The matrix H, which turns `coef_` into BOLD.
    n_features_in_ : int
        The number of series.
    feature_names_in_ : ndarray of shape (series,)
        The names of the series, if X was a DataFrame.

    References
    ----------
    Caballero-Gaudes et al. (2013). Paradigm free mapping with sparse regression automatically
    detects single-trial functional magnetic resonance imaging blood oxygenation level dependent
    responses. Human Brain Mapping 34, 501-518. https://doi.org/10.1002/hbm.21452

    Uruñuela et al. (2024). Whole-brain multivariate hemodynamic deconvolution for functional MRI
    with stability selection. Medical Image Analysis, 103010.
    https://doi.org/10.1016/j.media.2023.103010

    Examples
    --------
    Four series respond by 2% to events at the scans 20 and 60.

    >>> import numpy as np
    >>> from scipy.stats import gamma
    >>> from neurodecon import SparseDeconvolution
    >>> lags = 2.0 * (np.arange(100)[:, None] - [20, 60])
    >>> response = 2 * (gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6).sum(axis=1) / 0.16
    >>> rng = np.random.default_rng(0)
    >>> bold = response[:, None] + rng.normal(0, 0.1, (100, 4))
    >>> model = SparseDeconvolution(tr=2.0, debias=True).fit(bold)
    >>> np.flatnonzero(model.activity_[:, 0] > 1).tolist()
    [20, 60]
    """

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = _DEFAULTS["hrf_model"],
        block_model: bool = False,
        criterion: str = "bic",
        group: float = _DEFAULTS["group"],
        factor: float = _DEFAULTS["factor"],
        pcg: float = _DEFAULTS["pcg"],
        positive: bool = False,
        debias: bool = False,
        weights: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        high_pass: float = 0.0,
    ) -> None:
        self.tr = tr
        self.te = te
        self.hrf_model = hrf_model
        self.block_model = block_model
        self.criterion = criterion
        self.group = group
        self.factor = factor
        self.pcg = pcg
        self.positive = positive
        self.debias = debias
        self.weights = weights
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.high_pass = high_pass

    def fit(self, X: ArrayLike, y: None = None, confounds: Any = None) -> Self:
        """Estimate the activity of each series.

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
        self : SparseDeconvolution
            The fitted estimator.
        """
        check_choice("criterion", self.criterion, PATH_CRITERIA + NOISE_CRITERIA)  # not adaptive
        settings = settings_of(self, SparseSettings)
        check_penalty(vars(settings) | {"block": self.block_model, "weights": self.weights})
        given, design, nuisance = self._prepare(X, confounds, self.block_model)
        data = equalise_noise(given, design.echo_gains, design.kept)
        noise = None if data is given else noise_level(design, given, data)
        n_series, weights = data.shape[1], self._checked_weights(self.weights)

        lambdas, converged = np.empty(n_series), np.empty(n_series, bool)
        if self.group > 0:
            joint, lambdas[:] = solve_together(
                design, data, settings, weights, self.n_jobs, noise=noise
            )
            coef, converged[:] = joint.coef, joint.converged
        else:
            coef = np.empty((design.n_scans, n_series))

        def fit_block(part: slice) -> None:
            if self.group == 0:
                own = [None if values is None else values[part] for values in (weights, noise)]
                coef[:, part], lambdas[part], converged[part] = solve_voxels(
                    design, data[:, part], settings, *own
                )
            coef[:, part] = debiased(design, data[:, part], coef[:, part], settings, nuisance)

        thread_map(fit_block, blocks(n_series, BLOCK_WIDTH), self.n_jobs)
        warn_unconverged(converged, "Raise max_iter, or choose another criterion.")
        self.coef_ = design.sign * coef
        self.activity_ = design.activity(coef)
        self.lambda_ = lambdas
        self.converged_ = converged
        self.hrf_matrix_ = design.sign * design.matrix()
        return self
