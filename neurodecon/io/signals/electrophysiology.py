"""EEG, iEEG and MEG recordings, through MNE and MNE-BIDS."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError, import_extra
from neurodecon.io.bids.events import read_events
from neurodecon.io.bids.names import parse_name
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.text import require_file
from neurodecon.io.signals.sampled import Signal
from neurodecon.parallel import blocks

SENSOR_TYPES = {"eeg": ("eeg",), "ieeg": ("ecog", "seeg", "dbs"), "meg": ("mag", "grad")}
VALUES_AT_ONCE = 24_000_000
_UNITS = {"mag": "T", "grad": "T/m"} | dict.fromkeys(("eeg", "ecog", "seeg", "dbs"), "V")
_COMPANIONS = {".vhdr": (".eeg", ".vmrk"), ".set": (".fdt",)}


def marks_bad_segment(label: str) -> bool:
    """MNE's convention, without taking a condition such as `badminton` for an artefact."""
    return bool(re.match(r"BAD|[Bb]ad[_ ]", label))


def datatype_of(path: Path) -> str | None:
    name = parse_name(path)
    return name.suffix if name and name.suffix in SENSOR_TYPES else None


def _data_files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if not file.is_dir())
    others = [path.with_suffix(ending) for ending in _COMPANIONS.get(path.suffix, ())]
    if "_split-" in path.name:
        others += sorted(path.parent.glob(re.sub(r"_split-\d+", "_split-*", path.name)))
    return list(dict.fromkeys([path, *(p for p in others if p.exists() or p.is_symlink())]))


def recording_files(run: Run) -> list[Path]:
    """Every file that the recording's values, channels and bad segments come from."""
    path = run.files[0]
    channels = replace(run, raw_root=None).inherited("channels", ".tsv")
    return [*_data_files(path), *run.sidecars(path), *channels, *filter(None, [run.events_file()])]


@contextmanager
def _reading(path: Path, mne: Any) -> Iterator[None]:
    try:
        with mne.use_log_level("error"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each of MNE's readers fails in its own way
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} cannot be read as a continuous recording: {cause}") from error


def _bad_spans(raw: Any) -> list[tuple[float, float]]:
    notes = raw.annotations
    return [
        (onset - raw.first_time, onset - raw.first_time + duration)
        for onset, duration, label in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
        if marks_bad_segment(label)
    ]


def open_sensors(run: Run) -> Signal:
    """All channels in SI units, with what the file and its BIDS tables mark as bad."""
    path = run.files[0]
    for file in _data_files(path):
        if file == path or file.is_symlink():
            require_file(file)
    mne = import_extra("mne", "eeg", f"Reading {path.name}")
    with _reading(path, mne):
        raw = mne.io.read_raw(path)
        # MNE-BIDS puts the events in place of the file's own annotations.
        spans = _bad_spans(raw)
        if run.root and "sub" in run.entities and datatype_of(path) == path.parent.name:
            bids = import_extra("mne_bids", "eeg", f"Reading {path.name}")
            raw = bids.read_raw_bids(
                bids.get_bids_path_from_fname(path, check=False), verbose="error"
            )
    rate = float(raw.info["sfreq"])
    if table := run.events_file():
        events = read_events(table, raw.n_times / rate)
        spans += [
            (onset, onset + duration)
            for onset, duration, label in zip(
                events.onsets, events.durations, events.trial_types, strict=True
            )
            if marks_bad_segment(label)
        ]

    def read(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        for part in blocks(len(wanted), max(1, VALUES_AT_ONCE // raw.n_times)):
            with _reading(path, mne):
                values = raw.get_data(picks=list(wanted[part]))
            yield values.T

    places = {channel["ch_name"]: channel["loc"][:3] for channel in raw.info["chs"]}
    return Signal(
        path,
        list(raw.ch_names),
        int(raw.n_times),
        rate,
        0.0,
        read,
        bad_spans=spans,
        bad_channels=list(raw.info["bads"]),
        types=dict(zip(raw.ch_names, raw.get_channel_types(), strict=True)),
        positions={name: at for name, at in places.items() if np.isfinite(at).all() and at.any()},
    )


def units_of(types: Sequence[str]) -> str:
    return " or ".join(dict.fromkeys(_UNITS.get(t, "input units") for t in types)) or "input units"
