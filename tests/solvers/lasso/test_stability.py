import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_solvers import plain_auc, shrink_rows
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score

from neurodecon import StabilitySelection
from neurodecon.errors import InputError
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.artefacts import spikes
from neurodecon.solvers.lasso import stability
from neurodecon.solvers.lasso.estimates import innovation_peaks, refit_groups
from neurodecon.solvers.lasso.pivoting import Pivoting
from neurodecon.solvers.lasso.selection import Selection, single_series


def simulate(n_scans=80, n_series=3, tr=2.0, seed=0):
    return spikes(np.random.default_rng(seed), n_scans, n_series, tr, snr=3.0)


@pytest.mark.parametrize("block", [False, True])
@pytest.mark.parametrize(("tr", "te"), [(2.0, None), (0.72, None), (2.0, (38, 14, 62))])
def test_auc_equals_scikit_learn_on_the_same_subsamples(block, tr, te):
    data = np.concatenate([simulate(tr=tr, seed=k).bold for k in range(np.size(te))])
    model = StabilitySelection(tr, te, block_model=block, n_surrogates=3).fit(data)
    assert model.subsamples_.shape == (3, 48)
    for series, auc in zip(data.T, model.auc_.T, strict=True):
        expected = plain_auc(model.hrf_matrix_, series, model.subsamples_)
        np.testing.assert_allclose(auc, expected, atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    n_scans=st.integers(8, 90),
    hrf=st.sampled_from([0.5, 1.0, 2.0, 4.0, (1.0,), (0.0, 1.0, 1.0), (0.0, -1.0, 0.4)]),
    share=st.floats(0.3, 1),
    flags=st.tuples(*[st.booleans()] * 3),
    guesses=st.sampled_from([0, 1, 24]),
)
def test_pivoting_meets_the_optimality_conditions(seed, n_scans, hrf, share, flags, guesses):
    """From any start, with or without guessing, and where subsampling makes columns equal."""
    rng, (block, positive, warm) = np.random.default_rng(seed), flags
    kernel = np.array(hrf) if isinstance(hrf, tuple) else sample_hrf("spm", hrf)
    scans = rng.permutation(n_scans)[: max(3, round(share * n_scans))]
    design = Design(kernel, n_scans, None, block).at_scans(scans)
    data = rng.normal(size=(n_scans, 4)) * 10.0 ** rng.integers(-6, 7)
    correlations = design.correlate(data)
    largest = np.abs(correlations).max(axis=0)
    start = rng.integers(-1 + positive, 2, data.shape) if warm else None
    found = Pivoting(design, positive, guesses=guesses).solve(
        correlations, largest, np.array([0.5, 0.2, 0.05]), start
    )
    assert found.converged.all()
    gradient = (correlations - design.gram @ found.coef) / (0.05 * largest)
    assert (gradient if positive else np.abs(gradient)).max() <= 1 + 1e-6
    active = found.coef != 0
    np.testing.assert_allclose(gradient[active], np.sign(found.coef[active]), atol=1e-6)
    assert not positive or found.coef.min() >= 0


@pytest.mark.parametrize(
    ("n_scans", "hrf", "least_sure"),
    [(9, 2.0, 0.9), (100, 3.0, 0.9), (330, 1.5, 0.8), (60, (0, -1, 0.4), 0), (60, (0, 1, 1), 0)],
)
def test_single_precision_adds_only_the_paths_that_it_gets_right(n_scans, hrf, least_sure):
    """Dense paths of noise. The last two designs have ties, and one series is all zero."""
    rng, fractions = np.random.default_rng(0), np.geomspace(0.95, 0.05, 30)
    kernel = np.array(hrf) if isinstance(hrf, tuple) else sample_hrf("spm", hrf)
    design = Design(kernel, n_scans).at_scans(rng.permutation(n_scans)[: round(0.6 * n_scans)])
    data = rng.normal(size=(n_scans, 200)) * np.r_[0, np.logspace(-60, 60, 199)]
    selected = np.zeros(data.shape[::-1])
    sure = Selection(design, fractions).add(single_series(design, data), selected)
    correlations = design.correlate(data)
    exact = Pivoting(design).solve(correlations, np.abs(correlations).max(axis=0), fractions)
    np.testing.assert_allclose(selected.T, exact.selected * sure, atol=1e-12)
    assert least_sure <= sure.mean() < 1


def test_auc_separates_events_at_snr_3():
    activity, bold = simulate(300, 20)
    auc = StabilitySelection(2.0, n_jobs=1).fit(bold).auc_
    assert roc_auc_score(activity.ravel(), auc.ravel()) >= 0.97
    assert auc.min() >= 0 and auc.max() <= 1


def test_a_noise_free_event_is_always_chosen_at_its_scan():
    activity = np.zeros((60, 2))
    activity[20, 0] = 1
    bold = Design(sample_hrf("spm", 2.0), 60).respond(activity)
    auc = StabilitySelection(2.0, n_surrogates=2, subsample_fraction=1).fit(bold).auc_
    np.testing.assert_allclose(auc, activity, atol=1e-12)


@pytest.mark.parametrize("group", [0.0, 0.4])
def test_the_seed_decides_and_neither_threads_nor_units_do(group):
    bold = simulate(40, 70).bold
    model = StabilitySelection(2.0, n_surrogates=2, n_lambdas=5, group=group, n_jobs=1)
    auc = model.fit(bold).auc_
    rescaled = bold * 2.0 ** np.arange(-35, 35)
    np.testing.assert_array_equal(clone(model).set_params(n_jobs=2).fit(rescaled).auc_, auc)
    assert not np.array_equal(clone(model).set_params(random_state=1).fit(bold).auc_, auc)


@pytest.mark.parametrize("block", [False, True])
def test_joint_auc_equals_a_direct_solver(block):
    bold = simulate(24, 5).bold
    model = StabilitySelection(
        2.0, block_model=block, n_surrogates=2, n_lambdas=3, group=0.5, tol=1e-10
    ).fit(bold)
    expected = np.zeros(bold.shape)
    for scans in model.subsamples_:
        matrix = model.hrf_matrix_[scans]
        target, gram = matrix.T @ bold[scans], matrix.T @ matrix
        target, step = target / np.abs(target).max(axis=0), 1 / np.linalg.norm(gram, 2)
        coef = ahead = np.zeros(bold.shape)
        for fraction in model.fractions_:
            for k in range(3000):
                new = shrink_rows(ahead + step * (target - gram @ ahead), step * fraction, 0.5)
                coef, ahead = new, new + k / (k + 3) * (new - coef)
            expected += fraction * (coef != 0)
    np.testing.assert_allclose(model.auc_, expected / (2 * model.fractions_.sum()), atol=1e-12)


@pytest.mark.parametrize(("block", "patience"), [(False, 1000), (True, 1000), (False, 1)])
def test_the_default_gap_gives_nearly_the_exact_joint_auc(block, patience, monkeypatch):
    """In single precision, or after that has been given up."""
    monkeypatch.setattr(stability, "_SINGLE_ITERATIONS", patience)
    bold = simulate(61, 40).bold
    model = StabilitySelection(2.0, block_model=block, n_surrogates=2, group=0.5, n_jobs=1)
    exact = clone(model).set_params(tol=1e-8).fit(bold).auc_
    assert model.fit(bold).converged_.all()
    assert np.abs(model.auc_ - exact).mean() < 0.02 * exact.mean()


@pytest.mark.parametrize("block", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1e-42, 1e42])
def test_pivoting_heeds_neither_other_series_nor_the_range_of_single_precision(block, unit):
    design = Design(sample_hrf("spm", 1.0), 200, None, block).at_scans(np.r_[:90, 120:200:2])
    correlations = design.correlate(simulate(200, 19, 1.0).bold)
    scales, fractions = np.abs(correlations).max(axis=0), np.geomspace(0.9, 0.03, 12)
    together = Pivoting(design).solve(correlations, scales, fractions)
    gradient = (correlations - design.gram @ together.coef) / (0.03 * scales)
    assert np.abs(gradient).max() == pytest.approx(1, abs=1e-7)
    for v in (0, 18):
        alone = Pivoting(design).solve(unit * correlations[:, [v]], unit * scales[[v]], fractions)
        np.testing.assert_array_equal(alone.selected[:, 0], together.selected[:, v])
        np.testing.assert_allclose(
            alone.coef[:, 0] / unit, together.coef[:, v], rtol=0 if unit == 1 else 1e-6
        )


def test_a_vanishing_group_weight_gives_the_separate_result():
    bold = simulate(50, 6).bold
    model = StabilitySelection(2.0, n_surrogates=2, n_lambdas=4)
    joint = clone(model).set_params(group=1e-9, tol=1e-9)
    np.testing.assert_allclose(joint.fit(bold).auc_, model.fit(bold).auc_, atol=1e-12)


def test_more_surrogates_hold_no_more_results():
    bold, peaks = simulate(60, 200).bold, []
    for count in (2, 2, 20):
        tracemalloc.start()
        StabilitySelection(2.0, n_surrogates=count, n_lambdas=2, n_jobs=1).fit(bold)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + bold.nbytes


@pytest.mark.parametrize(("n_bytes", "n_made"), [(0, 8), (2e5, 6), (1e9, 4)])
def test_solvers_are_kept_for_the_next_chunk_as_far_as_they_fit(n_bytes, n_made, monkeypatch):
    design, chosen = Design(sample_hrf("spm", 2.0), 80), stability.StabilitySettings(4, 5)
    subsamples, bold = chosen.subsamples(80, np.random.default_rng(0)), simulate(80, 6).bold
    whole = stability.stability_auc(design, bold, chosen, subsamples)[0]
    made, store = [], stability.SolverStore(n_bytes)
    monkeypatch.setattr(stability, "Pivoting", lambda *given: made.append(1) or Pivoting(*given))
    parts = [
        stability.stability_auc(design, part, chosen, subsamples, 1, store)[0]
        for part in np.hsplit(bold, 2)
    ]
    np.testing.assert_array_equal(np.hstack(parts), whole)
    assert len(made) == n_made


def test_stopping_early_is_reported():
    with pytest.warns(ConvergenceWarning, match="3 of 3"):
        StabilitySelection(2.0, n_surrogates=1, n_lambdas=2, group=0.1, max_iter=1).fit(
            simulate().bold
        )
    design = Design(sample_hrf("spm", 2.0), 80)
    correlations = design.correlate(simulate().bold)
    found = Pivoting(design, max_steps=2, guesses=0).solve(correlations, np.ones(3), [0.01])
    assert not found.converged.any()


@pytest.mark.parametrize(
    "bad",
    [
        {"n_surrogates": 0},
        {"n_lambdas": 2.5},
        {"subsample_fraction": 1.5},
        {"group": 2},
        {"tol": 0},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        StabilitySelection(2.0, **bad).fit(simulate().bold)


def test_peaks_are_local_maxima_and_the_higher_of_two_wins():
    auc = np.array([0.9, 0.6, 0.5, 0, 0.4, 0, 0.7, 0, 0, 0.3, 0.3, 0])[:, None]
    assert np.flatnonzero(innovation_peaks(auc, 2)).tolist() == [0, 4, 6, 9]
    assert np.flatnonzero(innovation_peaks(auc, 3)).tolist() == [0, 6, 9]
    assert np.flatnonzero(innovation_peaks(auc, 5)).tolist() == [0, 6]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 10**6), distance=st.integers(1, 5), te=st.sampled_from([None, (14, 38)]))
def test_grouped_refit_equals_least_squares_on_summed_columns(seed, distance, te):
    rng, design = np.random.default_rng(seed), Design(sample_hrf("spm", 2.0), 50, te)
    data, support = rng.normal(size=(design.n_rows, 3)), rng.random((50, 3)) < [0, 0.1, 0.3]
    support[-3:] = False
    coef = refit_groups(design, data, support, distance)
    for v in range(3):
        chosen = np.flatnonzero(support[:, v])
        chains = np.split(chosen, np.flatnonzero(np.diff(chosen) > distance) + 1)
        basis = np.array([np.isin(np.arange(50), chain) for chain in chains], float).T
        expected = basis @ np.linalg.lstsq(design.matrix() @ basis, data[:, v])[0]
        np.testing.assert_allclose(coef[:, v], expected, atol=1e-8)
