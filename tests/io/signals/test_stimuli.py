"""Which features a stimulus offers: trigger codes, bad segments, and columns with gaps."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat, wavfile

from neurodecon.errors import InputError
from neurodecon.io.bids.runs import run_from_files
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.signals.sampled import open_signal
from neurodecon.io.signals.stimuli import FeatureChoice, choose_features, open_stimulus
from neurodecon.io.signals.stimulus_files import find_stimulus

TIMING = Timing(100, 0.1, 0.0)


def stimulus(folder, given, *features, response="a_raw.fif"):
    files = find_stimulus(run_from_files([folder / response], None, None, None), given)
    return open_stimulus(files, FeatureChoice(features), [TIMING], response)


def events(folder, name="a_events.tsv", duration=0, **columns):
    table = pd.DataFrame({"onset": np.arange(1, 7), "duration": duration, **columns})
    table.to_csv(folder / name, sep="\t", index=False)
    return folder / name


def onsets(*stimuli):
    """Of each feature, in the first run."""
    features = choose_features(stimuli, "job")
    values = stimuli[0].sample(features, TIMING)
    return {f.name: list(np.flatnonzero(values[:, k]) // 10) for k, f in enumerate(features)}


CODES, ALL = [11, 12, 12, 11, 11, 12], [1, 2, 3, 4, 5, 6]
TYPED = {"trial_type": ["tone"] * 4 + ["press"] * 2, "value": [11, 12, 12, 11, 7, 7]}


@pytest.mark.parametrize(
    ("columns", "features", "expected"),
    [
        ({"value": CODES}, [], {"11": [1, 4, 5], "12": [2, 3, 6]}),
        ({"trial_type": "n/a", "value": np.float64(CODES)}, [], {"11": [1, 4, 5], "12": [2, 3, 6]}),
        ({"value": ["S 1", "S 2"] * 2 + ["S 1", "BAD_x"]}, [], {"S 1": [1, 3, 5], "S 2": [2, 4]}),
        (TYPED, [], {"press": [5, 6], "tone/11": [1, 4], "tone/12": [2, 3]}),
        (TYPED, ["trial_type"], {"press": [5, 6], "tone": [1, 2, 3, 4]}),
        (TYPED, ["tone/12"], {"tone/12": [2, 3]}),
        ({"trial_type": "word", "value": [0.5, 1.5] * 3}, [], {"word": ALL}),
        ({"trial_type": "word", "value": ALL}, [], {"word": ALL}),
    ],
)
def test_trigger_codes(tmp_path, columns, features, expected):
    assert onsets(stimulus(tmp_path, events(tmp_path, **columns), *features)) == expected


def test_runs_agree_on_what_is_told_apart(tmp_path):
    def runs(*values, **columns):
        tables = [events(tmp_path, f"{k}.tsv", value=v, **columns) for k, v in enumerate(values)]
        return onsets(*(stimulus(tmp_path, table) for table in tables))

    assert runs(11, CODES, trial_type="tone") == {"tone/11": ALL, "tone/12": []}
    assert runs(1, 2, trial_type="tone") == {"tone": ALL}
    assert runs(1, 2) == {"1": ALL, "2": []}


def test_with_bold_bad_is_a_condition_and_value_no_code(tmp_path):
    table = events(tmp_path, trial_type=["good"] * 4 + ["bad"] * 2, value=CODES, duration=1)
    opened = stimulus(tmp_path, table, response="run.nii.gz")
    assert onsets(opened) == {"bad": [5, 6], "good": [1, 2, 3, 4]}
    assert opened.covered([], TIMING).all()


@pytest.mark.parametrize("response", ["a_raw.fif", "a.tsv"])
def test_bad_segments_of_events_given_by_name_are_left_out(tmp_path, response):
    table = events(tmp_path, trial_type=["go"] * 4 + ["bad", "go"], duration=0.5)
    opened = stimulus(tmp_path, table, response=response)
    assert list(onsets(opened)) == ["go"]
    assert list(np.flatnonzero(~opened.covered([], TIMING))) == list(range(40, 65))


@pytest.mark.parametrize("gap_row", [0, 9])
@pytest.mark.parametrize("name", ["s.tsv", "words.csv", "task-a_stim.tsv.gz", "s.npy", "s.mat"])
def test_a_gap_matters_only_in_a_column_that_is_used(tmp_path, name, gap_row):
    values, path = np.random.default_rng(0).random((100, 2)), tmp_path / name
    values[gap_row, 1] = np.nan
    table = pd.DataFrame(values, columns=["light", "pitch"])
    if name == "s.tsv":
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    elif name == "words.csv":
        table.assign(pitch="high").to_csv(path)
    else:
        sidecar = {"Columns": list(table), "SamplingFrequency": 10, "StartTime": 0}
        (tmp_path / f"{name.partition('.')[0]}.json").write_text(json.dumps(sidecar))
        if name == "s.npy":
            np.save(path, values)
        elif name == "s.mat":
            savemat(path, {"stim": values})
        else:
            text = table.to_csv(sep="\t", index=False, header=False, na_rep="n/a")
            path.write_bytes(gzip.compress(text.encode()))
    opened = stimulus(tmp_path, path, "light")
    found = opened.sample(choose_features([opened], "job"), TIMING)
    np.testing.assert_allclose(found, values[:, :1])
    row = 1 if name == "words.csv" else gap_row + 1
    with pytest.raises(InputError, match=rf"row {row}\b.*--features"):
        choose_features([stimulus(tmp_path, path)], "job")


@pytest.mark.parametrize("header", ["", "a\tb\n"])
def test_a_bids_stimulus_may_begin_with_whole_numbers(tmp_path, caplog, header):
    path = tmp_path / "task-a_stim.tsv.gz"
    path.write_bytes(gzip.compress(f"{header}3\t1\n0.5\t0.3\n0.2\t0.1\n".encode()))
    signal = open_signal(path, {"Columns": ["a", "b"]}, "stimulus")
    assert next(signal.read([0])).ravel().tolist() == [3, 0.5, 0.2]
    assert not caplog.messages


def test_a_sound_in_another_format_is_never_taken_for_silence(tmp_path):
    wavfile.write(tmp_path / "a.wav", 8000, np.ones(800, np.float32))
    (tmp_path / "b.mp3").write_bytes(b"ID3")
    table = events(tmp_path, stim_file=["a.wav", "b.mp3"] * 3)
    for given in (table, tmp_path / "b.mp3"):
        with pytest.raises(InputError, match=r"b\.mp3 is not a WAV file"):
            choose_features([stimulus(tmp_path, given)], "job")
    assert onsets(stimulus(tmp_path, events(tmp_path, stim_file="b.mp3"))) == {"event": ALL}
