"""`stability` and `auc-to-estimates`: agreement, detection, speed, memory and recovery."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.harness import (
    RELEASE_PYTHON,
    best_seconds,
    measure_command,
    measure_release,
    print_table,
    real_data,
    run_peer,
)
from neurodecon import StabilitySelection
from neurodecon.parallel import available_cpus, single_threaded_blas
from neurodecon.simulation.artefacts import spikes
from neurodecon.simulation.files import save_volume
from neurodecon.solvers.signal.nuisance import nuisance_basis
from tests.plain_solvers import plain_auc

SCANS, TR, SNR = 300, 2.0, 3.0
PEER_SECONDS = 20
Rows = Iterator[list[object]]

# Fits on request, so that two versions can take turns under the same load.
_FITTER = """
import json, sys, time, numpy
from neurodecon import StabilitySelection
for line in sys.stdin:
    given, answer, options = json.loads(line)
    bold, model = numpy.load(given), StabilitySelection(n_jobs=1, **options)
    began = time.process_time()
    model.fit(bold)
    seconds = time.process_time() - began
    numpy.save(answer, model.auc_)
    print(seconds, flush=True)
"""


def seconds_per_voxel(
    bold: np.ndarray, n_jobs: int = 1, repeats: int = 2, **options: object
) -> float:
    model = StabilitySelection(TR, n_jobs=n_jobs).set_params(**options)
    return best_seconds(partial(model.fit, bold), repeats) / bold.shape[1]


def speed_and_agreement() -> None:
    activity, bold = spikes(np.random.default_rng(0), SCANS, 256, TR, SNR)
    model = StabilitySelection(TR).fit(bold)
    StabilitySelection(TR, n_surrogates=1, group=0.5).fit(bold[:, :2])
    with single_threaded_blas():
        began = time.perf_counter()
        plain = np.array([plain_auc(model.hrf_matrix_, y, model.subsamples_) for y in bold.T[:4]])
        loop = (time.perf_counter() - began) / len(plain)
    print_table(
        f"The AUC of spikes at SNR {SNR:g}: {SCANS} scans, 50 surrogates, 30 values of λ",
        [
            "Largest difference from scikit-learn (4 voxels)",
            "ROC area for event scans (256 voxels)",
        ],
        [
            [
                np.abs(plain.T - model.auc_[:, :4]).max(),
                roc_auc_score(activity.ravel(), model.auc_.ravel()),
            ]
        ],
    )

    def rows() -> Rows:
        yield ["scikit-learn's `lars_path` in a loop", 1, 1000 * loop, 1.0]
        for cores in sorted({1, min(available_cpus(), 8)}):
            ours = seconds_per_voxel(bold, cores)
            yield ["neurodecon", cores, 1000 * ours, loop / ours]
        peer = run_peer("pyspfm_stability", PEER_SECONDS, bold=bold[:, :1], tr=TR)
        if peer is None:
            yield ["pySPFM, one voxel", 1, f"stopped after {PEER_SECONDS} s", "n/a"]
        else:
            yield ["pySPFM, one voxel", 1, 1000 * peer["seconds"], loop / peer["seconds"]]
        yield [
            "neurodecon, `--block`",
            1,
            1000 * seconds_per_voxel(bold, 1, 1, block_model=True),
            "n/a",
        ]
        joint = 25 * seconds_per_voxel(bold, 1, 1, group=0.5, n_surrogates=2)
        yield ["neurodecon, `--group 0.5` (2 surrogates × 25)", 1, 1000 * joint, "n/a"]

    print_table("Speed of stability", ["Method", "Cores", "ms per voxel", "Times faster"], rows())


def forrest_series(data: Path) -> np.ndarray:
    """The brain's (scans, voxels), without their means and drifts."""
    bold, mask = (nib.load(next(data.glob(f"forrest/**/*_{k}.nii.gz"))) for k in ("bold", "mask"))
    series = bold.get_fdata(dtype=np.float32)[mask.get_fdata() > 0].T.astype(float)
    series, drifts = series[:, series.std(axis=0) > 0], nuisance_basis(len(series), TR, 128.0, [])
    return series - drifts @ (drifts.T @ series)


def rounding(data: Path) -> None:
    """A limit on the steps, even one that is never reached, asks for double precision."""
    bold, aucs, seconds = forrest_series(data)[:, ::25], [], []
    for max_iter in (None, 10**6):
        model = StabilitySelection(TR, max_iter=max_iter, n_jobs=1)
        model.fit(bold[:, :100])  # compiles
        began = time.process_time()
        aucs.append(model.fit(bold).auc_)
        seconds.append(1000 * (time.process_time() - began) / bold.shape[1])
    apart = np.abs(aucs[0] - aucs[1])
    print_table(
        f"Single against double precision, in {bold.shape[1]:,} voxels of studyforrest",
        ["Share of AUCs that differ", "Largest difference", "CPU ms per voxel", "In double"],
        [[np.mean(apart > 1e-12), apart.max(), *seconds]],
    )


def release_cases(data: Path | None) -> Iterator[tuple[str, np.ndarray, dict[str, object]]]:
    rng, each, joint = (
        np.random.default_rng(3),
        {"n_surrogates": 4},
        {"n_surrogates": 1, "group": 0.5},
    )
    simulated, fast = spikes(rng, SCANS, 1024, TR, SNR).bold, spikes(rng, 600, 1024, 0.72, SNR).bold
    yield "Spikes", simulated, each
    yield "Spikes at TR 0.72 s", fast, each | {"tr": 0.72}
    yield "Spikes, `--group 0.5`", simulated[:, :256], joint
    if data:
        brain = forrest_series(data)
        yield "studyforrest", brain[:, ::50], each
        yield "studyforrest, `--block`", brain[:, ::50], each | {"block_model": True}
        yield "studyforrest, `--group 0.5`", brain[:, ::50], joint
        yield "studyforrest, `--group 0.5`", brain[:, ::10], joint


def against_the_release(folder: Path, data: Path | None, turns: int = 3) -> Rows:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    given, answer = folder / "given.npy", folder / "answer.npy"

    def fit(fitter: subprocess.Popen, bold: np.ndarray, options: dict) -> tuple[float, np.ndarray]:
        np.save(given, bold)
        print(json.dumps([str(given), str(answer), {"tr": TR} | options]), file=fitter.stdin)
        return float(fitter.stdout.readline()), np.load(answer)

    with (
        subprocess.Popen([RELEASE_PYTHON, "-P", "-c", _FITTER], **pipes) as old,
        subprocess.Popen([sys.executable, "-c", _FITTER], **pipes) as new,
    ):
        for name, bold, options in release_cases(data):
            for fitter in (old, new):
                fit(fitter, bold[:, :8], options)  # compiles
            results = [fit(fitter, bold, options) for _ in range(turns) for fitter in (old, new)]
            seconds = np.reshape([result[0] for result in results], (turns, 2))
            per_voxel = (
                50_000 * np.median(seconds, axis=0) / options["n_surrogates"] / bold.shape[1]
            )
            aucs = [result[1] for result in results[-2:]]
            # A joint fit stops at a duality gap, so neither version's AUC is exact.
            is_judged = "group" in options and bold.shape[1] <= 1024
            exact = fit(new, bold, options | {"tol": 1e-7})[1] if is_judged else None
            errors = [np.abs(auc - exact).mean() if is_judged else "n/a" for auc in aucs]
            yield [
                *(name, f"{bold.shape[1]:,} × {len(bold):,}", *per_voxel),
                *(
                    np.median(seconds[:, 0] / seconds[:, 1]),
                    np.abs(aucs[0] - aucs[1]).mean(),
                    *errors,
                ),
            ]


def whole_brain(folder: Path, data: Path) -> Rows:
    for name, measure in (("The release", measure_release), ("Today", measure_command)):
        cost = measure("stability", data / "forrest", folder / name, "participant", "-q")
        yield [name, cost.seconds, cost.cpu_seconds, cost.peak_gb]


def read(folder: Path, pattern: str) -> np.ndarray:
    """(scans, voxels)"""
    values = nib.load(next(folder.rglob(pattern))).get_fdata()
    return values.reshape(-1, values.shape[-1]).T


def save_run(folder: Path, bold: np.ndarray) -> tuple[object, ...]:
    """The options that name the saved run, and send results to its folder."""
    volumes = (1000 + 10 * bold.T).reshape(10, 10, -1, SCANS)
    save_volume(folder / "bold.nii", volumes, TR)
    save_volume(folder / "mask.nii", np.ones(volumes.shape[:3], bool))
    return "-i", folder / "bold.nii", "-m", folder / "mask.nii", "-d", folder, "--no-report", "-q"


def memory(folder: Path) -> Rows:
    files = save_run(folder / "memory", spikes(np.random.default_rng(1), SCANS, 100, TR, SNR).bold)
    for count in (10, 400):
        flags = ("--n-surrogates", count, "--overwrite", "-j", 1)
        yield [count, measure_command("stability", *files, *flags).peak_gb]


def recovery(folder: Path) -> Rows:
    """Half the voxels hold events of 1%, and the other half are the reference."""
    reference = folder / "reference.nii"
    save_volume(reference, (np.arange(200) >= 100).reshape(10, 10, -1))
    for snr in (3, 6):
        rng = np.random.default_rng(2)
        activity, bold = spikes(rng, SCANS, 100, TR, snr)
        place = folder / f"snr{snr}"
        files = save_run(place, np.hstack([bold, rng.normal(0, 1 / snr, bold.shape)]))
        measure_command("stability", *files)
        for percentile in (95, 90):
            flags = ("--reference", reference, "-thr", percentile, "--overwrite")
            measure_command("auc-to-estimates", *files, *flags)
            found, events = (
                read(place, "*aucActivity_bold.nii.gz")[:, :100],
                activity > 0,
            )
            near = (found > 0) | np.roll(found > 0, 1, 0) | np.roll(found > 0, -1, 0)
            yield [
                *(snr, percentile, np.mean(found[events] > 0), np.mean(near[events])),
                *(np.median(found[events & (found != 0)]), np.mean(found[~events] != 0)),
            ]


def localizer(folder: Path, data: Path) -> Rows:
    arguments = (data / "localizer", folder / "localizer", "participant", "--no-report", "-q")
    seconds = [
        measure_command(name, *arguments).seconds for name in ("stability", "auc-to-estimates")
    ]
    counts = pd.read_csv(next(folder.glob("localizer/**/*desc-auc_timeseries.tsv")), sep="\t")
    events = pd.read_csv(next(data.glob("localizer/**/*_events.tsv")), sep="\t")
    sounds = events.onset[events.trial_type.str.contains("audio")].to_numpy()
    heard = np.abs(counts.onset.to_numpy()[:, None] - sounds).min(axis=1) <= 1.2
    yield [*seconds, counts.positive[heard].mean(), counts.positive[~heard].mean()]


def main() -> None:
    speed_and_agreement()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = real_data()
        print_table(
            "Beside the release: CPU ms per voxel for 50 surrogates; mean differences in AUC",
            [
                *("Case", "Voxels × scans", "The release", "Today", "Times faster"),
                *("Between them", "The release, from exact", "Today, from exact"),
            ],
            against_the_release(folder, data),
        )
        print_table("Memory of stability, 100 voxels", ["Surrogates", "Peak GB"], memory(folder))
        print_table(
            "stability, then auc-to-estimates with a silent reference: events of 1%",
            [
                "SNR",
                "Percentile",
                "Found at their scan",
                "Within one scan",
                "Median amplitude (%)",
                "Other scans kept",
            ],
            recovery(folder),
        )
        if data:
            rounding(data)
            print_table(
                "The whole command on a brain of studyforrest: 51,000 voxels, 156 scans",
                ["Version", "Seconds", "CPU seconds", "Peak GB"],
                whole_brain(folder, data),
            )
            print_table(
                "The auditory localizer (CEA/NeuroSpin, in pyhrf): 1,272 voxels, 125 scans",
                [
                    "stability (s)",
                    "auc-to-estimates (s)",
                    "Voxels with a positive event, at sounds",
                    "At other scans",
                ],
                localizer(folder, data),
            )


if __name__ == "__main__":
    main()
