"""Sparse deconvolution beside a low-rank part."""

from collections.abc import Sequence
from typing import Any, Self
from warnings import warn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from neurodecon.errors import InputError
from neurodecon.hrf.design import Design
from neurodecon.models.base import check_series, settings_of, warn_unconverged
from neurodecon.models.deconvolution import Deconvolution
from neurodecon.options.deconvolution import LowRankOptions
from neurodecon.options.rules import check_lowrank
from neurodecon.options.types import defaults_of
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.lasso.sparse import (
    BLOCK_WIDTH,
    debiased,
    noise_level,
    solve_together,
    solve_voxels,
)
from neurodecon.solvers.lowrank.evidence import Diagnostics, absent_drifts
from neurodecon.solvers.lowrank.model import (
    LowRankSettings,
    describe_strongest,
    find_artefacts,
    solve_lowrank,
)
from neurodecon.solvers.signal.echoes import DROPOUT, equalise_noise

_DEFAULTS = defaults_of(LowRankOptions)


class LowRankPlusSparse(Deconvolution):
    """Remove the artefacts that many series share, and find the events in what is left.

    The model is Y = H S + L + noise, where S is sparse activity, H the convolution with the HRF,
    and L a sum of a few time courses with their maps. The leading components of Y are unmixed into
    candidates. Those that look like artefacts make up L, and Y - L is fitted as by
    `SparseDeconvolution`.

    With `nuclear_norm` or `rank`, it minimises the published objective instead, in which L takes
    shared activity too:

        ½‖Y - H S - L‖² + λ_L‖L‖_* + λ((1 - g)‖S‖₁ + g Σ_t ‖S[t, :]‖₂)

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
    criterion : str, default="ut"
        How the penalty λ is chosen. "mad", "mad_update", "ut", "lut" and "factor" take it from the
        noise of each series, "eigval" from the noise and the size of the data, and "pcg" from the
        largest useful value.
    eigval_threshold : float, default=0.1
        The candidates end at the last singular value that exceeds the next by this share. A lower
        value considers weaker components.
    rank : int, default=None
        The rank of L under the nuclear norm, which it implies. At 0 there is no L.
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
        Under the nuclear norm, the most alternations between S and L (5000 if None). Otherwise as
        for `SparseDeconvolution`.
    tol : float, default=None
        The relative duality gap, which bounds the distance from the best objective, at which an
        iterative fit stops. None stands for 1e-5.
    n_jobs : int, default=None
        The number of threads. None uses every available CPU.
    nuclear_norm : bool, default=False
        Whether to minimise the objective above, which removes the strongest components whatever
        they are.
    keep : sequence of int, default=()
        The numbers, from 1, of the candidates to keep whatever their evidence says.
    remove : sequence of int, default=()
        The numbers of the candidates to remove whatever their evidence says.
    high_pass : float, default=0.0
        Drifts with a longer period than this, in seconds, are removed, and the mean with them. With
        0 and no confounds, X is fitted as given.

    Attributes
    ----------
    coef_ : ndarray of shape (scans, series)
        The solution S, such that the fitted BOLD is `hrf_matrix_ @ coef_ + low_rank_`. In the block
        model it holds the changes of activity. With several echoes it has the sign of the change in
        R2*.
    activity_ : ndarray of shape (scans, series)
        The activity, as the height of the response that it causes, in the units of X at the first
        echo.
    low_rank_ : ndarray of shape (echoes × scans, series)
        L, in the units of X. It equals `time_courses_ @ maps_`.
    time_courses_ : ndarray of shape (echoes × scans, rank_)
        The time courses of L, which are orthogonal and have a root mean square of 1.
    maps_ : ndarray of shape (rank_, series)
        The size of each time course in each series.
    rank_ : int
        The rank of L.
    candidates_ : DataFrame
        A row per candidate, with its decision, the reason and the evidence.
    candidate_courses_ : ndarray of shape (echoes × scans, candidates)
        The time courses of all candidates, kept or removed.
    candidate_maps_ : ndarray of shape (candidates, series)
        Their maps.
    singular_values_ : ndarray
        In falling order. Under the nuclear norm they are those of Y, and otherwise those of the
        centred series, each divided by its noise.
    lambda_ : ndarray of shape (series,)
        The penalty λ of each series.
    low_rank_lambda_ : float
        λ_L. It is 0 if L is not shrunk, and infinite if there is no L.
    n_iter_ : int
        The number of iterations, which is 1 when the series are solved one by one.
    duality_gap_ : float
        The relative duality gap at the end. Series that are solved one by one leave 0, or NaN if
        `max_iter` cut one short.
    converged_ : bool
        Whether the unmixing and the fit of every series converged.
    hrf_matrix_ : ndarray of shape (echoes × scans, scans)
        The matrix H, which turns `coef_` into BOLD.
    n_features_in_ : int
        The number of series.
    feature_names_in_ : ndarray of shape (series,)
        The names of the series, if X was a DataFrame.

    References
    ----------
    Uruñuela, Moia and Caballero-Gaudes (2021). A low rank and sparse paradigm free mapping
    algorithm for deconvolution of fMRI data. IEEE International Symposium on Biomedical Imaging,
    1726-1729. https://doi.org/10.1109/ISBI48211.2021.9433821

    Examples
    --------
    Forty series respond to events at the scans 20 and 60, and share a fast artefact.

    >>> import numpy as np
    >>> from scipy.stats import gamma
    >>> from neurodecon import LowRankPlusSparse
    >>> lags = 2.0 * (np.arange(100)[:, None] - [20, 60])
    >>> response = 2 * (gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6).sum(axis=1) / 0.16
    >>> rng = np.random.default_rng(0)
    >>> bold = response[:, None] + rng.normal(0, 0.1, (100, 40))
    >>> breathing = np.outer(np.sin(2.5 * np.arange(100)), rng.normal(size=40))
    >>> model = LowRankPlusSparse(tr=2.0, debias=True).fit(bold + breathing)
    >>> model.rank_, np.flatnonzero(model.activity_[:, 0] > 1).tolist()
    (1, [20, 60])
    """

    # For estimators that were pickled without them.
    nuclear_norm: bool = False
    keep: Sequence[int] = ()
    remove: Sequence[int] = ()

    _options = LowRankOptions

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = _DEFAULTS["hrf_model"],
        block_model: bool = False,
        criterion: str = _DEFAULTS["criterion"],
        eigval_threshold: float = _DEFAULTS["eigval_threshold"],
        rank: int | None = None,
        group: float = _DEFAULTS["group"],
        factor: float = _DEFAULTS["factor"],
        pcg: float = _DEFAULTS["pcg"],
        positive: bool = False,
        debias: bool = False,
        weights: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        nuclear_norm: bool = False,
        keep: Sequence[int] = (),
        remove: Sequence[int] = (),
        high_pass: float = 0.0,
    ) -> None:
        self.tr = tr
        self.te = te
        self.hrf_model = hrf_model
        self.block_model = block_model
        self.criterion = criterion
        self.eigval_threshold = eigval_threshold
        self.rank = rank
        self.group = group
        self.factor = factor
        self.pcg = pcg
        self.positive = positive
        self.debias = debias
        self.weights = weights
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.nuclear_norm = nuclear_norm
        self.keep = keep
        self.remove = remove
        self.high_pass = high_pass

    def fit(
        self, X: ArrayLike, y: None = None, confounds: Any = None, evidence: Any = None
    ) -> Self:
        """Separate the artefacts from the activity.

        Parameters
        ----------
        X : array or DataFrame of shape (echoes × scans, series)
            The BOLD series, best in percent signal change, with any echoes one below the other.
        y : None
            Ignored; scikit-learn's tools pass it.
        confounds : array of shape (scans, regressors), default=None
            Regressed out of every echo. A column that is non-zero at one scan only censors that
            scan.
        evidence : array of shape (scans, columns), default=None
            Signs of artefacts, such as head motion. A candidate that follows them is removed, but
            they are not regressed out.

        Returns
        -------
        self : LowRankPlusSparse
            The fitted estimator.
        """
        settings = settings_of(self, LowRankSettings)
        check_lowrank(vars(settings) | {"block": self.block_model, "weights": self.weights})
        given, design, nuisance = self._prepare(X, confounds, self.block_model)
        data = equalise_noise(given, design.echo_gains, design.kept, DROPOUT)
        weights = self._checked_weights(self.weights)
        known = None if evidence is None else check_series(evidence, "evidence")
        if known is not None and len(known) != design.n_scans:
            raise InputError(f"evidence has {len(known)} rows; expected {design.n_scans} scans.")

        absent = absent_drifts(data, design.n_scans) if nuisance is None else nuisance
        diagnostics = Diagnostics(design, self.tr, absent, known)
        if settings.judges:
            found = find_artefacts(data, diagnostics, settings, self.n_jobs)
            if not found.converged:
                warn(
                    "The unmixing did not settle; check candidate_courses_.", ConvergenceWarning, 2
                )
        else:
            solution = solve_lowrank(design, data, settings, weights, self.n_jobs)
            found = describe_strongest(solution, data, diagnostics)
        with single_threaded_blas():
            self.low_rank_ = found.low_rank.columns(slice(None))
        cleaned = equalise_noise(data - self.low_rank_, design.echo_gains, design.kept)
        if settings.judges:
            noise = noise_level(design, given - self.low_rank_, cleaned)
            coef, converged = self._solve_sparse(design, cleaned, settings, weights, noise)
        else:
            coef, converged = solution.coef, np.full(data.shape[1], solution.converged)
            self.lambda_, self.n_iter_ = solution.lambdas, solution.n_iter
            self.duality_gap_ = solution.gap

        def finish(part: slice) -> None:
            coef[:, part] = debiased(design, cleaned[:, part], coef[:, part], settings, nuisance)

        thread_map(finish, blocks(data.shape[1], BLOCK_WIDTH), self.n_jobs)
        warn_unconverged(converged)
        self.coef_ = design.sign * coef
        self.activity_ = design.activity(coef)
        self.time_courses_, self.maps_ = found.low_rank
        self.rank_ = len(self.maps_)
        self.candidates_ = pd.DataFrame(found.candidates.table())
        self.candidate_courses_, self.candidate_maps_ = found.candidates.factors
        self.singular_values_ = found.choice.singular_values
        self.low_rank_lambda_ = found.choice.lam
        self.converged_ = bool(converged.all()) and found.converged
        self.hrf_matrix_ = design.sign * design.matrix()
        return self

    def _solve_sparse(
        self,
        design: Design,
        cleaned: np.ndarray,
        settings: LowRankSettings,
        weights: np.ndarray | None,
        noise: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """S, and which series converged. Sets the attributes that tell how it was found."""
        n_series = cleaned.shape[1]
        if settings.group > 0:
            joint, lam = solve_together(
                design, cleaned, settings, weights, self.n_jobs, noise=noise
            )
            self.lambda_ = np.full(n_series, lam)
            self.n_iter_, self.duality_gap_ = joint.n_iter, joint.gap
            return joint.coef, np.full(n_series, joint.converged)
        parts = thread_map(
            lambda part: solve_voxels(
                design,
                cleaned[:, part],
                settings,
                None if weights is None else weights[part],
                noise[part],
            ),
            blocks(n_series, BLOCK_WIDTH),
            self.n_jobs,
        )
        coef, self.lambda_, converged = map(np.hstack, zip(*parts, strict=True))
        self.n_iter_, self.duality_gap_ = 1, 0.0 if converged.all() else np.nan
        return coef, converged
