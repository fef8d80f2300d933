"""Activity as a Gaussian process: Wiener filters, averaged by their evidence.

A series is taken for the response to ongoing activity, plus noise. A *hypothesis* is a pair of
spectra from `spectra`, one for the activity and one for the noise, and each has a Wiener filter and
a likelihood. The cosine transform makes every spectrum nearly diagonal (Whittle's approximation),
so a few matrix products serve all series. A cosine mode counts only as far as the nuisance
regressors left it in the data. Arrays are float32, with a row per series.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from neurodecon.solvers.adaptive.spectra import (
    activity_spectra,
    ar_spectrum,
    noise_spectra,
    possible_hrfs,
)
from neurodecon.solvers.kernels.compiled import bare_kernel
from neurodecon.solvers.kernels.simd import (
    SINGLES,
    at,
    largest,
    load,
    put,
    singles,
    store,
    total,
    where_greater,
    zeros_for,
)
from neurodecon.solvers.kernels.simd_math import exp, log

TINY = np.float32(1e-20)  # keeps flat series from dividing by zero
# White noise of this share of a series' variance is taken for granted. Without it, activity would
# be added to a noise-free series to fit the algebra's own small errors.
LEAST_NOISE_POWER = 3e-4
_PLAIN_RHO = 0.2
_BAND_WIDTH = 0.09  # neighbouring modes within this share of their frequency are one band


class Spectra(NamedTuple):
    """How well each hypothesis explains each series."""

    misfit: np.ndarray  # (series, hypotheses): the noise's variance that it implies
    weights: np.ndarray  # (series, hypotheses): its posterior probability
    evidence: np.ndarray  # (series,): the log likelihood of all hypotheses together
    noise_power: np.ndarray  # (series, 1): the posterior mean of the misfit


class GaussianPosterior(NamedTuple):
    activity: np.ndarray  # (series, scans), with a mean of about 0; the next four are (series, 1)
    variance: np.ndarray  # of the activity at any scan
    response_variance: np.ndarray
    noise_power: np.ndarray
    autocorrelation: np.ndarray  # of the noise
    precision: np.ndarray  # (series, modes): one over the spectrum of activity and noise together
    misfit: np.ndarray  # as in `Spectra`


@bare_kernel
def _slide(
    taps: np.ndarray, values: np.ndarray, centre: int, padded: np.ndarray, out: np.ndarray
) -> None:
    """`padded` is room for one row between zeros."""
    n_rows, n_scans = values.shape
    for row in range(n_rows):
        for scan in range(n_scans):
            put(padded, centre + scan, at(values, row * n_scans + scan))
        for scan in range(0, n_scans, 2 * SINGLES):
            even = odd = zeros_for(padded)
            for lag in range(taps.size):
                even = even + at(taps, lag) * load(padded, scan + lag)
                odd = odd + at(taps, lag) * load(padded, scan + lag + SINGLES)
            # What overruns a row of the flat output is overwritten by the next.
            store(out, row * n_scans + scan, even)
            store(out, row * n_scans + scan + SINGLES, odd)


def correlate(values: np.ndarray, taps: np.ndarray, centre: int = 0) -> np.ndarray:
    """Σ_j taps[j] values[:, t + j - centre] in float32, with zeros beyond the ends."""
    padded = np.zeros(values.shape[1] + 2 * SINGLES + taps.size, np.float32)
    out = np.empty(values.size + 2 * SINGLES, np.float32)
    _slide(np.array(taps, np.float32), singles(values), int(centre), padded, out)
    return out[: values.size].reshape(values.shape)


@bare_kernel
def _weigh(
    volume: np.ndarray, freedom: float, activities: np.ndarray, noises: np.ndarray, found: Spectra
) -> None:
    """The log priors have one row, or one for each series, and the noises fill whole vectors."""
    n_noises, width = noises.shape[1], found.misfit.shape[1]
    half = np.float32(freedom / 2)
    for row in range(len(found.misfit)):
        of_activities, of_noises = activities[row % len(activities)], noises[row % len(noises)]
        greatest, mass, power = zeros_for(volume) - np.inf, zeros_for(volume), zeros_for(volume)
        for activity in range(width // n_noises):
            for noise in range(0, n_noises, SINGLES):
                first = activity * n_noises + noise
                fit = half * log(load(found.misfit, row * width + first))
                joint = load(volume, first) - fit + load(of_noises, noise)
                joint = joint + at(of_activities, activity)
                store(found.weights, row * width + first, joint)
                greatest = where_greater(joint, greatest, joint, greatest)
        top = largest(greatest)
        for place in range(row * width, (row + 1) * width, SINGLES):
            store(found.weights, place, exp(load(found.weights, place) - top))
            mass = mass + load(found.weights, place)
            power = power + load(found.weights, place) * load(found.misfit, place)
        share = 1 / total(mass)
        for place in range(row * width, (row + 1) * width, SINGLES):
            store(found.weights, place, load(found.weights, place) * share)
        put(found.evidence, row, top - log(share))
        put(found.noise_power, row, total(power) * share)


def _bands(n_modes: int) -> tuple[np.ndarray, np.ndarray]:
    """(modes, bands) matrices that sum over each band, and that interpolate between the bands."""
    modes = np.arange(n_modes)
    which = np.unique(np.floor(np.log1p(modes) / _BAND_WIDTH), return_inverse=True)[1]
    summing = np.eye(which[-1] + 1)[which]
    centres = modes @ summing / summing.sum(axis=0)
    spreading = np.transpose([np.interp(modes, centres, row) for row in np.eye(centres.size)])
    return summing.astype(np.float32), spreading.astype(np.float32)


class _Confounds(NamedTuple):
    axes: np.ndarray  # (k, modes), orthonormal
    grams: np.ndarray  # (bands, k, k): their products under a precision of 1 in one band

    @classmethod
    def of(cls, regressors: np.ndarray, spreading: np.ndarray) -> "_Confounds":
        """From (modes, k) regressors, less those of which little is left."""
        axes, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
        axes = axes.T[sizes > 0.05].astype(np.float32)
        return cls(axes, np.einsum("mb,im,jm->bij", spreading, axes, axes, optimize=True))


class GaussianModel:
    """The filters for an HRF and an orthonormal (scans, k) nuisance.

    Arrays over hypotheses can be reshaped to `shape`, (activities, noises). The first of the
    activities is none, and `noise_alone` picks the hypotheses that have it.
    """

    def __init__(self, hrf: np.ndarray, tr: float, nuisance: np.ndarray) -> None:
        n_scans = len(nuisance)
        angles = np.pi * np.arange(n_scans) / n_scans
        in_modes = dct(nuisance, axis=0, norm="ortho")
        self.kept = np.maximum(1 - np.sum(in_modes**2, axis=1), 0)
        self.is_seen = self.kept > 0.01
        self.freedom = float(self.kept.sum())
        self.is_kept = self.kept >= 0.5 * np.median(self.kept)
        is_lost = ~self.is_kept & (angles > 0)
        cosines = np.cos(np.outer(angles[is_lost], np.arange(n_scans) + 0.5))
        self.lost = (cosines * np.sqrt(2 / n_scans)).astype(np.float32)  # to the high-pass filter

        copies, chances, self._lead = possible_hrfs(hrf)
        transfers = copies @ np.exp(-1j * np.outer(np.arange(copies.shape[1]), angles))
        self.hrf, self._mean_hrf, gain = hrf, chances @ copies, chances @ np.abs(transfers) ** 2
        noises, self.noise_prior = noise_spectra(tr, angles)
        activities = activity_spectra(tr, angles, gain)[:, None]
        spectra = noises + activities * gain
        self.noises, self.shape = noises.astype(np.float32), spectra.shape[:2]
        self.noise_alone = slice(len(noises))
        self._response_powers: dict[int, np.ndarray] = {}

        def per_hypothesis(values: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(values, (*self.shape, values.shape[-1]))
            return whole.reshape(-1, values.shape[-1]).astype(np.float32)

        self._summing, self._spreading = _bands(n_scans)
        averaging, self.n_bands = self._summing / self._summing.sum(axis=0), self._summing.shape[1]
        self._band_shares = self._summing.mean(axis=0)
        self._kept_in_bands = singles(np.maximum(self.kept @ self._summing, 0.5))
        self._plain = 1 / (ar_spectrum(np.array(_PLAIN_RHO), angles)[0] @ averaging).astype("f4")
        self._precision = 1 / per_hypothesis(spectra @ averaging)
        self._gain = per_hypothesis((activities / spectra) @ averaging)
        self._volume = 0.5 * np.log(self._precision) @ (self.kept @ self._summing).astype("f4")
        unresolved = activities - activities**2 * np.abs(chances @ transfers) ** 2 / spectra
        powers = [
            per_hypothesis(x.mean(axis=2, keepdims=True)) for x in (unresolved, activities * gain)
        ]
        self._powers = np.hstack(powers)
        lagged = np.trapezoid(noises * np.cos(angles)) / np.trapezoid(noises)
        self._autocorrelation = per_hypothesis(lagged[:, None])
        self._censored = np.flatnonzero(np.sum(nuisance**2, axis=1) > 1 - 1e-6)
        self._confounds = _Confounds.of(in_modes * self.is_seen[:, None], self._spreading)
        self._filling, self._filled_confounds = None, self._confounds
        if self._censored.size:
            self._filling = self._filling_weights()
            # Filling turns the indicators of censored scans into zeros, and leaves the rest.
            filled = self.transform(nuisance.T).T
            self._filled_confounds = _Confounds.of(filled * self.is_seen[:, None], self._spreading)

    def _filling_weights(self) -> np.ndarray:
        """Censored scans as the others predict them, under the prior's typical spectrum."""
        indicators = (np.arange(self.kept.size) == self._censored[:, None]).astype(float)
        typical = self.at_modes(self._precision.mean(axis=0))
        rows = idct(dct(indicators, norm="ortho") * typical, norm="ortho")
        return (indicators - np.linalg.solve(rows[:, self._censored], rows)).astype(np.float32)

    def transform(self, data: np.ndarray) -> np.ndarray:
        """The cosine modes. Zeros at censored scans would pass for dips, so they are filled."""
        if self._filling is not None:
            data = data.copy()
            data[:, self._censored] = data @ self._filling.T
        return dct(data, norm="ortho")

    def in_bands(self, power: np.ndarray) -> np.ndarray:
        """Squared modes as a spectrum with one value for each band of frequencies."""
        return power @ self._summing / self._kept_in_bands

    def at_modes(self, bands: np.ndarray) -> np.ndarray:
        """A spectrum from `in_bands`, interpolated to every mode."""
        return bands @ self._spreading.T

    def expected_power(self, bands: np.ndarray) -> np.ndarray:
        """The squared modes that data would show for a spectrum in bands."""
        return self.at_modes(bands) * self.kept.astype(np.float32)

    def respond(self, activity: np.ndarray) -> np.ndarray:
        return correlate(activity, self.hrf[::-1], self.hrf.size - 1)

    def misfit(self, power: np.ndarray, hypotheses: slice = slice(None)) -> np.ndarray:
        """As in `Spectra`, from the squared modes."""
        sums = power @ self._summing
        floor = LEAST_NOISE_POWER * sums.sum(axis=1, keepdims=True) + TINY
        sums += floor * self._band_shares
        return sums / np.float32(self.freedom) @ self._precision[hypotheses].T

    def weigh(
        self,
        misfit: np.ndarray,
        noise: np.ndarray | None = None,
        activity: np.ndarray | float = 0.5,
        count: float = 1.0,
    ) -> Spectra:
        """Given the prior probabilities of each noise, (series, noises), and of any activity.

        A spectrum that was averaged over series has the `count` of so many. The misfit may end
        after the hypotheses of noise alone, and the others then have no weight.
        """
        active = np.reshape(activity, (-1, 1))
        activities = np.where(np.arange(self.shape[0]), active / (self.shape[0] - 1), 1 - active)
        noises = self.noise_prior[None] if noise is None else noise
        activities, noises = (np.log(x + TINY**1.5, dtype=np.float32) for x in (activities, noises))
        misfit, n_series = singles(misfit), len(misfit)
        found = Spectra(
            misfit, np.empty_like(misfit), np.empty(n_series, "f4"), np.empty((n_series, 1), "f4")
        )
        _weigh(np.float32(count) * self._volume, count * self.freedom, activities, noises, found)
        return found

    def fit_spectra(self, power: np.ndarray) -> Spectra:
        """From the squared modes, under the usual priors."""
        return self.weigh(self.misfit(power))

    def noise_probabilities(self, power: np.ndarray, count: float) -> np.ndarray:
        """(series, noises), from squared modes that are noise alone and the mean of `count`."""
        return self.weigh(self.misfit(power, self.noise_alone), None, 0.0, count).weights

    def noise_weights(self, spectra: Spectra) -> np.ndarray:
        """(series, noises): their posterior probabilities, whatever the activity."""
        return spectra.weights.reshape(-1, *self.shape).sum(axis=1)

    def autocorrelation(self, spectra: Spectra) -> np.ndarray:
        """(series, 1): that of the noise, at a lag of one scan."""
        return spectra.weights @ self._autocorrelation

    def precision(self, spectra: Spectra) -> np.ndarray:
        """(series, bands): one over the spectrum of activity and noise together."""
        return spectra.weights @ self._precision / spectra.noise_power

    def plain_precision(self, power: np.ndarray) -> np.ndarray:
        """The same, if these squared modes are taken for AR(1) noise of a usual coefficient."""
        return np.outer(self.freedom / (power @ (self._summing @ self._plain)), self._plain)

    def posterior(
        self, modes: np.ndarray, noise: np.ndarray | None = None, activity: np.ndarray | float = 0.5
    ) -> GaussianPosterior:
        """Filter (series, modes), given priors as for `weigh`."""
        spectra = self.weigh(self.misfit(modes * modes), noise, activity)
        powers = spectra.misfit * spectra.weights @ self._powers
        filtered = idct(modes * self.at_modes(spectra.weights @ self._gain), norm="ortho")
        precision = self.at_modes(self.precision(spectra))
        return GaussianPosterior(
            activity=correlate(filtered, self._mean_hrf, self._lead),
            variance=powers[:, :1],
            response_variance=powers[:, 1:],
            noise_power=spectra.noise_power,
            autocorrelation=self.autocorrelation(spectra),
            precision=precision,
            misfit=spectra.misfit,
        )

    def response_power(self, n_scans_on: int = 1) -> np.ndarray:
        """The squared modes of the response to a box of height 1, wherever in the run it lies."""
        if n_scans_on not in self._response_powers:
            response, n_modes = np.convolve(np.ones(n_scans_on), self.hrf), self.kept.size
            spectrum = np.abs(np.fft.rfft(response, 4 * n_modes)[:-1:2]) ** 2
            self._response_powers[n_scans_on] = singles(spectrum * self.kept / n_modes)
        return self._response_powers[n_scans_on]

    def matched_filter(self, modes: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """HᵀΣ⁻¹y: how well a response that begins at each scan matches each series."""
        return correlate(idct(modes * precision, norm="ortho"), self.hrf)

    def weighted(
        self, modes: np.ndarray, precision: np.ndarray, filled: bool = False
    ) -> np.ndarray:
        """Σ⁻¹r for a precision in bands, once generalised least squares has fitted the nuisance.

        With `filled`, censored scans count with the values that `transform` gave them.
        """
        axes, grams = self._filled_confounds if filled else self._confounds
        weights = self.at_modes(precision) * self.is_seen
        pulls = (modes * weights) @ axes.T
        fitted = np.linalg.solve(np.tensordot(precision, grams, 1), pulls[..., None])[..., 0]
        return (modes - fitted @ axes) * weights
