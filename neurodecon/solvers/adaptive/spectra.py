"""The spectra that noise and ongoing activity may have, and the HRFs that may lie behind them."""

import numpy as np
from scipy.ndimage import map_coordinates

# Plain noise is AR(1). Its coefficient has a prior that runs through these points.
_PLAIN_PRIOR = ((-0.2, 0.0, 0.48, 0.6, 0.7, 0.8, 0.9), (0.3, 1.0, 1.0, 0.7, 0.3, 0.1, 0.03))
_N_PLAIN = 12
# Slow noise has one of these correlation times in seconds and exponents, the last being 1/f, and
# one of these shares of white noise.
_SLOW_NOISES, _WHITE_SHARES = (
    ((3.5, 1), (8.0, 1), (24.0, 1), (300.0, 0.6)),
    (0, 0.15, 0.35, 0.55, 0.78),
)
_SLOW_PROBABILITY = 0.1
# Ongoing activity: the variance of its response over the noise's, and its correlation time.
RATIOS, ONGOING_SECONDS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0), (0.5, 3.0, 16.0)
# The true response may be late by this share of the time to peak, 1 s for the canonical HRF, and
# wider by this share. Both are standard deviations over people, regions and slice times.
DELAY_SPREAD, _WIDTH_SPREAD = 0.2, 0.35


def ar_spectrum(rho: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A row per coefficient: AR(1) noise of unit variance, at frequencies in radians per scan."""
    rho = np.reshape(rho, (-1, 1))
    return (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(angles))


def noise_spectra(tr: float, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one family of noises, at unit variance, and their prior probabilities.

    Each is a power of an AR(1) spectrum, mixed with a share of white noise.
    """
    rho = np.linspace(_PLAIN_PRIOR[0][0], _PLAIN_PRIOR[0][-1], _N_PLAIN)
    grid = [(*slow, white) for slow in _SLOW_NOISES for white in _WHITE_SHARES]
    seconds, exponent, white = np.transpose(grid)[..., None]
    slow = ar_spectrum(np.exp(-tr / seconds), angles) ** exponent
    slow /= np.where(exponent == 1, 1, slow.mean(axis=1, keepdims=True))
    weights = np.interp(rho, *_PLAIN_PRIOR)
    chances = np.r_[
        (1 - _SLOW_PROBABILITY) * weights / weights.sum(),
        np.full(len(slow), _SLOW_PROBABILITY / len(slow)),
    ]
    return np.vstack([ar_spectrum(rho, angles), white + (1 - white) * slow]), chances


def activity_spectra(tr: float, angles: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """None, and then each ratio and correlation time, for an HRF of this squared gain."""
    shapes = ar_spectrum(np.exp(-tr / np.array(ONGOING_SECONDS)), angles)
    shapes /= (shapes * gain).mean(axis=1, keepdims=True)
    return np.vstack([0 * angles, *(ratio * shapes for ratio in RATIOS)])


def possible_hrfs(hrf: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Delayed and stretched copies of equal area, their probabilities, and the index of time 0."""
    peak = int(np.argmax(np.abs(hrf)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.meshgrid(DELAY_SPREAD * nodes, _WIDTH_SPREAD * nodes)
    delay, stretch = (values.reshape(-1, 1) for values in grid)
    times = (np.arange(-peak, hrf.size + peak) - peak * (1 + delay)) / np.exp(stretch) + peak
    copies = map_coordinates(hrf, [times], float, mode="grid-constant") / np.exp(stretch)
    return copies, np.outer(weights, weights).ravel() / weights.sum() ** 2, peak
