"""Which run each file of `--events` belongs to.

With `recordings` holding the first file of each run, in the order of the runs:

    stimuli = onsets.read_stimuli(paths, recordings, run_ends)  # deals the files out, as below
    files = event_inputs(paths, recordings)                     # for `Job.inputs()`

`Job.inputs()` must not list `paths` themselves, which may hold placeholders or be empty.
"""

import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from neurodecon.io.bids.names import bare_name
from neurodecon.io.bids.run_files import (
    RUN_NUMBER,
    fill_template,
    is_template,
    match_files,
    owners,
    warn_of_sharing,
)

log = logging.getLogger(__name__)

_FLAG = "--events"
_NUMBERED_CONDITION = re.compile(r"(cond(ition)?|ev|stim|reg(ressor)?)[-_]?\d", re.I)


def is_empty(path: Path) -> bool:
    """FSL takes an empty file for a condition that did not occur."""
    return path.is_file() and path.stat().st_size == 0


def condition_name(path: Path) -> str:
    return re.sub("_+", "_", RUN_NUMBER.sub("", bare_name(path))).strip("_-. ") or "event"


def event_inputs(paths: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
    """The files that the events of these runs depend on."""
    filled = (fill_template(path, recording, _FLAG) for path in paths for recording in recordings)
    return [path for path in dict.fromkeys(filled) if not is_empty(path)]


def _count_runs(paths: Sequence[Path], recordings: Sequence[Path]) -> bool:
    """Whether files such as `onsets1.txt` and `onsets2.txt` are one per run."""
    names = [condition_name(path) for path in paths]
    return (
        len(set(names)) == len(paths) == len(recordings) > 1
        and len({re.sub(r"\d+", "", name) for name in names}) == 1
        and not _NUMBERED_CONDITION.search(names[0])
        and all(len(indices) > 1 for indices in owners(paths, recordings))
    )


def match_event_files(
    paths: Sequence[Path], tables: Collection[Path], recordings: Sequence[Path]
) -> list[list[Path]]:
    """Each run's files. Those that are not among the `tables` hold one condition each."""
    if len(paths) == 1 and not is_template(paths[0]):  # runs often share their timing
        warn_of_sharing(_FLAG, paths[0], len(recordings))
        return [list(paths)] * len(recordings)
    kinds = ["" if path in tables else condition_name(path) for path in paths]
    if not tables and _count_runs(paths, recordings):
        log.warning(
            "%s: taking %s to be one per run, in order. If they are conditions that all runs "
            "share, give them names that differ by more than a number.",
            *(_FLAG, ", ".join(path.name for path in paths)),
        )
        kinds = [""] * len(paths)
    return match_files(paths, recordings, _FLAG, kinds)
