"""Tests at every voxel or vertex of runs in a shared space."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.recordings import read_map
from neurodecon.reports.encoding import SIGNIFICANT
from neurodecon.workflows.group.curves import SERIES_EXTENSIONS, frame_keys
from neurodecon.workflows.group.maps import (
    MAP_EXTENSIONS,
    Grids,
    geometry_of,
    is_shared_space,
    mask_of,
    show_maps,
)
from neurodecon.workflows.group.means import Averaged, Pooling, Source, sidecar_of
from neurodecon.workflows.group.rates import RATE_UNITS, event_files, event_rates
from neurodecon.workflows.group.runs import Entry

log = logging.getLogger(__name__)

_VALUE = "value"
_BYTES_PER_PARTICIPANT, _BYTES_PER_VALUE = 24, 200


@dataclass(frozen=True)
class Imaged:
    """A measure with one or more frames per position. Its files are the data, and then the mask."""

    name: str
    what: str
    find: Callable[[Entry], list[Path]]
    frames: Callable[[list[Path]], np.ndarray]  # (frames, positions); NaN is no value
    two_sided: bool | None = None  # None if zero is no hypothesis, and only contrasts are tested
    is_series: bool = False
    units: str | None = None

    def keys(self, file: Path) -> pd.Index:
        return frame_keys(file) if self.is_series else pd.RangeIndex(1)

    def units_of(self, file: Path) -> str:
        return self.units or str(sidecar_of(file).get("Units"))

    def source(self) -> Source:
        grids, kinds = Grids(), list[list[Any]]()

        def files(entry: Entry) -> list[Path]:
            found = self.find(entry) if is_shared_space(entry) and mask_of(entry) else []
            return found and found + mask_of(entry)

        def nature(files: list[Path]) -> str:
            keys = list(self.keys(files[0]))
            kinds.extend([keys] * (keys not in kinds))
            frames = f", with set {kinds.index(keys) + 1} of features and lags" * self.is_series
            return f"{grids.name(files[-1])} in units of {self.units_of(files[0])}{frames}"

        def read(files: list[Path]) -> pd.DataFrame:
            fitted = read_map(files[-1], geometry_of(files[-1])) != 0
            frames = self.frames(files)
            places = np.flatnonzero(fitted & np.isfinite(frames))
            return pd.DataFrame({_VALUE: frames.ravel()[places]}, places)

        return Source(self.what, files, read, nature, tested=_VALUE)

    def keys_of_runs(self, entries: list[Entry]) -> Iterator[tuple[Entry, tuple[Any, ...]]]:
        for entry in filter(self.source().files, entries):
            with suppress(InputError):  # said when it is read
                yield entry, tuple(self.keys(self.find(entry)[0]))

    def fits_in_memory(self, pooling: Pooling) -> bool:
        runs = self.keys_of_runs(pooling.entries)
        sizes = [len(keys) * entry.summary["n_series"] for entry, keys in runs]
        needed = max(sizes, default=0) * (_BYTES_PER_VALUE + _BYTES_PER_PARTICIPANT * len(sizes))
        if needed > pooling.memory:
            log.warning(
                "%s: testing every position takes about %.1f GB, and is not done. Raise --mem-gb.",
                *(pooling.title(f"The {self.what}"), needed / 1e9),
            )
        return needed <= pooling.memory


def _maps(*stats: str) -> Callable[[Entry], list[Path]]:
    def find(entry: Entry) -> list[Path]:
        stems = [f"stat-{stat}_desc-{entry.label}_statmap" for stat in stats]
        found = [file for stem in stems for file in entry.outputs(stem, MAP_EXTENSIONS)]
        return found if len(found) == len(stats) else []

    return find


def _series(name: str) -> Callable[[Entry], list[Path]]:
    return lambda entry: entry.outputs(f"desc-{entry.label}{name}_bold", SERIES_EXTENSIONS)


def _as_stored(files: list[Path]) -> np.ndarray:
    return geometry_of(files[-1]).read(files[0])


def _own_peaks(files: list[Path]) -> np.ndarray:
    return np.where(_as_stored(files[1:]) == 0, _as_stored(files), np.nan)


def _rates(files: list[Path]) -> np.ndarray:
    return event_rates(files[0])[None]


def _events(entry: Entry) -> list[Path]:
    return event_files(entry, "bold", SERIES_EXTENSIONS)


IMAGED = (
    Imaged("r", "maps of held-out r", _maps("r"), _as_stored, False),
    Imaged("gains", "maps of gains", _series("Comparison"), _as_stored, False, is_series=True),
    Imaged("weights", "maps of weights", _series("Weights"), _as_stored, True, is_series=True),
    Imaged("timeToPeak", "maps of peak times", _maps("timeToPeak", "fallback"), _own_peaks),
    Imaged("eventRate", "maps of event rates", _events, _rates, units=RATE_UNITS),
)


def write_effect_maps(pooling: Pooling) -> None:
    """Test the measures for which zero means no effect."""
    for imaged in IMAGED:
        source, two_sided = imaged.source(), imaged.two_sided
        count = len({entry.participant for entry in filter(source.files, pooling.entries)})
        if two_sided is None or not count:
            continue
        if not pooling.tester.can_test(pooling.subject(source.what), count, two_sided):
            continue
        if imaged.fits_in_memory(pooling) and (averaged := pooling.average(source)):
            write_tested_maps(pooling, imaged, averaged, averaged.each, two_sided, source.what)


def write_tested_maps(
    pooling: Pooling,
    imaged: Imaged,
    averaged: Averaged,
    values: pd.DataFrame,
    two_sided: bool,
    what: str,
) -> None:
    """`values` has a column per participant, and a row per frame × size + position."""
    first, geometry = averaged.sources[0], geometry_of(averaged.sources[-1])
    keys, units = imaged.keys(first), imaged.units_of(first)
    family = geometry.noun + f" and {len(keys)} frames" * (len(keys) > 1)
    tests = pooling.tester.test(pooling.subject(what), values, two_sided, family)

    def frames(column: pd.Series, elsewhere: float) -> np.ndarray:
        full = np.full(len(keys) * geometry.size, elsewhere, np.float32)
        full[column.index] = column.fillna(elsewhere)
        return full.reshape(len(keys), -1)

    written = {"effect": frames(values.mean(axis=1), 0)}
    if tests["p"].notna().any():
        written |= {key: frames(tests[key], 1) for key in ("p", "p_corrected")}
    everywhere = Layout(geometry, np.arange(geometry.size))
    for key, own in written.items():
        fields = pooling.sidecar_fields(averaged)
        fields.update(Measure=what, TwoSided=two_sided, NumberOfParticipants=values.shape[1])
        if key == "effect":
            fields["Units"] = units
        if imaged.is_series:
            fields["Frames"] = keys.to_frame().to_dict("records")
            source, timing = f"{pooling.name}_measure-{imaged.name}", Timing(len(keys), 1.0)
            pooling.writer.series(
                f"group_{key}_series", own, everywhere, timing, source=source, **fields
            )
        else:
            pooling.writer.map(f"group_{key}", own[0], everywhere, pooling.name, **fields)

    effect = frames(values.mean(axis=1), np.nan)
    passed = written.get("p_corrected", np.ones_like(effect)) <= SIGNIFICANT
    best = int(np.lexsort((np.nansum(effect**2, axis=1), passed.sum(axis=1)))[-1])
    drawn = {f"Mean ({units})": effect[best]}
    if passed.any():
        evidence = np.where(passed, -np.log10(written["p_corrected"]), np.nan)
        drawn["Where significant (−log₁₀ of the corrected p)"] = evidence[best]
    note = "Nothing is significant. " * ("p" in written and not passed.any())
    if imaged.is_series:
        frame = keys.to_frame().iloc[best]
        note += f"The strongest frame: {', '.join(f'{k} {v}' for k, v in frame.items())}."
    inside = Layout(geometry, np.flatnonzero(~np.isnan(effect).all(axis=0)))
    drawn = {label: own[inside.positions] for label, own in drawn.items()}
    show_maps(pooling, what[0].upper() + what[1:], inside, drawn, averaged, note)
