"""`lowrank`, as a user runs it."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, load, only, run, sidecar

from neurodecon import LowRankPlusSparse
from neurodecon.simulation.artefacts import artefact_courses, simulate_artefacts, spikes


def table(folder, pattern):
    return pd.read_csv(only(folder, pattern), sep="\t")


@pytest.fixture
def regions(tmp_path):
    rng = np.random.default_rng(0)
    data = spikes(rng, 60, 30, 2.0, 3.0).bold + artefact_courses(rng, 60, 2.0) @ rng.normal(
        size=(3, 30)
    )
    data = (data - data.mean(axis=0)).astype(np.float32)
    np.save(tmp_path / "bold.npy", data)
    plain = ("--tr", 2, "--high-pass", 0, "--scale", "none", "--dummy-scans", 0, "--no-report")
    return data, ("lowrank", "-i", tmp_path / "bold.npy", "-d", tmp_path / "out", *plain)


def test_a_dataset_gives_the_artefacts_and_the_activity(tmp_path):
    root, out = tmp_path / "bold", tmp_path / "out"
    simulate_artefacts(root)
    run("lowrank", root, out, "participant", "--debias", "--dummy-scans", 2)
    assert sidecar(out, "*lowrankComponent_bold.json")["Rank"] == 3
    courses = table(out, "*lowrankCourses_timeseries.tsv").drop(columns="onset").to_numpy()
    product = load(out, "*lowrankMaps_bold.nii.gz") @ courses.T
    np.testing.assert_allclose(load(out, "*lowrankComponent_bold.nii.gz"), product, atol=1e-5)
    true = table(root, "artefacts.tsv").to_numpy()[2:]
    left_over = true - courses[2:] @ np.linalg.lstsq(courses[2:], true)[0]
    assert left_over.var(axis=0).max() < 0.1
    truth, activity = load(root, "*_activity.nii.gz"), load(out, "*lowrankActivity_bold.nii.gz")
    assert np.corrcoef(truth.ravel(), activity.ravel())[0, 1] > 0.75
    assert "low-rank part" in only(out, "*_report.html").read_text()
    assert_valid_tree(out)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (("--block", "--rank", 2), {"block_model": True, "rank": 2}),
        (("--group", 0.4, "--criterion", "lut"), {"group": 0.4, "criterion": "lut"}),
    ],
)
def test_the_command_equals_the_estimator(regions, tmp_path, flags, options):
    data, command = regions
    run(*command, *flags)
    model = LowRankPlusSparse(2.0, **options).fit(data)
    for name, expected in (("Activity", model.activity_), ("Component", model.low_rank_)):
        found = table(tmp_path, f"*lowrank{name}_timeseries.tsv")
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_rank_0_writes_an_empty_part_and_too_high_a_rank_is_refused(regions, tmp_path):
    command = regions[1]
    assert "expected less than 30" in run(*command, "--rank", 30, status=1)
    run(*command, "--criterion", "bic", status=2)
    assert "one HRF" in run(*command, "--hrf-model", tmp_path, status=1)
    run(*command, "--rank", 0)
    assert not table(tmp_path, "*lowrankComponent_timeseries.tsv").to_numpy().any()
    assert list(table(tmp_path, "*lowrankCourses_timeseries.tsv")) == ["onset"]


def test_stopping_early_marks_every_series(regions, tmp_path):
    assert "duality gap" in run(*regions[1], "--max-iter", 1)
    assert set(table(tmp_path, "*lowrank_stats.tsv").status) == {2}


def test_each_echo_gets_its_part(regions, tmp_path):
    data, out = regions[0], tmp_path / "out"
    np.save(tmp_path / "late.npy", -0.5 * data)
    echoes = ("-i", tmp_path / "late.npy", tmp_path / "bold.npy", "-te", 40, 15, "-o", "run")
    run("lowrank", *echoes, *regions[1][3:])
    courses = table(out, "*lowrankCourses_timeseries.tsv")
    maps = table(out, "*lowrankMaps_timeseries.tsv").to_numpy()
    for echo, gain in ((1, 1), (2, -0.5)):
        part = table(out, f"*echo-{echo}_desc-lowrankComponent_timeseries.tsv").to_numpy()
        assert np.corrcoef(part.ravel(), gain * data.ravel())[0, 1] > 0.9
        np.testing.assert_allclose(part, courses.filter(like=f"echo{echo}") @ maps, atol=1e-5)
    only(out, "*lowrankR2star_timeseries.tsv")
