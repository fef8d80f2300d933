"""`hrf-fit --single-trial`, and `iem` on its betas and on betas of its own."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, only, run, save, sidecar
from scipy.stats import gamma

from neurodecon import api
from neurodecon.io.bids.onsets import read_bids_stimuli
from neurodecon.solvers.encoding.model import codes_for_no_angle
from neurodecon.solvers.signal.noise import ar_noise
from neurodecon.workflows.hrf_fit.trials import events_table

QUICK = ("--no-report", "-j", 1)
DECODE = ("--feature-column", "angle", "--n-permutations", 0, *QUICK)
N_RUNS, N_TRIALS = 3, 36


def read(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def rapid(tmp_path_factory):
    """Runs with tuned trials 4 or 8 s apart, each with a name of its own, and the true betas."""
    folder, rng = tmp_path_factory.mktemp("rapid"), np.random.default_rng(0)
    preferred, truth = rng.uniform(0, 360, 48), []
    for number in range(1, N_RUNS + 1):
        onsets = np.sort(rng.permutation(np.arange(6.3, 200, 4))[:N_TRIALS])
        angles = 30 * (rng.permutation(N_TRIALS) % 12)
        truth.append(1.5 + 0.7 * np.cos(np.radians(angles[:, None] - preferred)))
        design = gamma.pdf(2.0 * np.arange(110)[:, None] - onsets, 6) / gamma.pdf(5, 6)
        percent = design @ truth[-1] + 0.4 * ar_noise(rng, (110, 48), 0.3)
        stem = folder / f"sub-01_task-a_run-{number}"
        save(stem.with_name(f"{stem.name}_bold.nii.gz"), 1000 + 10 * percent.T.reshape(4, 4, 3, -1))
        names = [f"0{number}{trial:02}" for trial in range(N_TRIALS)]
        events = pd.DataFrame(
            {"onset": onsets, "duration": 0, "trial_type": names, "angle": angles}
        )
        events[::-1].to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    return sorted(folder.glob("*_bold.nii.gz")), sorted(folder.glob("*_events.tsv")), truth


@pytest.fixture(scope="module")
def fitted(rapid, tmp_path_factory):
    out = tmp_path_factory.mktemp("betas")
    run("hrf-fit", "-i", *rapid[0], "--single-trial", "-d", out, *QUICK)
    return out


def test_each_run_gets_its_betas_and_its_events_in_order_of_onset(rapid, fitted):
    assert_valid_tree(fitted)
    for number, (path, truth) in enumerate(zip(*rapid[1:], strict=True), 1):
        table = only(fitted, f"*run-{number}_desc-hrfTrials_events.tsv")
        pd.testing.assert_frame_equal(read(table), read(path)[::-1].reset_index(drop=True))
        assert f"\t0{number}00\t" in table.read_text()
        image = nib.load(only(fitted, f"*run-{number}_desc-hrfTrials_bold.nii.gz"))
        betas = image.get_fdata().reshape(48, N_TRIALS).T
        assert np.sqrt(np.mean((betas - truth) ** 2)) < 0.35
    assert sidecar(fitted, "*run-1_desc-hrfTrials_bold.json")["InseparableOnsets"] == []


def test_iem_takes_the_pairs_as_they_are_and_its_own_betas_beat_a_window(rapid, fitted, tmp_path):
    betas, tables = (
        sorted(fitted.rglob(f"*Trials_{end}")) for end in ("bold.nii.gz", "events.tsv")
    )
    inputs = {
        "ready": (*betas, "--trials", *tables),
        "own": (*rapid[0], "--events", rapid[1][0].with_name("sub-01_task-a_run-{run}_events.tsv")),
        "window": (*rapid[0], "--patterns", "window"),
    }
    errors = {}
    for name, given in inputs.items():
        run("iem", "-i", *given, *DECODE, "-d", tmp_path, "-o", name)
        trials = read(only(tmp_path, f"{name}*Trials_iem.tsv"))
        assert trials.fold.nunique() == N_RUNS
        errors[name] = trials.error.mean()
    assert max(errors["ready"], errors["own"]) < 0.85 * errors["window"]
    pd.testing.assert_frame_equal(
        *(read(only(tmp_path, f"{name}*Timecourse_iem.tsv")) for name in ("own", "window"))
    )
    assert sidecar(tmp_path, "own*Trials_iem.json")["Patterns"] == "betas"

    def refusal(*given, status=1):
        return run("iem", "-i", *given, *DECODE, "-d", tmp_path / "no", status=status)

    assert "--trials" in refusal(*betas)
    assert "another order" in refusal(*betas, "--trials", *tables[::-1])
    assert "2 tables" in refusal(*betas, "--trials", *tables[:2])
    assert "--window" in refusal(*rapid[0], "--patterns", "betas", "--window", 4, 8, status=2)


def test_regions_a_prefix_fsl_files_and_twins(tmp_path):
    rng, onsets = np.random.default_rng(1), np.arange(10.0, 200, 11)
    signal = gamma.pdf(2.0 * np.arange(110)[:, None] - onsets, 6).sum(axis=1, keepdims=True)
    runs = [tmp_path / f"{name}.tsv" for name in "xy"]
    for path in runs:
        values = 100 + 10 * signal + rng.normal(0, 0.3, (110, 2))
        pd.DataFrame(values, columns=["V1", "V2"]).to_csv(path, sep="\t", index=False)
    for name, own in (("face", onsets[::2]), ("house", [*onsets[1::2], 32]), ("cue", [3, 208])):
        np.savetxt(tmp_path / f"{name}.txt", [[onset, 1, 1] for onset in own])
    options = ("-i", *runs, "--tr", 2, "--events", *sorted(tmp_path.glob("*.txt")))
    options += (
        "--single-trial",
        "--trial-type",
        "face",
        "house",
        "-d",
        tmp_path / "out",
        "-o",
        "p",
    )
    assert "p_run-2_desc-hrfTrials_timeseries" in run("hrf-fit", *options, "--dry-run")
    assert "p_run-2: the design cannot separate the trials with onsets at 32, 32 s" in run(
        "hrf-fit", *options, "-j", 1
    )
    table = read(tmp_path / "out/p_run-2_desc-hrfTrials_events.tsv")
    assert table.trial_type[:5].tolist() == ["face", "house", "face", "house", "house"]
    assert read(tmp_path / "out/p_run-2_desc-hrfTrials_timeseries.tsv").shape == (19, 2)
    assert "repeatability" in read(tmp_path / "out/p_desc-hrf_stats.tsv")
    assert "how well they repeat" in (tmp_path / "out/p_desc-hrf_report.html").read_text()


def test_a_spreadsheets_events_come_out_as_a_bids_table(tmp_path):
    path = tmp_path / "events.tsv"
    path.write_text("Onset;Trial Type;angle;note\n20,5;b;45,5;a,b\n10;a;n/a;007\n")
    table = events_table(read_bids_stimuli(path, 100))
    assert list(table) == ["onset", "duration", "trial_type", "angle", "note"]
    assert (table["angle"][1], table["note"]) == (45.5, ["007", "a,b"])
    path.write_text("onset\tkeys\n10.5\t1,2\n20.5\t3\n")
    assert events_table(read_bids_stimuli(path, 100))["keys"] == ["1,2", "3"]


def test_the_function_returns_the_pair(rapid):
    events = read(rapid[1][0])
    result = api.hrf_fit(nib.load(rapid[0][0]), events=events, single_trial=True, no_report=True)
    assert result.trial_betas.shape == (4, 4, 3, N_TRIALS)
    assert result.trial_events.angle.tolist() == events.angle[::-1].tolist()


@pytest.mark.parametrize(
    ("angles", "period", "codes"),
    [
        ([*range(0, 360, 45), 999, -999], 360, [-999, 999]),
        ([*range(0, 180, 20), -1, -1], 180, [-1]),
        ([*range(0, 180, 20), -99, -99], 180, [-99]),
        ([0, 1.5, 3, 4.5, 99], 2 * np.pi, [99]),
        ([*range(-180, 180), -1], 360, []),
        ([*range(5, 375), 999], 360, [999]),
        ([*range(0, 360, 45)], 180, []),
        ([*range(0, 3600, 45)], 360, []),
        ([-1, -1, 0, 1], 2 * np.pi, []),
    ],
)
def test_codes_for_no_angle_are_told_from_angles(angles, period, codes):
    assert codes_for_no_angle(np.array(angles, float), period).tolist() == codes


def test_trials_with_such_a_code_are_left_out():
    rng = np.random.default_rng(2)
    angles = np.where(np.arange(80) % 10, 45.0 * rng.integers(8, size=80), 999)
    trials = pd.DataFrame({"run": np.arange(80) // 20, "angle": angles})
    with pytest.warns(UserWarning, match="8 trials have 999"):
        result = api.iem(
            rng.normal(size=(80, 9)), trials=trials, feature_column="angle", no_report=True
        )
    assert len(result.trials) == 72
