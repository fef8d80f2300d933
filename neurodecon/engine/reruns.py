"""Whether a record is that of the same job, although an older version may have written it."""

import json
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from neurodecon.engine.job import Job
from neurodecon.engine.settings import Options
from neurodecon.io.bids.names import bare_name, parse_name
from neurodecon.io.derivatives.records import Record
from neurodecon.io.derivatives.tree import to_json
from neurodecon.io.formats.matlab import stored_file

# Every version has listed these among a job's inputs: recordings with their sidecars, and tables
# and masks without.
_RECORDINGS = ("bold", "cbv", "eeg", "ieeg", "meg", "stim")
_COMPANIONS = ("mask", "events", "channels", "timeseries", "regressors")


@dataclass(frozen=True)
class Typed:
    """The options that the user gave, and the files that each names."""

    files: dict[str, list[Path]]

    @classmethod
    def of(cls, options: Options) -> "Typed":
        return cls({name: list(_paths(options.values.get(name))) for name in options.given})


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield stored_file(value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)


def _neutral_values(settings: Any) -> Iterator[tuple[str, list[Any]]]:
    """Per field of a job and of its settings: its default, and what held before it existed."""
    for field in fields(settings) if is_dataclass(settings) else ():
        if field.default is not MISSING:
            yield field.name, [field.default, field.metadata.get("formerly", field.default)]
        yield from _neutral_values(getattr(settings, field.name))


def _new_settings(record: Record, job: Job, typed: Typed) -> list[str]:
    """A setting that the record lacks changes nothing only as long as it has a neutral value."""
    neutral, changes = dict(_neutral_values(job)), []
    for key, value in json.loads(to_json(job.parameters())).items():
        # A record without `mesh` is from before a mesh could change its numbers.
        if key in typed.files and key not in (*record.parameters, "mesh"):
            is_off = value is None or value is False or value == []
            if not (value in json.loads(to_json(neutral[key])) if key in neutral else is_off):
                changes.append(f"{key} was not set, is {json.dumps(value)}")
    return changes


def _would_have_been_listed(file: Path, record: Record, typed: Typed) -> bool:
    # An option that the record has is compared there, and its file may not have been listed.
    if any(file in named for key, named in typed.files.items() if key not in record.parameters):
        return True
    if record.inputs and file.name == f"{bare_name(Path(record.inputs[0]['name']))}.json":
        return True
    name = parse_name(file)
    if name is None or not name.entities:
        return False
    return name.suffix in _RECORDINGS or (name.suffix in _COMPANIONS and file.suffix != ".json")


def changed_settings(record: Record, method: str, job: Job, typed: Typed) -> list[str]:
    return record.changed_settings(method, job.parameters()) + _new_settings(record, job, typed)


def changed_inputs(record: Record, files: list[Path], typed: Typed) -> list[str]:
    """This version may list files, such as the sidecar of a table, that an older one did not."""
    if not record.is_older:
        return record.changed_inputs(files)
    missing, others = record.match_inputs(files)
    added = [file.name for file in others if _would_have_been_listed(file, record, typed)]
    present = {file.name for file in files}
    return [
        *(f"{name} {'changed' if name in present else 'is no longer read'}" for name in missing),
        *(f"{name} is new" for name in added if name not in missing),
    ]
