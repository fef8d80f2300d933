"""Named series: the columns of a table, or the regions of an atlas."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.bids.names import bare_name
from neurodecon.io.formats.geometry import Geometry, Recording, Timing
from neurodecon.io.formats.series_layout import from_netts, without_coordinates
from neurodecon.io.formats.surfaces import read_parcels
from neurodecon.io.formats.tables import read_matrix, read_table
from neurodecon.limits import MAX_REGIONS
from neurodecon.parallel import blocks

TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".1d", ".netts", ".npy")
_ROWS_AT_ONCE = 25_000
_REALS, _DIGITS = (float, np.floating), "%.9g"


def is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(TABLE_SUFFIXES)


def as_cell(value: object) -> str:
    """A TSV cell: `n/a` for no value, and text that a spreadsheet will not run as a formula."""
    if value is None or value != value:
        return "n/a"
    if isinstance(value, _REALS):
        return _DIGITS % (value + 0.0)
    text = " ".join(str(value).split())
    is_formula = isinstance(value, str) and text.startswith(("=", "@", "+", "-"))
    return f"'{text}" if is_formula and not text[1:].replace(".", "", 1).isdigit() else text


def _field(value: object) -> str:
    """The cell as the file holds it. Cells have no tabs or line breaks, so only quotes matter."""
    cell = as_cell(value)
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell


def _write_fields(path: Path, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        lines = map("\t".join, chain([map(_field, header)], rows))
        file.writelines((line or '""') + "\n" for line in lines)


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    _write_fields(path, header, (map(_field, row) for row in rows))


def _fields(column: Iterable[object]) -> Iterator[list[str]]:
    """A part at a time. Long columns mostly repeat themselves, so each value is spelt once."""
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
        spell = lru_cache(_ROWS_AT_ONCE * 4)(_field)
        values = iter(column)
        while part := list(islice(values, _ROWS_AT_ONCE)):
            yield [spell(value) if type(value) is str else _field(value) for value in part]
        return
    for rows in blocks(len(column), _ROWS_AT_ONCE):
        distinct, which = np.unique(column[rows], return_inverse=True)
        is_plain = column.dtype.kind == "f" and not np.isnan(distinct[-1])
        cells = (
            map(_DIGITS.__mod__, (distinct + 0.0).tolist()) if is_plain else map(as_cell, distinct)
        )
        yield np.array(list(cells), object)[which].tolist()


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """From a dict of equally long columns, or a DataFrame."""
    cells = (chain.from_iterable(_fields(columns[name])) for name in columns)
    _write_fields(path, list(columns), zip(*cells, strict=True))


class Regions(Geometry):
    """With an atlas, `labels` gives each position of `parent` its region's index, or -1."""

    noun = "regions"
    series_extension = map_extension = ".tsv"

    def __init__(
        self, names: list[str], parent: Geometry | None = None, labels: np.ndarray | None = None
    ) -> None:
        self.names, self.parent, self.labels = names, parent, labels
        self.size = len(names)

    def matches(self, other: Geometry) -> bool:
        return isinstance(other, Regions) and self.names == other.names

    def average(self, frames: Iterable[np.ndarray], labels: np.ndarray | None = None) -> np.ndarray:
        """Each frame's mean per region, 0 for an empty one. `labels` replaces the atlas's own."""
        labels = np.asarray(self.labels if labels is None else labels)
        inside = labels >= 0
        members = labels[inside]
        sums = [np.bincount(members, frame[inside], self.size) for frame in frames]
        return np.array(sums) / np.maximum(np.bincount(members, minlength=self.size), 1)

    def read(self, path: Path) -> np.ndarray:
        """A table with one column per region or a `region` column, or an image to average."""
        if path.name.endswith((".pscalar.nii", ".ptseries.nii")):
            values, names = read_parcels(path)
        elif not is_table(path):
            if self.parent is None or self.labels is None:
                raise InputError(f"{path} is an image, and the data are a table. Give a table.")
            return self.average(self.parent.read(path))
        elif not path.name.endswith((".npy", "_timeseries.tsv")) and "region" in (
            table := read_table(path)
        ):
            others = [name for name in table.columns if name.lower() != "region"]
            values = table.matrix(others, allow_missing=True).T
            names = [name or "" for name in table.text("region")]
        else:
            values, names = read_matrix(path, allow_missing=True)
        for spelling in (self.names, [as_cell(name) for name in self.names]):
            if set(spelling) <= set(names):
                return values[:, [names.index(name) for name in spelling]]
        if names[0] == "column1" and self.size in values.shape:
            return values if values.shape[1] == self.size else values.T
        raise InputError(
            f"{path} does not give a value for each of the data's {self.size} regions "
            f"({', '.join(self.names[:3])}...). Name them in its header or in a `region` column."
        )

    def write(self, path: Path, frames: Iterable[np.ndarray], timing: Timing | None) -> None:
        write_tsv(path, self.names, (row for slab in frames for row in slab))


def named_regions(path: Path, names: list[str]) -> Regions:
    if len(set(names)) < len(names):
        raise InputError(f"{path} names two series alike; give each column its own name.")
    return Regions(names)


def open_table(path: Path) -> Recording:
    values, names = read_matrix(path, allow_missing=True)
    if path.suffix == ".netts":
        values, names = from_netts(values)
    elif path.suffix != ".npy" and names[0] == "column1":
        values = without_coordinates(path, values)
    frames = values.astype(np.float32)
    return Recording(path, named_regions(path, names), len(frames), None, lambda: iter([frames]))


def atlas_files(path: Path) -> list[Path]:
    """An atlas, and the table beside it that names its regions, if there is one."""
    return [path, *filter(Path.exists, [path.with_name(bare_name(path) + ".tsv")])]


def read_atlas(path: Path, geometry: Geometry) -> Regions:
    """Regions from an image of integer labels, named by the `.tsv` beside it if there is one."""
    frames = np.nan_to_num(geometry.read_labels(path))
    if len(frames) != 1 or np.abs(frames - np.round(frames)).max() > 1e-3:
        raise InputError(f"{path} is not an atlas; expected one map of whole-number labels.")
    values = np.round(frames[0]).astype(int)
    present = np.unique(values[values != 0])
    if not 0 < present.size <= MAX_REGIONS:
        raise InputError(f"{path} has {present.size} labels; expected 1 to {MAX_REGIONS}.")
    named: Mapping[int, str | None] = geometry.label_names(path)
    for lookup in atlas_files(path)[1:]:
        table = read_table(lookup, header=True)
        labels = table.text("name" if "name" in table else "label")
        named = dict(zip(table.numbers("index").astype(int), labels, strict=True))
    names = [named.get(label) or f"region{label}" for label in present]
    names = [f"{n}_{i}" if names.count(n) > 1 else n for n, i in zip(names, present, strict=True)]
    return Regions(names, geometry, np.where(values != 0, np.searchsorted(present, values), -1))
