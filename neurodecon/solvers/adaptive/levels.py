"""Activity that is either at rest or on, from its Gaussian posterior.

Each scan's Gaussian prior is divided out of its posterior, which leaves a noisy reading of that
scan. A two-level prior of the same variance takes its place: one step of expectation propagation.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from neurodecon.solvers.kernels.compiled import bare_kernel
from neurodecon.solvers.kernels.simd import singles
from neurodecon.solvers.kernels.simd_math import exp, log

# The share of the run that may be on. Each is as likely as the next.
DUTIES = np.array([0.1, 0.2, 0.35, 0.5, 0.7])
# The heights' standard deviation over their mean, at which 1 in 160 would lie below rest.
SPREAD = 0.4
# Readings of nearby scans share their errors. About one in this many seconds is independent.
SECONDS_PER_READING = 4.0
_SUREST = float32(10)  # a scan counts e times less as rest for each tenth that it may be on
_ONE, _ZERO = float32(1), float32(0)


class Levels(NamedTuple):
    activity: np.ndarray  # (series, scans), never far below 0
    on: np.ndarray  # likewise: the probability that a scan is not at rest
    # (series, 1): the mean activity where rest is surest. In a blank series, that is all.
    rest: np.ndarray

    def events(self, n_seen: int) -> np.ndarray:
        """The height of the first `n_seen` scans, where they are more likely on than not."""
        events = np.maximum(self.activity - self.rest, 0)
        events *= self.on > 0.5
        events /= np.maximum(self.on, 0.5)
        events[:, n_seen:] = 0
        return events


@bare_kernel
def _read(
    mean: np.ndarray, terms: np.ndarray, worth: float32, room: np.ndarray, found: Levels
) -> None:
    """`terms` is (series, duties, 8), and `room` (2, scans). The duties are averaged on the way."""
    n_scans = uint64(mean.shape[1])
    for i in range(len(mean)):
        greatest, mass = float32(-np.inf), _ZERO
        for duty in range(terms.shape[1]):
            gain, shift, height, share, rest_base, rest_fall, on_base, on_fall = terms[i, duty]
            evidence = _ZERO
            # Short loops let the processor work on many scans at once.
            for t in range(n_scans):
                reading = mean[i, t] * gain + shift
                when_on = on_base - on_fall * (reading - height) * (reading - height)
                room[0, t] = rest_base - rest_fall * reading * reading - when_on
                evidence += when_on
            for t in range(n_scans):
                room[1, t] = _ONE + exp(room[0, t])
            for t in range(n_scans):
                evidence += max(room[0, t], log(room[1, t]))
            evidence *= worth
            old, new = exp(greatest - evidence), exp(evidence - greatest)
            old, new = (old, _ONE) if evidence > greatest else (_ONE, new)
            greatest, mass = max(greatest, evidence), mass * old + new
            new /= mass
            for t in range(n_scans):
                on = _ONE / room[1, t]
                size = height + share * (mean[i, t] * gain + shift - height)
                found.on[i, t] += new * (on - found.on[i, t])
                found.activity[i, t] += new * (on * size - found.activity[i, t])
        mass = level = _ZERO
        for t in range(n_scans):
            weight = exp(-_SUREST * found.on[i, t])
            mass, level = mass + weight, level + weight * found.activity[i, t]
        found.rest[i, 0] = level / mass


def _step(mean: np.ndarray, variance: np.ndarray, tr: float) -> Levels:
    seen = np.maximum(np.vecdot(mean, mean)[:, None] / mean.shape[1], 1e-6 * variance + 1e-20)
    scale, error = np.sqrt(seen + variance), np.maximum(variance / seen, 1e-4)
    # Readings are in units of `scale`, from rest.
    height = 1 / np.sqrt(DUTIES * (1 + SPREAD**2) - DUTIES**2)
    spread = (SPREAD * height) ** 2
    terms = np.broadcast_arrays(
        *(scale / seen, DUTIES * height, height, spread / (spread + error)),
        *(np.log((1 - DUTIES) / np.sqrt(error)), 0.5 / error),
        *(np.log(DUTIES / np.sqrt(error + spread)), 0.5 / (error + spread)),
    )
    found = Levels(*(np.zeros(shape, float32) for shape in (mean.shape, mean.shape, scale.shape)))
    room, worth = np.empty((2, mean.shape[1]), float32), float32(min(tr / SECONDS_PER_READING, 1))
    _read(singles(mean), np.stack(terms, -1, dtype=float32), worth, room, found)
    for values in (found.activity, found.rest):
        values *= scale
    return found


def two_levels(mean: np.ndarray, variance: np.ndarray, tr: float, lost: np.ndarray) -> Levels:
    """`lost` holds orthonormal rows that span what the high-pass filter took."""
    levels = _step(mean, variance, tr)
    if not lost.size:
        return levels
    # Rest is flat, which tells what is missing.
    return _step(mean + (levels.activity - mean) @ lost.T @ lost, variance, tr)
