"""The sampler's prior: which events there can be, how often, and how large.

An event is a box of constant activity. Its *mark* stands for its duration and its kind. Mark 0 is
no event, marks 1 and 2 are brief events of a typical and of any size, and the rest are sustained.
Events of each kind come as a Poisson process, whose rate has a gamma prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from neurodecon.solvers.adaptive.gaussian import GaussianModel
from neurodecon.solvers.kernels.simd import SINGLES

TYPICAL, ATYPICAL, SUSTAINED = range(3)
# For each kind: the seconds between its events, the shape of the prior on that rate, and the mean
# and standard deviation of its responses' peaks, in units of the series' typical peak.
_KINDS = np.array([(80, 3.0, 1, 0.25), (3000, 0.2, 0, 1.0), (200, 0.4, 1, 0.5)])
# In the same units. Smaller responses are left to the background, or a clean series whose HRF is a
# little off would be paved with events.
_LEAST_PEAK = 0.2
_SUSTAINED_SECONDS = (3.0, 32.0)
POOL_SIZE = 1 << 13  # of random numbers, which are drawn ahead and stay in the cache


class EventPrior(NamedTuple):
    """The first six have a value for each mark."""

    duration: np.ndarray  # in scans
    kind: np.ndarray
    centre: np.ndarray  # of its height, in units of the series' typical height
    spread: np.ndarray
    least: np.ndarray
    log_rate: np.ndarray  # its prior odds at one scan, less `log_counts`
    # (kinds, counts): so many events of a kind, plus the shape of the prior on its rate, as a log
    log_counts: np.ndarray
    n_onsets: int  # later scans have too little of their response inside the run
    # With H the convolution with the HRF, and Σ⁻¹ a precision of 1 in one band of frequencies:
    overlap: np.ndarray  # (bands, lags): the running sum of a row of HᵀΣ⁻¹H, centred
    energy: np.ndarray  # (bands, durations): xᵀHᵀΣ⁻¹Hx, for a box x of height 1
    gumbel: np.ndarray  # each pool is read in stretches, which begin at random places
    normal: np.ndarray


def _overlaps(gaussian: GaussianModel, longest: int) -> tuple[np.ndarray, np.ndarray]:
    n_scans = gaussian.kept.size
    # A mode that the nuisance took a part of counts as over a half. With less, heights would
    # overshoot in the rest of it by more than their error, and grow from round to round.
    counts = np.maximum(gaussian.kept, 0.6) * gaussian.is_seen
    gain = np.abs(np.fft.rfft(gaussian.hrf, 2 * n_scans)[:-1]) ** 2 * counts
    gram = np.fft.irfft(gaussian.at_modes(np.eye(gaussian.n_bands)) * gain, 2 * n_scans)
    reach = n_scans + longest + SINGLES
    overlap = np.cumsum(gram.take(range(-reach, reach), axis=1, mode="wrap"), axis=1)
    energy = np.cumsum(np.cumsum(2 * gram[:, :longest], axis=1) - gram[:, :1], axis=1)
    return overlap.astype(np.float32), np.pad(energy, ((0, 0), (1, 0))).astype(np.float32)


def build_prior(gaussian: GaussianModel, tr: float) -> EventPrior:
    hrf, n_scans = gaussian.hrf, gaussian.kept.size
    n_onsets = max(n_scans - int(np.argmax(np.abs(hrf))) - 1, 1)
    longest = max(2, min(round(_SUSTAINED_SECONDS[1] / tr), n_scans // 3))
    sustained = np.arange(np.clip(round(_SUSTAINED_SECONDS[0] / tr), 2, longest), longest + 1)
    duration = np.r_[1, 1, 1, sustained]
    kind = np.r_[TYPICAL, TYPICAL, ATYPICAL, np.full(sustained.size, SUSTAINED)]
    share_of_kind = np.r_[1, 1, 1, sustained**-0.5 / np.sum(sustained**-0.5)]
    seconds_apart, shape, centre, spread = _KINDS.T
    rates = 1 / (n_onsets + shape * seconds_apart / tr)
    peaks = np.array([np.abs(np.convolve(np.ones(n), hrf)).max() for n in duration])

    quantiles = np.random.default_rng(0).permutation(np.arange(POOL_SIZE) + 0.5) / POOL_SIZE
    quantiles = np.resize(quantiles, POOL_SIZE + SINGLES * duration.size)
    overlap, energy = _overlaps(gaussian, longest)
    return EventPrior(
        duration=duration,
        kind=kind,
        centre=(centre[kind] * peaks[0] / peaks).astype(np.float32),
        spread=(spread[kind] * peaks[0] / peaks).astype(np.float32),
        least=(_LEAST_PEAK * peaks[0] / peaks).astype(np.float32),
        log_rate=np.log(share_of_kind * rates[kind], dtype=np.float32),
        log_counts=np.log(shape[:, None] + np.arange(n_onsets + 1), dtype=np.float32),
        n_onsets=n_onsets,
        overlap=overlap,
        energy=energy,
        gumbel=-np.log(-np.log(quantiles)).astype(np.float32),
        normal=ndtri(quantiles).astype(np.float32),
    )
