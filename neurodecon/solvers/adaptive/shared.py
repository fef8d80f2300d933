"""What the series of a block have in common, and how much of it each of them holds.

Brief events are sought in each parcel's time course, and other activity in their components.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import idct
from scipy.special import expit, log_ndtr

from neurodecon.solvers.adaptive.chains import PARCEL, SHARP, Chains, run_chains, without_pauses
from neurodecon.solvers.adaptive.components import find_components
from neurodecon.solvers.adaptive.gaussian import GaussianModel, GaussianPosterior, normalised
from neurodecon.solvers.adaptive.levels import two_levels
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.parcels import Evidence, Parcels, local_evidence, regrown
from neurodecon.solvers.adaptive.significance import surprise

# Neighbours' spectra are alike but not equal, so their mean counts as this many series at most.
_POOLED_SERIES = 16
# A series' own activity has nearly the spectrum of slow noise, so the prior must often decide.
# Where the parcel is active it is taken for activity. These are the probability of own activity,
# and a factor on that of slow noise.
_QUIET_PARCEL, _ACTIVE_PARCEL = (0.1, 3.0), (0.99, 0.1)
_CONFIRMED = 0.9  # a probability, or a regrown parcel's sharpness, that leaves no doubt
_UNCHANGED = 0.999  # a correlation with the course that was sampled
_EXCEPTIONS = 0.02  # the share of series that are unlike their parcel
_ACTIVE_SHARE = 1 / 3  # of its or its block's variance in active components makes a parcel active


class Shared(NamedTuple):
    """Per series, in its units."""

    remainder: np.ndarray  # modes: the series without what it shares, noise included
    parcel: np.ndarray
    own_priors: np.ndarray  # per parcel, over the hypotheses of `GaussianModel`, for that remainder
    gaussian: GaussianPosterior  # of its parcel's part
    chains: Chains  # likewise
    pattern: np.ndarray  # (series, scans): Gaussian activity by which it differs from its parcel
    event_pattern: np.ndarray  # the same for the heights of brief events
    follows_chains: np.ndarray  # (series, 1): whether it holds their events
    follows_smooth: np.ndarray  # (series, 1): whether it holds other activity that passed a test
    doubt: np.ndarray  # (series, 1): the variance of its loading, over the loading's square
    # (series, scans): -log p of its parcel's events, by their sign in it, per series tested
    surprise_of_rises: np.ndarray
    surprise_of_falls: np.ndarray


class _Unshared:
    """What a parcel's series hold beside its time course: noise, and activity of their own."""

    def __init__(self, model: GaussianModel, modes: np.ndarray, parcels: Parcels) -> None:
        loadings = parcels.loadings(modes, parcels.modes) * parcels.membership[:, None]
        power = parcels.without_courses(modes, loadings)
        power *= power
        power /= np.maximum(power.mean(axis=1, keepdims=True), 1e-20)
        worth = np.minimum(parcels.sizes - 1, _POOLED_SERIES)[:, None]
        self._likelihood = worth * model.log_likelihood(model.misfit(parcels.means(power)))
        self._model = model

    def _beliefs(self, presence: np.ndarray | float) -> np.ndarray:
        model = self._model
        quiet, active = (
            np.exp(
                model.log_prior(model.noise_prior[None] * np.where(model.is_plain, 1, slow), own)
            )
            for own, slow in (_QUIET_PARCEL, _ACTIVE_PARCEL)
        )
        return normalised(self._likelihood + np.log((1 - presence) * quiet + presence * active))

    def noise(self, presence: np.ndarray | float) -> np.ndarray:
        """The probability of each noise spectrum, over the block."""
        return self._beliefs(presence).reshape(-1, *self._model.shape).sum(axis=1).mean(axis=0)

    def log_prior(self, presence: np.ndarray) -> np.ndarray:
        """For a series of each parcel, given how far the parcel is active."""
        return np.log(self._beliefs(presence) + _EXCEPTIONS * np.exp(self._model.usual_prior))


def _event_pattern(
    model: Model,
    remainder: np.ndarray,
    needed: np.ndarray,
    parcels: Parcels,
    chains: Chains,
    share: np.ndarray,
) -> np.ndarray:
    """In the `needed` parcels, move each series' own heights of brief events out of `remainder`."""
    gaussian, pattern = model.gaussian, np.zeros_like(remainder)
    sharp = np.flatnonzero((chains.sharpness[:, 0] > 0.5) & chains.events.any(axis=1))
    sharp = np.intersect1d(sharp, needed)
    onsets = np.flatnonzero(chains.events[sharp].any(axis=0))
    impulses = (np.arange(pattern.shape[1]) == onsets[:, None]).astype(np.float32)
    every = gaussian.transform(model.cleared(gaussian.respond(impulses)))
    for parcel in sharp:
        rows = np.flatnonzero(parcels.labels == parcel)
        scans = np.flatnonzero(chains.events[parcel])
        responses = every[np.searchsorted(onsets, scans)]
        weighted = responses * parcels.whitening
        energies, axes = np.linalg.eigh(responses @ weighted.T)
        products = remainder[rows] @ weighted.T @ axes
        noise = np.square(remainder[rows]) @ parcels.whitening / gaussian.freedom
        # The heights' variance over the noise's, from how far the products exceed chance.
        excess = np.sum(products**2 / np.maximum(noise, 1e-20)[:, None] - energies)
        ratio = max(excess, 0) / max(rows.size * np.sum(energies**2), 1e-20)
        heights = share[rows] * (products * ratio / (1 + ratio * energies)) @ axes.T
        remainder[rows] -= heights @ responses
        pattern[rows[:, None], scans] = heights
    return pattern


def _parcel_surprise(
    model: Model, modes: np.ndarray, gaussian: GaussianPosterior, chains: Chains
) -> tuple[np.ndarray, np.ndarray]:
    """That of each parcel as a whole, and (2, parcels, scans) that of its rises and its falls."""
    levels = two_levels(gaussian.activity, gaussian.variance, model.tr, model.gaussian.lost)
    misfit = model.gaussian.misfit(modes * modes)
    whole, dense = surprise(model, modes, levels.events(model.prior.marks.n_onsets), misfit)
    separate = surprise(model, modes, chains.events, misfit)[1]
    rises, falls = separate * (chains.events > 0), separate * (chains.events < 0)
    return whole, np.array([np.maximum(rises, dense), falls]) - np.float32(np.log(2))


def _loadings(
    modes: np.ndarray, parcels: Parcels, templates: np.ndarray
) -> tuple[np.ndarray, Evidence]:
    """Each series' loading on its parcel, drawn towards its neighbours' where it is uncertain."""
    labels, whitening = parcels.labels, parcels.whitening
    every = parcels.z_scores(modes, templates)
    z = np.take_along_axis(every, labels[:, None], axis=1)
    follows = local_evidence(every, parcels.adjacent, labels)
    # A little of the course itself keeps the loading defined where nothing is expected.
    templates = templates + np.float32(0.01) * parcels.modes
    noise = parcels.energies[:, None] / (parcels.freedom + z * z)
    per_noise = np.sqrt(np.square(templates) @ whitening)
    per_noise /= np.maximum(templates * parcels.modes @ whitening, 1e-20)
    error = np.sqrt(noise) * per_noise[labels, None]
    return parcels.loadings(modes, templates) + (follows.effect - z) * error, follows


def _sample(
    model: Model, modes: np.ndarray, worth: np.ndarray, settings: AdaptiveSettings
) -> Chains:
    series = model.cleared(idct(modes, norm="ortho"))
    return run_chains(model, series, modes, settings, PARCEL._replace(worth=worth))


def _rival_scores(
    model: GaussianModel, modes: np.ndarray, parcels: Parcels, chains: Chains
) -> np.ndarray:
    """Each series' z-score for its parcel's response, where that has activity but is not sharp."""
    posterior, weights = model.posterior(parcels.modes, model.usual_prior)
    is_active = np.maximum(posterior.probability, chains.probability) > _CONFIRMED
    templates = parcels.modes * model.gains(weights) * model.band
    return np.abs(parcels.own_scores(modes, templates * (is_active & (chains.sharpness <= 0.5))))


def _second_round(
    model: Model,
    modes: np.ndarray,
    rows: np.ndarray,
    parcels: Parcels,
    chains: Chains,
    settings: AdaptiveSettings,
) -> tuple[Parcels, Chains]:
    """Regrow the parcels that hold brief events, and sample them again. Their scores stay."""
    # Falls may be the pauses of activity that is far more widespread.
    which = np.flatnonzero((chains.sharpness[:, 0] > 0.5) & (chains.events.sum(axis=1) > 0))
    if not which.size:
        return parcels, chains
    rival = _rival_scores(model.gaussian, modes, parcels, chains)
    responses = model.cleared(model.gaussian.respond(chains.activity[which]))
    evidence = local_evidence(
        parcels.z_scores(modes, model.gaussian.transform(responses)), parcels.adjacent
    )
    again, sampled = Chains(*map(np.copy, chains)), np.zeros_like(parcels.modes)
    while which.size:
        grown = regrown(parcels, modes, which, evidence, rival)
        fresh = which[np.mean(grown.modes[which] * sampled[which], axis=1) < _UNCHANGED]
        if fresh.size:
            sampled[fresh], worth = grown.modes[fresh], grown.worth(modes, rows)[fresh]
            again.replace(fresh, _sample(model, sampled[fresh], worth, settings))
        # More series may show that the events were only the peaks of other activity.
        confirmed = again.sharpness[which, 0] > _CONFIRMED
        if confirmed.all():
            return grown, again._replace(score=chains.score)
        again.replace(which[~confirmed], Chains(*(part[which[~confirmed]] for part in chains)))
        which, evidence = which[confirmed], Evidence(*(part[:, confirmed] for part in evidence))
    return parcels, chains


def find_shared(
    model: Model, modes: np.ndarray, parcels: Parcels, rows: np.ndarray, settings: AdaptiveSettings
) -> Shared:
    """What the given rows of a block's (series, modes) share with the whole block."""
    gaussian, rate, tested_modes = model.gaussian, settings.false_positive_rate, parcels.modes
    # A doubtful parcel is either regrown or not, so that choice is kept from varying with the seed.
    drawing = replace(settings, seed=0)
    tested = _sample(model, tested_modes, parcels.worth(modes, rows), drawing)
    parcels, chains = _second_round(model, modes, rows, parcels, tested, drawing)
    if settings != drawing:
        chains = _sample(model, parcels.modes, parcels.worth(modes, rows), settings)
        chains = chains._replace(score=tested.score)
    labels, member = parcels.labels, parcels.membership[:, None]
    unshared = _Unshared(gaussian, modes, parcels)
    components = find_components(gaussian, parcels, unshared.noise(0.0))
    # Components that are made of brief events are left to the chains.
    is_smooth = (components.loadings**2).T @ (parcels.sizes * chains.sharpness[:, 0]) < 0.5
    active = components.active_share(is_smooth)
    presence = np.minimum(np.maximum(active, active.mean()) / _ACTIVE_SHARE, 1)
    if presence.mean() > 0.5:
        # Some of what passed for slow noise is activity. The test keeps its cautious noise.
        components = components.refiltered(gaussian, unshared.noise(presence))
    smooth = components.of_parcels()

    estimate = smooth.activity + chains.probability * (chains.activity - smooth.activity)
    templates = gaussian.transform(model.cleared(gaussian.respond(estimate)))
    loadings, follows = _loadings(modes, parcels, templates)
    remainder = parcels.without_courses(modes, member * loadings)
    holds = member * expit(follows.log_odds)
    event_pattern = _event_pattern(model, remainder, labels[rows], parcels, chains, holds)
    pattern = components.take_pattern(remainder, rows, parcels, is_smooth)

    at, sampled = (
        labels[rows],
        without_pauses(chains.scaled(labels[rows], loadings[rows]), model.tr),
    )
    whole, surprises = _parcel_surprise(model, tested_modes, smooth, tested)
    surprises += (surprises > 0) * np.float32(np.log(rows.size / np.unique(at).size))
    # A parcel's event is no surer in a series than it is that the series takes part.
    ceiling = (member[rows] > 0) * -(log_ndtr(-follows.together[rows]) + np.float32(np.log(2)))
    is_opposed = (loadings[rows, 0] < 0).astype(int)
    # Membership leaves the series itself out, which its match with the template does not.
    takes_part = (member[rows] > 0) & follows.is_clear(rate / 2)[rows]
    has_passed = (whole[:, None] > -np.log(rate / 2)) & (chains.sharpness < SHARP)
    return Shared(
        remainder=remainder[rows],
        parcel=at,
        own_priors=unshared.log_prior(presence),
        gaussian=smooth.scaled(at, (member * loadings)[rows]),
        chains=sampled._replace(
            activity=sampled.activity * holds[rows],
            variance=sampled.variance * holds[rows],
            sparsity=sampled.sparsity * holds[rows],
            sharpness=sampled.sharpness * (member[rows] > 0),
            noise_power=sampled.noise_power * member[rows] ** 2,
        ),
        pattern=pattern,
        event_pattern=event_pattern[rows],
        follows_chains=takes_part,
        follows_smooth=components.followers(modes, parcels, is_smooth, rate)[rows]
        | (takes_part & has_passed[at]),
        doubt=1 / np.maximum(follows.effect[rows] ** 2, 1),
        surprise_of_rises=np.minimum(surprises[is_opposed, at], ceiling),
        surprise_of_falls=np.minimum(surprises[1 - is_opposed, at], ceiling),
    )
