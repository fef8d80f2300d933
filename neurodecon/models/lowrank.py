"""Sparse deconvolution beside a low-rank part."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from neurodecon.models.base import check_series, design_for, settings_of, warn_unconverged
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.lasso.lowrank import LowRankSettings, solve_lowrank
from neurodecon.solvers.lasso.sparse import BLOCK_WIDTH, check_weights, debiased


class LowRankPlusSparse(BaseEstimator):
    """Minimise ½‖Y - H S - L‖² + λ_L‖L‖_* + λ((1 - g)‖S‖₁ + g Σ_t ‖S[t, :]‖₂).

    Parameters
    ----------
    tr, te, hrf_model, block_model, group, factor, pcg, positive, weights, n_jobs :
        as for `SparseDeconvolution`.
    criterion : how λ is chosen: mad, mad_update, ut, lut, factor, pcg or eigval.
    eigval_threshold : the relative gap between singular values that marks the rank.
    rank : overrides that choice. λ_L is the data's next singular value; at 0 there is no L.
    debias : refit the chosen support to Y - L by least squares.
    max_iter : most alternations between S and L.
    tol : relative duality gap at which the fit stops (default 1e-5).

    Attributes
    ----------
    coef_ : (scans, series). The fit is `hrf_matrix_ @ coef_ + low_rank_`.
    activity_ : (scans, series), in the data's units at the response's peak.
    low_rank_ : (echoes × scans, series), equal to `time_courses_ @ maps_`.
    time_courses_ : (echoes × scans, rank_), orthogonal, with a root mean square of 1.
    maps_ : (rank_, series)
    rank_ : the rank of L. A component that the activity explains drops out of the chosen rank.
    singular_values_ : those of Y, falling.
    lambda_ : (series,)
    low_rank_lambda_ : λ_L, infinite if the chosen rank is 0.
    n_iter_, duality_gap_, converged_ : how the fit ended.
    hrf_matrix_ : (echoes × scans, scans)
    """

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = "spm",
        block_model: bool = False,
        criterion: str = "ut",
        eigval_threshold: float = 0.1,
        rank: int | None = None,
        group: float = 0.0,
        factor: float = 1.0,
        pcg: float = 0.8,
        positive: bool = False,
        debias: bool = False,
        weights: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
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

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit BOLD of shape (echoes × scans, series), as given."""
        settings = settings_of(self, LowRankSettings)
        settings.check(self.block_model, self.weights is not None)
        data = check_series(X)
        design = design_for(data, self.tr, self.te, self.hrf_model, self.block_model)
        weights = None if self.weights is None else np.asarray(self.weights, dtype=float)
        if weights is not None:
            check_weights(weights, data.shape[1])

        solution = solve_lowrank(design, data, settings, weights, self.n_jobs)
        with single_threaded_blas():
            coef, low_rank = solution.coef, solution.low_rank.columns(slice(None))

        def finish(part: slice) -> None:
            cleaned = data[:, part] - low_rank[:, part]
            coef[:, part] = debiased(design, cleaned, coef[:, part], settings)

        thread_map(finish, blocks(data.shape[1], BLOCK_WIDTH), self.n_jobs)
        warn_unconverged(np.full(data.shape[1], solution.converged))
        self.coef_ = design.sign * coef
        self.activity_ = design.activity(coef)
        self.low_rank_ = low_rank
        self.time_courses_, self.maps_ = solution.low_rank
        self.rank_ = len(self.maps_)
        self.singular_values_ = solution.choice.singular_values
        self.lambda_ = solution.lambdas
        self.low_rank_lambda_ = solution.choice.lam
        self.n_iter_ = solution.n_iter
        self.duality_gap_ = solution.gap
        self.converged_ = solution.converged
        self.hrf_matrix_ = design.sign * design.matrix()
        return self
