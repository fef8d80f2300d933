"""Where and whether a series has brief events: its skew, its peaks, and the likely events."""

import numpy as np

from neurodecon.solvers.adaptive.gaussian import TINY, correlate

_EVENT_SECONDS = 1.5  # to either side of a brief event, within which its chance is pooled


def event_reach(tr: float) -> int:
    return max(1, round(_EVENT_SECONDS / tr))


def pool(values: np.ndarray, reach: int) -> np.ndarray:
    """The sums over so many scans to either side."""
    return correlate(values, np.ones(2 * reach + 1), reach)


def is_peak(values: np.ndarray, reach: int) -> np.ndarray:
    """Whether a value is positive, and the greatest within so many scans."""
    found = values > 0
    for lag in range(1, reach + 1):
        found[:, lag:] &= values[:, lag:] > values[:, :-lag]
        found[:, :-lag] &= values[:, :-lag] >= values[:, lag:]
    return found


def standardised(values: np.ndarray) -> np.ndarray:
    """Each row with a mean of 0 and a variance of 1."""
    values = values - values.mean(axis=1, keepdims=True)
    values /= np.sqrt(np.vecdot(values, values) / values.shape[1] + TINY)[:, None]
    return values


def skewness(match: np.ndarray, tr: float) -> np.ndarray:
    """Of a standardised matched filter, in standard errors: near N(0, 1) for Gaussian data."""
    n_scans = match.shape[1]
    lags = range(1, 4 * event_reach(tr) + 1)
    correlations = (np.vecdot(match[:, lag:], match[:, :-lag]) / n_scans for lag in lags)
    inflation = 1 + 2 * sum(correlation**3 for correlation in correlations)
    return np.vecdot(match * match, match) / np.sqrt(6 * n_scans * np.maximum(inflation, 1))


def rising_skew(skew: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (series, 1) signs that turn the series' events into rises, and the skew that counts.

    Falls of activity are the rarer kind, so they need more skew.
    """
    return np.where(skew < 0, -1, 1).astype(np.float32)[:, None], np.maximum(skew, -skew - 1)


def likely_events(chance: np.ndarray, unshrunk: np.ndarray, tr: float) -> np.ndarray:
    """The least-squares heights of the events that are more likely than not, as in `Tally`.

    A brief event whose time is unsure is put at its likeliest scan, with all its chance.
    """
    events, rows = np.zeros_like(chance), np.flatnonzero(chance.sum(axis=1) > 0.5)
    chance, unshrunk, reach = chance[rows], unshrunk[rows], event_reach(tr)
    near = pool(chance, reach)
    is_event = (chance > 0.5) | ((near > 0.5) & is_peak(chance + near / 1000, reach))
    is_alone = pool(is_event, reach) == 1
    chance, unshrunk = (
        np.where(is_alone, near, chance),
        np.where(is_alone, pool(unshrunk, reach), unshrunk),
    )
    # Where one draw holds two events close together, the pooled chance counts both.
    events[rows] = is_event * unshrunk / np.clip(chance, 0.5, 1)
    return events
