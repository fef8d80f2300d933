"""Which run a file belongs to."""

from pathlib import Path

import numpy as np
import pytest
from helpers import load, sidecar
from one_run import N_SCANS, deconvolve_dataset, new_dataset

from neurodecon.bold.pooling import runs_from_files
from neurodecon.engine.settings import Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.io.bids.onsets import read_stimuli
from neurodecon.io.bids.run_events import event_inputs
from neurodecon.io.bids.run_files import match_files


def paths(names, root="/study"):
    return [Path(root, name) for name in names.split()]


BIDS = "sub-1/sub-1_run-01_bold.nii sub-1/sub-1_run-02_bold.nii sub-2/sub-2_run-01_bold.nii"


@pytest.mark.parametrize(
    ("runs", "files", "expected"),
    [
        ("a.nii b.nii", "x.txt y.txt", ["x.txt", "y.txt"]),
        ("run1.nii run2.nii", "rp_run2.txt rp_run1.txt", ["rp_run1.txt", "rp_run2.txt"]),
        ("a.nii b.nii", "m_run-7.txt m_run-3.txt", ["m_run-3.txt", "m_run-7.txt"]),
        ("epi.nii epi_2.nii", "rp_epi_2.txt rp_epi.txt", ["rp_epi.txt", "rp_epi_2.txt"]),
        ("a/f.nii b/f.nii", "b/mc/m.par a/mc/m.par", ["a/mc/m.par", "b/mc/m.par"]),
        ("wm_LR.nii wm_RL.nii", "RL/m.txt LR/m.txt", ["LR/m.txt", "RL/m.txt"]),
        ("a/f.nii b/f.nii", "a/x.txt a/y.txt", ["a/x.txt", "a/y.txt"]),
        (BIDS, "{sub}/{run}.txt", ["1/01.txt", "1/02.txt", "2/01.txt"]),
        (BIDS, "sub-2/run1.txt sub-1/run2.txt", ["", "sub-1/run2.txt", "sub-2/run1.txt"]),
        ("a.nii", "motion.txt pulse.txt", ["motion.txt pulse.txt"]),
    ],
)
def test_files_find_their_runs(caplog, runs, files, expected):
    assert match_files(paths(files), paths(runs), "--x") == list(map(paths, expected))
    assert "WARNING" not in caplog.text


def test_one_file_for_several_runs_is_announced_and_a_wrong_count_refused(caplog):
    assert match_files(paths("m.txt"), paths(BIDS), "--x") == [paths("m.txt")] * 3
    assert "m.txt is used for 3 runs" in caplog.text
    with pytest.raises(InputError, match="--x gives 2 files for 3 runs"):
        match_files(paths("m.txt n.txt"), paths(BIDS), "--x")
    with pytest.raises(InputError, match=r"asks for \{ses\}"):
        match_files(paths("{ses}.txt"), paths(BIDS), "--x")


def test_pooled_runs_get_their_own_files():
    given = {"regressors": paths("x.txt y.txt"), "censor": Path("/study/c{run}.1D")}
    runs = runs_from_files(Selection(files=paths("run1.nii run2.nii"), **given), 0)
    found = [Preparation(**given).files_of(run, name) for run in runs for name in given]
    assert found == [[path] for path in paths("x.txt c1.1D y.txt c2.1D")]


def test_a_dataset_s_runs_are_censored_by_their_own_files(tmp_path):
    names = [f"sub-{sub}_task-a_space-{space}" for sub in (1, 2) for space in "xy"]
    root, out = new_dataset(tmp_path / "in", *names), tmp_path / "out"
    files = [tmp_path / "first.1D", tmp_path / "second.1D"]
    for volume, file in enumerate(files, 22):
        np.savetxt(file, np.arange(N_SCANS) != volume, "%d")
    deconvolve_dataset(root, out, "--censor", *files)
    found = [sidecar(out, f"{name}_*Activity_bold.json")["CensoredVolumes"] for name in names]
    assert found == [[22], [22], [23], [23]]
    # The response's peak is censored, and the fit has it all the same.
    fitted = load(out, f"{names[2]}_*Fitted_bold.nii.gz")
    assert fitted[..., 23].mean() == pytest.approx(2, rel=0.05)
    own = files[0].rename(tmp_path / "sub-1.1D")
    said = deconvolve_dataset(root, tmp_path / "more", "--censor", own, "--dry-run", status=1)
    assert "None of the files of --censor belongs to sub-2" in said


def events_of(folder, files, runs="run1.nii run2.nii", given=None):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    recordings = paths(runs, folder)
    found = read_stimuli(
        paths(given or " ".join(files), folder), recordings, [99] * len(recordings)
    )
    return [dict(zip(run.onsets.tolist(), run.conditions.tolist(), strict=True)) for run in found]


def test_conditions_are_not_dealt_out_among_runs(tmp_path, caplog):
    found = events_of(tmp_path, {"faces.txt": "5 0 1", "houses.txt": "9 0 1"})
    assert found == [{5: "faces", 9: "houses"}] * 2
    assert "faces.txt is used for 2 runs" in caplog.text
    found = events_of(tmp_path, {"t1.txt": "5 0 1", "t2.txt": "9 0 1"})
    assert found == [{5: "t1"}, {9: "t2"}]
    assert "one per run, in order" in caplog.text


def test_conditions_in_a_folder_per_run_may_be_empty(tmp_path):
    files = {"RL/EVs/a.txt": "7 0 1", "RL/EVs/b.txt": "", "LR/EVs/a.txt": "5 0 1"}
    files["LR/EVs/b.txt"] = "20\n30\n"
    found = events_of(tmp_path, files, "LR/f.nii RL/f.nii")
    assert found == [{5: "a", 20: "b", 30: "b"}, {7: "a"}]
    assert len(event_inputs(paths(" ".join(files), tmp_path), paths("LR/f.nii RL/f.nii"))) == 3


def test_event_files_by_placeholder(tmp_path):
    files = {"a_run1.txt": "5 0 1", "a_run2.txt": "7 0 1"}
    assert events_of(tmp_path, files, given="a_run{run}.txt") == [{5: "a"}, {7: "a"}]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.1D", "20 70 90\n30 60 80\n", "2 rows, for 1 runs"),
        ("a.txt", "20 70 90\n30 60 80\n", "may hold FSL's three columns"),
        ("a.1D", "0\n1\n0\n0\n1\n0\n", "one per volume"),
        ("a.txt", "0 0 1\n1 0 0\n0 1 0\n" * 3, "one per volume"),
    ],
)
def test_onset_files_of_another_layout_are_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        events_of(tmp_path, {name: text}, "run.nii")
