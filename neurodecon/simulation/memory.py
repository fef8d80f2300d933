"""A working-memory study: angles are seen in one task, and held over a delay in another."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurodecon.hrf.canonical import HRF_SECONDS, named_hrf
from neurodecon.simulation.files import save_json, save_table, save_volume, start_dataset

REGIONS = ("tuned", "control")
_TR, _START_TIME = 2.0, 1.0
_SHAPE = (12, 6, 3)
_FIRST_ONSET, _LAST_SECONDS = 10.0, 12.0
# Per task: seconds between trials, and for which the angle is seen or held.
_TIMING = {"encoding": (10.0, 3.0), "memory": (26.0, 12.0)}
_MEMORY_STRENGTH = {"easy": 0.6, "hard": 0.35}  # relative to seeing


@dataclass(frozen=True)
class MemoryStudy:
    participants: int = 1
    encoding_runs: int = 4
    memory_runs: int = 4
    scans: int = 170
    snr: float = 1.6  # a seen angle's peak response over the noise's standard deviation
    seed: int = 0


def tuning(angles: np.ndarray, preferred: np.ndarray, period: float = 360) -> np.ndarray:
    """(angles, voxels) responses that peak at 1."""
    return np.exp(2.5 * (np.cos(2 * np.pi / period * (angles[:, None] - preferred)) - 1))


def simulate_patterns(
    angles: np.ndarray, n_voxels: int, snr: float, seed: int = 0, period: float = 360
) -> np.ndarray:
    """(trials, voxels) patterns of unequally tuned voxels whose noise is partly shared."""
    rng = np.random.default_rng(seed)
    signal = tuning(angles, rng.uniform(0, period, n_voxels), period) * rng.exponential(
        snr, n_voxels
    )
    shared = rng.normal(size=(angles.size, 8)) @ rng.normal(0, 0.25, (8, n_voxels))
    return signal + shared + 0.7 * rng.normal(size=signal.shape)


def _responses(times: np.ndarray, onsets: np.ndarray, duration: float) -> np.ndarray:
    """(scans, trials) BOLD responses to boxcars, which peak at 1."""
    lags = np.arange(0, HRF_SECONDS, 0.1)
    shape = np.convolve(named_hrf("spm", lags), np.ones(round(duration / 0.1)))
    return np.interp(times[:, None] - onsets, np.arange(shape.size) * 0.1, shape / shape.max())


def _events(task: str, study: MemoryStudy, rng: np.random.Generator) -> dict[str, np.ndarray]:
    spacing, duration = _TIMING[task]
    onsets = np.arange(_FIRST_ONSET, study.scans * _TR - duration - _LAST_SECONDS, spacing)
    count = onsets.size
    angles = (rng.permutation(count) + rng.uniform(size=count)) * 360 / count
    events = {"onset": onsets, "duration": np.full(count, duration), "angle": angles.round(1)}
    if task == "memory":
        events["response"] = ((angles + rng.normal(0, 10, count)) % 360).round(1)
        events["distractor"] = rng.uniform(0, 360, count).round(1)
        events["difficulty"] = rng.permutation(np.resize(list(_MEMORY_STRENGTH), count))
    return events


def _simulate_participant(
    root: Path, subject: str, labels: np.ndarray, study: MemoryStudy, rng: np.random.Generator
) -> None:
    n_voxels, times = labels.size, _START_TIME + _TR * np.arange(study.scans)
    preferred = rng.uniform(0, 360, n_voxels)
    gains = rng.uniform(0.2, 1.8, n_voxels) * (labels.ravel() == 1)
    untuned, loadings = rng.uniform(0, 0.6, n_voxels), rng.normal(0, 0.25, (8, n_voxels))
    baseline = rng.uniform(900, 1300, n_voxels)
    for task, n_runs in (("encoding", study.encoding_runs), ("memory", study.memory_runs)):
        for run in range(1, n_runs + 1):
            events = _events(task, study, rng)
            patterns = tuning(events["angle"], preferred) * gains
            if task == "memory":
                patterns *= np.array([[_MEMORY_STRENGTH[level]] for level in events["difficulty"]])
            percent = _responses(times, events["onset"], _TIMING[task][1]) @ (patterns + untuned)
            noise = rng.normal(size=(study.scans, 8)) @ loadings
            noise += 0.7 * rng.normal(size=noise.shape)
            drift = np.outer(np.cos(np.linspace(0, np.pi, study.scans)), rng.normal(size=n_voxels))
            percent += noise / study.snr + drift
            stem = root / subject / "func" / f"{subject}_task-{task}_run-{run}"
            volumes = (baseline * (1 + percent / 100)).T.reshape(*_SHAPE, -1)
            save_volume(Path(f"{stem}_desc-preproc_bold.nii.gz"), volumes, _TR)
            sidecar = {"RepetitionTime": _TR, "StartTime": _START_TIME, "SkullStripped": True}
            save_json(Path(f"{stem}_desc-preproc_bold.json"), sidecar | {"TaskName": task})
            save_volume(Path(f"{stem}_desc-brain_mask.nii.gz"), labels > 0)
            save_table(Path(f"{stem}_events.tsv"), events)


def simulate_memory(root: Path, study: MemoryStudy) -> None:
    """Write the dataset. `truth/` holds the regions, as an atlas and as one mask each.

    Both regions respond to every trial, and only `tuned` to its angle. No region represents the
    distractor.
    """
    start_dataset(root, "Simulated working memory for angles")
    labels = np.ones(_SHAPE, int)
    labels[_SHAPE[0] // 2 :] = 2
    rng = np.random.default_rng(study.seed)
    for participant in range(1, study.participants + 1):
        _simulate_participant(root, f"sub-{participant:02}", labels, study, rng)
    save_volume(root / "truth" / "regions.nii.gz", labels)
    save_table(root / "truth" / "regions.tsv", {"index": [1, 2], "name": REGIONS})
    for label, name in enumerate(REGIONS, 1):
        save_volume(root / "truth" / f"{name}.nii.gz", labels == label)
