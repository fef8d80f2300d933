"""Put a series' own part and its shared part together, as activity, events and their errors.

Each part has two accounts: a Gaussian one, and the separate events of its chains.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import idct

from neurodecon.solvers.adaptive.chains import (
    ALONE,
    LEAST_HEIGHT,
    OWN_PART,
    SHARP,
    Chains,
    run_chains,
)
from neurodecon.solvers.adaptive.gaussian import GaussianPosterior
from neurodecon.solvers.adaptive.levels import two_levels
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.shared import Shared
from neurodecon.solvers.adaptive.significance import surprise

_WORTH_TESTING = 0.8  # the probability of activity below which no series passes the test for it


class Part(NamedTuple):
    gaussian: GaussianPosterior
    chains: Chains

    @property
    def smooth(self) -> np.ndarray:
        return (1 - self.chains.sharpness) * self.gaussian.activity

    @property
    def sharp(self) -> np.ndarray:
        return self.chains.sharpness * self.chains.activity

    @property
    def unresolved(self) -> np.ndarray:
        """The variance of `smooth`."""
        return (1 - self.chains.sharpness) ** 2 * self.gaussian.variance

    @property
    def variance(self) -> np.ndarray:
        """That of each account, and their disagreement."""
        weight, apart = self.chains.sharpness, self.chains.activity - self.gaussian.activity
        return self.unresolved + weight * (self.chains.variance + (1 - weight) * apart * apart)

    @property
    def noise(self) -> np.ndarray:
        """Its variance and its covariance at a lag of one scan, (2, series, 1)."""
        sampled, smooth = (
            np.array([account.noise_power, account.noise_power * account.autocorrelation])
            for account in (self.chains, self.gaussian)
        )
        return smooth + self.chains.probability * (sampled - smooth)


class Assembly:
    """For float32 (series, modes) of unit variance. Without `shared`, the series are alone."""

    def __init__(
        self,
        model: Model,
        modes: np.ndarray,
        shared: Shared | None,
        settings: AdaptiveSettings,
        most_chains: int,
    ) -> None:
        self._model, self._shared, self._settings = model, shared, settings
        gaussian, tr = model.gaussian, model.tr
        self._own_modes = modes if shared is None else shared.remainder
        priors, which = (
            (gaussian.usual_prior, None) if shared is None else (shared.own_priors, shared.parcel)
        )
        self._misfit = gaussian.misfit(np.square(self._own_modes))
        known = gaussian.posterior(self._own_modes, priors, self._misfit, which)
        remainder = model.cleared(idct(self._own_modes, norm="ortho"))
        effort, beside = ALONE, 0.0
        if shared is not None:
            effort, beside = OWN_PART, np.sum(shared.gaussian.activity**2, axis=1)
        effort = effort._replace(most_chains=min(effort.most_chains, most_chains))
        chains = run_chains(model, remainder, self._own_modes, settings, effort, known, beside)
        self.own = Part(known[0], chains)
        self.parts, smooth, sharp = [self.own], self.own.smooth, self.own.sharp
        if shared is not None:
            self.parts.append(Part(shared.gaussian, shared.chains))
            smooth += self.parts[1].smooth + shared.pattern
            sharp += self.parts[1].sharp + shared.event_pattern

        # Rest is the lower level, unless the chains find a few falls.
        net = self._total([(p.chains.explained > 0.5) * p.chains.events for p in self.parts])
        is_falling = (net.sum(axis=1, keepdims=True) < 0) & (not settings.positive)
        sign = np.where(is_falling, np.float32(-1), np.float32(1))
        unresolved = self._total([part.unresolved for part in self.parts])
        levels = two_levels(sign * smooth, unresolved, tr, gaussian.lost)
        self._stretches = sign * levels.events(model.prior.marks.n_onsets)
        dense = levels.activity if settings.positive else sign * (levels.activity - levels.rest)
        # Beside brief events, what is left is their pattern, which goes either way.
        sharpness = np.max([part.chains.sharpness for part in self.parts], axis=0)
        self.activity = sharp + dense + sharpness * (smooth - dense)

    @staticmethod
    def _total(terms: list[np.ndarray]) -> np.ndarray:
        return sum(terms[1:], terms[0])

    def uncertainty(self) -> np.ndarray:
        variance = self._total([part.variance for part in self.parts])
        if self._shared is not None:
            variance += self._shared.doubt * (self.parts[1].smooth + self.parts[1].sharp) ** 2
        # The last scans' responses fall after the run, so they may be anything that the run shows.
        unseen = slice(self._model.prior.marks.n_onsets, None)
        variance[:, unseen] += (self.activity**2 + variance).mean(axis=1, keepdims=True)
        return np.sqrt(variance)

    def maps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The noise's standard deviation and autocorrelation, and the sparsity."""
        power, lagged = self._total([part.noise for part in self.parts])
        sparsity = np.max([part.chains.sparsity for part in self.parts], axis=0)
        return np.sqrt(power), lagged / np.maximum(power, 1e-30), sparsity

    def _surprise(self, rows: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return surprise(self._model, self._own_modes[rows], events[rows], self._misfit[rows])

    def events(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """The events, and their surprise. Chains count if their score passes `threshold`."""
        shared, own, rate = self._shared, self.own.chains, self._settings.false_positive_rate
        events = own.events * (own.score > threshold)
        surprises, is_dense = np.zeros_like(events), np.zeros(own.score.shape, bool)
        found = np.count_nonzero(events, axis=1, keepdims=True) > 0
        rows = np.flatnonzero(found)
        surprises[rows] = self._surprise(rows, events)[1]
        if shared is None:
            rows = (self.own.gaussian.probability > _WORTH_TESTING) & ~(
                found & (own.explained > 0.5)
            )
            rows = np.flatnonzero(rows)
            whole, dense = self._surprise(rows, self._stretches)
            passed = whole > -np.log(rate)
            is_dense[rows[passed]], events[rows[passed]] = True, 0
            surprises[rows[passed]] = dense[passed]
        else:
            common = self.parts[1].chains
            holds = (common.score > threshold) & shared.follows_chains
            is_dense = shared.follows_smooth & ~(holds & (common.sharpness > SHARP))
            # A series need not take part in every event of its parcel.
            heights = common.events + shared.event_pattern
            holds = holds & ~is_dense & (heights * common.events > LEAST_HEIGHT * common.events**2)
            events *= ~is_dense | (own.sharpness > SHARP)
            surprises *= events != 0
            events += holds * heights
        events += is_dense * self._stretches
        if shared is not None:
            inherited = np.where(events > 0, shared.surprise_of_rises, shared.surprise_of_falls)
            surprises = np.maximum(surprises, inherited) - np.float32(np.log(2))
        return events, surprises * (events != 0)
