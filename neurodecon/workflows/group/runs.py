"""The runs that an output tree knows of, and which of them deserve a look."""

import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from neurodecon.errors import InputError
from neurodecon.io.bids.discovery import RECORDINGS
from neurodecon.io.bids.names import GRID_KEYS, BidsName, parse_name, same_label
from neurodecon.io.derivatives.records import Record, read_record, record_name
from neurodecon.io.derivatives.tree import Tree
from neurodecon.io.derivatives.writer import is_wanted
from neurodecon.io.formats.text import read_json
from neurodecon.reports.page import label_of, shown
from neurodecon.workflows.group.wording import some_of

log = logging.getLogger(__name__)

# Iglewicz and Hoaglin's limit for a robust z-score. Fewer runs than this tell too little.
OUTLIER_Z, FEWEST_FOR_OUTLIERS = 3.5, 5
_FALSE_ALARM = 0.05  # the chance of any outlier among a kind's runs, if their measures are normal
# Where nothing happens these lie at about 0 in every run, and their spread is no yardstick.
_NEGLIGIBLE = {"events_per_minute": 0.05, "median_r2": 0.02, "median_r": 0.02, "best_r": 0.02}
_ENTITY_KEYS = {"subject": "sub", "session": "ses", "acquisition": "acq", "direction": "dir"}
_FILE_NAME = re.compile(r"\w\.(nii|gii|tsv|csv|txt|1D|npy|mat|wav|json)\b", re.IGNORECASE)
_RUN_ENTITY = re.compile(r"(?<![A-Za-z0-9])(sub|ses|task|acq|dir|run|echo|hemi)-[A-Za-z0-9]+_?")

# Spaces that follow one participant's anatomy or position, in BIDS and in fMRIPrep.
_NATIVE_SPACES = (
    *("anat", "boldref", "fsnative", "func", "individual", "native", "orig", "run", "sbref"),
    *("scanner", "session", "subject", "t1", "t1w", "t2w"),
)
_DATATYPES = ("func", "eeg", "meg", "ieeg")
# These settings only list the run's own input files.
_OWN_INPUTS = ("responses", "test_input")
MAP_EXTENSIONS = (".nii.gz", ".func.gii", ".dscalar.nii")
SERIES_EXTENSIONS = (".nii.gz", ".func.gii", ".dtseries.nii")

Filters = Mapping[str, Sequence[str | None]]


def without_entity(name: str, key: str) -> str:
    return "_".join(part for part in name.split("_") if not part.startswith(f"{key}-"))


@dataclass(eq=False)
class Entry:
    """A run, or the runs that a method pools. Only one that is done has a record."""

    name: str
    label: str
    state: str  # done, failed or unfinished
    record: Record | None = None
    folder: Path = Path()
    problem: str = ""
    outliers: dict[str, str] = field(default_factory=dict)  # by key of the summary
    odd_settings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # why it is missing from means
    participant: str = ""  # empty if the name does not tell
    kind: str = ""  # its task and space: runs are compared and averaged only within a kind

    def __post_init__(self) -> None:
        name = parse_name(f"{self.name}_record")
        self.entities: dict[str, str] = name.entities if name else {}
        if "sub" in self.entities:
            self.participant = f"sub-{self.entities['sub']}"
        shared = ("task", *GRID_KEYS)
        self.kind = "_".join(f"{k}-{v}" for k, v in self.entities.items() if k in shared)

    @property
    def parameters(self) -> dict[str, Any]:
        return self.record.parameters if self.record else {}

    @property
    def datatype(self) -> str | None:
        """That of its folder, or else of the recordings that -i named."""
        names = map(parse_name, self.parameters.get("responses", ()))
        candidates = [self.folder.name, *(name.suffix for name in names if name)]
        return next((word for word in candidates if word in _DATATYPES), None)

    @property
    def recordings(self) -> list[BidsName]:
        """The names of the recordings that it was made from."""
        names = (parse_name(file["name"]) for file in (self.record.inputs if self.record else ()))
        return [n for n in names if n and n.suffix in RECORDINGS and n.extension != ".json"]

    @property
    def mask(self) -> list[Path]:
        return self.outputs(f"desc-{self.label}_mask", MAP_EXTENSIONS)

    @property
    def shared_mask(self) -> list[Path]:
        """Its mask, if it is an image in a space that participants share."""
        return [] if self.entities.get("space", "native").lower() in _NATIVE_SPACES else self.mask

    @property
    def summary(self) -> dict[str, Any]:
        return self.record.summary if self.record else {}

    @property
    def flags(self) -> list[str]:
        problem = [self.problem] if self.problem else []
        return [*problem, *self.outliers.values(), *self.odd_settings, *self.left_out]

    @property
    def record_file(self) -> Path:
        return self.folder / record_name(self.name, self.label)

    @property
    def chosen_outputs(self) -> list[str]:
        """What --outputs named; none stands for all."""
        return list(self.parameters.get("outputs", ()))

    @property
    def hides_fallbacks(self) -> bool:
        """Whether some series kept the canonical HRF, and --outputs left no way to tell which."""
        is_told = is_wanted("fallback", self.chosen_outputs)
        return bool(self.summary.get("n_with_canonical_HRF")) and not is_told

    def outputs(self, stem: str, extensions: Sequence[str]) -> list[Path]:
        """The outputs whose names continue the run's with `stem` and one of the extensions."""
        names = [f"{self.name}_{stem}{extension}" for extension in extensions]
        return [self.folder / n for n in names if self.record and n in self.record.outputs]


def _readable(paths: Iterator[Path], read: Any) -> Iterator[tuple[Path, Any]]:
    for path in sorted(paths):
        try:
            if not path.name.startswith("."):
                yield path, read(path)
        except InputError as error:
            log.warning("%s It is left out.", error)


def readable_records(paths: Iterator[Path]) -> Iterator[tuple[Path, Record]]:
    return _readable(paths, read_record)


def _is_selected(entities: Mapping[str, str], filters: Filters) -> bool:
    for key, labels in filters.items():
        key = _ENTITY_KEYS.get(key, key)
        found = entities.get(key)
        if found is None:  # as when a method pools sessions or runs
            if key in ("sub", "space") and None not in labels:
                return False
        elif not any(label and (label == "*" or same_label(key, label, found)) for label in labels):
            return False
    return True


def _chosen(entries: list[Entry], filters: Filters) -> list[Entry]:
    """Those that the filters choose. A pool may hold more than they ask for."""
    entries = [entry for entry in entries if _is_selected(entry.entities, filters)]
    within = {key: filters[key] for key in ("session", "run", "acquisition") if key in filters}
    mixed = [e for e in entries if not all(_is_selected(n.entities, within) for n in e.recordings)]
    if mixed:
        log.warning(
            "These results also hold sessions or runs that were not chosen, and count only for "
            "participants who have no others: %s. Choose the same at the participant level.",
            some_of([entry.name for entry in mixed]),
        )
    others = {(e.participant, e.label, e.kind) for e in entries if e.record and e not in mixed}
    return [e for e in entries if e not in mixed or (e.participant, e.label, e.kind) not in others]


def find_entries(tree: Tree, method: str, filters: Filters) -> list[Entry]:
    """Every job of the method that has finished, failed or been cut short, under any label."""
    # A participant's EEG and MEG have the same name, in different folders.
    entries: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    unfinished = "It is still running, or was killed; the same command resumes it."

    def of_folder(key: tuple[str, str], name: str) -> list[Entry]:
        """Those of this datatype, or all if the name is none."""
        return [e for e in entries[key] if name not in _DATATYPES or e.datatype in (name, None)]

    for pattern in ("*_record.json", "sub-*/**/*_record.json"):
        for path, record in readable_records(tree.root.glob(pattern)):
            key = record.name, record.label
            if record.method == method and record.complete:
                entries[key].append(Entry(*key, "done", record, path.parent))
            elif record.method == method:
                entries[key].append(Entry(*key, "unfinished", None, path.parent, unfinished))
    for path, begun in _readable(tree.work.glob("*/identity"), read_json):
        if begun.get("method") == method:
            key, folder = (begun["name"], begun["label"]), path.parent.name.rpartition("_")[2]
            if not of_folder(key, folder):
                entries[key].append(Entry(*key, "unfinished", None, Path(folder), unfinished))
    for _, failure in _readable(tree.failures.glob("*.json"), read_json):
        if failure.get("method") == method:
            key, place = (failure["name"], failure["label"]), Path(failure.get("folder", ""))
            if not (own := of_folder(key, place.name)):
                entries[key].append(Entry(*key, "failed", None, place, failure["error"]))
            for entry in own:
                if entry.record:
                    entry.problem = f"A later attempt failed: {failure['error']}"
                else:
                    entry.state, entry.problem = "failed", failure["error"]
    return _chosen([entry for key in sorted(entries) for entry in entries[key]], filters)


def by_kind(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """The finished entries, by task and space."""
    kinds = defaultdict(list)
    for entry in entries:
        if entry.record:
            kinds[entry.kind].append(entry)
    return dict(sorted(kinds.items()))


def measures(entries: Sequence[Entry]) -> list[str]:
    """The numbers of the summaries that tell of quality or results, rather than of the design."""
    keys = {
        key: None
        for entry in entries
        for key, value in entry.summary.items()
        if isinstance(value, int | float) and not isinstance(value, bool)
    }
    return [k for k in keys if k == "n_series" or not (k.startswith("n_") or k in ("tr", "sfreq"))]


def robust_z(values: np.ndarray) -> np.ndarray:
    """Distances from the median, in standard deviations as the bulk of the values show them."""
    deviations = values - np.median(values)
    spread = 1.4826 * np.median(np.abs(deviations)) or 1.2533 * np.mean(np.abs(deviations))
    # Values that agree but for rounding must not make one another look extreme.
    return deviations / max(spread, 1e-3 * abs(np.median(values)), np.finfo(float).tiny)


def _beyond_chance(values: np.ndarray, level: float) -> np.ndarray:
    """The indices of those that the values nearer to the median do not predict.

    Up to a third are tried, from the inside out, so that outliers cannot hide one another.
    """
    order, most = np.argsort(np.abs(values - np.median(values))), len(values) // 3
    for n in range(len(values) - most, len(values)):
        inner, tail = values[order[:n]], level / (2 * (n + 1) * min(most, 2))
        limit = -stdtrit(n - 1, tail) * inner.std(ddof=1) * np.sqrt(1 + 1 / n)
        if abs(values[order[n]] - inner.mean()) > limit:
            return order[n:]
    return order[:0]


def flag_outliers(entries: Sequence[Entry]) -> None:
    for alike in by_kind(entries).values():
        for key in (keys := measures(alike)):
            having = [entry for entry in alike if isinstance(entry.summary.get(key), int | float)]
            if len(having) < FEWEST_FOR_OUTLIERS:
                continue
            values = np.array([entry.summary[key] for entry in having], float)
            is_far = np.abs(robust_z(values)) > OUTLIER_Z
            is_far &= np.abs(values - np.median(values)) > _NEGLIGIBLE.get(key, 0)
            for index in filter(is_far.item, _beyond_chance(values, _FALSE_ALARM / len(keys))):
                having[index].outliers[key] = (
                    f"Outlier: {label_of(key)} is {shown(having[index].summary[key])}, and the "
                    f"median is {shown(np.median(values))}."
                )


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and (Path(value).is_absolute() or bool(_FILE_NAME.search(value)))


def _comparable(value: Any) -> Any:
    """A setting, with files known by their names less what ties them to one run."""
    if _is_file(value):
        return _RUN_ENTITY.sub("", Path(value).name)
    if isinstance(value, list | tuple) and any(map(_is_file, value)):
        return sorted({str(_comparable(each)) for each in value})  # however many runs there were
    return value


def _are_personal_files(entries: Sequence[Entry], key: str) -> bool:
    """Whether the setting names files for everyone, and no two participants have the same."""
    owners = defaultdict(set)
    for entry in entries:
        value = entry.parameters.get(key)
        if not any(map(_is_file, value if isinstance(value, list | tuple) else [value])):
            return False
        owners[json.dumps(_comparable(value))].add(entry.participant)
    # With two participants, two files may as well be a slip.
    return len(owners) > 2 and all(len(own) == 1 for own in owners.values())


def flag_odd_settings(entries: Sequence[Entry]) -> dict[str, Any]:
    """Flag runs whose settings are not the most common ones of their datatype, and return those."""
    datatypes, usual = defaultdict(list), dict[str, Any]()
    for entry in entries:
        if entry.record:
            datatypes[entry.datatype].append((entry, entry.record.version))
    for alike in datatypes.values():
        runs = [entry for entry, _ in alike]
        settings = [entry.parameters | {"version": version} for entry, version in alike]
        for key in dict.fromkeys(key for own in settings for key in own):
            # Which outputs were kept changes none of their values.
            if key in ("outputs", *_OWN_INPUTS) or _are_personal_files(runs, key):
                continue
            texts = [json.dumps(_comparable(own.get(key))) for own in settings]
            common, count = Counter(texts).most_common(1)[0]
            usual.setdefault(key, json.loads(common))
            for entry, text in zip(runs, texts, strict=True):
                if text != common:
                    entry.odd_settings.append(
                        f"Differing setting: {key} is {text}, and {common} in {count} of "
                        f"{len(texts)}."
                    )
    return usual
