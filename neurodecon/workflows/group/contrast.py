"""`--contrast A B`: the paired difference of two sets of runs, or of two sets of rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.derivatives.records import read_record
from neurodecon.io.formats.regions import as_cell
from neurodecon.reports import group as figures
from neurodecon.reports.page import label_of
from neurodecon.workflows.group.alignment import NO_TIME
from neurodecon.workflows.group.curves import GAINS, SCORES, WEIGHTS
from neurodecon.workflows.group.decoding import contrasted_decoding
from neurodecon.workflows.group.images import IMAGED, write_tested_maps
from neurodecon.workflows.group.maps import REGIONS
from neurodecon.workflows.group.means import Averaged, Pooling, Source
from neurodecon.workflows.group.rates import REGION_RATES
from neurodecon.workflows.group.runs import Entry

_OF_RUNS = ("label", "task", "ses", "acq", "run")
_OF_ROWS = ("condition", "roi", "region", "feature", "channel")
_MOST_LISTED = 8


def _of_whole_runs(what: str, key: str) -> Source:
    """A number of the runs' summaries, which needs no shared space."""

    def files(entry: Entry) -> list[Path]:
        return [entry.record_file] if entry.summary.get(key) is not None else []

    def read(files: list[Path]) -> pd.DataFrame:
        return pd.DataFrame({key: [read_record(files[0]).summary[key]]})

    return Source(what, files, read, contrasted=key)


def _tables(entries: Sequence[Entry]) -> list[Source]:
    return [
        *contrasted_decoding(entries),
        *(SCORES, GAINS, WEIGHTS, REGION_RATES),
        replace(REGIONS, what="peak times of regions", contrasted="timeToPeak"),
        _of_whole_runs("event rate of whole runs", "events_per_minute"),
        _of_whole_runs("median peak time", "median_seconds_to_peak"),
    ]


def _value(entry: Entry, dimension: str) -> str | None:
    return entry.label if dimension == "label" else entry.entities.get(dimension)


@dataclass(frozen=True)
class Contrast:
    dimension: str
    a: str
    b: str

    @property
    def fields(self) -> dict[str, str]:
        return {"Of": self.dimension, "A": self.a, "B": self.b}

    def describe(self) -> str:
        return (
            f"The contrast was the paired difference of {self.dimension} {self.a} minus {self.b}, "
            "in the participants who had both."
        )

    def pools(self, own: Sequence[Entry], every: Sequence[Entry]) -> dict[str, list[Entry]]:
        """The runs to contrast on the page of the label that `own` have, by what they share."""
        entries = [entry for entry in own if entry.record]
        if self.dimension == "label":
            entries = [entry for entry in every if entry.record and own[0].label == self.a]
        if self.dimension in _OF_RUNS:
            entries = [e for e in entries if _value(e, self.dimension) in (self.a, self.b)]
        pools = defaultdict(list)
        for entry in entries:
            shared = [p for p in entry.kind.split("_") if not p.startswith(f"{self.dimension}-")]
            pools["_".join(filter(None, shared))].append(entry)
        return dict(pools)

    def sides(
        self, pooling: Pooling, source: Source
    ) -> tuple[Averaged, pd.DataFrame, pd.DataFrame] | None:
        """What went in, and A's and B's values: a column per participant, NaN unless paired."""
        source = replace(source, tested=source.contrasted or source.tested)
        if self.dimension in _OF_RUNS:
            averaged = pooling.average(source, lambda e: (_value(e, self.dimension), e.participant))
            if not averaged or not {self.a, self.b} <= {side for side, _ in averaged.each}:
                return None
            a, b = averaged.each[self.a], averaged.each[self.b]
        else:
            averaged = pooling.average(source)
            if not averaged or self.dimension not in averaged.each.index.names:
                return None
            a, b = (_rows(averaged.each, self.dimension, name) for name in (self.a, self.b))
        a, b = a.align(b, join="inner")
        paired = a.notna() & b.notna()
        rows, participants = paired.any(axis=1), paired.any(axis=0)
        a, b = (side.where(paired).loc[rows, participants] for side in (a, b))
        return (averaged, a, b) if a.size else None


def _rows(values: pd.DataFrame, level: str, name: str) -> pd.DataFrame:
    rows = values[values.index.get_level_values(level) == as_cell(name)]
    return rows.droplevel(level) if rows.index.nlevels > 1 else rows.reset_index(drop=True)


def _names(entries: Sequence[Entry]) -> Iterator[tuple[str, str]]:
    """Every dimension and name that the runs have a measure for."""
    for entry in entries:
        for source in (source for source in _tables([entry]) if source.files(entry)):
            with suppress(InputError):  # said when it is averaged
                table = source.read(source.files(entry))
                if (source.contrasted or source.tested) not in table:
                    continue
                yield from ((key, value) for key in _OF_RUNS if (value := _value(entry, key)))
                for level in set(_OF_ROWS) & set(table.index.names):
                    yield from ((level, name) for name in table.index.unique(level))


def find_contrast(names: Sequence[str], entries: Sequence[Entry], method: str) -> Contrast:
    """What the two names are names of. They may say so themselves, as in task-rest."""
    known: dict[str, dict[str, None]] = defaultdict(dict)
    for dimension, name in _names(entries):
        known[dimension][name] = None
    if not known:
        raise InputError(
            f"These results of {method} hold nothing that --contrast compares: fidelity, held-out "
            "r, gains, weights, peak times or event rates."
        )
    found = []
    for dimension, own in known.items():
        bare = [n if as_cell(n) in own else n.removeprefix(f"{dimension}-") for n in names]
        if all(as_cell(name) in own for name in bare) and bare[0] != bare[1]:
            found.append(Contrast(dimension, *bare))
    if len(found) > 1:
        spelt = " or ".join(f"{c.dimension}-{c.a} {c.dimension}-{c.b}" for c in found)
        raise InputError(f"--contrast {' '.join(names)} could mean several things. Write {spelt}.")
    if not found:
        present = "; ".join(
            f"{key} {', '.join(list(own)[:_MOST_LISTED])}{'...' * (len(own) > _MOST_LISTED)}"
            for key, own in sorted(known.items())
        )
        raise InputError(
            f"--contrast {' '.join(names)}: expected two names of one sort. The results have "
            f"{present}. Runs that a method pooled cannot be told apart: fit them separately."
        )
    return found[0]


def write_contrast(pooling: Pooling, contrast: Contrast) -> bool:
    """Test every measure that the runs have. Returns whether any participant had both sides."""
    words = f"{contrast.a} − {contrast.b}"
    tables, used, has_maps = [], [], False
    for source in _tables(pooling.entries):
        if found := contrast.sides(pooling, source):
            averaged, a, b = found
            measure, what = source.contrasted or source.tested, f"{words} in {source.noun}"
            table = _tested_difference(pooling, what, a, b)
            _show(pooling, f"Difference {what}", table, label_of(str(measure)), averaged)
            tables.append(table.assign(measure=measure))
            used.append(averaged)
    if tables:
        table = pd.concat(tables, ignore_index=True)
        results = list(table.loc[:, "a":"p_corrected"])
        keys = [name for name in table if name not in (*results, "measure")]
        fields = pooling.sidecar_fields(used[0]) | {
            "Contrast": contrast.fields,
            "Sources": pooling.uris(list(dict.fromkeys(f for own in used for f in own.sources))),
        }
        pooling.writer.table(
            "group_contrast", table[["measure", *keys, *results]], pooling.name, **fields
        )
    for imaged in IMAGED if contrast.dimension in _OF_RUNS else ():
        frames = defaultdict(set)
        for entry, own in imaged.keys_of_runs(pooling.entries):
            frames[_value(entry, contrast.dimension)].add(own)
        if not frames[contrast.a] & frames[contrast.b]:  # as for models of different features
            continue
        if imaged.fits_in_memory(pooling) and (found := contrast.sides(pooling, imaged.source())):
            averaged, a, b = found
            write_tested_maps(pooling, imaged, averaged, a - b, True, f"{words} in {imaged.what}")
            has_maps = True
    return bool(tables) or has_maps


def _tested_difference(
    pooling: Pooling, what: str, a: pd.DataFrame, b: pd.DataFrame
) -> pd.DataFrame:
    difference = a - b
    means = {"a": a.mean(axis=1), "b": b.mean(axis=1), "difference": difference.mean(axis=1)}
    table = pd.DataFrame(means | {"difference_sem": difference.sem(axis=1)})
    tests = pooling.tester.test(pooling.subject(what), difference, two_sided=True)
    table = pd.concat([table, tests.rename(columns={"n_tested": "n_participants"})], axis=1)
    return table.reset_index(drop=table.index.names == [None])


def _show(
    pooling: Pooling, title: str, table: pd.DataFrame, measure: str, averaged: Averaged
) -> None:
    keys = list(table.columns[: table.columns.get_loc("a")])
    if "train_time" in keys:
        return
    if axis := next((key for key in ("time", "lag") if key in keys), None):
        keys.remove(axis)
        timed, table = table[table[axis] != NO_TIME], table[table[axis] == NO_TIME]
        labels, (panel, line) = (f"{axis.capitalize()} (s)", measure), [*keys, None, None][:2]
        if len(timed):
            draw = partial(figures.curves, timed, axis, "difference", labels, panel, line)
            pooling.show(f"{title}, by {axis}", draw, averaged, figures.CURVE_NOTE)
    if len(table) and keys:
        name = ", ".join(keys)
        table = table.assign(**{name: table[keys].agg(", ".join, axis=1)})
        draw = partial(figures.by_name, table, name, {"difference": measure}, "difference")
        pooling.show(title, draw, averaged, figures.STAR_NOTE)
    elif len(table) and pooling.report:  # one number makes no figure
        values = table[["a", "b", "difference", "difference_sem", "p_corrected"]].to_numpy()
        header = ["Measure", "First", "Second", "Difference", "Standard error", "Corrected p"]
        rows = [[measure, *row] for row in values]
        pooling.report.add_table(pooling.title(title), header, rows, averaged.caption)
