"""Means over participants, each of whom counts once however many runs they have."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.bids.names import bare_name
from neurodecon.io.derivatives.tree import Tree
from neurodecon.io.derivatives.writer import Writer
from neurodecon.io.formats.text import read_json
from neurodecon.reports.page import Report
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
class Averaged:
    over_participants: Mean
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

    @property
    def name(self) -> str:
        return f"group_{self.kind}" if self.kind else "group"

    def title(self, subject: str) -> str:
        return f"{subject}: {self.kind.replace('_', ' ')}" if self.kind else subject

    def show(
        self, subject: str, draw: Callable[[], Any], averaged: Averaged, note: str = ""
    ) -> None:
        """Add the figure that `draw` makes, if there is a report."""
        if self.report:
            self.report.add_figure(self.title(subject), draw(), f"{averaged.caption} {note}")

    def average(
        self,
        what: str,
        files: Callable[[Entry], list[Path]],
        read: Callable[[list[Path]], pd.DataFrame],
        nature: Callable[[list[Path]], str] = lambda files: "",
    ) -> Averaged | None:
        """Average what `read` makes of each run's `files`; None if no run has any.

        `nature` names a run's units and grid. Runs of another nature than most are left out.
        """
        natures: list[tuple[Entry, str]] = []
        for entry in filter(files, self.entries):
            try:
                natures.append((entry, nature(files(entry))))
            except InputError as error:
                _leave_out(entry, what, str(error))
        if not natures:
            return None
        usual = Counter(own for _, own in natures).most_common(1)[0][0]
        participants = defaultdict(list)
        for entry, own in natures:
            if own == usual:
                participants[entry.participant].append(entry)
            else:
                _leave_out(entry, what, f"it has {own}, and the others {usual}.")

        overall, used = Mean(), list[Entry]()
        for runs in participants.values():
            over_runs, n_before = Mean(), len(used)
            for entry in runs:
                try:
                    over_runs.add(read(files(entry)))
                    used.append(entry)
                except InputError as error:
                    _leave_out(entry, what, str(error))
            if len(used) > n_before:
                overall.add(over_runs.mean)
        return (
            Averaged(overall, used, [f for entry in used for f in files(entry)]) if used else None
        )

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
        """Write each mean beside its standard error, and return that table."""
        over = averaged.over_participants
        mean, error, columns = over.mean, over.standard_error, dict[str, Any]()
        for name in mean:
            columns |= {name: mean[name], f"{name}_sem": error[name]}
        columns["n_participants"] = over.count.max(axis=1).astype(int)
        table = pd.DataFrame(columns).reset_index()
        self.writer.table(key, table, self.name, **self.sidecar_fields(averaged) | fields)
        return table


def _leave_out(entry: Entry, what: str, reason: str) -> None:
    entry.left_out.append(f"Left out of the {what}: {reason}")
    log.warning("%s is left out of the %s: %s", entry.name, what, reason)


def own_uris(tree: Tree, files: Sequence[Path]) -> list[str]:
    return [f"bids::{file.relative_to(tree.root).as_posix()}" for file in files]


def sidecar_of(file: Path) -> dict[str, Any]:
    return read_json(file.with_name(bare_name(file).removesuffix(".dscalar") + ".json"))
