"""Mean curves: fitted HRFs, temporal response functions, and decoding over time and angle."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.formats.recordings import open_recording, read_map
from neurodecon.io.formats.regions import as_cell, is_table
from neurodecon.io.formats.tables import read_table
from neurodecon.reports import group as figures
from neurodecon.workflows.group.maps import MAP_EXTENSIONS, mask_of
from neurodecon.workflows.group.means import Averaged, Pooling, sidecar_of
from neurodecon.workflows.group.runs import Entry

_SERIES_EXTENSIONS = (".nii.gz", ".func.gii", ".dtseries.nii")
_DECODING = ("fidelity", "error", "uncertainty", "null_fidelity", "null_error")
_WHOLE_IMAGE = "all"


def average_curves(pooling: Pooling) -> None:
    """Each part does nothing for runs that lack its outputs."""
    _average_hrfs(pooling)
    _average_response_functions(pooling)
    _average_decoding(pooling)


def _units(files: list[Path]) -> str:
    return f"units of {sidecar_of(files[0]).get('Units')}"


def _keyed(keys: Sequence[str], wanted: Sequence[str] | None, files: list[Path]) -> pd.DataFrame:
    """A table's `wanted` columns, or all the others, by its `keys` as they are written."""
    table = read_table(files[0], header=True)
    names = [n for n in table.columns if n not in keys and (wanted is None or n in wanted)]
    rows = [[cell or "n/a" for cell in table.text(key)] for key in keys]
    index = pd.MultiIndex.from_arrays(rows, names=keys)
    if not index.is_unique:
        raise InputError(f"{files[0].name} has two rows of the same {' and '.join(keys)}.")
    return pd.DataFrame(table.matrix(names, allow_missing=True), index, names)


def _image_mean(series: Path, mask: Path, excluded: Path | None = None) -> np.ndarray:
    """Each frame's mean over the fitted positions; NaN if there are none."""
    recording = open_recording(series)
    chosen = read_map(mask, recording.geometry) != 0
    if excluded:
        chosen &= read_map(excluded, recording.geometry) == 0
    sums = [slab[:, chosen].sum(axis=1, dtype=float) for slab in recording.slabs()]
    return np.concatenate(sums) / (chosen.sum() or np.nan)


def _mean_table(pooling: Pooling, key: str, averaged: Averaged) -> tuple[pd.DataFrame, str]:
    units = sidecar_of(averaged.sources[0])["Units"]
    return pooling.write_table(key, averaged, Units=units), units


def _hrf_files(entry: Entry) -> list[Path]:
    """The curves, and what tells which series have one of their own."""
    desc = f"desc-{entry.label}"
    if table := entry.outputs(f"{desc}Curve_timeseries", [".tsv"]):
        return table + entry.outputs(f"{desc}_stats", [".tsv"])
    image = entry.outputs(f"{desc}Curve_bold", _SERIES_EXTENSIONS)
    fallback = entry.outputs(f"stat-fallback_{desc}_statmap", MAP_EXTENSIONS)
    return image and image + mask_of(entry) + fallback


def _read_hrfs(files: list[Path]) -> pd.DataFrame:
    if is_table(files[0]):
        table = read_table(files[0], header=True)
        is_own = read_table(files[1], header=True).numbers("fallback", allow_missing=True) == 0
        names, curves = table.columns, np.where(is_own, table.matrix(allow_missing=True), np.nan).T
    else:
        names, curves = [_WHOLE_IMAGE], _image_mean(*files)[None]
    times = map(as_cell, np.arange(curves.shape[1]) * float(sidecar_of(files[0])["RepetitionTime"]))
    index = pd.MultiIndex.from_product([names, list(times)], names=["region", "time"])
    return pd.DataFrame({"hrf": curves.ravel()}, index)


def _average_hrfs(pooling: Pooling) -> None:
    if averaged := pooling.average("mean HRF", _hrf_files, _read_hrfs, _units):
        table, units = _mean_table(pooling, "group_hrf_curve", averaged)
        labels = "Time after the event (s)", f"HRF ({units})"
        draw = partial(figures.curves, table.dropna(subset="hrf"), "time", "hrf", labels)
        if table["hrf"].notna().any():
            note = "Only series with an HRF of their own count. Bands are standard errors."
            pooling.show("Mean HRF", partial(draw, None, "region"), averaged, note)


def _kernel_files(name: str, entry: Entry) -> list[Path]:
    image = entry.outputs(f"desc-{entry.label}{name}_bold", _SERIES_EXTENSIONS)
    table = entry.outputs(f"desc-{entry.label}{name}_trf", [".tsv"])
    return table or (image and image + mask_of(entry))


def _read_kernels(files: list[Path]) -> pd.DataFrame:
    if is_table(files[0]):
        wide = _keyed(["feature", "lag"], None, files)
    else:
        fields = sidecar_of(files[0])
        levels = [list(map(as_cell, fields[key])) for key in ("Features", "Lags")]
        index = pd.MultiIndex.from_product(levels, names=["feature", "lag"])
        wide = pd.DataFrame({_WHOLE_IMAGE: _image_mean(*files)}, index)
    return wide.rename_axis(columns="channel").stack(future_stack=True).to_frame("weight")


def _average_response_functions(pooling: Pooling) -> None:
    def scores(entry: Entry) -> list[Path]:
        return entry.outputs(f"desc-{entry.label}Scores_trf", [".tsv"])

    ranks: dict[str, float] = {}
    if averaged := pooling.average("mean scores", scores, partial(_keyed, ["channel"], ["r"])):
        table = pooling.write_table("group_trf_scores", averaged)
        ranks = dict(zip(table["channel"], -table["r"], strict=True))
        draw = partial(figures.by_name, table, "channel", {"r": "held out"})
        pooling.show("Mean scores", draw, averaged)
    for name in ("Weights", "Patterns"):
        what, files = f"mean {name.lower()}", partial(_kernel_files, name)
        if averaged := pooling.average(what, files, _read_kernels, _units):
            table, units = _mean_table(pooling, f"group_trf_{name.lower()}", averaged)
            table = table.sort_values("channel", key=lambda c: c.map(ranks), kind="stable")
            labels = "Lag (s)", units.replace(" per ", "\nper ")
            draw = partial(figures.curves, table, "lag", "weight", labels, "feature", "channel")
            note = (
                f"At most {figures.MOST_PANELS} features and {figures.MOST_LINES} channels are "
                "drawn, the best predicted first. Bands are standard errors."
            )
            pooling.show(what.capitalize(), draw, averaged, note)


def _average_decoding(pooling: Pooling) -> None:
    def files(name: str, entry: Entry) -> list[Path]:
        return entry.outputs(f"desc-{entry.label}{name}_iem", [".tsv"])

    keys, bands = ["roi", "condition", "time"], "Bands are standard errors."
    read = partial(_keyed, keys, _DECODING)
    if averaged := pooling.average("mean summary", partial(files, "Summary"), read):
        table = pooling.write_table("group_iem_summary", averaged)
        overall = table[(table["time"] == "n/a") & (table["condition"] == "all")]
        units = {"error": "units of the angles", "fidelity": "0 by chance"}
        pooling.show("Mean decoding", partial(figures.by_name, overall, "roi", units), averaged)
        if len(timed := table[table["time"] != "n/a"]):
            labels = "Time after the trial's onset (s)", "Fidelity (0 by chance)"
            draw = partial(figures.curves, timed, "time", "fidelity", labels, "roi", "condition")
            pooling.show("Mean fidelity over time", draw, averaged, bands)
    read = partial(_keyed, [*keys, "angle"], ["reconstruction"])
    if averaged := pooling.average("mean reconstruction", partial(files, "Reconstruction"), read):
        table = pooling.write_table("group_iem_reconstruction", averaged)
        labels = "Distance from the true angle", "Reconstruction (arbitrary units)"
        window = table[table["time"] == "n/a"]
        draw = partial(
            figures.curves, window, "angle", "reconstruction", labels, "roi", "condition"
        )
        pooling.show("Mean reconstruction", draw, averaged, bands)
