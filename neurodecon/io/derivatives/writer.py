"""Write one job's outputs and sidecars. They get their final names together, at the end."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon import __version__
from neurodecon.errors import InputError
from neurodecon.io.derivatives.outputs import Output, output_table
from neurodecon.io.derivatives.records import Record, record_name
from neurodecon.io.derivatives.tree import FORMAT_VERSION, Tree, publish, start_saving, to_json
from neurodecon.io.formats.geometry import Geometry, Timing
from neurodecon.io.formats.regions import Regions, write_columns
from neurodecon.io.formats.surfaces import Grayordinates
from neurodecon.io.formats.volumes import SLAB_VALUES, Grid
from neurodecon.io.scratch import DiskArray
from neurodecon.parallel import blocks

# Sidecar fields that hold for anything derived from a run on the same grid.
INHERITED_FIELDS = ("TaskName", "SkullStripped", "Resolution", "Density", "SpatialReference")
# Small, and without them a zero cannot be told from a series that was not fitted.
ALWAYS_WRITTEN = ("status", "mask")


@dataclass(frozen=True)
class Layout:
    """Where the columns of a (frames, series) result belong."""

    geometry: Geometry
    positions: np.ndarray

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(frames, size), with zeros elsewhere; regions get NaN, which tables show as n/a."""
        fill = np.nan if isinstance(self.geometry, Regions) else 0
        full = np.full((len(values), self.geometry.size), fill, np.float32)
        for row, frame in zip(full, values, strict=True):
            row[self.positions] = frame
        return full


class Writer:
    """Outputs are named by their key in the table of outputs. Safe to use from several threads.

    `metadata` goes into every sidecar, and `bold_units` fills in `{bold}` in units. If any outputs
    are `chosen`, the others are passed over, and their slabs are never asked for.
    """

    def __init__(
        self, tree: Tree, folder: Path, record: Record, staging: Path, chosen: Sequence[str] = ()
    ) -> None:
        self._chosen = chosen
        self.metadata: dict[str, Any] = {}
        self.bold_units = "arbitrary"
        self._tree, self._folder, self._record, self._staging = tree, folder, record, staging
        self._staged: dict[str, Path] = {}
        self._stats: dict[str, dict[str, Any]] = {}
        self._stat_columns: dict[str, dict[str, Any]] = {}

    def wants(self, key: str) -> bool:
        return is_wanted(key, self._chosen)

    def series(
        self,
        key: str,
        values: np.ndarray | DiskArray | Iterable[np.ndarray],
        layout: Layout,
        timing: Timing,
        *,
        skipped: int = 0,
        echo: int | None = None,
        source: str | None = None,
        **fields: Any,
    ) -> None:
        """Write (frames, series), whole, from disk or in slabs, after `skipped` frames of zeros."""
        if not self.wants(key):
            return
        geometry, output = layout.geometry, output_table()[key]
        source = source or self._record.name
        source = source if echo is None else with_echo(source, echo)
        stem = output.stem(source, self._record.label, isinstance(geometry, Regions))

        def frames() -> Iterator[np.ndarray]:
            leading = np.zeros((skipped, layout.positions.size), np.float32)
            given = values.slabs() if isinstance(values, DiskArray) else values
            slabs = chain([leading], [given] if isinstance(given, np.ndarray) else given)
            # A volume is written at once, so one array, which stays in the cache, serves them all.
            volume = np.zeros((1, geometry.size), np.float32)
            for slab in slabs:
                if isinstance(geometry, Grid):
                    for frame in slab:
                        volume[0][layout.positions] = frame
                        yield volume
                else:
                    for part in blocks(len(slab), max(1, SLAB_VALUES // geometry.size)):
                        yield layout.spread(slab[part])

        path = self._stage(stem + geometry.series_extension)
        if isinstance(values, DiskArray) and isinstance(geometry, Grayordinates):
            tiles = (
                np.pad(values.read_tile(tile), ((skipped, 0), (0, 0))) for tile in values.tiles
            )
            places = (layout.positions[tile] for tile in values.tiles)
            geometry.write_series(path, zip(places, tiles, strict=True), timing)
        else:
            geometry.write(path, frames(), timing)
        start_saving(path)
        self._sidecar(
            stem, output, {"RepetitionTime": timing.step, "StartTime": timing.start} | fields
        )

    def map(
        self, key: str, values: np.ndarray, layout: Layout, source: str | None = None, **fields: Any
    ) -> None:
        if not self.wants(key):
            return
        geometry, output = layout.geometry, output_table()[key]
        stem = output.stem(
            source or self._record.name, self._record.label, isinstance(geometry, Regions)
        )
        full = layout.spread(np.asarray(values)[None])
        if isinstance(geometry, Regions):
            self._stats.setdefault(stem, {"region": geometry.names})[output.name] = full[0]
            self._stat_columns.setdefault(stem, {})[output.name] = self._describe(output) | fields
            return
        geometry.write(self._stage(stem + geometry.map_extension), [full], None)
        self._sidecar(stem, output, fields)

    def mask(self, layout: Layout, source: str | None = None) -> None:
        """Mark the layout's positions. Regions need none: their table has the status."""
        geometry, output = layout.geometry, output_table()["mask"]
        if isinstance(geometry, Regions):
            return
        stem = output.stem(source or self._record.name, self._record.label)
        path = self._stage(stem + geometry.map_extension)
        frames = [layout.spread(np.ones((1, layout.positions.size)))]
        if isinstance(geometry, Grid):
            geometry.write(path, frames, None, np.uint8)
        else:
            geometry.write(path, frames, None)
        self._sidecar(stem, output, {"Type": "ROI"})

    def table(
        self, key: str, columns: Mapping[str, Any], source: str | None = None, **fields: Any
    ) -> None:
        """Write equally long columns, from a dict or a DataFrame."""
        if not self.wants(key):
            return
        output = output_table()[key]
        described = {k: {"Description": v} for k, v in output.columns.items() if k in columns}
        stem = output.stem(source or self._record.name, self._record.label)
        self._write_table(stem, output, columns, described | fields)

    def report(self, html: str) -> None:
        name = f"{self._record.name}_desc-{self._record.label}_report.html"
        self._stage(name).write_text(html, encoding="utf-8", errors="backslashreplace")

    def commit(self, replaced: Sequence[str], overwrite: bool) -> None:
        """Publish everything. `replaced` names the files of this job's earlier attempt."""
        stats = Output("table", "", "One row of results per region.", "see each column")
        for stem, columns in self._stats.items():
            self._write_table(
                stem,
                stats,
                dict(sorted(columns.items(), key=lambda c: (c[0] != "region", c[0]))),
                self._stat_columns[stem],
            )
        folder, names = self._tree.root / self._folder, sorted(self._staged)
        foreign = [name for name in names if name not in replaced and (folder / name).exists()]
        if foreign and not overwrite:
            raise foreign_file_error(folder / foreign[0])
        # The record claims the names first, so a rerun knows them as its own after a crash.
        path = folder / record_name(self._record.name, self._record.label)
        claim = replace(self._record, outputs=sorted({*names, *replaced}))
        self._tree.write_text(path, claim.to_json())
        for name in names:
            publish(self._staged[name], folder / name)
        for name in set(replaced) - set(names):
            (folder / Path(name).name).unlink(missing_ok=True)
        self._record.outputs, self._record.complete = names, True
        self._tree.write_text(path, self._record.to_json())

    def _stage(self, name: str) -> Path:
        self._staged[name] = self._staging / f"{uuid.uuid4().hex}.part"
        return self._staged[name]

    def _write_table(
        self, stem: str, output: Output, columns: Mapping[str, Any], fields: dict[str, Any]
    ) -> None:
        write_columns(self._stage(f"{stem}.tsv"), columns)
        self._sidecar(stem, output, fields)

    def _describe(self, output: Output) -> dict[str, Any]:
        described = {
            "Description": output.description,
            "Units": output.units.format(bold=self.bold_units),
        }
        return described | ({"Levels": output.levels} if output.levels else {})

    def _sidecar(self, stem: str, output: Output, fields: dict[str, Any]) -> None:
        content = self._describe(output) | self.metadata | fields
        if "_space-" in stem and content.get("Sources"):  # outputs lie on their first source's grid
            content.setdefault("SpatialReference", content["Sources"][0])
        content |= {
            "Method": self._record.method,
            "Parameters": self._record.parameters,
            "SoftwareName": "neurodecon",
            "SoftwareVersion": __version__,
            "FormatVersion": FORMAT_VERSION,
        }
        self._stage(f"{stem}.json").write_text(to_json(content), encoding="utf-8")


def is_wanted(key: str, chosen: Sequence[str]) -> bool:
    return not chosen or key in chosen or key in ALWAYS_WRITTEN


def foreign_file_error(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and no record shows that this job wrote it. "
        "Use --label to write beside it, or --overwrite to replace it."
    )


def with_echo(source: str, echo: int) -> str:
    """Put `echo` where BIDS orders it: before `part` and the entities of derivatives."""
    parts = source.split("_")
    later = ("part-", "chunk-", "hemi-", "space-", "cohort-", "res-", "den-")
    index = next((i for i, part in enumerate(parts) if i and part.startswith(later)), len(parts))
    return "_".join([*parts[:index], f"echo-{echo}", *parts[index:]])
