"""Activity that is either at rest or on, from its Gaussian posterior.

Each scan's Gaussian prior is divided out of its posterior, which leaves a noisy reading of that
scan. A two-level prior of the same variance takes its place: one step of expectation propagation.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from neurodecon.solvers.adaptive.gaussian import normalised

# The share of the run that may be on. Each is as likely as the next.
_DUTIES = np.array([0.1, 0.2, 0.35, 0.5, 0.7], np.float32)[:, None, None]
# The heights' standard deviation over their mean, at which 1 in 160 would lie below rest.
_SPREAD = 0.4
# Readings of nearby scans share their errors. About one in this many seconds is independent.
_SECONDS_PER_READING = 4.0
_SUREST = np.float32(10)  # a scan counts e times less as rest for each tenth that it may be on


class Levels(NamedTuple):
    """Both are (series, scans)."""

    activity: np.ndarray  # never far below 0
    on: np.ndarray  # the probability that a scan is not at rest

    @property
    def rest(self) -> np.ndarray:
        """The mean activity where rest is surest. In a series that shows nothing, that is all."""
        return np.vecdot(normalised(_SUREST * -self.on), self.activity)[:, None]

    def events(self, n_seen: int) -> np.ndarray:
        """The height of the first `n_seen` scans, where they are more likely on than not."""
        events = (
            (self.on > 0.5) * np.maximum(self.activity - self.rest, 0) / np.maximum(self.on, 0.5)
        )
        events[:, n_seen:] = 0
        return events


def _step(mean: np.ndarray, variance: np.ndarray, tr: float) -> Levels:
    seen = np.maximum(np.vecdot(mean, mean)[:, None] / mean.shape[1], 1e-6 * variance + 1e-20)
    scale, error = np.sqrt(seen + variance), np.maximum(variance / seen, 1e-4)
    height = 1 / np.sqrt(_DUTIES * (1 + _SPREAD**2) - _DUTIES**2)
    reading = mean * (scale / seen) + _DUTIES * height  # in units of `scale`, from rest
    spread = (_SPREAD * height) ** 2
    at_rest = np.log((1 - _DUTIES) / np.sqrt(error)) - reading**2 * (0.5 / error)
    reading -= height
    when_on = np.log(_DUTIES / np.sqrt(error + spread)) - reading**2 * (0.5 / (error + spread))
    odds = np.exp(np.clip(at_rest - when_on, -30, 30))
    on = 1 / (1 + odds)
    evidence = np.maximum(at_rest, when_on - np.log(on)).sum(axis=2, keepdims=True)
    on *= normalised(evidence * min(tr / _SECONDS_PER_READING, 1), axis=0)
    activity = (on * (height + reading * (spread / (spread + error)))).sum(axis=0)
    return Levels(activity * scale, on.sum(axis=0))


def two_levels(mean: np.ndarray, variance: np.ndarray, tr: float, kept: np.ndarray) -> Levels:
    """`kept` says how much of each cosine mode the data still hold."""
    levels = _step(mean, variance, tr)
    lost = kept < 0.5 * np.median(kept)
    lost[0] = False
    if not lost.any():
        return levels
    # Rest is flat, which tells what the high-pass filter took.
    slow = idct(dct(levels.activity - mean, norm="ortho") * lost, norm="ortho")
    return _step(mean + slow, variance, tr)
