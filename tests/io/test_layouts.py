"""Tables whose layout could be mistaken, and fMRIPrep's confounds against nilearn."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import save
from one_run import N_SCANS, intensities, write_json

from neurodecon.bold.acquisition import input_files, inspect_run
from neurodecon.engine.settings import Preparation
from neurodecon.errors import InputError
from neurodecon.io.bids.confounds import scrubbed_volumes, select_confounds
from neurodecon.io.bids.runs import run_from_files
from neurodecon.io.formats.recordings import open_recording
from neurodecon.io.formats.tables import read_matrix, read_table

SERIES = intensities().reshape(-1, N_SCANS).T * np.random.default_rng(0).uniform(0.8, 1.2, 24)


def inspected(path, **settings):
    return inspect_run(run_from_files([path], None, None, None), Preparation(**settings))


def frames_of(path):
    return np.concatenate(list(open_recording(path).slabs()))


@pytest.mark.parametrize(
    ("name", "labels", "rounded", "is_guess"),
    [
        ("sub-1_timeseries.tsv", [17, 4, 53], False, False),
        ("sub-1_timeseries.tsv", [1017, 1004], True, False),
        ("sub-1_timeseries.tsv", [17], False, False),
        ("rois.csv", [17, 4, 53], False, True),
        ("rois.csv", [1, 2, 3], True, True),
    ],
)
def test_labels_above_series_are_no_volume(tmp_path, caplog, name, labels, rounded, is_guess):
    values = SERIES[:, : len(labels)].astype(int if rounded else float)
    table = pd.DataFrame(values, columns=labels)
    table.to_csv(tmp_path / name, sep="," if "csv" in name else "\t", index=False)
    found, names = read_matrix(tmp_path / name)
    np.testing.assert_allclose(found, values)
    assert names == list(map(str, labels))
    assert ("read as the header" in caplog.text) == is_guess


def test_rows_that_begin_with_a_hash(tmp_path, caplog):
    path = tmp_path / "events.tsv"
    path.write_text("trial_type\tonset\n#1\t2\nface\t4\n# a note\n#ff0000\t6\n")
    assert read_table(path).text("trial_type") == ["#1", "face", "#ff0000"]
    assert "skipping" not in caplog.text
    path.write_text("onset\ttrial_type\n2\ta\n#4\tb\n6\tc\n")
    assert read_table(path).numbers("onset").tolist() == [2, 6]
    assert "skipping 1 rows that begin with #, the first in line 3" in caplog.text


def test_the_layouts_of_fsl_and_afni(tmp_path):
    header = "/NumWaves\t24\n/NumPoints\t90\n/PPheights\t\t1\n\n/Matrix"
    np.savetxt(tmp_path / "design.mat", SERIES, "%e", "\t", "\t\n", header, comments="")
    np.testing.assert_allclose(read_matrix(tmp_path / "design.mat")[0], SERIES, 1e-6)
    places = np.array(np.unravel_index(range(24), (4, 3, 2))) + 20
    np.savetxt(tmp_path / "showall.txt", np.vstack([places, SERIES]), "%.7g")
    np.savetxt(tmp_path / "plain.netts", SERIES.T, delimiter="\t")
    np.savetxt(tmp_path / "labelled.netts", np.vstack([range(1, 25), SERIES]).T, "%.7g", "\t")
    for name in ("showall.txt", "plain.netts", "labelled.netts"):
        np.testing.assert_allclose(frames_of(tmp_path / name), SERIES, 1e-6)


@pytest.mark.parametrize("scale", ["raw", "demeaned", "noise"])
def test_a_transposed_table_is_noticed(tmp_path, caplog, scale):
    noise = SERIES.mean(axis=0) + np.random.default_rng(1).normal(size=SERIES.shape)
    values = {"raw": SERIES, "demeaned": SERIES - SERIES.mean(axis=0), "noise": noise}[scale]
    for table, is_transposed in ((values, False), (values.T, True)):
        np.savetxt(tmp_path / "rois.1D", table, "%.3f")
        inspected(tmp_path / "rois.1D", tr=2)
        assert ("transpose it" in caplog.text) == is_transposed


def test_a_column_of_times_is_noticed(tmp_path, caplog):
    table = pd.DataFrame({"time": np.arange(N_SCANS) * 0.72, "v1": SERIES[:, 0]})
    table.to_csv(tmp_path / "rois.csv", index=False)
    inspected(tmp_path / "rois.csv", tr=0.72)
    assert "'time' rises steadily" in caplog.text and "'v1'" not in caplog.text


def test_an_intact_file_of_another_format_is_not_called_damaged(tmp_path):
    np.savez(tmp_path / "rois.npz", SERIES)
    with pytest.raises(InputError, match=r"not in a format that is read here. Expected an image"):
        open_recording(tmp_path / "rois.npz")


def test_an_empty_table_of_confounds_that_nothing_needs_is_no_input(tmp_path):
    bold = save(tmp_path / "sub-1_task-a_bold.nii.gz", intensities())
    (tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv").touch()
    assert input_files(inspected(bold).run, Preparation()) == [bold]


def test_compcor_takes_the_components_of_the_combined_mask(tmp_path, caplog):
    masks = {f"a_comp_cor_{k:02}": ("CSF", "WM", "combined")[k // 7] for k in range(21)}
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + list(masks)
    path = tmp_path / "confounds.tsv"
    values = np.random.default_rng(0).normal(size=(20, len(names)))
    pd.DataFrame(values, columns=names).to_csv(path, sep="\t", index=False)
    select_confounds(read_table(path), ["compcor"])
    assert "nothing tells which mask" in caplog.text
    write_json(path.with_suffix(".json"), {name: {"Mask": mask} for name, mask in masks.items()})
    chosen = select_confounds(read_table(path), ["compcor"])
    assert [name for name in chosen if name in masks] == list(masks)[14:20]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["test-v21_desc-confounds_timeseries", "test_desc-confounds_regressors"]
)
@pytest.mark.parametrize(
    ("strategy", "settings"),
    [
        ("simple", {}),
        ("scrubbing", {"fd_threshold": 0.5, "std_dvars_threshold": 1.5}),
        ("compcor", {"n_compcor": 6}),
    ],
)
def test_strategies_are_nilearn_s(real_data, tmp_path, name, strategy, settings):
    from nilearn.interfaces.fmriprep import load_confounds_strategy

    path = tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv"
    for suffix in (".tsv", ".json"):
        shutil.copyfile(real_data / "confounds" / (name + suffix), path.with_suffix(suffix))
    image = str(tmp_path / "sub-1_task-a_desc-preproc_bold.nii.gz")
    expected, kept = load_confounds_strategy(image, strategy, demean=False, **settings)
    table = read_table(path)
    # Drifts are for --high-pass to remove, except where CompCor presumes fMRIPrep's.
    found = select_confounds(table, [strategy])
    assert set(found) == {n for n in expected if "cosine" not in n or strategy == "compcor"}
    np.testing.assert_allclose(pd.DataFrame(found), expected[list(found)])
    if strategy == "scrubbing":
        dummies = pd.read_csv(path, sep="\t").filter(like="non_steady").any(axis=1)
        scrubbed = scrubbed_volumes(table, [strategy], None)
        assert np.flatnonzero(~scrubbed & ~dummies).tolist() == kept.tolist()


def test_scrubbing_takes_short_stretches_between_outliers_too(tmp_path):
    table = pd.DataFrame({"framewise_displacement": [0.1] * 30, "std_dvars": 1.0})
    table.loc[10, "framewise_displacement"], table.loc[[13, 22], "std_dvars"] = 0.6, 1.6
    table.to_csv(tmp_path / "t.tsv", sep="\t", index=False)
    for limit, expected in ((None, [10, 11, 12, 13, 22]), (0.9, [13, 22])):
        found = scrubbed_volumes(read_table(tmp_path / "t.tsv"), ["scrubbing"], limit)
        assert np.flatnonzero(found).tolist() == expected
