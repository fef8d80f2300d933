import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path

from neurodecon import SparseDeconvolution
from neurodecon.hrf import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.solvers.lasso import joint
from neurodecon.solvers.lasso.sparse import SparseSettings, solve_voxels

ECHOES = [14.0, 38.0, 62.0]


def reference_matrix(n_scans, tr, te=None, block=False):
    times = np.arange(0, 32, tr)
    hrf = stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6
    matrix = sum(value * np.eye(n_scans, k=-lag) for lag, value in enumerate(hrf / hrf.max()))
    if block:
        matrix = matrix @ np.tri(n_scans)
        matrix /= np.abs(matrix).max()
    return matrix if te is None else np.vstack([-time / min(te) * matrix for time in te])


def simulate(n_scans=120, n_series=20, tr=2.0, te=None, block=False, seed=0):
    rng = np.random.default_rng(seed)
    shape = (n_scans, n_series)
    truth = (rng.random(shape) < 0.04) * rng.uniform(2, 5, shape) * rng.choice([-1, 1, 1], shape)
    signal = reference_matrix(n_scans, tr, te, block) @ truth
    return signal + rng.normal(size=signal.shape)


def noise_level(data):
    return stats.median_abs_deviation(pywt.dwt(data, "db3", axis=0)[1], axis=0) / 0.6745


def knots(matrix, y, positive=False):
    """scikit-learn's solutions and their penalties, until half the scans have an event."""
    n_scans = min(matrix.shape)
    for steps in (3 * n_scans // 2, 4000):  # most paths get there within the first
        alphas, _, path = lars_path(
            matrix, y * 1e4, method="lasso", max_iter=steps, positive=positive
        )
        path = np.where(np.abs(path) > 1e-9, path, 0) / 1e4
        sizes = np.count_nonzero(path, axis=0)
        if sizes.max() > n_scans / 2:
            break
    end = np.argmax(np.append(sizes, n_scans) > n_scans / 2)
    return path[:, :end], alphas[:end] * len(matrix) / 1e4


def best_knot(matrix, y, criterion, path, lambdas):
    n_rows, sizes = len(matrix), np.count_nonzero(path, axis=0)
    rss = np.sum((y[:, None] - matrix @ path) ** 2, axis=0)
    best = np.argmin(n_rows * np.log(rss) + sizes * (np.log(n_rows) if criterion == "bic" else 2))
    return path[:, best], lambdas[best]


def search_full_path(matrix, y, criterion, positive=False):
    return best_knot(matrix, y, criterion, *knots(matrix, y, positive))


def lasso_gaps(matrix, data, coef, lambdas, sign=None):
    residual = data - matrix @ coef
    correlation = matrix.T @ residual
    largest = (np.abs(correlation) if sign is None else sign * correlation).max(axis=0)
    dual_point = residual / np.maximum(1, largest / lambdas)
    primal = np.sum(residual**2, axis=0) / 2 + lambdas * np.abs(coef).sum(axis=0)
    return 1 - np.sum(data * dual_point - dual_point**2 / 2, axis=0) / primal


def joint_gap(matrix, data, coef, lam, group, weights=1.0, positive=False):
    residual = data - matrix @ coef
    correlation = matrix.T @ residual * weights
    size = np.maximum(correlation, 0) if positive else np.abs(correlation)

    def excess(scale):
        soft = np.maximum(size - scale * lam * (1 - group), 0)
        return np.linalg.norm(soft, axis=1).max() - scale * lam * group

    dual_point = residual / (optimize.brentq(excess, 1, 1e6) if excess(1) > 0 else 1)
    scaled = coef / weights
    penalty = (1 - group) * np.abs(scaled).sum() + group * np.linalg.norm(scaled, axis=1).sum()
    primal = np.sum(residual**2) / 2 + lam * penalty
    return 1 - np.sum(data * dual_point - dual_point**2 / 2) / primal


@pytest.mark.parametrize("te", [None, ECHOES, [62.0, 14.0, 38.0]])
@pytest.mark.parametrize("block", [False, True])
def test_design_is_the_documented_one(te, block):
    model = SparseDeconvolution(1.3, te=te, block_model=block).fit(simulate(70, 2, 1.3, te))
    np.testing.assert_allclose(model.hrf_matrix_, reference_matrix(70, 1.3, te, block), atol=1e-12)
    spike_fit = reference_matrix(70, 1.3, te) @ model.activity_ * (-1 if te else 1)
    np.testing.assert_allclose(spike_fit, model.hrf_matrix_ @ model.coef_, atol=1e-9)


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("tr", [0.72, 2.0, 3.0])
def test_an_event_at_scan_k_is_found_at_scan_k(hrf, tr):
    times = np.arange(100) * tr - 30 * tr
    bold = stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6
    if hrf == "glover":
        bold = stats.gamma.pdf(times, 6 / 0.9, scale=0.9) - 0.48 * stats.gamma.pdf(
            times, 12 / 0.9, scale=0.9
        )
    bold = 2 * bold / bold.max() + np.random.default_rng(0).normal(0, 0.002, 100)
    activity = SparseDeconvolution(tr, hrf_model=hrf, debias=True).fit(bold).activity_[:, 0]
    assert np.argmax(activity) == 30
    assert activity[30] == pytest.approx(2, rel=0.03)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("tr", "te", "block"),
    [
        (2.0, None, False),
        (2.0, None, True),
        (1.0, None, False),
        (2.0, ECHOES, False),
        (3.0, ECHOES, True),
    ],
)
def test_information_criteria_match_scikit_learn(tr, te, block):
    data, matrix = simulate(tr=tr, te=te, block=block), reference_matrix(120, tr, te, block)
    paths = [knots(matrix, y) for y in data.T]
    for criterion in ("bic", "aic"):
        model = SparseDeconvolution(tr, te=te, block_model=block, criterion=criterion).fit(data)
        assert model.converged_.all()
        for y, path, coef, lam in zip(data.T, paths, model.coef_.T, model.lambda_, strict=True):
            expected, expected_lambda = best_knot(matrix, y, criterion, *path)
            np.testing.assert_allclose(coef, expected, atol=1e-5)
            assert lam == pytest.approx(expected_lambda, rel=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_positive_bic_matches_scikit_learn():
    data = simulate()
    model = SparseDeconvolution(2.0, positive=True).fit(data)
    for y, coef in zip(data.T, model.coef_.T, strict=True):
        expected, _ = search_full_path(reference_matrix(120, 2.0), y, "bic", positive=True)
        np.testing.assert_allclose(coef, expected, atol=1e-6)


def bic(matrix, y, coef):
    n_rows = len(matrix)
    return n_rows * np.log(np.sum((y - matrix @ coef) ** 2)) + np.log(n_rows) * np.sum(coef != 0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@hypothesis_settings(derandomize=True, deadline=None, max_examples=15)
@given(
    period=st.integers(8, 30),
    length=st.sampled_from([1, 4]),
    noise=st.sampled_from([0.01, 0.1, 0.5]),
    tr=st.sampled_from([1.0, 2.0]),
    block=st.booleans(),
)
def test_bic_finds_the_best_knot_of_regular_designs(period, length, noise, tr, block):
    n_scans, period = 320, period * (1 + block)
    activity = 2.0 * (np.arange(5, n_scans + 5) % period < length * (1 + block))
    y = reference_matrix(n_scans, tr) @ activity
    y += np.random.default_rng(period).normal(0, noise, n_scans)
    matrix = reference_matrix(n_scans, tr, block=block)
    coef = SparseDeconvolution(tr, block_model=block, n_jobs=1).fit(y).coef_[:, 0]
    assert bic(matrix, y, coef) <= bic(matrix, y, search_full_path(matrix, y, "bic")[0]) + 1e-3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("block", [False, True])
@pytest.mark.parametrize("gap", [3, 25])
def test_a_censored_fit_is_the_fit_of_the_kept_rows(block, gap):
    kept = ~np.isin(np.arange(120), [0, 7, 30, 31, *range(60, 60 + gap), 119])
    data, matrix = simulate(block=block), reference_matrix(120, 2.0, block=block)[kept]
    data[~kept] = 1e3
    design = Design(sample_hrf("spm", 2.0), 120, None, block, np.flatnonzero(kept))
    by_bic, by_ut = (solve_voxels(design, data, SparseSettings(name)) for name in ("bic", "ut"))
    assert by_bic.converged.all() and by_ut.converged.all()
    sigma = noise_level(data[kept])
    np.testing.assert_allclose(by_ut.lambdas, sigma * np.sqrt(2 * np.log(kept.sum())))
    assert lasso_gaps(matrix, data[kept], by_ut.coef, by_ut.lambdas).max() < 1e-8
    # Of columns that the gap makes equal, any one serves.
    distinct = np.unique(matrix, axis=1)
    for y, coef in zip(data[kept].T, by_bic.coef.T, strict=True):
        expected = search_full_path(distinct, y, "bic")[0]
        np.testing.assert_allclose(matrix @ coef, distinct @ expected, atol=1e-5)


@pytest.mark.parametrize("criterion", ["mad", "ut", "lut", "factor", "pcg", "eigval"])
@pytest.mark.parametrize(
    ("tr", "te", "block"),
    [(2.0, None, False), (0.72, None, False), (0.72, None, True), (2.0, ECHOES, True)],
)
def test_fixed_lambdas_are_right_and_solved_exactly(criterion, tr, te, block):
    data, matrix = simulate(tr=tr, te=te, block=block), reference_matrix(120, tr, te, block)
    model = SparseDeconvolution(
        tr, te, block_model=block, criterion=criterion, factor=0.3, pcg=0.4
    ).fit(data)
    sigma = noise_level(data[-120:])
    expected = {
        "mad": sigma,
        "factor": 0.3 * sigma,
        "ut": sigma * np.sqrt(2 * np.log(120)),
        "lut": sigma * np.sqrt(2 * np.log(120) - np.log(1 + 4 * np.log(120))),
        "pcg": 0.4 * np.abs(matrix.T @ data).max(axis=0),
        "eigval": sigma * (np.sqrt(len(data)) + 1),
    }
    np.testing.assert_allclose(model.lambda_, expected[criterion])
    assert lasso_gaps(matrix, data, model.coef_, model.lambda_).max() < 1e-8


def test_mad_update_leaves_a_residual_of_the_noise_level():
    data = simulate()
    model = SparseDeconvolution(2.0, criterion="mad_update").fit(data)
    rms = np.sqrt(np.mean((data - model.hrf_matrix_ @ model.coef_) ** 2, axis=0))
    np.testing.assert_allclose(
        rms, np.minimum(noise_level(data), np.sqrt(np.mean(data**2, axis=0)))
    )
    assert lasso_gaps(model.hrf_matrix_, data, model.coef_, model.lambda_).max() < 1e-8


@pytest.mark.parametrize("te", [None, ECHOES])
def test_positive_means_that_bold_rises(te):
    data = simulate(te=te)
    model = SparseDeconvolution(2.0, te, criterion="mad", positive=True).fit(data)
    assert model.activity_.min() == 0 < model.activity_.max()
    gaps = lasso_gaps(model.hrf_matrix_, data, model.coef_, model.lambda_, -1 if te else 1)
    assert gaps.max() < 1e-8


@pytest.mark.parametrize("group", [0.05, 0.5, 1.0])
@pytest.mark.parametrize(
    ("tr", "te", "block", "weighted", "positive"),
    [
        (2.0, None, False, False, False),
        (0.72, None, False, True, False),
        (2.0, None, False, True, True),
        (2.0, ECHOES, False, False, False),
        (2.0, None, True, False, False),
        (1.0, ECHOES, True, True, False),
    ],
)
def test_joint_solutions_close_the_duality_gap(group, tr, te, block, weighted, positive):
    data = simulate(80, 30, tr, te, block)
    weights = np.random.default_rng(1).uniform(0.3, 3, 30) if weighted else None
    model = SparseDeconvolution(
        tr, te, block_model=block, criterion="ut", group=group, weights=weights, positive=positive
    ).fit(data)
    lam = np.median(noise_level(data[-80:])) * np.sqrt(2 * np.log(80))
    np.testing.assert_allclose(model.lambda_, lam)
    assert model.converged_.all()
    matrix = reference_matrix(80, tr, te, block)
    assert (
        joint_gap(matrix, data, model.coef_, lam, group, weights if weighted else 1.0, positive)
        < 1e-4
    )


@pytest.mark.parametrize("group", [0.01, 0.5, 1.0])
@pytest.mark.parametrize(("block", "weighted"), [(False, False), (False, True), (True, False)])
def test_the_joint_gap_is_never_understated_in_any_number_of_tasks(
    group, block, weighted, monkeypatch
):
    data, design = simulate(41, 50, block=block), Design(sample_hrf("spm", 2.0), 41, None, block)
    weights = np.linspace(0.5, 2, 50) if weighted else None
    for n_iter in (3, 30):
        settings = {"weights": weights, "max_iter": n_iter, "tol": 1e-12}
        found = joint.solve_joint(design, data, 4.0, group, **settings)
        exact = joint_gap(design.matrix(), data, found.coef, 4.0, group, weights if weighted else 1)
        assert exact - 1e-11 <= found.gap <= 2 * exact + 1e-11
    monkeypatch.setattr(joint, "_TASK_VALUES", 1)
    apart, threaded = (
        joint.solve_joint(design, data, 4.0, group, n_jobs=n, **settings).coef for n in (1, 2)
    )
    np.testing.assert_array_equal(apart, threaded)
    np.testing.assert_allclose(apart, found.coef, atol=1e-7)


@pytest.mark.parametrize("block", [False, True])
def test_debiasing_is_least_squares_on_the_support(block):
    data = simulate(te=ECHOES, block=block)
    plain = SparseDeconvolution(2.0, ECHOES, block_model=block, criterion="ut").fit(data)
    refitted = clone(plain).set_params(debias=True).fit(data)
    for y, before, after in zip(data.T, plain.coef_.T, refitted.coef_.T, strict=True):
        expected = np.zeros(120)
        expected[before != 0] = np.linalg.lstsq(plain.hrf_matrix_[:, before != 0], y)[0]
        np.testing.assert_allclose(after, expected, atol=1e-6)


@pytest.mark.parametrize("block", [False, True])
def test_positive_debiasing_is_non_negative_least_squares(block):
    data = simulate(block=block)
    settings = {"block_model": block, "criterion": "mad"}
    support = SparseDeconvolution(2.0, positive=not block, **settings).fit(data).coef_ != 0
    model = SparseDeconvolution(2.0, positive=True, debias=True, **settings).fit(data)
    for y, chosen, activity in zip(data.T, support.T, model.activity_.T, strict=True):
        basis = np.eye(120)[:, chosen]
        if block:
            basis = (np.cumsum(chosen)[:, None] == 1 + np.arange(chosen.sum())).astype(float)
        expected = basis @ optimize.nnls(reference_matrix(120, 2.0) @ basis, y)[0]
        np.testing.assert_allclose(activity, expected, atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"criterion": "ut"}, {"criterion": "ut", "group": 0.5}])
def test_results_do_not_depend_on_the_job_count(settings):
    data = simulate(40, 700)
    one, two = (SparseDeconvolution(2.0, n_jobs=n, **settings).fit(data).coef_ for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("settings", [{}, {"criterion": "mad"}, {"criterion": "mad", "group": 0.5}])
def test_a_solver_that_stops_early_says_so(settings):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = SparseDeconvolution(2.0, max_iter=1, **settings).fit(simulate())
    assert not model.converged_.any()


@pytest.mark.parametrize("criterion", ["bic", "ut", "mad_update", "pcg"])
def test_an_empty_series_gives_no_activity(criterion):
    data = simulate()
    data[:, 3] = 0
    model = SparseDeconvolution(2.0, criterion=criterion, debias=True).fit(data)
    assert model.converged_.all()
    assert not model.coef_[:, 3].any()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("settings", [{}, {"criterion": "ut"}, {"criterion": "ut", "group": 0.5}])
def test_the_units_of_the_data_do_not_matter(unit, settings):
    data, model = simulate(), SparseDeconvolution(2.0, **settings)
    np.testing.assert_allclose(
        model.fit(data * unit).coef_ / unit, model.fit(data).coef_, atol=1e-6
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"criterion": "best"}, "criterion must be one of"),
        ({"group": 0.5}, "neither group nor weights"),
        ({"group": 2, "criterion": "ut"}, "group: expected a number, at least 0 and at most 1"),
        ({"te": [14, 0.038]}, "mix seconds and milliseconds"),
        ({"te": [14, 14]}, "duplicate"),
        ({"te": list(range(10, 17))}, "7 echoes do not divide"),
        ({"tr": 2000}, "tr must be in seconds"),
        ({"hrf_model": np.ones(500)}, "500 samples"),
        ({"hrf_model": "boynton"}, "spm, glover"),
        ({"criterion": "ut", "weights": np.zeros(20)}, "positive and finite"),
        ({"positive": True, "block_model": True}, "needs debias"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        SparseDeconvolution(**{"tr": 2.0} | settings).fit(simulate())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@hypothesis_settings(derandomize=True, deadline=None, max_examples=80)
@given(
    seed=st.integers(0, 2**16),
    n_scans=st.integers(8, 70),
    hrf=st.sampled_from(["spm", (1.0,), (1.0, 1.0, 1.0), (0.0, 0.0, 1.0, -1.0)]),
    model=st.sampled_from([{}, {"positive": True}, {"block_model": True}]),
    criterion=st.sampled_from(["bic", "aic", "mad", "ut", "pcg"]),
)
def test_the_optimality_conditions_hold_on_data_full_of_ties(seed, n_scans, hrf, model, criterion):
    data = np.random.default_rng(seed).integers(-2, 3, (n_scans, 12))
    fit = SparseDeconvolution(2.0, None, hrf, criterion=criterion, n_jobs=1, **model).fit(data)
    assert fit.converged_.mean() > 0.5
    coef, lambdas = fit.coef_[:, fit.converged_], fit.lambda_[fit.converged_]
    slope = fit.hrf_matrix_.T @ (data[:, fit.converged_] - fit.hrf_matrix_ @ coef)
    assert ((slope if "positive" in model else np.abs(slope)) <= lambdas + 1e-7).all()
    assert (np.abs(slope - lambdas * np.sign(coef))[coef != 0] < 1e-7).all()
