"""Adaptive deconvolution: weigh a posterior with events against one without, and detect events.

docs/adaptive.md derives the method. Inside, arrays are float32 (series, scans) of unit variance.
"""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks
from neurodecon.solvers.adaptive import tally
from neurodecon.solvers.adaptive.gaussian import GaussianModel, GaussianPosterior, correlate
from neurodecon.solvers.adaptive.prior import PLAIN_NOISES, Prior, build_prior
from neurodecon.solvers.adaptive.sampler import SUPPORT_WEIGHT, Hints, Sampler

LOWEST_RATE, HIGHEST_RATE = 0.001, 0.5
_BLOCK_VALUES = 40_000  # a block's arrays then stay in the cache

# The score at which both posteriors weigh the same, and the log odds per unit of score.
_EVEN_SCORE, _ODDS_PER_SCORE = 3.6, 1.6

_EVENT_SECONDS = 1.5  # to either side of a brief event, within which its probability is pooled
_BLUR_SECONDS = 2.0
# Isolated events are half blurred when ongoing activity has this power over the noise's. In a
# very clean series, a part of the whole variance stands in for the noise.
_BLURRING_RATIO, _LEAST_YARDSTICK = 0.24, 0.15
_EPISODE_DOUBT = 0.2  # what the ratio gains if all events lie in episodes
_LEAN = 0.6


@dataclass(frozen=True)
class AdaptiveSettings:
    false_positive_rate: float = 0.05
    positive: bool = False
    debias: bool = False
    seed: int = 0

    def check(self) -> None:
        rate = self.false_positive_rate
        if not (isinstance(rate, Real) and LOWEST_RATE <= self.false_positive_rate <= HIGHEST_RATE):
            raise InputError(
                f"false_positive_rate must lie between {LOWEST_RATE} and {HIGHEST_RATE}, where it "
                f"is calibrated; got {rate!r}."
            )


class AdaptiveSolution(NamedTuple):
    """Three (scans, series) arrays in the data's units, and four of shape (series,)."""

    activity: np.ndarray
    uncertainty: np.ndarray
    events: np.ndarray
    noise: np.ndarray  # its standard deviation, at the last echo
    autocorrelation: np.ndarray
    sparsity: np.ndarray
    score: np.ndarray


def baseline_only(n_scans: int) -> np.ndarray:
    return np.full((n_scans, 1), n_scans**-0.5)


def _combine_echoes(echoes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The least noisy estimate of the first echo's BOLD from (echoes, scans, series)."""
    if len(echoes) == 1:
        return echoes[0]
    # High differences hold little of the response, so their power is mostly the echo's noise.
    noise = np.square(np.diff(echoes, 4, axis=1)).mean(axis=1)
    noise /= np.maximum(noise.max(axis=0), np.finfo(float).tiny)
    # An echo without noise is flat, and says nothing.
    weights = gains[:, None] / np.where(noise > 1e-12, noise, 1e12)
    return np.einsum("ktv,kv->tv", echoes, weights / (gains @ weights))


def _seeds(data: np.ndarray, seed: int) -> np.ndarray:
    """A seed from each series' own signs, so that its place among the others does not matter."""
    signs = np.packbits(data > 0, axis=1)
    salt = np.random.default_rng(seed).integers(1 << 32, size=signs.shape[1], dtype=np.uint32)
    return signs @ salt


def _hints(gaussian: GaussianPosterior, positive: bool) -> Hints:
    rising = gaussian.skew[:, 0].astype(float)
    # Falls of activity are the rarer kind, so they need more skew.
    falling = np.zeros_like(rising) if positive else np.maximum(-rising - 1, 0)
    plain = [rho for rho, _, _ in PLAIN_NOISES]
    return Hints(
        noise_row=np.abs(gaussian.autocorrelation - plain).argmin(axis=1),
        noise_power=gaussian.noise_power[:, 0].astype(float),
        sign=np.where(falling > 1, -1, 1),
        skew=np.maximum(rising, falling),
    )


def _lean(activity: np.ndarray, amount: np.ndarray | float) -> np.ndarray:
    """Bend Gaussian activity so that it rises from rest more readily than it falls below."""
    square = activity * activity
    return activity + amount * np.sqrt(square + 0.5 * square.mean(axis=1, keepdims=True))


def _blur(values: np.ndarray, tr: float) -> np.ndarray:
    reach = int(3 * _BLUR_SECONDS / tr)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) * tr / _BLUR_SECONDS) ** 2)
    return correlate(values, taps / taps.sum(), reach)


def _event_reach(tr: float) -> int:
    return max(1, round(_EVENT_SECONDS / tr))


def _pool(values: np.ndarray, reach: int) -> np.ndarray:
    return correlate(values, np.ones(2 * reach + 1), reach)


def _detect(scans: np.ndarray, tr: float) -> np.ndarray:
    """The events that are more likely than not, with their least-squares heights."""
    reach, at_scan, sustained = _event_reach(tr), scans[tally.BRIEF], scans[tally.SUSTAINED]
    brief = _pool(at_scan, reach)
    likely = brief + sustained > 0.5
    is_brief = likely & (brief > np.minimum(sustained, 0.5))
    rank = at_scan + np.float32(1e-3) * brief
    for lag in range(1, reach + 1):
        is_brief[:, lag:] &= rank[:, lag:] > rank[:, :-lag]
        is_brief[:, :-lag] &= rank[:, :-lag] >= rank[:, lag:]
    is_sustained = likely & (sustained > np.minimum(brief, 0.5))
    events = np.zeros_like(brief)
    # Where one draw holds two events in the window, the pooled probability counts both.
    sizes = _pool(scans[tally.BRIEF_SIZE], reach)[is_brief]
    events[is_brief] = sizes / np.minimum(brief[is_brief], 1)
    events[is_sustained] += scans[tally.SUSTAINED_SIZE][is_sustained] / np.minimum(
        sustained[is_sustained], 1
    )
    return events


def _event_activity(scans: np.ndarray, totals: np.ndarray, tr: float) -> np.ndarray:
    """The events' posterior mean, blurred where its detail leans on the HRF being exact."""
    isolated, episodes = scans[tally.ISOLATED], scans[tally.EPISODES]
    alone, together = (np.abs(part).sum(axis=1, keepdims=True) for part in (isolated, episodes))
    ratio = totals[tally.ONGOING_POWER] / np.maximum(totals[tally.NOISE_POWER], _LEAST_YARDSTICK)
    ratio += _EPISODE_DOUBT * together / np.maximum(alone + together, 1e-20)
    doubted = isolated * (ratio**3 / (ratio**3 + _BLURRING_RATIO**3))
    return isolated - doubted + _blur(episodes + doubted, tr)


def _uncertainty(
    prior: Prior,
    activity: np.ndarray,
    weight: np.ndarray,
    scans: np.ndarray,
    totals: np.ndarray,
    gaussian: GaussianPosterior,
) -> np.ndarray:
    """The root of the posterior's mean squared distance from `activity`."""
    mean = scans[tally.ISOLATED] + scans[tally.EPISODES]
    # A short chain does not visit every faint event that might be there.
    unvisited = 0.03 * totals[tally.NOISE_POWER] / np.float32(prior.hrf @ prior.hrf)
    variance = np.maximum(scans[tally.SQUARE] - mean * mean, unvisited) + totals[tally.UNRESOLVED]
    variance += (mean + scans[tally.ONGOING] - activity) ** 2
    variance *= weight
    variance += (1 - weight) * (gaussian.variance + (gaussian.activity - activity) ** 2)
    # The last scans' responses fall after the run, so they may be anything that the run shows.
    variance[:, prior.marks.n_onsets :] += (activity**2 + variance).mean(axis=1, keepdims=True)
    return np.sqrt(variance)


def _solve_block(
    prior: Prior,
    sampler: Sampler,
    without_events: GaussianModel,
    data: np.ndarray,
    settings: AdaptiveSettings,
    threshold: float,
) -> AdaptiveSolution:
    gaussian = without_events.posterior(data)
    hints = _hints(gaussian, settings.positive)
    scans, totals = sampler.means(data, _seeds(data, settings.seed), hints)
    score = hints.skew[:, None].astype(np.float32) + SUPPORT_WEIGHT * totals[tally.SUPPORT]
    weight = 1 / (1 + np.exp(_ODDS_PER_SCORE * (_EVEN_SCORE - np.minimum(score, 20))))

    events = _detect(scans, prior.tr)
    events[score[:, 0] <= threshold] = 0
    if settings.positive:
        np.maximum(events, 0, out=events)
        lean = np.ones_like(score)
    else:
        lean = _LEAN * np.sqrt(np.minimum(gaussian.noise_power, 1)) * np.tanh(gaussian.skew + 2)
    ongoing, fallback = _lean(scans[tally.ONGOING], lean), _lean(gaussian.activity, lean)
    activity = weight * (_event_activity(scans, totals, prior.tr) + ongoing)
    activity += (1 - weight) * fallback
    if settings.debias:
        near = _pool(events != 0, _event_reach(prior.tr)) > 0
        activity = np.where(near, events, activity)

    def weighted(with_events: np.ndarray, without: np.ndarray | float) -> np.ndarray:
        return (weight * with_events + (1 - weight) * without)[:, 0]

    signal_power = totals[tally.BRIEF_POWER : tally.ONGOING_POWER + 1].sum(axis=0)
    return AdaptiveSolution(
        activity.T,
        _uncertainty(prior, activity, weight, scans, totals, gaussian).T,
        events.T,
        np.sqrt(weighted(totals[tally.NOISE_POWER], gaussian.noise_power)),
        weighted(totals[tally.AUTOCORRELATION], gaussian.autocorrelation),
        weighted(totals[tally.BRIEF_POWER] / np.maximum(signal_power, 1e-20), 0.0),
        score[:, 0],
    )


def deconvolve(
    design: Design,
    tr: float,
    data: np.ndarray,
    settings: AdaptiveSettings,
    threshold: float,
    nuisance: np.ndarray | None = None,
) -> AdaptiveSolution:
    """Solve each series of (rows, series) by itself.

    A series keeps its events if its score passes `threshold`; see `score_threshold`.
    `nuisance`, orthonormal (scans, k), spans the baseline and whatever else is fitted along with
    the activity. It is the baseline alone by default. Series that lie in its span get zeros.
    """
    n_scans, n_series, gains = design.n_scans, data.shape[1], design.echo_gains
    basis = baseline_only(n_scans) if nuisance is None else nuisance
    prior = build_prior(design.hrf, n_scans, float(tr))
    sampler = Sampler(prior, basis, settings.positive)
    without_events = GaussianModel(prior, basis)
    solution = AdaptiveSolution(*np.zeros((3, n_scans, n_series)), *np.zeros((4, n_series)))

    for part in blocks(n_series, max(16, _BLOCK_VALUES // n_scans)):
        given = data[:, part].reshape(gains.size, n_scans, -1)
        peak = np.maximum(np.abs(given).max(axis=(0, 1)), np.finfo(float).tiny)
        echoes = given / peak
        echoes -= basis @ (basis.T @ echoes)
        series = _combine_echoes(echoes, gains)
        spread = np.sqrt(np.einsum("tv,tv->v", series, series) / n_scans)
        varies = spread > 1e-12
        if not varies.any():
            continue
        columns = part if varies.all() else part.start + np.flatnonzero(varies)
        scale = (spread * peak)[varies]
        unit = np.ascontiguousarray(series.T[varies] / spread[varies, None], np.float32)
        found = _solve_block(prior, sampler, without_events, unit, settings, threshold)
        # The last echo has the combination's noise, and whatever else sets it apart.
        apart = (echoes[np.argmax(gains)] - gains.max() * series).std(axis=0) * peak
        for whole, values in zip(solution[:3], found, strict=False):
            whole[:, columns] = values * scale
        solution.noise[columns] = np.hypot(found.noise * scale * gains.max(), apart[varies])
        for whole, values in zip(solution[4:], found[4:], strict=True):
            whole[columns] = values
    return solution
