"""The classical criteria through the command line, on simulated and real data."""

import re
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, load, only, run, save, sidecar
from one_run import SHAPE, intensities

from neurodecon import SparseDeconvolution
from neurodecon.solvers.lasso.joint import JointFit
from neurodecon.workflows.deconvolution import checkpoint


def test_localizer_follows_the_sounds_at_lag_zero(real_data, tmp_path):
    run("sparse", real_data / "localizer", tmp_path, "participant", "--criterion", "mad")
    assert sidecar(tmp_path, "*Activity_bold.json")["RepetitionTime"] == 2.4
    events = pd.read_csv(only(real_data / "localizer", "*_events.tsv"), sep="\t")
    onsets = events["onset"][events["trial_type"].str.contains("audio")]
    sounds = np.bincount(np.round(onsets / 2.4).astype(int), minlength=125)[:125]
    summed = load(tmp_path, "*Activity_bold.nii.gz").sum(axis=(0, 1, 2))
    by_lag = {lag: np.corrcoef(np.roll(sounds, lag), summed)[0, 1] for lag in range(-3, 4)}
    assert max(by_lag, key=by_lag.get) == 0
    assert_valid_tree(tmp_path)
    page = only(tmp_path, "*_report.html").read_text()
    assert "the header says 1 s" in page and "doi:10.1002/hbm.21452" in page
    assert page.count("<img") == 4
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))


def test_haxby_with_motion_confounds(real_data, tmp_path):
    options = ["--criterion", "bic", "--confounds", "motion", "--no-report"]
    run("sparse", real_data / "haxby", tmp_path, "participant", *options)
    assert len(list(tmp_path.rglob("*Activity_bold.nii.gz"))) == 12
    written = sidecar(tmp_path, "*run-07*Activity_bold.json")
    assert written["RepetitionTime"] == 2.5 and len(written["Confounds"]) == 6
    assert_valid_tree(tmp_path)


def test_simulated_activity_is_recovered(simulated, tmp_path):
    options = ["--criterion", "bic", "--debias", "--confounds", "motion", "--no-report"]
    run("sparse", simulated, tmp_path, "participant", "--participant-label", "02", *options)
    truth, found = load(simulated / "truth", "sub-02*"), load(tmp_path, "*Activity_bold.nii.gz")
    assert np.corrcoef(truth.ravel(), found.ravel())[0, 1] > 0.7


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        (["--criterion", "aic", "--positive"], {"criterion": "aic", "positive": True}),
        (["-block"], {"block_model": True}),
        (["--criterion", "pcg", "--pcg", 0.3], {"criterion": "pcg", "pcg": 0.3}),
        (
            ["--criterion", "mad_update", "--hrf", "glover"],
            {"criterion": "mad_update", "hrf_model": "glover"},
        ),
        (["--group", 0.5, "--factor", 2], {"criterion": "factor", "group": 0.5, "factor": 2}),
        (["--group", 0.3, "--weights"], {"criterion": "factor", "group": 0.3}),
        (["--criterion", "ut", "--weights"], {"criterion": "ut"}),
    ],
)
def test_the_command_gives_what_the_estimator_gives(tmp_path, options, settings):
    bold = save(tmp_path / "run.nii.gz", intensities())
    series = nib.load(bold).get_fdata().reshape(24, -1).T
    if options[-1] == "--weights":
        weights = np.linspace(0.5, 2, 24)
        options = [*options, save(tmp_path / "weights.nii.gz", weights.reshape(SHAPE))]
        settings = settings | {"weights": weights}
    out = tmp_path / "out"
    run(
        "sparse",
        "-i",
        bold,
        "-o",
        "x",
        "-d",
        out,
        "--high-pass",
        0,
        "--no-report",
        "--bids",
        "--min-iter",
        5,
        *options,
    )
    model = SparseDeconvolution(2.0, **settings).fit(100 * (series / series.mean(axis=0) - 1))
    expected = {"Activity": model.activity_, "Fitted": model.hrf_matrix_ @ model.coef_}
    if model.block_model:
        expected["Innovation"] = model.coef_
    for name, values in expected.items():
        found = load(out, f"x_desc-sparse{name}_bold.nii.gz").reshape(24, -1).T
        np.testing.assert_allclose(found, values, atol=1e-4)
    np.testing.assert_allclose(
        load(out, "x_stat-lambda_*.nii.gz").ravel(), model.lambda_, rtol=1e-5
    )


def test_a_fit_that_does_not_converge_is_flagged(tmp_path):
    bold = save(tmp_path / "run.nii.gz", intensities())
    printed = run(
        "sparse", "-i", bold, "-d", tmp_path / "out", "--group", 0.5, "--max-iter", 2, "--no-report"
    )
    assert "Raise --max-iter" in printed
    assert (load(tmp_path / "out", "*stat-status*.nii.gz") == 2).all()


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["in", "out"],
        ["in", "out", "everyone"],
        ["in", "out", "participant", "-i", "x.nii"],
        ["-i", "x.nii", "--task-label", "a"],
        ["-i", "x.nii", "--tr", "nan"],
        ["-i", "x.nii", "--group", "2"],
        ["-i", "x.nii", "--label", "a_b"],
        ["-i", "x.nii", "--dummy-scans", "some"],
    ],
)
def test_wrong_usage_exits_with_2(arguments):
    assert "Error" in run("sparse", *arguments, status=2)


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        ("sparse --criterion bic --factor 3 --tol 0.1 --seed 1", ["factor", "seed", "tol"]),
        ("sparse --criterion factor --factor 3 --group 0.1 --tol 0.1 -te 0", []),
        ("sparse --criterion ut --hrf-step 1 --high-pass 900", ["high-pass", "hrf-step"]),
        ("sparse --pcg 0.8 --min-iter 5 --bids -te 30", ["bids", "echo-times", "min-iter", "pcg"]),
        ("stability --threshold 0.6 --tol 0.1 --raw-dir .", ["raw-dir", "threshold", "tol"]),
    ],
)
def test_flags_without_effect_get_a_warning(tmp_path, line, idle):
    bold = save(tmp_path / "run.nii", intensities())
    said = run(*line.split(), "-i", bold, "-d", tmp_path / "out", "--dry-run")
    assert sorted(re.findall(r"Warning: --([a-z-]+) (?:\d+ )?has no effect", said)) == idle


@pytest.mark.parametrize("command", ["sparse", "lowrank"])
def test_a_joint_fit_resumes_to_the_same_numbers(command, tmp_path, monkeypatch):
    bold = save(tmp_path / "bold.nii", np.random.default_rng(0).normal(1000, 10, (4, 4, 2, 60)))
    mask = save(tmp_path / "mask.nii", np.ones((4, 4, 2)))
    arguments = (command, "-i", bold, "-m", mask, "--group", 0.5, "--tol", 1e-9, "--no-report")
    arguments += ("--criterion", "mad", "-d")
    run(*arguments, tmp_path / "whole")
    whole = load(tmp_path / "whole", "*Activity_bold.nii.gz")
    assert whole.any()

    gap, calls = JointFit.duality_gap, Mock()
    for folder in ("cut", "damaged"):
        with monkeypatch.context() as patch:
            calls.side_effect = [None] * 3 + [OSError("Killed")]
            patch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
            patch.setattr(JointFit, "duality_gap", lambda fit: calls() or gap(fit))
            run(*arguments, tmp_path / folder, status=1)
    saved = only(tmp_path / "damaged", "joint.npz")
    saved.write_bytes(saved.read_bytes()[:-100])
    for folder, said in (("cut", "after 20 iterations"), ("damaged", "starting again")):
        assert said in run(*arguments, tmp_path / folder)
        np.testing.assert_array_equal(load(tmp_path / folder, "*Activity_bold.nii.gz"), whole)
