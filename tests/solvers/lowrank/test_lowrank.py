import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_solvers import lowrank_objective, plain_lowrank
from scipy.optimize import approx_fprime
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import orthogonal_mp

from neurodecon import LowRankPlusSparse, SparseDeconvolution
from neurodecon.errors import InputError
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.artefacts import artefact_courses, regional, shared_artefacts, spikes
from neurodecon.solvers.lowrank import evidence, unmixing
from neurodecon.solvers.lowrank.spectrum import choose_rank, count_candidates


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


@pytest.mark.parametrize("nuclear_norm", [False, True])
def test_artefacts_are_found_and_set_apart(nuclear_norm):
    activity, bold, artefact = simulate(200, 1000)
    model = LowRankPlusSparse(2.0, nuclear_norm=nuclear_norm).fit(bold + artefact)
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


@pytest.mark.parametrize("nuclear_norm", [False, True])
def test_threads_change_nothing(nuclear_norm):
    data = sum(simulate(30, 2600)[1:])
    one, two = (
        LowRankPlusSparse(2.0, tol=1e-3, n_jobs=n, nuclear_norm=nuclear_norm).fit(data)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(one.coef_, two.coef_)
    np.testing.assert_array_equal(one.low_rank_, two.low_rank_)


def test_rank_is_the_last_gap_above_the_floor():
    values = np.array([100, 50, 49, 40, 39, 10, 5, 0.0])
    assert [choose_rank(values, floor, 0.1) for floor in (200, 60, 45, 20)] == [0, 1, 3, 5]
    assert choose_rank(values, 45, 0.3) == 1
    steep, gentle = 100 * 0.92 ** np.arange(30), 100 * 0.98 ** np.arange(30)
    assert choose_rank(steep, 50, 0.1) == count_candidates(gentle, 50, 0.1) == 0
    assert count_candidates(steep, 50, 0.1) == 9


@pytest.mark.parametrize("n_series", [1, 3])
def test_few_series_and_a_flat_one_work(n_series):
    data = simulate(40, n_series)[1]
    data[:, 0] = 0
    model = LowRankPlusSparse(2.0).fit(data)
    assert model.converged_ and np.isfinite(model.coef_).all()
    assert not model.coef_[:, 0].any()


def test_stopping_early_is_reported():
    with pytest.warns(ConvergenceWarning):
        model = LowRankPlusSparse(2.0, max_iter=1, nuclear_norm=True).fit(sum(simulate(60, 40)[1:]))
    assert model.duality_gap_ > 1e-5
    with pytest.warns(ConvergenceWarning):
        assert not LowRankPlusSparse(2.0, max_iter=1).fit(sum(simulate(60, 40)[1:])).converged_


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"criterion": "bic"}, "criterion: expected one of mad"),
        ({"rank": -1}, "rank: expected a whole number"),
        ({"rank": 30}, "expected less than 30"),
        ({"rank": 29}, "only 29 independent"),
        ({"eigval_threshold": 0}, "eigval_threshold"),
        ({"keep": [0]}, "keep: expected a whole number"),
        ({"keep": [1], "remove": [1]}, "in both"),
        ({"remove": [1], "rank": 2}, "one or the other"),
        ({"remove": [40]}, "names candidate 40"),
    ],
)
def test_bad_settings_are_named(bad, message):
    with pytest.raises(InputError, match=message):
        LowRankPlusSparse(2.0, **bad).fit(simulate(30, 40)[1])


def centred(values):
    return values - values.mean(axis=0)


@pytest.mark.parametrize(
    ("tr", "n_regions", "shapes"),
    [
        (2.0, 4, []),
        (2.0, 1, ["rough", "rough"]),
        (1.0, 3, ["breathing", "jolts"]),
        (3.0, 8, ["shifts"]),
        (2.4, 2, ["breathing", "drift"]),
    ],
)
def test_regions_keep_their_activity_and_lose_the_artefacts(tr, n_regions, shapes):
    rng = np.random.default_rng(0)
    activity, bold = regional(rng, 240, 240, tr, n_regions)
    artefacts = shared_artefacts(rng, shapes, 240, 240, tr)
    model = LowRankPlusSparse(tr).fit(centred(bold) + artefacts)
    best = SparseDeconvolution(tr, criterion="ut").fit(centred(bold)).activity_
    assert model.rank_ == len(shapes)
    assert (model.candidates_.decision == "kept").sum() == n_regions
    assert correlation(model.activity_, activity) > correlation(best, activity) - 0.05
    assert model.n_features_in_ == 240


def test_long_blocks_and_dense_activity_are_no_drifts():
    rng = np.random.default_rng(0)
    blocks = [np.searchsorted(np.cumsum(rng.uniform(10, 35, 30)), range(300)) % 2 for _ in "abcd"]
    for drives in (1.5 * np.array(blocks).T, rng.normal(size=(300, 1))):
        response = Design(sample_hrf("spm", 2.0), 300).respond(drives)
        bold = np.repeat(response, 50, axis=1)
        model = LowRankPlusSparse(2.0).fit(centred(bold + rng.normal(size=bold.shape)))
        assert list(model.candidates_.decision) == ["kept"] * drives.shape[1]


@pytest.fixture(scope="module")
def lookalike():
    """Two regions, and an artefact that has the very shape of a response."""
    rng = np.random.default_rng(0)
    response = Design(sample_hrf("spm", 2.0), 150).respond
    signal = centred(response(regional(rng, 150, 100, 2.0, 2).activity))
    course = centred(response(regional(rng, 150, 1, 2.0, 1).activity))
    return signal, course, course * rng.normal(1, 0.7, 100), rng.normal(size=(450, 100))


def test_confounds_or_the_user_tell_what_looks_like_activity(lookalike):
    signal, course, artefact, noise = lookalike
    data = signal + artefact + noise[:150]
    assert LowRankPlusSparse(2.0).fit(data).rank_ == 0
    motion = np.column_stack([course + 0.1 * noise[150:300, :1], noise[300:, :5]])
    model = LowRankPlusSparse(2.0).fit(data, evidence=motion)
    assert model.rank_ == 1 and model.candidates_.reason[0] == evidence.CONFOUNDS
    assert correlation(model.low_rank_, artefact) > 0.97
    assert LowRankPlusSparse(2.0, keep=[1]).fit(data, evidence=motion).rank_ == 0
    chosen = LowRankPlusSparse(2.0, remove=[1]).fit(data)
    assert chosen.candidates_.reason[0].startswith("the user's choice")
    product = np.outer(chosen.candidate_courses_[:, 0], chosen.candidate_maps_[0])
    np.testing.assert_allclose(chosen.low_rank_, product, atol=1e-10)
    with pytest.raises(InputError, match="evidence has 149 rows"):
        model.fit(data, evidence=motion[1:])


def test_what_does_not_grow_with_echo_time_is_removed(lookalike):
    signal, _, artefact, noise = lookalike
    data = np.concatenate([te / 38 * signal + artefact for te in (14, 38, 62)]) + noise
    model = LowRankPlusSparse(2.0, te=(14, 38, 62)).fit(data)
    assert model.rank_ == 1 and evidence.S0 in list(model.candidates_.reason)
    assert correlation(model.low_rank_, np.tile(artefact, (3, 1))) > 0.97


def test_a_rapid_task_at_a_long_tr_is_not_too_fast():
    """A response quicker than the model's, to trials 8 to 11 s apart."""
    rng, drive = np.random.default_rng(0), np.zeros((1800, 1))
    drive[np.cumsum(rng.integers(32, 45, 40))] = 1
    quick = sample_hrf("spm", 0.3)
    course = centred(Design(quick, 1800).respond(drive)[::12])
    course = course / course.std() + 0.35 * rng.normal(size=course.shape)
    weights = np.repeat([2.0, 0.0], [30, 70])
    model = LowRankPlusSparse(3.0).fit(course * weights + rng.normal(size=(150, 100)))
    assert model.rank_ == 0
    assert model.candidates_.fast_power[0] > 0.21, "within the limit that shorter TRs have"


def test_pursuit_equals_scikit_learns():
    rng = np.random.default_rng(0)
    atoms, courses = rng.normal(size=(30, 70)), rng.normal(size=(30, 4))
    atoms /= np.linalg.norm(atoms, axis=0)
    left = courses - atoms @ orthogonal_mp(atoms, courses, n_nonzero_coefs=6)
    expected = 1 - np.sum(left**2, axis=0) / np.sum(courses**2, axis=0)
    np.testing.assert_allclose(evidence.explained_by_few(atoms, courses, 6), expected)


def test_the_unmixing_has_the_gradient_of_its_cost():
    rng = np.random.default_rng(0)
    courses, maps = rng.normal(size=(40, 3)), rng.normal(size=(25, 3))
    parts = [evidence.Part(len(part), part.T @ part) for part in np.split(courses, [15])]
    in_time = [unmixing.Variances(parts, 40), unmixing.Sparsity(courses, 10)]
    costs = in_time, unmixing.Sparsity(maps, 20, rng.random(25))
    matrix = np.eye(3) + rng.normal(0, 0.3, (3, 3))
    slope = approx_fprime(matrix.ravel(), lambda r: unmixing.total_cost(r.reshape(3, 3), *costs)[0])
    np.testing.assert_allclose(unmixing.total_cost(matrix, *costs)[1].ravel(), slope, atol=1e-4)
