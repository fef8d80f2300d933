"""The record of a job: what it read, how it was set, what it wrote, and how it went."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from isal import isal_zlib

from neurodecon import __version__
from neurodecon.errors import InputError
from neurodecon.io.derivatives.tree import FORMAT_VERSION, to_json
from neurodecon.io.formats.text import read_json, require_file


@dataclass
class Record:
    method: str
    label: str
    name: str
    parameters: dict[str, Any]
    inputs: list[dict[str, Any]]
    outputs: list[str] = field(default_factory=list)  # file names, beside the record
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    complete: bool = False
    version: str = __version__
    format_version: int = FORMAT_VERSION

    def to_json(self) -> str:
        return to_json(asdict(self))

    def identity(self) -> str:
        """All that the results depend on, so that checkpoints serve no other job."""
        contents = [(file["size"], file["crc32"]) for file in self.inputs]
        known_by = ("method", "label", "name", "version", "parameters")
        return to_json({key: getattr(self, key) for key in known_by} | {"inputs": contents})

    @property
    def is_older(self) -> bool:
        return _release(self.version) < _release(__version__)

    def changed_settings(self, method: str, parameters: dict[str, Any]) -> list[str]:
        """Among those that both have."""
        now = json.loads(to_json(parameters))
        changes = [f"method was {self.method}"] if method != self.method else []
        return changes + [
            f"{key} was {json.dumps(self.parameters[key])}, is {json.dumps(now[key])}"
            for key in now
            if key in self.parameters and now[key] != self.parameters[key]
        ]

    def changed_inputs(self, files: list[Path]) -> list[str]:
        if len(files) != len(self.inputs):
            return [f"there were {len(self.inputs)} input files, not {len(files)}"]
        pairs = zip(files, self.inputs, strict=True)
        return [f"{file.name} changed" for file, was in pairs if not _same(file, was)]

    def differences(self, method: str, parameters: dict[str, Any], files: list[Path]) -> list[str]:
        """How a job would differ from the recorded one, in words."""
        return self.changed_settings(method, parameters) + self.changed_inputs(files)

    def match_inputs(self, files: list[Path]) -> tuple[list[str], list[Path]]:
        """The names of the recorded inputs that `files` lack, and the files that are left over.

        Files of one format must come in the recorded order, which may pair them with others.
        """
        missing, matched, reached = [], set(), dict[str, int]()
        for was in self.inputs:
            ending = Path(was["name"]).suffix
            later = range(reached.get(ending, 0), len(files))
            places = [k for k in later if files[k].suffix == ending and files[k].is_file()]
            places = [k for k in places if files[k].name == was["name"]] or places
            sized = (k for k in places if files[k].stat().st_size == was["size"])
            place = next((k for k in sized if _same(files[k], was)), None)
            if place is None:
                missing.append(was["name"])
            else:
                matched.add(place)
                reached[ending] = place + 1
        return missing, [file for k, file in enumerate(files) if k not in matched]


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", str(version))[:3]]


def record_name(name: str, label: str) -> str:
    return f"{name}_desc-{label}_record.json"


def read_record(path: Path) -> Record:
    content = read_json(path)
    if content.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer neurodecon. Upgrade to read it.")
    try:
        return Record(**{f.name: content[f.name] for f in fields(Record) if f.name in content})
    except TypeError as error:
        raise InputError(f"{path} is not a neurodecon record. Move it away.") from error


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            checksum = isal_zlib.crc32(block, checksum)
    return checksum


def fingerprints(files: Iterable[Path]) -> list[dict[str, Any]]:
    described = []
    for file in files:
        require_file(file)
        status = file.stat()
        described.append(
            {
                "name": file.name,
                "size": status.st_size,
                "modified": status.st_mtime_ns,
                "crc32": _checksum(file),
            }
        )
    return described


def _same(file: Path, was: dict[str, Any]) -> bool:
    """Content decides, so a copied dataset is unchanged; an untouched file is not read again."""
    require_file(file)
    status = file.stat()
    untouched = (file.name, status.st_mtime_ns) == (was["name"], was["modified"])
    return status.st_size == was["size"] and (untouched or _checksum(file) == was["crc32"])
