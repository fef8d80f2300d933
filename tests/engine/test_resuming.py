"""Kills, full disks, reruns and jobs that share an output folder."""

import errno
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import worker_probe
from helpers import assert_valid_tree, only, run, sidecar
from trees import COMMAND, QUICK, assert_same_results, logged, results, simulate_chunked

from neurodecon.bold import chunks
from neurodecon.io.derivatives.tree import Tree

ONE_RUN = ["--participant-label", "01"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return simulate_chunked(tmp_path_factory.mktemp("chunked") / "bold", 2)


@pytest.fixture(scope="module")
def unbroken(dataset):
    run("sparse", dataset, dataset.parent / "unbroken", "participant", *QUICK, "-j", 1)
    return dataset.parent / "unbroken"


def sparse(dataset, out, *options, status=0):
    return run("sparse", dataset, out, "participant", *QUICK, "-j", 1, *options, status=status)


@pytest.fixture
def fits(monkeypatch):
    """Counts fitted chunks, which warn, and fails once `limit` are done."""

    def fit(*arguments):
        if fit.count == fit.limit:
            raise OSError(errno.EIO, "Input/output error")
        fit.count += 1
        return worker_probe.warning_fit(*arguments)

    fit.count, fit.limit = 0, None
    monkeypatch.setattr(chunks._Task, "__call__", fit)
    return fit


def test_kills_at_random_moments_change_nothing(dataset, unbroken, tmp_path):
    n_trials, script = 12, Path(__file__).with_name("interruptions.py")
    command = [sys.executable, script, dataset, tmp_path, str(n_trials), *QUICK, "-q", "-j", "2"]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert printed.count("killed") >= n_trials // 2
    expected = results(unbroken)
    for trial in range(n_trials):
        assert_same_results(tmp_path / str(trial), unbroken)
        assert not any(Tree(tmp_path / str(trial)).work.iterdir())
        for name, content in results(tmp_path / f"{trial}-killed").items():
            if name.endswith(("_record.json", "dataset_description.json")):
                assert json.loads(content)
            else:
                assert content == expected[name], name


def test_every_result_is_on_the_disk_before_it_gets_its_name(dataset, tmp_path, monkeypatch):
    """Or a power cut could leave an empty file under the name of a finished one."""
    saved = set()

    def fsync(descriptor):
        status = os.fstat(descriptor)
        if status.st_ino not in {(tmp_path / name).stat().st_ino for name in results(tmp_path)}:
            saved.add((status.st_ino, status.st_size))

    monkeypatch.setattr(os, "fsync", fsync)
    sparse(dataset, tmp_path, *ONE_RUN)
    files = [(tmp_path / name).stat() for name in results(tmp_path)]
    assert files and {(status.st_ino, status.st_size) for status in files} <= saved


def test_a_rerun_skips_finished_runs_and_chunks_and_keeps_their_warnings(dataset, tmp_path, fits):
    sparse(dataset, tmp_path / "whole")
    fits.count, fits.limit = 0, 6
    assert "finished work is kept" in sparse(dataset, tmp_path / "out", status=1)
    assert only(tmp_path / "out/logs/failures", "*").name.startswith("sub-02")
    fits.count, fits.limit = 0, None
    printed = sparse(dataset, tmp_path / "out")
    assert fits.count == 2
    assert "sub-01_task-demo_run-1: already done" in printed
    assert len(sidecar(tmp_path / "out", "sub-02*_record.json")["warnings"]) == 4
    assert_same_results(tmp_path / "out", tmp_path / "whole")
    assert not any((tmp_path / "out/logs/failures").iterdir())


@pytest.mark.parametrize(
    ("change", "n_refitted"), [("none", 1), ("results", 2), ("journal", 2), ("settings", 4)]
)
def test_only_sound_checkpoints_of_the_same_job_are_used(
    dataset, tmp_path, fits, change, n_refitted
):
    out, options = tmp_path / "out", [*ONE_RUN, *["--positive"] * (change == "settings")]
    fits.limit = 3
    sparse(dataset, out, *ONE_RUN, status=1)
    if change == "results":
        with only(out, "fit-activity.raw").open("r+b") as file:
            file.write(b"lost")
    if change == "journal":
        journal = only(out, "fit.journal")
        journal.write_bytes(journal.read_bytes()[:-20] + b"\0\xff")
    fits.count, fits.limit = 0, None
    sparse(dataset, out, *options)
    assert fits.count == n_refitted
    sparse(dataset, tmp_path / "whole", *options)
    assert_same_results(out, tmp_path / "whole")


@pytest.mark.parametrize("n_bytes", [100, 100_000])
def test_a_full_disk_leaves_no_partial_output(dataset, unbroken, tmp_path, n_bytes):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))

    sparse(dataset, tmp_path, *ONE_RUN)
    before = results(tmp_path)
    command = [*COMMAND, "sparse", dataset, tmp_path, "participant", *QUICK]
    result = subprocess.run(command, preexec_fn=limit_files, capture_output=True, text=True)
    assert result.returncode == 1
    assert "File too large. Mend that and run again" in result.stderr
    assert "Traceback" not in result.stderr
    assert results(tmp_path) == before
    sparse(dataset, tmp_path)
    assert_same_results(tmp_path, unbroken)


def test_four_jobs_share_a_new_folder_and_fit_each_run_once(dataset, unbroken, tmp_path):
    out, command = tmp_path / "out", [*COMMAND, "sparse", dataset, tmp_path / "out", "participant"]
    selections = [[], [], ONE_RUN, ["--participant-label", "02"]]
    jobs = [subprocess.Popen([*command, *QUICK, "-q", *selection]) for selection in selections]
    assert [job.wait() for job in jobs] == [0, 0, 0, 0]
    assert_same_results(out, unbroken)
    assert len(list((out / "logs").glob("*.log"))) == 4
    assert logged(out).count(": started.") == 2
    assert_valid_tree(out)


def test_a_run_that_another_job_holds_comes_last_and_is_waited_for(dataset, tmp_path):
    tree = Tree(tmp_path)
    tree.create()
    command = [*COMMAND, "sparse", dataset, tmp_path, "participant", *QUICK]
    with tree.lock("sub-01_task-demo_run-1_desc-sparse"):
        job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert any("waiting for another job" in line for line in job.stderr)
        assert only(tmp_path, "*_record.json").name.startswith("sub-02")
    assert "sub-01_task-demo_run-1: done" in job.communicate()[1]


def test_other_settings_need_overwrite_or_a_label(dataset, tmp_path):
    sparse(dataset, tmp_path, *ONE_RUN, "--block")
    before = results(tmp_path)
    printed = sparse(dataset, tmp_path, *ONE_RUN, status=1)
    assert "block was true, is false" in printed
    assert "--overwrite" in printed
    assert results(tmp_path) == before
    sparse(dataset, tmp_path, *ONE_RUN, "--label", "spikes")
    assert before.items() < results(tmp_path).items()

    notes = tmp_path / "sub-01/func/sub-01_task-demo_run-1_desc-sparseNotes_bold.json"
    notes.write_text("mine")
    sparse(dataset, tmp_path, *ONE_RUN, "--overwrite")
    assert not list(tmp_path.rglob("*Innovation*"))
    assert notes.read_text() == "mine"
    assert only(tmp_path, "*spikesActivity_bold.nii.gz")


def test_changed_inputs_are_refused_and_copied_ones_are_not(dataset, tmp_path):
    sparse(dataset, tmp_path / "out", *ONE_RUN)
    copy = shutil.copytree(dataset, tmp_path / "copy", copy_function=shutil.copyfile)
    assert "already done" in sparse(copy, tmp_path / "out", *ONE_RUN)
    metadata = only(copy, "sub-01*_bold.json")
    metadata.write_text(metadata.read_text().replace("2.0", "2.5"))
    assert f"{metadata.name} changed" in sparse(copy, tmp_path / "out", *ONE_RUN, status=1)


def test_a_deleted_output_is_made_again(dataset, unbroken, tmp_path):
    out = shutil.copytree(unbroken, tmp_path / "out")
    only(out, "sub-02*Activity_bold.nii.gz").unlink()
    assert sparse(dataset, out).count("already done") == 1
    assert_same_results(out, unbroken)


def test_a_file_that_is_not_ours_stops_the_run_before_fitting(dataset, tmp_path, fits):
    theirs = tmp_path / "sub-01/func/sub-01_task-demo_run-1_desc-sparseActivity_bold.nii.gz"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    assert "no record shows that this job wrote it" in sparse(dataset, tmp_path, *ONE_RUN, status=1)
    assert (theirs.read_text(), fits.count) == ("mine", 0)


def test_a_participant_folder_on_another_file_system(dataset, unbroken, tmp_path, monkeypatch):
    def replace(source, target):
        if ("sub-01" in source.parts) != ("sub-01" in target.parts):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        os.replace(source, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    sparse(dataset, tmp_path)
    assert_same_results(tmp_path, unbroken)
