"""Mean maps of runs in a shared space, and mean values of regions."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neurodecon.bold.cleaning import Status
from neurodecon.io.derivatives.outputs import output_table
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.recordings import read_map
from neurodecon.io.formats.regions import Regions
from neurodecon.io.formats.tables import read_table
from neurodecon.io.formats.volumes import Grid
from neurodecon.reports import group as figures
from neurodecon.reports.page import label_of
from neurodecon.workflows.group.means import Averaged, Pooling, Source, sidecar_of
from neurodecon.workflows.group.runs import MAP_EXTENSIONS, Entry
from neurodecon.workflows.reporting.pictures import Backdrop, draw_maps, template_on

# Outside the mask, or left out. Any other code marks a fit, even if with a caveat.
_HAS_NO_FIT = (0, Status.CONSTANT, Status.NOT_FINITE, Status.NO_BASELINE, Status.FAILED)
_WITHOUT_A_MEAN = ("code", "index", "probability")
_NOT_SHAPE = ("r2", "amplitude", "repeatability", "shrinkage", "participants")
_DRAWN_FIRST, _MOST_MAPS_DRAWN = ("r", "r2", "timeToPeak", "fwhm"), 6


def _map_keys() -> dict[str, str]:
    """The key of each `stat` whose mean makes sense. That of standard errors is no mean's error."""
    return {
        output.name: key
        for key, output in output_table().items()
        if output.kind == "map"
        and output.units not in _WITHOUT_A_MEAN
        and not output.name.endswith("Se")
    }


def _without_fallbacks(table: pd.DataFrame) -> pd.DataFrame:
    """Blank the HRF's shape where it is the canonical one, which would pull the mean its way."""
    if "fallback" not in table:
        return table
    is_own = table.pop("fallback") == 0
    return table.assign(
        **{name: table[name].where(is_own) for name in table if not name.startswith(_NOT_SHAPE)}
    )


def _map_files(entry: Entry) -> list[Path]:
    """The mask, and then the maps."""
    names = [n for n in _map_keys() if n.startswith(_NOT_SHAPE) or not entry.hides_fallbacks]
    stems = [f"stat-{name}_desc-{entry.label}_statmap" for name in (*names, "fallback")]
    found = [file for stem in stems for file in entry.outputs(stem, MAP_EXTENSIONS)]
    return entry.shared_mask + found if found and entry.shared_mask else []


def _stat(file: Path) -> str:
    return file.name.rpartition("_stat-")[2].partition("_")[0]


def _units_of(described: list[dict[str, Any]]) -> str:
    return " and ".join(sorted({str(fields.get("Units")) for fields in described}))


def average_maps(pooling: Pooling) -> None:
    """Each voxel's mean is over the runs in which it was fitted."""

    def nature(files: list[Path]) -> str:
        pooling.grid.check(files[0])
        units = _units_of([sidecar_of(file) for file in files[1:] if _stat(file) != "fallback"])
        return f"units of {units}"

    def read(files: list[Path]) -> pd.DataFrame:
        geometry = pooling.grid.geometry_of(files[0])
        maps = [np.ones(geometry.size, np.float32), *(read_map(f, geometry) for f in files[1:])]
        names = ["participants", *map(_stat, files[1:])]
        values = pooling.grid.bring(files[0], np.array(maps))
        return _without_fallbacks(pd.DataFrame(values.T, columns=names))

    if averaged := pooling.average(Source("mean maps", _map_files, read, nature)):
        _write_maps(pooling, averaged)


def _write_maps(pooling: Pooling, averaged: Averaged) -> None:
    layout, over, drawn = pooling.grid.layout, averaged.over_participants, {}
    counts, means = over.count["participants"].to_numpy(), over.mean
    shared = pooling.sidecar_fields(averaged)
    shared["SpatialReference"] = pooling.uris([pooling.grid.reference])[0]
    for stat in sorted(means.columns.drop("participants"), key=lambda s: s not in _DRAWN_FIRST):
        own = [file for file in averaged.sources if _stat(file) == stat]
        having = [e for e in averaged.entries if stat in map(_stat, _map_files(e))]
        first, values = sidecar_of(own[0]), means[stat].to_numpy()
        fields = {
            "Description": f"{first['Description']} The mean over participants of the mean over "
            "their runs in which the series was fitted; 0 where there is none.",
            "Units": first["Units"],
            "NumberOfParticipants": len({entry.participant for entry in having}),
            "NumberOfRuns": len(having),
            "Sources": pooling.uris(own),
        }
        pooling.page.writer.map(
            _map_keys()[stat], np.nan_to_num(values), layout, pooling.name, **shared | fields
        )
        label = label_of(_map_keys()[stat].removeprefix("trf_"))
        drawn[f"Mean {label} ({first['Units']})"] = values
    masks = {"Sources": pooling.uris([entry.mask[0] for entry in averaged.entries])}
    pooling.page.writer.map("group_participants", counts, layout, pooling.name, **shared | masks)
    if "timeToPeak" in means:
        own_hrfs = over.count["timeToPeak"].to_numpy()
        fallbacks = {
            "Sources": pooling.uris([f for f in averaged.sources if _stat(f) == "fallback"])
        }
        pooling.page.writer.map(
            "group_own_hrfs", own_hrfs, layout, pooling.name, **shared | fallbacks
        )
    drawn = dict(list(drawn.items())[:_MOST_MAPS_DRAWN]) | {"Participants (count)": counts}
    show_maps(pooling, "Mean maps", layout, drawn, averaged)


def _backdrop(pooling: Pooling, geometry: Geometry, entries: list[Entry]) -> Backdrop:
    """A template, or else the first mesh at hand: in a shared space, any has the same vertices."""
    entities = entries[0].entities
    is_surface = not isinstance(geometry, Grid | Regions)
    if is_surface and not entities["space"].startswith("fsaverage"):
        for meshes in filter(None, map(pooling.page.meshes, entries)):
            return Backdrop(None, entities, meshes, f"Its shape is that of {meshes[0].name}.")
    return Backdrop(template_on(geometry, entities), entities)


def show_maps(
    pooling: Pooling,
    subject: str,
    layout: Layout,
    named: dict[str, np.ndarray],
    averaged: Averaged,
    note: str = "",
) -> None:
    if pooling.page.report:
        backdrop = _backdrop(pooling, layout.geometry, averaged.entries)
        caption = f"{averaged.caption} {note}"
        draw_maps(pooling.page.report, layout, named, backdrop, pooling.title(subject), caption)


def _described(file: Path) -> dict[str, dict[str, Any]]:
    return {name: own for name, own in sidecar_of(file).items() if name in _map_keys()}


def _read_regions(files: list[Path]) -> pd.DataFrame:
    table = read_table(files[0], header=True)
    names = list(_described(files[0]))
    if "fallback" in table:
        names.append("fallback")
    values = table.matrix(names, allow_missing=True)
    if "status" in table:
        status = table.numbers("status", True)
        values[np.isin(status, _HAS_NO_FIT) | np.isnan(status)] = np.nan
    regions = pd.Index(table.text("region"), name="region")
    return _without_fallbacks(pd.DataFrame(values, regions, names))


def _region_files(entry: Entry) -> list[Path]:
    return [] if entry.hides_fallbacks else entry.outputs(f"desc-{entry.label}_stats", (".tsv",))


# Regions are matched by name, so their runs need not share a space.
REGIONS = Source(
    "means of regions",
    _region_files,
    _read_regions,
    lambda files: f"units of {_units_of(list(_described(files[0]).values()))}",
)


def average_regions(pooling: Pooling) -> None:
    if averaged := pooling.average(REGIONS):
        columns = {k: v for file in averaged.sources for k, v in _described(file).items()}
        table = pooling.write_table("group_regions", averaged, **columns)
        drawn = sorted(columns, key=lambda stat: stat not in _DRAWN_FIRST)[:_MOST_MAPS_DRAWN]
        units = {stat: columns[stat]["Units"] for stat in drawn}
        pooling.show("Means of regions", lambda: figures.by_name(table, "region", units), averaged)
