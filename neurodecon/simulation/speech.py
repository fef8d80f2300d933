"""Scalp potentials that follow a speech-like envelope and its word onsets, in plain files."""

from pathlib import Path

import numpy as np

from neurodecon.simulation.files import save_json, save_table, start_dataset

RATE = 64.0
_LAGS = np.arange(27) / RATE
# From the front of the head to the back, with how strongly each follows the stimulus.
_GAINS = {"Fz": 0.9, "FCz": 1.0, "Cz": 0.8, "C3": 0.55, "C4": 0.6, "Pz": 0.3, "O1": 0.0, "O2": 0.0}


def _peak(seconds: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((_LAGS - seconds) / width) ** 2)


def _kernels() -> dict[str, np.ndarray]:
    return {
        "envelope": 0.6 * _peak(0.05, 0.015) - _peak(0.1, 0.02) + 0.8 * _peak(0.18, 0.03),
        "word_onset": -1.2 * _peak(0.3, 0.045),
    }


def _smoothed(noise: np.ndarray, n_samples: int) -> np.ndarray:
    decay = np.exp(-np.arange(6 * n_samples) / n_samples)
    return np.convolve(noise, decay / np.linalg.norm(decay))[: noise.size]


def simulate_speech(root: Path, n_trials: int = 5, seed: int = 0) -> tuple[list[Path], list[Path]]:
    """Write trials of about a minute, and `truth/weights.tsv`; return the responses and stimuli."""
    start_dataset(root, "Simulated responses to speech")
    rng, kernels = np.random.default_rng(seed), _kernels()
    responses = [root / f"trial{k}_response.tsv" for k in range(1, n_trials + 1)]
    stimuli = [root / f"trial{k}_stimulus.tsv" for k in range(1, n_trials + 1)]
    for response, stimulus in zip(responses, stimuli, strict=True):
        size = int(rng.uniform(50, 70) * RATE)
        features = {
            "envelope": np.maximum(_smoothed(rng.normal(size=size), 3) + 0.5, 0),
            "word_onset": (rng.random(size) < 3 / RATE).astype(float),
        }
        evoked = sum(np.convolve(features[name], kernels[name])[:size] for name in kernels)
        channels = {
            name: gain * evoked + 2 * _smoothed(rng.normal(size=size), 4) + rng.normal(size=size)
            for name, gain in _GAINS.items()
        }
        for path, columns in ((response, channels), (stimulus, features)):
            save_table(path, {name: values.round(4) for name, values in columns.items()})
            save_json(path.with_suffix(".json"), {"SamplingFrequency": RATE})
    weights = np.concatenate(list(kernels.values()))
    index = {"feature": np.repeat(list(kernels), _LAGS.size), "lag": np.tile(_LAGS, len(kernels))}
    save_table(
        root / "truth" / "weights.tsv",
        index | {name: gain * weights for name, gain in _GAINS.items()},
    )
    return responses, stimuli
