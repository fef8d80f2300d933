"""BIDS file names, kept exactly as they are spelt."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import PurePath

_ENTITY = re.compile(r"([a-zA-Z0-9]+)-([a-zA-Z0-9+]+)")
_INDEX_KEYS = ("run", "echo")
# The entities that fix where a file's samples lie.
GRID_KEYS = ("space", "cohort", "res", "den", "hemi")


@dataclass(frozen=True)
class BidsName:
    entities: dict[str, str]
    suffix: str
    extension: str

    def stem(self, without: Collection[str] = ()) -> str:
        """The entities, joined as in a file name."""
        return "_".join(f"{k}-{v}" for k, v in self.entities.items() if k not in without)

    def applies_to(self, entities: Mapping[str, str], ignoring: Collection[str] = ()) -> bool:
        """The inheritance principle: each of this name's entities is among `entities`."""
        return all(
            key in entities and same_label(key, value, entities[key])
            for key, value in self.entities.items()
            if key not in ignoring
        )


def same_label(key: str, left: str, right: str) -> bool:
    """Labels compare as text, and indices as numbers: run-1 is run-01."""
    if key in _INDEX_KEYS and left.isdecimal() and right.isdecimal():
        return int(left) == int(right)
    return left == right


def parse_name(path: PurePath | str) -> BidsName | None:
    """Split a file name into entities, suffix and extension; None if it is not a BIDS name."""
    stem, dot, extension = PurePath(path).name.partition(".")
    *parts, suffix = stem.split("_")
    matches = [_ENTITY.fullmatch(part) for part in parts]
    entities = {match[1]: match[2] for match in matches if match}
    if len(entities) < len(parts) or not re.fullmatch(r"[a-zA-Z0-9]+", suffix):
        return None
    return BidsName(entities, suffix, dot + extension)


def bare_name(path: PurePath) -> str:
    """The file name without its image or table extension."""
    formats = "nii|gii|mgz|mgh|hdr|img|HEAD|BRIK|tsv|csv|txt|1D|npy|mat|netts"
    kinds = "dtseries|ptseries|pscalar|dscalar|dlabel|func|shape|label"
    ending = rf"(\.({kinds}))?\.({formats})(\.gz|\.bz2)?$"
    bare = re.sub(ending, "", path.name, flags=re.IGNORECASE)
    return bare if bare != path.name else path.stem
