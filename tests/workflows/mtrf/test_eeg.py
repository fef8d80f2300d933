"""The `mtrf` command on datasets that MNE-BIDS wrote."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, only, run, sidecar
from scipy.io import wavfile
from scipy.signal import lfilter

mne = pytest.importorskip("mne")
mne_bids = pytest.importorskip("mne_bids")
pytest.importorskip("pybv")

RATE, SECONDS = 128, 30
CHANNELS = ["Fz", "Cz", "Pz", "C3", "C4", "Oz", "VEOG"]
GAINS = 1e-6 * np.array([1, 2, 1, 1.5, 1.5, 1, 9])
KERNEL = np.exp(-0.5 * ((np.arange(33) - 16) / 3) ** 2)
LAGS = ["--tmin", 0, "--tmax", 0.25]


def table(folder, name):
    return pd.read_csv(only(folder, f"*{name}_trf.tsv"), sep="\t")


def recording(drive, types=("eeg",) * 6 + ("eog",), seed=0):
    noise = 1e-7 * np.random.default_rng(seed).normal(size=(len(GAINS), len(drive)))
    values = np.outer(GAINS, lfilter(KERNEL, 1, drive)) + noise
    info = mne.create_info(CHANNELS, RATE, list(types))
    info["line_freq"] = 50
    return mne.io.RawArray(values, info, first_samp=640, verbose="error")


def write(raw, root, datatype="eeg", **entities):
    path = mne_bids.BIDSPath("01", task="listen", datatype=datatype, root=root, **entities)
    kind = "FIF" if datatype == "meg" else "BrainVision"
    with mne.use_log_level("error"):
        mne_bids.write_raw_bids(raw, path, allow_preload=True, format=kind, verbose="error")


def write_stimulus(root, drive):
    """At the top of the dataset, for all runs, and starting a second before them."""
    np.savetxt(root / "task-listen_stim.tsv.gz", np.r_[np.zeros(RATE), drive])
    described = {"SamplingFrequency": RATE, "StartTime": -1, "Columns": ["loudness"]}
    (root / "task-listen_stim.json").write_text(json.dumps(described))


@pytest.fixture(scope="module")
def drive():
    return np.random.default_rng(9).normal(size=RATE * SECONDS)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory, drive):
    """Two runs with their own offsets; the second has a bad channel and a huge artefact."""
    root = tmp_path_factory.mktemp("eeg")
    for index in (1, 2):
        raw = recording(drive, seed=index)
        raw.set_montage("standard_1020", verbose="error")
        raw[:] = raw.get_data() + 1e-4 * index
        if index == 2:
            raw.info["bads"] = ["Oz"]
            raw[:, 10 * RATE : 12 * RATE] = 0.01
            raw.set_annotations(mne.Annotations([10], [2], ["BAD_movement"]))
        write(raw, root, run=index)
    write_stimulus(root, drive)
    return root


def test_a_known_response_is_recovered_end_to_end(dataset, tmp_path):
    printed = run("mtrf", dataset, tmp_path, "participant", *LAGS, "--n-permutations", 19)
    assert "bad or missing in some: Oz" in printed and "2.0 s marked as bad" in printed
    weights = table(tmp_path / "sub-01" / "eeg", "sub-01_task-listen_desc-mtrfWeights")
    assert list(weights.columns) == ["feature", "lag", *CHANNELS[:5]]
    np.testing.assert_allclose(weights[CHANNELS[:5]], np.outer(KERNEL, GAINS[:5]), atol=2e-8)
    scores = table(tmp_path, "Scores")
    assert (scores.r > 0.99).all() and (scores.p == 0.05).all()
    assert sidecar(tmp_path, "*Weights_trf.json")["Units"] == "V per unit of the feature"
    page = only(tmp_path, "*.html").read_text()
    assert "Scalp maps" in page and "projectors were" not in page
    assert "in the best of 5 channels" in page and "It beats chance in 5 of them" in page
    assert_valid_tree(tmp_path)
    assert "already done" in run(
        "mtrf", dataset, tmp_path, "participant", *LAGS, "--n-permutations", 19
    )


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_filters_neither_delay_the_response_nor_spread_an_artefact(dataset, tmp_path, direction):
    options = ["--band", 0.5, 20, "--resample", 48, "--direction", direction, "--no-report"]
    run("mtrf", dataset, tmp_path, "participant", *LAGS, *options, "--run-index", 2)
    curve = table(tmp_path, "Weights" if direction == "forward" else "Patterns")
    assert curve.lag[curve.Cz.argmax()] == 0.125
    assert table(tmp_path, "run-2_desc-mtrfScores").r.min() > 0.7


def test_sounds_named_by_events_give_an_envelope_and_a_spectrogram(tmp_path):
    root, rng = tmp_path / "bids", np.random.default_rng(0)
    steps = np.r_[0, rng.uniform(0, 1, 300), 0]
    loudness = np.interp(np.arange(80_000) / 8000, np.linspace(0, 10, steps.size), steps)
    drive = np.zeros(RATE * SECONDS)
    for onset in (2.0, 15.5):
        times = np.arange(drive.size) / RATE - onset
        drive += np.interp(times, np.linspace(0, 10, steps.size), steps)
    write(recording(drive), root)
    (root / "stimuli").mkdir()
    tone = loudness * np.sin(2 * np.pi * np.arange(80_000) / 8)
    wavfile.write(root / "stimuli" / "story.wav", 8000, tone.astype(np.float32))
    events = {"onset": [2.0, 15.5], "duration": 10, "stim_file": "story.wav"}
    path = root / "sub-01" / "eeg" / "sub-01_task-listen_events.tsv"
    pd.DataFrame(events).to_csv(path, sep="\t", index=False)
    command = ["mtrf", root, tmp_path / "out", "participant", *LAGS, "--no-report", "--overwrite"]

    run(*command, "--alpha", 1e-3)
    weights = table(tmp_path / "out", "Weights")
    assert set(weights.feature) == {"envelope"}
    np.testing.assert_allclose(weights.Cz, np.sqrt(2) * GAINS[1] * KERNEL, atol=2e-7)
    run(*command, "--alpha", 1e-3, "--features", "spectrogram", "--n-bands", 4)
    weights = table(tmp_path / "out", "Weights")
    assert weights.loc[weights.Cz.argmax(), ["feature", "lag"]].tolist() == ["band1299Hz", 0.125]
    (root / "stimuli" / "story.wav").unlink()
    assert "story.wav does not exist" in run(*command, status=1)


@pytest.mark.parametrize(("datatype", "kind"), [("ieeg", "ecog"), ("meg", "mag")])
def test_other_datatypes(tmp_path, drive, datatype, kind):
    write(recording(drive, (kind,) * 6 + ("eog",)), tmp_path / "bids", datatype)
    write_stimulus(tmp_path / "bids", drive)
    run("mtrf", tmp_path / "bids", tmp_path / "out", "participant", *LAGS, "--no-report")
    weights = table(tmp_path / "out" / "sub-01" / datatype, "Weights")
    np.testing.assert_allclose(weights.iloc[:, 2:], np.outer(KERNEL, GAINS[:6]), atol=2e-8)


def test_a_single_file_keeps_its_own_annotations(tmp_path, drive, monkeypatch):
    raw = recording(drive)
    raw[:, RATE : 2 * RATE] = np.nan
    np.save(tmp_path / "s.npy", drive)
    command = ["mtrf", "-i", tmp_path / "a_raw.fif", "-s", tmp_path / "s.npy", "-d", tmp_path]
    command += [*LAGS, "--no-report", "--overwrite"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert "NaN or infinity outside the bad segments" in run(*command, status=1)
    raw.set_annotations(mne.Annotations([1], [1], ["bad blink"]))
    raw.save(tmp_path / "a_raw.fif", overwrite=True, verbose="error")
    run(*command, "--channels", "C?", "eog")
    weights = table(tmp_path, "Weights")
    assert list(weights.columns[2:]) == ["Cz", "C3", "C4", "VEOG"]
    np.testing.assert_allclose(weights.Cz, GAINS[1] * KERNEL, atol=2e-8)
    monkeypatch.setitem(sys.modules, "mne", None)
    assert "pip install '.[eeg]'" in run(*command, status=1)


def test_a_broken_run_fails_alone(dataset, tmp_path):
    root = shutil.copytree(dataset, tmp_path / "bids")
    only(root, "*run-2_eeg.vhdr").write_text("not a header")
    options = [*LAGS, "--per-run", "--no-report"]
    printed = run("mtrf", root, tmp_path / "out", "participant", *options, status=1)
    assert "run-2_eeg.vhdr cannot be read" in printed
    assert table(tmp_path / "out", "run-1_desc-mtrfScores").r.min() > 0.99


def test_eeg_and_meg_of_one_name_fail_and_finish_apart(tmp_path, drive):
    bids, out = tmp_path / "bids", tmp_path / "out"
    write(recording(drive), bids)
    write(recording(drive, ("mag",) * 6 + ("eog",)), bids, "meg")
    write_stimulus(bids, drive)
    only(bids, "*_eeg.vhdr").write_text("damaged")
    run("mtrf", bids, out, "participant", *LAGS, "--no-report", status=1)
    assert "Runs that failed: sub-01_task-listen" in run("mtrf", bids, out, "group", "--no-report")
    runs = pd.read_csv(only(out / "group", "*Runs_stats.tsv"), sep="\t")
    assert dict(zip(runs.datatype, runs.state, strict=True)) == {"meg": "done", "eeg": "failed"}
