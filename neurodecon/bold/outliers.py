"""Find the scans that no hemodynamic response could make, for `--outliers auto`.

A scan is suspect if, over the whole image, it departs from the mean of its two neighbours far more
than is usual in the run. A strong response does that too, so the shape decides. Consider the steps
from each scan to the next. A response rises and falls over several scans, so successive steps
point the same way. A spike leaves in one step and is back in the next, so they correlate by -0.5.

A jolt of two scans lies in between. So do the fast response of a small animal, and the dip between
two responses. Their maps tell them apart: a response comes again in the same places, and it rises,
whereas motion brightens some voxels and darkens others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.io.scratch import DiskArray
from neurodecon.limits import MIN_SCANS
from neurodecon.parallel import thread_map

_TIMES_USUAL = 1.5  # a suspect scan's departure, against the run's median
# Few series vary much by chance, so the departure must also have this robust z-score.
_FEWEST_DEVIATIONS = 5.0
# Steps that correlate by less than these make a spike and a jolt. Both limits are lowered to stay
# this margin below the correlation of a response, which falls as the TR grows.
_SPIKE, _JOLT, _MARGIN = -0.3, 0.2, 0.1
# A spike or a jolt is spared if its map comes again at this share of its size.
_SIZE_AGAIN = (0.7, 0.5)
# A map rises if the series that fall, beyond noise, make less than this share of its departure.
# It may then be a response, however fast, unless it is wholly gone by the next scan.
_FALLING, _RISING_SPIKE = 0.05, -0.41
_LEAST_SHOULDERS = 0.03  # of the energy of its two steps; a spike with less is never spared
_JOLT_SECONDS = 2.2  # at a short TR, a jolt may last this long
# Jolts make a component of `lowrank` if this many others have their map, at this share of its size.
_FEWEST_SHARING, _SIZE_SHARED = 3, 0.25
_MOST_END_SCANS = 10
_MOST_ROUNDS = 6
_LARGEST_SHARE = 0.25  # of the scans; beyond it, outliers are what is usual


class _Distances(NamedTuple):
    """Squared distances between images, per scan t."""

    step: np.ndarray  # from scan t to the next
    departure: np.ndarray  # from the mean of its two neighbours to scan t
    net: np.ndarray  # from the second scan before t to the second after
    rise: np.ndarray  # as `departure`, but the series that fall count against those that rise


def _differences(values: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the departure and the net change, each (scans, series) as `values` are."""
    n_scans = len(values)
    padded = np.pad(values, ((2 * stride, 2 * stride), (0, 0)), mode="edge")
    steps = padded[stride:] - padded[:-stride]
    # Each series counts alike, whatever its units and its noise.
    size = np.sqrt(np.einsum("tv,tv->v", steps, steps))
    weights = 1 / np.where(size > 0, size, np.inf)
    steps *= weights
    step = steps[2 * stride :][:n_scans]
    departure = steps[stride:][:n_scans] - step
    departure /= 2
    net = padded[4 * stride :] - padded[:n_scans]
    net *= weights
    return step, departure, net


def _squares(step: np.ndarray, departure: np.ndarray, net: np.ndarray) -> np.ndarray:
    squares = [np.vecdot(values, values) for values in (step, departure, net)]
    return np.array([*squares, np.vecdot(departure, np.abs(departure))], float)


@dataclass(frozen=True)
class _Images:
    """The usable series of all echoes, with straight lines across the scans that are not kept."""

    echoes: Sequence[DiskArray]
    usable: np.ndarray
    kept: np.ndarray
    n_jobs: int
    stride: int = 1  # how many scans away a scan's neighbours are

    def _sum(self, measure: Callable[..., np.ndarray]) -> np.ndarray:
        """The sum over all series of what `measure` makes of their `_differences`."""
        measured, gaps = np.flatnonzero(self.kept), np.flatnonzero(~self.kept)
        place = np.interp(gaps, measured, np.arange(measured.size))
        before, after = measured[np.floor(place).astype(int)], measured[np.ceil(place).astype(int)]
        share = (place % 1).astype(np.float32)[:, None]

        def of_tile(part: tuple[DiskArray, slice]) -> np.ndarray:
            raw, tile = part
            values = raw.read_tile(tile)
            values[:, ~self.usable[tile]] = 0
            values[gaps] = values[before] + share * (values[after] - values[before])
            return measure(*_differences(values, self.stride))

        parts = [(raw, tile) for raw in self.echoes for tile in raw.tiles]
        return np.sum(thread_map(of_tile, parts, self.n_jobs), axis=0)

    def distances(self) -> _Distances:
        return _Distances(*self._sum(_squares))

    def overlaps(self, scans: np.ndarray) -> np.ndarray:
        """How large the map of these scans' departure is at every scan, against its own size."""
        products = self._sum(lambda step, departure, net: departure @ departure[scans].T)
        return np.abs(products / products[scans, np.arange(scans.size)])


def _stands_out(distances: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Which squared distances are far above those at the `kept` scans."""
    roots = np.cbrt(distances)  # a sum of squares has a nearly normal cube root
    centre = np.median(roots[kept])
    spread = 1.4826 * np.median(np.abs(roots[kept] - centre))
    deviations = _FEWEST_DEVIATIONS * (1 + 20 / kept.sum())  # a short run's spread is uncertain
    # In data without noise the median is 0, and the mean keeps trifles from standing out.
    lowest = max(_TIMES_USUAL**2 * centre**3, distances[kept].mean())
    return kept & (distances > lowest) & (roots > centre + deviations * spread)


def _around(values: np.ndarray, offsets: Sequence[int], stride: int) -> np.ndarray:
    """The values at these offsets, up to 4, from each scan, as (scans, offsets)."""
    windows = sliding_window_view(np.pad(values, 4 * stride), 8 * stride + 1)
    return windows[:, stride * (4 + np.array(offsets))]


def _step_correlation(distances: _Distances, kept: np.ndarray, stride: int = 1) -> np.ndarray:
    """How successive steps correlate among the four around each scan, at the most.

    What is usual in the run is subtracted first, which takes out the noise. A scan after which
    the image does not return gets 1, since censoring does not mend a lasting shift.
    """
    step, departure, net = (values - np.median(values[kept]) for values in distances[:3])
    products = _around(step, (-1, 0), stride).mean(axis=1) - 2 * departure
    energy = np.maximum(_around(step, (-2, -1, 0, 1), stride).sum(axis=1), 1e-30)
    correlation = _around(products, (-1, 0, 1), stride).sum(axis=1) / energy
    # With few series, noise can make a response look abrupt.
    error = np.sqrt(np.median(np.abs(step[kept])) / energy / 2)
    return np.where(net < energy / 2, correlation + error, 1)


def _correlation_of_responses(tr: float, hrf: np.ndarray | None) -> float:
    """The lowest `_step_correlation` of the canonical HRF at any onset, and of `hrf`."""
    n_onsets = 8
    fine = sample_hrf("spm", tr / n_onsets)
    responses = [fine[onset::n_onsets] for onset in range(n_onsets)]
    lowest = 1.0
    for response in responses if hrf is None else [*responses, hrf]:
        series = np.pad(response, 2 * response.size + 4)[:, None]
        distances = _Distances(*_squares(*_differences(series, 1)))
        correlation = _step_correlation(distances, np.ones(len(series), bool))
        sharpest = np.argmax(distances.departure * (correlation < 1))
        lowest = min(lowest, correlation[sharpest])
    return lowest


def _jolts(images: _Images, distances: _Distances, limit: float) -> np.ndarray:
    """The spikes and jolts. Their steps correlate by less than `limit`, unlike a response's."""
    kept, stride = images.kept, images.stride
    correlation = _step_correlation(distances, kept, stride)
    departure = np.where(kept & (correlation < 1), distances.departure, 0)
    is_worst = departure == _around(departure, (-2, -1, 0, 1, 2), stride).max(axis=1)
    suspect = is_worst & _stands_out(distances.departure, kept)
    falling = (distances.departure - distances.rise) / 2  # of which noise gives half the usual
    rises = falling < np.median(distances.departure[kept]) / 2 + _FALLING * distances.departure
    suspect &= ~rises | (correlation < _RISING_SPIKE)
    spikes = suspect & (correlation < min(limit, _SPIKE))
    found = suspect & (correlation < min(limit, _JOLT)) if stride == 1 else spikes
    # A response has shoulders: steps beside those into and out of its sharpest scan.
    excess = distances.step - np.median(distances.step[kept])
    shoulders = _around(excess, (-4, -3, -2, 1, 2, 3), stride).max(axis=1)
    is_bare = shoulders < _LEAST_SHOULDERS * _around(excess, (-1, 0), stride).sum(axis=1)
    scans = np.flatnonzero(found & ~(spikes & is_bare & (stride == 1)))
    if scans.size:
        elsewhere = np.abs(np.arange(kept.size)[:, None] - scans) > 3 * stride
        if stride == 1:  # spikes of one scan may share a map, and do not speak for each other
            elsewhere[_around(spikes, (-1, 0, 1), 1).any(axis=1)] = False
        again = (images.overlaps(scans) * elsewhere).max(axis=0)
        found[scans] = again < np.where(spikes[scans] & (stride == 1), *_SIZE_AGAIN)
    return found


def _share_a_map(images: _Images, jolts: np.ndarray) -> np.ndarray:
    """The `jolts` whose map makes the image depart at several other scans too."""
    shared, scans = np.zeros(jolts.size, bool), np.flatnonzero(jolts)
    overlaps = images.overlaps(scans)
    is_peak = overlaps >= np.maximum(np.roll(overlaps, 1, axis=0), np.roll(overlaps, -1, axis=0))
    is_large = overlaps > np.maximum(_SIZE_SHARED, 8 * np.median(overlaps, axis=0))
    shared[scans] = np.count_nonzero(is_peak & is_large, axis=0) > _FEWEST_SHARING
    return shared


def _detached_ends(distances: _Distances, kept: np.ndarray) -> np.ndarray:
    """A few first or last scans beyond a step far larger than any other, such as noise scans."""
    found, scans = np.zeros(kept.size, bool), np.flatnonzero(kept)
    steps, stand_out = distances.step[scans[:-1]], _stands_out(distances.step, kept)[scans[:-1]]
    reach = min(_MOST_END_SCANS, scans.size // 4)
    for order in (slice(None), slice(None, None, -1)):
        largest = int(steps[order][:reach].argmax())
        # The steps among the end scans count too, as a response may be just beginning there.
        others = np.delete(steps[order][:-reach], largest)
        factor = 3 if largest else 2  # more is at stake with several scans
        if stand_out[order][largest] and steps[order][largest] > factor**2 * others.max():
            found[scans[order][: largest + 1]] = True
    return found


def find_outliers(
    echoes: Sequence[DiskArray],
    usable: np.ndarray,
    kept: np.ndarray,
    tr: float,
    hrf: np.ndarray | None = None,
    n_jobs: int = 1,
    removes_shared: bool = False,
) -> np.ndarray:
    """Per scan, whether it is an outlier among the `kept` ones, judged by the `usable` series.

    `echoes` hold unprepared (scans, series). Whatever the canonical HRF could make is spared, and
    so is whatever `hrf`, sampled at the TR, could. A method that `removes_shared` artefacts can
    mend a series of jolts with one map, which is better than losing the scans, so these stay too.
    """
    images = _Images(echoes, usable, kept, n_jobs)
    fewest = max(2 * MIN_SCANS, (1 - _LARGEST_SHARE) * kept.sum())
    if kept.sum() <= fewest:
        return np.zeros(kept.size, bool)
    for stride in sorted({1, max(1, int(_JOLT_SECONDS / tr))}):
        images = replace(images, stride=stride)
        own = None if hrf is None else hrf[::stride]
        limit = _correlation_of_responses(stride * tr, own) - _MARGIN
        # An outlier hides its neighbours, so the search is repeated without it.
        for _ in range(_MOST_ROUNDS):
            distances = images.distances()
            found = _jolts(images, distances, limit)
            if removes_shared and found.any():
                found &= ~_share_a_map(images, found)
            if stride == 1:
                found |= _detached_ends(distances, images.kept)
            if not found.any() or np.count_nonzero(images.kept & ~found) < fewest:
                break
            images = replace(images, kept=images.kept & ~found)
    return kept & ~images.kept
