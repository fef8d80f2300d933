"""Fit a run's series chunk by chunk, keeping finished chunks on disk so that a rerun resumes."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from isal import isal_zlib

from neurodecon.bold.cleaning import Status
from neurodecon.bold.hrfs import Hrfs
from neurodecon.bold.prepared import Bold
from neurodecon.engine.job import Context
from neurodecon.engine.logs import Message, replay, with_messages
from neurodecon.engine.progress import progress
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.parallel import blocks

log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]
# Takes prepared data (rows, series) and keywords, and returns arrays whose last axis is the series.
ChunkFit = Callable[..., Arrays]
_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError)
# Only the writer and the report read these, so without either they are not stored.
_END_PRODUCTS = ("fitted", "uncertainty", "s0", "thresholded")


@dataclass(frozen=True)
class Fits:
    """What `fit_in_chunks` gathered: 2D results stay on disk, and 1D results are maps."""

    series: dict[str, DiskArray]
    maps: dict[str, np.ndarray]
    status: np.ndarray  # per series


@dataclass(frozen=True)
class _Task:
    """One chunk's fit, split by HRF, in which a failing series does not take others down."""

    fit: ChunkFit
    kernels: list[np.ndarray] | None

    def __call__(
        self, data: np.ndarray, assignment: np.ndarray | None, extras: Arrays, around: Any
    ) -> Arrays:
        n_series = data.shape[1]
        groups = np.zeros(n_series, int) if assignment is None else assignment
        pending = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        results: Arrays = {}
        status = np.full(n_series, Status.FAILED, np.float32)
        failure: Exception | None = None
        while pending:
            columns = pending.pop()
            index = slice(None) if columns.size == n_series else columns
            keywords: dict[str, Any] = {key: values[..., index] for key, values in extras.items()}
            if around is not None:
                keywords |= {"around": around, "places": columns}
            if self.kernels is not None:
                keywords["hrf"] = self.kernels[groups[columns[0]]]
            try:
                part = self.fit(data[:, index], **keywords)
            except _NUMERICAL_FAILURES as error:
                failure = error
                pending += np.array_split(columns, 2) if columns.size > 1 else []
                continue
            status[index] = np.where(
                part.pop("converged", True), Status.FITTED, Status.NOT_CONVERGED
            )
            for key, values in part.items():
                if key not in results:
                    results[key] = np.zeros((*values.shape[:-1], n_series), np.float32)
                results[key][..., index] = values
        if failure is not None:
            log.debug("The solver failed on some series: %r", failure)
        for values in results.values():
            if values.ndim == 2:
                status[~np.isfinite(values).all(axis=0)] = Status.FAILED
        if (has_failed := status == Status.FAILED).any():
            for values in results.values():
                values[..., has_failed] = 0
        return results | {"status": status}


class _Checkpoints:
    """Results on disk, and a journal of the chunks that are whole."""

    def __init__(self, folder: Path, step: str, n_series: int) -> None:
        self._folder, self._step, self._n_series = folder, step, n_series
        self._journal, self._lock = folder / f"{step}.journal", Lock()
        self.arrays: dict[str, DiskArray] = {}
        self.map_keys: set[str] = set()
        self.finished: dict[int, list[Message]] = {}  # by where the chunk starts
        if self._journal.exists():
            self._recover()

    def _array(self, key: str, shape: list[int]) -> DiskArray:
        with self._lock:
            if key not in self.arrays:
                path = self._folder / f"{self._step}-{key}.raw"
                self.arrays[key] = DiskArray.create(
                    path, (shape[0] if shape else 1, self._n_series)
                )
                if not shape:
                    self.map_keys.add(key)
            return self.arrays[key]

    def store(self, chunk: slice, results: Arrays, messages: list[Message]) -> None:
        entry = {}
        for key, values in results.items():
            shape = list(values.shape[:-1])
            self._array(key, shape).write_tile(chunk, values)
            entry[key] = [shape, isal_zlib.crc32(np.ascontiguousarray(values).data)]
        with self._lock, self._journal.open("a") as journal:
            journal.write("\n" + json.dumps([chunk.start, chunk.stop, entry, messages]))
            self.finished[chunk.start] = messages

    def _recover(self) -> None:
        """Take over the chunks whose results are on disk and pass their checksums."""
        for line in self._journal.read_bytes().splitlines():
            try:
                start, stop, entry, messages = json.loads(line)
            except ValueError:  # cut short by a kill
                continue
            if all(
                isal_zlib.crc32(self._array(key, shape).read_tile(slice(start, stop)).data) == crc
                for key, (shape, crc) in entry.items()
            ):
                self.finished[start] = [Message(*message) for message in messages]


def fit_in_chunks(
    context: Context,
    bold: Bold,
    fit: ChunkFit,
    *,
    hrfs: Hrfs | None = None,
    extras: Mapping[str, np.ndarray | DiskArray] | None = None,
    step: str = "fit",
    surroundings: Callable[[slice, np.ndarray], Any] | None = None,
) -> Fits:
    """Call `fit(data, hrf=..., **extras)` on every chunk of the prepared series.

    `fit` runs on one core, perhaps on another machine, so it must be picklable: a module-level
    function, or a `partial` of one. It gets `hrf` only if `hrfs` is given, and of each extra the
    chunk's part of the last axis. A boolean result named `converged` feeds the status.

    `surroundings(chunk, data)` gives what a chunk's series need from beyond it. Unless that is
    None, `fit` gets it as `around`, and as `places` the chunk's indices of the series to fit.
    """
    checkpoints = _Checkpoints(context.checkpoints, step, bold.n_series)
    finished = checkpoints.finished
    chunks = [chunk for chunk in blocks(bold.n_series, TILE_WIDTH) if chunk.start not in finished]
    if finished:
        log.info("%s: resuming; %d chunks were already finished.", context.name, len(finished))

    unused = [key for key in _END_PRODUCTS if not (context.report or context.writer.wants(key))]

    def load(chunk: slice) -> tuple[np.ndarray, np.ndarray | None, Arrays, Any]:
        assignment = None if hrfs is None or hrfs.assignment is None else hrfs.assignment[chunk]
        # Laid out alike whether or not they are sent to a worker, so that sums round alike.
        parts = {
            key: np.ascontiguousarray(
                values.columns(chunk) if isinstance(values, DiskArray) else values[..., chunk]
            )
            for key, values in (extras or {}).items()
        }
        data = bold.columns(chunk)
        return data, assignment, parts, surroundings(chunk, data) if surroundings else None

    with progress(context.name, len(chunks)) as advance:

        def store(chunk: slice, outcome: tuple[Arrays, list[Message]]) -> None:
            results = {key: values for key, values in outcome[0].items() if key not in unused}
            checkpoints.store(chunk, results, outcome[1])
            advance(1)

        task = _Task(fit, None if hrfs is None else hrfs.kernels)
        context.pool.run(partial(with_messages, task), chunks, load, store)
    # The report gets the same warnings in the same order, whenever and wherever chunks ran.
    replay(message for start in sorted(finished) for message in finished[start])

    maps = {key: checkpoints.arrays.pop(key).rows()[0] for key in sorted(checkpoints.map_keys)}
    status = maps.pop("status").astype(np.uint8)
    if (status == Status.FAILED).all():
        raise ArithmeticError("the solver failed on every series; -v shows how")
    for code, outcome in ((Status.NOT_CONVERGED, "did not converge"), (Status.FAILED, "failed")):
        if count := np.count_nonzero(status == code):
            log.warning(
                "%s: the solver %s in %d of %d %s; the status map marks them.",
                context.name,
                outcome,
                count,
                status.size,
                bold.geometry.noun,
            )
    return Fits(checkpoints.arrays, maps, status)
