"""`lowrank`: its objective, what it recovers under global artefacts, and its cost."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks.harness import measure_command, print_table
from neurodecon import LowRankPlusSparse, SparseDeconvolution
from neurodecon.parallel import available_cpus
from neurodecon.simulation.artefacts import artefact_courses, spikes
from neurodecon.simulation.files import save_volume
from tests.plain_solvers import lowrank_objective, plain_lowrank

SCANS, TR, SNR = 300, 2.0, 3.0
Rows = Iterator[list[object]]


def simulate(n_scans: int, n_series: int, smooth: bool = False) -> tuple[np.ndarray, ...]:
    """Activity, demeaned BOLD, and artefacts of rank 3 that are twice the size of the noise."""
    rng = np.random.default_rng(0)
    activity, bold = spikes(rng, n_scans, n_series, TR, SNR)
    courses = artefact_courses(rng, n_scans, TR)
    if smooth:
        courses = gaussian_filter1d(rng.normal(size=courses.shape), 4 / TR, axis=0)
    artefact = (courses - courses.mean(axis=0)) @ rng.normal(size=(3, n_series))
    return activity, bold - bold.mean(axis=0), artefact * 2 / (SNR * artefact.std())


def objectives() -> Rows:
    data = sum(simulate(40, 25)[1:])
    for group in (0.0, 0.5):
        model = LowRankPlusSparse(TR, group=group).fit(data)
        matrix, terms = model.hrf_matrix_, (model.lambda_, model.low_rank_lambda_, group)
        ours = lowrank_objective(matrix, data, model.coef_, model.low_rank_, *terms)
        theirs = lowrank_objective(matrix, data, *plain_lowrank(matrix, data, *terms), *terms)
        yield [group, f"{ours:.6f}", f"{theirs:.6f}", (ours - theirs) / theirs]


def recovery() -> Rows:
    for name, n_series, smooth, size, criterion in (
        ("None", 2000, False, 0, "ut"),
        ("Breathing, jolts and a vascular wave", 2000, False, 1, "ut"),
        ("Breathing, jolts and a vascular wave", 200, False, 1, "ut"),
        ("As smooth as BOLD", 2000, True, 1, "ut"),
        ("As smooth as BOLD", 200, True, 1, "ut"),
        ("As smooth as BOLD", 200, True, 1, "mad"),
    ):
        activity, bold, artefact = simulate(SCANS, n_series, smooth)
        data, sparse = bold + size * artefact, SparseDeconvolution(TR, criterion=criterion)
        model = LowRankPlusSparse(TR, criterion=criterion).fit(data)
        estimates = sparse.fit(bold).activity_, sparse.fit(data).activity_, model.activity_
        scores = [np.corrcoef(found.ravel(), activity.ravel())[0, 1] for found in estimates]
        yield [name, n_series, criterion, model.rank_, *scores]


def save_run(folder: Path, shape: tuple[int, int, int]) -> tuple[object, ...]:
    bold, mask = folder / f"bold{shape[2]}.nii", folder / f"mask{shape[2]}.nii"
    percent = sum(simulate(SCANS, int(np.prod(shape)))[1:])
    save_volume(bold, (1000 + 10 * percent.T).reshape(*shape, SCANS), TR)
    save_volume(mask, np.ones(shape, bool))
    return "-i", bold, "-m", mask, "-d", folder / "out", "--no-report", "--overwrite", "-q"


def cost(folder: Path) -> Rows:
    joint = ("sparse", "--group", 0.5)
    for slices, command in ((40, ("lowrank",)), (8, ("lowrank", "--group", 0.5))):
        files = save_run(folder, (50, 50, slices))
        baseline = measure_command(*joint, *files)
        for words, found in ((joint, baseline), (command, measure_command(*command, *files))):
            name = f"`{' '.join(map(str, words))}`"
            yield [
                name,
                f"{2500 * slices:,}",
                found.seconds,
                found.seconds / baseline.seconds,
                found.peak_gb,
            ]


def main() -> None:
    print_table(
        "The objective against FISTA with a full SVD per step: 40 scans, 25 voxels",
        ["Group weight", "lowrank", "FISTA", "Relative excess"],
        objectives(),
    )
    print_table(
        f"Correlation with true spikes at SNR {SNR:g}, under three artefacts twice the noise",
        [
            "Artefacts",
            "Voxels",
            "Criterion",
            "Rank found",
            "sparse without them",
            "sparse",
            "lowrank",
        ],
        recovery(),
    )
    with tempfile.TemporaryDirectory() as name:
        print_table(
            f"Whole commands, {SCANS} scans, {available_cpus()} cores",
            ["Command", "Voxels", "Seconds", "Times the joint fit", "Peak GB"],
            cost(Path(name)),
        )


if __name__ == "__main__":
    main()
