"""Reruns on the tree that the first release wrote."""

import json
import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import pytest
from helpers import only, run, sidecar
from trees import results

from neurodecon import __version__
from neurodecon.engine.reruns import Typed, changed_settings
from neurodecon.errors import InputError
from neurodecon.io.derivatives.records import Record
from neurodecon.workflows.deconvolution.adaptive.command import AdaptiveJob

CHECKOUT = Path(__file__).parents[2]
SPARSE = ["--confounds", "motion", "--participant-label", "01"]
DECODING = ["--feature-column", "angle", "--train-task", "encoding", "--test-task", "memory"]


@pytest.fixture
def study(tmp_path):
    with tarfile.open(CHECKOUT / "tests/released/7cc08cf/stored.tar.xz") as archive:
        wanted = [m for m in archive if "sub-0" not in m.name or "sub-01" in m.name]
        archive.extractall(tmp_path, wanted, filter="data")
    return tmp_path


def sparse(study, *options, status=0):
    return run(
        "sparse", study / "bold", study / "tree", "participant", *SPARSE, *options, status=status
    )


def edit_record(study, change, label="sparse"):
    path = only(study / "tree/sub-01", f"*desc-{label}_record.json")
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


def test_the_citation_has_this_version():
    assert f"\nversion: {__version__}\n" in (CHECKOUT / "CITATION.cff").read_text()


@pytest.mark.parametrize("options", [["--no-report"], [], ["--dry-run"]])
def test_old_results_are_kept_and_named_as_such(study, options):
    before = results(study / "tree/sub-01")
    printed = sparse(study, *options)
    assert "already done, by neurodecon 0.1.0" in printed
    assert "made by an older version of neurodecon (0.1.0)" in printed
    assert "--overwrite" in printed
    assert results(study / "tree/sub-01") == before
    assert len(sidecar(study / "tree", "dataset_description.json")["GeneratedBy"]) == 1


def test_overwrite_redoes_them(study):
    options = ["--criterion", "ut", "--no-report"]
    assert "older version" not in sparse(study, *options, "--overwrite")
    printed = sparse(study, *options)
    assert "already done." in printed and "older version" not in printed
    makers = sidecar(study / "tree", "dataset_description.json")["GeneratedBy"]
    assert [maker["Version"] for maker in makers] == ["0.1.0", __version__]


def test_files_that_only_this_version_lists_change_nothing(study, monkeypatch):
    stem = study / "bold/sub-01/func/sub-01_task-demo_run-1"
    more = [Path(f"{stem}_{end}") for end in ("desc-confounds_timeseries.json", "motion.tsv")]
    more[0].write_text("{}")
    more[1].touch()
    inputs = AdaptiveJob.inputs
    monkeypatch.setattr(AdaptiveJob, "inputs", lambda job: [*more, *inputs(job)])
    assert "older version" in sparse(study)
    edit_record(study, lambda record: record.update(version=__version__))
    assert "input files" in sparse(study, status=1)


def test_inputs_that_only_this_version_refuses_are_named(study, monkeypatch):
    def inputs(job):
        raise InputError("The table is ambiguous.")

    monkeypatch.setattr(AdaptiveJob, "inputs", inputs)
    printed = sparse(study)
    assert "not compared" in printed and "The table is ambiguous." in printed


def test_inputs_that_really_differ_are_refused(study):
    before, mask = results(study / "tree/sub-01"), only(study / "bold/sub-01", "*_mask.nii.gz")
    image = nib.load(mask)
    nib.save(nib.Nifti1Image(image.get_fdata(), image.affine), study / "mine.nii.gz")
    edit_record(study, lambda record: record["inputs"].pop(1), "lowrank")  # as if it had no mask
    lowrank = ["lowrank", study / "bold", study / "tree", "participant", *SPARSE[2:]]
    assert "mine.nii.gz is new" in run(*lowrank, "-m", study / "mine.nii.gz", status=1)
    assert "_mask.nii.gz is new" in run(*lowrank, status=1)

    (study / "bold/task-demo_bold.json").write_text('{"StartTime": 1}')
    assert "task-demo_bold.json is new" in sparse(study, status=1)
    table = only(study / "bold/sub-01", "*confounds_timeseries.tsv")
    table.write_text(table.read_text().replace("1", "2"))
    assert f"{table.name} changed" in sparse(study, status=1)
    after = results(study / "tree/sub-01")
    assert [name for name in before if after[name] != before[name] and "record" not in name] == []


def test_a_run_that_joins_or_leaves_a_pool_is_refused(study):
    command = ["iem", study / "memory", study / "tree", "participant", *DECODING]
    command += ["--n-permutations", 20, "--participant-label", "01"]
    second = list((study / "memory/sub-01/func").glob("*encoding_run-2*"))
    for path in second:
        shutil.copy(path, path.with_name(path.name.replace("run-2", "run-3")))
    assert "run-3_desc-preproc_bold.nii.gz is new" in run(*command, status=1)
    for path in second:
        path.unlink()
        path.with_name(path.name.replace("run-2", "run-3")).unlink()
    assert "run-2_desc-preproc_bold.nii.gz is no longer read" in run(*command, status=1)


def test_a_setting_that_the_record_lacks_must_have_its_default(study):
    assert "fd_threshold was not set, is 0.5" in sparse(study, "--fd-threshold", 0.5, status=1)
    edit_record(study, lambda record: record["parameters"].pop("smoothing_fwhm"))
    assert "older version" in sparse(study)
    assert "older version" in sparse(study, "--smoothing-fwhm", 0)
    printed = sparse(study, "--smoothing-fwhm", 6, status=1)
    assert "other settings or inputs (smoothing_fwhm was not set, is 6.0)" in printed


@pytest.mark.parametrize(
    ("key", "value", "is_same"),
    [
        ("radius", 0, False),
        ("radius", None, True),
        ("size", 2.0, True),
        ("undeclared", 0, False),
        ("undeclared", (), True),
        ("mesh", ["lh.pial"], True),
    ],
)
def test_zero_is_a_setting(key, value, is_same):
    @dataclass
    class Job:
        radius: float | None = None
        size: float = 2

        def parameters(self):
            return {key: value}

    changes = changed_settings(Record("m", "m", "run", {}, []), "m", Job(), Typed({key: []}))
    assert (changes == []) == is_same
