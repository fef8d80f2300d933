"""What the manual says of clusters, on a real SLURM. `make slurm-test` starts one and runs this."""

import json
import os
import re
import shlex
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import only, run
from trees import COMMAND, QUICK, assert_same_results, logged, results, simulate_chunked

MANUAL = Path(__file__).parents[2] / "docs/clusters.md"
WORKERS = ["--scheduler", "slurm", "--interface", "lo", "--queue", "short", "-j", "1"]


def ask(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, ask("squeue")
        time.sleep(0.5)


def wait_for_an_empty_queue(seconds=600):
    wait_until(lambda: not ask("squeue", "--noheader"), seconds)


def states(name):
    return ask("squeue", "--noheader", "--states=all", f"--name={name}", "--format=%T").split()


@pytest.fixture(scope="module", autouse=True)
def private_slurm():
    if (
        "ClusterName=neurodecon_test\n"
        not in Path(os.environ.get("SLURM_CONF", os.devnull)).read_text()
    ):
        pytest.fail("Run this through `make slurm-test`, so that no real queue gets its jobs.")


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return simulate_chunked(tmp_path_factory.mktemp("chunked") / "bold", 2)


@pytest.fixture(scope="module")
def on_threads(dataset):
    run("sparse", dataset, dataset.parent / "threads", "participant", *QUICK, "-j", 1)
    return dataset.parent / "threads"


def test_the_job_array_and_its_group_job(dataset, tmp_path, monkeypatch):
    section = MANUAL.read_text().partition("## A SLURM array")[2]
    script, submission = re.findall(r"```text\n(.*?)```", section, re.S)[:2]
    monkeypatch.chdir(tmp_path)
    Path("study.sbatch").write_text(script)
    Path("fmriprep").symlink_to(dataset)
    Path("neurodecon").write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@" {" ".join(QUICK)}\n')
    Path("neurodecon").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    ask("bash", "-ec", submission)
    wait_for_an_empty_queue()

    printed = [path.read_text() for path in Path().glob("slurm-*.out")]
    assert states("study.sbatch") + states("wrap") == ["COMPLETED"] * 3, printed
    assert sorted(text.count(": started.") for text in printed) == [0, 1, 1]
    for level in ("participant", "group"):
        run("sparse", "fmriprep", "threads", level, *QUICK, "--confounds", "motion")
    for participant in ("sub-01", "sub-02"):
        assert_same_results(Path("out", participant), Path("threads", participant))
    tables = [name for name in results(Path("threads")) if re.match(r"group/.*\.tsv", name)]
    assert tables
    for name in tables:
        found, expected = (pd.read_csv(Path(tree, name), sep="\t") for tree in ("out", "threads"))
        pd.testing.assert_frame_equal(found, expected)


def test_workers_fit_the_runs_over_tls_and_leave_nothing_behind(dataset, on_threads, tmp_path):
    run("sparse", dataset, tmp_path, "participant", *QUICK, *WORKERS, "--workers", 2)
    assert_same_results(tmp_path, on_threads)
    assert logged(tmp_path).count("sent to tls://127.0.0.") == 2
    assert not list(tmp_path.rglob("*.pem"))
    wait_for_an_empty_queue(60)
    assert states("neurodecon") == ["CANCELLED"] * 2


def test_a_worker_cancelled_mid_run_is_replaced(dataset, on_threads, tmp_path):
    out, stalled = tmp_path / "out", tmp_path / "stalled"
    preload = ["--preload", str(Path(__file__).with_name("stalling.py"))]
    settings = {"jobqueue": {"slurm": {"worker-extra-args": preload}}}
    (tmp_path / "jobqueue.yaml").write_text(json.dumps(settings))
    environment = os.environ | {"STALLED": str(stalled), "DASK_CONFIG": str(tmp_path)}
    arguments = ["sparse", dataset, out, "participant", *QUICK, *WORKERS, "--workers", "1"]
    with subprocess.Popen([*COMMAND, *arguments], env=environment) as command:
        try:
            wait_until(lambda: stalled.exists() and stalled.read_text())
            assert only(out, "fit.journal") and not list(out.rglob("*_record.json"))
            ask("scancel", stalled.read_text())
            assert command.wait(600) == 0
        finally:
            command.terminate()
    assert "its worker was lost; another will resume it" in logged(out)
    assert "resuming; 2 chunks were already finished" in logged(out)
    assert_same_results(out, on_threads)
    wait_for_an_empty_queue(60)
