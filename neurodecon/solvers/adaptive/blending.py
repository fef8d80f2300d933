"""What each series shares with its neighbours: the average of the windows that cover it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from neurodecon.solvers.adaptive.courses import Courses, Members
from neurodecon.solvers.adaptive.gaussian import TINY
from neurodecon.solvers.adaptive.peaks import likely_events

_LEAST_WEIGHT = 0.03  # as a share of all of a series' windows
# In the test of a series, its windows have nearly equal say. Otherwise those would decide that
# happen to explain most of it, as they do when their noise looks like activity.
_SAY_EXPONENT = 0.25
_SUREST = 10.0  # the greatest -log p that a window counts with, so that none decides alone


class Shared(NamedTuple):
    """A row per series, in the units of its modes. The fields are as in `Courses`."""

    smooth: np.ndarray
    sharp: np.ndarray
    variance: np.ndarray
    smooth_variance: np.ndarray
    sparsity: np.ndarray
    noise: np.ndarray
    events: np.ndarray  # the sampler's, where more likely than not, at their least-squares heights
    p: np.ndarray  # (series, 1): that the series follows no course but of noise
    significance: np.ndarray  # (series, 2, scans)


def windows_over(
    chunk: slice, groups: Iterable[tuple[Courses, Members]]
) -> tuple[Courses, Members]:
    """Of all that these groups found, what concerns a chunk. Its series are then counted from 0."""
    courses, members, n_windows = [], [], 0
    for found, rows in groups:
        inside = np.flatnonzero((rows.series >= chunk.start) & (rows.series < chunk.stop))
        rows = Members(*(values[inside] for values in rows))
        windows, renumbered = np.unique(rows.window, return_inverse=True)
        courses.append([values[windows] for values in found])
        members.append(
            rows._replace(window=renumbered + n_windows, series=rows.series - chunk.start)
        )
        n_windows += windows.size
    return (
        Courses(*map(np.concatenate, zip(*courses, strict=True))),
        Members(*map(np.concatenate, zip(*members, strict=True))),
    )


def _mix(
    factors: np.ndarray, window: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Per series, the sum over its rows of (rows, k) factors times their window's k `values`."""
    n_windows, k = values.shape[:2]
    columns = (window[:, None] * k + np.arange(k)).ravel()
    values = values.reshape(n_windows * k, -1)
    factors = factors.ravel() * (np.vecdot(values, values) > 0)[columns]
    matrix = csr_array((factors, columns, starts * k), (starts.size - 1, len(values)))
    matrix.eliminate_zeros()
    return matrix @ values


def _normalised(weight: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The rows' weights, with a sum of 1 for each series."""
    return weight / np.repeat(np.add.reduceat(weight, starts[:-1]), np.diff(starts))


def shared_p(courses: Courses, members: Members, starts: np.ndarray) -> np.ndarray:
    """For each series, the geometric mean over its windows of the least p of its courses.

    A course's p is divided by its share of the series, which corrects for having tried them all.
    """
    significance = np.log(
        (members.share + TINY) / (courses.p[members.window, :, 0] + np.sqrt(TINY))
    )
    significance = np.clip(significance.max(axis=1), 0, _SUREST)
    say = _normalised(members.weight**_SAY_EXPONENT, starts)
    return np.exp(-np.add.reduceat(say * significance, starts[:-1]))[:, None]


def blend_windows(courses: Courses, members: Members, series: np.ndarray, tr: float) -> Shared:
    """For these rising series, each of which lies in a window."""
    rows = np.flatnonzero(np.isin(members.series, series))
    rows = rows[np.argsort(members.series[rows], kind="stable")]
    members = Members(*(values[rows] for values in members))
    starts = np.r_[np.searchsorted(members.series, series), rows.size]
    # Weights start from just above 0, which spares the work for windows that hardly count.
    weight = np.maximum(_normalised(members.weight, starts) - np.float32(_LEAST_WEIGHT), 0)
    weight, loading, follows = (
        _normalised(weight, starts)[:, None],
        members.loading,
        members.share > 0,
    )

    def average(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _mix(weight * factors, members.window, starts, values)

    activity = courses.smooth + courses.sharp
    energy = loading**2 * np.vecdot(activity, activity)[members.window]
    energy_share = energy / (energy.sum(axis=1, keepdims=True) + TINY)
    chance, unshrunk = (
        average(follows, courses.chance),
        average(follows * loading, courses.unshrunk),
    )
    significance = average(follows * np.sign(loading), courses.significance)
    return Shared(
        smooth=average(loading, courses.smooth),
        sharp=average(loading, courses.sharp),
        variance=average(loading**2, courses.variance)
        + average(members.loading_variance, activity**2),
        smooth_variance=average(loading**2, courses.smooth_variance),
        sparsity=average(energy_share * follows, courses.sparsity),
        noise=average(np.ones_like(weight), courses.noise[:, None]),
        events=likely_events(chance, unshrunk, tr),
        p=shared_p(courses, members, starts),
        significance=significance.reshape(series.size, 2, -1),
    )
