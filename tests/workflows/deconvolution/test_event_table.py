"""The default's table of events, its image and its report; and neighbours on surfaces."""

import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import load, only, run, save, sidecar
from nilearn.datasets import load_fsaverage
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import ndimage, signal

from neurodecon import AdaptiveDeconvolution
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import event_f1
from neurodecon.simulation.files import save_table
from neurodecon.solvers.adaptive.alignment import central_hrf
from neurodecon.solvers.adaptive.blending import windows_over
from neurodecon.solvers.adaptive.model import AdaptiveSettings, build_model
from neurodecon.solvers.adaptive.preparation import Prepared, prepare
from neurodecon.solvers.adaptive.significance import plan_tests
from neurodecon.solvers.adaptive.table import find_stretches, recurring_patterns, tabulate
from neurodecon.solvers.adaptive.windows import Windows
from neurodecon.solvers.signal.nuisance import nuisance_basis
from neurodecon.workflows.deconvolution.adaptive import fitting
from neurodecon.workflows.deconvolution.adaptive import report as adaptive_report

SHAPE, N_SCANS = (14, 12, 7), 120
LEFT, RIGHT = np.s_[1:6, 3:9, 1:6], np.s_[8:13, 3:9, 1:6]
BRIEF, BLOCKS = [12, 40, 66, 95], [(20, 28), (50, 60), (84, 92)]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Brief events on the left and blocks on the right, with a jolt of the head at scan 42."""
    folder, drive = tmp_path_factory.mktemp("events"), np.zeros((*SHAPE, N_SCANS))
    drive[(*LEFT, BRIEF)] = 2.5
    for start, stop in BLOCKS:
        drive[(*RIGHT, slice(start, stop))] = 1.0
    bold = Design(sample_hrf("spm", 2.0), N_SCANS).respond(drive.reshape(-1, N_SCANS).T)
    bold += np.random.default_rng(0).normal(size=bold.shape)
    stem, affine = folder / "sub-01_task-x", np.diag([3.0, 3, 3, 1])
    affine[:3, 3] = -20, 10, 100
    image = save(f"{stem}_bold.nii", 1000 + 10 * bold.T.reshape(drive.shape), affine=affine)
    mask = save(folder / "mask.nii", np.ones(SHAPE), affine=affine)
    motion = {"framewise_displacement": 0.1 + (np.arange(N_SCANS) == 42)}
    save_table(folder / "sub-01_task-x_desc-confounds_timeseries.tsv", motion)
    task = {"onset": [25.0], "duration": [0.0], "trial_type": ["tone"]}
    save_table(folder / "sub-01_task-x_events.tsv", task)
    inputs = ("-i", image, "-m", mask, "--start-time", 1)
    run("sparse", *inputs, "--dummy-scans", 2, "-d", folder / "out")
    return folder / "out", inputs, pd.read_csv(only(folder / "out", "*sparse_events.tsv"), sep="\t")


def test_rows_give_the_time_place_and_size_of_each_event(fitted):
    rows = fitted[2].query("p <= 0.05")
    left, right = rows.query("x < 0"), rows.query("x > 0")
    assert left.onset.tolist() == [1 + 2.0 * scan for scan in BRIEF]
    assert left.duration.tolist() == [0] * 4
    np.testing.assert_allclose(left.amplitude, 2.5, rtol=0.12)
    np.testing.assert_allclose(right.onset, [2.0 * start for start, _ in BLOCKS], atol=2)
    np.testing.assert_allclose(right.duration, [2.0 * (b - a) for a, b in BLOCKS], atol=4)
    np.testing.assert_allclose(rows["size"], 150, rtol=0.1)
    assert rows.y.between(19, 34).all()
    assert rows.z.between(103, 115).all()
    assert left.trial_type.nunique() == right.trial_type.nunique() == 1 < rows.trial_type.nunique()
    assert (left.motion > 0.5).tolist() == [False, True, False, False]


def test_brief_events_stand_out_from_the_run_too(fitted):
    rows = fitted[2]
    assert (rows.p_ongoing >= rows.p).all()
    assert rows.query("p_ongoing <= 0.05 and x < 0").onset.tolist() == [1 + 2.0 * s for s in BRIEF]


def test_ongoing_activity_is_no_noise_but_no_moment_of_it_is_special(tmp_path):
    rng = np.random.default_rng(1)
    course = Design(sample_hrf("spm", 2.0), 200).respond(rng.normal(0, 0.6, (200, 1)))
    values = 1000 + 10 * (course[:, 0] + rng.normal(size=(8, 8, 6, 200)))
    run(
        "sparse",
        "-i",
        save(tmp_path / "rest.nii", values),
        "-m",
        save(tmp_path / "m.nii", np.ones((8, 8, 6))),
        "-d",
        tmp_path,
    )
    rows = pd.read_csv(only(tmp_path, "*sparse_events.tsv"), sep="\t")
    assert (rows.p <= 0.05).sum() > 5
    assert rows.p_ongoing.min() > 0.05
    assert "None of them stood out from the run" in only(tmp_path, "*_report.html").read_text()


def test_a_pattern_must_recur():
    events = np.zeros((40, 30), np.float32)
    events[[5, 15, 25], :4], events[[10, 30], 10:] = 1, 1
    places = 3.0 * np.arange(30)[:, None] * [1, 0, 0]
    table = tabulate(find_stretches([(0, events, [10 * events] * 2)]), places, np.full(30, 0.1))
    assert table.size.tolist() == [4, 20, 4, 4, 20]
    assert recurring_patterns(table, table.coverage(30)).tolist() == [1, 0, 1, 1, 0]


def test_a_few_series_that_follow_a_sure_course_by_chance_make_no_significant_row():
    events = np.zeros((20, 300), np.float32)
    events[5, :100], events[5, 150], events[5, 200:204], events[5, 250] = 2, 2, -1.5, 8
    places = 3.0 * np.arange(300)[:, None] * [1, 0, 0]
    table = tabulate(find_stretches([(0, events, [50 * (events != 0)] * 2)]), places, np.ones(300))
    found = table.p <= 0.05
    assert (table.size[found].tolist(), table.amplitude[found].tolist()) == ([100, 1], [2, 8])
    assert (table.p_ongoing >= table.p).all()


def fit_with_own_hrfs(drive, tr, delays, censored=()):
    """Events in slabs of voxels whose HRFs are later than the canonical one by these seconds."""
    rng, fine, n_scans = np.random.default_rng(0), sample_hrf("spm", tr / 10), len(drive)
    hrfs = [np.pad(fine, (round(10 * delay / tr), 0))[::10] for delay in delays]
    windows = Windows(3.0 * np.argwhere(np.ones((drive.shape[1] // 16, 4, 4))), 10.0, n_scans)
    which = windows.order * len(hrfs) // drive.shape[1]
    bold = np.choose(which, [Design(hrf, n_scans).respond(drive) for hrf in hrfs])
    bold += rng.normal(size=bold.shape)
    nuisance = nuisance_basis(n_scans, tr, 128, [], ~np.isin(np.arange(n_scans), censored))
    central, lags = central_hrf(hrfs, which)
    model = build_model(central, tr, nuisance)
    prepared = prepare(model, bold, np.ones(1))
    shared = {"tr": tr, "nuisance": nuisance, "run": plan_tests(model, windows, AdaptiveSettings())}
    found = [
        fitting.analyse_group(
            group,
            Prepared(*(x[group.series] for x in prepared)),
            lags[group.series],
            hrf=central,
            **shared,
        )
        for group in map(windows.group, windows.groups)
    ]
    around = fitting._Surroundings(prepared, windows_over(slice(0, which.size), found))
    events = np.empty_like(bold)
    for index, hrf in enumerate(hrfs):
        places = np.flatnonzero(which == index)
        events[:, windows.order[places]] = fitting.fit_chunk(
            bold[:, places], hrf=hrf, echo_times=None, around=around, places=places, **shared
        )["events"]
    return events


@pytest.mark.parametrize(
    ("tr", "delays", "censored"),
    [(2.0, [0, 2], []), (1.0, [0, 0.7, 1.5, 2.2], []), (1.0, [2, 3, 4, 5], [27, 28, 70, 100])],
)
def test_each_series_keeps_its_own_hrf_within_a_window(tr, delays, censored):
    drive = np.zeros((150, 128))
    drive[[20, 55, 90, 120]] = 2
    events = fit_with_own_hrfs(drive, tr, delays, censored)
    for slab in np.array_split(events[[20, 55, 90, 120]], len(delays), axis=1):
        assert np.mean(slab > 0) > 0.9
        assert slab[slab > 0].mean() == pytest.approx(2, rel=0.15)
    assert np.count_nonzero(events[drive == 0]) < 0.1 * np.count_nonzero(drive)


def test_lining_up_hrfs_makes_no_events_of_noise():
    events = fit_with_own_hrfs(np.zeros((150, 640)), 1.0, np.arange(8) * 0.4, [27, 28, 70])
    assert events.any(axis=0).mean() < 0.05


def test_the_image_says_what_each_row_covers(fitted):
    out, _, rows = fitted
    labels, events = (load(out, f"*sparse{name}_bold.nii.gz") for name in ("EventLabels", "Events"))
    assert (events[labels > 0] != 0).all()
    assert np.unique(labels).tolist() == list(range(len(rows) + 1))
    for number, size in enumerate(rows["size"], 1):
        covered = (labels == number).any(axis=-1)
        assert covered.sum() == size
        assert ndimage.label(covered, np.ones((3, 3, 3)))[1] == 1


def test_the_report_opens_with_the_events(fitted):
    page = only(fitted[0], "*_report.html").read_text()
    assert "7 events stood out from noise" in page
    assert "Distrust the 1 that came with head motion" in page
    assert page.index("stood out") < page.index("<h2>When") < page.index("<h2>Where")
    assert page.index("<h2>Where") < page.index("Warnings</h2>")


def test_a_long_table_is_drawn_by_its_main_rows(fitted, tmp_path, monkeypatch):
    drawn, draw = [], adaptive_report.figures.timeline
    main = fitted[2].query("p_ongoing <= 0.05")
    assert len(main) < len(fitted[2])
    monkeypatch.setattr(adaptive_report, "_DRAWN", len(main))
    monkeypatch.setattr(
        adaptive_report.figures, "timeline", lambda *given: drawn.append(given[1]) or draw(*given)
    )
    run("sparse", *fitted[1], "--dummy-scans", 2, "-d", tmp_path)
    assert sorted(drawn[0].onset) == main.onset.tolist()
    assert f"one of the {len(main)} main rows" in only(tmp_path, "*_report.html").read_text()


@pytest.mark.filterwarnings("ignore")
def test_hrf_fit_and_nilearn_read_the_table(fitted, tmp_path):
    out, inputs, rows = fitted
    table = only(out, "*sparse_events.tsv")
    run("hrf-fit", *inputs, "--events", table, "-d", tmp_path, "--no-report")
    assert np.median(load(tmp_path, "*timeToPeak_*.nii.gz")[LEFT]) == pytest.approx(5, abs=0.5)
    design = make_first_level_design_matrix(1 + 2.0 * np.arange(N_SCANS), rows, "spm")
    left = nib.load(inputs[1]).get_fdata()[LEFT].mean(axis=(0, 1, 2))
    assert (
        np.corrcoef(design[rows.query("x < 0 and p < 0.05").trial_type.iloc[0]], left)[0, 1] > 0.9
    )


def test_the_command_equals_the_estimator(fitted, tmp_path):
    inputs = fitted[1]
    options = ("--high-pass", 0, "--scale", "none", "--neighbourhood", 12, "--no-report")
    run("sparse", *inputs, *options, "-d", tmp_path)
    assert sidecar(tmp_path, "*Activity_bold.json")["NeighbourhoodRadius"] == 12
    bold = nib.load(inputs[1]).get_fdata().reshape(-1, N_SCANS, order="F").T
    places = 3.0 * np.transpose(np.unravel_index(range(bold.shape[1]), SHAPE, order="F"))
    model = AdaptiveDeconvolution(2.0, coordinates=places, neighbourhood=12).fit(bold)
    found = load(tmp_path, "*Activity_bold.nii.gz").reshape(-1, N_SCANS, order="F").T
    # Rounding can tip a draw of a chain.
    assert np.linalg.norm(found - model.activity_) < 0.05 * np.linalg.norm(found)


def test_noise_gives_only_a_header_and_lone_series_are_named(tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(100, 3)))
    run("sparse", "-i", tmp_path / "noise.npy", "--tr", 2, "-d", tmp_path / "out")
    (header,) = only(tmp_path, "*sparse_events.tsv").read_text().splitlines()
    assert header.split("\t")[:8] == ["onset", "duration", "amplitude", "size", "x", "y", "z", "p"]
    assert "were each fitted alone" in only(tmp_path, "*_report.html").read_text()


def test_a_long_event_takes_no_significance_from_a_brief_one_inside_it():
    events, sure = np.zeros((2, 40, 2))
    events[10:22], sure[15, 0], sure[11:21, 1] = 1, 200, 24
    assert find_stretches([(0, events, [sure, sure])]).significance.tolist() == [0, 20]


def test_low_passed_noise_gets_a_warning_and_no_significant_row(tmp_path):
    white = np.random.default_rng(0).normal(size=(200, 20))
    np.save(tmp_path / "slow.npy", signal.filtfilt(*signal.butter(2, 0.08, fs=0.5), white, axis=0))
    said = run("sparse", "-i", tmp_path / "slow.npy", "--tr", 2, "-d", tmp_path, "--no-report")
    assert "as after a low-pass filter" in said
    rows = pd.read_csv(only(tmp_path, "*sparse_events.tsv"), sep="\t")
    assert len(rows)
    assert (rows.p == 1).all()


def test_censored_jolts_leave_the_rows_as_they_were(fitted, tmp_path):
    _, inputs, rows = fitted
    image, censored = nib.load(inputs[1]), np.isin(range(N_SCANS), [5, 30, 31, 32, 54, 69, 108])
    spoilt = save(tmp_path / "bold.nii", image.get_fdata() + 80 * censored, affine=image.affine)
    save_table(tmp_path / "censor.tsv", {"outlier": censored.astype(int)})
    options = ("--censor", tmp_path / "censor.tsv", "-d", tmp_path / "out", "--no-report")
    run("sparse", "-i", spoilt, *inputs[2:], *options)
    found = pd.read_csv(only(tmp_path, "*sparse_events.tsv"), sep="\t").query("p <= 0.05")
    np.testing.assert_allclose(found.onset, rows.query("p <= 0.05").onset, atol=2)


def test_a_run_cut_short_resumes_to_the_same_bytes(fitted, tmp_path, monkeypatch):
    calls = []

    def failing_once(name):
        task = getattr(fitting, name)

        def call(*arguments, **keywords):
            calls.append(name)
            if calls.count(name) == (4 if name == "analyse_group" else 2):
                raise OSError("cut short")
            # As a Dask worker would get them.
            arguments, keywords = pickle.loads(pickle.dumps((arguments, keywords)))
            return task(*arguments, **keywords)

        monkeypatch.setattr(fitting, name, call)

    monkeypatch.setattr("neurodecon.solvers.adaptive.windows.GROUP_VALUES", 1)
    options = (*fitted[1], "--dummy-scans", 2, "--no-report", "-d")
    run("sparse", *options, whole := tmp_path / "whole")
    failing_once("analyse_group")
    failing_once("fit_chunk")
    command = ("sparse", *options, resumed := tmp_path / "resumed", "-j", 1)
    for status in (1, 1, 0):
        run(*command, status=status)
    n_groups = len(Windows(3.0 * np.argwhere(np.ones(SHAPE)), None, N_SCANS).groups)
    # Of the groups and the two chunks, the failed ones run again, and no other.
    assert (calls.count("analyse_group"), calls.count("fit_chunk")) == (n_groups + 1, 2 + 1)
    for name in ("Activity_bold.nii.gz", "EventLabels_bold.nii.gz", "_events.tsv"):
        found, expected = (only(folder, f"*sparse{name}") for folder in (resumed, whole))
        assert found.read_bytes() == expected.read_bytes()


@pytest.fixture
def cortex(tmp_path):
    """Faint events in a patch of fsaverage4, as a GIFTI run; the drive; and the mesh's vertices."""
    vertices = load_fsaverage("fsaverage5")["pial"].parts["left"].coordinates[:2562]
    drive = np.zeros((N_SCANS, 2562))
    drive[np.ix_(BRIEF, np.linalg.norm(vertices - vertices[100], axis=1) < 16)] = 1.8
    bold = Design(sample_hrf("spm", 2.0), N_SCANS).respond(drive)
    bold = 1000 + 10 * (bold + np.random.default_rng(0).normal(size=bold.shape))

    def write(space):
        path = tmp_path / f"sub-01/func/sub-01_task-x_hemi-L_space-{space}_bold.func.gii"
        path.parent.mkdir(parents=True, exist_ok=True)
        arrays = [nib.gifti.GiftiDataArray(frame.astype("f4")) for frame in bold]
        nib.save(nib.GiftiImage(darrays=arrays), path)
        return "sparse", "-i", path, "--tr", 2, "-d", tmp_path / "out", "--no-report"

    return write, drive, vertices


def save_mesh(path, vertices):
    path.parent.mkdir(parents=True, exist_ok=True)
    points = nib.gifti.GiftiDataArray(vertices.astype("f4"), "pointset")
    nib.save(nib.GiftiImage(darrays=[points]), path)
    return path


@pytest.mark.parametrize("source", ["fsaverage", "fmriprep", "named", None])
def test_surfaces_share_evidence_where_a_mesh_is_at_hand(cortex, tmp_path, source):
    write, drive, vertices = cortex
    command = write("fsaverage4" if source == "fsaverage" else "fsnative")
    if source == "fmriprep":
        save_mesh(tmp_path / "sub-01/anat/sub-01_hemi-L_midthickness.surf.gii", vertices)
    if source == "named":
        wrong = save_mesh(tmp_path / "small.surf.gii", vertices[:99])
        assert "2,562 vertices (left), and --mesh has 99" in run(
            *command, "--mesh", wrong, status=1
        )
        command += ("--mesh", save_mesh(tmp_path / "mine.surf.gii", vertices))
    assert ("no mesh is at hand" in run(*command)) == (source is None)
    events = np.array(nib.load(only(tmp_path, "*sparseEvents_bold.func.gii")).agg_data()).T
    active = drive.any(axis=0)
    assert (event_f1(events[:, active], drive[:, active]) > 0.8) == (source is not None)
