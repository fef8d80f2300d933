"""Turn a prepared run and its fits into the plain arrays and words that reports draw."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurodecon.bold.prepared import Bold
from neurodecon.io.derivatives.outputs import output_table
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.regions import Regions
from neurodecon.io.formats.surfaces import Surface
from neurodecon.io.formats.volumes import Grid
from neurodecon.reports.page import Report
from neurodecon.solvers.signal.nuisance import count_cosines
from neurodecon.workflows.reporting.pictures import Backdrop, draw_maps

_CARPET_SERIES = 300


def carpet_columns(bold: Bold) -> np.ndarray:
    """An even sample of the series, as many as a carpet plot has room for."""
    return np.linspace(0, bold.n_series - 1, min(bold.n_series, _CARPET_SERIES)).astype(int)


def data_to_draw(bold: Bold, columns: np.ndarray) -> np.ndarray:
    """The first echo's prepared series, with gaps where scans are censored."""
    return np.where(bold.kept[:, None], bold.columns(columns)[: bold.n_scans], np.nan)


def series_names(layout: Layout, columns: np.ndarray) -> list[str]:
    geometry, positions = layout.geometry, layout.positions[columns]
    if isinstance(geometry, Regions):
        return [geometry.names[position] for position in positions]
    if isinstance(geometry, Grid):
        voxels = np.transpose(np.unravel_index(positions, geometry.shape, order="F"))
        return [f"voxel {i}, {j}, {k}" for i, j, k in voxels.tolist()]
    if isinstance(geometry, Surface):
        return [f"vertex {vertex}" for vertex in geometry.vertices[positions].tolist()]
    return [f"grayordinate {position}" for position in positions.tolist()]


def series_name(layout: Layout, column: int) -> str:
    return series_names(layout, np.array([column]))[0]


def map_label(key: str, bold: Bold) -> str:
    """An output's name over its units."""
    name = {"r2": "R²", "lambda": "λ"}.get(key, key.replace("_", " "))
    return f"{name}\n({output_table()[key].units.format(bold=bold.units)})"


def add_maps(
    report: Report,
    bold: Bold,
    named: dict[str, np.ndarray],
    caption: str = "",
    title: str = "Maps",
    viewer: bool = True,
    meshes: Sequence[Path] = (),
) -> None:
    """Draw maps, keyed by their label with its units, on `meshes` or else on the run's own."""
    draw_maps(report, bold.layout, named, Backdrop.of(bold, meshes), title, caption, viewer)


def describe_preparation(bold: Bold) -> str:
    """The sentences of a methods paragraph that cover preparing BOLD.

    How echoes were fitted is for each method to say; see `describe_joint_echoes`.
    """
    preparation, steps = bold.preparation, []
    if bold.n_dummies:
        steps.append(f"The first {bold.n_dummies} volumes were left out.")
    if bold.censored_volumes:
        known = bold.acquisition.censoring
        reasons = [why for why, flags in known.items() if flags[bold.n_dummies :].any()]
        others = sorted(set(bold.censored_volumes) - set(bold.outliers))
        if not bold.acquisition.censored[others].all():
            reasons.append("left blank")
        if bold.outliers:
            reasons.append("that changed too abruptly for a hemodynamic response (outliers)")
        steps.append(
            f"Of {bold.n_scans} volumes, {len(bold.censored_volumes)} were censored and given no "
            f"weight: those {', and those '.join(reasons)}."
        )
    if preparation.smoothing_fwhm:
        is_volume = isinstance(bold.acquisition.recordings[0].geometry, Grid)
        where = "inside the mask" if is_volume else "along the cortical surface"
        steps.append(f"Volumes were smoothed {where} ({preparation.smoothing_fwhm:g} mm FWHM).")
    if preparation.atlas:
        steps.append(f"Series were averaged within the regions of {preparation.atlas.name}.")
    removed = ["the mean"]
    if count_cosines(bold.n_scans, bold.tr, preparation.high_pass):
        removed.append(f"cosine drifts slower than {preparation.high_pass:g} s")
    fitted = (
        column[bold.n_dummies :][bold.kept] for column in bold.acquisition.regressors.values()
    )
    if count := sum(np.ptp(column) > 0 for column in fitted):
        removed.append(f"{count} nuisance regressor{'s' if count > 1 else ''}")
    scaled = {
        "psc": ", and expressed as percent change from their mean",
        "zscore": ", and z-scored",
    }
    listed = " and ".join(filter(None, [", ".join(removed[:-1]), removed[-1]]))
    steps.append(f"Series (TR {bold.tr:g} s) were cleared of {listed}{scaled.get(bold.scale, '')}.")
    return " ".join(steps)


def describe_joint_echoes(bold: Bold) -> str:
    """The sentence, after a space, of a method that fits all echoes at once; none for one echo."""
    if not bold.echo_times:
        return ""
    times = ", ".join(f"{1000 * time:g}" for time in bold.echo_times)
    text = (
        f" The echoes ({times} ms) were fitted together, weighted by their noise, with responses "
        "in proportion to TE."
    )
    if bold.removes_s0:
        text += (
            " Changes of S0, equal at all echoes, were first removed where the echoes showed them."
        )
    return text
