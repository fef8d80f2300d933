"""Event timing from BIDS tables, FSL three-column files and AFNI onset files."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.stimuli import Stimuli, join_stimuli
from neurodecon.io.bids.events import read_events, usable_events
from neurodecon.io.bids.names import bare_name
from neurodecon.io.formats.tables import COMMENT_MARK, read_table
from neurodecon.io.formats.text import read_text, require_file

log = logging.getLogger(__name__)

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_AFNI_EVENT = re.compile(rf"({_NUMBER})(?:\*({_NUMBER}))?(?::({_NUMBER}))?")
_RUN_NUMBER = re.compile(r"(?<![a-z])run[-_]?(\d+)", re.I)


@dataclass(frozen=True)
class _Condition:
    """A file of one condition: (events, 3) arrays of onset, duration and weight."""

    path: Path
    runs: list[np.ndarray]  # one per run in an AFNI file; otherwise there is one

    def stimuli(self, run: int, name: str, run_end: float) -> Stimuli:
        onsets, durations, weights = self.runs[run if len(self.runs) > 1 else 0].T
        if (durations < 0).any():
            raise InputError(
                f"{self.path} has a duration of {durations.min():g}; expected 0 or more."
            )
        rows = usable_events(self.path, onsets, durations, run_end)
        durations = np.nan_to_num(durations[rows])
        return Stimuli(onsets[rows], durations, np.full(rows.size, name), weights[rows])


def _rows(path: Path) -> list[list[str]]:
    lines = (re.split(COMMENT_MARK, line)[0].split() for line in read_text(path).splitlines())
    return [cells for cells in lines if cells]


def _is_table(path: Path) -> bool:
    """Whether the file names its columns, as BIDS events do."""
    return any("onset" in cell.lower() for row in _rows(path)[:6] for cell in row)


def _afni_run(path: Path, cells: list[str]) -> np.ndarray:
    events = []
    for cell in cells:
        match = _AFNI_EVENT.fullmatch(cell)
        if match:
            events.append((float(match[1]), float(match[3] or 0), float(match[2] or 1)))
        elif cell != "*":
            raise InputError(
                f"{path} holds {cell!r}. Expected a BIDS table with an `onset` column, FSL's three "
                "columns, or AFNI's ONSET[*WEIGHT][:DURATION]."
            )
    values = np.array(events).reshape(-1, 3)
    # AFNI's tools mark an empty run with an event at -1 s.
    return values[:0] if len(values) == 1 and values[0, 0] == -1 else values


def _read_condition(path: Path, n_runs: int) -> _Condition:
    rows = _rows(path)
    is_marked = any("*" in cell or ":" in cell for row in rows for cell in row)
    is_afni_name = path.suffix.lower() == ".1d"
    widths = {len(re.split(r"[\s;]+" if len(row) > 1 else "[,;]", " ".join(row))) for row in rows}
    if not is_marked and widths == {3} and not (is_afni_name and len(rows) == n_runs):
        values = read_table(path).matrix(allow_missing=True)
        if len(values) == n_runs and (np.diff(values) > 0).all():
            raise InputError(
                f"{path} may hold FSL's three columns, or three AFNI onsets per run. For AFNI, "
                "name it *.1D; for FSL, add a row of zeros."
            )
        if np.isnan(values[:, 2]).any():
            raise InputError(f"{path} lacks a weight in its third column; use 1 for plain events.")
        return _Condition(path, [values[values[:, 2] != 0]])
    runs = [_afni_run(path, cells) for cells in rows]
    if n_runs == 1 and widths == {1}:
        runs = [np.concatenate(runs)]
    if len(runs) != n_runs:
        raise InputError(
            f"{path} has {len(runs)} rows, for {n_runs} runs. An AFNI onset file has one row per "
            "run, with * for none; an FSL file has three columns."
        )
    if n_runs > 1 and all(len(run) == 1 for run in runs) and not is_marked:
        log.warning("%s: each onset is counted from the start of its own run.", path.name)
    return _Condition(path, runs)


def _run_number(path: Path) -> int | None:
    numbers = _RUN_NUMBER.findall(path.name) or _RUN_NUMBER.findall(path.parent.name)
    return int(numbers[-1]) if numbers else None


def _per_run(paths: Sequence[Path], recordings: Sequence[Path]) -> list[list[Path]]:
    """Which of these files, each about one run, belong to each run."""
    if len(paths) <= 1 or len(recordings) == 1:
        return [list(paths)] * len(recordings)
    numbers, wanted = ([_run_number(path) for path in files] for files in (paths, recordings))
    if None not in numbers:
        if None in wanted and len(set(numbers)) == len(wanted):
            wanted = sorted(set(numbers), key=lambda number: number or 0)
        if len(set(wanted)) == len(wanted) and set(numbers) <= set(wanted):
            return [[p for p, n in zip(paths, numbers, strict=True) if n == w] for w in wanted]
    if len(paths) != len(recordings):
        raise InputError(
            f"--events gives {len(paths)} files for {len(recordings)} runs. Give one per run, or "
            "put the run's number in each name, as in faces_run-1.txt."
        )
    log.info("The event files are matched with the runs in the order given.")
    return [[path] for path in paths]


def read_bids_stimuli(path: Path, run_end: float) -> Stimuli:
    """A `modulation` column, as in nilearn, weighs the events."""
    events = read_events(path, run_end)
    weights = np.ones(events.onsets.size)
    if "modulation" in events.table:
        weights = np.nan_to_num(events.numbers("modulation"), nan=1.0)
    return Stimuli(events.onsets, events.durations, np.array(events.trial_types, str), weights)


def _condition_name(path: Path) -> str:
    return re.sub("_+", "_", _RUN_NUMBER.sub("", bare_name(path))).strip("_-. ") or "event"


def read_stimuli(
    paths: Sequence[Path], recordings: Sequence[Path], run_ends: Sequence[float]
) -> list[Stimuli]:
    """Each run's events, from the files of `--events`. `recordings` has one file per run."""
    for path in paths:
        require_file(path)
    conditions = {p: _read_condition(p, len(recordings)) for p in paths if not _is_table(p)}
    spanning = [p for p in paths if p in conditions and len(conditions[p].runs) > 1]
    own_files = _per_run([path for path in paths if path not in spanning], recordings)
    runs = []
    for index, (files, end) in enumerate(zip(own_files, run_ends, strict=True)):
        tables = [path for path in files if path not in conditions]
        if len(tables) > 1:
            raise InputError(
                f"{tables[0]} and {tables[1].name} are both events of {recordings[index].name}. "
                "Give one table per run."
            )
        parts = [read_bids_stimuli(path, end) for path in tables]
        for path in (path for path in (*spanning, *files) if path in conditions):
            parts.append(conditions[path].stimuli(index, _condition_name(path), end))
        runs.append(join_stimuli(parts))
    return runs
