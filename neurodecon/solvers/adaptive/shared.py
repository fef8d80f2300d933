"""What the series of a block have in common, and how much of it each of them holds.

Brief events are sought in each parcel's time course. Gaussian activity is sought in the principal
components of those time courses, which part it from artefacts that lie in the same place.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import idct
from scipy.special import expit, log_ndtr, logsumexp, ndtri

from neurodecon.solvers.adaptive.chains import SHARP, Chains, run_chains
from neurodecon.solvers.adaptive.gaussian import GaussianModel, GaussianPosterior, normalised
from neurodecon.solvers.adaptive.levels import two_levels
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.parcels import Evidence, Parcels, local_evidence
from neurodecon.solvers.adaptive.prior import ONGOING_PROBABILITY
from neurodecon.solvers.adaptive.significance import surprise

_FOLDS = 8
# Neighbours' spectra are alike but not equal, so their mean counts as this many series at most.
_POOLED_SERIES = 16
# A series' own activity has nearly the spectrum of slow noise, so the prior must often decide.
# Where the parcel is active it is taken for activity. These are the probability of own activity,
# and a factor on that of slow noise.
_QUIET_PARCEL, _ACTIVE_PARCEL = (0.1, 3.0), (0.99, 0.1)
_EXCEPTIONS = 0.02  # the share of series that are unlike their parcel
_ACTIVE_SHARE = 1 / 3  # of a parcel's variance, in components with activity, that makes it active
_N_LEADING = 8  # the components that are looked at one by one
_ODDS_OF_OTHER_NOISE = 0.1  # that the noise which neighbours share has a spectrum of its own


class Shared(NamedTuple):
    """Per series, in its units."""

    remainder: np.ndarray  # modes: the series without what it shares, noise included
    own_prior: np.ndarray  # over the hypotheses of `GaussianModel`, for that remainder
    gaussian: GaussianPosterior  # of its parcel's part
    chains: Chains  # likewise
    pattern: np.ndarray  # (series, scans): Gaussian activity by which it differs from its parcel
    event_pattern: np.ndarray  # the same for the heights of brief events
    follows_chains: np.ndarray  # (series, 1): whether it holds their events
    follows_components: np.ndarray  # (series, 1): whether it holds a component with activity
    doubt: np.ndarray  # (series, 1): the variance of its loading, over the loading's square
    # (series, scans): -log p of its parcel's events, by their sign in it, per series tested
    surprise_of_rises: np.ndarray
    surprise_of_falls: np.ndarray


class _Components(NamedTuple):
    modes: np.ndarray  # (components, modes)
    loadings: np.ndarray  # (parcels, components)
    posterior: GaussianPosterior
    templates: np.ndarray  # modes of the response that is expected in each
    contrasts: np.ndarray  # likewise, but uncorrelated with any noise that a series shares with it
    log_factor: np.ndarray  # of activity against any noise that the block makes plausible


def _fit(modes: np.ndarray, instrument: np.ndarray, course: np.ndarray) -> np.ndarray:
    """The loadings on a noisy `course`, as they are where `instrument` says that it matters."""
    return (np.vecdot(modes, instrument) / np.maximum(np.vecdot(course, instrument), 1e-20))[
        :, None
    ]


def _unshared_likelihood(model: GaussianModel, modes: np.ndarray, parcels: Parcels) -> np.ndarray:
    """Per parcel and hypothesis, the log likelihood of its series without its time course."""
    courses = parcels.modes[parcels.labels]
    loadings = _fit(modes, courses * parcels.whitening, courses) * parcels.membership[:, None]
    power = np.square(modes - loadings * courses)
    power /= np.maximum(power.mean(axis=1, keepdims=True), 1e-20)
    worth = np.minimum(parcels.sizes - 1, _POOLED_SERIES)[:, None]
    return worth * model.log_likelihood(model.misfit(parcels.means(power)))


def _find_components(model: GaussianModel, parcels: Parcels, noise: np.ndarray) -> _Components:
    """`noise` holds the probability of each noise spectrum."""
    root = np.sqrt(parcels.sizes)[:, None]
    courses = parcels.modes * root
    in_band = (courses * np.sqrt(parcels.whitening * model.band)).astype(float)
    gram = in_band @ in_band.T
    axes = np.linalg.eigh(gram)[1][:, ::-1].astype(np.float32)
    modes = axes.T @ courses
    # The leading components of noise gain by selection, so each is judged on modes left out.
    held_out = np.empty_like(modes)
    for fold in (slice(first, None, _FOLDS) for first in range(_FOLDS)):
        others = np.linalg.eigh(gram - in_band[:, fold] @ in_band[:, fold].T)[1][:, ::-1]
        held_out[:, fold] = others.T @ courses[:, fold]
    prior = model.log_prior(noise[None], ONGOING_PROBABILITY)
    posterior, weights = model.posterior(modes, prior, held_out)

    # Shared noise may be slower than the rest. It is if the leading components say so together.
    likelihood = model.log_likelihood(model.misfit(held_out**2))
    alike, free = (logsumexp(likelihood + p, axis=1) for p in (prior, model.usual_prior))
    differs = expit(np.sum((free - alike)[:_N_LEADING]) + np.log(_ODDS_OF_OTHER_NOISE))
    plausible = (1 - differs) * noise + differs / noise.size
    joint = likelihood + model.log_prior(plausible[None], 0.5)
    none, some = np.split(joint, [model.shape[1]], axis=1)
    log_factor = logsumexp(some, axis=1) - logsumexp(none, axis=1)
    passed = model.gains(weights) * model.band
    contrasts = modes * (passed - (passed @ model.kept / model.freedom).astype("f4")[:, None])
    return _Components(modes, axes / root, posterior, modes * passed, contrasts, log_factor)


def _parcel_posterior(components: _Components) -> GaussianPosterior:
    activity, variance, noise, autocorrelation, probability = components.posterior
    squares = components.loadings**2
    power = np.mean(components.modes**2, axis=1, keepdims=True)
    return GaussianPosterior(
        components.loadings @ activity,
        squares @ variance,
        squares @ noise,
        squares @ (noise * autocorrelation) / np.maximum(squares @ noise, 1e-20),
        squares @ (power * probability**2),
    )


def _z_scores(modes: np.ndarray, templates: np.ndarray, parcels: Parcels, n: float) -> np.ndarray:
    """(series, templates): each series' correlation with each, in standard errors."""
    weighted = templates * parcels.whitening
    scale = np.outer(np.square(modes) @ parcels.whitening, np.vecdot(templates, weighted))
    r = modes @ weighted.T / np.sqrt(np.maximum(scale, 1e-30))
    return r * np.sqrt(n / np.maximum(1 - r * r, 1e-4))


def _own_share(z: np.ndarray, parcels: Parcels) -> np.ndarray:
    """James and Stein's factor for z-scores that scatter more in a parcel than noise would."""
    return np.maximum(1 - 1 / np.maximum(parcels.means(z * z), 1e-20), 0)[parcels.labels]


def _component_pattern(
    model: GaussianModel, remainder: np.ndarray, parcels: Parcels, components: _Components
) -> np.ndarray:
    """Move what active components explain out of `remainder`, and give its activity."""
    active = np.flatnonzero(components.posterior.probability[:, 0] > 0.5)[:_N_LEADING]
    pattern = np.zeros_like(remainder)
    for index in active:
        template, course = components.templates[index], components.modes[index]
        z = _z_scores(remainder, template[None], parcels, model.freedom)
        loadings = _own_share(z, parcels) * _fit(remainder, template * parcels.whitening, course)
        remainder -= loadings * course
        pattern += loadings * components.posterior.activity[index]
    return pattern


def _event_pattern(
    model: Model, remainder: np.ndarray, parcels: Parcels, chains: Chains, share: np.ndarray
) -> np.ndarray:
    """Move each series' own heights at its parcel's brief events out of `remainder`."""
    gaussian, pattern = model.gaussian, np.zeros_like(remainder)
    for parcel in np.flatnonzero((chains.sharpness[:, 0] > 0.5) & chains.events.any(axis=1)):
        rows, scans = (
            np.flatnonzero(parcels.labels == parcel),
            np.flatnonzero(chains.events[parcel]),
        )
        impulses = (np.arange(pattern.shape[1]) == scans[:, None]).astype(np.float32)
        responses = gaussian.transform(model.cleared(gaussian.respond(impulses)))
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
) -> np.ndarray:
    """(2, parcels, scans), of rises and of falls: the better of separate events and two levels."""
    levels = two_levels(gaussian.activity, gaussian.variance, model.tr, model.gaussian.kept)
    dense = surprise(model, modes, levels.events(model.prior.marks.n_onsets))[1]
    separate = surprise(model, modes, chains.events)[1]
    rises, falls = separate * (chains.events > 0), separate * (chains.events < 0)
    return np.array([np.maximum(rises, dense), falls]) - np.float32(np.log(2))


def _loadings(
    model: GaussianModel, modes: np.ndarray, parcels: Parcels, templates: np.ndarray
) -> tuple[np.ndarray, Evidence]:
    """Each series' loading on its parcel, drawn towards its neighbours' where it is uncertain."""
    labels, whitening = parcels.labels, parcels.whitening
    every = _z_scores(modes, templates, parcels, model.freedom)
    z, *evidence = (
        np.take_along_axis(values, labels[:, None], axis=1)
        for values in (every, *local_evidence(every, parcels.adjacent))
    )
    # A little of the course itself keeps the loading defined where nothing is expected.
    instruments = (templates + np.float32(0.01) * parcels.modes) * whitening
    noise = np.square(modes) @ whitening[:, None] / (model.freedom + z * z)
    per_noise = np.sqrt(np.vecdot(instruments, instruments / whitening))
    per_noise /= np.maximum(np.vecdot(instruments, parcels.modes), 1e-20)
    follows, error = Evidence(*evidence), np.sqrt(noise) * per_noise[labels, None]
    loadings = _fit(modes, instruments[labels], parcels.modes[labels])
    return loadings + (follows.effect - z) * error, follows


def _is_clear(evidence: Evidence, rate: np.ndarray | float) -> np.ndarray:
    """Likelier than not, and in the series' own data: neighbours alone give it no events."""
    return (evidence.log_odds > 0) & (evidence.agreement > -ndtri(rate))


def _follows_components(
    model: GaussianModel,
    modes: np.ndarray,
    parcels: Parcels,
    components: _Components,
    chains: Chains,
    rate: float,
) -> np.ndarray:
    """Whether each series loads on a component that has activity other than brief events."""
    # Later components get ever smaller shares of the rate.
    rank = np.arange(1, len(components.modes) + 1)
    rates = rate / (rank * (rank + 1))
    # The Bayes factor that goes with such a p at the most (Sellke, Bayarri and Berger 2001).
    active = components.log_factor > -np.log(-np.e * rates * np.log(rates))
    active &= (components.loadings**2).T @ (parcels.sizes * chains.sharpness[:, 0]) < SHARP
    z = _z_scores(modes, components.contrasts[active], parcels, model.freedom)
    clear = _is_clear(local_evidence(z, parcels.adjacent), rate / 2 / max(active.sum(), 1))
    return np.count_nonzero(clear, axis=1, keepdims=True) > 0


def find_shared(
    model: Model, modes: np.ndarray, parcels: Parcels, rows: np.ndarray, settings: AdaptiveSettings
) -> Shared:
    """What the given rows of a block's (series, modes) share with the whole block."""
    gaussian, labels, member = model.gaussian, parcels.labels, parcels.membership[:, None]
    unshared = _unshared_likelihood(gaussian, modes, parcels)

    quiet, active = (
        gaussian.log_prior(gaussian.noise_prior[None] * np.where(gaussian.is_plain, 1, slow), own)
        for own, slow in (_QUIET_PARCEL, _ACTIVE_PARCEL)
    )
    noise = normalised(unshared + quiet).reshape(-1, *gaussian.shape).sum(axis=1).mean(axis=0)
    components = _find_components(gaussian, parcels, noise)
    smooth = _parcel_posterior(components)
    courses = model.cleared(idct(parcels.modes, norm="ortho"))
    chains = run_chains(model, courses, parcels.modes, settings, least_skew=0)
    surprises = _parcel_surprise(model, parcels.modes, smooth, chains)
    surprises += (surprises > 0) * np.float32(np.log(rows.size / np.unique(labels[rows]).size))

    estimate = smooth.activity + chains.probability * (chains.activity - smooth.activity)
    templates = gaussian.transform(model.cleared(gaussian.respond(estimate)))
    loadings, follows = _loadings(gaussian, modes, parcels, templates)
    remainder = modes - member * loadings * parcels.modes[labels]
    holds = member * expit(follows.log_odds)
    event_pattern = _event_pattern(model, remainder, parcels, chains, holds)
    pattern = _component_pattern(gaussian, remainder, parcels, components)

    # Beside brief events, a series' own activity is its pattern of their heights.
    presence = np.minimum(smooth.probability / _ACTIVE_SHARE, 1) * (chains.sharpness < SHARP)
    own = normalised(unshared + np.log((1 - presence) * np.exp(quiet) + presence * np.exp(active)))
    at, sampled = labels[rows], chains.scaled(labels[rows], loadings[rows])
    # A parcel's event is no surer in a series than it is that the series takes part.
    ceiling = -(member[rows] > 0.5).astype("f4") * (log_ndtr(-follows.together[rows]) + np.log(2))
    is_opposed = (loadings[rows, 0] < 0).astype(int)
    return Shared(
        remainder=remainder[rows],
        own_prior=np.log(own + _EXCEPTIONS * np.exp(gaussian.usual_prior))[at],
        gaussian=smooth.scaled(at, (member * loadings)[rows]),
        chains=sampled._replace(
            activity=sampled.activity * holds[rows],
            variance=sampled.variance * holds[rows],
            sparsity=sampled.sparsity * holds[rows],
            noise_power=sampled.noise_power * member[rows] ** 2,
        ),
        pattern=pattern[rows],
        event_pattern=event_pattern[rows],
        # Membership leaves the series itself out, which its match with the template does not.
        follows_chains=((member > 0.5) & _is_clear(follows, settings.false_positive_rate / 2))[
            rows
        ],
        follows_components=_follows_components(
            gaussian, modes, parcels, components, chains, settings.false_positive_rate
        )[rows],
        doubt=1 / np.maximum(follows.effect[rows] ** 2, 1),
        surprise_of_rises=np.minimum(surprises[is_opposed, at], ceiling),
        surprise_of_falls=np.minimum(surprises[1 - is_opposed, at], ceiling),
    )
