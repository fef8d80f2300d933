"""Temporal response functions: speed and agreement beside naplib and mTRFpy, nulls, and memory."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from sklearn.linear_model import ElasticNet

from benchmarks.harness import measure_command, print_table, run_peer
from neurodecon import TemporalResponseFunction
from neurodecon.parallel import available_cpus
from neurodecon.simulation.files import save_volume

RATE, N_LAGS = 100, 31
ALPHA, L1_RATIO = 1.0, 0.01
GRID = np.logspace(-4, 2, 10)
speech_model = partial(TemporalResponseFunction, 0, 0.3, RATE)


def seconds(function: Callable[[], object], repeats: int) -> np.ndarray:
    """The shortest wall time and CPU time."""
    times = []
    for _ in range(repeats):
        began, cpu_before = time.perf_counter(), time.process_time()
        function()
        times.append((time.perf_counter() - began, time.process_time() - cpu_before))
    return np.min(times, axis=0)


def converged_reference(stimuli: list[np.ndarray], response: np.ndarray) -> np.ndarray:
    """scikit-learn's weights on the explicit lag matrix."""
    padded = [np.pad(trial, ((N_LAGS, 0), (0, 0))) for trial in stimuli]
    matrix = np.vstack(
        [np.stack([p[N_LAGS - k : len(p) - k] for k in range(N_LAGS)], axis=2) for p in padded]
    ).reshape(len(response), -1)
    reference = ElasticNet(ALPHA, l1_ratio=L1_RATIO, tol=1e-10, precompute=True, copy_X=False)
    return reference.fit(matrix, response).coef_.T.reshape(-1, N_LAGS, response.shape[1])


def speech() -> None:
    n_jobs = available_cpus()
    naplib = run_peer("naplib_speech", alpha=ALPHA, l1_ratio=L1_RATIO, n_jobs=n_jobs)
    assert naplib is not None, "naplib ran out of time"
    data = {key: naplib[key] for key in ("stimulus", "response", "lengths")}
    cuts = np.cumsum(data["lengths"])[:-1]
    trials = np.split(data["stimulus"], cuts), np.split(data["response"], cuts)
    to_lambda = data["lengths"].mean() / RATE
    peer = run_peer(
        "mtrfpy_speech", single=ALPHA * to_lambda, grid=GRID * to_lambda, n_jobs=n_jobs, **data
    )
    assert peer is not None, "mTRFpy ran out of time"

    elastic, ridge = speech_model(ALPHA, L1_RATIO), speech_model(ALPHA)
    tuned = speech_model(GRID, folds=9)
    ours = [seconds(partial(m.fit, *trials), n) for m, n in ((elastic, 5), (ridge, 5), (tuned, 2))]
    cases = [
        ("Elastic net", ours[0], "naplib", naplib["seconds"]),
        ("Elastic net", ours[0], "mTRFpy, one ridge", peer["forward_seconds"]),
        ("One ridge", ours[1], "mTRFpy", peer["forward_seconds"]),
        ("Ten ridge values, leave one out", ours[2], "mTRFpy", peer["tuned_seconds"]),
    ]
    print_table(
        f"naplib's speech data: nine trials, 32 bands, 0 to 0.3 s, ten channels, {n_jobs} cores",
        ["Fit", "Seconds", "Peer", "Its seconds", "Times faster", "Times less CPU"],
        [(fit, own[0], name, other[0], *(other / own)) for fit, own, name, other in cases],
    )

    backward = speech_model(ALPHA, direction="backward").fit(*trials)
    pairs = [
        ("Elastic net", "scikit-learn, converged", elastic.coef_),
        ("Elastic net", "naplib, at its default tolerance", elastic.coef_),
        ("Ridge, forward", "mTRFpy / fs", ridge.coef_),
        ("Ridge, backward", "mTRFpy / fs, lags reversed", backward.coef_),
    ]
    references = [
        converged_reference(trials[0], data["response"]),
        naplib["coef"],
        peer["forward"] / RATE,
        peer["backward"][:, ::-1] / RATE,
    ]
    print_table(
        f"Agreement of the weights (ADMM converged: {elastic.converged_.all()})",
        ["Fit", "Reference", "Largest difference", "Largest weight"],
        [
            (fit, name, np.abs(weights - reference).max(), np.abs(reference).max())
            for (fit, name, weights), reference in zip(pairs, references, strict=True)
        ],
    )


def noise_rows(n_datasets: int = 100) -> Iterator[tuple[object, ...]]:
    rng = np.random.default_rng(0)

    def noise(n_samples: int, width: int) -> np.ndarray:
        return lfilter([1], [1, -0.95], rng.normal(size=(n_samples + 100, width)), axis=0)[100:]

    for name, lengths in (("One recording", [1500]), ("Three trials", [400, 500, 600])):
        found = [
            TemporalResponseFunction(
                0, 0.2, 50, [0.1, 10, 1000], n_jobs=1, random_state=seed
            ).cross_validate([noise(n, 1) for n in lengths], [noise(n, 8) for n in lengths], 19)
            for seed in range(n_datasets)
        ]
        r, corrected, plain = np.transpose(found, (1, 0, 2))
        any_significant = (corrected <= 0.05).any(axis=1).mean()
        yield name, n_datasets, r.mean(), (plain <= 0.05).mean(), any_significant


def memory_rows(folder: Path) -> Iterator[tuple[object, ...]]:
    rng = np.random.default_rng(0)
    stimulus = rng.normal(size=(3600 * 128, 16))
    np.save(folder / "s.npy", stimulus)
    np.save(folder / "r.npy", rng.normal(size=(len(stimulus), 128)) + stimulus[:, :1])
    hour = ["mtrf", "-i", folder / "r.npy", "-s", folder / "s.npy", "--sfreq", 128, "--tmin", 0]
    hour += ["--tmax", 99 / 128, "--alpha", 0.01, 0.1, 1, "--mem-gb", 2, "-d", folder / "out", "-q"]
    cost = measure_command(*hour)
    yield "An hour, 128 channels at 128 Hz, 16 features, 100 lags, three ridge values", *cost

    began = time.perf_counter()
    backward = [*hour, "--direction", "backward", "--label", "backward"]
    refused = subprocess.run(
        [sys.executable, "-m", "neurodecon", *map(str, backward)], capture_output=True, text=True
    )
    assert refused.returncode == 1 and "GB of memory" in refused.stderr, refused.stderr
    yield "The same backward, refused under --mem-gb 2", time.perf_counter() - began, "n/a", "n/a"

    save_volume(folder / "bold.nii", 1000 + rng.standard_normal((50, 50, 40, 300), np.float32), 2)
    save_volume(folder / "mask.nii", np.ones((50, 50, 40), bool))
    np.save(folder / "s.npy", stimulus[:300, :2])
    bold = ["mtrf", "-i", folder / "bold.nii", "-m", folder / "mask.nii", "-s", folder / "s.npy"]
    cost = measure_command(*bold, "-d", folder / "out", "-q")
    yield "100,000 voxels, 300 scans, 2 features, 11 lags, tuned per voxel", *cost


def main() -> None:
    warnings.filterwarnings("ignore", "The best alpha")
    speech()
    print_table(
        "Unrelated AR(0.95) noise in eight channels, tuned, with 19 permutations",
        [
            "Data",
            "Datasets",
            "Mean r",
            "Channels with p ≤ 0.05",
            "Datasets with corrected p ≤ 0.05",
        ],
        noise_rows(),
    )
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "The whole command, with its report",
            ["Case", "Seconds", "Peak memory (GB)", "CPU seconds"],
            memory_rows(Path(folder)),
        )


if __name__ == "__main__":
    main()
