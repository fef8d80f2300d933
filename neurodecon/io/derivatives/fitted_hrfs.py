"""Find and read the HRFs that `hrf-fit` wrote.

A fit is a file of curves like any series: its sidecar's `RepetitionTime` is the step, from time 0.
The sidecar also says whom it is about, in `PooledRuns` and `Entities`. A fit on atlas regions has
a map of each voxel's column, so it can be applied to voxels without the atlas.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.bids.names import bare_name, parse_name
from neurodecon.io.bids.runs import Run
from neurodecon.io.derivatives.tree import FORMAT_VERSION
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.recordings import open_recording, read_map
from neurodecon.io.formats.regions import Regions, as_cell, is_table
from neurodecon.io.formats.tables import read_table
from neurodecon.io.formats.text import read_json

_CURVES = re.compile(r"(?P<source>.+)_desc-(?P<label>[A-Za-z0-9]+)Curve_(bold|timeseries)\..+")
_MAP_EXTENSIONS = {".nii.gz": ".nii.gz", ".func.gii": ".func.gii", ".dtseries.nii": ".dscalar.nii"}
_PLACE_KEYS = ("space", "cohort", "den", "hemi")
# Among several fits of a participant, the one that shares the earliest of these is preferred.
_LIKENESS_KEYS = ("task", "ses", "res", "acq")


def is_curve_file(path: Path) -> bool:
    return bool(_CURVES.fullmatch(path.name))


def run_identity(run: Run) -> str:
    """What tells a recording from others, whatever prefix its outputs have."""
    first = min(run.files)
    name = parse_name(first)
    if name and "sub" in name.entities:
        return name.stem(without=("desc", "echo"))
    return f"{first.parent.name}/{bare_name(first)}"


def run_entities(run: Run) -> dict[str, str]:
    """The run's entities. If its file names no participant, its prefix may."""
    prefix = parse_name(f"{run.name}_bold")
    return run.entities if "sub" in run.entities or not prefix else prefix.entities | run.entities


def series_format(path: Path) -> str:
    """The extension of the series that results from this recording."""
    if is_table(path) or path.name.endswith((".ptseries.nii", ".pscalar.nii")):
        return ".tsv"
    if path.name.endswith(".dtseries.nii"):
        return ".dtseries.nii"
    return ".func.gii" if path.name.endswith(".gii") else ".nii.gz"


@dataclass(frozen=True)
class FittedHrfs:
    path: Path
    source: str
    sidecar: dict[str, Any]
    region_map: Path | None

    @classmethod
    def open(cls, path: Path) -> "FittedHrfs":
        name = _CURVES.fullmatch(path.name)
        assert name
        sidecar = read_json(path.with_name(bare_name(path) + ".json"))
        if sidecar.get("FormatVersion", 0) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer neurodecon. Upgrade to read it.")
        step = sidecar.get("RepetitionTime")
        if not (isinstance(step, int | float) and step > 0):
            raise InputError(f"The sidecar of {path} lacks RepetitionTime, the curves' step.")
        stem = f"{name['source']}_stat-region_desc-{name['label']}_statmap"
        maps = [path.with_name(stem + extension) for extension in _MAP_EXTENSIONS.values()]
        region_map = next((m for m in maps if is_table(path) and m.exists()), None)
        return cls(path, name["source"], sidecar, region_map)

    @property
    def entities(self) -> dict[str, str]:
        return self.sidecar.get("Entities", {})

    @property
    def files(self) -> list[Path]:
        return [self.path, *filter(None, [self.region_map])]

    def suits(self, run: Run) -> bool:
        """Whether the curves lie where the run's series do."""
        wanted = series_format(run.files[0])
        if wanted == ".tsv":
            return is_table(self.path)
        if not any(f.name.endswith((wanted, _MAP_EXTENSIONS[wanted])) for f in self.files):
            return False
        mine, theirs = self.entities, run_entities(run)
        # Only a BIDS name says, by naming no space, that the space is the native one.
        are_bids = "sub" in mine and "sub" in run.entities and "/" not in self.pooled_runs[0]
        keys = [key for key in _PLACE_KEYS if are_bids or (key in mine and key in theirs)]
        return all(mine.get(key) == theirs.get(key) for key in keys)

    @property
    def pooled_runs(self) -> list[str]:
        return self.sidecar.get("PooledRuns") or [self.source]

    def likeness(self, run: Run) -> tuple[bool, ...]:
        theirs = run_entities(run)
        alike = [key in theirs and self.entities.get(key) == theirs[key] for key in _LIKENESS_KEYS]
        return run_identity(run) in self.pooled_runs, self.source == run.name, *alike

    def _interpolation(self, n_frames: int, tr: float) -> np.ndarray:
        """(lags, frames): takes the curves to lags of 0, TR, 2 TR..."""
        given = np.arange(n_frames) * self.sidecar["RepetitionTime"]
        lags = np.arange(int(given[-1] / tr + 1e-9) + 1) * tr
        return np.array([np.interp(lags, given, frame) for frame in np.eye(n_frames)]).T

    def sample(self, geometry: Geometry, positions: np.ndarray, tr: float) -> np.ndarray:
        """The HRFs at these positions, (lags, positions); zero where there is none."""
        if isinstance(geometry, Regions) and geometry.parent and geometry.labels is not None:
            inside = np.flatnonzero(geometry.labels >= 0)
            samples = self.sample(geometry.parent, inside, tr)
            return geometry.average(samples, geometry.labels[inside])[:, positions]
        if is_table(self.path):
            table = read_table(self.path, header=True)  # regions may be named by numbers
            columns = self._columns(table.columns, geometry)[positions]
            curves = np.nan_to_num(table.matrix(allow_missing=True))
            return np.where(
                columns >= 0, (self._interpolation(len(table), tr) @ curves)[:, columns], 0
            )
        recording = open_recording(self.path)
        weights = self._interpolation(recording.n_frames, tr)
        slabs = (
            recording.slabs()
            if geometry.matches(recording.geometry)
            else [geometry.read(self.path)]
        )
        samples, frame = np.zeros((len(weights), positions.size)), 0
        for slab in slabs:
            samples += weights[:, frame : frame + len(slab)] @ np.nan_to_num(slab[:, positions])
            frame += len(slab)
        return samples

    def _columns(self, names: list[str], geometry: Geometry) -> np.ndarray:
        """Each position's column in the table of curves, or -1."""
        if isinstance(geometry, Regions):
            index = {name: column for column, name in enumerate(names)}
            return np.array([index.get(as_cell(name), -1) for name in geometry.names])
        assert self.region_map
        columns = np.nan_to_num(read_map(self.region_map, geometry)).astype(int) - 1
        if columns.max() >= len(names):
            raise InputError(f"{self.region_map} does not belong to {self.path.name}. Fit again.")
        return columns


def _curve_files(folder: Path, participant: str | None) -> list[Path]:
    """In a whole tree, or any folder of it. Other participants' folders are not entered."""
    subject = f"sub-{participant or '*'}/"
    places = ["", "func/", "ses-*/func/", f"{subject}func/", f"{subject}ses-*/func/"]
    found = (path for place in places for path in folder.glob(f"{place}*Curve_*"))
    return sorted(p for p in found if is_curve_file(p) and p.suffix != ".json" and p.name[0] != ".")


def find_fitted_hrfs(place: Path, run: Run) -> FittedHrfs:
    """The fit that applies to a run, from an output folder or from one file of curves."""
    participant = run_entities(run).get("sub")
    paths = _curve_files(place, participant) if place.is_dir() else [place]
    fits = [FittedHrfs.open(path) for path in paths]
    if participant and place.is_dir():
        own = [fit for fit in fits if fit.entities.get("sub") == participant]
        fits = own or [fit for fit in fits if "sub" not in fit.entities]
    if not fits:
        whose = f" for sub-{participant}" if participant else ""
        raise InputError(
            f"--hrf-model {place} holds no *Curve_bold or *Curve_timeseries file{whose}. Run "
            "hrf-fit first, and give its output folder."
        )
    suitable = [fit for fit in fits if fit.suits(run)]
    if not suitable:
        raise InputError(
            f"{fits[0].path} is in another space or format than {run.files[0].name}. Run hrf-fit "
            "on data in that space, or choose another with --space."
        )
    best = max(fit.likeness(run) for fit in suitable)
    first, *others = (fit for fit in suitable if fit.likeness(run) == best)
    if others:
        raise InputError(
            f"{len(others) + 1} fits in {place} suit {run.name} equally, such as {first.path.name} "
            f"and {others[0].path.name}. Give one such file to --hrf-model, or keep each kind of "
            "fit in a folder of its own."
        )
    return first
