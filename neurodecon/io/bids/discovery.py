"""Find the runs of a BIDS dataset, with the entities and filters of PyBIDS."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from neurodecon.errors import InputError
from neurodecon.io.bids.names import parse_name, same_label
from neurodecon.io.bids.runs import Run, find_brain_mask
from neurodecon.io.formats.text import read_json

log = logging.getLogger(__name__)

# Each kind of recording: its folder, and the extensions of the file that stands for it.
RECORDINGS = {
    "bold": ("func", (".nii.gz", ".nii", ".func.gii", ".dtseries.nii", ".ptseries.nii")),
    "cbv": ("func", (".nii.gz", ".nii")),  # blood volume, as from MION or VASO
    "eeg": ("eeg", (".vhdr", ".edf", ".bdf", ".set", ".fif")),
    "ieeg": ("ieeg", (".vhdr", ".edf", ".set", ".mefd", ".nwb", ".fif")),
    "meg": ("meg", (".fif", ".ds", ".con", ".sqd")),
}
_ALIASES = {"sub": "subject", "ses": "session", "acq": "acquisition", "dir": "direction"}
_ALIASES |= {"rec": "reconstruction", "ce": "ceagent", "density": "den", "resolution": "res"}
_ANY = "*"
# PyBIDS's queries as JSON files spell them, and the values that each accepts.
_QUERY = re.compile(r"<?Query\.(NONE|ANY|REQUIRED|OPTIONAL)(: \d+>)?")
_QUERIES: dict[str, list[str | None]] = {"NONE": [None], "OPTIONAL": [None, _ANY]}
# What the filter files of fMRIPrep and its relatives have sections for.
_SECTIONS = {
    *RECORDINGS,
    "anat",
    "asl",
    "dwi",
    "flair",
    "fmap",
    "pet",
    "roi",
    "sbref",
    "t1w",
    "t2w",
}
_SURFACE_KEYS = ("space", "hemi", "den", "extension")

Filters = Mapping[str, Sequence[str | None]]


@cache
def _pybids_entities() -> dict[str, re.Pattern[str]]:
    """PyBIDS's patterns, read from its files, because importing it takes half a second."""
    spec = find_spec("bids")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "layout" / "config"
    configs = (read_json(folder / f"{name}.json") for name in ("bids", "derivatives"))
    return {e["name"]: re.compile(e["pattern"]) for config in configs for e in config["entities"]}


def _entities(path: Path, root: Path) -> dict[str, str]:
    # The patterns search the whole path, so folders above the dataset must not be shown to them.
    relative = "/" + path.relative_to(root).as_posix()
    found = {key: pattern.search(relative) for key, pattern in _pybids_entities().items()}
    name = parse_name(path)
    spelt = {_ALIASES.get(k, k): v for k, v in name.entities.items()} if name else {}
    return {key: match[1] for key, match in found.items() if match} | spelt


def _accepted(value: Any) -> list[str | None]:
    if query := _QUERY.fullmatch(str(value)):
        return _QUERIES.get(query[1], [_ANY])
    return [None if value is None else str(value)]


def read_filter_file(path: Path, suffixes: Sequence[str]) -> dict[str, list[str | None]]:
    """Filters as fMRIPrep takes them, `{"bold": {"task": "rest"}}`, or without the outer key."""
    content = read_json(path)
    if any(isinstance(value, dict) for value in content.values()):
        section = next((content[suffix] for suffix in suffixes if suffix in content), None)
        if section is None and {name.lower() for name in content} <= _SECTIONS - set(suffixes):
            log.warning("%s has no filters for %s.", path.name, " or ".join(suffixes))
            return {}
        if not isinstance(section, dict):
            raise InputError(
                f"{path} has filters for {', '.join(content)}; expected {' or '.join(suffixes)}."
            )
        content = section
    known = sorted({*_pybids_entities(), "cohort", "den", "hemi", "res"})
    filters = {}
    for spelling, value in content.items():
        key = _ALIASES.get(spelling, spelling)
        if key not in known:
            close = get_close_matches(key, known) or known
            raise InputError(f"{path}: {key!r} is not a BIDS entity. Try: {', '.join(close)}.")
        values = value if isinstance(value, list) else [value]
        filters[key] = [label for item in values for label in _accepted(item)]
    return filters


def _accepts(key: str, allowed: Sequence[str | None], entities: dict[str, str]) -> bool:
    found = entities.get(key)
    for value in allowed:
        if value is None or found is None:
            if value == found:
                return True
        elif value == _ANY or same_label(key, value.lstrip("."), found.lstrip(".")):
            return True
    return False


def _participant_folders(root: Path, labels: Sequence[str | None]) -> list[Path]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; expected a BIDS dataset.")
    asked = [root / f"sub-{label}" for label in dict.fromkeys(labels) if label not in (_ANY, None)]
    if asked and all(folder.is_dir() for folder in asked):
        return asked
    present = sorted(folder for folder in root.glob("sub-*") if folder.is_dir())
    if not present:
        raise InputError(f"{root} has no sub-* folders; expected a BIDS dataset's top folder.")
    if asked:
        unknown = ", ".join(folder.name for folder in asked if not folder.is_dir())
        raise InputError(f"{root} has no {unknown}. It has {_listed([p.name for p in present])}.")
    return present


def _listed(values: Sequence[str]) -> str:
    return ", ".join(values[:10]) + (f" and {len(values) - 10} more" if len(values) > 10 else "")


def _recordings(participant: Path, suffixes: Sequence[str]) -> Iterator[Path]:
    for suffix in suffixes:
        datatype, extensions = RECORDINGS[suffix]
        endings = tuple(f"_{suffix}{extension}" for extension in extensions)
        for folder in (participant / datatype, *sorted(participant.glob(f"ses-*/{datatype}"))):
            for path in sorted(folder.iterdir()) if folder.is_dir() else ():
                name = parse_name(path)
                if name and name.suffix == suffix and name.extension in extensions:
                    yield path
                elif path.name.startswith("sub-") and path.name.endswith(endings):
                    log.warning("%s is not a BIDS name, and is skipped. Give it with -i.", path)
                elif name and name.suffix == suffix == "bold" and "json" not in name.extension:
                    log.warning("%s is skipped; expected %s.", path, ", ".join(extensions))


def _nothing_matches(
    root: Path, suffixes: Sequence[str], filters: Filters, found: dict[Path, dict[str, str]]
) -> InputError:
    sought = " ".join(
        f"{key}={','.join(v or '(none)' for v in values)}" for key, values in filters.items()
    )
    present = "; ".join(
        f"{key}: {_listed(sorted({entities.get(key, '(none)') for entities in found.values()}))}"
        for key in filters
    )
    there = f"The {len(found)} that are there have {present}." if found else "There are none."
    if found and not any(_accepts("desc", filters["desc"], e) for e in found.values()):
        there += " Choose one with --desc."
    return InputError(f"No {' or '.join(suffixes)} file in {root} matches {sought}. {there}")


def _warn_of_passed_over(root: Path, participants: Iterable[Path], used: Iterable[Path]) -> None:
    """A participant who drops out unnoticed would be missing from the study's results."""
    covered = {path.relative_to(root).parts[0] for path in used}
    if missing := [folder.name for folder in participants if folder.name not in covered]:
        log.warning("%s has no matching run for %s.", root, _listed(missing))


def _is_surface(entities: dict[str, str]) -> bool:
    return entities.get("extension", "").endswith((".gii", "tseries.nii"))


def _passing(found: dict[Path, dict[str, str]], filters: Filters) -> list[Path]:
    return [
        path
        for path, entities in found.items()
        if all(_accepts(key, allowed, entities) for key, allowed in filters.items())
    ]


def _one_contrast(
    found: dict[Path, dict[str, str]], filters: Filters
) -> dict[Path, dict[str, str]]:
    """Blood volume has the opposite sign to BOLD, so its runs count only where no others match."""
    passing = _passing(found, filters)
    cbv = [path for path in passing if found[path].get("suffix") == "cbv"]
    if len(cbv) in (0, len(passing)):
        return found
    log.warning(
        'Passing over %d _cbv files, such as %s. Choose them with the filter {"suffix": "cbv"}, '
        "and another --label.",
        len(cbv),
        cbv[0].name,
    )
    return {path: entities for path, entities in found.items() if path not in cbv}


def _with_default_desc(
    found: dict[Path, dict[str, str]], filters: Filters, desc: str | None
) -> list[Path]:
    """The files of this `desc`. fMRIPrep's surfaces have none, and count if they are asked for."""
    passing = _passing(found, filters)
    chosen = {path for path in passing if found[path].get("desc") == desc}
    surfaces = {path for path in passing if "desc" not in found[path] and _is_surface(found[path])}
    if not chosen or any(key in filters for key in _SURFACE_KEYS):
        names = {path.name.replace("_desc-preproc", "") for path in chosen}
        chosen |= {path for path in surfaces if path.name not in names}
    elif spaces := sorted({found[path].get("space", "native") for path in surfaces - chosen}):
        log.warning(
            "Passing over %d surface files, in %s. Choose them with --space.",
            len(surfaces - chosen),
            _listed(spaces),
        )
    others = sorted(set(passing) - chosen - surfaces)
    if chosen and others:
        log.warning(
            "Using the files with desc %s, and passing over %d with %s, such as %s. Choose with "
            "--desc.",
            desc or "(none)",
            len(others),
            _listed(sorted({found[path].get("desc", "(none)") for path in others})),
            others[0].name,
        )
    return [path for path in passing if path in chosen]


def _whole_recordings(paths: list[Path], found: dict[Path, dict[str, str]]) -> list[Path]:
    """Magnitudes only; and of a recording in several files the first, which leads to the rest."""
    kept, seen = [], set()
    for path in sorted(paths, key=lambda path: len(found[path].get("split", ""))):
        recording = re.sub(r"_split-\d+", "", str(path))
        if found[path].get("part", "mag") != "mag":
            log.info("Passing over %s, which is no magnitude image.", path.name)
        elif recording not in seen:
            seen.add(recording)
            kept.append(path)
    return sorted(kept, key={path: index for index, path in enumerate(paths)}.__getitem__)


def find_runs(
    root: Path, filters: Filters, suffixes: Sequence[str] = ("bold",), raw_root: Path | None = None
) -> list[Run]:
    """The runs that pass the filters. Only the participants that are asked for are looked at."""
    participants = _participant_folders(root, filters.get("subject", ()))
    found = {
        path: _entities(path, root)
        for participant in participants
        for path in _recordings(participant, [*suffixes, "cbv"] if "bold" in suffixes else suffixes)
    }
    found = _one_contrast(found, filters)
    if "desc" in filters:
        chosen = _passing(found, filters)
    else:
        preprocessed = any(entities.get("desc") == "preproc" for entities in found.values())
        desc = "preproc" if preprocessed else None
        chosen, filters = _with_default_desc(found, filters, desc), {**filters, "desc": [desc]}
    groups: dict[tuple[Path, str, bool], list[Path]] = defaultdict(list)
    for path in _whole_recordings(chosen, found):
        if name := parse_name(path):
            groups[path.parent, name.stem(("desc", "echo")), "echo" in found[path]].append(path)
    if not groups:
        raise _nothing_matches(root, suffixes, filters, found)
    _warn_of_passed_over(root, participants, (folder for folder, *_ in groups))

    runs = []
    for (folder, stem, has_echoes), files in groups.items():
        if not has_echoes and (folder, stem, True) in groups:
            log.info('%s: using the echoes. For their combination, filter "echo": null.', stem)
            continue
        if len({found[path].get("echo") for path in files}) < len(files):
            raise InputError(
                f"{' and '.join(path.name for path in files)} would write the same outputs. "
                "Choose one with --desc or --bids-filter-file."
            )
        name = parse_name(files[0])
        entities = name.entities if name else {}
        mask = find_brain_mask(files[0])
        runs.append(
            Run(stem, folder.relative_to(root), tuple(files), entities, root, raw_root, mask)
        )
    return runs


def is_raw_dataset(root: Path) -> bool:
    description = root / "dataset_description.json"
    if not description.is_file():
        return False
    content = read_json(description)
    generated = "GeneratedBy" in content or "PipelineDescription" in content
    return content.get("DatasetType", "derivative" if generated else "raw") == "raw"
