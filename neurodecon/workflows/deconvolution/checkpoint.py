"""What a fit of all series at once has reached, kept on disk so that a rerun resumes."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from neurodecon.engine.job import Context
from neurodecon.io.derivatives.tree import publish

log = logging.getLogger(__name__)

_WORK_PER_SAVE = 50  # so that saving takes 2% of the time, whatever the size and the disk


class Checkpoint:
    def __init__(self, context: Context, name: str) -> None:
        self._job, self._due = context.name, -np.inf
        self._path: Path = context.checkpoints / f"{name}.npz"
        self._unfinished = context.scratch / f"{name}.npz"

    def read(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file, np.load(file) as stored:
                return {key: stored[key][()] for key in stored}
        except (BadZipFile, EOFError, ValueError):
            log.info("%s: what was saved of the fit is damaged; starting again.", self._job)
            return None

    def save(self, values: Mapping[str, Any], always: bool = False) -> None:
        """Passed over if the latest save is recent, unless `always`."""
        began = time.monotonic()
        if always or began >= self._due:
            np.savez(self._unfinished, **values)
            publish(self._unfinished, self._path)
            self._due = began + _WORK_PER_SAVE * (time.monotonic() - began)
