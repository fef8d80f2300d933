"""AdaptiveDeconvolution and the default of `sparse`, against simulated and measured truth."""

import numpy as np
import pytest
from helpers import assert_valid_tree, load, only, run, save, sidecar
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from neurodecon import AdaptiveDeconvolution
from neurodecon.errors import InputError
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import Scenario, correlation, event_f1, noise


def fit(bold, tr=2.0, **options):
    return AdaptiveDeconvolution(tr, n_jobs=1, **options).fit(bold)


def respond(heights, n_series=1, tr=2.0):
    """The response to events given as {scan: height} in 300 scans, and those events."""
    drive = np.zeros((300, n_series))
    drive[list(heights)] = np.array(list(heights.values()))[:, None]
    return Design(sample_hrf("spm", tr), 300).respond(drive), drive


@pytest.mark.parametrize("tr", [0.8, 2.0])
@pytest.mark.parametrize("level", [0.0, 0.03])
@pytest.mark.parametrize(
    "heights", [{90: 2}, {0: 2, 100: 2, 280: 2}, {40: -2, 200: -2}, {40: 2, 120: -2, 200: 3}]
)
def test_clear_events_are_found_at_their_scan_and_height(heights, level, tr):
    bold, drive = respond(heights, 8, tr)
    model = fit(1000 + bold + level * np.random.default_rng(0).normal(size=bold.shape), tr)
    for estimate in (model.events_, model.activity_):
        np.testing.assert_allclose(np.median(estimate, axis=1), drive[:, 0], atol=0.05)


def test_a_quick_train_of_clean_events_is_not_read_as_a_block():
    rng, drive = np.random.default_rng(0), np.zeros((100, 60))
    for series in drive.T:
        onsets = 8 + np.cumsum(rng.integers(3, 7, 20))
        series[onsets[onsets < 90]] = 1
    bold = Design(sample_hrf("spm", 2.0), 100).respond(drive) + 0.05 * noise(rng, drive.shape, 0.3)
    assert correlation(fit(bold, high_pass=128).activity_, drive) > 0.96


def test_an_event_whose_peak_is_censored_keeps_its_scan():
    bold, _ = respond({40: 2, 100: 2, 170: 2, 240: 2}, 100, tr=1.0)
    bold += np.random.default_rng(0).normal(0, 0.1, bold.shape)
    model = AdaptiveDeconvolution(1.0, n_jobs=1).fit(bold, confounds=np.eye(300)[:, [105, 106]])
    assert np.mean(model.activity_[100] > 1.5) > 0.9


@pytest.mark.parametrize("tr", [0.8, 1.3])
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_clean_events_do_not_break_into_pieces(level, tr):
    rng, drive = np.random.default_rng(0), np.zeros((300, 60))
    for series in drive.T:
        series[rng.choice(np.arange(3, 280, round(14 / tr)), 4, False)] = rng.uniform(1.5, 3, 4)
    bold = Design(sample_hrf("spm", tr), 300).respond(drive) + rng.normal(0, level, drive.shape)
    errors = np.abs(fit(bold, tr).events_ - drive).max(axis=0)
    assert np.mean(errors < 0.05 + 4 * level) > 0.95


@pytest.mark.parametrize("n_confounds", [6, 24])
def test_clean_events_stay_few_beside_slow_confounds(n_confounds):
    bold, drive = Scenario("spikes", 2.0, snr=40, seconds=300).simulate(40)
    confounds = np.cumsum(np.random.default_rng(0).normal(size=(150, n_confounds)), axis=0)
    events = AdaptiveDeconvolution(2.0, high_pass=128).fit(bold, confounds=confounds).events_
    assert event_f1(events, drive) > 0.93
    assert np.count_nonzero(events) < 1.2 * np.count_nonzero(drive)


@pytest.mark.parametrize(
    ("scenario", "least"),
    [
        (Scenario("spikes", 2.0, snr=4), 0.87),
        (Scenario("spikes", 3.0, snr=4, off_grid=True), 0.7),
        (Scenario("blocks", 1.0, seconds=300), 0.8),
        (Scenario("blocks", 2.0, late=-1), 0.8),
        (Scenario("mixture", 2.0), 0.7),
    ],
)
def test_activity_follows_the_drive_and_rest_is_zero(scenario, least):
    bold, drive = scenario.simulate(40)
    model = fit(bold - bold.mean(axis=0), scenario.tr)
    assert correlation(model.activity_, drive) > least
    assert abs(np.median(model.activity_[drive == 0])) < 0.02 * drive[drive > 0].mean()


def test_maps_describe_the_truth():
    spikes, drive = Scenario("spikes", 2.0, snr=4, rho=0.4).simulate(60)
    blocks, _ = Scenario("blocks", 2.0, snr=4, rho=0.0).simulate(60)
    sparse, sustained = fit(3 * spikes), fit(blocks)
    assert event_f1(sparse.events_, drive) > 0.88
    assert np.median(sparse.sparsity_) > 0.8 > 0.2 > np.median(sustained.sparsity_)
    assert np.median(sparse.autocorrelation_) == pytest.approx(0.4, abs=0.08)
    assert np.median(sustained.autocorrelation_) == pytest.approx(0.0, abs=0.08)
    assert np.median(sparse.noise_) == pytest.approx(3, rel=0.08)
    assert np.mean(np.abs(sparse.activity_ - 3 * drive) < 2 * sparse.uncertainty_) > 0.95


@pytest.mark.parametrize(("tr", "late"), [(1.0, 1.0), (2.0, -1.0)])
def test_uncertainty_allows_for_events_between_scans_and_an_hrf_that_is_off(tr, late):
    bold, drive = Scenario("spikes", tr, snr=4, off_grid=True, late=late).simulate(30)
    model = fit(bold, tr)
    ratio = np.mean((model.activity_ - drive) ** 2) / np.mean(model.uncertainty_**2)
    assert 0.7 < np.sqrt(ratio) < 1.3


@pytest.mark.parametrize(
    ("rho", "white", "n_confounds"), [(0, 0, 0), (0.6, 0, 0), (0.85, 0.5, 0), (0.6, 0, 24)]
)
def test_noise_shows_events_no_more_often_than_asked(rho, white, n_confounds):
    rng, n_series = np.random.default_rng(7), 2000
    confounds = np.cumsum(rng.normal(size=(120, n_confounds)), axis=0) if n_confounds else None
    data = noise(rng, (120, n_series), rho, white)
    for rate in (0.001, 0.01, 0.05, 0.2):
        model = AdaptiveDeconvolution(
            2.5, false_positive_rate=rate, high_pass=128 * bool(n_confounds)
        )
        share = model.fit(data, confounds=confounds).events_.any(axis=0).mean()
        assert share <= rate + 2 * np.sqrt(rate / n_series)
    assert share > 0.03


def test_a_lower_rate_only_drops_whole_series():
    bold, _ = Scenario("spikes", 2.0, snr=2).simulate(40)
    loose, strict = fit(bold, false_positive_rate=0.2), fit(bold, false_positive_rate=0.005)
    kept = strict.events_.any(axis=0)
    assert 0 < kept.sum() < loose.events_.any(axis=0).sum()
    np.testing.assert_array_equal(strict.events_[:, kept], loose.events_[:, kept])
    np.testing.assert_array_equal(strict.activity_, loose.activity_)


def test_results_depend_on_the_seed_but_not_on_jobs_or_neighbours():
    bold, _ = Scenario("spikes", 2.0).simulate(300)
    model = fit(bold)
    np.testing.assert_array_equal(
        clone(model).set_params(n_jobs=2).fit(bold).events_, model.events_
    )
    assert not np.array_equal(fit(bold, random_state=1).activity_, model.activity_)
    # Rounding can tip a draw, so a few chains may part ways.
    moved = fit(1e6 * bold[:, :-41:-1] + 5).activity_ / 1e6
    assert np.mean(np.abs(moved - model.activity_[:, :-41:-1]).max(axis=0) < 1e-3) > 0.9


def test_echoes_are_weighted_by_their_noise():
    rng, times = np.random.default_rng(0), np.array([38.0, 14.0, 62.0])
    bold, drive = respond({40: 2, 120: 2, 200: 2}, 20)
    levels = (0.4, 0.4, 8.0)
    echoes = [
        t / 14 * bold + rng.normal(0, s, bold.shape) for t, s in zip(times, levels, strict=True)
    ]
    model = fit(np.concatenate(echoes), te=times)
    assert event_f1(model.events_, drive) > 0.95
    assert model.events_[drive > 0].mean() == pytest.approx(2, rel=0.05)
    assert np.median(model.noise_) == pytest.approx(8, rel=0.05)
    np.testing.assert_allclose(model.fitted_[:300], 38 / 14 * model.fitted_[300:600])


def test_positive_and_debias():
    bold, _ = Scenario("mixture", 2.0).simulate(20)
    positive = fit(np.hstack([bold, -bold]), positive=True)
    assert positive.activity_.min() >= 0
    assert positive.events_.min() == 0 < positive.events_.max()
    model = fit(bold, debias=True)
    found = model.events_ != 0
    assert found.any()
    np.testing.assert_array_equal(model.activity_[found], model.events_[found])


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    n_scans=st.integers(8, 90),
    tr=st.sampled_from([0.1, 0.7, 2.0, 6.0, 30.0]),
    hrf=st.sampled_from([[1.0], [0.0, -1.0, -0.3], [0.0] * 7 + [1.0], [1.0, -1.0], None]),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
)
def test_any_design_gives_finite_results_and_flat_series_give_zeros(n_scans, tr, hrf, scale):
    data = np.random.default_rng(n_scans).standard_cauchy((n_scans, 6))
    data[:, :4] = np.c_[np.full(n_scans, 7), np.zeros(n_scans), range(n_scans), np.eye(n_scans)[-1]]
    model = fit(scale * data, tr, hrf_model=sample_hrf("spm", min(tr, 6)) if hrf is None else hrf)
    maps = model.noise_, model.autocorrelation_, model.sparsity_
    for values in (model.activity_, model.uncertainty_, model.events_, *maps):
        assert np.isfinite(values).all()
        assert not values[..., :2].any()
    assert (model.uncertainty_[:, 2:] > 0).all()
    assert ((model.sparsity_ >= 0) & (model.sparsity_ <= 1)).all()


@pytest.mark.parametrize("rate", [0, 0.0001, 0.9, np.nan, "low"])
def test_a_rate_outside_the_calibration_is_refused(rate):
    with pytest.raises(InputError, match="false_positive_rate must lie between"):
        fit(np.zeros((50, 1)), false_positive_rate=rate)


@pytest.mark.parametrize(
    ("case", "least"), [("auditory", 0.64), ("retinotopy", 0.75), ("calcium", 0.75)]
)
def test_measured_drive_is_recovered(real_data, case, least):
    saved = np.load(real_data / "drive" / f"real-{case}.npz")
    assert correlation(fit(saved["bold"], float(saved["tr"])).activity_, saved["drive"]) > least


def test_the_command_is_adaptive_by_default(simulated, tmp_path):
    run(
        "sparse",
        simulated,
        tmp_path,
        "participant",
        "--participant-label",
        "01",
        "--confounds",
        "motion",
    )
    assert_valid_tree(tmp_path)
    truth, silent = load(simulated, "sub-01*activity.nii.gz"), load(simulated, "silent_mask.nii.gz")
    events, active = load(tmp_path, "*sparseEvents_bold.nii.gz"), truth.any(axis=-1)
    assert event_f1(events[active].T, truth[active].T) > 0.88
    assert events[(truth > 0) & (events != 0)].mean() == pytest.approx(2, rel=0.06)
    assert events[silent > 0].any(axis=-1).mean() < 0.07
    assert abs(np.median(load(tmp_path, "*Activity_bold.nii.gz")[active])) < 0.01
    assert (load(tmp_path, "*Uncertainty_bold.nii.gz")[active] > 0).all()
    sparsity = load(tmp_path, "*stat-sparsity*.nii.gz")
    assert np.median(sparsity[active]) > 0.8 > 0.1 > np.median(sparsity[silent > 0])
    autocorrelation = load(tmp_path, "*stat-autocorrelation*.nii.gz")[silent > 0]
    assert np.median(autocorrelation) == pytest.approx(0.2, abs=0.06)
    counts = np.loadtxt(only(tmp_path, "*_timeseries.tsv"), skiprows=1)
    np.testing.assert_array_equal(counts[:, 1], (events > 0).sum(axis=(0, 1, 2)))
    assert "Uncertainty and detected events" in only(tmp_path, "*_report.html").read_text()


@pytest.fixture
def small_run(tmp_path):
    bold, _ = respond({40: 2, 120: -2, 200: 2}, 8)
    raw = 1000 + 10 * bold + np.random.default_rng(0).normal(size=bold.shape)
    image = save(tmp_path / "bold.nii", raw.T.reshape(2, 2, 2, -1))
    mask = save(tmp_path / "mask.nii", np.ones((2, 2, 2)))
    return "sparse", "-i", image, "-m", mask, "-d", tmp_path / "out", "--no-report"


@pytest.mark.parametrize(
    ("flags", "criterion"),
    [
        ([], "adaptive"),
        (["--debias"], "adaptive"),
        (["--block"], "bic"),
        (["--group", 0.3], "factor"),
    ],
)
def test_the_default_criterion(small_run, tmp_path, flags, criterion):
    run(*small_run, *flags)
    assert sidecar(tmp_path, "*Activity_bold.json")["Parameters"]["criterion"] == criterion


def test_flags_reach_the_solver(small_run, tmp_path):
    said = run(*small_run, "--positive", "--seed", 3, "--false-positive-rate", 0.01, "--tol", 0.1)
    assert "--tol has no effect on criterion adaptive" in said
    parameters = sidecar(tmp_path, "*Events_bold.json")["Parameters"]
    assert (parameters["seed"], parameters["false_positive_rate"]) == (3, 0.01)
    assert load(tmp_path, "*Activity_bold.nii.gz").min() >= 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--criterion", "adaptive", "--block"], "--block does not apply to criterion adaptive"),
        (["--criterion", "adaptive", "--group", 0.2], "--group does not apply"),
        (["--weights", "map.nii"], "--weights does not apply to criterion adaptive, the default"),
        (["--factor", 2], "such as --criterion factor"),
        (["--pcg", 0.5], "such as --criterion pcg"),
        (["--block", "--false-positive-rate", 0.1], "needs criterion adaptive; bic does not"),
    ],
)
def test_flags_of_another_criterion_are_refused(small_run, flags, message):
    assert message in run(*small_run, *flags, status=2)
