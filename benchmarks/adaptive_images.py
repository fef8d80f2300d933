"""The default on images, through the command: real tasks, and simulated tissue."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.harness import print_table, real_data
from benchmarks.lowrank import high_pass, task_run
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import correlation, event_f1
from neurodecon.simulation.patches import Tissue
from neurodecon_cli.main import main as neurodecon

Row = list[object]
# TR, the time of the first scan, and the R² from which a voxel counts as responsive.
REAL_RUNS = {"localizer": (2.4, 0.0, 0.15), "forrest": (2.0, 1.0, 0.4)}
_BASE, _SMALL = Tissue(), (32.0, 26.0, 20.0)
TISSUES = {
    "4 mm": replace(_BASE, voxel_mm=4),
    "4 mm, unsmoothed": replace(_BASE, voxel_mm=4, fwhm_mm=0),
    "3 mm": _BASE,
    "3 mm, unsmoothed": replace(_BASE, fwhm_mm=0),
    "2 mm": replace(_BASE, voxel_mm=2),
    "2 mm, unsmoothed": replace(_BASE, voxel_mm=2, fwhm_mm=0),
    "1 mm, smoothed by 2 mm": replace(_BASE, voxel_mm=1, extent_mm=_SMALL, fwhm_mm=2),
    "1 mm, unsmoothed, SNR 0.7": replace(_BASE, voxel_mm=1, extent_mm=_SMALL, fwhm_mm=0, snr=0.7),
    "3 mm, smoothed by 8 mm": replace(_BASE, fwhm_mm=8),
    "3 mm, TR 0.8 s": replace(_BASE, tr=0.8, noise="ar+white"),
    "3 mm, TR 3 s": replace(_BASE, tr=3),
    "3 mm, an event every 8 s": replace(_BASE, kind="dense"),
    "3 mm, on for two thirds, SNR 2": replace(_BASE, kind="blocks", snr=2),
}


def deconvolve(
    bold: Path, mask: Path, *flags: object
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Activity and Events, as (scans, voxels that were fitted), and the table of events."""
    with tempfile.TemporaryDirectory() as out:
        words = [
            "sparse",
            "-i",
            bold,
            "-m",
            mask,
            "-o",
            "x",
            "-d",
            out,
            "--no-report",
            "-q",
            *flags,
        ]
        neurodecon(list(map(str, words)), standalone_mode=False)

        def read(name: str) -> np.ndarray:
            return nib.load(f"{out}/x_desc-sparse{name}.nii.gz").get_fdata(dtype="f4")

        inside, table = read("_mask") > 0, pd.read_csv(f"{out}/x_desc-sparse_events.tsv", sep="\t")
        return read("Activity_bold")[inside].T, read("Events_bold")[inside].T, table


def scores(activity: np.ndarray, events: np.ndarray, drive: np.ndarray, tr: float) -> Row:
    """r, the slope on the drive, and the share of on-scans with an event less that of off-scans."""
    found, true = high_pass(activity, tr), high_pass(drive, tr)
    on, off = drive >= 0.5 * drive.max(axis=0), drive <= 0.05 * drive.max(axis=0)
    hits = np.mean(events[on] > 0) - np.mean(events[off] > 0)
    return [correlation(found, true), np.sum(found * true) / np.sum(true * true), hits]


def real_runs(folder: Path) -> Iterator[Row]:
    for name, (tr, start, least_r2) in REAL_RUNS.items():
        data, _, conditions = task_run(folder / name, tr, start)
        regressors = high_pass(Design(sample_hrf("spm", tr), len(data)).respond(conditions), tr)
        betas, misfit, *_ = np.linalg.lstsq(regressors, data)
        chosen = (1 - misfit / np.sum(data**2, axis=0) > least_r2) & (betas.mean(axis=0) > 0)
        files = [next((folder / name).rglob(f"*_{end}.nii.gz")) for end in ("bold", "mask")]
        for flags in ([], ["--neighbourhood", 0]):
            activity, events, table = deconvolve(*files, "--tr", tr, *flags)
            other = deconvolve(*files, "--tr", tr, "--seed", 1, *flags)[0]
            scaled = (
                x[:, chosen] / data[:, chosen].std(axis=0)
                for x in (activity, events, conditions @ betas)
            )
            seeds = np.linalg.norm(other - activity) / np.linalg.norm(activity)
            significant = int((table.p <= 0.05).sum())
            yield [name, "alone" if flags else "shared", *scores(*scaled, tr), significant, seeds]


def simulated_run(
    tissue: Tissue, seed: int, *flags: object
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame, np.ndarray]:
    bold, drive = tissue.simulate(seed)
    with tempfile.TemporaryDirectory() as name:
        paths = Path(name, "bold.nii"), Path(name, "mask.nii")
        volumes = 1000 + 10 * bold.T.reshape(*tissue.shape, -1)
        for path, values in zip(paths, (volumes, np.ones(tissue.shape)), strict=True):
            image = nib.Nifti1Image(values.astype("f4"), np.diag([*[tissue.voxel_mm] * 3, 1]))
            image.header.set_zooms([*[tissue.voxel_mm] * 3, tissue.tr][: values.ndim])
            nib.save(image, path)
        return *deconvolve(*paths, "--tr", tissue.tr, *flags), drive


def simulations() -> Iterator[Row]:
    for name, tissue in TISSUES.items():
        results, active = [], tissue.regions > 0
        for seed in (21, 22):
            activity, events, _, drive = simulated_run(tissue, seed)
            f1 = event_f1(events, drive) if tissue.kind != "blocks" else np.nan
            inside = scores(*(x[:, active] for x in (activity, events, drive)), tissue.tr)
            results.append([*inside, f1, events[:, ~active].any(axis=0).mean()])
        yield [name, *np.mean(results, axis=0)]


def main() -> None:
    if folder := real_data():
        header = ["Run", "Evidence", "r", "Size", "Events", "Rows at p ≤ 0.05", "Another seed"]
        print_table("Real runs against their task", header, real_runs(folder))
    header = ["Tissue", "r", "Size", "Events", "F1", "Silent voxels with an event"]
    print_table("Simulated tissue", header, simulations())


if __name__ == "__main__":
    main()
