"""Sampled signals in files: tables, NumPy arrays and MATLAB variables."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.matlab import is_matlab, read_matlab, stored_file
from neurodecon.io.tables import read_matrix
from neurodecon.io.text import require_file


@dataclass(frozen=True)
class Signal:
    """Named columns whose values have not been read yet."""

    path: Path
    names: list[str]
    n_samples: int
    rate: float | None  # Hz, if the file or its sidecar says
    start: float | None  # seconds, likewise
    # The wanted columns as (samples, k) arrays, from left to right.
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]
    bad_spans: list[tuple[float, float]] = field(default_factory=list)  # seconds
    bad_channels: list[str] = field(default_factory=list)
    types: dict[str, str] = field(default_factory=dict)  # of sensors, by name
    positions: dict[str, np.ndarray] = field(default_factory=dict)  # in 3D, by name


def _read(path: Path, role: str) -> tuple[np.ndarray, list[str], float | None]:
    if is_matlab(path):
        values, rate = read_matlab(path, role)
        return values, [f"column{k + 1}" for k in range(values.shape[1])], rate
    return *read_matrix(path), None


@lru_cache(maxsize=1024)
def _describe(path: Path, role: str, stamp: tuple[int, int]) -> tuple[int, list[str], float | None]:
    """Tables have no header that gives their size, so they are read, but only once."""
    values, names, rate = _read(path, role)
    return len(values), names, rate


def _number(metadata: Mapping[str, Any], key: str, path: Path) -> float | None:
    value = metadata.get(key)
    if value is None:
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or key == "StartTime")):
        raise InputError(f"The sidecar of {path} gives {key} as {value!r}; correct it.")
    return float(value)


def open_signal(path: Path, metadata: Mapping[str, Any], role: str) -> Signal:
    """`role`, stimulus or response, picks the variable in a MAT file that holds both."""
    require_file(stored_file(path))
    status = stored_file(path).stat()
    n_samples, names, rate = _describe(path, role, (status.st_size, status.st_mtime_ns))
    columns = metadata.get("Columns")
    if isinstance(columns, list):
        if len(columns) != len(names):
            raise InputError(
                f"{path} has {len(names)} columns and its sidecar names {len(columns)}. "
                "Correct Columns in the sidecar."
            )
        names = list(map(str, columns)) if names[0] == "column1" else names
    if len(set(names)) < len(names):
        raise InputError(f"{path} names two columns alike; give each its own name.")
    if n_samples < 2:
        raise InputError(f"{path} has {n_samples} rows; expected one row per sample.")

    def read(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        values = _read(path, role)[0]
        yield values if list(wanted) == list(range(len(names))) else values[:, wanted]

    rate = _number(metadata, "SamplingFrequency", path) or rate
    return Signal(path, names, n_samples, rate, _number(metadata, "StartTime", path), read)
