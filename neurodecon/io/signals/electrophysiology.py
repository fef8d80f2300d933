"""EEG, iEEG and MEG recordings, through MNE."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError, import_extra
from neurodecon.io.bids.events import read_events
from neurodecon.io.bids.names import parse_name
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.text import require_file
from neurodecon.io.signals.channels import channels_tables, electrode_positions, types_and_bads
from neurodecon.io.signals.markers import bad_spans, marks_bad_segment
from neurodecon.io.signals.sampled import Signal
from neurodecon.parallel import blocks

log = logging.getLogger(__name__)

SENSOR_TYPES = {"eeg": ("eeg",), "ieeg": ("ecog", "seeg", "dbs"), "meg": ("mag", "grad")}
VALUES_AT_ONCE = 24_000_000
_UNITS = {"mag": "T", "grad": "T/m"} | dict.fromkeys(("eeg", "ecog", "seeg", "dbs"), "V")
_COMPANIONS = {".vhdr": (".eeg", ".vmrk"), ".set": (".fdt",)}
_HEADERS = {part: header for header, parts in _COMPANIONS.items() for part in parts}
_FORMATS = (
    "Expected a continuous recording that MNE reads (.vhdr, .edf, .bdf, .set, .fif, .ds, .con and "
    "others), a table, .npy or .mat."
)
# A sentence that speaks of Python is no help on the command line.
_ADVICE_TO_PROGRAMMERS = re.compile(r"mne\.|read_\w+|\w=\S|``|h5py|\(\)|argument|parameter", re.I)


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
    tables = [*channels_tables(run), *filter(None, [run.events_file()])]
    return [*_data_files(path), *run.sidecars(path), *tables]


def _cause(path: Path, error: Exception) -> str:
    said = " ".join(str(error).split())
    if re.search(r"number of trials is|No raw data in", said):
        return "it holds epochs or averages. Give the recording from before it was cut into epochs."
    if said.startswith("Unsupported file type"):
        return f"its format is not known. {_FORMATS}"
    if re.search(r"pip install|No module named", said):
        return said[:300]
    sentences = [s for s in re.split(r"(?<=\.) ", said) if not _ADVICE_TO_PROGRAMMERS.search(s)]
    found = " ".join(sentences)[:200].rstrip(".") or f"it is not a whole {path.suffix} file"
    return f"{found}. {_FORMATS}"


@contextmanager
def _reading(path: Path, mne: Any) -> Iterator[None]:
    try:
        with mne.use_log_level("error"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each of MNE's readers fails in its own way
        raise InputError(f"{path} cannot be read: {_cause(path, error)}") from error


def _open_raw(path: Path, mne: Any) -> Any:
    header = path.with_suffix(_HEADERS.get(path.suffix, path.suffix))
    if header != path and header.exists():
        raise InputError(f"{path} is only part of a recording. Give its header, {header.name}.")
    is_fif = path.name.lower().endswith((".fif", ".fif.gz"))
    with _reading(path, mne):
        raw = mne.io.read_raw(path, **({"allow_maxshield": "yes"} if is_fif else {}))
    if raw.info.get("maxshield"):
        log.warning(
            "%s was recorded with internal active shielding, which distorts it. Run MaxFilter or "
            "Maxwell filtering first.",
            path.name,
        )
    return raw


def _annotated_spans(raw: Any) -> list[tuple[float, float]]:
    notes = raw.annotations
    return [
        (onset - raw.first_time, onset - raw.first_time + duration)
        for onset, duration, label in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
        if label.lower().startswith("bad") or marks_bad_segment(label)
    ]


def _check_time_axis(run: Run, raw: Any) -> None:
    """Warn where samples may not be when the file says."""
    path, rate, notes = run.files[0], raw.info["sfreq"], raw.annotations
    metadata = run.metadata(path)
    stated = metadata.get("SamplingFrequency")
    if isinstance(stated, int | float) and not math.isclose(stated, rate, rel_tol=1e-4):
        log.warning("%s: using the file's %g Hz; its sidecar says %g.", path.name, rate, stated)
    cuts = (notes.description == "boundary") & (notes.onset - raw.first_time > 1 / rate)
    if cuts.any() or metadata.get("RecordingType") in ("epoched", "discontinuous"):
        log.warning(
            "%s is made of pieces, and is fitted as if it were continuous. A stimulus that was "
            "not cut alike will not line up with it.",
            path.name,
        )


def _apply_projectors(path: Path, raw: Any, mne: Any) -> list[str]:
    """Apply those that are pending, as MNE does when it cuts epochs, and give their names."""
    pending = [projector["desc"] for projector in raw.info["projs"] if not projector["active"]]
    if pending:
        with _reading(path, mne):
            raw.apply_proj()
        log.info("%s: its projectors are applied: %s.", path.name, ", ".join(pending))
    return pending


def open_sensors(run: Run) -> Signal:
    """All channels in SI units, with what the file and its BIDS tables mark as bad."""
    path = run.files[0]
    for file in _data_files(path):
        if file == path or file.is_symlink():
            require_file(file)
    mne = import_extra("mne", "eeg", f"Reading {path.name}")
    raw = _open_raw(path, mne)
    _check_time_axis(run, raw)
    rate, spans = float(raw.info["sfreq"]), _annotated_spans(raw)
    if table := run.events_file():
        spans += bad_spans(read_events(table, raw.n_times / rate))
    own_types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    # Set first, so that the projectors do not spread a bad channel over the others.
    types, raw.info["bads"] = types_and_bads(run, own_types, raw.info["bads"])
    projectors = _apply_projectors(path, raw, mne)

    def read(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        for part in blocks(len(wanted), max(1, VALUES_AT_ONCE // raw.n_times)):
            with _reading(path, mne):
                values = raw.get_data(picks=list(wanted[part]))
            yield values.T

    places = {channel["ch_name"]: channel["loc"][:3] for channel in raw.info["chs"]}
    # One frame for all electrodes: the table's, if there is one.
    if listed := {name: at for name, at in electrode_positions(run).items() if name in types}:
        places = {n: at for n, at in places.items() if types[n] in SENSOR_TYPES["meg"]} | listed
    return Signal(
        path,
        list(raw.ch_names),
        int(raw.n_times),
        rate,
        0.0,
        read,
        bad_spans=spans,
        bad_channels=list(raw.info["bads"]),
        types=types,
        positions={name: at for name, at in places.items() if np.isfinite(at).all() and at.any()},
        projectors=projectors,
    )


def units_of(types: Sequence[str]) -> str:
    return " or ".join(dict.fromkeys(_UNITS.get(t, "input units") for t in types)) or "input units"
