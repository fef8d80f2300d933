"""Inverted encoding: agreement, speed, accuracy and calibration."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso

from benchmarks.harness import best_seconds, measure_command, print_table, real_data, run_peer
from neurodecon import InvertedEncoding
from neurodecon.parallel import single_threaded_blas
from neurodecon.simulation.memory import MemoryStudy, simulate_memory, simulate_patterns
from neurodecon.solvers.encoding.angle_scores import shuffles_within
from neurodecon.solvers.encoding.circular import circular_difference

Rows = Iterator[list[object]]
PEER_CHANNELS = (6, 9, 18)


def distance(decoded: np.ndarray, angles: np.ndarray, period: float = 360) -> np.ndarray:
    return np.abs(circular_difference(decoded, angles, period))


def z_scored(patterns: np.ndarray, runs: np.ndarray) -> np.ndarray:
    by_run = pd.DataFrame(patterns).groupby(runs)
    return ((patterns - by_run.transform("mean")) / by_run.transform("std", ddof=0)).to_numpy()


def direct_classic(patterns: np.ndarray, angles: np.ndarray, **lasso: Any) -> np.ndarray:
    def channels(at: np.ndarray) -> np.ndarray:
        r = distance(at[:, None], np.arange(5, 360, 10))
        return np.where(r < 48.519, (0.5 + 0.5 * np.cos(np.pi * r / 48.519)) ** 7, 0)

    design, model = channels(angles), Lasso(0.001, fit_intercept=False, max_iter=10**6, **lasso)
    weights = np.array([model.fit(design, voxel).coef_ for voxel in patterns.T])
    responses = np.linalg.solve(weights.T @ weights, weights.T @ patterns.T)
    return (channels(np.arange(720) / 2) @ responses).T


def against_lasso() -> Rows:
    angles = np.random.default_rng(1).uniform(0, 360, 300)
    patterns = z_scored(simulate_patterns(angles, 1000, 0.3), np.zeros(300))
    model = InvertedEncoding(decoder="classic", n_jobs=1)
    ours = best_seconds(lambda: model.fit(patterns, angles).reconstruct(patterns))
    curves = model.reconstruct(patterns)
    for label, lasso in (
        ("default tolerance", {}),
        ("default tolerance, Gram matrix", {"precompute": True}),
        ("tolerance 1e-10, Gram matrix", {"precompute": True, "tol": 1e-10}),
    ):
        began = time.perf_counter()
        direct = direct_classic(patterns, angles, **lasso)
        seconds = time.perf_counter() - began
        yield [label, seconds, ours, seconds / ours, np.abs(curves - direct).max() / direct.max()]


def cross_validated(
    patterns: np.ndarray, angles: np.ndarray, runs: np.ndarray, **parameters: Any
) -> tuple[float, float]:
    """Mean error and seconds, leaving one run out, with the estimator's plain `fit`."""
    began, model, errors = time.perf_counter(), InvertedEncoding(n_jobs=1, **parameters), []
    for run in np.unique(runs):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model.fit(patterns[runs != run], angles[runs != run])
        errors += list(
            distance(model.predict(patterns[runs == run]), angles[runs == run], model.period)
        )
    return float(np.mean(errors)), time.perf_counter() - began


def against_peer(patterns: np.ndarray, angles: np.ndarray, runs: np.ndarray, period: float) -> Rows:
    results = {
        decoder: cross_validated(patterns, angles, runs, period=period, decoder=decoder)
        for decoder in ("bayes", "classic")
    }
    peer = run_peer(
        "iem_peer",
        patterns=patterns,
        degrees=angles * 360 / period,
        n_folds=np.unique(runs).size,
        channel_counts=PEER_CHANNELS,
    )
    for count, decoded, seconds in zip(
        PEER_CHANNELS, peer["decoded"], peer["seconds"], strict=True
    ):
        error = distance(decoded * period / 360, angles, period).mean()
        results[f"inverted-encoding, {count} channels"] = error, seconds
    for name, (error, seconds) in results.items():
        yield [name, error, error / results["bayes"][0], seconds, seconds / results["bayes"][1]]


def calibration(errors: np.ndarray, spreads: np.ndarray, intervals: np.ndarray) -> list[object]:
    thirds = np.array_split(errors[np.argsort(spreads)], 3)
    return [errors.mean(), 100 * np.mean(errors <= intervals), *(third.mean() for third in thirds)]


def simulated_calibration() -> Rows:
    for n_trials, n_voxels, snr in ((60, 200, 0.5), (300, 500, 0.15), (300, 1500, 0.2)):
        parts = []
        for seed in range(8):
            angles = np.random.default_rng(seed + 100).uniform(0, 360, n_trials + 500)
            train, test = np.split(simulate_patterns(angles, n_voxels, snr, seed), [n_trials])
            model = InvertedEncoding(n_jobs=1).fit(train, angles[:n_trials])
            errors = distance(model.predict(test), angles[n_trials:])
            parts.append([errors, model.predict_uncertainty(test), model.predict_interval(test)])
        yield [f"simulated, {n_trials} trials, {n_voxels} voxels", *calibration(*np.hstack(parts))]


def read_output(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(next(folder.rglob(f"*{name}_iem.tsv")), sep="\t")


def memory_study(folder: Path) -> Rows:
    simulate_memory(folder / "memory", MemoryStudy())
    options = ("--feature-column", "angle", "--train-task", "encoding", "--test-task", "memory")
    options += ("--atlas", str(folder / "memory/truth/regions.nii.gz"), "--no-report", "-q")
    measure_command("iem", folder / "memory", folder / "out", "participant", *options)
    summary = read_output(folder / "out", "Summary").dropna()
    for roi, rows in summary.groupby("roi", sort=False):
        delay = rows[rows.time.between(7, 15)]
        found = ", ".join(f"{time:g}" for time in rows.time[rows.p_corrected < 0.05]) or "none"
        yield [roi, delay.error.mean(), delay.null_error.mean(), delay.fidelity.mean(), found]


def orientation(data: Path, folder: Path, header: list[str]) -> list[object]:
    """Print the comparison on real data, and return its row of the calibration table."""
    files = ("-i", data / "patterns.tsv", "--trials", data / "trials.tsv", "-d", folder)
    options = ("--feature-column", "orientation", "--period", 180, "-j", 1, "--no-report", "-q")
    cost, decoded = measure_command("iem", *files, *options), read_output(folder, "Trials")
    runs, angles = decoded.run.to_numpy(), decoded.true.to_numpy()
    patterns = z_scored(np.loadtxt(data / "patterns.tsv", skiprows=1), runs)
    shuffled = [
        cross_validated(patterns, angles[shuffle], runs, period=180)[0]
        for shuffle in shuffles_within(runs, 5, seed=0)
    ]
    rows = [
        *against_peer(patterns, angles, runs, 180),
        ["bayes, the whole command", decoded.error.mean(), "", cost.seconds, ""],
        ["bayes, trained on shuffled angles (mean of 5)", np.mean(shuffled), "", "", ""],
    ]
    print_table("Orientations in V1 (Sadil, psadil/nmmr), leaving one of 18 runs out", header, rows)
    columns = decoded[["error", "uncertainty", "interval90"]].to_numpy().T
    return ["orientations in V1", *calibration(*columns)]


def main() -> None:
    header = ["Decoder", "Mean error (°)", "× bayes", "Seconds", "× bayes"]
    with single_threaded_blas(), tempfile.TemporaryDirectory() as folder:
        print_table(
            "classic against scikit-learn's Lasso per voxel: 300 trials, 1,000 voxels, one core",
            ["Lasso", "Its seconds", "Our seconds", "Times faster", "Largest difference / peak"],
            against_lasso(),
        )
        data = real_data()
        real = [orientation(data / "orientation", Path(folder, "v1"), header)] if data else []
        angles, runs = np.random.default_rng(1).uniform(0, 360, 300), np.arange(300) // 30
        print_table(
            "Simulated: 300 trials, 1,000 voxels, period 360, leaving one of 10 runs out",
            header,
            # Not z-scored: the peer falls to chance here once the voxels' means are removed.
            against_peer(simulate_patterns(angles, 1000, 0.15), angles, runs, 360),
        )
        print_table(
            "Calibration of bayes, and the mean error (°) by thirds of uncertainty",
            ["Data", "Mean error (°)", "In the 90% interval (%)", "Surest", "Middle", "Least sure"],
            [*simulated_calibration(), *real],
        )
        print_table(
            "The simulated working-memory study, single scans from 7 to 15 s",
            ["ROI", "Error (°)", "Shuffled (°)", "Fidelity", "Times with corrected p < 0.05 (s)"],
            memory_study(Path(folder)),
        )


if __name__ == "__main__":
    main()
