import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_valid_tree, only, run, save, sidecar

from neurodecon.io.formats.geometry import Timing
from neurodecon.simulation.memory import MemoryStudy, simulate_memory, simulate_patterns
from neurodecon.workflows.iem.timing import schedule_scans
from neurodecon.workflows.iem.trials import TrialChoice, Trials

QUICK = ("--feature-column", "angle", "--no-report", "-j", 1, "--n-permutations", 99)
ACROSS = ("--train-task", "encoding", "--test-task", "memory", "--test-window", 6, 16)
ONE_TIME = ("--epoch", 8, 10)


def table(folder, name, prefix=""):
    return pd.read_csv(only(folder, f"{prefix}*{name}_iem.tsv"), sep="\t")


def edit(path, change):
    change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False, na_rep="n/a")


@pytest.fixture(scope="module")
def memory(tmp_path_factory):
    root = tmp_path_factory.mktemp("iem") / "memory"
    simulate_memory(root, MemoryStudy(encoding_runs=3, memory_runs=3))
    return root


@pytest.fixture
def copied(memory, tmp_path):
    return shutil.copytree(memory, tmp_path / "memory")


@pytest.fixture(scope="module")
def results(memory):
    out = memory.with_name("out")
    options = ("--atlas", memory / "truth/regions.nii.gz", "--condition-column", "difficulty")
    run("iem", memory, out, "participant", "--feature-column", "angle", *ACROSS, *options)
    return out


def on_dataset(root, out, *options, status=0):
    roi = () if "--roi" in options else ("--roi", root / "truth/tuned.nii.gz")
    return run("iem", root, out, "participant", *QUICK, *roi, *options, status=status)


def test_the_angle_appears_during_the_delay_in_the_tuned_roi_only(results):
    summary = table(results, "Summary").query("condition == 'all'")
    tuned, control = (summary[summary.roi == roi] for roi in ("tuned", "control"))
    delay = tuned[tuned.time.between(7, 15)]
    assert len(delay) == 5
    assert (delay.p_corrected < 0.01).all()
    assert (delay.error < 45).all()
    assert (tuned[(tuned.time < 3) | (tuned.time > 20)].p_corrected > 0.05).all()
    assert (control.p_corrected > 0.05).all()
    assert summary.null_error.between(85, 95).all()
    curve = table(results, "Reconstruction").query(
        "roi == 'tuned' & condition == 'all' & time == 11"
    )
    assert len(curve) == 720
    assert abs(curve.angle[curve.reconstruction.idxmax()]) < 12


def test_the_tables_agree_with_each_other_and_with_the_events(results, memory):
    trials, summary = table(results, "Trials"), table(results, "Summary")
    first = trials.query("roi == 'tuned' & run == 'task-memory_run-2'")
    events = pd.read_csv(only(memory, "*memory_run-2_events.tsv"), sep="\t")
    assert first[["onset", "true", "condition"]].values.tolist() == (
        events[["onset", "angle", "difficulty"]].values.tolist()
    )
    gap = (trials.decoded - trials.true).abs()
    np.testing.assert_allclose(trials.error, np.minimum(gap, 360 - gap), atol=1e-5)
    keys, means = ["roi", "condition", "time"], ["error", "fidelity", "uncertainty"]
    by_time = table(results, "Timecourse").groupby(keys)[means].mean()
    np.testing.assert_allclose(
        summary.set_index(keys).loc[by_time.index, means], by_time, atol=1e-5
    )
    curves = table(results, "Reconstruction")
    curves["fidelity"] = curves.reconstruction * np.cos(np.radians(curves.angle))
    fidelity = curves.groupby(keys).fidelity.mean()
    np.testing.assert_allclose(fidelity[by_time.index], by_time.fidelity, atol=0.005)
    window = summary[summary.time.isna()].set_index(["roi", "condition"]).error
    assert window["tuned", "easy"] < window["tuned", "hard"] < 25
    assert table(results, "Weights").shape == (216, 3 + 9)


def test_the_posteriors_give_the_decoded_angles(results):
    trials, posteriors = table(results, "Trials"), table(results, "Posterior")
    keys = ["roi", "run", "trial"]
    assert posteriors[keys].equals(trials[keys])
    masses = posteriors.drop(columns=keys)
    angles = np.radians([float(name.removeprefix("angle_")) for name in masses])
    np.testing.assert_allclose(masses.sum(axis=1), 1, atol=1e-6)
    means = masses.to_numpy() @ np.exp(1j * angles)
    np.testing.assert_allclose(np.degrees(np.angle(means)) % 360, trials.decoded, atol=0.01)


def test_intervals_hold_in_another_task_and_when_nothing_is_represented(results):
    scans = table(results, "Timecourse")
    covered = scans.error <= scans.interval90
    assert covered.groupby([scans.roi, scans.time.between(7, 15)]).mean().between(0.85, 0.95).all()
    tuned = scans.query("roi == 'tuned'").groupby("time").interval90.median()
    assert tuned[11] < 70 < 130 < tuned[1]


def test_a_code_that_changes_does_not_generalise_over_time(tmp_path):
    rng, files, events = np.random.default_rng(0), [], []
    angles = rng.uniform(0, 360, 48)
    early, late = (simulate_patterns(angles, 40, 3.0, seed) for seed in (1, 2))
    scans = np.stack([early, early + rng.normal(size=early.shape), late], axis=1)
    for index, part in enumerate(np.split(np.arange(48), 2)):
        files.append(tmp_path / f"scan{index}.txt")
        np.savetxt(files[-1], scans[part].reshape(-1, 40))
        events.append(tmp_path / f"events{index}.tsv")
        trials = {"onset": 6 * np.arange(24), "angle": angles[part]}
        pd.DataFrame(trials).to_csv(events[-1], sep="\t", index=False)
    options = ("--tr", 2, "--window", 4, 6, "--epoch", 0, 4, "--dummy-scans", 0, "--generalisation")
    run("iem", "-i", *files, "--events", *events, *QUICK, *options, "-d", tmp_path / "out")
    found = table(tmp_path / "out", "Generalisation").set_index(["train_time", "time"])
    expected = [[True, True, False], [True, True, False], [False, False, True]]
    assert (found.fidelity > 0.5).unstack().values.tolist() == expected
    assert (found.p_corrected[found.fidelity > 0.5] == 0.01).all()
    summary = table(tmp_path / "out", "Summary").dropna(subset="time")
    np.testing.assert_allclose(found.fidelity[4], summary.fidelity, atol=1e-6)


def test_censored_volumes_have_no_weight(memory, tmp_path):
    clean = sorted(memory.rglob("*encoding*bold.nii.gz"))[:2]
    events = sorted(memory.rglob("*encoding*events.tsv"))[:2]
    censored = np.isin(np.arange(170), [7, 12, 13])  # half of one window, and all of the next
    spoilt, flags = [], []
    for index, path in enumerate(clean):
        image = nib.load(path)
        spikes = np.random.default_rng(index).normal(0, 200, image.shape) * censored
        spoilt.append(save(tmp_path / path.name, image.get_fdata() + spikes, affine=image.affine))
        flags.append(tmp_path / f"censor{index}.tsv")
        pd.DataFrame({"outlier": censored.astype(int)}).to_csv(flags[-1], index=False)
    options = (*QUICK, "--epoch", 5, 7, "--start-time", 1, "-m", memory / "truth/tuned.nii.gz")
    options += ("--events", *events, "--censor", *flags, "--dummy-scans", 0)
    for name, files in (("clean", clean), ("spoilt", spoilt)):
        assert "2 trials have" in run("iem", "-i", *files, *options, "-d", tmp_path / name)
    scans = table(tmp_path / "spoilt", "Timecourse")
    np.testing.assert_allclose(scans.decoded, table(tmp_path / "clean", "Timecourse").decoded)
    assert list(scans.query("trial == 1").time) == [7, 7]
    assert 2 not in set(table(tmp_path / "spoilt", "Trials").trial)


def test_the_tree_is_valid_and_the_report_complete(results):
    assert_valid_tree(results)
    page = (results / "sub-01/func/sub-01_task-memory_desc-iem_report.html").read_text()
    for title in ("Reconstructions over time: easy", "ROIs over time: hard", "The encoding model"):
        assert title in page
    assert "in tuned, the best of 2 ROIs, and guessing would be off by about 90°" in page
    described = sidecar(results, "*Timecourse_iem.json")
    assert set(table(results, "Timecourse")) <= set(described)
    assert (described["TrainingWindow"], described["StartTime"]) == ([4, 8], 1)


def test_each_task_leaves_one_run_out_and_rest_is_passed_over(copied, tmp_path):
    func = copied / "sub-01/func"
    rest = func / "sub-01_task-rest_desc-preproc_bold.nii.gz"
    shutil.copy(only(func, "*memory_run-1*bold.nii.gz"), rest)
    assert "Task rest has no events" in on_dataset(copied, tmp_path / "out", *ONE_TIME)
    for task in ("encoding", "memory"):
        trials = table(tmp_path / "out", "Trials", f"sub-01_task-{task}_desc")
        assert (trials.run == "run-" + trials.fold.astype(str)).all()
        assert trials.error.mean() < 60


def test_single_scans_have_their_own_calibration(memory, tmp_path):
    on_dataset(memory, tmp_path, "--task-label", "memory", "--window", 8, 16, "--epoch", 8, 16)
    scans, windows = table(tmp_path, "Timecourse"), table(tmp_path, "Trials")
    assert scans.interval90.median() > 1.2 * windows.interval90.median()
    assert np.mean(scans.error <= scans.interval90) > 0.85


@pytest.mark.parametrize(("column", "low", "high"), [("response", 0, 25), ("distractor", 65, 115)])
def test_alignment_to_another_column(memory, tmp_path, column, low, high):
    on_dataset(memory, tmp_path, *ACROSS, *ONE_TIME, "--align-column", column)
    assert low < table(tmp_path, "Trials").error.mean() < high


def test_files_give_what_the_dataset_gives(memory, results, tmp_path):
    files = sorted(memory.rglob("*bold.nii.gz"))
    options = (*QUICK, *ACROSS, *ONE_TIME, "--roi", memory / "truth/tuned.nii.gz")
    run("iem", "-i", *files, "-d", tmp_path, *options)
    expected = table(results, "Trials").query("roi == 'tuned'").decoded
    np.testing.assert_allclose(table(tmp_path, "Trials").decoded, expected)


def test_plainly_named_runs_with_events_and_the_classic_decoder(memory, tmp_path):
    files = [
        shutil.copy(path, tmp_path / f"scan{index}.nii.gz")
        for index, path in enumerate(sorted(memory.rglob("*encoding*bold.nii.gz")))
    ]
    events = sorted(memory.rglob("*encoding*events.tsv"))
    options = (*QUICK, *ONE_TIME, "-m", memory / "truth/tuned.nii.gz", "--start-time", 1)
    options += ("--decoder", "classic", "--n-channels", 8, "-d", tmp_path / "out")
    assert "3 runs and --events 1" in run(
        "iem", "-i", *files, "--events", events[0], *options, status=1
    )
    assert "--events" in run("iem", "-i", *files, *options, status=1)
    run("iem", "-i", *files, "--events", *events, *options)
    trials = table(tmp_path / "out", "Trials")
    assert trials.error.mean() < 25
    assert trials.interval90.isna().all()
    assert "has one run" in run("iem", "-i", files[0], "--events", events[0], *options, "-o", "one")


def test_spaces_are_separate_jobs_and_rois_must_match_them(copied, tmp_path):
    for path in list(copied.rglob("*encoding*_desc-*")):
        shutil.copy(path, str(path).replace("_desc-", "_space-T1w_desc-"))
    shutil.copy(copied / "truth/tuned.nii.gz", tmp_path / "sub-01_label-V1_mask.nii.gz")
    options = ("--task-label", "encoding", *ONE_TIME, "--roi")
    on_dataset(copied, tmp_path / "out", *options, tmp_path / "sub-{sub}_label-V1_mask.nii.gz")
    native = table(tmp_path / "out", "Trials", "sub-01_task-encoding_desc")
    assert native.equals(table(tmp_path / "out", "Trials", "sub-01_task-encoding_space-T1w"))
    assert set(native.roi) == {"V1"}
    other = shutil.copy(copied / "truth/tuned.nii.gz", tmp_path / "sub-02_label-V1_mask.nii.gz")
    assert "is for sub-02" in on_dataset(copied, tmp_path / "other", *options, other, status=1)


def test_sessions_and_echoes_are_pooled(memory, tmp_path):
    root = tmp_path / "sessions"
    for session in (1, 2, 3):
        stem = root / f"sub-01/ses-{session}/func/sub-01_ses-{session}_task-encoding"
        values = nib.load(only(memory, f"*encoding_run-{session}*bold.nii.gz")).get_fdata()[:6]
        for echo in (1, 2):
            save(f"{stem}_echo-{echo}_bold.nii.gz", values / echo)
        shutil.copy(only(memory, f"*encoding_run-{session}_events.tsv"), f"{stem}_events.tsv")
    run(
        "iem",
        root,
        tmp_path / "out",
        "participant",
        *QUICK,
        *ONE_TIME,
        "-te",
        14,
        38,
        "--start-time",
        1,
    )
    trials = table(tmp_path / "out", "Trials", "sub-01_task-encoding_desc")
    assert set(trials.run) == {"ses-1", "ses-2", "ses-3"}
    assert trials.error.mean() < 20


def test_echoes_and_versions_of_a_run_never_train_each_other(tmp_path):
    rng, files, events = np.random.default_rng(0), [], []
    for index in range(3):
        noise = 1000 + rng.normal(size=(4, 4, 4, 90))
        for echo in (0.015, 0.03):
            files.append(save(tmp_path / f"scan{len(files)}.nii", noise))
            files[-1].with_suffix(".json").write_text(f'{{"EchoTime": {echo}}}')
        events.append(tmp_path / f"events{index}.tsv")
        trials = {"onset": 10 * np.arange(16), "angle": rng.uniform(0, 360, 16)}
        pd.DataFrame(trials).to_csv(events[-1], sep="\t", index=False)
    options = (*QUICK, *ONE_TIME, "-d", tmp_path / "out", "--events", *events)
    assert "2 echo times" in run("iem", "-i", *files, *options, *events, status=1)
    run("iem", "-i", *files, *options, "-te", 15, 30)
    trials = table(tmp_path / "out", "Trials")
    assert len(trials) == 48 and trials.fold.max() == 3 and trials.error.mean() > 70
    versions = [save(tmp_path / f"sub-01_task-a_desc-{desc}_bold.nii", noise) for desc in "xyz"]
    assert "the same run" in run("iem", "-i", *versions, *options, status=1)


def test_cifti_and_tables_give_what_volumes_give(memory, tmp_path):
    volumes = sorted(memory.rglob("*encoding*bold.nii.gz"))
    roi = memory / "truth/tuned.nii.gz"
    options = (*QUICK, *ONE_TIME, "--dummy-scans", 0, "-d", tmp_path)
    options += ("--events", *sorted(memory.rglob("*encoding*events.tsv")))
    run("iem", "-i", *volumes, "--roi", roi, "-o", "volumes", *options)
    inside = nib.load(roi).get_fdata().ravel() > 0
    vertices = nib.cifti2.BrainModelAxis.from_surface(range(216), 216, "CortexLeft")
    mask = nib.Cifti2Image(inside[None].astype("f4"), (nib.cifti2.ScalarAxis(["V1"]), vertices))
    mask.to_filename(tmp_path / "V1.dscalar.nii")
    for index, path in enumerate(volumes):
        series = nib.load(path).get_fdata(dtype=np.float32).reshape(216, -1).T
        axes = nib.cifti2.SeriesAxis(0, 2, len(series)), vertices
        nib.Cifti2Image(series, axes).to_filename(tmp_path / f"scan{index}.dtseries.nii")
        np.savetxt(tmp_path / f"scan{index}.txt", series[:, inside])
    for ending, own in (("nii", ("--roi", tmp_path / "V1.dscalar.nii")), ("txt", ("--tr", 2))):
        files = sorted(tmp_path.glob(f"scan*.{ending}"))
        run("iem", "-i", *files, *own, "--start-time", 1, "-o", ending, *options)
        found, expected = (table(tmp_path, "Trials", name).decoded for name in (ending, "volumes"))
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_surfaces_give_what_volumes_give(memory, results, tmp_path):
    def save_surface(path, name):
        frames = nib.load(path).get_fdata(dtype=np.float32).reshape(216, -1).T
        nib.save(nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, frames))), name)
        return name

    files = [
        save_surface(path, tmp_path / path.name.replace(".nii.gz", ".func.gii"))
        for path in sorted(memory.rglob("*bold.nii.gz"))
    ]
    roi = save_surface(memory / "truth/tuned.nii.gz", tmp_path / "tuned.func.gii")
    options = (*QUICK, *ACROSS, *ONE_TIME, "--roi", roi, "--tr", 2, "--start-time", 1)
    events = sorted(memory.rglob("*events.tsv"))
    run("iem", "-i", *files, "--events", *events, "-d", tmp_path / "out", *options)
    expected = table(results, "Trials").query("roi == 'tuned'").decoded
    np.testing.assert_allclose(table(tmp_path / "out", "Trials").decoded, expected, atol=1e-4)


def test_conditions_and_angles_may_be_missing_from_a_run(copied, tmp_path):
    first, second, third = sorted(copied.rglob("*memory*events.tsv"))
    edit(first, lambda events: events.assign(difficulty="easy"))
    edit(second, lambda events: events.drop(columns="difficulty"))
    edit(third, lambda events: events.assign(angle=events.angle.where(events.index > 1)))
    options = (*ACROSS, *ONE_TIME, "--condition-column", "difficulty")
    assert "has no column 'difficulty'" in on_dataset(copied, tmp_path / "out", *options)
    counts = table(tmp_path / "out", "Summary").groupby("condition").n_trials.first()
    assert (counts["all"], counts["easy"] + counts["hard"]) == (34, 22)


def test_dummy_scans_shift_no_times(memory, results, tmp_path):
    on_dataset(memory, tmp_path, *ACROSS, "--dummy-scans", 3)
    scans, whole = (
        table(tmp_path, "Timecourse"),
        table(results, "Timecourse").query("roi == 'tuned'"),
    )
    assert scans.scan_time.tolist() == whole.scan_time.tolist()
    assert np.median(np.abs(scans.decoded - whole.decoded)) < 3


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (("--train-task", "encodng"), 1, "encoding, memory"),
        (("--train-task", "encoding", "--test-task", "recall"), 1, "no task 'recall'"),
        ((*ACROSS, "--feature-column", "colour"), 1, "has no column 'colour'"),
        ((*ACROSS, "--condition-column", "load"), 1, "has no column 'load'"),
        ((*ACROSS, "--window", 4000, 8000), 1, "in seconds after each onset"),
        ((*ACROSS, "--window", 4, 5), 1, "shorter than the TR"),
        ((*ACROSS, "--decoder", "classic", "--n-channels", 120), 1, "cannot tell 120 channels"),
        (("--window", 8, 4), 2, "START before END"),
        (("--test-task", "memory"), 2, "needs --train-task"),
        (("--alpha", 1), 2, "needs --decoder classic"),
        (("--trials", "trials.tsv"), 2, "form with -i"),
    ],
)
def test_refusals(memory, tmp_path, options, status, message):
    assert message in on_dataset(memory, tmp_path, *options, status=status)


def listed(onsets):
    onsets, ones = np.array(onsets, float), np.ones(len(onsets))
    labels = np.full(onsets.size, "a", object)
    return Trials(labels, np.arange(onsets.size), onsets, ones, ones, labels)


def test_windows_take_the_scans_at_their_true_times(caplog):
    # Scans lie at 4.7, 6.7... 42.7 s.
    timings = {"before": Timing(100, 2.0), "a": Timing(20, 2.0, 4.7)}
    choice = TrialChoice("angle", window=(4, 8), epoch=(-2, 4))
    schedule = schedule_scans(listed([-2, 2, 10, 38]), timings, choice, "job")
    assert "2 trials have a window that reaches outside" in caplog.text
    assert (schedule.train_rows - 100).tolist() == [[1, 2], [5, 6]]
    assert schedule.times.tolist() == [-1.3, 0.7, 2.7]
    assert schedule.epoch_rows.tolist() == [[-1, -1, 100], [102, 103, 104]]


@pytest.mark.parametrize("late", [[0, 0.008, 0.017], [0.03, 0.04, 0.035], [-0.02, 0, -0.01]])
def test_onsets_logged_milliseconds_off_keep_their_scans(late):
    onsets, choice = np.add([10, 20, 30], late), TrialChoice("x")
    schedule = schedule_scans(listed(onsets), {"a": Timing(40, 2.0)}, choice, "")
    assert schedule.train_rows.tolist() == [[7, 8], [12, 13], [17, 18]]
    np.testing.assert_allclose(schedule.times, [0, 2, 4, 6, 8, 10], atol=0.05)


def test_jittered_onsets_take_the_nearest_scan():
    schedule = schedule_scans(
        listed([10, 20.7, 31.4]), {"a": Timing(40, 2.0)}, TrialChoice("x"), ""
    )
    assert schedule.times.tolist() == [0, 2, 4, 6, 8, 10]
    assert schedule.scan_times[:, 0].tolist() == [0, -0.7, 0.6]


def test_parts_of_one_run_share_no_scan():
    choice = TrialChoice("angle", window=(2, 10))
    schedule = schedule_scans(listed(np.arange(40) * 4), {"a": Timing(100, 2.0)}, choice, "")
    folds = schedule.folds(360)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(40))
    for train, test in folds:
        assert not np.intersect1d(schedule.train_rows[train], schedule.test_rows[test]).size


@pytest.fixture
def ready(tmp_path):
    """Four runs of ready patterns, and a function that decodes them into a folder."""
    angles = np.random.default_rng(1).integers(0, 360, 80)
    np.savetxt(tmp_path / "patterns.tsv", simulate_patterns(angles, 48, 1.0), delimiter="\t")
    trials = pd.DataFrame({"run": np.repeat([1, 2, 3, 4], 20), "angle": angles})

    def decode(name, *options, status=0, patterns="patterns.tsv", common=QUICK, **columns):
        path = tmp_path / f"{name}.tsv"
        trials.assign(**columns).to_csv(path, sep="\t", index=False)
        files = ("-i", tmp_path / patterns, "--trials", path, "-d", tmp_path / name)
        return run("iem", *files, *common, *options, status=status)

    return decode


def test_signed_angles_and_two_jobs_give_the_same_files(ready, tmp_path):
    ready("plain")
    ready("signed", "-j", 2, angle=lambda trials: (trials.angle + 180) % 360 - 180)
    for name in ("Trials", "Summary", "Reconstruction", "Weights"):
        assert table(tmp_path / "plain", name).equals(table(tmp_path / "signed", name))


def test_radians_are_warned_of_and_work_with_their_period(ready, tmp_path):
    def radians(trials):
        return np.radians(trials.angle)

    assert "look like radians" in ready("wrong", angle=radians)
    assert "Warning" not in ready("right", "--period", 6.283185, angle=radians)
    assert np.degrees(table(tmp_path / "right", "Trials").error.mean()) < 25


def test_nothing_is_learnt_from_the_test_run(ready, tmp_path):
    ready("plain")
    ready("turned", angle=lambda trials: trials.angle + 100 * (trials.run == 2))
    plain, turned = (table(tmp_path / name, "Trials") for name in ("plain", "turned"))
    kept = ["decoded", "uncertainty"]
    assert plain.query("run == 2")[kept].equals(turned.query("run == 2")[kept])
    assert not plain.query("run == 1")[kept].equals(turned.query("run == 1")[kept])


def test_labels_stay_text(ready, tmp_path):
    options = ("--feature-column", "angle", "--condition-column", "kind")
    ready("out", common=options, kind=["<b>x", "=1+1", "$\\x$", "all"] * 20)
    labels = set(table(tmp_path / "out", "Summary").condition)
    assert labels == {"all", "<b>x", "'=1+1", "$\\x$", "all (condition)"}
    page = only(tmp_path / "out", "*.html").read_text()
    assert "&lt;b&gt;x" in page
    assert "<b>x" not in page


def test_an_image_of_patterns_equals_the_table(ready, tmp_path):
    values = np.loadtxt(tmp_path / "patterns.tsv").T
    padded = np.vstack([values, np.zeros((4, 80)), np.full((4, 80), np.nan)])
    save(tmp_path / "betas.nii.gz", padded.reshape(7, 4, 2, 80))
    ready("table")
    assert "8 voxels are constant or hold NaN" in ready("image", patterns="betas.nii.gz")
    decoded = [table(tmp_path / name, "Trials").decoded for name in ("table", "image")]
    np.testing.assert_allclose(*decoded, atol=1e-4)

    atlas = save(tmp_path / "atlas.nii.gz", np.repeat([1, 2], [48, 8]).reshape(7, 4, 2))
    assert "ROI region2: No voxel is usable" in ready(
        "rois", "--atlas", atlas, patterns="betas.nii.gz"
    )
    assert set(table(tmp_path / "rois", "Trials").roi) == {"region1"}


def test_ready_patterns_train_on_one_task(ready, tmp_path):
    ready("out", "--train-task", "see", "--test-task", "hold", task=["see"] * 60 + ["hold"] * 20)
    trials = table(tmp_path / "out", "Trials")
    assert trials.trial.tolist() == list(range(61, 81))
    assert trials.error.mean() < 30


def test_runs_too_short_to_z_score_are_left_as_given(ready, tmp_path):
    assert "used as given" in ready(
        "out", "--decoder", "classic", "--n-channels", 6, run=np.arange(80) // 4
    )
    assert sidecar(tmp_path / "out", "*Trials_iem.json")["Scaling"] == "none"


def test_refitted_shuffles_give_chance(ready, tmp_path):
    ready("out", "--refit-permutations", "--n-permutations", 19)
    (row,) = table(tmp_path / "out", "Summary").itertuples()
    assert (row.p, row.p_error) == (0.05, 0.05)
    assert 80 < row.null_error < 100


def test_refusals_of_ready_patterns(ready, tmp_path):
    np.savetxt(tmp_path / "short.tsv", np.eye(50), delimiter="\t")
    assert "80 trials, and short.tsv 50 patterns" in ready("a", patterns="short.tsv", status=1)
    assert "expected its run" in ready("b", run=["n/a"] + ["1"] * 79, status=1)
    assert "expected a number" in ready("c", angle="left", status=1)
    assert "is for BOLD runs" in ready("d", "--window", 4, 8, status=2)
    assert "expected 1 to 50 conditions" in ready("e", "--condition-column", "angle", status=1)


def test_orientations_are_decoded_from_real_v1(real_data, tmp_path):
    folder = real_data / "orientation"
    files = ("-i", folder / "patterns.tsv", "--trials", folder / "trials.tsv", "-d", tmp_path)
    run("iem", *files, "--feature-column", "orientation", "--period", 180, "--no-report", "-j", 1)
    trials = table(tmp_path, "Trials")
    assert (len(trials), trials.fold.nunique()) == (288, 18)
    assert trials.error.mean() < 21
    sure = trials.uncertainty < trials.uncertainty.median()
    assert trials.error[sure].mean() < 0.8 * trials.error[~sure].mean()
    assert table(tmp_path, "Summary").null_error[0] == pytest.approx(45, abs=1)
