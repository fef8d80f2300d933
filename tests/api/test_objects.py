"""What goes into the functions, what comes out, and what they leave behind."""

import gc
import html
import inspect
import logging
import pickle
import shutil
import tempfile

import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import as_image, as_series, as_volumes, assert_valid_tree, drifting_run, only

from neurodecon import api
from neurodecon.errors import InputError
from neurodecon.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SERIES, MOTION, EVENTS = drifting_run()
MASK = as_image(np.ones((4, 3, 2)))
FAST = {"criterion": "ut", "debias": True, "no_report": True, "n_jobs": 1}


@pytest.fixture(scope="module")
def expected():
    return as_series(api.sparse(as_volumes(SERIES), MASK, **FAST).activity)


def test_nothing_stays_behind_and_the_result_outlives_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    logger = logging.getLogger("neurodecon")
    before = logger.level, logger.propagate, list(logger.handlers)
    image = as_volumes(SERIES)
    result = api.sparse(image, MASK, regressors=MOTION, n_jobs=1)
    with pytest.raises(InputError, match="expected a 4D time series"):
        api.sparse(MASK, MASK)
    assert list(tmp_path.iterdir()) == []
    assert (logger.level, logger.propagate, logger.handlers) == before
    assert image.get_filename() is None

    result = pickle.loads(pickle.dumps(result))
    assert {"activity", "events", "event_table", "event_labels"} < set(result.outputs)
    assert set(result.outputs) < set(dir(result))
    events, labels = as_series(result.events), as_series(result.event_labels)
    assert (events[(EVENTS.onset[::2] / 2).astype(int), 0] > 2).all()
    assert labels.max() == len(result.event_table) > 0
    assert result.activity.header.get_zooms()[3] == 2
    assert result.sidecar("activity")["Units"].startswith("percent")
    with pytest.raises(AttributeError, match=r"no output 'auc'.*activity"):
        result.auc  # noqa: B018

    frame = result.report._repr_html_()
    assert frame == result._repr_html_()
    assert html.unescape(frame.split('"')[1]).replace("about:srcdoc", "") == result.report.html
    assert "data:image/png" in result.report.html


def as_gifti(series):
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(frame) for frame in series])


def as_cifti(series):
    places = nib.cifti2.BrainModelAxis.from_surface(np.arange(24), 24, "CortexLeft")
    return nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, 2.0, len(series)), places))


def with_integer_header(series):
    image = as_volumes(series)
    image.set_data_dtype(np.uint8)
    return image


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda s: pd.DataFrame(s).add_prefix("roi"), np.asarray),
        (lambda s: pd.DataFrame(s, columns=990 + np.arange(24)), np.asarray),  # like a sample
        (pd.DataFrame, np.asarray),
        (np.asarray, np.asarray),
        (as_gifti, lambda image: np.array([frame.data for frame in image.darrays])),
        (as_cifti, lambda image: image.get_fdata()),
        (with_integer_header, as_series),
        (lambda s: nib.MGHImage.from_image(as_volumes(s)), as_series),
    ],
)
def test_every_kind_of_object_gives_the_same_activity(make, read, expected):
    result = api.sparse(make(SERIES), tr=2, **FAST)
    assert expected.any()
    np.testing.assert_allclose(read(result.activity), expected, atol=1e-6)


def test_regions_have_their_maps_as_tables_and_echoes_come_as_a_list():
    echoes = [pd.DataFrame(drifting_run(gain=g)[0]).add_prefix("r") for g in (2.0, 1.0)]
    result = api.sparse(echoes, tr=2, echo_times=np.array([30, 15]), **FAST)
    assert list(result.lambda_.index) == list(echoes[0].columns)
    pd.testing.assert_frame_equal(result.r2, result.stats[["r2"]])
    np.testing.assert_allclose(result.fitted[1], 2 * result.fitted[0], rtol=1e-6)


def test_a_loaded_image_keeps_its_sidecar_until_it_is_changed(tmp_path):
    nib.save(as_volumes(SERIES), tmp_path / "bold.nii.gz")
    (tmp_path / "bold.json").write_text('{"RepetitionTime": 2.5}')
    image = nib.load(tmp_path / "bold.nii.gz")
    image.get_fdata()
    with pytest.warns(UserWarning, match="TR of 2.5 s from the sidecar"):
        assert api.sparse(image, MASK, **FAST).overview["tr"] == 2.5
    image.get_fdata()[0, 0, 0] = 7
    assert api.sparse(image, MASK, **FAST).overview["n_left_out"] == 1


def test_a_tree_keeps_the_objects_that_it_was_made_from(tmp_path, expected):
    options = FAST | {"regressors": MOTION, "out_dir": tmp_path}
    image = nib.Nifti1Image.from_bytes(as_volumes(SERIES).to_bytes())
    first = api.sparse(image, MASK, **options)
    assert_valid_tree(tmp_path)
    activity, stored = only(tmp_path, "*Activity_bold.nii.gz"), set(tmp_path.glob("sourcedata/*"))
    stamp = activity.stat().st_mtime_ns
    image.get_fdata()
    api.sparse(image, MASK, **options)
    with pytest.raises(InputError, match="other settings or inputs"):
        api.sparse(as_volumes(SERIES + 1), MASK, **options)
    api.sparse(as_volumes(SERIES + 2), MASK, **options, dry_run=True, overwrite=True)
    assert (activity.stat().st_mtime_ns, set(tmp_path.glob("sourcedata/*"))) == (stamp, stored)

    second = api.sparse(as_volumes(SERIES), MASK, tmp_path, overwrite=True, **FAST)
    np.testing.assert_array_equal(as_series(second.activity), expected)
    with pytest.raises(InputError, match="replaced or removed"):
        first.activity  # noqa: B018


def test_outputs_carry_their_settings_to_the_next_function():
    image, quick = as_volumes(SERIES), {"no_report": True, "n_jobs": 1}
    settings = {"high_pass": 60, "regressors": MOTION, "block": True}
    auc = api.stability(image, MASK, n_surrogates=2, n_lambdas=3, **settings, **quick).auc
    gc.collect()
    result = api.auc_to_estimates(image, auc=auc, **quick)
    assert "innovation" in result.outputs
    assert result.sidecar("activity")["Confounds"] == ["regressor nod", "regressor turn"]
    with pytest.raises(InputError, match="computed with --high-pass 60"):
        api.auc_to_estimates(image, auc=auc, high_pass=128, **quick)
    auc.get_fdata()[:] = 0
    with pytest.warns(UserWarning, match="no sidecar from stability"):
        assert not api.auc_to_estimates(image, MASK, auc=auc, **quick).activity.get_fdata().any()

    fit = api.hrf_fit(image, MASK, events=EVENTS, **quick)
    found = [
        as_series(api.sparse(image, MASK, hrf_model=hrf, **FAST).activity)
        for hrf in (fit, fit.hrf_curve, "spm")
    ]
    np.testing.assert_array_equal(found[0], found[1])
    assert 0 < np.linalg.norm(found[0] - found[2]) < 0.5 * np.linalg.norm(found[2])


def test_a_raw_recording_keeps_its_rate_names_and_bad_channels():
    rng = np.random.default_rng(0)
    sound = rng.normal(size=2000)
    values = 1e-6 * (np.roll(sound, 5) + 0.1 * rng.normal(size=(3, 2000)))
    raw = mne.io.RawArray(values, mne.create_info(["Cz", "Pz", "Oz"], 50.0, "eeg"), verbose=False)
    raw.info["bads"] = ["Pz"]
    options = {"stimulus": pd.Series(sound, name="sound"), "alpha": 1e-6, "no_report": True}
    result = api.mtrf(raw, **options)
    weights = result.weights.set_index("lag")
    assert list(result.scores["channel"]) == ["Cz", "Oz"]
    assert weights["Cz"].idxmax() == pytest.approx(0.1)
    assert weights["Cz"].max() == pytest.approx(1e-6, rel=0.02)
    with pytest.raises(InputError, match="given twice"):
        api.mtrf([raw, raw], **options)


def test_lists_are_paired_in_their_order_and_a_dict_names_the_rois():
    series, motions, events = zip(
        *(drifting_run(k, n_scans=90 + 10 * k) for k in range(3)), strict=True
    )
    left = np.arange(24).reshape(4, 3, 2) < 12
    result = api.iem(
        list(map(as_volumes, series)),
        roi={"V1": as_image(left), "01": as_image(~left)},
        events=events,
        regressors=motions,
        feature_column="angle",
        n_permutations=0,
        no_report=True,
    )
    assert list(result.summary["roi"].unique()) == ["V1", "01"]
    true = result.trials.query("roi == 'V1'")["true"]
    np.testing.assert_allclose(true, pd.concat(events)["angle"], rtol=1e-6)


def test_confounds_may_be_the_values_themselves():
    found = [
        api.sparse(SERIES, tr=2, **FAST, **given).activity
        for given in ({"confounds": MOTION}, {"regressors": MOTION.to_numpy()}, {})
    ]
    pd.testing.assert_frame_equal(found[0], found[1])
    assert not found[0].equals(found[2])


def test_a_failed_run_is_raised_with_the_others_results(simulated, tmp_path):
    dataset = shutil.copytree(simulated, tmp_path / "bold")
    only(dataset / "sub-01", "*_bold.nii.gz").write_bytes(b"")
    with pytest.raises(api.FailedRuns, match=r"1 of 2 failed:\s+sub-01") as caught:
        api.sparse(dataset, **FAST)
    assert caught.value.result.names == ["sub-02_task-demo_run-1"]
    assert caught.value.result.activity.get_fdata().any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"highpass": 100}, TypeError, "Did you mean high_pass"),
        ({"false_positive_rate": 0.9}, InputError, "at least 0.001 and at most 0.5; got 0.9"),
        ({"max_iter": 2.5}, InputError, "max_iter: expected a whole number"),
        ({"high_pass": True}, InputError, "high_pass: expected a number"),
        ({"tr": float("nan")}, InputError, "tr: expected a number"),
        ({"debias": "no"}, InputError, "debias: expected True or False"),
        ({"criterion": "best"}, InputError, "one of adaptive, bic"),
        ({"mask": np.ones((4, 3, 2))}, InputError, "mask: .* as a nibabel image"),
        ({"atlas": object()}, InputError, "atlas: expected a path, a nibabel image"),
        ({"task_label": "rest"}, InputError, "--task-label belongs to the form"),
        ({"criterion": "bic", "false_positive_rate": 0.05}, InputError, "needs criterion adaptive"),
        ({"level": "group"}, InputError, "needs a BIDS folder"),
        ({"output": "/elsewhere/x"}, InputError, "Give that as out_dir"),
    ],
)
def test_wrong_options_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        api.sparse(as_volumes(SERIES), **options)


def test_only_a_given_option_is_said_to_have_no_effect():
    with pytest.warns(UserWarning, match="--pcg has no effect"):
        result = api.sparse(as_volumes(SERIES), MASK, pcg=0.8, factor=None, **FAST)
    assert len(result.warnings) == 1


@pytest.mark.parametrize("name", METHODS)
def test_help_shows_every_option(name):
    function = getattr(api, name.replace("-", "_"))
    parameters = inspect.signature(function).parameters
    assert list(parameters)[:3] == ["input", "mask", "out_dir"]
    assert (parameters["high_pass"].default, parameters["high_pass"].annotation) == (128, float)
    for option in (n for n, option in METHODS[name].options.items() if option.help):
        assert option in parameters
        assert f"\n{option} : " in function.__doc__
