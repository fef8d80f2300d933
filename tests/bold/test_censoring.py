"""Censored volumes keep their times and get no weight."""

import numpy as np
import pytest
from helpers import load, run, save
from one_run import EVENTS, N_SCANS, SHAPE, intensities, response

from neurodecon.bold.acquisition import input_files, inspect_run
from neurodecon.bold.prepared import load_bold
from neurodecon.engine.settings import Preparation
from neurodecon.errors import InputError
from neurodecon.io.bids.censoring import read_censor
from neurodecon.io.bids.runs import run_from_files

DROPPED = np.isin(np.arange(N_SCANS), [0, 23, 24, 40, 70, N_SCANS - 1])


def prepared(folder, values, name="run.nii.gz", **settings):
    run = run_from_files([save(folder / name, values)], None, None, None)
    preparation = Preparation(**settings)
    return load_bold(inspect_run(run, preparation), preparation, folder)


def write_column(path, values, header=""):
    np.savetxt(path, values, "%g", "\t", header=header, comments="")
    return path


@pytest.mark.parametrize("scale", ["psc", "zscore"])
def test_preparation_is_that_of_the_kept_volumes_alone(tmp_path, scale):
    values, pulse = intensities(), np.random.default_rng(1).normal(size=N_SCANS)
    values[..., DROPPED] = [5000, np.nan, 0, -3, np.inf, 900]
    bold = prepared(
        tmp_path,
        values,
        scale=scale,
        dummy_scans=2,
        censor=write_column(tmp_path / "censor.1D", ~DROPPED),
        regressors=write_column(tmp_path / "pulse.txt", pulse),
    )
    kept, n = ~DROPPED[2:], N_SCANS - 2
    raw = values.reshape(-1, N_SCANS, order="F").T[2:][kept]
    drifts = np.cos(np.pi * np.outer(np.arange(n) + 0.5, range(3)) / n)
    nuisance = np.column_stack([drifts, pulse[2:]])[kept]
    rest = raw - nuisance @ np.linalg.lstsq(nuisance, raw, rcond=None)[0]
    expected = rest / (raw.mean(axis=0) / 100 if scale == "psc" else rest.std(axis=0))
    found = bold.columns(slice(None))
    np.testing.assert_array_equal(bold.kept, kept)
    np.testing.assert_allclose(found[kept], expected, atol=1e-4)
    assert not found[~kept].any()
    assert not bold.without_nuisance(np.eye(n)[:, ~kept]).any()


def zscored(values):
    return (values - values.mean(-1, keepdims=True)) / values.std(-1, keepdims=True)


BLANKED = {
    "raw zeros": lambda v: v * ~DROPPED,
    "NaN": lambda v: np.where(DROPPED, np.nan, v),
    "zeros in z-scores": lambda v: zscored(v) * ~DROPPED,
    "zeros, then z-scored": lambda v: zscored(v * ~DROPPED),
    "100 in percent of the mean": lambda v: np.where(DROPPED, 100, v / 10),
}


@pytest.mark.parametrize("kind", BLANKED)
def test_blank_volumes_are_censored_in_any_scaling(tmp_path, kind):
    bold = prepared(tmp_path, BLANKED[kind](intensities()))
    np.testing.assert_array_equal(bold.kept, ~DROPPED)
    assert bold.n_series == np.prod(SHAPE)


@pytest.mark.parametrize("baseline", [0, 1000])
def test_rest_without_noise_is_not_blank(tmp_path, baseline):
    gains = np.random.default_rng(0).uniform(5, 20, (*SHAPE, 1))
    assert prepared(tmp_path, baseline + gains * response(), dummy_scans=0).kept.all()


@pytest.mark.parametrize("removed", [True, False])
def test_the_outliers_of_xcpd_keep_their_times(tmp_path, removed):
    values = intensities()
    censor = write_column(tmp_path / "sub-1_task-a_outliers.tsv", DROPPED, "framewise_displacement")
    pulse = np.random.default_rng(1).normal(size=N_SCANS)
    own = write_column(tmp_path / "pulse.txt", pulse)
    expected = prepared(tmp_path, values, censor=censor, regressors=own).columns(slice(None))
    stored = ~DROPPED if removed else slice(None)
    write_column(own, pulse[stored])
    name = "sub-1_task-a_space-x_desc-denoised_bold.nii.gz"
    bold = prepared(tmp_path, values[..., stored], name, regressors=own)
    np.testing.assert_array_equal(bold.columns(slice(None)), expected)
    with pytest.raises(InputError, match="flags 6 of 90 volumes"):
        prepared(tmp_path, values[..., 1:], name)


def test_a_threshold_on_head_motion(tmp_path):
    name = "sub-1_task-a_bold.nii.gz"
    with pytest.raises(InputError, match="--fd-threshold needs the head motion"):
        prepared(tmp_path, intensities(), name, fd_threshold=0.5)
    table = tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv"
    write_column(table, np.where(DROPPED, 0.51, 0.5), "framewise_displacement")
    bold = prepared(tmp_path, intensities(), name, fd_threshold=0.5)
    assert bold.censored_volumes == np.flatnonzero(DROPPED).tolist()
    with pytest.raises(InputError, match="90 of 90 volumes are censored"):
        prepared(tmp_path, intensities(), name, fd_threshold=0.1)


@pytest.mark.parametrize(
    ("name", "header", "values", "is_guess"),
    [
        ("censor.1D", "", ~DROPPED, False),
        ("row.1D", "", ~DROPPED[None], False),
        ("fsl.txt", "", np.eye(N_SCANS)[:, DROPPED], False),
        ("a.tsv", "keep", ~DROPPED, False),
        ("a.tsv", "csf\tmotion_outlier00", np.column_stack([np.arange(N_SCANS), DROPPED]), False),
        ("a.tsv", "not_censored", ~DROPPED, False),
        ("sample_mask.txt", "", np.flatnonzero(~DROPPED), False),
        ("a.txt", "", np.flatnonzero(~DROPPED), False),
        ("sub-1_task-drop_censor.txt", "", ~DROPPED, True),
        ("a.txt", "", DROPPED, True),
        ("a.txt", "", ~DROPPED, True),
    ],
)
def test_censor_files_of_each_convention(tmp_path, caplog, name, header, values, is_guess):
    found = read_censor(write_column(tmp_path / name, values, header), N_SCANS)
    np.testing.assert_array_equal(found, DROPPED)
    assert ("the rarer value" in caplog.text) == is_guess


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([3, 17], "a 0 or a 1 for each"),
        ([0, 1] * 45, "does not tell"),
        (range(1, 91), "counting from 0"),
    ],
)
def test_unclear_censor_files_are_refused(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        read_censor(write_column(tmp_path / "a.txt", values), N_SCANS)


def test_a_regressor_of_one_volume_censors_it_and_a_censor_column_is_noticed(tmp_path, caplog):
    spikes = write_column(tmp_path / "spikes.txt", np.eye(N_SCANS)[:, DROPPED])
    np.testing.assert_array_equal(
        prepared(tmp_path, intensities(), regressors=spikes).kept, ~DROPPED
    )
    assert "--censor" not in caplog.text
    prepared(tmp_path, intensities(), regressors=write_column(tmp_path / "a.txt", ~DROPPED))
    assert "give it with --censor" in caplog.text


CUT = ("--high-pass", 0, "--no-report", "-j", 1)


@pytest.mark.parametrize(
    "flags",
    [
        ("sparse", "--criterion", "bic", "--debias"),
        ("sparse", "--criterion", "mad_update", "--block"),
        ("sparse", "--criterion", "eigval", "--group", 0.3, "--tol", 1e-12),
        ("stability", "--n-surrogates", 4, "--n-lambdas", 5),
    ],
)
def test_censoring_the_end_of_a_run_equals_cutting_it_off(tmp_path, flags):
    values = intensities()
    values[..., 70:] += np.random.default_rng(1).normal(0, 300, (*SHAPE, 20))
    censor = write_column(tmp_path / "censor.1D", np.arange(N_SCANS) < 70)
    for name, data, own in (("whole", values, ["--censor", censor]), ("cut", values[..., :70], [])):
        common = "-i", save(tmp_path / f"{name}.nii.gz", data), "-d", tmp_path / name, *CUT
        run(*flags, *common, *own)
        if flags[0] == "stability":  # the censoring is repeated from the AUC's sidecar
            run("auc-to-estimates", *common)
    whole, cut = (load(tmp_path / name, "*Activity_bold.nii.gz") for name in ("whole", "cut"))
    assert cut.any()
    np.testing.assert_allclose(whole[..., :70], cut, atol=1e-4)
    for name in ("*stat-noise*.nii.gz", "*stat-r2*.nii.gz"):
        np.testing.assert_allclose(*(load(tmp_path / n, name) for n in ("whole", "cut")), 1e-4)


def test_censored_spikes_make_no_event_under_the_default(tmp_path):
    values, spikes = intensities(), [8, 40, 41, 75]
    values[..., spikes] += [60, -60, -50, 50]
    censor = write_column(tmp_path / "censor.1D", ~np.isin(np.arange(N_SCANS), spikes))
    bold = save(tmp_path / "run.nii.gz", values)
    run("sparse", "-i", bold, "--censor", censor, "-d", tmp_path / "out", "--no-report", "-j", 1)
    shares = (load(tmp_path / "out", "*Events_bold.nii.gz") != 0).mean(axis=(0, 1, 2))
    assert np.flatnonzero(shares > 0.2).tolist() == list(EVENTS)


def test_the_tables_that_are_read_unasked_count_as_inputs(tmp_path):
    stems = "outliers.tsv", "desc-confounds_timeseries.tsv", "desc-confounds_timeseries.json"
    tables = [tmp_path / "atlas.tsv", *(tmp_path / f"sub-01_task-a_{stem}" for stem in stems)]
    for path in tables:
        path.write_text("x")
    recording = run_from_files([tmp_path / "sub-01_task-a_bold.nii.gz"], None, None, None)
    preparation = Preparation(confounds=["compcor"], atlas=tmp_path / "atlas.nii.gz")
    assert set(tables) <= set(input_files(recording, preparation))
