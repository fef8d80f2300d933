"""Finding runs in datasets, and naming their outputs."""

import codecs
import os
import string
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_valid_tree, load, only, run, save, sidecar
from hypothesis import given, settings
from hypothesis import strategies as st
from one_run import (
    FAST,
    N_SCANS,
    SHAPE,
    deconvolve,
    deconvolve_dataset,
    intensities,
    new_dataset,
    outputs_of,
    write_json,
)

from neurodecon.engine.settings import Selection
from neurodecon.io.bids.discovery import _entities
from neurodecon.io.bids.names import parse_name

RUN = "sub-01_task-a"
MOTION = "trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\n" + "".join(
    "\t".join(map(str, row)) + "\n" for row in np.random.default_rng(0).normal(size=(N_SCANS, 6))
)


def test_fmriprep_echoes_form_one_run_apart_from_the_combined_ones(tmp_path):
    mni = f"{RUN}_space-MNI152NLin2009cAsym_res-2"
    names = [f"{RUN}_echo-{k}" for k in (1, 2, 3)] + [RUN, mni]
    root = new_dataset(tmp_path / "in", *(f"{name}_desc-preproc" for name in names))
    func = root / "sub-01" / "func"
    for k, time in enumerate([0.014, 0.038, 0.062], 1):
        write_json(
            func / f"{RUN}_echo-{k}_desc-preproc_bold.json", {"RepetitionTime": 2, "EchoTime": time}
        )
    for name, count in ((RUN, 10), (mni, 15)):
        save(func / f"{name}_desc-brain_mask.nii.gz", np.arange(24).reshape(SHAPE) < count)
    (func / f"{RUN}_desc-confounds_timeseries.tsv").write_text(MOTION)
    out = tmp_path / "out"
    deconvolve_dataset(root, out, "--confounds", "motion")
    assert outputs_of(out) == [RUN, mni]
    echoes = sidecar(out, f"{RUN}_desc-sparseActivity_bold.json")
    assert echoes["EchoTimes"] == [0.014, 0.038, 0.062] and len(echoes["Confounds"]) == 6
    assert not any(
        source.endswith(f"{RUN}_desc-preproc_bold.nii.gz") for source in echoes["Sources"]
    )
    assert load(out, f"{RUN}_desc-sparse_mask.nii.gz").sum() == 10
    assert load(out, f"{mni}_desc-sparse_mask.nii.gz").sum() == 15
    assert_valid_tree(out)

    filters = write_json(tmp_path / "filters.json", {"bold": {"echo": None, "space": None}})
    deconvolve_dataset(root, tmp_path / "combined", "--bids-filter-file", filters)
    assert sidecar(tmp_path / "combined", "*Activity_bold.json")["EchoTimes"] is None


def test_entities_are_kept_and_phase_is_skipped(tmp_path):
    kept = [
        "sub-01_ses-1_task-a_acq-fast_dir-AP_run-01_part-mag_space-T1w",
        "sub-01_ses-1_task-a_acq-fast_dir-PA_run-01_part-mag_space-T1w",
        "sub-01_ses-2_task-a_run-1_space-MNIInfant+1_res-native",
        "sub-01_ses-2_task-a_run-1_space-MNIPediatricAsym_cohort-2_res-2",
        "sub-01_ses-2_task-a_run-2_space-fsLR_den-91k",
    ]
    phase = kept[0].replace("part-mag", "part-phase")
    # The folders above a dataset must not pass for entities.
    root = new_dataset(
        tmp_path / "task-b_run-9" / "in", *(f"{n}_desc-preproc" for n in [*kept, phase])
    )
    deconvolve_dataset(root, tmp_path / "out")
    assert outputs_of(tmp_path / "out") == kept
    assert only(tmp_path / "out", f"{kept[2]}*Activity_bold.nii.gz").parent.parts[-3:] == (
        "sub-01",
        "ses-2",
        "func",
    )
    assert_valid_tree(tmp_path / "out")
    reference = sidecar(tmp_path / "out", f"{kept[0]}*Activity_bold.json")["SpatialReference"]
    assert reference == f"bids:source:sub-01/ses-1/func/{kept[0]}_desc-preproc_bold.nii.gz"
    for options, expected in (
        (["--run-index", "1", "--task-label", "a"], kept[:4]),
        (["--session-label", "ses-2", "--space", "MNIInfant+1", "fsLR"], [kept[2], kept[4]]),
        (["--bids-filter-file", write_json(tmp_path / "f.json", {"direction": "PA"})], [kept[1]]),
    ):
        planned = deconvolve_dataset(root, tmp_path / "none", "--dry-run", *options)
        assert [name for name in kept if f"{name}:" in planned] == expected


def test_two_files_that_would_share_outputs_are_refused(tmp_path):
    root = new_dataset(tmp_path / "in", f"{RUN}_desc-preproc")
    save(root / "sub-01" / "func" / f"{RUN}_desc-preproc_bold.nii", intensities())
    assert "same outputs" in deconvolve_dataset(root, tmp_path / "out", status=1)


@pytest.mark.parametrize("suffix", ["timeseries", "regressors"])
def test_confounds_are_found_and_removed(tmp_path, suffix):
    root = new_dataset(tmp_path / "in", f"{RUN}_space-T1w_desc-preproc")
    table = root / "sub-01" / "func" / f"{RUN}_desc-confounds_{suffix}.tsv"
    assert "there is none" in deconvolve_dataset(
        root, tmp_path / "none", "--confounds", "motion", status=1
    )
    table.write_text(MOTION)
    deconvolve_dataset(root, tmp_path / "clean", "--confounds", "trans_x", "rot_*")
    motion = np.loadtxt(table, skiprows=1)
    save(
        only(root, "*.nii.gz"),
        intensities() + 30 * (motion - motion.mean(axis=0)) @ [1, 0, 0, 2, 0, 1],
    )
    deconvolve_dataset(
        root, tmp_path / "moved", "--confounds", "trans_x", "rot_*", "--dummy-scans", 0
    )
    clean, moved = (load(tmp_path / name, "*Activity_bold.nii.gz") for name in ("clean", "moved"))
    np.testing.assert_allclose(moved, clean, atol=1e-3)


def test_a_raw_dataset_with_an_inherited_sidecar_works_with_a_warning(tmp_path):
    root = new_dataset(tmp_path / "in", RUN, kind="raw")
    write_json(only(root, "*_bold.json"), {"StartTime": 0.5})
    write_json(root / "task-a_bold.json", {"RepetitionTime": 2.5, "StartTime": 9})
    write_json(root / "task-b_bold.json", {"RepetitionTime": 7})
    assert "not preprocessed" in deconvolve_dataset(root, tmp_path / "out")
    written = sidecar(tmp_path / "out", "*Activity_bold.json")
    assert (written["RepetitionTime"], written["StartTime"]) == (2.5, 0.5)


def test_tedana_outputs_work_in_both_forms(tmp_path):
    root = new_dataset(tmp_path / "in", f"{RUN}_desc-denoised", f"{RUN}_desc-optcom")
    for path in root.rglob("*_bold.json"):
        path.unlink()
    assert "denoised, optcom" in deconvolve_dataset(root, tmp_path / "out", status=1)
    deconvolve_dataset(root, tmp_path / "out", "--desc", "denoised")
    deconvolve(tmp_path / "file", only(root, "*denoised_bold.nii.gz"))
    name = f"sub-01/func/{RUN}_desc-sparseActivity_bold.nii.gz"
    assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "file" / name).read_bytes()
    deconvolve(tmp_path / "bare", save(tmp_path / "desc-optcom_bold.nii.gz", intensities()))
    assert only(tmp_path / "bare", "*Activity_bold.nii.gz").name.count("desc-") == 1
    assert_valid_tree(tmp_path / "bare")


def test_a_search_that_fails_says_what_is_there(tmp_path):
    root = new_dataset(tmp_path / "in", f"{RUN}_desc-preproc")
    out = tmp_path / "out"
    printed = deconvolve_dataset(root, out, "--task-label", "rest", status=1)
    assert "task=rest" in printed and "task: a" in printed
    assert "no sub-07. It has sub-01" in deconvolve_dataset(
        root, out, "--participant_label", "01", "07", status=1
    )
    filters = write_json(tmp_path / "filters.json", {"bold": {"sesion": "1"}})
    assert "Try: session" in deconvolve_dataset(root, out, "--bids-filter-file", filters, status=1)
    assert "not a folder" in deconvolve_dataset(tmp_path / "absent", out, status=1)
    assert not out.exists()


def test_outputs_are_never_inputs(tmp_path):
    root = new_dataset(tmp_path / "in", f"{RUN}_desc-preproc")
    for _ in range(2):
        deconvolve_dataset(root, root / "derivatives" / "neurodecon", "--overwrite")
    assert outputs_of(root) == [RUN]
    (tmp_path / "link").symlink_to(root)
    for out in (root, tmp_path / "link", root / "sub-01" / "out"):
        assert "input dataset" in deconvolve_dataset(root, out, status=1)


def test_only_the_participant_asked_for_is_listed(tmp_path, monkeypatch):
    root = new_dataset(tmp_path / "in", *(f"sub-0{n}_task-a_desc-preproc" for n in (1, 2, 3)))
    listed = []
    for name in ("scandir", "listdir"):
        original = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda path=".", original=original: listed.append(str(path)) or original(path)
        )
    run("sparse", "--participant-label", "sub-02", root, tmp_path / "out", "participant", *FAST)
    assert any("sub-02" in path for path in listed)
    assert not any("sub-01" in path or "sub-03" in path for path in listed)


def test_datalad_links(tmp_path):
    root = new_dataset(tmp_path / "in", f"{RUN}_desc-preproc", "sub-02_task-a_desc-preproc")
    present, absent = sorted(root.rglob("*.nii.gz"))
    (root / ".annex").mkdir()
    present.symlink_to(present.rename(root / ".annex" / "MD5E-s1--0a.nii.gz"))
    absent.unlink()
    absent.symlink_to(root / ".annex" / "gone.nii.gz")
    deconvolve_dataset(root, tmp_path / "out", "--participant-label", "01")
    assert outputs_of(tmp_path / "out") == [RUN]
    assert "datalad get" in deconvolve_dataset(root, tmp_path / "out", status=1)


def test_accents_spaces_the_c_locale_and_stray_files(tmp_path):
    root = new_dataset(tmp_path / "données brutes", f"{RUN}_desc-preproc")
    json_file = only(root, "*_bold.json")
    json_file.write_bytes(codecs.BOM_UTF8 + '{"RepetitionTime": 2, "TaskName": "écoute"}'.encode())
    for path in list(json_file.parent.iterdir()):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\x16\7")
    out = tmp_path / "résultats 1"
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [
        sys.executable,
        "-m",
        "neurodecon",
        "sparse",
        root,
        out,
        "participant",
        "--criterion",
        "ut",
    ]
    result = subprocess.run(command, env=os.environ | plain, capture_output=True)
    assert result.returncode == 0 and b"Traceback" not in result.stderr, result.stderr
    assert sidecar(out, "*Activity_bold.json")["TaskName"] == "écoute"
    assert_valid_tree(out)


LABELS = st.text(string.ascii_letters + string.digits + "+", min_size=1, max_size=8)
WORDS = st.text(string.ascii_lowercase, min_size=1, max_size=6)


@settings(derandomize=True, deadline=None)
@given(
    st.dictionaries(WORDS, LABELS, min_size=1),
    WORDS,
    st.sampled_from(["", ".nii.gz", ".dtseries.nii"]),
)
def test_names_survive_parsing(entities, suffix, extension):
    stem = "_".join(f"{key}-{value}" for key, value in entities.items())
    name = parse_name(Path("task-x.y") / f"{stem}_{suffix}{extension}")
    assert (name.entities, name.suffix, name.extension, name.stem()) == (
        entities,
        suffix,
        extension,
        stem,
    )


@settings(derandomize=True, deadline=None)
@given(st.text("ab-_.+1 é", max_size=16))
def test_a_name_is_parsed_whole_or_not_at_all(text):
    name = parse_name(text)
    if name is not None:
        assert "_".join(filter(None, [name.stem(), name.suffix])) + name.extension == text


def test_runs_and_participants_are_not_passed_over_silently(tmp_path):
    names = "sub-01_task-a_desc-preproc", "sub-01_task-my_rest_desc-preproc", "sub-02_task-a"
    said = deconvolve_dataset(new_dataset(tmp_path / "in", *names), tmp_path / "out", "--dry-run")
    assert "task-my_rest_desc-preproc_bold.nii.gz is not a BIDS name" in said
    assert "no matching run for sub-02." in said


def test_runs_of_another_desc_point_to_the_flag(tmp_path):
    root = new_dataset(tmp_path / "in", "sub-01_task-a_desc-optcom")
    assert "optcom. Choose one with --desc" in deconvolve_dataset(root, tmp_path / "out", status=1)


def touched(root, *names):
    """A dataset whose files are only looked for."""
    for name in names:
        folder = root / "sub-1" / ("meg" if "_meg" in name else "func")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"sub-1_task-a_{name}").touch()
    return root


def found_in(root, suffix="bold", **selection):
    runs = Selection(root, **selection).runs([suffix])
    return [run.name.removeprefix("sub-1_task-a_") for run in runs]


def test_surfaces_are_chosen_by_space_and_all_that_is_passed_over_is_named(tmp_path, caplog):
    volumes = [f"space-T1w_desc-{desc}_bold.nii.gz" for desc in ("preproc", "smooth")]
    surfaces = ["hemi-L_space-fsnative_bold.func.gii", "space-fsLR_bold.dtseries.nii"]
    root = touched(tmp_path, *volumes, *surfaces, "bold.mgz")
    assert found_in(root) == ["space-T1w"]
    for words in ("2 surface files, in fsLR, fsnative", "1 with smooth", "bold.mgz is skipped"):
        assert words in caplog.text
    chosen = found_in(root, space=["T1w", "fsnative", "fsLR"])
    assert chosen == ["hemi-L_space-fsnative", "space-T1w", "space-fsLR"]


def test_a_recording_in_parts_counts_once(tmp_path):
    root = touched(tmp_path, *(f"run-{r}_split-{s}_meg.fif" for r in (1, 2) for s in (1, 2, 10)))
    assert found_in(root, "meg") == ["run-1_split-1", "run-2_split-1"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"t1w": {"session": "01"}}, ["acq-x_run-1", "run-1"]),
        ({"bold": {"acquisition": "<Query.NONE: 1>"}}, ["run-1"]),
        ({"bold": {"acquisition": "<Query.REQUIRED: 2>"}}, ["acq-x_run-1"]),
        ({"bold": {"acquisition": "<Query.OPTIONAL: 3>"}}, ["acq-x_run-1", "run-1"]),
    ],
)
def test_the_filter_files_of_fmriprep(tmp_path, content, expected):
    root = touched(tmp_path, "acq-x_run-1_bold.nii", "run-1_bold.nii")
    assert found_in(root, bids_filter_file=write_json(tmp_path / "f.json", content)) == expected


@pytest.mark.parametrize(
    "name",
    [
        "sub-01/ses-a/func/sub-01_ses-a_task-x_acq-y_run-02_echo-1_desc-preproc_bold.nii.gz",
        "sub-01/meg/sub-01_task-x_proc-sss_split-01_meg.fif",
    ],
)
def test_entities_are_those_of_pybids(tmp_path, name):
    from bids.layout import parse_file_entities

    expected = {key: str(value) for key, value in parse_file_entities(f"/{name}").items()}
    assert expected.items() <= _entities(tmp_path / name, tmp_path).items()
