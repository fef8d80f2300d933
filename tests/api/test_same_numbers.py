"""Each function gives, from objects, every number that its command writes from files."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import as_image, as_volumes, drifting_run, flags_for, run

from neurodecon import api
from neurodecon.io.derivatives.outputs import output_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CALLS = {
    "sparse": {},
    "sparse bic": {"criterion": "bic", "debias": True},
    "stability": {"n_surrogates": 4, "n_lambdas": 5},
    "auc-to-estimates": {"threshold": 0.4},
    "lowrank": {"debias": True, "rank": 1},
    "hrf-fit": {},
    "mtrf": {"tmax": 12, "alpha": [0.01, 1], "n_permutations": 3},
    "iem": {"feature_column": "angle", "n_permutations": 10, "n_channels": 3},
}
EVENTS_OPTION = {"hrf-fit": "events", "mtrf": "stimulus", "iem": "events"}


def assert_same_outputs(result, folder):
    """Every data file of the command is an output of the result, with the very same values."""
    written = {p for p in folder.rglob("*") if p.name.endswith((".nii.gz", ".tsv"))}
    for key, output in output_table().items():
        for path in list(written):
            label = result.sidecar(result.outputs[0])["Method"].split("-")[0]
            if path.name.partition(".")[0] == output.stem("x", label) and hasattr(result, key):
                written.remove(path)
                value = getattr(result, key)
                if path.suffix == ".tsv":
                    table = pd.read_csv(path, sep="\t")
                    pd.testing.assert_frame_equal(value, table, check_exact=True)
                else:
                    np.testing.assert_array_equal(value.get_fdata(), nib.load(path).get_fdata())
                    np.testing.assert_array_equal(value.affine, nib.load(path).affine)
    assert not written


def saved(value, path):
    if isinstance(value, pd.DataFrame):
        value.to_csv(path := path.with_suffix(".tsv"), sep="\t", index=False)
    else:
        nib.save(nib.Nifti1Image.from_bytes(value.to_bytes()), path := path.with_suffix(".nii.gz"))
    return path


@pytest.mark.parametrize("call", CALLS)
def test_with_high_pass_and_confounds(call, tmp_path):
    method = call.split()[0]
    series, motions, events = zip(
        *map(drifting_run, range(2 if method == "iem" else 1)), strict=True
    )
    objects = {"input": list(map(as_volumes, series)), "regressors": motions}
    objects["mask"] = [as_image(np.arange(24).reshape(4, 3, 2) > 1)]
    if method in EVENTS_OPTION:
        objects[EVENTS_OPTION[method]] = events
    files = {
        name: [saved(value, tmp_path / f"{name}{k}") for k, value in enumerate(values, 1)]
        for name, values in objects.items()
    }
    (objects["mask"],) = objects["mask"]
    shared = {"high_pass": 100, "output": "x", "no_report": True, "n_jobs": 1}
    options, given = CALLS[call] | shared, files
    if method == "auc-to-estimates":
        first = CALLS["stability"] | shared
        run("stability", *flags_for(files | first), "-d", tmp_path / "auc")
        # The mask, the filter and the regressors all come with the AUC.
        objects = {"input": objects["input"], "auc": api.stability(**objects, **first)}
        given = {"input": files["input"], "auc": tmp_path / "auc"}
        del options["high_pass"]
    run(method, *flags_for(given | options), "-d", tmp_path / "out")
    result = getattr(api, method.replace("-", "_"))(**objects, **options)
    assert_same_outputs(result, tmp_path / "out")
    parameters = result.sidecar(result.outputs[0])["Parameters"]
    assert parameters["high_pass"] == 100
    assert parameters["regressors"]


def test_a_dataset_with_named_confounds_and_its_group_level(simulated, tmp_path):
    options = {"criterion": "ut", "confounds": "motion", "no_report": True, "n_jobs": 1}
    run("sparse", simulated, tmp_path / "command", "participant", *flags_for(options))
    result = api.sparse(simulated, out_dir=tmp_path / "function", **options)
    assert result.names == ["sub-01_task-demo_run-1", "sub-02_task-demo_run-1"]
    for name, one in zip(result.names, result, strict=True):
        (path,) = (tmp_path / "command").rglob(f"{name}*Activity_bold.nii.gz")
        assert one.activity.get_fdata().any()
        np.testing.assert_array_equal(one.activity.get_fdata(), nib.load(path).get_fdata())
    with pytest.raises(AttributeError, match=r"2 runs.*result\['sub-01"):
        result.activity  # noqa: B018
    # The command takes the function's tree for its own, finished.
    again = run("sparse", simulated, tmp_path / "function", "participant", *flags_for(options))
    assert again.count("already done") == 2
    group = api.sparse(simulated, out_dir=tmp_path / "function", level="group", no_report=True)
    assert list(group.runs["participant_id"]) == ["sub-01", "sub-02"]
