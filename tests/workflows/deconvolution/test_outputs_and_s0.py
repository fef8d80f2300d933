"""`--outputs` and `--model-s0`, which the deconvolution commands share."""

import json

import numpy as np
import pytest
from helpers import load, only, run, save, sidecar

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.io.derivatives.outputs import output_table
from neurodecon_cli.main import main

TIMES, EVENTS, JOLTS = (14, 38, 62), [20, 70], [45, 46, 47, 48, 95]
BIC, FEW = ("sparse", "--criterion", "bic"), ("stability", "--n-surrogates", 8, "--n-lambdas", 6)


@pytest.fixture(scope="module")
def echoes(tmp_path_factory):
    """Events of 1% in 12 voxels, and changes of S0 by 4%."""
    folder, rng = tmp_path_factory.mktemp("echoes"), np.random.default_rng(0)
    activity, s0 = np.zeros((2, 120, 12))
    activity[EVENTS], s0[JOLTS] = 1.0, 4.0
    response = Design(sample_hrf("spm", 2.0), 120).respond(activity)
    files = []
    for time in TIMES:
        change = response * time / TIMES[0] + s0 + rng.normal(0, 0.15, s0.shape)
        files.append(save(folder / f"e{time}.nii", (10 * (100 + change)).T.reshape(3, 4, 1, -1)))
    mask = save(folder / "mask.nii", np.ones((3, 4, 1)))
    return ("-i", *files, "-te", *TIMES, "-m", mask, "-o", "run", "--dummy-scans", 0, "-j", 1)


def one_echo(echoes):
    return (*echoes[:2], *echoes[8:])


def written(folder):
    names = json.loads(only(folder, "*_record.json").read_text())["outputs"]
    assert all((folder / name).exists() for name in names)
    return {name.partition(".")[0].removeprefix("run_") for name in names}


def series(folder, pattern):
    return load(folder, pattern).reshape(12, -1).T


def test_only_the_chosen_outputs_are_written_and_a_rerun_adds_to_them(echoes, tmp_path):
    command = (*BIC, *echoes, "--no-report", "-d", tmp_path)
    always = {"desc-sparse_mask", "stat-status_desc-sparse_statmap"}
    preview = run(*command, "--outputs", "R2star", "--dry-run")
    assert preview.count("writes") == 3
    run(*command, "--outputs", "R2star")
    assert written(tmp_path) == always | {"desc-sparseR2star_bold"}
    r2star = load(tmp_path, "*R2star_bold.nii.gz")
    assert "already done" in run(*command, "--outputs", "r2star", "mask")

    assert "already done" not in run(*command, "--outputs", "r2")
    assert written(tmp_path) == always | {"desc-sparseR2star_bold", "stat-r2_desc-sparse_statmap"}
    assert "already done" not in run(*command)
    assert {"echo-3_desc-sparseFitted_bold", "desc-sparseActivity_bold"} < written(tmp_path)
    np.testing.assert_array_equal(load(tmp_path, "*R2star_bold.nii.gz"), r2star)
    assert "already done" in run(*command, "--outputs", "fitted")

    run(*command, "--outputs", "event-counts", "--overwrite")
    assert written(tmp_path) == always | {"desc-sparse_timeseries"}
    assert not list(tmp_path.glob("*Fitted*"))


@pytest.mark.parametrize("report", [(), ("--no-report",)])
def test_the_default_criterion_and_its_report_do_with_one_output(echoes, tmp_path, report):
    said = run("sparse", *echoes, "-d", tmp_path, "--outputs", "events", "--model-s0", *report)
    assert "--model-s0 has no effect" in said
    assert {name for name in written(tmp_path) if "_bold" in name} == {"desc-sparseEvents_bold"}
    assert ("desc-sparse_report" in written(tmp_path)) == (not report)


def test_outputs_that_do_not_exist_are_named(echoes, tmp_path):
    command = (*BIC, *one_echo(echoes), "--no-report", "-d", tmp_path, "--outputs")
    assert "'activity', 'innovation'" in run(*command, "auc", status=2)
    assert "which give activity, fitted" in run(*command, "innovation", status=1)
    said = run(*command, "r2star", "noise", "--model-s0")
    assert "Warning: --outputs r2star: not made" in said
    assert "--model-s0 has no effect on a run of one echo" in said
    run(*FEW, *echoes, "--no-report", "-d", tmp_path, "--outputs", "peakAuc")
    assert "auc among any --outputs" in run("auc-to-estimates", *echoes, "-d", tmp_path, status=1)


@pytest.mark.parametrize(
    "command", [("sparse",), (*BIC, "--block"), ("stability",), ("lowrank", "--block")]
)
def test_every_planned_output_can_be_chosen(echoes, tmp_path, command):
    options = main.get_command(None, command[0]).params
    (names,) = (option.type.choices for option in options if option.name == "outputs")
    assert set(names) <= set(output_table())
    preview = (*command, *echoes, "--model-s0", "-d", tmp_path, "--dry-run", "-q")
    plans = [
        [line for line in run(*preview, *flags).splitlines() if "writes" in line]
        for flags in ((), ("--outputs", *names))
    ]
    assert plans[0] == plans[1]


@pytest.mark.parametrize("command", [BIC, ("lowrank", "--rank", 0)])
def test_changes_of_s0_stay_out_of_the_activity(echoes, tmp_path, command):
    censor = tmp_path / "censor.1D"
    np.savetxt(censor, np.arange(120) // 4 != 2, fmt="%d")
    command = (*command, *echoes, "--debias", "--censor", censor, "--no-report", "-d", tmp_path)
    run(*command)
    false = np.abs(series(tmp_path, "*Activity_bold.nii.gz")[40:49]).max(axis=0)
    assert false.min() > 0.8
    assert "model_s0 was false" in run(*command, "--model-s0", status=1)
    run(*command, "--model-s0", "--overwrite")
    activity, s0 = (series(tmp_path, f"*{name}_bold.nii.gz") for name in ("Activity", "S0"))
    assert np.abs(activity[40:49]).max(axis=0).mean() < false.mean() / 5
    assert activity[EVENTS].mean() == pytest.approx(1, abs=0.15)
    assert s0[JOLTS].mean() == pytest.approx(4, abs=0.7)
    assert np.abs(s0[8:12]).max() < 1e-6
    assert 0.4 < load(tmp_path, "*s0Share*.nii.gz").min() < 1


def test_auc_to_estimates_repeats_the_removal_of_s0(echoes, tmp_path):
    run(*FEW, *echoes, "--model-s0", "--no-report", "-d", tmp_path)
    auc = series(tmp_path, "*Auc_bold.nii.gz").mean(axis=1)
    assert auc[40:49].max() < auc[EVENTS].min() / 3
    run("auc-to-estimates", *echoes, "-d", tmp_path)
    assert sidecar(tmp_path, "*aucActivity_bold.json")["Parameters"]["model_s0"]
    np.testing.assert_array_equal(*(load(tmp_path, f"*{m}S0_bold.nii.gz") for m in ("auc", "ity")))
    assert np.median(load(tmp_path, "*stat-r2*.nii.gz")) > 0.7
    assert "Changes of S0, equal at all echoes" in only(tmp_path, "*.html").read_text()


def test_s0_needs_relative_units(echoes, tmp_path):
    command = (*BIC, *echoes, "--model-s0", "--no-report", "-d", tmp_path, "--scale")
    assert "holds only if the echoes are in percent" in run(*command, "none")
