"""Groups, who is who, connectivity and patterns, on results that are written here directly."""

import html
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import as_image, load, only, run, sidecar
from scipy import stats

from neurodecon import api
from neurodecon.io.derivatives.records import Record
from neurodecon.io.derivatives.tree import Tree
from neurodecon.io.derivatives.writer import Layout, Writer
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.regions import Regions
from neurodecon.io.formats.surfaces import Surface
from neurodecon.io.formats.volumes import Grid
from neurodecon.workflows.group.runs import Entry, flag_odd_settings

N, SCANS = 10, 60  # two minutes
IS_PATIENT = np.arange(N) >= 6
AGES = np.array([23, 41, 35, 58, 29, 47, 52, 33, 61, 44.0])
NAMES = [f"sub-{n:02}" for n in range(1, N + 1)]
GRID = Grid(as_image(np.zeros((4, 3, 2))))


def table(folder, pattern):
    return pd.read_csv(only(folder / "group", pattern), sep="\t")


def group(out, *options, method="sparse", status=0, report=False):
    options += () if report else ("--no-report",)
    return run(method, out / "in", out, "group", *options, status=status)


@pytest.fixture
def out(tmp_path):
    Tree(tmp_path).create()
    (tmp_path / "in").mkdir()
    (tmp_path / "in/dataset_description.json").write_text("{}")
    groups = np.where(IS_PATIENT, "patient", "control")
    columns = {"participant_id": NAMES, "group": groups, "age": AGES}
    pd.DataFrame(columns).to_csv(tmp_path / "in/participants.tsv", sep="\t", index=False)
    return tmp_path


def start(out, method, name, datatype="func", inputs=(), **summary):
    folder = out / name.partition("_")[0] / datatype if name.startswith("sub-") else out
    folder.mkdir(parents=True, exist_ok=True)
    record = Record(method, method, name, {}, [{"name": n} for n in inputs], summary=summary)
    return Writer(Tree(out), folder.relative_to(out), record, out)


def deconvolved(out, name, activity, geometry=GRID):
    rate = np.count_nonzero(activity) / activity.shape[1] / 2
    writer = start(out, "sparse", name, n_series=geometry.size, events_per_minute=rate)
    layout = Layout(geometry, np.arange(geometry.size))
    writer.series("activity", activity, layout, Timing(SCANS, 2.0))
    writer.mask(layout)
    writer.commit([], False)


def scored(out, name, r, datatype="eeg", inputs=()):
    writer = start(out, "mtrf", name, datatype, inputs, n_folds=2)
    writer.table("trf_scores", {"channel": list(r), "r": list(r.values())})
    writer.commit([], False)


def with_counts(counts):
    return (np.arange(SCANS)[:, None] < counts).astype(float)


def exact_welch(values):
    """Each column's p for patients against controls: alone, and corrected."""

    def size(a, b, axis):
        return np.abs(stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic).round(9)

    test = stats.permutation_test((values[6:], values[:6]), size, alternative="greater")
    flipped = np.array(list(product((1, -1), repeat=N)))[:, :, None] * (values - values.mean(0))
    nulls = test.null_distribution, size(flipped[:, 6:], flipped[:, :6], 1)
    corrected = [(null.max(axis=1, keepdims=True) >= test.statistic).mean(0) for null in nulls]
    return test.pvalue, np.maximum(corrected[0], corrected[1].clip(0, 0.2))


def counts_of(size, seed=0):
    """Patients have more events in the first half of the positions."""
    counts = np.random.default_rng(seed).integers(5, 20, (N, size))
    return counts + 30 * np.outer(IS_PATIENT, np.arange(size) < size // 2)


def flat(out, stat, tag="between-group"):
    return load(out, f"*{tag}_stat-{stat}_*.gz").ravel(order="F")


def test_groups_slopes_and_a_contrast_between_groups(out):
    counts, at_rest = counts_of(24), counts_of(24, 1) % 10
    for name, task, rest in zip(NAMES, counts, at_rest, strict=True):
        deconvolved(out, f"{name}_task-a_space-MNI", with_counts(task))
        deconvolved(out, f"{name}_task-rest_space-MNI", with_counts(rest))
    assert "(group patient − control)" in group(out, "--between", "group", "--task-label", "a")
    welch = stats.ttest_ind(counts[IS_PATIENT] / 2, counts[~IS_PATIENT] / 2, equal_var=False)
    t = flat(out, "effect") / flat(out, "standardError")
    np.testing.assert_allclose(t, welch.statistic, atol=1e-4)
    np.testing.assert_allclose([flat(out, "p"), flat(out, "pCorrected")], exact_welch(counts), 1e-6)
    (row,) = table(out, "*between-group*Between_stats.tsv").itertuples()
    rates = counts.mean(axis=1) / 2
    whole = stats.ttest_ind(rates[IS_PATIENT], rates[~IS_PATIENT], equal_var=False)
    assert (row.a, row.b) == pytest.approx((rates[6:].mean(), rates[:6].mean()))
    assert (row.ci_low, row.ci_high) == pytest.approx(whole.confidence_interval())

    group(out, "--between", "age", "--covariates", "group", "--task-label", "a")
    slopes = np.linalg.lstsq(np.column_stack([AGES, IS_PATIENT, np.ones(N)]), counts / 2)[0][0]
    np.testing.assert_allclose(flat(out, "effect", "between-age"), slopes, atol=1e-6)
    fields = sidecar(out, "*between-age_stat-effect*.json")
    assert (fields["Covariates"], fields["Units"]) == (
        ["group"],
        "events per minute per unit of age",
    )

    result = api.sparse(
        out / "in",
        out_dir=out,
        level="group",
        contrast=("a", "rest"),
        between="group",
        no_report=True,
    )
    expected = exact_welch(counts - at_rest)[1]
    np.testing.assert_allclose(result.p_corrected.get_fdata().ravel(order="F"), expected, 1e-6)
    assert len(list(out.glob("group/*stat-pCorrected*.gz"))) == 3  # each question keeps its own

    group(out, "--contrast", "a", "rest", "--covariates", "age", "--correction", "fdr")
    p, corrected = (flat(out, stat, "aMinusRest") for stat in ("p", "pCorrected"))
    np.testing.assert_allclose(corrected, stats.false_discovery_control(p), rtol=1e-6)
    fit = stats.linregress(AGES - AGES.mean(), (counts - at_rest)[:, 0] / 2)
    assert flat(out, "standardError", "aMinusRest")[0] == pytest.approx(fit.intercept_stderr)


def test_other_grids_and_resolutions_are_resampled(out):
    counts, flipped = counts_of(24), np.diag([-3.0, 3, 3, 1])
    flipped[:3, 3] = 9, 1, 0
    for number, (name, own) in enumerate(zip(NAMES, counts, strict=True)):
        if number % 3:
            deconvolved(out, f"{name}_task-a_space-MNI_res-1", with_counts(own))
        else:
            own = GRID.volume(own)[::-1].ravel(order="F")
            grid = Grid(as_image(np.zeros(GRID.shape), affine=flipped))
            deconvolved(out, f"{name}_task-a_space-MNI_res-2", with_counts(own), grid)
    printed = group(out, "--between", "group", "--correction", "tfce")
    assert "Resampled by nearest neighbour onto the grid of sub-02" in printed
    np.testing.assert_allclose(flat(out, "p"), exact_welch(counts)[0], rtol=1e-6)
    significant = flat(out, "pCorrected") <= 0.05
    assert significant[:12].all() and significant[12:].sum() <= 1  # TFCE may spill over an edge


def test_both_hemispheres_are_corrected_together(out):
    counts = counts_of(12)
    surface = Surface(6, nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.zeros(6, "f4"))]))
    for name, own in zip(NAMES, counts, strict=True):
        for side, half in zip("LR", np.split(own, 2), strict=True):
            deconvolved(out, f"{name}_task-a_hemi-{side}_space-fsLR", with_counts(half), surface)

    def corrected():
        files = sorted(out.glob("group/*stat-pCorrected*.gii"))
        return np.concatenate([nib.load(file).agg_data() for file in files])

    group(out, "--between", "group", "--n-patterns", 2)
    np.testing.assert_allclose(corrected(), exact_welch(counts)[1], rtol=1e-6)
    assert len(list(out.glob("group/*Patterns_bold.func.gii"))) == 2
    assert len(table(out, "*Patterns_stats.tsv")) == 2 * N
    tfce = ["--between", "group", "--correction", "tfce"]
    assert "--mesh" in group(out, *tfce, status=1)
    strip = {"pointset": np.eye(6, 3, dtype="f4"), "triangle": np.add.outer(range(4), range(3))}
    arrays = [nib.gifti.GiftiDataArray(v.astype(f"{v.dtype.kind}4"), k) for k, v in strip.items()]
    nib.save(nib.GiftiImage(darrays=arrays), out / "strip.surf.gii")
    group(out, *tfce, "--mesh", out / "strip.surf.gii")
    np.testing.assert_array_equal(corrected() <= 0.05, np.arange(12) < 6)


def test_edges_are_matched_by_name_and_text_stays_text(out):
    rng, z = np.random.default_rng(0), []
    for name, is_patient in zip(NAMES, IS_PATIENT, strict=True):
        activity = pd.DataFrame(rng.normal(size=(SCANS, 4)), columns=["V1", "V2", "$M1$", "<i>"])
        activity["V2"] += 2 * is_patient * activity["V1"]
        z.append(np.arctanh(activity.corr().to_numpy()[np.triu_indices(4, 1)]))
        own = activity.iloc[:, ::-1].rename(columns=str.lower) if is_patient else activity
        deconvolved(out, f"{name}_task-a", own.to_numpy(), Regions(list(own)))
    listing = out / "in/participants.tsv"
    listing.write_text(listing.read_text().replace("patient", "p<b>$x^$"))
    assert "v1 as V1" in group(out, "--between", "group", report=True)
    edges = table(out, "*between-group*Edges_stats.tsv")
    assert list(edges.region_a + edges.region_b)[:4] == ["V1V2", "V1$M1$", "V1<i>", "V2$M1$"]
    np.testing.assert_allclose([edges.p, edges.p_corrected], exact_welch(np.array(z)))
    np.testing.assert_allclose(table(out, "*a_desc-sparseEdges*.tsv").z, np.mean(z, 0), atol=1e-6)
    page = only(out, "group_desc-sparse_report.html").read_text()
    assert "<b>" not in page and "<i>" not in page
    finding = html.unescape(page.partition('class="finding">')[2].partition("</p>")[0])
    assert (
        finding.startswith("Connectivity (group p<b>$x^$ − control): the effect is positive")
        and "in 1 of 6 pairs of regions. It is clearest at V1 with V2" in finding
    )
    assert page.index("<h2>Every participant") < page.index("<h2>Design") < page.index("Flagged")


def test_patterns_their_occurrences_and_their_test(out):
    networks = np.array([np.arange(24) < 14, np.arange(24) >= 12]) * [[2.0], [3.0]]
    for number, (name, is_patient) in enumerate(zip(NAMES, IS_PATIENT, strict=True)):
        activity = np.zeros((SCANS, 24))
        activity[2 : 10 + 16 * is_patient + 4 * (number % 2) : 4] = networks[0]
        activity[50:52] = networks[1]
        activity[55, 3] = -1  # a lone false event
        deconvolved(out, f"{name}_task-a_space-MNI", activity)
    group(out, "--n-patterns", 2, "--pattern-extent", 10, "--between", "group")
    found = load(out, "*Patterns_bold.nii.gz").reshape(24, 2, order="F")
    np.testing.assert_allclose(found.T, networks)
    last = table(out, "*Patterns_events.tsv").query("participant_id == 'sub-01'")
    assert last[["onset", "duration", "pattern"]].to_numpy().tolist() == [
        [4, 2, 1],
        [12, 2, 1],
        [100, 4, 2],
    ]
    rates = table(out, "*Patterns_stats.tsv").set_index(["pattern", "participant_id"])
    np.testing.assert_allclose(rates.loc[1].occurrences_per_minute, [1, 1.5] * 3 + [3, 3.5] * 2)
    assert (rates.loc[2].mean_duration == 4).all()
    tested = table(out, "*Between_stats.tsv").query("measure == 'occurrences_per_minute'")
    np.testing.assert_allclose(tested[["effect", "p"]], [[2, 1 / 210], [0, 1]], atol=1e-8)
    assert table(out, "*PatternCounts_stats.tsv").agreement[0] == pytest.approx(1)
    group(out)
    assert only(out, "*Patterns_bold.nii.gz")
    assert "lower --pattern-extent" in group(
        out, "--n-patterns", 2, "--pattern-extent", 90, status=1
    )


@pytest.mark.parametrize(
    ("name", "count"), [("sub0{}_run{}", 2), ("sub-0{}_run{}", 2), ("0{}_{}", 2), ("x{}{}", 1)]
)
def test_runs_are_never_counted_as_people(out, name, count):
    for number in range(6):
        scored(out, name.format(1 + number % 2, number), {"Cz": 0.1 + number / 100})
    printed = group(out, method="mtrf")
    (row,) = table(out, "*Scores_trf.tsv").itertuples()
    assert row.n_participants == count and np.isnan(row.p)
    assert ("count as one participant" in printed) == (count == 1)


def test_datatypes_spellings_implants_and_absentees(out):
    for number, name in enumerate(NAMES[:6]):
        channels = {"EEG FP1" if number % 2 else "Fp1": 0.2, "T3" if number > 3 else "T7": 0.3}
        scored(out, f"{name}_task-a", channels | ({"Oz": 0.1} if number else {}))
        scored(out, f"{name}_task-a", {"G1": 0.4, "G2": 0.6}, "ieeg")
        if number:
            scored(out, f"{name}_task-a", {"MEG0111": 0.7}, "meg")
    printed = group(out, method="mtrf")
    for words in ("EEG FP1 as Fp1", "channel Oz (5 of 6)", "datatype-meg lack sub-01", "contacts"):
        assert words in printed
    found = {
        datatype: table(out, f"*datatype-{datatype}_*Scores_trf.tsv")
        .set_index("channel")[["r", "n_participants"]]
        .T.to_dict("list")
        for datatype in ("eeg", "ieeg", "meg")
    }
    assert found == {
        "eeg": {"Fp1": [0.2, 6], "T7": [0.3, 6], "Oz": [0.1, 5]},
        "ieeg": {"all": [0.5, 6]},
        "meg": {"MEG0111": [0.7, 5]},
    }
    assert "'group' is constant" in group(out, "--between", "group", method="mtrf", status=1)
    assert "needs the Activity" in group(out, "--n-patterns", 2, method="mtrf", status=1)


def test_a_participants_own_file_names_are_no_differing_setting():
    runs = []
    for n in range(1, 5):
        own = {
            "responses": [f"recording{n}.fif"],
            "stimuli": [f"p{n}_envelope.tsv"],
            "events": [f"sub-{n}_task-a_run-{run}_events.tsv" for run in range(n)],
            "tmax": 0.4 if n > 1 else 0.5,
        }
        runs.append(Entry(f"sub-{n}_task-a", "x", "done", Record("x", "x", "", own, [])))
    flag_odd_settings(runs)
    assert [len(entry.odd_settings) for entry in runs] == [1, 0, 0, 0]


def test_a_pool_of_sessions_does_not_pass_for_one_of_them(out):
    first, second = (f"sub-01_ses-{n}_task-a_eeg.edf" for n in (1, 2))
    scored(out, "sub-01_task-a", {"Cz": 0.1}, inputs=[first, second])
    assert "that were not chosen" in group(out, "--session-label", 1, method="mtrf")
    assert "not chosen" not in group(out, "--session-label", 1, 2, method="mtrf")
    scored(out, "sub-01_ses-1_task-a", {"Cz": 0.5}, inputs=[first])
    group(out, "--session-label", 1, method="mtrf")
    assert table(out, "*Scores_trf.tsv")["r"].tolist() == [0.5]
    assert "count more than once" in group(out, method="mtrf")


def test_betas_repeat_in_the_mean_also_where_the_hrf_is_canonical(out):
    layout = Layout(GRID, np.arange(GRID.size))
    for name, repeats, fallback in (("sub-01", 0.5, 0), ("sub-02", 0.1, 1)):
        writer = start(out, "hrf-fit", f"{name}_task-a_space-MNI", n_series=GRID.size)
        writer.map("repeatability", np.full(GRID.size, repeats), layout)
        writer.map("fallback", np.full(GRID.size, fallback), layout)
        writer.mask(layout)
        writer.commit([], False)
    group(out, method="hrf-fit")
    np.testing.assert_allclose(load(out / "group", "*stat-repeatability_*.gz"), 0.3, 1e-6)
