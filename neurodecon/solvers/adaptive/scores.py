"""Two scores of a series, each of which weighs one explanation of it against another.

The *score of brief events* is the log likelihood ratio of a few events over whatever spectrum fits
the series. The *score of ongoing activity* is the log Bayes factor of a response to Gaussian
activity over noise alone.
"""

from typing import NamedTuple

import numpy as np

from neurodecon.solvers.adaptive.gaussian import TINY, GaussianModel, GaussianPosterior
from neurodecon.solvers.adaptive.model import Model
from neurodecon.solvers.adaptive.peaks import (
    event_reach,
    is_peak,
    rising_skew,
    skewness,
    standardised,
)

_LEAST_SKEW, _LOWEST_SCORE = 1.0, -10.0  # a series with less skew gets that score untried
LEAST_PEAK = 2.3  # the z-score from which a peak is kept out of the background's spectrum
_SECONDS_PER_ONSET = 2.0  # between onsets whose responses can be told apart
_ODDS_OF_RISES = 9.0  # over falls


class Brief(NamedTuple):
    """How far brief events stand out in each series."""

    skew: np.ndarray
    match: np.ndarray  # (series, scans): the standardised matched filter


def look_for_events(model: Model, modes: np.ndarray, wiener: GaussianPosterior) -> Brief:
    match = standardised(model.gaussian.matched_filter(modes, wiener.precision))
    return Brief(skewness(match, model.tr), match)


def score_brief_events(
    model: Model, modes: np.ndarray, wiener: GaussianPosterior, brief: Brief
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood ratio of a few events over none, less a price for choosing their times.

    The events lie at the matched filter's high peaks. Also returns the precision, in bands, of the
    background without them, as they would raise the very spectrum that they are measured against.
    """
    gaussian, (sign, skew) = model.gaussian, rising_skew(brief.skew)
    rows = np.flatnonzero(skew > _LEAST_SKEW)
    match = sign[rows] * brief.match[rows]
    peaks = match * (is_peak(match, event_reach(model.tr)) & (match > LEAST_PEAK))
    response = model.response(peaks)
    weighted = response * wiener.precision[rows]
    height = np.vecdot(modes[rows], weighted) / (np.vecdot(response, weighted) + TINY)
    background = gaussian.fit_spectra(np.square(modes[rows] - height[:, None] * response))

    counts = np.maximum(np.count_nonzero(peaks, axis=1), 1)
    price = counts * (1 + np.log(modes.shape[1] * model.tr / _SECONDS_PER_ONSET / counts))
    price += np.log(_ODDS_OF_RISES) * (sign[rows, 0] < 0)
    ratio = background.evidence - gaussian.weigh(wiener.misfit[rows]).evidence
    scores = np.full(len(modes), _LOWEST_SCORE)
    scores[rows] = np.maximum(ratio - price, _LOWEST_SCORE)
    precision = np.zeros((len(modes), gaussian.n_bands), np.float32)
    precision[rows] = gaussian.precision(background)
    return scores, precision


def score_ongoing_activity(
    gaussian: GaussianModel, misfit: np.ndarray, noise: np.ndarray | None = None
) -> np.ndarray:
    """The log Bayes factor of activity, given the probability of each noise of the family.

    If nothing else shows those, the noises that fit the series itself get half, which is cautious.
    """
    alone, n_noises = misfit[:, gaussian.noise_alone], gaussian.shape[1]
    if noise is None:
        even = np.full((1, n_noises), 1 / n_noises, np.float32)
        noise = (gaussian.weigh(alone, even, activity=0.0).weights + even) / 2
    without = gaussian.weigh(alone, noise, activity=0.0).evidence
    return gaussian.weigh(misfit, noise, activity=1.0).evidence - without
