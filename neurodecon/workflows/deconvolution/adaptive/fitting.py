"""The three passes of criterion `adaptive` over a run that stays on disk.

The series are prepared, then every group of windows is analysed, and then each chunk of series is
blended from the windows over it. No pass looks at where a chunk ends, so chunks leave no seam.
"""

import json
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurodecon.bold.chunks import Arrays, Fits, fit_in_chunks
from neurodecon.bold.hrfs import Hrfs
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context
from neurodecon.engine.progress import progress
from neurodecon.hrf.design import cached_design
from neurodecon.io.derivatives.tree import publish
from neurodecon.io.scratch import TILE_WIDTH
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.adaptive.alignment import central_hrf, delayed
from neurodecon.solvers.adaptive.blending import windows_over
from neurodecon.solvers.adaptive.courses import Courses, Members, find_courses
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model, build_model
from neurodecon.solvers.adaptive.preparation import Prepared, prepare
from neurodecon.solvers.adaptive.series import deconvolve
from neurodecon.solvers.adaptive.significance import Run, plan_tests
from neurodecon.solvers.adaptive.windows import Group, Windows
from neurodecon.workflows.deconvolution.job import describe_estimate

_LAYOUT_BYTES = 1024


def _as_records(table: Prepared | Courses | Members) -> np.ndarray:
    """One record for each row, so that single rows can be read from a file."""
    arrays = table._asdict()
    fields = [(name, values.dtype, values.shape[1:]) for name, values in arrays.items()]
    records = np.empty(len(table[0]), fields)
    for name, values in arrays.items():
        records[name] = values
    return records


def _fields(records: np.ndarray) -> list[np.ndarray]:
    return [np.asarray(records[name]) for name in records.dtype.names or ()]


def _save_records(path: Path, records: np.ndarray) -> None:
    """Their layout in JSON, and their bytes. Before Python 3.11.8, `np.load` is not thread-safe."""
    with path.open("wb") as file:
        file.write(json.dumps(records.dtype.descr).ljust(_LAYOUT_BYTES).encode())
        file.write(records.data)


def _map_records(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        fields = json.loads(file.read(_LAYOUT_BYTES))
    layout = np.dtype([(name, kind, *map(tuple, shape)) for name, kind, *shape in fields])
    return np.memmap(path, layout, "r", _LAYOUT_BYTES)


class _Surroundings(NamedTuple):
    """What a chunk's fit needs besides its data."""

    prepared: Prepared
    windows: tuple[Courses, Members] | None


def _prepare_series(
    context: Context, bold: Bold, model: Model, windows: Windows
) -> Callable[[np.ndarray], Prepared]:
    """Write all prepared series to a scratch file, and return a function that reads some."""
    gains = cached_design(model.gaussian.hrf, bold.n_scans, bold.echo_times).echo_gains
    record = _as_records(prepare(model, bold.columns(slice(0, 1)), gains)).dtype
    path = context.scratch / "modes.raw"
    path.touch()

    def prepare_chunk(chunk: slice) -> None:
        series, near = windows.with_neighbours(chunk, gains.size)
        records = _as_records(prepare(model, bold.columns(series), gains, near))
        with path.open("r+b") as file:
            file.seek(chunk.start * record.itemsize)
            file.write(records[: chunk.stop - chunk.start].data)

    thread_map(prepare_chunk, blocks(bold.n_series, TILE_WIDTH), context.n_jobs)
    return lambda series: Prepared(*(x[series] for x in _fields(np.memmap(path, record, "r"))))


def analyse_group(
    group: Group,
    prepared: Prepared,
    lags: np.ndarray,
    *,
    hrf: np.ndarray,
    tr: float,
    nuisance: np.ndarray,
    run: Run,
) -> tuple[Courses, Members]:
    """`lags` are the scans by which each series' own HRF follows `hrf`."""
    model = build_model(hrf, tr, nuisance)
    modes = delayed(model, prepared.modes, -lags)
    return find_courses(model, group, modes, prepared.echo_noise, run)


def fit_chunk(
    data: np.ndarray,
    *,
    hrf: np.ndarray,
    tr: float,
    echo_times: tuple[float, ...] | None,
    nuisance: np.ndarray,
    run: Run,
    around: _Surroundings,
    places: np.ndarray,
) -> Arrays:
    model, design = build_model(hrf, tr, nuisance), cached_design(hrf, len(nuisance), echo_times)
    prepared = Prepared(*(values[places] for values in around.prepared))
    found = deconvolve(model, prepared, design.echo_gains, run, around.windows, places)._asdict()
    if echo_times:
        s0, power = prepared.s0.T, np.maximum(np.mean(data * data, axis=0), np.finfo(float).tiny)
        found |= {"s0": s0, "s0_share": np.minimum(np.mean(s0**2, axis=0) / power, 1)}
    return found | describe_estimate(design, data, found["activity"], nuisance, found["noise"])


class _Groups:
    """What each group of windows found, kept on disk so that a rerun resumes."""

    def __init__(self, context: Context) -> None:
        self._folder, self._scratch = context.checkpoints, context.scratch
        self.read = lru_cache(maxsize=48)(self._read)  # neighbouring chunks need the same groups

    def _paths(self, start: int) -> list[Path]:
        return [self._folder / f"group-{start}-{kind}.raw" for kind in ("courses", "members")]

    def save(self, group: slice, found: tuple[Courses, Members]) -> None:
        tables = _as_records(found[0]), _as_records(found[1])
        for path, records in zip(self._paths(group.start), tables, strict=True):
            _save_records(self._scratch / path.name, records)
            publish(self._scratch / path.name, path)

    def _read(self, start: int) -> tuple[Courses, Members]:
        courses, members = (_fields(_map_records(path)) for path in self._paths(start))
        return Courses(*courses), Members(*members)

    def unfinished(self, groups: list[slice]) -> list[slice]:
        """The largest first, so that the threads end together."""
        waiting = [group for group in groups if not self._paths(group.start)[-1].exists()]
        return sorted(waiting, key=lambda group: group.start - group.stop)


def fit_run(
    context: Context, bold: Bold, hrfs: Hrfs, windows: Windows, settings: AdaptiveSettings
) -> tuple[Fits, Run]:
    """`bold` and `hrfs` are in the order of `windows`."""
    assignment = np.zeros(bold.n_series, int) if hrfs.assignment is None else hrfs.assignment
    hrf, lags = central_hrf(hrfs.kernels, assignment)
    model = build_model(hrf, bold.tr, bold.nuisance)
    run = plan_tests(model, windows, settings, context.n_jobs)
    read_prepared, groups = _prepare_series(context, bold, model, windows), _Groups(context)
    shared: dict[str, Any] = {"tr": bold.tr, "nuisance": bold.nuisance, "run": run}

    def load_group(which: slice) -> tuple[Group, Prepared, np.ndarray]:
        group = windows.group(which)
        return group, read_prepared(group.series), lags[group.series]

    waiting = groups.unfinished(windows.groups)
    with progress(f"{context.name} (shared activity)", len(waiting)) as advance:

        def save_group(which: slice, found: tuple[Courses, Members]) -> None:
            groups.save(which, found)
            advance(1)

        context.pool.run(partial(analyse_group, hrf=hrf, **shared), waiting, load_group, save_group)

    def surroundings(chunk: slice, _: np.ndarray) -> _Surroundings:
        over = [groups.read(windows.groups[i].start) for i in windows.groups_over(chunk)]
        prepared = read_prepared(np.arange(chunk.start, chunk.stop))
        return _Surroundings(prepared, windows_over(chunk, over) if over else None)

    fit = partial(fit_chunk, echo_times=bold.echo_times, **shared)
    return fit_in_chunks(context, bold, fit, hrfs=hrfs, surroundings=surroundings), run
