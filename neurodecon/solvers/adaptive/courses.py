"""The few time courses that the series of a window share, and each series' loadings on them.

A window's principal components are filtered and rotated to regions. The courses that result are
sampled and tested. Each series is regressed on them, and its loadings then pool the series a second
time, now with the borders of each region known. Arrays begin with an axis of windows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from neurodecon.solvers.adaptive.batch import Batch
from neurodecon.solvers.adaptive.chains import COURSE, Estimate, sample_events
from neurodecon.solvers.adaptive.components import (
    inverse,
    principal_components,
    rotate_to_regions,
    unit_variance,
    unshared_noise,
    whitening_filter,
)
from neurodecon.solvers.adaptive.gaussian import TINY, GaussianPosterior
from neurodecon.solvers.adaptive.model import Model
from neurodecon.solvers.adaptive.scores import Brief, look_for_events
from neurodecon.solvers.adaptive.significance import N_WITNESSES, Run, Tests, run_tests
from neurodecon.solvers.adaptive.windows import Group

_STRENGTH_EXPONENT = 0.18  # lets a faint course be turned with a strong one, but not one of noise
_POOLED_SERIES = 16  # neighbours' spectra are alike but not equal, so their mean counts as so many
_COURSE_IN_TEMPLATE = 0.02  # keeps a loading defined where no response is expected
_EXTRAPOLATION = 0.7  # of the difference between shared and unshared noise; by simulation
_CLEAR_Z = 3.0  # at which a loading is as likely to be real as not
_COMPANY_LOG_ODDS = 6.0  # that a series gains if its neighbours clearly load on the course
_FEW_MEMBERS = (4.0, 11.0)  # between which a course comes to count as shared
# The log odds of activity of a series' own: where nothing is shared, and their rise with the
# variance of the shared response over that of the rest.
_OWN_LOG_ODDS, _OWN_LOG_ODDS_PER_RATIO = -6.0, 40.0


class Courses(NamedTuple):
    """What some windows found. Up to `noise`, arrays are (windows, courses, ...)."""

    smooth: np.ndarray  # these eight are as in `Estimate`
    sharp: np.ndarray
    variance: np.ndarray
    chance: np.ndarray
    unshrunk: np.ndarray
    smooth_variance: np.ndarray
    sparsity: np.ndarray
    sampler_share: np.ndarray
    p: np.ndarray  # these two are as in `Tests`
    significance: np.ndarray
    noise: np.ndarray  # (windows, noises): their probabilities in what the courses leave


class Members(NamedTuple):
    """A row for each series of each window, sorted by series."""

    window: np.ndarray
    series: np.ndarray
    weight: np.ndarray  # of this window among those that cover the series
    loading: np.ndarray  # (rows, courses), like the rest
    loading_variance: np.ndarray
    # Of the course among the series' loadings; 0 if the series does not follow it.
    share: np.ndarray


class Loadings(NamedTuple):
    """(windows, courses, series), as in `Members`."""

    value: np.ndarray
    variance: np.ndarray
    share: np.ndarray


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def shrink_loadings(batch: Batch, raw: np.ndarray, variance: np.ndarray) -> Loadings:
    """Draw each loading towards 0, unless it or those of its neighbours stand out from noise."""
    z = raw / np.sqrt(variance)
    together, energy = batch.smoothed(z) / np.sqrt(batch.smoothed_noise), z * z
    in_company = expit((together * together - _CLEAR_Z**2) / 2)
    kept = expit((energy - _CLEAR_Z**2) / 2 + in_company * _COMPANY_LOG_ODDS)
    usual = batch.mean(in_company * energy) / (batch.mean(in_company * np.abs(z)) + TINY)
    # A series follows a course if its loading is nearer to the usual one than to 0, or is clear.
    follows = (in_company > 0.5) & (z * np.sign(together) > np.minimum(usual / 2, _CLEAR_Z))
    # A course that a few series make up is not shared, and is left to their remainders.
    squares = np.square(z * in_company, dtype=float)
    n_members = squares.sum(axis=2) ** 2 / (np.vecdot(squares, squares) + TINY)
    is_shared = np.interp(n_members, _FEW_MEMBERS, (0, 1)).astype(np.float32)[..., None]
    kept, follows = kept * is_shared, follows & (is_shared > 0.5)
    share = energy / (energy.sum(axis=1, keepdims=True) + TINY)
    return Loadings(raw * kept, variance * kept, share * follows)


def favour_main_course(
    loadings: np.ndarray, response: np.ndarray, sampler_share: np.ndarray
) -> np.ndarray:
    """Let a course of brief events count mostly those series whose response it makes up.

    Rotated courses are uncorrelated, and regions are not. Each course would keep a negative trace
    of the other region's events, which pushes their times apart.
    """
    energy = loadings**2 * np.vecdot(response, response)[..., None]
    others = 1 - (energy + TINY) / (energy.sum(axis=1, keepdims=True) + TINY)
    return loadings * (1 - sampler_share.reshape(len(loadings), -1, 1) * others)


def weigh_windows(taper: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """A window that holds only the edge of a region misses its course, and must not dilute it."""
    return taper * (1 + explained) ** 2


def chance_of_own_activity(shared_ratio: np.ndarray) -> np.ndarray:
    """Where neighbours share much activity, each is expected to have some of its own too.

    Such activity has nearly the spectrum of slow noise, so this prior must often decide.
    """
    return expit(np.minimum(_OWN_LOG_ODDS + _OWN_LOG_ODDS_PER_RATIO * shared_ratio, 12))


class Analysis:
    """The filtered principal components of a group's windows, and the steps that build on them."""

    def __init__(
        self, model: Model, group: Group, modes: np.ndarray, echo_noise: np.ndarray
    ) -> None:
        gaussian, batch, n_courses = model.gaussian, Batch(group, modes), group.n_courses
        self.model, self.batch = model, batch
        self.whitening = whitening_filter(gaussian, group, modes)
        self.components, self.witnesses = principal_components(batch, self.whitening, n_courses)
        self.spectrum, self.series_noise = unshared_noise(batch, self.components, self.whitening)
        # What the components leave may still hold activity. What echoes disagree on does not.
        measured = (
            gaussian.expected_power(group.mean(echo_noise)) if echo_noise.size else self.spectrum
        )
        noise = gaussian.noise_probabilities(measured, _POOLED_SERIES)
        precision = gaussian.is_kept / (noise @ gaussian.noises).astype(np.float32)
        precision *= gaussian.freedom / (np.vecdot(self.spectrum, precision) + TINY)[:, None]
        self.precision = precision[:, None]
        self.noise = np.repeat(noise, n_courses, axis=0)
        self.wiener = gaussian.posterior(_rows(self.components), self.noise)

    def response(self, activity: np.ndarray) -> np.ndarray:
        return self.model.response(activity).reshape(self.components.shape)

    def regional_courses(self) -> np.ndarray:
        """The components, rotated so that those with activity each lie in few series."""
        batch, white = self.batch, self.components * self.whitening
        response = self.response(self.wiener.activity) * self.whitening
        strength = np.vecdot(response, response) / (np.vecdot(white, white) + TINY)
        maps = np.sqrt(batch.weight) * batch.smoothed(batch.project(white * self.whitening))
        maps *= strength[..., None] ** _STRENGTH_EXPONENT / white.shape[2]
        return rotate_to_regions(maps, batch.sizes) @ self.components

    def posterior(self, courses: np.ndarray) -> tuple[GaussianPosterior, Brief]:
        """The Wiener estimate of mixtures of the components, and their skewness.

        The components are uncorrelated, so they are the ones that are filtered one by one.
        """
        weighted = (self.components * self.precision).mT
        mixing = courses @ weighted @ inverse(self.components @ weighted)
        posterior = self.model.gaussian.posterior(_rows(courses), self.noise)._replace(
            activity=_rows(mixing @ self.wiener.activity.reshape(courses.shape)),
            variance=_rows(mixing**2 @ self.wiener.variance.reshape(len(courses), -1, 1)),
        )
        return posterior, look_for_events(self.model, _rows(courses), posterior)

    def test(
        self, courses: np.ndarray, posterior: GaussianPosterior, brief: Brief, run: Run
    ) -> Tests:
        """Noise that neighbours share may be slower than the rest. The next components show it."""
        # In a small window there are no further components, and the unshared noise stands in.
        unshared = self.spectrum / (self.spectrum.mean(axis=1, keepdims=True) + TINY)
        power = np.mean(self.witnesses**2, axis=1) + np.float32(0.05) * unshared
        # The courses are smoother still, so their noise goes on in the direction that these show.
        gaussian = self.model.gaussian
        shared, own = (
            gaussian.noise_probabilities(x, N_WITNESSES) @ gaussian.noises
            for x in (power, unshared)
        )
        noise = gaussian.noise_probabilities(power * (shared / own) ** _EXTRAPOLATION, N_WITNESSES)
        noise = np.repeat(noise, courses.shape[1], axis=0)
        return run_tests(
            self.model, _rows(courses), posterior, brief, run, run.course_correction, noise
        )

    def fit_loadings(self, courses: np.ndarray, response: np.ndarray) -> Loadings:
        """Regress each series on the courses, with their fitted responses as the instruments.

        Plain regression would map the noise that a course holds as well as its activity.
        """
        weighted = (response + np.float32(_COURSE_IN_TEMPLATE) * courses) * self.precision
        filters = inverse(weighted @ courses.mT) @ weighted
        spectrum = (self.precision > 0) / (self.precision + TINY)
        variance = self.series_noise * (filters**2 @ spectrum.mT) + TINY
        return shrink_loadings(self.batch, self.batch.project(filters), variance)

    def pool_again(self, courses: np.ndarray, estimate: Estimate) -> np.ndarray:
        """New courses, by least squares from loadings that know each region's border."""
        response = self.response(estimate.smooth + estimate.sharp)
        loadings = self.fit_loadings(courses, response).value
        loadings = favour_main_course(loadings, response, estimate.sampler_share)
        gram = loadings @ loadings.mT
        gram *= 1 + np.float32(0.01) * np.eye(gram.shape[1], dtype=np.float32)  # maps may be alike
        return unit_variance(inverse(gram) @ self.batch.pool(loadings))

    def explained(self, loadings: Loadings, response: np.ndarray) -> np.ndarray:
        """(windows, series): the squared z-score of each series' share of this response."""
        gram = (response * self.precision) @ response.mT
        return np.sum(gram @ loadings.value * loadings.value, axis=1) / self.series_noise[:, 0]

    def remainder_noise(self, loadings: Loadings, estimate: Estimate) -> np.ndarray:
        """(windows, noises): the probable noise in what the courses leave, beside its activity."""
        gaussian = self.model.gaussian
        shared = self.batch.mean(self.explained(loadings, self.response(estimate.smooth))[:, None])
        chance = chance_of_own_activity(shared[:, 0, 0] / gaussian.freedom)
        spectra = gaussian.weigh(gaussian.misfit(self.spectrum), None, chance, _POOLED_SERIES / 2)
        return gaussian.noise_weights(spectra)


def _list_members(group: Group, batch: Batch, weight: np.ndarray, loadings: Loadings) -> Members:
    window, slot = np.nonzero(batch.is_inside)
    by_series = np.argsort(batch.series[window, slot], kind="stable")
    window, slot = window[by_series], slot[by_series]
    return Members(
        window=window.astype(np.int32),
        series=group.series[batch.series[window, slot]].astype(np.int32),
        weight=weight[window, slot].astype(np.float32),
        loading=loadings.value[window, :, slot],
        loading_variance=loadings.variance[window, :, slot],
        share=loadings.share[window, :, slot],
    )


def find_courses(
    model: Model, group: Group, modes: np.ndarray, echo_noise: np.ndarray, run: Run
) -> tuple[Courses, Members]:
    """Analyse a group of windows, given `modes` and `echo_noise` for the group's series."""
    analysis = Analysis(model, group, modes, echo_noise)
    batch = analysis.batch

    courses = analysis.regional_courses()
    posterior, brief = analysis.posterior(courses)
    # Pooling again uses what was found, so only these first courses can be tested.
    tests = analysis.test(courses, posterior, brief, run)
    effort = COURSE.within_budget(run.n_courses, modes.shape[1])
    halved = effort._replace(n_chains=effort.n_chains // 2)  # these only serve to find the loadings
    estimate = sample_events(model, _rows(courses), posterior, brief.skew, run.settings, halved)

    courses = analysis.pool_again(courses, estimate)
    posterior, brief = analysis.posterior(courses)
    estimate = sample_events(model, _rows(courses), posterior, brief.skew, run.settings, effort)
    response = analysis.response(estimate.smooth + estimate.sharp)
    loadings = analysis.fit_loadings(courses, response)

    explained = analysis.explained(loadings, response)
    weight = weigh_windows(batch.taper * group.fade[:, None], explained)
    found = estimate._asdict() | tests._asdict()
    per_course = [found[name] for name in Courses._fields[:-1]]
    by_window = [values.reshape(*courses.shape[:2], *values.shape[1:]) for values in per_course]
    noise = analysis.remainder_noise(loadings, estimate)
    return Courses._make([*by_window, noise]), _list_members(group, batch, weight, loadings)
