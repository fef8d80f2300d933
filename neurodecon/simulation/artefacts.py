"""A run in which each voxel has events of its own, under three fluctuations that all share."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.files import save_json, save_table, save_volume, start_dataset

ARTEFACTS = ("breathing", "jolts", "vascular")
_SECONDS_PER_EVENT = 60.0


class Spikes(NamedTuple):
    """(scans, series) arrays in percent signal change."""

    activity: np.ndarray
    bold: np.ndarray  # the response plus white noise


def spikes(rng: np.random.Generator, n_scans: int, n_series: int, tr: float, snr: float) -> Spikes:
    """Events of 1%, about one a minute, whose response peaks at `snr` times the noise."""
    activity = (rng.random((n_scans, n_series)) < tr / _SECONDS_PER_EVENT).astype(float)
    activity[-round(10 / tr) :] = 0  # their responses would fall after the run
    response = Design(sample_hrf("spm", tr), n_scans).respond(activity)
    return Spikes(activity, response + rng.normal(0, 1 / snr, response.shape))


def artefact_courses(rng: np.random.Generator, n_scans: int, tr: float) -> np.ndarray:
    """The time courses of ARTEFACTS, (scans, 3), with a mean of 0 and a variance of 1."""
    times = np.arange(n_scans) * tr
    breathing = np.sin(2 * np.pi * np.cumsum(rng.normal(0.3, 0.02, n_scans)) * tr)
    jolts = np.zeros(n_scans)
    jolts[rng.choice(n_scans, n_scans // 15, replace=False)] = rng.normal(size=n_scans // 15)
    vascular = np.sin(2 * np.pi * times / 11 + 2 * np.sin(2 * np.pi * times / 170))
    courses = np.column_stack([breathing, jolts, vascular])
    return (courses - courses.mean(axis=0)) / courses.std(axis=0)


def simulate_artefacts(root: Path, seed: int = 0) -> None:
    """Write one run with artefacts twice the size of the noise. `truth/` holds what went in."""
    start_dataset(root, "Simulated events under global artefacts")
    rng, n_scans, tr, snr, shape = np.random.default_rng(seed), 200, 2.0, 4.0, (14, 16, 8)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n + 2)[1:-1] for n in shape), indexing="ij")
    brain = x**2 + y**2 + z**2 < 0.85
    maps = np.array([1 - z[brain], 2 * y[brain], np.cos(4 * x[brain]) + 0.3])
    courses = artefact_courses(rng, n_scans, tr)
    artefact = courses @ maps
    activity, bold = spikes(rng, n_scans, int(brain.sum()), tr, snr)

    def save(path: Path, series: np.ndarray) -> None:
        volumes = np.zeros((*shape, n_scans), np.float32)
        volumes[brain] = series.T
        save_volume(path, volumes, tr)

    stem = root / "sub-01" / "func" / "sub-01_task-artefacts"
    percent = bold + artefact * 2 / (snr * artefact.std())
    save(Path(f"{stem}_desc-preproc_bold.nii.gz"), 1000 + 10 * percent)
    sidecar = {"RepetitionTime": tr, "SkullStripped": True, "TaskName": "artefacts"}
    save_json(Path(f"{stem}_desc-preproc_bold.json"), sidecar)
    save_volume(Path(f"{stem}_desc-brain_mask.nii.gz"), brain)
    save(root / "truth" / f"{stem.name}_activity.nii.gz", activity)
    save_table(root / "truth" / "artefacts.tsv", dict(zip(ARTEFACTS, courses.T, strict=True)))
