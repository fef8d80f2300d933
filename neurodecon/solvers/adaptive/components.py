"""Gaussian activity in the principal components of a block's parcels.

Components part activity from artefacts that lie in the same place, and pool it over parcels.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from neurodecon.solvers.adaptive.gaussian import (
    GaussianModel,
    GaussianPosterior,
    log_total,
    normalised,
)
from neurodecon.solvers.adaptive.parcels import Parcels, local_evidence
from neurodecon.solvers.adaptive.sampling.prior import ONGOING_PROBABILITY
from neurodecon.solvers.adaptive.significance import noise_likelihoods

_FOLDS = 8
_N_LEADING = 8  # the components that are looked at one by one
_ODDS_OF_OTHER_NOISE = 0.1  # that the noise which neighbours share has a spectrum of its own


class Components(NamedTuple):
    modes: np.ndarray  # (components, modes)
    held_out: np.ndarray  # likewise, each mode by axes that were found without it
    loadings: np.ndarray  # (parcels, components)
    posterior: GaussianPosterior
    templates: np.ndarray  # modes of the response that is expected in each
    contrasts: np.ndarray  # likewise, but uncorrelated with any noise that a series shares with it
    log_factor: np.ndarray  # of activity against any noise that the block makes plausible

    def refiltered(self, model: GaussianModel, noise: np.ndarray) -> "Components":
        """Under other probabilities of the noise's spectrum. The test stays as it was."""
        filtered = _filtered(model, self.modes, self.held_out, noise)
        return Components(self.modes, self.held_out, self.loadings, *filtered, self.log_factor)

    def of_parcels(self) -> GaussianPosterior:
        activity, variance, noise, autocorrelation, probability = self.posterior
        squares, power = self.loadings**2, np.mean(self.modes**2, axis=1, keepdims=True)
        return GaussianPosterior(
            self.loadings @ activity,
            squares @ variance,
            squares @ noise,
            squares @ (noise * autocorrelation) / np.maximum(squares @ noise, 1e-20),
            squares @ (power * probability),
        )

    def active_share(self, among: np.ndarray) -> np.ndarray:
        """(parcels, 1): the share of the variance in components that surely have activity."""
        power = np.mean(self.modes**2, axis=1, keepdims=True)
        return self.loadings**2 @ (power * among[:, None] * self.posterior.probability**2)

    def take_pattern(
        self, remainder: np.ndarray, rows: np.ndarray, parcels: Parcels, among: np.ndarray
    ) -> np.ndarray:
        """Move what active components explain out of those rows, and give its activity."""
        active = np.flatnonzero(among & (self.posterior.probability[:, 0] > 0.5))[:_N_LEADING]
        templates, courses = self.templates[active], self.modes[active]
        # Each step only changes a series' products with these, so it is followed in them.
        probes = (np.vstack([templates, courses]) * parcels.whitening).T
        products, effects = remainder @ probes, courses @ probes
        energies, is_member = np.square(remainder) @ parcels.whitening, parcels.membership > 0
        loadings = np.zeros((len(remainder), active.size), np.float32)
        for step, itself in enumerate(range(active.size, 2 * active.size)):
            z = parcels.standardised(products[:, step], energies, templates[[step]])
            # James and Stein's factor, from how much more the loadings scatter than noise would.
            share = (1 - 1 / np.maximum(parcels.means(z * z), 1))[parcels.labels] * is_member
            loadings[:, step] = taken = share * products[:, step] / max(effects[step, step], 1e-20)
            energies += taken * (taken * effects[step, itself] - 2 * products[:, itself])
            products -= taken[:, None] * effects[step]
        remainder[rows] -= loadings[rows] @ courses
        return loadings[rows] @ self.posterior.activity[active]

    def followers(
        self, modes: np.ndarray, parcels: Parcels, among: np.ndarray, rate: float
    ) -> np.ndarray:
        """(series, 1): whether each loads on a component whose activity passes a test."""
        # Later components get ever smaller shares of the rate.
        rank = np.arange(1, len(self.modes) + 1)
        rates = rate / (rank * (rank + 1))
        # The Bayes factor that goes with such a p at the most (Sellke, Bayarri and Berger 2001).
        active = among & (self.log_factor > -np.log(-math.e * rates * np.log(rates)))
        evidence = local_evidence(parcels.z_scores(modes, self.contrasts[active]), parcels.adjacent)
        clear = evidence.is_clear(rate / 2 / max(active.sum(), 1))
        return np.count_nonzero(clear, axis=1, keepdims=True) > 0


def _filtered(
    model: GaussianModel, modes: np.ndarray, held_out: np.ndarray, noise: np.ndarray
) -> tuple[GaussianPosterior, np.ndarray, np.ndarray]:
    """The posterior, the templates and the contrasts."""
    prior = model.log_prior(noise[None], ONGOING_PROBABILITY)
    posterior, weights = model.posterior(modes, prior, model.misfit(held_out**2))
    passed = model.gains(weights) * model.band
    contrasts = modes * (passed - (passed @ model.kept / model.freedom).astype("f4")[:, None])
    return posterior, modes * passed, contrasts


def find_components(model: GaussianModel, parcels: Parcels, noise: np.ndarray) -> Components:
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

    # Shared noise may be slower than the rest. It is if the leading components say so together.
    likelihood = model.log_likelihood(model.misfit(held_out**2))
    prior = model.log_prior(noise[None], ONGOING_PROBABILITY)
    alike, free = (log_total(likelihood + p) for p in (prior, model.usual_prior))
    differs = expit(np.sum((free - alike)[:_N_LEADING]) + np.log(_ODDS_OF_OTHER_NOISE))
    plausible = (1 - differs) * noise + differs / noise.size
    joint = likelihood + model.log_prior(plausible[None], 0.5)
    none, some = np.split(joint, [model.shape[1]], axis=1)
    # Such noise is learnt from the other components, which mostly hold nothing else.
    finer = noise_likelihoods(model, held_out)
    votes = normalised(finer)
    learnt = (
        votes[:_N_LEADING].sum(axis=0) - votes * (np.arange(len(votes)) < _N_LEADING)[:, None]
    ).clip(0) + 1 / finer.shape[1]
    other = log_total(
        finer + np.log(learnt / learnt.sum(axis=1, keepdims=True) * (differs + 1e-30) / 2)
    )
    log_factor = log_total(some) - np.maximum(log_total(none), other)
    filtered = _filtered(model, modes, held_out, noise)
    return Components(modes, held_out, axes / root, *filtered, log_factor)
