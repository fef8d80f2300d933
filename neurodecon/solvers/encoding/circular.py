"""Angles on a circle. Solvers work in phases: radians, with one period as a full turn."""

from typing import NamedTuple

import numpy as np

TURN = 2 * np.pi
N_ANGLES = 720
PHASES = np.arange(N_ANGLES) * (TURN / N_ANGLES)


def to_phases(angles: np.ndarray, period: float) -> np.ndarray:
    """Phases in [0, 2π), rounded so that -10° and 350° are the very same number."""
    return np.round(np.asarray(angles, float) % period / period, 12) % 1 * TURN


def circular_difference(angles: np.ndarray, reference: np.ndarray, period: float) -> np.ndarray:
    """`angles - reference` the short way round, in [-period / 2, period / 2)."""
    return (angles - reference + period / 2) % period - period / 2


def count_distinct(phases: np.ndarray) -> int:
    return np.unique(np.round(phases / TURN * 1e6) % 1e6).size


def nearest_steps(phases: np.ndarray) -> np.ndarray:
    """Each phase's index in `PHASES`."""
    return np.round(phases * (N_ANGLES / TURN)).astype(int) % N_ANGLES


class Readout(NamedTuple):
    """What each reconstruction says, in radians."""

    moment: np.ndarray  # the mean of reconstruction × exp(i phase), a complex number
    phase: np.ndarray  # the circular mean
    spread: np.ndarray  # the circular standard deviation


def read_out(reconstructions: np.ndarray) -> Readout:
    """Summarise (trials, N_ANGLES) curves, which may dip below zero."""
    moment = reconstructions @ np.cos(PHASES) + 1j * (reconstructions @ np.sin(PHASES))
    mass = np.maximum(np.abs(reconstructions).sum(axis=1), np.finfo(float).tiny)
    resultant = np.clip(np.abs(moment) / mass, 1e-12, 1)
    return Readout(moment / N_ANGLES, np.angle(moment) % TURN, np.sqrt(-2 * np.log(resultant)))


def centred_on(reconstructions: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Roll each row so that its phase lies at column N_ANGLES / 2."""
    windows = np.lib.stride_tricks.sliding_window_view(np.tile(reconstructions, 2), N_ANGLES, 1)
    return windows[np.arange(len(phases)), nearest_steps(phases - np.pi)]


def credible_half_width(posteriors: np.ndarray, centres: np.ndarray, level: float) -> np.ndarray:
    """The distance to either side of `centres` that holds `level` of each posterior."""
    rolled, half = centred_on(posteriors, centres), N_ANGLES // 2
    by_distance = rolled[:, half::-1].copy()
    by_distance[:, 1:half] += rolled[:, half + 1 :]
    held = np.cumsum(by_distance, axis=1)
    steps = np.count_nonzero(held < level * held[:, -1:], axis=1)
    return np.minimum(steps + 0.5, half) * (TURN / N_ANGLES)
