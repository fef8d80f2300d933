"""`stability` and `auc-to-estimates`, as a user runs them."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, load, only, run, save, sidecar

from neurodecon import StabilitySelection
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.artefacts import spikes
from neurodecon.simulation.bold import Study, simulate_bold
from neurodecon.solvers.lasso.stability import Tally

QUICK = ("--n-surrogates", 8, "--n-lambdas", 10, "--no-report", "-j", 1)
PLAIN = ("--high-pass", 0, "--scale", "none", "--dummy-scans", 0)
ONE = ("participant", "--participant-label", "01")
DESIGN = Design(sample_hrf("spm", 2.0), 60)


@pytest.fixture(scope="module")
def stable(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("stable")
    preparation = ("--confounds", "motion", "--dummy-scans", 2, "--high-pass", 100)
    run("stability", simulated, out, *ONE, *preparation, "--n-surrogates", 12, "-j", 1)
    return out


@pytest.fixture
def files(tmp_path):
    """Noise-free BOLD in four voxels, a mask, and an AUC that has no sidecar."""
    activity = np.zeros((60, 4))
    activity[[10, 30], 0], activity[[20, 21, 23], 1] = (2.0, -1.0), 1.5
    auc = np.tile(np.linspace(0.001, 0.2, 60)[:, None], 4)
    auc[activity != 0] = 0.8
    bold = DESIGN.respond(activity) + 1e-4 * np.random.default_rng(0).normal(size=(60, 4))
    save(tmp_path / "bold.nii.gz", volumes(bold))
    save(tmp_path / "auc.nii.gz", volumes(auc))
    save(tmp_path / "mask.nii.gz", np.ones((4, 1, 1)))
    save(tmp_path / "quiet.nii.gz", np.reshape([0, 0, 1, 2], (4, 1, 1)))
    return tmp_path, activity, auc.astype(np.float32)


def volumes(series):
    return series.T[:, None, None]


def series(folder, pattern):
    return load(folder, pattern)[:, 0, 0].T


def estimate(folder, *arguments, status=0, mask=("mask.nii.gz",)):
    inputs = ("-i", folder / "bold.nii.gz", "-a", folder / "auc.nii.gz")
    masks = ("-m", *(folder / name for name in mask))
    output = ("-d", folder / "out", "--overwrite", "--no-report")
    return run("auc-to-estimates", *inputs, *masks, *output, *PLAIN, *arguments, status=status)


def test_the_two_commands_recover_onsets_and_amplitudes(tmp_path):
    activity, bold = spikes(np.random.default_rng(0), 200, 60, 2.0, snr=5.0)
    quiet = np.arange(60) >= 30
    bold[:, quiet] -= Design(DESIGN.hrf, 200).respond(activity[:, quiet])
    activity[:, quiet] = 0
    inputs = (
        "-i",
        save(tmp_path / "bold.nii.gz", volumes(1000 + 10 * bold)),
        "-d",
        tmp_path / "out",
    )
    reference = save(tmp_path / "quiet.nii.gz", quiet.reshape(-1, 1, 1))
    run("stability", *inputs, "--no-report")
    run("auc-to-estimates", *inputs, "--reference", reference, "--no-report")
    found = series(tmp_path, "*aucActivity_bold.nii.gz")
    assert np.mean(found[activity > 0] > 0) > 0.7
    assert np.median(found[(activity > 0) & (found != 0)]) == pytest.approx(1.0, abs=0.1)
    assert np.mean(found[:, ~quiet][activity[:, ~quiet] == 0] != 0) < 0.01
    assert np.mean(found[:, quiet] != 0) == pytest.approx(0.05, abs=0.002)


def test_a_dataset_repeats_the_preparation_of_stability(simulated, stable):
    reference = simulated / "truth" / "silent_mask.nii.gz"
    run("auc-to-estimates", simulated, stable, *ONE, "--reference", reference, "-thr", 90)
    activity = load(stable, "*desc-aucActivity_bold.nii.gz")
    assert activity.any()
    assert not activity[..., :2].any()
    meta = sidecar(stable, "*desc-aucActivity_bold.json")
    assert (meta["DummyScans"], len(meta["Confounds"]), meta["Parameters"]["high_pass"]) == (
        2,
        6,
        100,
    )
    auc = load(stable, "*desc-stabilityAuc_bold.nii.gz")
    quiet = auc[nib.load(reference).get_fdata() > 0][:, 2:]
    assert meta["AucThreshold"] == pytest.approx(np.percentile(quiet, 90))
    assert len(list(stable.rglob("*_report.html"))) == 2
    assert_valid_tree(stable)


@pytest.mark.parametrize(
    "flag",
    [
        ("--high-pass", 128),
        ("--block",),
        ("--tr", 1.5),
        ("--hrf", "glover"),
        ("--confounds", "none"),
    ],
)
def test_a_conflicting_flag_is_refused(simulated, stable, tmp_path, flag):
    said = run("auc-to-estimates", simulated, tmp_path, *ONE, "-a", stable, *flag, status=1)
    assert flag[0] in said and "was computed with" in said


def test_flags_that_agree_are_accepted_and_a_run_without_auc_fails_alone(
    simulated, stable, tmp_path
):
    flags = ("--tr", 2, "--high-pass", 100, "--scale", "psc", "--no-report")
    said = run(
        "auc_to_estimates", simulated, tmp_path, "participant", "-a", stable, *flags, status=1
    )
    assert "1 of 2 failed" in said and "Run neurodecon stability first" in said
    assert "no --reference" in said
    assert only(tmp_path, "*aucActivity_bold.nii.gz").name.startswith("sub-01")


def test_the_auc_is_never_replaced(simulated, stable):
    flags = ("--label", "stability", "--overwrite")
    assert "another --label" in run("auc-to-estimates", simulated, stable, *ONE, *flags, status=1)


def test_an_auc_of_changed_data_is_refused(simulated, stable, tmp_path):
    copy = shutil.copytree(simulated, tmp_path / "copy")
    arguments = ("auc-to-estimates", copy, tmp_path / "out", *ONE, "-a", stable, "--dry-run")
    run(*arguments)
    shutil.copy(only(copy, "sub-02*_bold.nii.gz"), only(copy, "sub-01*_bold.nii.gz"))
    assert "from other data" in run(*arguments, status=1)


@pytest.mark.parametrize("model", [(), ("--block",), ("--group", 0.5)])
def test_the_command_equals_the_estimator(files, model):
    folder = files[0]
    inputs = ("-i", folder / "bold.nii.gz", "-m", folder / "mask.nii.gz", "-d", folder / "out")
    run("stability", *inputs, *PLAIN, *QUICK, "--seed", 3, *model)
    data = series(folder, "bold.nii.gz")
    expected = StabilitySelection(
        2.0,
        block_model="--block" in model,
        group=0.5 * ("--group" in model),
        n_surrogates=8,
        n_lambdas=10,
        random_state=3,
    ).fit(data - data.mean(axis=0))
    np.testing.assert_allclose(series(folder, "*Auc_bold.nii.gz"), expected.auc_, atol=1e-6)


def test_a_joint_run_resumes_after_its_last_surrogate(files, monkeypatch):
    folder, add, calls = files[0], Tally.add, []
    arguments = ("stability", "-i", folder / "bold.nii.gz", *PLAIN, *QUICK, "--group", 0.5)
    run(*arguments, "-d", folder / "whole")

    def fail_once(*given):
        calls.append(given)
        if len(calls) == 4:
            raise OSError("No space left on device")
        add(*given)

    monkeypatch.setattr(Tally, "add", fail_once)
    run(*arguments, "-d", folder / "cut", status=1)
    assert "resuming after 3" in run(*arguments, "-d", folder / "cut")
    whole, cut = (load(folder / name, "*Auc_bold.nii.gz") for name in ("whole", "cut"))
    np.testing.assert_array_equal(whole, cut)


def test_an_absolute_threshold_gives_the_true_amplitudes(files):
    folder, activity, auc = files
    assert "no sidecar" in estimate(folder, "-thr", 0.5)
    np.testing.assert_allclose(series(folder, "*aucActivity_bold.nii.gz"), activity, atol=2e-3)
    save(folder / "auc.nii.gz", volumes(auc * (auc > 0.5)))
    estimate(folder, "-thr", 0)
    np.testing.assert_allclose(series(folder, "*aucActivity_bold.nii.gz"), activity, atol=2e-3)


@pytest.mark.parametrize("kind", ["static", "time", "no reference", "outside", "3D", "4D"])
def test_each_kind_of_threshold(files, kind):
    folder, _, auc = files
    auc = auc * np.float32([1, 0.9, 0.8, 0.7])
    save(folder / "auc.nii.gz", volumes(auc))
    masks, flags = ["mask.nii.gz", "quiet.nii.gz"], ["-thr", 90]
    threshold = np.percentile(auc[:, 2:], 90)
    if kind == "time":
        flags, threshold = [*flags, "--strategy", kind], np.percentile(auc[:, 2:], 90, 1)[:, None]
    elif kind == "no reference":
        masks, threshold = masks[:1], np.percentile(auc, 90)
    elif kind == "outside":
        save(folder / "mask.nii.gz", np.reshape([1, 1, 0, 0], (4, 1, 1)))
        auc[:, 2:] = 0
    elif kind in ("3D", "4D"):
        threshold = np.random.default_rng(0).uniform(0.1, 0.3, (60 if kind == "4D" else 1, 4))
        save(folder / "quiet.nii.gz", volumes(threshold))
    estimate(folder, *flags, mask=masks)
    expected = auc * (auc > threshold)
    np.testing.assert_array_equal(series(folder, "*aucThresholded_bold.nii.gz"), expected)


def test_grouped_scans_share_an_amplitude(files):
    folder, activity, _ = files
    estimate(folder, "-thr", 0.5, "--group")
    found = series(folder, "*aucActivity_bold.nii.gz")
    assert found[20, 1] == found[21, 1] == found[23, 1]
    np.testing.assert_allclose(found, activity, atol=2e-3)
    estimate(folder, "-thr", 0.5, "--group", "--group-distance", 20)
    found = series(folder, "*aucActivity_bold.nii.gz")
    assert found[10, 0] == found[30, 0]


def test_the_block_model_is_repeated_and_finds_the_steps(tmp_path):
    activity = np.zeros((120, 6))
    activity[20:35], activity[60:80] = 1.0, 0.6
    bold = Design(sample_hrf("spm", 2.0), 120).respond(activity)
    bold += 0.05 * np.random.default_rng(0).normal(size=bold.shape)
    save(tmp_path / "bold.nii.gz", volumes(bold))
    inputs = ("-i", tmp_path / "bold.nii.gz", "-d", tmp_path / "out")
    run("stability", *inputs, *PLAIN, *QUICK, "--block", "--label", "steps")
    run("auc-to-estimates", *inputs, "-thr", 0.02, "--no-report")
    found = series(tmp_path, "*aucActivity_bold.nii.gz")
    rest = found[45:55].mean(axis=0)
    np.testing.assert_allclose(found[27] - rest, 1.0, atol=0.1)
    np.testing.assert_allclose(found[70] - rest, 0.6, atol=0.1)
    assert np.count_nonzero(series(tmp_path, "*aucInnovation_bold.nii.gz")) < 6 * 12


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("auc.nii.gz", np.zeros((4, 1, 1, 59)), "59 volumes"),
        ("auc.nii.gz", np.zeros((2, 2, 1, 60)), "does not lie on"),
        ("auc.nii.gz", np.full((4, 1, 1, 60), 1000), "not an AUC"),
        ("auc.nii.gz", np.full((4, 1, 1, 60), np.nan), "NaN"),
        ("quiet.nii.gz", np.zeros((4, 1, 1)), "empty reference"),
        ("quiet.nii.gz", np.full((4, 1, 1), 7.5), "between 0 and 1"),
        ("quiet.nii.gz", np.full((4, 1, 1, 9), 0.5), "9 volumes of thresholds"),
    ],
)
def test_unusable_files_are_refused(files, name, values, message):
    save(files[0] / name, values)
    said = estimate(files[0], mask=["mask.nii.gz", "quiet.nii.gz"], status=1)
    assert message in said and name in said


def test_voxels_without_an_auc_are_left_out_and_are_no_reference(files):
    folder = files[0]
    small = save(folder / "small.nii.gz", np.reshape([1, 1, 0, 0], (4, 1, 1)))
    inputs = ("-i", folder / "bold.nii.gz", "-d", folder / "out")
    run("stability", *inputs, "-m", small, *PLAIN, *QUICK)
    again = ("auc-to-estimates", *inputs, "--no-report", "--overwrite")
    assert "left out" not in run(*again)
    assert "2 voxels in the mask have no AUC" in run(*again, "-m", folder / "mask.nii.gz")
    assert load(folder, "*desc-auc_mask.nii.gz").ravel().tolist() == [1, 1, 0, 0]
    assert "covers no voxels" in run(*again, "--reference", folder / "quiet.nii.gz", status=1)


def test_echoes_keep_their_times_in_another_order(tmp_path):
    activity = np.zeros((60, 2))
    activity[[10, 30]] = 1.0
    noise = 0.02 * np.random.default_rng(0).normal(size=(3, 60, 2))
    echoes = [
        save(
            tmp_path / f"e{k}.nii.gz",
            volumes(1000 + 10 * (gain * DESIGN.respond(activity) + noise[k])),
        )
        for k, gain in enumerate((1, 2, 3))
    ]
    out = ("-d", tmp_path / "out", "-o", "run")
    run("stability", "-i", *echoes, "-te", 15, 30, 45, *out, "--high-pass", 0, *QUICK)
    again = ("auc-to-estimates", "-i", *echoes[::-1], *out, "-thr", 0.2, "--no-report")
    assert "--echo-times" in run(*again, "-te", 15, 30, 50, status=1)
    run(*again)
    found = series(tmp_path, "*aucActivity_bold.nii.gz")
    np.testing.assert_allclose(found[[10, 30]], 1.0, atol=0.05)
    np.testing.assert_allclose(series(tmp_path, "*aucR2star_bold.nii.gz"), -found / 1.5, atol=1e-5)


def test_an_atlas_is_repeated_and_the_reference_picks_regions(tmp_path):
    root, out = tmp_path / "bold", tmp_path / "out"
    simulate_bold(root, Study(participants=1, scans=100, shape=(8, 8, 4)))
    truth = root / "truth"
    run("stability", root, out, "participant", "--atlas", truth / "regions.nii.gz", *QUICK)
    again = ("auc-to-estimates", root, out, "participant", "--no-report")
    atlas = nib.load(truth / "regions.nii.gz")
    other = save(tmp_path / "flipped.nii.gz", atlas.get_fdata()[::-1], affine=atlas.affine)
    shutil.copy(truth / "regions.tsv", tmp_path / "flipped.tsv")
    assert "is not the file" in run(*again, "--atlas", other, "--dry-run", status=1)
    run(*again, "--reference", truth / "silent_mask.nii.gz")
    auc = pd.read_csv(only(out, "*stabilityAuc_timeseries.tsv"), sep="\t")
    meta = sidecar(out, "*aucActivity_timeseries.json")
    assert meta["AucThreshold"] == pytest.approx(np.percentile(auc["silent"], 95))


@pytest.mark.parametrize("name", ["bold.tsv", "bold.func.gii"])
def test_tables_and_surfaces(files, name):
    folder, activity, _ = files
    data, path = series(folder, "bold.nii.gz").astype(np.float32), folder / name
    if name.endswith(".tsv"):
        pd.DataFrame(data, columns=list("abcd")).to_csv(path, sep="\t", index=False)
    else:
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row) for row in data]), path)
    run("stability", "-i", path, "--tr", 2, "-d", folder / "out", *PLAIN, *QUICK)
    run("auc-to-estimates", "-i", path, "--dir", folder / "out", "-thr", 0.05, "--no-report")
    result = only(folder / "out", f"*aucActivity*{path.suffix}")
    found = (
        pd.read_csv(result, sep="\t").to_numpy()
        if name.endswith(".tsv")
        else np.array(nib.load(result).agg_data()).T
    )
    np.testing.assert_allclose(found[:, 0], activity[:, 0], atol=0.01)


def test_on_the_localizer_events_follow_the_sounds(real_data, tmp_path):
    root = real_data / "localizer"
    run("stability", root, tmp_path, "participant", *QUICK)
    run("auc-to-estimates", root, tmp_path, "participant", "--no-report")
    counts = pd.read_csv(only(tmp_path, "*desc-auc_timeseries.tsv"), sep="\t")
    events = pd.read_csv(only(root, "*_events.tsv"), sep="\t")
    onsets = events.onset[events.trial_type.str.contains("audio")].to_numpy()
    heard = np.abs(counts.onset.to_numpy()[:, None] - onsets).min(axis=1) <= 1.2
    assert counts.positive[heard].mean() > 2 * counts.positive[~heard].mean()


def test_a_thresholded_auc_can_be_refitted_but_other_outputs_are_refused(files):
    folder = files[0]
    estimate(folder, "-thr", 0.5)
    again = (
        "auc-to-estimates",
        "-i",
        folder / "bold.nii.gz",
        "-d",
        folder / "again",
        "--no-report",
    )
    assert "not an AUC" in run(*again, "-a", only(folder, "*Activity_bold.nii.gz"), status=1)
    run(*again, "-a", only(folder, "*Thresholded_bold.nii.gz"), "-thr", 0)
    first, second = (load(folder / name, "*Activity_bold.nii.gz") for name in ("out", "again"))
    np.testing.assert_array_equal(first, second)
