"""Time and units."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import load, only, save, sidecar
from one_run import (
    ACTIVITY,
    EVENTS,
    N_SCANS,
    activity_of,
    deconvolve,
    intensities,
    response,
    write_json,
)


@pytest.mark.parametrize("header_tr", [1.0, 0.0])
def test_the_sidecar_beats_the_header_with_one_warning(tmp_path, header_tr):
    bold = save(tmp_path / "run.nii.gz", intensities(), tr=header_tr)
    write_json(tmp_path / "run.json", {"RepetitionTime": 2})
    printed = deconvolve(tmp_path / "out", bold)
    assert printed.count(f"TR of 2 s from the sidecar; the header says {header_tr:g} s") == 1
    assert nib.load(only(tmp_path / "out", ACTIVITY)).header.get_zooms()[3] == 2


def test_the_flag_beats_the_sidecar(tmp_path):
    bold = save(tmp_path / "run.nii.gz", intensities())
    write_json(tmp_path / "run.json", {"RepetitionTime": 2})
    assert "the sidecar says 2 s" in deconvolve(tmp_path / "out", bold, options=["-tr", 1.5])
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["RepetitionTime"] == 1.5


def test_a_header_in_milliseconds_is_converted(tmp_path):
    image = nib.load(save(tmp_path / "run.nii.gz", intensities(), tr=1000))
    image.header.set_xyzt_units("mm", "msec")
    nib.save(image, tmp_path / "msec.nii.gz")
    deconvolve(tmp_path / "out", tmp_path / "msec.nii.gz")
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["RepetitionTime"] == 1


@pytest.mark.parametrize("tr", [1000, 0])
def test_an_impossible_tr_points_to_the_flag(tmp_path, tr):
    printed = deconvolve(
        tmp_path / "out", save(tmp_path / "run.nii.gz", intensities(), tr=tr), status=1
    )
    assert "run.nii.gz" in printed and "--tr" in printed


@pytest.mark.parametrize(("options", "start"), [([], 1.0), (["--start-time", -0.5], -0.5)])
def test_start_time_shifts_the_reported_onsets(tmp_path, options, start):
    bold = save(tmp_path / "run.nii.gz", intensities())
    write_json(tmp_path / "run.json", {"RepetitionTime": 2, "StartTime": 1})
    deconvolve(tmp_path / "out", bold, options=options)
    table = pd.read_csv(only(tmp_path / "out", "*sparse_timeseries.tsv"), sep="\t")
    np.testing.assert_allclose(table["onset"], start + 2 * np.arange(N_SCANS))
    assert table["positive"][list(EVENTS)].tolist() == [24, 24]
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["StartTime"] == start


@pytest.fixture
def echoes(tmp_path):
    """A fall of R2* by 1/s, in the signal equation itself."""
    files = []
    for seed, time in enumerate([0.014, 0.038, 0.062]):
        decay = np.exp(-time * (25 - response()))
        files.append(save(tmp_path / f"e{seed}.nii.gz", intensities(0, 3000, seed) * decay))
    return files


def test_echo_times_in_any_unit_and_order_give_the_change_of_r2star(tmp_path, echoes):
    expected = activity_of(tmp_path / "ms", *echoes, options=["-te", 14, 38, 62])
    in_seconds = activity_of(tmp_path / "s", *echoes, options=["-te", 0.014, 0.038, 0.062])
    shuffled = activity_of(tmp_path / "312", echoes[2], *echoes[:2], options=["-te", 62, 14, 38])
    np.testing.assert_array_equal(in_seconds, expected)
    np.testing.assert_array_equal(shuffled, expected)
    np.testing.assert_allclose(
        load(tmp_path / "312", "*R2star_bold.nii.gz")[..., EVENTS], -1, rtol=0.05
    )
    assert sidecar(tmp_path / "312", "*R2star_bold.json")["Units"] == "1/s"
    assert sidecar(tmp_path / "312", "*echo-3*Fitted_bold.json")["EchoTime"] == 0.062
    assert load(tmp_path / "312", "*echo-3*Fitted_bold.nii.gz").max() == pytest.approx(
        6.3, rel=0.05
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-te", 14, 0.038, 62], "mix seconds and milliseconds"),
        (["-te", 14, 14, 62], "duplicate"),
        (["-te", 14, 38], "one per file"),
        ([], "-te"),
        (["-te", 14, 38, 62, "--scale", "zscore"], "echoes differ"),
    ],
)
def test_bad_echo_times_are_refused(tmp_path, echoes, options, message):
    assert message in deconvolve(tmp_path / "out", *echoes, options=options, status=1)


@pytest.mark.parametrize("baseline", [1000, 10_000])
def test_a_two_percent_response_reads_two_percent(tmp_path, baseline):
    drift = baseline * 0.03 * np.cos(np.pi * (np.arange(N_SCANS) + 0.5) / N_SCANS)
    bold = save(tmp_path / "run.nii.gz", intensities(baseline=baseline) + drift)
    activity = activity_of(tmp_path / "out", bold, options=["--positive"])
    assert activity[..., EVENTS].mean() == pytest.approx(2, rel=0.03)
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["Units"] == "percent signal change"


@pytest.mark.parametrize(
    ("kind", "units"),
    [("demeaned", "input units"), ("percent", "input units"), ("z", "standard deviations")],
)
def test_data_without_a_baseline_keep_their_units(tmp_path, kind, units):
    raw = intensities()
    centred = raw - raw.mean(axis=-1, keepdims=True)
    values = {
        "demeaned": centred,
        "percent": raw / 10 - 100,
        "z": centred / centred.std(axis=-1, keepdims=True),
    }[kind]
    bold = save(tmp_path / "run.nii.gz", values)
    expected = 20 * values.std(axis=-1).mean() / raw.std(axis=-1).mean()
    activity = activity_of(tmp_path / "out", bold, options=["--positive"])
    assert activity[..., EVENTS].mean() == pytest.approx(expected, rel=0.03)
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["Units"] == units
    assert "no baseline" in deconvolve(tmp_path / "psc", bold, options=["--scale", "psc"], status=1)


def test_bright_first_volumes_are_left_out_and_the_length_is_kept(tmp_path):
    values = intensities()
    values[..., :3] *= [1.4, 1.15, 1.05]
    activity = activity_of(tmp_path / "out", save(tmp_path / "run.nii.gz", values))
    trimmed = activity_of(tmp_path / "trimmed", save(tmp_path / "short.nii.gz", values[..., 3:]))
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["DummyScans"] == 3
    assert not activity[..., :3].any()
    np.testing.assert_array_equal(activity[..., 3:], trimmed)
    assert np.argmax(activity[0, 0, 0, :40]) == EVENTS[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--dummy-scans", 88], "--dummy-scans"), (["--high-pass", 0.008], "not a frequency")],
)
def test_preparation_that_would_leave_nothing_is_refused(tmp_path, options, message):
    bold = save(tmp_path / "run.nii.gz", intensities())
    assert message in deconvolve(tmp_path / "out", bold, options=options, status=1)


def test_the_flag_stands_in_for_a_sidecar_tr_that_is_no_number(tmp_path):
    bold = save(tmp_path / "run.nii.gz", intensities())
    write_json(tmp_path / "run.json", {"RepetitionTime": "2 s"})
    assert "give --tr" in deconvolve(tmp_path / "out", bold, status=1)
    deconvolve(tmp_path / "out", bold, options=("--tr", 2))
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["RepetitionTime"] == 2


@pytest.mark.parametrize("period", [128, 0])
def test_the_block_model_says_what_the_filter_takes(tmp_path, period):
    bold = save(tmp_path / "run.nii.gz", intensities())
    said = deconvolve(tmp_path / "out", bold, options=("--block", "--high-pass", period))
    assert ("longer than about 16 s" in said) == bool(period)
