"""Evidence shared between neighbours, against simulated truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist
from sklearn.feature_extraction.image import grid_to_graph

from neurodecon import AdaptiveDeconvolution
from neurodecon.errors import InputError
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import Scenario, correlation, event_f1, noise
from neurodecon.simulation.patches import Tissue
from neurodecon.solvers.adaptive.courses import Analysis
from neurodecon.solvers.adaptive.model import baseline_only, build_model
from neurodecon.solvers.adaptive.preparation import prepare
from neurodecon.solvers.adaptive.windows import Windows, graph_coordinates

SMALL = {"extent_mm": (51, 27, 21), "seconds": 320}


def fit(tissue, bold, **options):
    options = {"coordinates": tissue.coordinates} | options
    return AdaptiveDeconvolution(tissue.tr, n_jobs=1, **options).fit(bold)


def gain(estimate, drive):
    centred = drive - drive.mean(axis=0)
    return np.sum(estimate * centred) / np.sum(centred**2)


@pytest.fixture(scope="module")
def faint():
    tissue = Tissue(**SMALL)
    bold, drive = tissue.simulate(seed=11)
    return tissue, bold, drive, fit(tissue, bold)


def test_events_too_faint_for_one_voxel_are_found_at_their_size(faint):
    tissue, bold, drive, model = faint
    active, alone = tissue.regions > 0, fit(tissue, bold, neighbourhood=0)
    assert event_f1(model.events_, drive) > 0.8 > 0.2 > event_f1(alone.events_, drive)
    assert correlation(model.activity_[:, active], drive[:, active]) > 0.85
    assert gain(model.activity_, drive) > 0.85
    found = (model.events_ > 0) & (drive > 0)
    assert model.events_[found].sum() == pytest.approx(drive[found].sum(), rel=0.12)
    assert (model.neighbourhood_, alone.neighbourhood_) == (pytest.approx(17, abs=3), 0)


def test_uncertainty_describes_the_error_with_an_hrf_that_is_a_second_off():
    tissue = Tissue(**SMALL)
    (bold, drive), active = tissue.simulate(seed=11), tissue.regions > 0
    model = fit(tissue, bold, hrf_model=np.pad(sample_hrf("spm", 1.0), (1, 0))[::2])
    error = (model.activity_ - drive)[:, active]
    assert 0.6 < np.sqrt(np.mean(error**2) / np.mean(model.uncertainty_[:, active] ** 2)) < 1.4


def test_nothing_crosses_a_border(faint):
    tissue, _, drive, model = faint
    regions, x = tissue.regions, tissue.coordinates[:, 0]
    first, second = regions == 1, regions == 2
    beside = second & (x == x[second].min())
    others = drive[:, first].any(axis=1) & (
        np.convolve(drive[:, second].any(axis=1), [1] * 5, "same") == 0
    )
    assert others.sum() >= 3
    assert abs(model.activity_[others][:, beside].mean()) < 0.05 * drive[others][:, first].mean()
    assert model.events_[:, regions == 0].any(axis=0).mean() < 0.06


def test_the_false_positive_rate_leaves_the_activity_alone(faint):
    tissue, bold, _, model = faint
    loose = fit(tissue, bold, false_positive_rate=0.5)
    assert np.count_nonzero(loose.events_) > np.count_nonzero(model.events_)
    np.testing.assert_array_equal(loose.activity_, model.activity_)


def test_the_components_of_noise_have_its_spectrum():
    tissue = Tissue("none", fwhm_mm=6, **SMALL)
    model = build_model(sample_hrf("spm", 2.0), 2.0, baseline_only(tissue.n_scans))
    windows = Windows(tissue.coordinates, None, tissue.n_scans)
    group, lagged = windows.group(slice(0, windows.n_windows)), []
    for seed in range(6):  # the windows of one run overlap, and so say much the same
        prepared = prepare(model, tissue.simulate(seed)[0][:, windows.order], np.ones(1))
        found = Analysis(model, group, prepared.modes[group.series], prepared.echo_noise).components
        series = model.to_scans(found[:, 0])
        lagged.append(np.vecdot(series[:, 1:], series[:, :-1]) / np.vecdot(series, series))
    assert np.mean(lagged) == pytest.approx(np.exp(-2.0 / 2.2), abs=0.04)


def test_events_smaller_than_the_noise_are_found_in_unsmoothed_voxels():
    tissue = Tissue(snr=0.8, fwhm_mm=0)
    (bold, drive), active = tissue.simulate(seed=21), tissue.regions > 0
    activity = fit(tissue, bold, high_pass=128).activity_[:, active]
    assert correlation(activity, drive[:, active]) > 0.93
    assert gain(activity, drive[:, active]) > 0.84


def test_seeds_agree_and_threads_change_nothing(faint):
    tissue, bold, _, model = faint
    other = fit(tissue, bold, random_state=5).activity_
    assert 0 < np.linalg.norm(other - model.activity_) < 0.1 * np.linalg.norm(other)
    threaded = AdaptiveDeconvolution(2.0, n_jobs=2, coordinates=tissue.coordinates).fit(bold)
    np.testing.assert_array_equal(threaded.activity_, model.activity_)


def test_small_voxels_in_smooth_noise_are_pooled_by_their_events():
    tissue = Tissue(voxel_mm=2, extent_mm=(36, 26, 20), seconds=320)
    bold, drive = tissue.simulate(seed=5)
    active = tissue.regions > 0
    assert correlation(fit(tissue, bold).activity_[:, active], drive[:, active]) > 0.85


def test_a_graph_serves_as_coordinates_do(faint):
    tissue, bold, drive, _ = faint
    model = fit(tissue, bold, coordinates=None, connectivity=grid_to_graph(*tissue.shape))
    assert event_f1(model.events_, drive) > 0.8


def test_blocks_that_fill_most_of_the_run_are_events_above_rest():
    tissue = Tissue("blocks", snr=2, **SMALL)
    bold, drive = (values[:, tissue.regions > 0] for values in tissue.simulate(seed=2))
    model = fit(tissue, bold, coordinates=tissue.coordinates[tissue.regions > 0])
    assert (
        np.mean(model.events_[drive > 0] > 0) > 0.8 > 0.2 > np.mean(model.events_[drive == 0] > 0)
    )
    assert np.mean(model.events_ < 0) < 0.002
    assert gain(model.activity_, drive) > 0.7
    assert abs(np.median(model.activity_[drive == 0])) < 0.1 * drive[drive > 0].mean()


def test_a_lone_series_that_is_mostly_on_has_no_negative_events():
    drive = np.tile(np.r_[np.zeros(4), np.ones(9)], 14)[:, None] * np.ones(20)
    bold = Design(sample_hrf("spm", 2.0), len(drive)).respond(drive)
    bold += np.random.default_rng(0).normal(0, 0.3, bold.shape)
    events = AdaptiveDeconvolution(2.0, n_jobs=1).fit(bold).events_
    assert events.min() == 0
    assert np.mean(events[drive > 0] > 0) - np.mean(events[drive == 0] > 0) > 0.75


@pytest.mark.parametrize(("kind", "least_gain"), [("brief", 0.55), ("blocks", 0.35)])
def test_a_voxels_own_pattern_survives(kind, least_gain):
    tissue = Tissue(kind, snr=2.5, pattern=0.6, **SMALL)
    bold, drive = tissue.simulate(seed=3)
    region = tissue.regions == 2
    on = drive[:, region].any(axis=1)

    def pattern(values):
        """What neither the voxel's mean height nor the event's explains."""
        heights = values[on][:, region]
        return heights - np.outer(heights.mean(axis=1), heights.mean(axis=0)) / heights.mean()

    found, true = pattern(fit(tissue, bold).activity_), pattern(drive)
    assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.7
    assert np.sum(found * true) / np.sum(true**2) > least_gain


def two_regions(first, second, tr, seed):
    """The mean activity that is found in two touching regions with these drives."""
    tissue = Tissue("none", tr=tr, seconds=len(first) * tr, extent_mm=(42, 24, 18))
    x = tissue.coordinates[:, 0]
    regions = (x > 6) & (x < 21), (x > 21) & (x < 36)
    drive = np.outer(first, regions[0]) + np.outer(second, regions[1])
    bold = tissue.simulate(seed)[0] + Design(sample_hrf("spm", tr), len(first)).respond(drive)
    activity = fit(tissue, bold, high_pass=128).activity_
    return [activity[:, region].mean(axis=1) for region in regions]


def test_a_region_that_follows_its_neighbour_keeps_its_latency():
    drive = 2.0 * np.isin(np.arange(300), [12, 45, 70, 104, 139, 165, 200, 236, 271])
    first, second = two_regions(drive, np.roll(drive, 2), 1.0, seed=21)
    assert np.corrcoef(first, drive)[0, 1] > 0.95
    assert np.corrcoef(second, np.roll(drive, 2))[0, 1] > 0.95
    overlaps = np.array([np.roll(first, lag) @ second for lag in range(5)])
    assert np.average(range(5), weights=overlaps.clip(0)) == pytest.approx(2, abs=0.2)


def test_the_correlation_of_touching_regions_is_not_inflated():
    common, *own = 0.3 * np.random.default_rng(3).normal(size=(3, 200))
    found = two_regions(common + own[0], common + own[1], 2.0, seed=2)
    assert np.corrcoef(found)[0, 1] == pytest.approx(np.corrcoef(common + own)[0, 1], abs=0.15)


def test_a_smooth_map_of_preferences_is_kept_in_noisy_voxels():
    tissue = Tissue("none", voxel_mm=1, extent_mm=(24, 12, 6), noise="white", fwhm_mm=0)
    shown = np.random.default_rng(0).uniform(0, 24, (tissue.n_scans, 1))
    drive = 0.6 * np.exp(-(((tissue.coordinates[:, 0] - shown) / 3) ** 2))
    bold = tissue.simulate()[0] + Design(sample_hrf("spm", 2.0), tissue.n_scans).respond(drive)
    activity = fit(tissue, bold).activity_
    assert correlation(activity, drive) > 0.65
    assert gain(activity, drive) > 0.35


def test_regions_share_evidence_through_their_correlations():
    rng = np.random.default_rng(0)
    drive = 0.25 * (
        np.repeat(rng.normal(size=(200, 4)), 12, axis=1) + rng.normal(0, 0.5, (200, 48))
    )
    bold = Design(sample_hrf("spm", 2.0), 200).respond(drive) + rng.normal(0, 0.7, drive.shape)
    alone, shared = (
        AdaptiveDeconvolution(2.0, regions=x).fit(bold).activity_ for x in (False, True)
    )
    assert correlation(shared, drive) > correlation(alone, drive) + 0.08
    assert gain(shared, drive) > 1.5 * gain(alone, drive)


@pytest.mark.parametrize("regions", [False, True])
def test_slow_bold_that_the_echoes_agree_on_is_kept(regions):
    rng, times = np.random.default_rng(0), np.array([15.0, 40.0])
    bold = noise(rng, (200, 24), 0.7)  # which one echo could not tell from noise
    echoes = np.concatenate([t / 15 * bold + rng.normal(0, 0.5, bold.shape) for t in times])
    fitted = AdaptiveDeconvolution(2.0, times, regions=regions).fit(echoes).fitted_[:200]
    assert correlation(fitted, bold) > 0.8
    assert gain(fitted, bold) > 0.5


def test_neighbours_with_events_of_their_own_keep_them():
    bold, drive = Scenario("spikes", 2.0, snr=4, seconds=400).simulate(125)
    coordinates = 3.0 * np.argwhere(np.ones((5, 5, 5)))
    alone, shared = (
        event_f1(AdaptiveDeconvolution(2.0, coordinates=c).fit(bold).events_, drive)
        for c in (None, coordinates)
    )
    assert shared > alone - 0.04


@pytest.mark.parametrize(
    ("kind", "fwhm", "most"), [("ar", 6, 0.2), ("1/f", 0, 0.2), ("shared ar+white", 6, 1 / 3)]
)
def test_noise_stays_out(kind, fwhm, most):
    tissue = Tissue("none", noise=kind, fwhm_mm=fwhm, **SMALL)
    # A course's false events reach all its voxels, so the rate holds over runs, not in each.
    models = [fit(tissue, tissue.simulate(seed)[0]) for seed in range(4)]
    assert np.mean([model.events_.any(axis=0) for model in models]) < 0.05
    assert np.mean([model.fitted_.std(axis=0) for model in models]) < most


def test_windows_cover_the_series_evenly_and_lone_ones_come_last():
    points = np.vstack([3.0 * np.argwhere(np.ones((24, 24, 16))), [[500, 0, 0], [np.nan] * 3]])
    windows = Windows(points[::-1], None, 1000)
    assert sorted(windows.order) == list(range(len(points)))
    assert set(windows.order[~windows.is_shared]) == {0, 1}
    assert windows.radius == pytest.approx(15, abs=1)
    cover = np.zeros(len(points))
    for group in map(windows.group, windows.groups):
        cover[group.series] += group.fade @ group.taper
    assert np.quantile(cover, 0.05) > 0.4 * cover.max()


def test_how_windows_are_grouped_does_not_change_the_result(faint, monkeypatch):
    tissue, bold, _, model = faint
    monkeypatch.setattr("neurodecon.solvers.adaptive.windows.GROUP_VALUES", 1)
    change = fit(tissue, bold).activity_ - model.activity_
    assert np.linalg.norm(change) < 0.005 * np.linalg.norm(model.activity_)


def test_neither_order_nor_chunks_change_the_result(faint, monkeypatch):
    tissue, bold, _, model = faint
    shuffled = np.random.default_rng(0).permutation(bold.shape[1])
    other = fit(tissue, bold[:, shuffled], coordinates=tissue.coordinates[shuffled] + 100)
    np.testing.assert_allclose(other.activity_, model.activity_[:, shuffled], atol=1e-4)
    monkeypatch.setattr("neurodecon.models.adaptive._CHUNK_WIDTH", 150)
    change = fit(tissue, bold).activity_ - model.activity_
    # Rounding can tip a draw of a chain.
    assert np.linalg.norm(change) < 0.02 * np.linalg.norm(model.activity_)


def test_a_graphs_places_follow_its_paths():
    path = np.eye(12, k=1)
    path[7, 8] = path[10, 11] = 0
    places = graph_coordinates(csr_array(path))
    np.testing.assert_allclose(pdist(places[:8]), 3 * pdist(np.arange(8)[:, None]), atol=1e-6)
    assert np.linalg.norm(places[8] - places[7]) > 100
    assert np.isnan(places[11]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": np.zeros((3, 4))}, "a row for each of X's 4 series"),
        ({"connectivity": np.eye(3)}, "a row and a column for each"),
        ({"coordinates": np.eye(4), "connectivity": np.eye(4)}, "not both"),
        ({"coordinates": np.eye(4), "regions": True}, "have no coordinates"),
        ({"neighbourhood": 8}, "needs coordinates or connectivity"),
        ({"coordinates": np.eye(4), "neighbourhood": -1}, "a distance in mm"),
    ],
)
def test_a_wrong_geometry_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        AdaptiveDeconvolution(2.0, **options).fit(np.zeros((50, 4)))


@pytest.mark.parametrize("n_series", [2, 3, 40])
def test_flat_equal_and_noise_free_neighbours_give_finite_results(n_series):
    drive = np.zeros((100, n_series))
    drive[[20, 60], 1:] = 2
    bold = Design(sample_hrf("spm", 2.0), 100).respond(drive)
    line = 3.0 * np.arange(n_series)[:, None]
    model = AdaptiveDeconvolution(2.0, coordinates=line).fit(bold)
    np.testing.assert_allclose(model.activity_, drive, atol=0.1)
    np.testing.assert_allclose(model.events_, drive, atol=0.1)
    assert np.isfinite(model.uncertainty_).all()


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    n_scans=st.integers(8, 70),
    n_series=st.integers(2, 40),
    tr=st.sampled_from([0.3, 2.0, 6.0]),
    n_echoes=st.integers(1, 3),
    positive=st.booleans(),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_block_gives_finite_results(n_scans, n_series, tr, n_echoes, positive):
    rng = np.random.default_rng(n_scans)
    data = rng.standard_cauchy((n_echoes * n_scans, n_series)) + rng.standard_cauchy(
        (n_echoes * n_scans, 1)
    )
    data[:, 0], data[:, -1] = 7, data[:, 1]
    places, te = 3.0 * rng.integers(0, 4, (n_series, 3)), [15, 35, 55][:n_echoes]
    model = AdaptiveDeconvolution(tr, te, positive=positive, coordinates=places).fit(data)
    for values in (model.activity_, model.events_, model.uncertainty_, model.noise_):
        assert np.isfinite(values).all()
        assert not values[..., 0].any()
        assert np.abs(values).max() < 100 * np.abs(data).max()


def test_a_quick_train_of_events_is_not_taken_for_blocks():
    tissue, scores = Tissue("dense"), []
    for seed in range(4):
        bold, drive = tissue.simulate(seed)
        model = AdaptiveDeconvolution(2.0, coordinates=tissue.coordinates, high_pass=128)
        scores.append(event_f1(model.fit(bold).events_, drive))
    assert np.mean(scores) > 0.68
