"""The run's events as a table and an image, from the events of its series."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context
from neurodecon.io.scratch import DiskArray
from neurodecon.memory import return_freed_memory
from neurodecon.solvers.adaptive.significance import lacks_fast_noise
from neurodecon.solvers.adaptive.table import (
    EventTable,
    find_stretches,
    recurring_patterns,
    tabulate,
)
from neurodecon.workflows.reporting.illustration import carpet_columns, series_names

log = logging.getLogger(__name__)

# A jolt passes for the peak of a response, so its event lies up to this long before it.
_RESPONSE_SECONDS = 8.0


@dataclass(frozen=True)
class RunEvents:
    table: EventTable
    coverage: csr_array  # (rows, series)
    patterns: np.ndarray  # per row, from 1; 0 for none
    columns: dict[str, Any]  # as they are written

    def labels(self, context: Context, bold: Bold) -> DiskArray:
        image = DiskArray.create(context.scratch / "labels.raw", (bold.n_scans, bold.n_series))
        for tile in image.tiles:
            image.write_tile(tile, self.table.labels(tile, bold.n_scans))
        return image


def _motion(bold: Bold, table: EventTable) -> np.ndarray:
    if bold.acquisition.motion is None:
        return np.broadcast_to(np.nan, table.p.shape)
    motion = bold.acquisition.motion[bold.n_dummies :]
    ends = np.minimum(table.start + table.length + round(_RESPONSE_SECONDS / bold.tr), motion.size)
    return np.maximum.reduceat(np.r_[motion, 0], np.c_[table.start, ends].ravel())[::2]


def _named(codes: np.ndarray, names: Callable[[np.ndarray], list[str]]) -> np.ndarray:
    """A name for each code. A table can have a million rows, and few names."""
    distinct, which = np.unique(codes, return_inverse=True)
    return np.array(names(distinct), object)[which]


def _trial_types(codes: np.ndarray) -> list[str]:
    # An impulse and a box are on different scales in a GLM, so they are different trial types.
    return [
        (f"pattern{pattern}" if pattern else "other") + "Brief" * is_brief + "Fall" * is_fall
        for pattern, is_brief, is_fall in np.c_[codes // 4, codes // 2 % 2, codes % 2].tolist()
    ]


def find_run_events(
    bold: Bold,
    events: DiskArray,
    significances: list[DiskArray],
    coordinates: np.ndarray,
    error: np.ndarray,
) -> RunEvents:
    tiles = (
        (t.start, events.read_tile(t), [x.read_tile(t) for x in significances])
        for t in events.tiles
    )
    table = tabulate(find_stretches(tiles), coordinates, error)
    if lacks_fast_noise(bold.columns(carpet_columns(bold))[: bold.n_scans]):
        log.warning(
            "%s holds almost no fast noise, as after a low-pass filter. Its slow noise then passes "
            "for activity and events, so every event gets a p of 1. Give unfiltered data.",
            bold.acquisition.run.name,
        )
        table = table._replace(p=np.ones_like(table.p), p_ongoing=np.ones_like(table.p))
    return_freed_memory()
    coverage = table.coverage(bold.n_series)
    patterns, is_brief = recurring_patterns(table, coverage), table.length == 1
    columns = {
        "onset": bold.timing.times[table.start] - bold.tr / 2 * ~is_brief,
        "duration": table.length * bold.tr * ~is_brief,
        "amplitude": table.amplitude,
        "size": table.size,
        **dict(zip("xyz", coordinates[table.peak].T.round(1), strict=True)),
        "p": table.p,
        "trial_type": _named(4 * patterns + 2 * is_brief + (table.amplitude < 0), _trial_types),
        "motion": _motion(bold, table),
        "peak": _named(table.peak, partial(series_names, bold.layout)),
        "p_ongoing": table.p_ongoing,
    }
    return_freed_memory()
    return RunEvents(table, coverage, patterns, columns)
