"""Load a BOLD run and prepare it. Methods see series, wherever these came from."""

import logging
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.derivatives import INHERITED_FIELDS, Layout
from neurodecon.io.geometry import Geometry, Timing
from neurodecon.io.regions import Regions
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.io.volumes import Grid
from neurodecon.limits import MIN_SCANS
from neurodecon.parallel import blocks, thread_map
from neurodecon.workflows import cleaning
from neurodecon.workflows.acquisition import Acquisition
from neurodecon.workflows.cleaning import Status
from neurodecon.workflows.settings import Preparation

log = logging.getLogger(__name__)

_LEFT_OUT = {
    Status.CONSTANT: "are zero or constant",
    Status.NOT_FINITE: "hold NaN or infinity",
    Status.NO_BASELINE: "have no positive baseline to scale by",
}


@dataclass(frozen=True)
class Bold:
    """A run's usable series. They stay on disk, and are prepared as they are asked for."""

    acquisition: Acquisition
    preparation: Preparation
    layout: Layout  # of the usable series
    status: np.ndarray  # per position of the geometry; 0 outside the mask
    n_dummies: int
    scale: str
    units: str
    nuisance: np.ndarray  # (scans, k), orthonormal: what was projected out of each echo
    mean_image: np.ndarray  # per position of the geometry, for display
    _raw: list[DiskArray]
    _raw_columns: np.ndarray

    @property
    def geometry(self) -> Geometry:
        return self.layout.geometry

    @property
    def tr(self) -> float:
        return self.acquisition.timing.step

    @property
    def echo_times(self) -> tuple[float, ...] | None:
        return self.acquisition.echo_times

    @property
    def timing(self) -> Timing:
        """The scans that are fitted: all but the dummies."""
        full = self.acquisition.timing
        return Timing(
            full.n_frames - self.n_dummies, full.step, full.start + self.n_dummies * full.step
        )

    @property
    def n_scans(self) -> int:
        return self.timing.n_frames

    @property
    def n_rows(self) -> int:
        return self.n_scans * len(self._raw)

    @property
    def n_series(self) -> int:
        return self.layout.positions.size

    def columns(self, columns: slice | np.ndarray) -> np.ndarray:
        """Prepared series as float64 (echoes × scans, series)."""
        echoes = []
        for raw in self._raw:
            values = raw.columns(self._raw_columns[columns])[self.n_dummies :].astype(float)
            baseline = values.mean(axis=0)
            values = self.without_nuisance(values)
            if self.scale == "psc":
                values *= 100 / baseline
            elif self.scale == "zscore":
                values /= np.maximum(values.std(axis=0), np.finfo(float).tiny)
            echoes.append(values)
        return echoes[0] if len(echoes) == 1 else np.concatenate(echoes)

    def matrix(self, dtype: type = np.float32, n_jobs: int = 1) -> np.ndarray:
        """All prepared series. The job's plan must count this memory."""
        values: np.ndarray = np.empty((self.n_rows, self.n_series), dtype)

        def fill(tile: slice) -> None:
            values[:, tile] = self.columns(tile)

        thread_map(fill, blocks(self.n_series, TILE_WIDTH), n_jobs)
        return values

    def without_nuisance(self, values: np.ndarray) -> np.ndarray:
        """Filter (scans, k) values, such as a design, as the data were filtered."""
        return values - self.nuisance @ (self.nuisance.T @ values)

    def restricted(self, keep: np.ndarray) -> "Bold":
        """The same run with only the series where `keep`, per position, is true."""
        kept = keep[self.layout.positions]
        layout = Layout(self.geometry, self.layout.positions[kept])
        status = np.where(keep | (self.status != Status.FITTED), self.status, 0)
        return replace(self, layout=layout, status=status, _raw_columns=self._raw_columns[kept])

    def read_values(self, path: Path) -> np.ndarray:
        """A map or series file's values at the usable series, (frames, series)."""
        return self.geometry.read(path)[:, self.layout.positions]

    def sidecar_fields(self) -> dict[str, Any]:
        """What the outputs' sidecars say about the run and how it was prepared."""
        metadata, entities = self.acquisition.metadata, self.acquisition.run.entities
        fields: dict[str, Any] = {"SkullStripped": False}
        for key, entity in (("TaskName", "task"), ("Resolution", "res"), ("Density", "den")):
            if entity in entities:
                fields[key] = entities[entity]
        if "space" in entities:
            fields["SpatialReference"] = "orig"
            if entities["space"].startswith(("MNI", "fsLR", "fsaverage")):
                fields["SpatialReference"] = (
                    f"https://templateflow.org/browse/#tpl-{entities['space']}"
                )
        return (
            fields
            | {key: metadata[key] for key in INHERITED_FIELDS if key in metadata}
            | {
                "RepetitionTime": self.tr,
                "StartTime": self.acquisition.timing.start,
                "EchoTimes": self.echo_times,
                "DummyScans": self.n_dummies,
                "Scaling": self.scale,
                "Confounds": list(self.acquisition.regressors),
            }
        )


def shared_series(runs: list[Bold]) -> list[Bold]:
    """Restrict runs to the series that are usable in all, so that their columns line up."""
    keep = np.ones(runs[0].geometry.size, bool)
    for bold in runs:
        if not bold.geometry.matches(runs[0].geometry):
            names = bold.acquisition.run.name, runs[0].acquisition.run.name
            raise InputError(
                f"{names[0]} and {names[1]} are on different grids; choose one --space."
            )
        keep &= bold.status == Status.FITTED
    if not keep.any():
        raise InputError(
            f"{runs[0].acquisition.run.name} and its other runs share no usable series."
        )
    return [bold.restricted(keep) for bold in runs]


def _new_array(scratch: Path, shape: tuple[int, int]) -> DiskArray:
    return DiskArray.create(scratch / f"{uuid.uuid4().hex}.raw", shape)


def _survey(raw: DiskArray, skipped: int, n_jobs: int) -> tuple[np.ndarray, ...]:
    """Per series: mean, spread and status. Per scan: the sum over the usable series."""

    def survey(tile: slice) -> tuple[np.ndarray, ...]:
        values = raw.read_tile(tile)[skipped:]
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values.mean(axis=0, dtype=float)
            spread = (values - mean.astype(np.float32)).std(axis=0).astype(float)
        status = np.where((values != values[0]).any(axis=0), Status.FITTED, Status.CONSTANT)
        status[~np.isfinite(spread)] = Status.NOT_FINITE
        return mean, spread, status, values.sum(axis=1, dtype=float, where=status == Status.FITTED)

    *per_series, totals = zip(*thread_map(survey, raw.tiles, n_jobs), strict=True)
    return *map(np.concatenate, per_series), np.sum(totals, axis=0)


def _dummy_scans(acquisition: Acquisition, requested: int | str, global_signal: np.ndarray) -> int:
    count = acquisition.flagged_dummies if requested == "auto" else int(requested)
    if count is None:
        count = cleaning.count_bright_scans(global_signal)
        if count:
            log.warning(
                "%s: the first %d volumes are brighter than the rest and are left out of the fit. "
                "Set --dummy-scans to choose otherwise.",
                acquisition.run.name,
                count,
            )
    if acquisition.timing.n_frames - count < MIN_SCANS:
        raise InputError(
            f"{acquisition.run.files[0]} has {acquisition.timing.n_frames} volumes, and {count} "
            f"dummy scans leave fewer than {MIN_SCANS}. Lower --dummy-scans."
        )
    return count


def _smooth(raw: DiskArray, smoother: cleaning.Smoother, usable: np.ndarray, n_jobs: int) -> None:
    def smooth(rows: slice) -> None:
        slab = raw.rows(rows)
        for frame in slab:
            frame[usable] = smoother(frame[usable])
        raw.write_rows(rows.start, slab)

    thread_map(smooth, blocks(raw.shape[0], 8), n_jobs)


def _region_means(raw: DiskArray, labels: np.ndarray, n_regions: int, scratch: Path) -> DiskArray:
    inside = labels >= 0
    counts = np.maximum(np.bincount(labels[inside], minlength=n_regions), 1)
    sums = [np.bincount(labels[inside], f[inside], n_regions) for s in raw.slabs() for f in s]
    means = _new_array(scratch, (raw.shape[0], n_regions))
    means.write_rows(0, np.array(sums) / counts)
    return means


def _worst(statuses: list[np.ndarray]) -> np.ndarray:
    return np.max(statuses, axis=0)


def load_bold(
    acquisition: Acquisition,
    preparation: Preparation,
    scratch: Path,
    n_jobs: int = 1,
    within: np.ndarray | None = None,
) -> Bold:
    """Stream the masked series to `scratch` and settle how they are prepared.

    `within`, per position of the recordings, narrows the mask, or stands in where there is none.
    """
    first, name = acquisition.recordings[0], acquisition.run.name
    geometry, atlas, mask = first.geometry, acquisition.atlas, acquisition.mask
    if atlas is not None and atlas.labels is not None:
        within = atlas.labels >= 0 if within is None else within & (atlas.labels >= 0)
    if within is not None:
        mask = within if mask is None else mask & within
    elif mask is None:
        is_volume = isinstance(geometry, Grid)
        mask = cleaning.compute_mask(first) if is_volume else np.ones(geometry.size, bool)
    positions = np.flatnonzero(mask)
    if not positions.size:
        raise InputError(f"{first.path} has no series that vary inside its mask and regions.")

    mean_image = np.zeros(geometry.size)

    def store(index: int) -> DiskArray:
        raw, row = _new_array(scratch, (first.n_frames, positions.size)), 0
        for slab in acquisition.recordings[index].slabs():
            raw.write_rows(row, slab.take(positions, axis=1))
            if index == row == 0:
                mean_image[:] = np.nan_to_num(slab[-8:], posinf=0, neginf=0).mean(axis=0)
            row += len(slab)
        return raw

    echoes = thread_map(store, range(len(acquisition.recordings)), n_jobs)
    surveys = [_survey(raw, 0, n_jobs) for raw in echoes]
    n_dummies = _dummy_scans(acquisition, preparation.dummy_scans, surveys[0][3])
    if n_dummies:
        surveys = [_survey(raw, n_dummies, n_jobs) for raw in echoes]
    usable = _worst([survey[2] for survey in surveys]) == Status.FITTED
    if preparation.smoothing_fwhm and isinstance(geometry, Grid):
        smoother = cleaning.Smoother(geometry, positions[usable], preparation.smoothing_fwhm)
        for raw in echoes:
            _smooth(raw, smoother, usable, n_jobs)
    if isinstance(atlas, Regions) and atlas.labels is not None:
        labels = np.where(usable, atlas.labels[positions], -1)
        echoes = [_region_means(raw, labels, atlas.size, scratch) for raw in echoes]
        geometry, positions, mean_image = atlas, np.arange(atlas.size), np.zeros(atlas.size)
    if preparation.smoothing_fwhm or atlas:
        surveys = [_survey(raw, n_dummies, n_jobs) for raw in echoes]

    status = _worst([survey[2] for survey in surveys])
    usable = status == Status.FITTED
    if not usable.any():
        raise InputError(f"{first.path}: every series in the mask is constant or holds NaN.")
    mean, spread = surveys[0][0][usable], surveys[0][1][usable]
    scale, units = cleaning.choose_scale(preparation.scale, mean, spread, first.path.name)
    if scale == "psc":
        dim = np.any([~(survey[0] > survey[1]) for survey in surveys], axis=0)
        status[usable & dim] = Status.NO_BASELINE
    for code, reason in _LEFT_OUT.items():
        if count := np.count_nonzero(status == code):
            log.warning(
                "%s: %d %s in the mask %s, and are left out.", name, count, geometry.noun, reason
            )
    columns = np.flatnonzero(status == Status.FITTED)
    if not columns.size:
        raise InputError(f"{name}: no series has a positive baseline in every echo.")

    n_scans = first.n_frames - n_dummies
    regressors = [column[n_dummies:] for column in acquisition.regressors.values()]
    nuisance = cleaning.nuisance_basis(
        n_scans, acquisition.timing.step, preparation.high_pass, regressors
    )
    if nuisance.shape[1] > n_scans - MIN_SCANS / 2:
        raise InputError(
            f"{name}: drifts and confounds take {nuisance.shape[1]} of its {n_scans} degrees of "
            "freedom. Ask for fewer confounds, or a longer --high-pass."
        )
    everywhere = np.zeros(geometry.size, np.uint8)
    everywhere[positions] = status
    layout = Layout(geometry, positions[columns])
    return Bold(
        acquisition,
        preparation,
        layout,
        everywhere,
        n_dummies,
        scale,
        units,
        nuisance,
        mean_image,
        echoes,
        columns,
    )
