"""Scans that no response could make are censored, and responses are not."""

import json

import numpy as np
import pytest
from helpers import load, only, run, save, sidecar
from one_run import EVENTS, FAST, SHAPE, intensities
from scipy.stats import gamma

from neurodecon.bold.outliers import find_outliers
from neurodecon.io.scratch import DiskArray
from neurodecon.solvers.signal.noise import ar_noise


@pytest.fixture
def outliers_of(tmp_path):
    def find(values, tr, hrf=None, **options):
        raw = DiskArray.create(tmp_path / "series.raw", values.shape)
        raw.write_rows(0, values)
        usable, kept = np.ones(values.shape[1], bool), np.ones(len(values), bool)
        return np.flatnonzero(find_outliers([raw], usable, kept, tr, hrf, **options)).tolist()

    return find


@pytest.mark.parametrize("n_series", [3, 1100])
@pytest.mark.parametrize(
    ("tr", "scans"),
    [(2, [40]), (3, [0, 50, 119]), (2, [60, 61]), (0.72, [60, 61, 62]), (2, [117, 118, 119])],
)
def test_bad_scans_are_found(outliers_of, n_series, tr, scans):
    rng = np.random.default_rng(0)
    values = ar_noise(rng, (120, n_series), 0.3)
    values[scans] += 25 * np.resize([1, -1], n_series)  # as motion does, at the brain's edges
    assert outliers_of(values, tr) == scans


def test_noise_has_no_outliers(outliers_of):
    rng = np.random.default_rng(0)
    for shape in [(20, 1), (30, 5), (200, 1), (200, 4), (200, 100)] * 10:
        assert outliers_of(ar_noise(rng, shape, rng.uniform(0, 0.6)), 2) == []


@pytest.mark.parametrize(
    ("shape", "scale", "tr"),
    [(6, 1, 0.5), (6, 1, 2), (6, 1, 3), (6, 1, 6), (5, 0.6, 1), (5, 0.6, 1.5)],
)
def test_strong_responses_everywhere_are_left_alone(outliers_of, shape, scale, tr):
    rng = np.random.default_rng(0)
    for noise in (0, 0.01, 0.1):
        for gains in (np.ones(1), -np.ones(6), rng.normal(size=50)):
            lags = tr * (np.arange(150)[:, None] - rng.uniform(0, 150, 6))
            response = gamma.pdf(lags, shape, scale=scale).sum(axis=1, keepdims=True)
            values = gains * response / response.max() + rng.normal(0, noise, (150, gains.size))
            assert outliers_of(values, tr) == []


def test_the_responses_of_a_mouse_are_left_alone(outliers_of):
    rng = np.random.default_rng(0)
    for n_events in (1, 2, 4, 8, 16):
        for onsets in (rng.uniform(0, 140, n_events), rng.choice(140, n_events)):
            responses = gamma.pdf(1.5 * (np.arange(150)[:, None] - onsets), 4, scale=0.4)
            course = responses @ rng.uniform(20, 60, n_events)
            values = np.outer(course, rng.uniform(0.3, 1, 100))
            assert outliers_of(values + rng.normal(size=values.shape), 1.5) == []


def test_a_faint_spike_that_mostly_rises_is_found(outliers_of):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 3000))
    values[50:52] += np.outer([1, 0.45], rng.normal(0.7, 2, 3000))
    assert outliers_of(values, 2.0) == [50]


def test_a_response_that_the_end_cuts_short_is_left_alone(outliers_of):
    response = 200 * gamma.pdf(1.5 * (np.arange(150) - 145), 6)
    values = response[:, None] + np.random.default_rng(0).normal(size=(150, 8))
    assert outliers_of(values, 1.5) == []


def test_a_response_of_one_scan_is_spared_if_the_hrf_says_so(outliers_of):
    values = np.random.default_rng(0).normal(size=(100, 20))
    values[[30, 70]] += 10
    assert outliers_of(values, 2) == [30, 70]
    assert outliers_of(values, 2, np.array([0, 1, 0.05])) == []


def spoilt():
    values = intensities()
    values[..., 40] *= np.random.default_rng(1).normal(1, 0.05, SHAPE)
    values[..., -3:] = np.random.default_rng(2).rayleigh(4, (*SHAPE, 3))
    return values


def test_the_command_censors_names_and_records_them(tmp_path):
    bold = save(tmp_path / "run.nii.gz", spoilt())
    printed = run("sparse", "-i", bold, "-d", tmp_path / "auto", *FAST)
    assert "4 outlier volumes" in printed and "40, 87, 88, 89" in printed
    facts = sidecar(tmp_path / "auto", "*Activity_bold.json")
    assert facts["OutlierVolumes"] == facts["CensoredVolumes"] == [40, 87, 88, 89]
    activity = load(tmp_path / "auto", "*Activity_bold.nii.gz").mean(axis=(0, 1, 2))
    assert np.flatnonzero(abs(activity) > 0.5).tolist() == list(EVENTS)

    run("sparse", "-i", bold, "-d", tmp_path / "keep", "--outliers", "keep", *FAST)
    assert sidecar(tmp_path / "keep", "*Activity_bold.json")["CensoredVolumes"] == []


def test_auc_to_estimates_censors_what_its_auc_did(tmp_path):
    common = "-i", save(tmp_path / "run.nii.gz", spoilt()), "-d", tmp_path / "out", "--no-report"
    run("stability", *common, "--n-surrogates", 3, "--n-lambdas", 3)
    corner = np.zeros(SHAPE)
    corner[0, 0] = 1
    run("auc-to-estimates", *common, "-m", save(tmp_path / "mask.nii.gz", corner))
    assert sidecar(tmp_path, "*aucActivity_bold.json")["CensoredVolumes"] == [40, 87, 88, 89]

    path = only(tmp_path, "*stabilityAuc_bold.json")
    older = json.loads(path.read_text()) | {"CensoredVolumes": []}
    del older["OutlierVolumes"], older["Parameters"]["outliers"]
    path.write_text(json.dumps(older))
    run("auc-to-estimates", *common, "--label", "old")
    assert sidecar(tmp_path, "*oldActivity_bold.json")["CensoredVolumes"] == []


def test_lowrank_is_left_the_jolts_that_it_can_mend(outliers_of):
    rng = np.random.default_rng(0)
    values, scans = rng.normal(size=(150, 60)), [20, 45, 70, 95, 120]
    values[scans] += np.outer([8, -6, 10, 7, 9], rng.normal(size=60))
    values[135] += rng.normal(0, 8, 60)
    assert outliers_of(values, 2) == [*scans, 135]
    assert outliers_of(values, 2, removes_shared=True) == [135]
