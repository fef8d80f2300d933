"""Task events."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.formats.tables import Table, read_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Events:
    """The usable events of one run, in order of onset. Times are in seconds."""

    onsets: np.ndarray
    durations: np.ndarray
    trial_types: list[str]
    table: Table
    rows: np.ndarray  # each event's row in `table`

    def numbers(self, column: str) -> np.ndarray:
        """Another column's value for each event, NaN where it has none."""
        return self.table.numbers(column, allow_missing=True)[self.rows]

    def text(self, column: str) -> list[str | None]:
        labels = self.table.text(column)
        return [labels[row] for row in self.rows]


def usable_events(
    path: Path, onsets: np.ndarray, durations: np.ndarray, run_end: float
) -> np.ndarray:
    """The indices of the events to keep, in order of onset. NaN marks a missing value."""
    if np.count_nonzero(onsets > 5 * run_end) > len(onsets) / 2:
        raise InputError(
            f"{path} has onsets up to {np.nanmax(onsets):g}, and the run ends at {run_end:g} s. "
            "They look like milliseconds; give them in seconds."
        )
    for count, rule in (
        (np.isnan(onsets).sum(), "have no onset and are skipped"),
        ((onsets >= run_end).sum(), f"begin after the run's end ({run_end:g} s) and are skipped"),
        (np.isnan(durations).sum(), "have no duration and count as impulses"),
    ):
        if count:
            log.warning("%s: %d events %s.", path.name, count, rule)
    rows = np.flatnonzero(onsets < run_end)
    return rows[np.argsort(onsets[rows], kind="stable")]


def read_events(path: Path, run_end: float) -> Events:
    """Read a BIDS events table for a recording that ends at `run_end` seconds."""
    table = read_table(path, header=True)
    onsets = table.numbers("onset", allow_missing=True)
    durations = np.zeros(len(table))
    if "duration" in table:
        durations = table.numbers("duration", allow_missing=True)
    if (durations < 0).any():
        row = int(np.argmax(durations < 0))
        raise table.refusal(row, table.index("duration"), "a duration cannot be negative")
    rows = usable_events(path, onsets, durations, run_end)
    labels = table.text("trial_type") if "trial_type" in table else [None] * len(table)
    types = [labels[row] or "event" for row in rows]
    return Events(onsets[rows], np.nan_to_num(durations[rows]), types, table, rows)
