"""How unlikely an event is, if its series holds nothing but stationary Gaussian noise.

Two tests must both pass. The series as a whole must be likelier with activity than under the
best-fitting noise of a wide family. That ratio of likelihoods exceeds x with a probability of at
most 1/x, so it needs no simulation. And the event must stand out from what the others leave.
"""

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr

from neurodecon.solvers.adaptive.gaussian import GaussianModel
from neurodecon.solvers.adaptive.model import Model
from neurodecon.solvers.adaptive.sampling.prior import LEAST_NOISE_POWER, ar_spectrum

# Noise is AR(1) or 1/f^a, mixed with white. The steps are fine enough not to matter.
_AUTOCORRELATIONS = np.tanh(np.linspace(-0.6, 2.4, 31))
_EXPONENTS = np.linspace(0.5, 2, 7)
_WHITE_SHARES = np.array([0, 0.03, 0.07, 0.15, 0.25, 0.35, 0.5, 0.65, 0.8])
# Unfiltered series hold at least a few hundredths of their mean power at the highest frequencies.
_LEAST_FAST_POWER = 0.003


def lacks_fast_noise(data: np.ndarray) -> bool:
    """Whether (scans, series) were low-pass filtered, so that no noise of the family fits them."""
    power = np.abs(np.fft.rfft(data * np.hanning(len(data))[:, None], axis=0)) ** 2
    fast = power[3 * len(power) // 4 :].mean(axis=0)
    return bool(np.mean(fast < _LEAST_FAST_POWER * power.mean(axis=0)) > 0.5)


@lru_cache(maxsize=4)
def _noise_family(gaussian: GaussianModel) -> tuple[np.ndarray, np.ndarray]:
    power_laws = np.maximum(np.arange(gaussian.kept.size), 0.5) ** -_EXPONENTS[:, None]
    power_laws /= power_laws @ gaussian.kept[:, None] / gaussian.freedom
    coloured = np.vstack([ar_spectrum(_AUTOCORRELATIONS, gaussian.cosine), power_laws])
    spectra = np.vstack([white + (1 - white) * coloured for white in _WHITE_SHARES])
    return (1 / spectra).T.astype(np.float32), -0.5 * np.log(spectra) @ gaussian.kept


def noise_likelihoods(gaussian: GaussianModel, modes: np.ndarray) -> np.ndarray:
    """(series, noises): the log likelihood of each noise of the family."""
    precisions, volumes = _noise_family(gaussian)
    power = modes * modes
    power += LEAST_NOISE_POWER * power.mean(axis=1, keepdims=True) + np.float32(1e-20)
    return volumes - gaussian.freedom / 2 * np.log(power @ precisions)


@lru_cache(maxsize=4)
def _box_energies(gaussian: GaussianModel, longest: int) -> np.ndarray:
    """(hypotheses, durations): a box's squared z-score, at a height and a misfit of 1."""
    n_scans, boxes = gaussian.kept.size, np.arange(longest) < np.arange(longest + 1)[:, None]
    responses = [np.convolve(box, gaussian.hrf) for box in boxes]
    powers = np.abs(np.fft.rfft(responses, 4 * n_scans)[:, : 2 * n_scans : 2]) ** 2
    return gaussian.weighted_sums(powers * gaussian.kept * gaussian.freedom / n_scans)


def stretches(events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series, first scan and length of each run of non-zeros of one sign, in order."""
    signs = np.zeros((len(events), events.shape[1] + 2), np.int8)
    np.subtract(events > 0, events < 0, out=signs[:, 1:-1], dtype=np.int8)
    series, scans = np.divmod(np.flatnonzero(signs[:, 1:] != signs[:, :-1]), signs.shape[1] - 1)
    begins = np.flatnonzero(signs[series, scans + 1])
    return series[begins], scans[begins], scans[begins + 1] - scans[begins]


def surprise(
    model: Model, modes: np.ndarray, events: np.ndarray, misfit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """-log p for each series as a whole, and at each scan of its events, corrected over time.

    `misfit` is that of the modes.
    """
    gaussian, marks, n_scans = model.gaussian, model.prior.marks, events.shape[1]
    series, _, lengths = stretches(events)
    inside = events != 0
    heights = np.bincount(np.repeat(np.arange(series.size), lengths), events[inside]) / lengths
    boxes = np.zeros_like(events)
    boxes[inside] = np.repeat(heights, lengths)
    response = gaussian.transform(model.cleared(gaussian.respond(boxes)))
    # The heights may have been shrunk.
    factor = np.vecdot(modes, response) / np.maximum(np.vecdot(response, response), 1e-20)

    left = gaussian.misfit(np.square(modes - factor[:, None] * response))
    weights, evidence = gaussian.weigh(left, gaussian.usual_prior)
    weights /= left
    longest = marks.longest
    energy = (weights @ _box_energies(gaussian, longest))[series, np.minimum(lengths, longest)]
    z = np.maximum(factor[series], 0) * np.abs(heights) * np.sqrt(energy)

    # The events were chosen to fit, so each pays for its onset, its length and its height.
    counts = np.bincount(series, minlength=len(events))
    prices = 1 + np.log(n_scans / counts[series] * 2 * np.where(lengths > 1, longest, 1))
    prices += (1 + np.log1p(z * z)) / 2
    with_events = evidence - np.bincount(series, prices, len(events))
    with_events -= 2 * np.log(counts + 2)
    without = gaussian.weigh(misfit, gaussian.usual_prior)[1]
    either = np.logaddexp(with_events, without) - np.log(2)
    whole = either - noise_likelihoods(gaussian, modes).max(axis=1)

    single = -log_ndtr(-z) - np.log(2 * n_scans * longest)
    per_scan = np.zeros_like(events)
    per_scan[inside] = np.repeat(np.maximum(np.minimum(single, whole[series]), 0), lengths)
    return whole, per_scan
