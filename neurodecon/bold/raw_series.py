"""Passes over a run's unprepared series, which stay on disk as one array per echo."""

import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurodecon.bold.cleaning import Status, has_baseline
from neurodecon.bold.smoothing import Smoother
from neurodecon.io.formats.geometry import Recording, SeriesFirst
from neurodecon.io.formats.regions import Regions
from neurodecon.io.scratch import DiskArray
from neurodecon.parallel import blocks, thread_map


class Survey(NamedTuple):
    means: np.ndarray  # (echoes, series)
    spreads: np.ndarray  # (echoes, series)
    status: np.ndarray  # (series,), the worst of the echoes
    global_signal: np.ndarray  # (scans,), the sum of the first echo's usable series

    @property
    def usable(self) -> np.ndarray:
        return self.status == Status.FITTED

    @property
    def is_raw(self) -> bool:
        """Whether the series are intensities, rather than changes around zero."""
        usable = self.usable
        return bool(usable.any()) and has_baseline(self.means[0, usable], self.spreads[0, usable])


def _new_array(scratch: Path, shape: tuple[int, int]) -> DiskArray:
    return DiskArray.create(scratch / f"{uuid.uuid4().hex}.raw", shape)


def _picture(frames: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(frames[-8:]), frames[-8:], 0).mean(axis=0)


def store_echoes(
    recordings: Sequence[Recording], positions: np.ndarray, scratch: Path, n_jobs: int
) -> tuple[list[DiskArray], np.ndarray]:
    """Each echo's series at the rising `positions`, and an image of the first echo for display."""
    image = np.zeros(recordings[0].geometry.size)

    def masked(slabs: Iterator[np.ndarray], is_shown: bool) -> Iterator[np.ndarray]:
        start = 0
        for slab in slabs:
            first, stop = np.searchsorted(positions, [start, start + len(slab)])
            yield slab[positions[first:stop] - start]
            if is_shown:
                image[start : start + len(slab)] = _picture(slab.T)
            start += len(slab)

    def store(recording: Recording) -> DiskArray:
        raw, row = _new_array(scratch, (recording.n_frames, positions.size)), 0
        if isinstance(recording.slabs, SeriesFirst):
            raw.write_series(masked(recording.slabs.series(), recording is recordings[0]))
            return raw
        for slab in recording.slabs():
            raw.write_rows(row, slab.take(positions, axis=1))
            if recording is recordings[0] and not image.any():
                image[:] = _picture(slab)
            row += len(slab)
        return raw

    return thread_map(store, recordings, n_jobs), image


def _survey_echo(raw: DiskArray, scans: np.ndarray, n_jobs: int) -> tuple[np.ndarray, ...]:
    def measure(tile: slice) -> tuple[np.ndarray, ...]:
        values = raw.read_tile(tile)[slice(None) if scans.all() else scans]
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values.mean(axis=0, dtype=float)
            spread = (values - mean.astype(np.float32)).std(axis=0).astype(float)
        status = np.where((values != values[0]).any(axis=0), Status.FITTED, Status.CONSTANT)
        status[~np.isfinite(spread)] = Status.NOT_FINITE
        return mean, spread, status, values.sum(axis=1, dtype=float, where=status == Status.FITTED)

    *per_series, totals = zip(*thread_map(measure, raw.tiles, n_jobs), strict=True)
    return *map(np.concatenate, per_series), np.sum(totals, axis=0)


def survey(echoes: Sequence[DiskArray], scans: np.ndarray, n_jobs: int) -> Survey:
    """Describe the series at the volumes where `scans` is true."""
    per_echo = [_survey_echo(raw, scans, n_jobs) for raw in echoes]
    means, spreads, statuses, totals = map(np.array, zip(*per_echo, strict=True))
    return Survey(means, spreads, statuses.max(axis=0), totals[0])


def smooth_in_place(raw: DiskArray, smoother: Smoother, usable: np.ndarray, n_jobs: int) -> None:
    def smooth(rows: slice) -> None:
        slab = raw.rows(rows)
        for frame in slab:
            frame[usable] = smoother(frame[usable])
        raw.write_rows(rows.start, slab)

    thread_map(smooth, blocks(raw.shape[0], 8), n_jobs)


def echo_contrast(echoes: Sequence[DiskArray], baselines: np.ndarray, scratch: Path) -> DiskArray:
    """The last echo's relative change less the first's, in which changes of S0 cancel."""
    contrast = _new_array(scratch, echoes[0].shape)
    for tile in contrast.tiles:
        with np.errstate(all="ignore"):  # unusable series are passed over later
            first, last = (echoes[k].read_tile(tile) / baselines[k, tile] for k in (0, -1))
            contrast.write_tile(tile, last - first)
    return contrast


def region_means(raw: DiskArray, atlas: Regions, labels: np.ndarray, scratch: Path) -> DiskArray:
    """`labels` gives each series its region's index, or -1."""
    means = _new_array(scratch, (raw.shape[0], atlas.size))
    means.write_rows(0, atlas.average((frame for slab in raw.slabs() for frame in slab), labels))
    return means
