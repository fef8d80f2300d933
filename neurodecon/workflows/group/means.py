"""Means over participants, each of whom counts once however many runs they have."""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.bids.names import bare_name
from neurodecon.io.derivatives.tree import Tree
from neurodecon.io.derivatives.writer import Writer
from neurodecon.io.formats.text import read_json
from neurodecon.reports.page import Report
from neurodecon.workflows.group.alignment import CommonAxis
from neurodecon.workflows.group.inference import Tester
from neurodecon.workflows.group.runs import Entry

log = logging.getLogger(__name__)


class Mean:
    """Running sums of tables, matched by row and column. NaN is no value."""

    def __init__(self) -> None:
        self._sums: list[pd.DataFrame] = []

    def add(self, table: pd.DataFrame) -> None:
        terms = [table.notna().astype(float), table.fillna(0), table.fillna(0) ** 2]
        if self._sums:
            rows = self._sums[0].index.union(table.index, sort=False)
            columns = self._sums[0].columns.union(table.columns, sort=False)
            terms = [
                total.reindex(rows, columns=columns, fill_value=0)
                + term.reindex(rows, columns=columns, fill_value=0)
                for total, term in zip(self._sums, terms, strict=True)
            ]
        self._sums = terms

    @property
    def count(self) -> pd.DataFrame:
        return self._sums[0]

    @property
    def mean(self) -> pd.DataFrame:
        return self._sums[1] / self.count.where(self.count > 0)

    @property
    def standard_error(self) -> pd.DataFrame:
        count, total, squares = self._sums
        variance = (squares - total * self.mean).clip(lower=0) / (count - 1).where(count > 1)
        return (variance / count) ** 0.5


@dataclass(frozen=True)
class Source:
    """Something that runs have, and how to read it as a table whose index says what each row is."""

    what: str
    files: Callable[[Entry], list[Path]]  # none if the run lacks it
    read: Callable[[list[Path]], pd.DataFrame]
    # Names a run's units and grid. Runs of another nature than most are left out.
    nature: Callable[[list[Path]], str] = lambda files: ""
    time_levels: tuple[str, ...] = ()  # of the index, which hold the run's `times`
    times: Callable[[Entry], np.ndarray] = lambda entry: np.zeros(0)
    tested: str | None = None  # the column that is 0 if there is no effect
    two_sided: bool = False
    contrasted: str | None = None  # the column that contrasts take, if it is another

    @property
    def noun(self) -> str:
        return self.what.removeprefix("mean ")


@dataclass(frozen=True)
class Averaged:
    source: Source
    over_participants: Mean
    each: pd.DataFrame  # the tested column, with a column per participant
    entries: list[Entry]
    sources: list[Path]

    @property
    def n_participants(self) -> int:
        return len({entry.participant for entry in self.entries})

    @property
    def caption(self) -> str:
        odd = any(entry.odd_settings for entry in self.entries)
        return (
            f"Participants: {self.n_participants}, weighed equally. Runs: {len(self.entries)}"
            f"{', some of them with differing settings' * odd}."
        )


@dataclass(frozen=True)
class Pooling:
    """Runs of one task and space, and where their means go."""

    tree: Tree
    kind: str
    entries: list[Entry]
    writer: Writer
    report: Report | None
    tester: Tester
    memory: float  # bytes
    meshes: Callable[[Entry], Sequence[Path]]  # those at hand for a run
    tag: str = ""  # ends the outputs' source name

    @property
    def name(self) -> str:
        return "_".join(filter(None, ["group", self.kind, self.tag]))

    def title(self, subject: str) -> str:
        return f"{subject}: {self.kind.replace('_', ' ')}" if self.kind else subject

    def subject(self, what: str) -> str:
        """What a test is called in a sentence."""
        named = " ".join(part for part in self.kind.split("_") if part not in self.tester.implied)
        return f"{what} of {named}" if named else what

    def show(
        self, subject: str, draw: Callable[[], Any], averaged: Averaged, note: str = ""
    ) -> None:
        """Add the figure that `draw` makes, if there is a report."""
        if self.report:
            self.report.add_figure(self.title(subject), draw(), f"{averaged.caption} {note}")

    def average(
        self, source: Source, who: Callable[[Entry], Hashable] = attrgetter("participant")
    ) -> Averaged | None:
        """Average over each participant's runs, and then over them; None if no run has it."""
        runs, axis = _comparable(source, self.entries)
        participants = defaultdict(list)
        for entry in runs:
            participants[who(entry)].append(entry)
        overall, each, used = Mean(), {}, list[Entry]()
        for participant, own in participants.items():
            over_runs, n_before = Mean(), len(used)
            for entry in own:
                try:
                    table = source.read(source.files(entry))
                    over_runs.add(reduce(axis.applied, source.time_levels, table))
                    used.append(entry)
                except InputError as error:
                    _leave_out(entry, source.what, str(error))
            if len(used) > n_before:
                overall.add(mean := over_runs.mean)
                if source.tested in mean:
                    each[participant] = mean[source.tested]
        if not used:
            return None
        values = pd.concat(each, axis=1, sort=False) if each else pd.DataFrame()
        return Averaged(source, overall, values, used, [f for e in used for f in source.files(e)])

    def sidecar_fields(self, averaged: Averaged) -> dict[str, Any]:
        return {
            "NumberOfParticipants": averaged.n_participants,
            "NumberOfRuns": len(averaged.entries),
            "RunsWithDifferingSettings": [e.name for e in averaged.entries if e.odd_settings],
            "Sources": self.uris(averaged.sources),
        }

    def uris(self, files: Sequence[Path]) -> list[str]:
        return own_uris(self.tree, files)

    def write_table(self, key: str, averaged: Averaged, **fields: Any) -> pd.DataFrame:
        """Write each mean beside its standard error and any test, and return that table."""
        over = averaged.over_participants
        mean, error, columns = over.mean, over.standard_error, dict[str, Any]()
        for name in mean:
            columns |= {name: mean[name], f"{name}_sem": error[name]}
        columns["n_participants"] = over.count.max(axis=1).astype(int)
        if (source := averaged.source).tested:
            values = averaged.each.reindex(mean.index)
            columns |= dict(self.tester.test(self.subject(source.noun), values, source.two_sided))
            fields["TwoSided"] = source.two_sided
        table = pd.DataFrame(columns).reset_index()
        self.writer.table(key, table, self.name, **self.sidecar_fields(averaged) | fields)
        return table


def _comparable(source: Source, entries: list[Entry]) -> tuple[list[Entry], CommonAxis]:
    """The runs of the most common nature, and the times to bring them onto."""
    found = []
    for entry in filter(source.files, entries):
        try:
            found.append((entry, source.nature(source.files(entry)), source.times(entry)))
        except InputError as error:
            _leave_out(entry, source.what, str(error))
    for entry in entries if found else ():
        if entry.chosen_outputs and not source.files(entry):
            _leave_out(entry, source.what, "--outputs did not keep what that takes.")
    usual = mode(nature for _, nature, _ in found) if found else ""
    runs, axes = [], []
    for entry, nature, times in found:
        if nature == usual:
            runs.append(entry)
            axes.append(times)
        else:
            _leave_out(entry, source.what, f"it has {nature}, and the others {usual}.")
    axis = CommonAxis.of(axes)
    if count := sum(map(axis.interpolates, axes)):
        log.warning(
            "%d of %d runs have other times than the rest, and are interpolated for the %s.",
            *(count, len(runs), source.what),
        )
    return runs, axis


def _leave_out(entry: Entry, what: str, reason: str) -> None:
    flag = f"Left out of the {what}: {reason}"
    if flag not in entry.left_out:
        entry.left_out.append(flag)
        log.warning("%s is left out of the %s: %s", entry.name, what, reason)


def own_uris(tree: Tree, files: Sequence[Path]) -> list[str]:
    return [f"bids::{file.relative_to(tree.root).as_posix()}" for file in files]


def sidecar_of(file: Path) -> dict[str, Any]:
    return read_json(file.with_name(bare_name(file).removesuffix(".dscalar") + ".json"))
