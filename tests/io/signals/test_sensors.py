"""Recordings are read as MNE reads them, with the companion files that BIDS assigns to them."""

import json

import numpy as np
import pandas as pd
import pytest

from neurodecon.errors import InputError
from neurodecon.io.bids.runs import run_from_files
from neurodecon.io.signals.electrophysiology import open_sensors

mne = pytest.importorskip("mne")

NAMES = ["A", "B", "C", "D"]


def write(path, **columns):
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False)


def opened(path):
    return open_sensors(run_from_files([path], None, None, None))


@pytest.fixture
def raw():
    values = 1e-6 * np.random.default_rng(0).normal(size=(4, 500))
    with mne.use_log_level("error"):
        yield mne.io.RawArray(values, mne.create_info(NAMES, 100, "eeg"), first_samp=70)


@pytest.fixture
def file(tmp_path, raw):
    (tmp_path / "dataset_description.json").write_text("{}")
    path = tmp_path / "sub-01/eeg/sub-01_task-a_run-1_eeg.fif"
    path.parent.mkdir(parents=True)
    raw.info["bads"] = ["D"]
    raw.save(path)
    return path


def test_the_nearest_table_that_applies_gives_types_and_status(tmp_path, file):
    status = ["bad", "good", "n/a", "good"]
    kinds = ["EEG", "veog", "EEG", "REF"]
    write(tmp_path / "task-a_channels.tsv", name=list("BADC"), type=kinds, status=status)
    for other in ("task-a_acq-x", "task-b", "task-a_run-2"):
        write(file.with_name(f"sub-01_{other}_channels.tsv"), name=NAMES, status="bad")
    signal = opened(file)
    assert signal.bad_channels == ["B", "D"]
    assert signal.types == {"A": "eog", "B": "eeg", "C": "misc", "D": "eeg"}
    write(tmp_path / "sub-01/sub-01_channels.tsv", name=NAMES, status=["bad", *["good"] * 3])
    assert opened(file).bad_channels == ["A"]


@pytest.mark.parametrize(
    ("names", "status", "message"),
    [
        (list("WXYZ"), "good", "has A, B, C, D instead"),
        (list("ABCd"), "bad", "lists d, and"),
        (list("ABCC"), "good", "C twice"),
        (NAMES, "noisy", "expected good, bad or n/a"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, file, names, status, message):
    write(tmp_path / "task-a_channels.tsv", name=names, type="EEG", status=status)
    with pytest.raises(InputError, match=message):
        opened(file)


def test_pending_projectors_act_as_in_epochs_and_spare_the_bad_channels(tmp_path, raw, file):
    raw.info["bads"] = []
    raw[1, :] = 1.0
    raw.set_eeg_reference(projection=True).save(file, overwrite=True, fmt="double")
    write(tmp_path / "task-a_channels.tsv", name=NAMES, status=["good", "bad", "good", "good"])
    signal = opened(file)
    raw.info["bads"] = ["B"]
    epoch = mne.Epochs(raw, np.array([[70, 0, 1]]), tmin=0, tmax=4.99, baseline=None).get_data()[0]
    np.testing.assert_allclose(next(signal.read([3, 0])).T, epoch[[3, 0]], atol=1e-12)
    assert np.abs(epoch[[0, 2, 3]].sum(axis=0)).max() < 1e-12
    assert len(signal.projectors) == 1


def test_bad_segments_of_the_file_and_of_inherited_events(tmp_path, raw, file, caplog):
    raw.set_annotations(mne.Annotations([0.5, 1, 1.5], 0.25, ["badblink", "Bad Interval/", "go"]))
    raw.save(file, overwrite=True)
    write(
        tmp_path / "task-a_events.tsv",
        onset=[2, 2.5, 3, 3.5, 4],
        duration=0.25,
        trial_type=["bad", "Bad-eye", "badminton", "n/a", "go"],
        value=[1, 2, 3, "BAD_jump", 5],
    )
    expected = [(start, start + 0.25) for start in (0.5, 1, 2, 2.5, 3.5)]
    np.testing.assert_allclose(opened(file).bad_spans, expected, atol=1e-5)
    assert "'badminton' is taken for a condition" in caplog.text


def test_inherited_electrodes_are_turned_to_the_right_and_front(tmp_path, file):
    stem = tmp_path / "sub-01/sub-01_space-EEGLAB"
    write(f"{stem}_electrodes.tsv", name=list("ABC"), x=[90, 0, "n/a"], y=[0, 80, "n/a"], z=0)
    write(file.with_name("sub-01_acq-x_space-Other_electrodes.tsv"), name=NAMES, x=1, y=1, z=1)
    system = {"EEGCoordinateSystem": "EEGLAB", "EEGCoordinateUnits": "mm"}
    stem.with_name(f"{stem.name}_coordsystem.json").write_text(json.dumps(system))
    positions = opened(file).positions
    assert list(positions) == ["A", "B"]
    np.testing.assert_allclose(list(positions.values()), [[0, 0.09, 0], [-0.08, 0, 0]])


def test_an_inherited_sidecar_that_disagrees_is_named(tmp_path, file, caplog):
    sidecar = {"SamplingFrequency": 500, "RecordingType": "epoched"}
    (tmp_path / "task-a_eeg.json").write_text(json.dumps(sidecar))
    assert opened(file).rate == 100
    assert "its sidecar says 500" in caplog.text and "made of pieces" in caplog.text


def test_refusals_name_what_would_work(tmp_path, raw):
    mne.make_fixed_length_epochs(raw).save(tmp_path / "a-epo.fif")
    for name in ("a.xdf", "b.eeg", "b.vhdr", "c.cnt"):
        (tmp_path / name).write_bytes(bytes(2000))
    for name, message in {
        "a-epo.fif": "holds epochs",
        "a.xdf": r"format is not known.*\.vhdr, \.edf",
        "b.eeg": r"Give its header, b\.vhdr",
        "c.cnt": "Expected a continuous recording",
    }.items():
        with pytest.raises(InputError, match=message) as refusal:
            opened(tmp_path / name)
        assert "mne.io" not in str(refusal.value) and "read_raw" not in str(refusal.value)
