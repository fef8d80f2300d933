"""Two questions about an event: could noise have made it, and does it stand out from the run?

A series as a whole is tested first, by the two scores of `scores`. Both are turned into p-values by
simulating noise with the run's own length, TR, HRF and confounds. Only the score of brief events
says that anything stands out, and either says that the series is not noise.

An event is then no surer than its series, corrected for all series of the run, and no surer than
its own z-score, corrected for all scans. *Significance* here is -log p.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import log_ndtr

from neurodecon.parallel import thread_map
from neurodecon.solvers.adaptive.gaussian import TINY, GaussianModel, GaussianPosterior
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.peaks import pool
from neurodecon.solvers.adaptive.scores import (
    LEAST_PEAK,
    Brief,
    look_for_events,
    score_brief_events,
    score_ongoing_activity,
)
from neurodecon.solvers.adaptive.windows import Windows
from neurodecon.solvers.kernels.compiled import bare_kernel
from neurodecon.solvers.kernels.simd import at, put, singles

_BOX_SECONDS = (0.0, 6.0, 16.0)  # the durations at which an event's z-score is taken
N_WITNESSES = 4  # the further components of a window that show which noise its series share
_N_SIMULATIONS = 40  # of 160 series each
_TAIL = 0.01  # beyond this share of the simulated scores, p falls exponentially
# For a likelihood ratio it does so on a scale of 1. In a long run chance peaks add up, and give the
# score of brief events a longer tail. By simulation, its scale is (run's length / this) ** 0.25.
_SHORT_RUN_SECONDS = 200.0
# How the error rate is split: between the two scores, and between courses and single series.
_SHARE_OF_BRIEF, _SHARE_OF_COURSES = 2 / 3, 0.75
# Unfiltered series hold at least a few hundredths of their mean power at the highest frequencies.
_LEAST_FAST_POWER = 0.003
_CALIBRATED: WeakKeyDictionary[GaussianModel, list["NullScores"]] = WeakKeyDictionary()


def lacks_fast_noise(data: np.ndarray) -> bool:
    """Whether (scans, series) were low-pass filtered, so that no noise of the family fits them."""
    power = np.abs(np.fft.rfft(data * np.hanning(len(data))[:, None], axis=0)) ** 2
    fast = power[3 * len(power) // 4 :].mean(axis=0)
    return bool(np.mean(fast < _LEAST_FAST_POWER * power.mean(axis=0)) > 0.5)


class NullScores(NamedTuple):
    """One score's distribution in noise."""

    scores: np.ndarray  # rising, up to where the tail begins
    significance: np.ndarray  # at those scores
    scale: float  # the further score that adds 1 to the significance

    @classmethod
    def of(cls, simulated: np.ndarray, scale: float = 1.0) -> "NullScores":
        ordered = np.sort(simulated)[: -round(_TAIL * simulated.size)]
        scores, n_below = np.unique(ordered, return_index=True)
        return cls(scores, -np.log1p(-n_below / simulated.size), scale)

    def judge(self, scores: np.ndarray) -> np.ndarray:
        """The significance of these scores."""
        beyond = np.maximum(scores - self.scores[-1], 0) / self.scale
        return np.interp(scores, self.scores, self.significance) + beyond

    def threshold(self, p: float) -> float:
        """The score that noise passes with this probability."""
        beyond = max(-np.log(p) - self.significance[-1], 0) * self.scale
        return float(np.interp(-np.log(p), self.significance, self.scores) + beyond)


class Run(NamedTuple):
    """What every part of a run needs to know of the whole."""

    settings: AdaptiveSettings
    n_series: int
    n_courses: int  # of all windows together
    null_brief: NullScores
    null_ongoing: NullScores

    @property
    def course_correction(self) -> float:
        """The factor from a course's p-value to one that holds for the whole run."""
        return self.n_courses / _SHARE_OF_COURSES

    @property
    def series_correction(self) -> float:
        return self.n_series / (1 - _SHARE_OF_COURSES) if self.n_courses else self.n_series

    @property
    def rate_per_kind(self) -> float:
        """Half of the false-positive rate is for a series' courses, and half for the rest of it.

        A series that is alone gets no more, which allows for the least favourable noise.
        """
        return self.settings.false_positive_rate / 2

    @property
    def score_threshold(self) -> float:
        """The score of brief events from which a series shows events of its own."""
        return self.null_brief.threshold(_SHARE_OF_BRIEF * self.rate_per_kind)


def _score_noise(model: Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Both scores, for a few simulated series of every noise of the family."""
    gaussian = model.gaussian
    spreads = np.sqrt(np.tile(gaussian.noises, (N_WITNESSES + 1, 1)), dtype=np.float32)
    noise = spreads * np.random.default_rng(seed).standard_normal(spreads.shape, np.float32)
    modes = gaussian.transform(model.to_scans(noise))
    wiener = gaussian.posterior(modes)
    # The other series of the same spectrum show each one's noise.
    power = (modes * modes).reshape(N_WITNESSES + 1, -1, modes.shape[1])
    witnessed = gaussian.noise_probabilities(
        (power.sum(axis=0) - power).reshape(modes.shape), N_WITNESSES
    )
    return (
        score_brief_events(model, modes, wiener, look_for_events(model, modes, wiener))[0],
        score_ongoing_activity(gaussian, wiener.misfit, witnessed),
    )


def plan_tests(
    model: Model, windows: Windows, settings: AdaptiveSettings, n_jobs: int | None = 1
) -> Run:
    """Count a run's tests, and calibrate their scores on noise of the run's own design."""
    if model.gaussian not in _CALIBRATED:
        scores = thread_map(partial(_score_noise, model), range(_N_SIMULATIONS), n_jobs)
        brief, ongoing = map(np.concatenate, zip(*scores, strict=True))
        scale = max(len(model.nuisance) * model.tr / _SHORT_RUN_SECONDS, 1) ** 0.25
        _CALIBRATED[model.gaussian] = [NullScores.of(brief, scale), NullScores.of(ongoing)]
    n_courses = windows.n_windows * windows.n_courses
    return Run(settings, windows.order.size, n_courses, *_CALIBRATED[model.gaussian])


def _z_scores(
    model: Model, modes: np.ndarray, precision: np.ndarray, rescale: bool = False
) -> np.ndarray:
    """At each scan, the most extreme z-score of the boxes around it, under this precision.

    To `rescale` the longer boxes allows for regular blocks, which no spectrum of the family fits.
    """
    gaussian = model.gaussian
    match = gaussian.matched_filter(modes, precision)
    z = np.zeros_like(match)
    for reach in {round(seconds / model.tr / 2) for seconds in _BOX_SECONDS}:
        variance = precision @ gaussian.response_power(2 * reach + 1)
        of_box = pool(match, reach) / np.sqrt(variance + TINY)[:, None]
        if rescale and reach:
            usual = np.minimum(of_box * of_box, LEAST_PEAK**2).mean(axis=1, keepdims=True)
            of_box /= np.sqrt(np.maximum(usual, 1))
        z = surer(z, of_box)
    return z


@bare_kernel
def _keep_surer(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for index in range(out.size):
        one, other = at(first, index), at(second, index)
        put(out, index, other if abs(other) > abs(one) else one)


def surer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two signed scores, the one further from 0."""
    out = np.empty(first.size, np.float32)
    _keep_surer(singles(first).ravel(), singles(second).ravel(), out)
    return out.reshape(first.shape)


def _at_scans(z: np.ndarray, of_series: np.ndarray, log_tests: np.ndarray) -> np.ndarray:
    """The signed significance of z-scores among so many, and at most that of their series."""
    places = np.flatnonzero(np.abs(z) > 2.5)
    high, rows = z.take(places), places // z.shape[1]
    own = -log_ndtr(-np.abs(high)) - log_tests[rows]
    significance = np.zeros(z.shape, np.float32)
    significance.put(places, np.copysign(np.clip(own, 0, of_series[rows]), high))
    return significance


class Tests(NamedTuple):
    p: np.ndarray  # (series, 1): that the series is noise, without any correction
    # (series, 2, scans): the corrected significance of an event at each scan, against noise and
    # against the run's own fluctuations. It is negative where the event would be a fall.
    significance: np.ndarray


def run_tests(
    model: Model,
    modes: np.ndarray,
    wiener: GaussianPosterior,
    found: Brief,
    run: Run,
    correction: float,
    noise: np.ndarray | None = None,
) -> Tests:
    """Test (series, modes), whose p-values times `correction` hold for the whole run.

    `noise` is as for `score_ongoing_activity`.
    """
    gaussian = model.gaussian
    scores, background = score_brief_events(model, modes, wiener, found)
    brief = run.null_brief.judge(scores)
    ongoing = run.null_ongoing.judge(score_ongoing_activity(gaussian, wiener.misfit, noise))
    either = np.maximum(brief + np.log(_SHARE_OF_BRIEF), ongoing + np.log(1 - _SHARE_OF_BRIEF))
    either = np.maximum(either, 0)
    significance = np.zeros((len(modes), 2, modes.shape[1]), np.float32)
    # Neighbouring scans and durations say much the same, so together they count as the scans do.
    in_run, in_series = np.log(correction), np.log(modes.shape[1])

    if (rows := np.flatnonzero(either > in_run)).size:
        spectra = gaussian.weigh(wiener.misfit[rows])
        spectrum = spectra.noise_power * (gaussian.noise_weights(spectra) @ gaussian.noises)
        z, has_events = _z_scores(model, modes[rows], 1 / spectrum), brief[rows] > in_run
        # A low stretch of sustained activity is a pause, and no fall.
        z *= (z > 0) | has_events[:, None]
        # Ongoing activity points to no time, so each of its events must stand out in the whole run.
        log_tests = in_series + np.where(has_events, 0, in_run)
        significance[rows, 0] = _at_scans(z, either[rows] - in_run, log_tests)

    if (rows := np.flatnonzero(brief > in_run)).size:
        z = _z_scores(model, modes[rows], gaussian.at_modes(background[rows]), rescale=True)
        standing_out = _at_scans(z, brief[rows] - in_run, np.full(rows.size, in_series))
        # What stands out from noise and ongoing activity together stands out from noise.
        significance[rows, 0] = surer(significance[rows, 0], standing_out)
        significance[rows, 1] = standing_out
    return Tests(np.exp(-either, dtype=np.float32)[:, None], significance)
