import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_solvers import lowrank_objective, plain_lowrank
from sklearn.exceptions import ConvergenceWarning

from neurodecon import LowRankPlusSparse, SparseDeconvolution
from neurodecon.errors import InputError
from neurodecon.simulation.artefacts import artefact_courses, spikes
from neurodecon.solvers.lasso.spectrum import choose_rank


def simulate(n_scans, n_series, seed=0):
    """Activity, demeaned BOLD at SNR 3, and artefacts twice the size of its noise."""
    rng = np.random.default_rng(seed)
    activity, bold = spikes(rng, n_scans, n_series, 2.0, 3.0)
    artefact = artefact_courses(rng, n_scans, 2.0) @ rng.normal(size=(3, n_series))
    return activity, bold - bold.mean(axis=0), artefact * 2 / (3 * artefact.std())


def correlation(left, right):
    return np.corrcoef(left.ravel(), right.ravel())[0, 1]


@pytest.mark.parametrize(
    ("n_series", "options"),
    [
        (12, {}),
        (45, {"positive": True}),
        (12, {"group": 0.5}),
        (12, {"te": (14, 38)}),
        (12, {"block_model": True}),
        (12, {"block_model": True, "group": 0.3, "te": (14, 38)}),
        (12, {"weights": np.linspace(0.5, 2, 12)}),
    ],
)
def test_objective_equals_an_independent_solver(n_series, options):
    n_echoes = np.size(options.get("te"))
    data = np.concatenate([sum(simulate(30, n_series, k)[1:]) for k in range(n_echoes)])
    model = LowRankPlusSparse(2.0, rank=2, tol=1e-8, **options).fit(data)
    terms = model.lambda_, model.low_rank_lambda_, model.group
    ours = lowrank_objective(model.hrf_matrix_, data, model.coef_, model.low_rank_, *terms)
    coef, low_rank = plain_lowrank(model.hrf_matrix_, data, *terms, model.positive)
    theirs = lowrank_objective(model.hrf_matrix_, data, coef, low_rank, *terms)
    assert theirs * (1 - 1e-6) <= ours <= theirs * (1 + 1e-8)
    assert model.low_rank_lambda_ == pytest.approx(np.linalg.svd(data)[1][2])
    assert model.coef_.any() and model.low_rank_.any()
    np.testing.assert_allclose(model.low_rank_, low_rank, atol=2e-3)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    n_series=st.integers(5, 60),
    criterion=st.sampled_from(["ut", "lut", "mad", "mad_update", "pcg", "eigval"]),
    rank=st.integers(1, 3),
    unit=st.sampled_from([1e-5, 1.0, 1e5]),
)
def test_solution_meets_the_optimality_conditions(seed, n_series, criterion, rank, unit):
    data = unit * sum(simulate(32, n_series, seed)[1:])
    model = LowRankPlusSparse(2.0, criterion=criterion, rank=rank, tol=1e-9).fit(data)
    residual = data - model.hrf_matrix_ @ model.coef_ - model.low_rank_
    gradient, active = model.hrf_matrix_.T @ residual / model.lambda_, model.coef_ != 0
    assert np.abs(gradient).max() < 1.001
    np.testing.assert_allclose(gradient[active], np.sign(model.coef_[active]), atol=1e-3)
    assert np.linalg.norm(residual, 2) < model.low_rank_lambda_ * (1 + 1e-9)
    nuclear = model.low_rank_lambda_ * np.linalg.norm(model.low_rank_, "nuc")
    assert np.sum(residual * model.low_rank_) == pytest.approx(nuclear, rel=1e-6)


def test_artefacts_are_found_and_set_apart():
    activity, bold, artefact = simulate(200, 1000)
    model = LowRankPlusSparse(2.0).fit(bold + artefact)
    sparse = SparseDeconvolution(2.0, criterion="ut")
    without = correlation(sparse.fit(bold).activity_, activity)
    assert model.rank_ == 3
    assert correlation(model.low_rank_, artefact) > 0.98
    assert correlation(model.activity_, activity) > without - 0.05
    assert correlation(sparse.fit(bold + artefact).activity_, activity) < without - 0.15
    np.testing.assert_allclose(
        model.time_courses_.T @ model.time_courses_, 200 * np.eye(3), atol=1e-8
    )


@pytest.mark.parametrize("options", [{}, {"debias": True}, {"group": 0.5}, {"block_model": True}])
def test_without_artefacts_it_is_sparse(options):
    bold = simulate(100, 400)[1]
    model = LowRankPlusSparse(2.0, **options).fit(bold)
    sparse = SparseDeconvolution(2.0, criterion="ut", **options).fit(bold)
    assert model.rank_ == 0 and not model.low_rank_.any()
    np.testing.assert_allclose(model.activity_, sparse.activity_, atol=1e-7)


def test_debiasing_refits_what_the_low_rank_part_leaves():
    data = sum(simulate(60, 40)[1:])
    model = LowRankPlusSparse(2.0, debias=True).fit(data)
    gradient = model.hrf_matrix_.T @ (data - model.hrf_matrix_ @ model.coef_ - model.low_rank_)
    assert model.rank_ > 0
    assert np.abs(gradient[model.coef_ != 0]).max() < 1e-8


def test_threads_change_nothing():
    data = sum(simulate(30, 2600)[1:])
    one, two = (LowRankPlusSparse(2.0, tol=1e-3, n_jobs=n).fit(data) for n in (1, 2))
    np.testing.assert_array_equal(one.coef_, two.coef_)
    np.testing.assert_array_equal(one.low_rank_, two.low_rank_)


def test_rank_is_the_last_gap_above_the_floor():
    values = np.array([100, 50, 49, 40, 39, 10, 5, 0.0])
    assert [choose_rank(values, floor, 0.1) for floor in (200, 60, 45, 20)] == [0, 1, 3, 5]
    assert choose_rank(values, 45, 0.3) == 1


@pytest.mark.parametrize("n_series", [1, 3])
def test_few_series_and_a_flat_one_work(n_series):
    data = simulate(40, n_series)[1]
    data[:, 0] = 0
    model = LowRankPlusSparse(2.0).fit(data)
    assert model.converged_ and np.isfinite(model.coef_).all()
    assert not model.coef_[:, 0].any()


def test_stopping_early_is_reported():
    with pytest.warns(ConvergenceWarning):
        model = LowRankPlusSparse(2.0, max_iter=1).fit(sum(simulate(60, 40)[1:]))
    assert model.duality_gap_ > 1e-5


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"criterion": "bic"}, "criterion must be one of mad"),
        ({"rank": -1}, "rank must be"),
        ({"rank": 30}, "expected less than 30"),
        ({"rank": 29}, "only 29 independent"),
        ({"eigval_threshold": 0}, "eigval_threshold"),
    ],
)
def test_bad_settings_are_named(bad, message):
    with pytest.raises(InputError, match=message):
        LowRankPlusSparse(2.0, **bad).fit(simulate(30, 40)[1])
