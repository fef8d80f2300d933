"""Activity as separate events: which series are sampled, how long, and what their draws say.

Every series has two estimates of its activity: the Wiener filters' and the sampler's. The
*sampler's share* says how far the second takes the place of the first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from neurodecon.solvers.adaptive.gaussian import LEAST_NOISE_POWER, TINY, GaussianPosterior
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.peaks import rising_skew
from neurodecon.solvers.adaptive.sampling.sampler import run_chains
from neurodecon.solvers.adaptive.sampling.tally import Tally

# A series' score is its skew, plus this much of the chains' support for its events. The log odds
# that it holds events are even at this score, which simulated noise passes in a few series out of
# 100, and rise by this much per unit.
_SUPPORT_WEIGHT, _EVEN_SCORE, _ODDS_PER_SCORE = 0.2, 3.6, 1.6
_SKEWNESS_OF_FALLS = -1.5  # that of two levels, when the lower one takes a fifth of the run
_ALL_BRIEF = 0.8  # the share of the response that chains give to brief events if there is no other
_LEAST_SHARE = 0.25  # of the sampler, from which a series' events are the sampler's
_SCATTER_OF_FITS = 25.0  # in log likelihood; a chain further below the best one is left out
_SHORT_CHAIN, _LONG_CHAIN = range(1), range(1, 4)  # the rounds that count


class Effort(NamedTuple):
    least_skew: float  # below which a series gets no chain
    full_skew: float  # up to which the sampler's share is phased in
    n_chains: int  # long ones, for a series in which a short chain finds brief events
    budget: float  # the values that they may cover in a run: a few seconds' work
    fewest_chains: int = 0  # whatever the budget

    def within_budget(self, n_series: int, n_scans: int) -> "Effort":
        affordable = max(self.budget / (n_series * n_scans), self.fewest_chains)
        return self._replace(n_chains=int(min(self.n_chains, affordable)))


# Two seeds then differ by a tenth or less. Below a skew of 1 a chain hardly ever reaches a score
# that counts. Courses are few and speak for many series, and they leave less to the remainders.
ALONE = Effort(least_skew=1.0, full_skew=1.1, n_chains=6, budget=2e7)
COURSE = Effort(least_skew=1.5, full_skew=3.0, n_chains=5, budget=3e6, fewest_chains=1)
REMAINDER = Effort(least_skew=1.75, full_skew=2.0, n_chains=2, budget=3e6)


class Estimate(NamedTuple):
    """Both estimates, weighted. The first five are (series, scans), and the rest (series, 1)."""

    smooth: np.ndarray  # the Wiener filters' part of the activity
    sharp: np.ndarray  # the sampler's part
    variance: np.ndarray  # of their sum
    chance: np.ndarray  # these two are as in `Tally`, and 0 where the sampler has little share
    unshrunk: np.ndarray
    smooth_variance: np.ndarray
    sampler_share: np.ndarray
    sparsity: np.ndarray  # the share of the response that is put down to brief events
    noise_power: np.ndarray
    autocorrelation: np.ndarray


def has_rare_falls(activity: np.ndarray) -> np.ndarray:
    """(series, 1): whether the activity's low values are too rare to be its rest."""
    centred = activity - activity.mean(axis=1, keepdims=True)
    squares = centred * centred
    cubes = np.vecdot(squares, centred)[:, None] / centred.shape[1]
    return cubes < _SKEWNESS_OF_FALLS * squares.mean(axis=1, keepdims=True) ** 1.5


def _seeds(modes: np.ndarray, seed: int) -> np.ndarray:
    """A seed from each series' own signs, so that its place among the others does not matter."""
    signs = np.packbits(modes > 1e-3, axis=1)
    salt = np.random.default_rng(seed).integers(1 << 32, size=signs.shape[1], dtype=np.uint32)
    return signs @ salt


def _judge(
    model: Model, skew: np.ndarray, means: Tally
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probability that each series holds events, and the power of the brief ones and of all.

    The brief ones count each by itself, so a train that acts as a sustained event has little share.
    """
    gaussian, score = model.gaussian, skew[:, None] + _SUPPORT_WEIGHT * means.support
    squares = np.vecdot(means.brief, means.brief / (means.chance + TINY))[:, None]
    response = gaussian.respond(means.brief + means.sustained)
    whole = response.var(axis=1, keepdims=True)
    brief = np.minimum(squares * np.float32(gaussian.hrf @ gaussian.hrf / response.shape[1]), whole)
    return expit(_ODDS_PER_SCORE * (score - _EVEN_SCORE)), brief, whole


def _average_chains(
    model: Model, modes: np.ndarray, skew: np.ndarray, settings: AdaptiveSettings, n_chains: int
) -> Tally:
    """A short chain for each series, and long ones instead where the sampler may get a share."""
    seeds = _seeds(modes, settings.seed)
    means = run_chains(model, modes, seeds, settings.positive, _SHORT_CHAIN)
    probability, brief, whole = _judge(model, skew, means)
    rows = np.flatnonzero(probability * brief > _LEAST_SHARE / 3 * whole)
    if rows.size and n_chains:
        seeds = (seeds[rows, None] + np.arange(1, n_chains + 1, dtype=np.uint32)).ravel()
        modes = np.repeat(modes[rows], n_chains, axis=0)
        longer = run_chains(model, modes, seeds, settings.positive, _LONG_CHAIN)
        # In a clean series a chain can stay in a poor explanation, such as a box for a quick train.
        fits = longer.fit.reshape(rows.size, 1, n_chains)
        is_kept = fits >= fits.max(axis=2, keepdims=True) - _SCATTER_OF_FITS
        weights = is_kept / is_kept.sum(axis=2, keepdims=True, dtype=np.float32)
        for mean, found in zip(means, longer, strict=True):
            mean[rows] = (weights @ found.reshape(rows.size, n_chains, -1))[:, 0]
    return means


def sample_events(
    model: Model,
    modes: np.ndarray,
    wiener: GaussianPosterior,
    skew: np.ndarray,
    settings: AdaptiveSettings,
    effort: Effort,
) -> Estimate:
    """Sample the (series, modes) that are skewed enough, and weigh the draws against `wiener`."""
    estimate = Estimate(
        smooth=wiener.activity.copy(),
        sharp=np.zeros_like(modes),
        variance=np.repeat(wiener.variance, modes.shape[1], axis=1),
        chance=np.zeros_like(modes),
        unshrunk=np.zeros_like(modes),
        smooth_variance=wiener.variance.copy(),
        sampler_share=np.zeros_like(wiener.variance),
        sparsity=np.zeros_like(wiener.variance),
        noise_power=wiener.noise_power.copy(),
        autocorrelation=wiener.autocorrelation.copy(),
    )
    sign, skew = rising_skew(np.maximum(skew, 0) if settings.positive else skew)
    varies = np.vecdot(modes, modes) > LEAST_NOISE_POWER * modes.shape[1]
    rows = np.flatnonzero((skew >= effort.least_skew) & varies)
    if not rows.size:
        return estimate

    sign, skew, smooth = sign[rows], skew[rows], wiener.activity[rows]
    means = _average_chains(model, sign * modes[rows], skew, settings, effort.n_chains)
    events = sign * (means.brief + means.sustained)
    rest = model.gaussian.posterior(modes[rows] - model.response(events))
    probability, brief, whole = _judge(model, skew, means)
    # A chain can take the pauses of sustained activity for falls.
    probability *= (sign > 0) | has_rare_falls(smooth)
    brief_share = brief / (whole + rest.response_variance + TINY)
    # A wrong HRF turns smooth activity into spikes, and leaves slow residuals. So single scans
    # are believed as far as brief events make up the response and leave nothing but noise.
    harmless = np.maximum(rest.noise_power, brief / 10)
    believed = brief_share * harmless / (harmless + rest.response_variance)
    believed = np.minimum(believed / _ALL_BRIEF, 1)
    phase = np.interp(skew, (effort.least_skew, effort.full_skew), (0, 1)).astype(np.float32)
    share, sampled = probability * believed * phase[:, None], events + rest.activity

    # An event is at a scan or is not, and its height is known as well as the noise allows.
    chance = np.clip(means.chance + means.sustained_chance, 1e-4, 1)
    energy = (rest.precision @ model.gaussian.response_power())[:, None]
    variance = events * events * (1 / chance - 1) + chance / energy + rest.variance
    # That of a mixture: each estimate's own variance, and their disagreement.
    variance += (1 - share) * (sampled - smooth) ** 2
    estimate.variance[rows] = (1 - share) * wiener.variance[rows] + share * variance
    estimate.smooth[rows], estimate.sharp[rows] = (1 - share) * smooth, share * sampled
    estimate.smooth_variance[rows] *= (1 - share) ** 2
    has_box, is_trusted = means.sustained_chance > 0.5, share > _LEAST_SHARE
    estimate.chance[rows] = (means.chance + has_box * means.sustained_chance) * is_trusted
    estimate.unshrunk[rows] = (means.unshrunk + has_box * means.sustained) * (sign * is_trusted)
    estimate.sampler_share[rows], estimate.sparsity[rows] = share, probability * brief_share
    estimate.noise_power[rows] += probability * (means.noise_power - wiener.noise_power[rows])
    change = means.autocorrelation - wiener.autocorrelation[rows]
    estimate.autocorrelation[rows] += probability * change
    return estimate
