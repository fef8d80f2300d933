"""What each series shares with its neighbours: the average of the windows that cover it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neurodecon.solvers.adaptive.courses import Courses, Members
from neurodecon.solvers.adaptive.gaussian import TINY
from neurodecon.solvers.adaptive.peaks import likely_events
from neurodecon.solvers.kernels.compiled import bare_kernel
from neurodecon.solvers.kernels.simd import SINGLES, at, load, put, singles, store, zeros_for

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
        inside = slice(*rows.series.searchsorted(np.array([chunk.start, chunk.stop], np.int32)))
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


@bare_kernel
def _sum_terms(
    factors: np.ndarray,
    window: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    is_used: np.ndarray,
    width: int,
    terms: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """`terms` is room for the factors of one series that count, and the places of their values."""
    k, (gains, places) = factors.shape[1], terms
    for series in range(starts.size - 1):
        n_terms = 0
        for row in range(at(starts, series), at(starts, series + 1)):
            for index in range(k):
                gain, course = at(factors, row * k + index), at(window, row) * k + index
                put(gains, n_terms, gain)
                put(places, n_terms, course * width)
                n_terms += (gain != 0) & is_used[course]
        for first in range(0, width, 2 * SINGLES):
            even = odd = zeros_for(values)
            for term in range(n_terms):
                even = even + at(gains, term) * load(values, at(places, term) + first)
                odd = odd + at(gains, term) * load(values, at(places, term) + first + SINGLES)
            # What overruns a row of the flat output is overwritten by the next.
            store(out, series * width + first, even)
            store(out, series * width + first + SINGLES, odd)


def _mix(
    factors: np.ndarray, window: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Per series, the sum over its rows of (rows, k) factors times their window's k `values`."""
    flat, n_series = np.zeros(values.size + 2 * SINGLES, np.float32), starts.size - 1
    flat[: values.size] = values.ravel()
    courses = flat[: values.size].reshape(len(values) * factors.shape[1], -1)
    width, is_used = courses.shape[1], np.vecdot(courses, courses) > 0
    out = np.empty(n_series * width + 2 * SINGLES, np.float32)
    terms = np.empty(len(courses), np.float32), np.empty(len(courses), int)
    _sum_terms(singles(factors), window, starts, flat, is_used, width, terms, out)
    return out[: n_series * width].reshape(n_series, width)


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
    weight = _normalised(weight, starts)[:, None]
    loading, follows = members.loading, members.share > 0

    def average(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _mix(weight * factors, members.window, starts, values)

    activity = courses.smooth + courses.sharp
    energy = loading**2 * np.vecdot(activity, activity)[members.window]
    energy_share = energy / (energy.sum(axis=1, keepdims=True) + TINY)
    chance = average(follows, courses.chance)
    unshrunk = average(follows * loading, courses.unshrunk)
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
