"""The design of the tests: groups, numbers and covariates from participants.tsv."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from neurodecon.errors import InputError
from neurodecon.io.formats.table_layout import is_number
from neurodecon.io.formats.tables import MISSING, Table, read_table
from neurodecon.io.formats.text import read_json
from neurodecon.reports.page import shown
from neurodecon.solvers.stats.linear_model import SMALLEST_GROUP, LinearModel
from neurodecon.workflows.group.wording import listed, some_of

log = logging.getLogger(__name__)

_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_MOST_CODES = 5  # so few different whole numbers may well stand for categories
_COLLINEAR = 1e-6  # the share of a column's variance that the others leave
_STRONGLY_RELATED = 0.1  # likewise


@dataclass(frozen=True, eq=False)
class Design:
    """What is tested besides the mean. The table has a row per participant who takes part.

    Its columns are the covariates and `between`. Each holds numbers, or else categories.
    """

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    between: str | None = None

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.table if name != self.between]

    @property
    def groups(self) -> list[str]:
        """The two groups, if there are two. The effect is the first minus the second."""
        if self.between is None or not _is_categorical(self.table[self.between]):
            return []
        return list(self.table[self.between].cat.categories[::-1])

    def among(self, participants: Sequence[str]) -> list[str]:
        """Those who can be tested."""
        return [name for name in participants if self.table.empty or name in self.table.index]

    def terms(self, participants: Sequence[str]) -> pd.DataFrame:
        """The columns as numbers, with 0 or 1 for each level of a category but its first."""
        if self.table.empty:
            return pd.DataFrame(index=participants)
        table = self.table.loc[list(participants)]
        columns = [_as_numbers(table[name]) for name in table]
        return pd.concat(columns, axis=1)

    def model(self, participants: Sequence[str]) -> LinearModel:
        covariates = Design(self.table[self.covariates]).terms(participants).to_numpy(float)
        if self.between is None:
            return LinearModel(covariates)
        column = self.table.loc[list(participants), self.between]
        predictor = column == self.groups[0] if self.groups else column
        return LinearModel(covariates, predictor.to_numpy())

    @property
    def effect(self) -> str:
        """What the effect is, in words."""
        if self.groups:
            return f"{self.between} {self.groups[0]} − {self.groups[1]}"
        return f"slope along {self.between}" if self.between else "mean"

    @property
    def adjustment(self) -> str:
        return f", adjusted for {listed(self.covariates)}" if self.covariates else ""

    @property
    def sidecar_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"Covariates": self.covariates}
        if self.between:
            groups = dict(zip("AB", self.groups, strict=False))
            fields["Between"] = {"Column": self.between, "Effect": self.effect} | groups
        return fields


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _as_numbers(column: pd.Series) -> pd.DataFrame:
    if not _is_categorical(column):
        return column.to_frame()
    present = column.cat.remove_unused_categories()
    return pd.get_dummies(present, str(column.name), ": ", drop_first=True, dtype=float)


def _label(text: str) -> str:
    return re.sub(r"^sub[-_ ]?(?=\d)|^sub-", "", text.strip(), flags=re.IGNORECASE)


def _loosely(label: str) -> str:
    """Spreadsheets drop the zeros of 01, and some write 1.0."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", label).casefold()


def _ids(table: Table) -> list[str]:
    column = next((name for name in _ID_COLUMNS if name in table), _ID_COLUMNS[0])
    return [_label(cell or "") for cell in table.text(column)]


def listed_labels(path: Path) -> list[str]:
    """The labels, without sub-, that a table of participants has; none if there is no table."""
    return list(filter(None, _ids(read_table(path, header=True)))) if path.exists() else []


def _rows(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    """Each participant's rows. A label may be spelt loosely, unless two participants share that."""
    ids, rows = _ids(table), {}
    labels = [name.removeprefix("sub-") for name in participants]
    loose_labels, loose_ids = list(map(_loosely, labels)), list(map(_loosely, ids))
    for participant, label, loose in zip(participants, labels, loose_labels, strict=True):
        own = [row for row, written in enumerate(ids) if written == _label(participant)]
        if not own and loose_labels.count(loose) == 1:
            own = [row for row, written in enumerate(loose_ids) if written == loose]
            own = own if len({ids[row] for row in own}) == 1 else []
        if own and label:
            rows[participant] = own
    return rows


def _has_declared_levels(table: Table, name: str) -> bool:
    """Whether its numbers stand for categories. Levels such as n/a or 89+ do not say so."""
    sidecar = table.path.with_suffix(".json")
    described = read_json(sidecar).get(name) if sidecar.exists() else None
    levels = described.get("Levels") if isinstance(described, dict) else None
    return isinstance(levels, dict | list) and any(is_number(str(level)) for level in levels)


def _cells(table: Table, name: str) -> list[Any]:
    """A column as numbers, or as text in which each level has one spelling. None is missing."""
    cells = [" ".join(normalize("NFKC", cell or "").split()) for cell in table.text(name)]
    given = [cell for cell in cells if cell.lower() not in MISSING]
    n_numbers = sum(bool(_LIKE_A_NUMBER.match(cell)) for cell in given)
    levels = {cell.casefold() for cell in given}
    is_two_words = len(levels) == 2 and all(re.search(r"[^\W\d_]", level) for level in levels)
    if 2 * n_numbers > len(given) and not is_two_words and not _has_declared_levels(table, name):
        return [None if np.isnan(value) else value for value in table.numbers(name, True)]
    spellings = {cell.casefold(): cell for cell in reversed(given)}
    return [spellings.get(cell.casefold()) for cell in cells]


def _column(table: Table, name: str, rows: dict[str, list[int]]) -> pd.Series:
    cells = _cells(table, name)
    for participant, own in rows.items():
        if len({cells[row] for row in own}) > 1:
            raise InputError(
                f"{table.path} has {len(own)} rows for {participant}, which differ in {name!r}. "
                "Keep one row per participant."
            )
    return pd.Series(
        {participant: cells[own[0]] for participant, own in rows.items()}, dtype=object
    )


def _typed(column: pd.Series, path: Path) -> pd.Series:
    """Text, and any two values, are categories in alphabetical or rising order."""
    values = sorted(set(column), key=lambda v: v.casefold() if isinstance(v, str) else v)
    if len(values) == 1:
        raise InputError(
            f"{path}: {column.name!r} is constant: it is {shown(values[0])} for all {len(column)} "
            "participants who have results and no missing value. Leave it out of the model."
        )
    if isinstance(values[0], str):
        return column.astype(pd.CategoricalDtype(values))
    if len(values) == 2:
        names = {value: f"{value:.12g}" for value in values}
        return column.map(names).astype(pd.CategoricalDtype(list(names.values())))
    if len(values) <= _MOST_CODES and np.array_equal(values, values[0] + np.arange(len(values))):
        log.warning(
            "%s: %r holds only %s, which are taken as numbers. If they stand for categories, write "
            "them as words, or list them as Levels in %s.",
            *(path.name, column.name, listed([f"{value:g}" for value in values])),
            path.with_suffix(".json").name,
        )
    return column.astype(float)


def _check_groups(design: Design, path: Path) -> None:
    if not design.groups:
        return
    sizes = design.table[design.between].value_counts(sort=False)
    found = some_of([f"{level} ({size})" for level, size in sizes.items()])
    if len(sizes) > 2:
        raise InputError(
            f"{path}: {design.between!r} has {len(sizes)} levels, {found}; --between compares two. "
            "Choose two groups with --participant-label, or write n/a for the others."
        )
    if sizes.min() < SMALLEST_GROUP:
        raise InputError(
            f"{path}: too few participants in {design.between!r}, which has {found}. Each group "
            f"needs at least {SMALLEST_GROUP} with results."
        )


def _check_terms(design: Design, path: Path) -> None:
    participants = list(design.table.index)
    needed = design.model(participants).fewest(two_sided=False)
    if len(participants) < needed:
        raise InputError(
            f"{path}: too few participants. A model with {listed(list(design.table))} takes at "
            f"least {needed}, and {len(participants)} have results and no missing value."
        )
    terms = design.terms(participants)
    scaled = ((terms - terms.mean()) / terms.std(ddof=0)).to_numpy()
    for index, name in enumerate(terms):
        others = np.delete(scaled, index, axis=1)
        slopes = np.linalg.lstsq(others, scaled[:, index], rcond=None)[0]
        left = np.mean((scaled[:, index] - others @ slopes) ** 2)
        related = listed(list(terms.columns.delete(index)[np.abs(slopes) > 1e-3]))
        if left < _COLLINEAR:
            raise InputError(
                f"{path}: {name} is collinear with {related}, so their effects cannot be told "
                "apart. Leave one of them out."
            )
        if left < _STRONGLY_RELATED and design.between and index == 0:
            log.warning(
                "%.0f%% of the variance of %s goes with %s, which leaves the test little power.",
                *(100 * (1 - left), design.between, related),
            )


def read_design(
    path: Path, between: str | None, covariates: Sequence[str], participants: Sequence[str]
) -> Design:
    """The design for those `participants` whose row in the table at `path` has every value."""
    if not path.exists():
        raise InputError(
            f"{path} does not exist, and --between and --covariates read its columns. Name the "
            "table of participants with --participants."
        )
    table = read_table(path, header=True)
    asked = [between, *covariates] if between else covariates
    names = [table.columns[table.index(name)] for name in asked]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is in the model twice, and so collinear. Name it once.")
    rows, left_out = _rows(table, participants), []
    if not rows:
        raise InputError(
            f"{path} lists none of the participants who have results: it has "
            f"{some_of(listed_labels(path)) or 'no ids'}, and the results are of "
            f"{some_of(participants)}."
        )
    if absent := [name for name in participants if name not in rows]:
        left_out.append(f"Left out of the test, as {path.name} has no row: {', '.join(absent)}.")
    values = pd.DataFrame({name: _column(table, name, rows) for name in names})
    for name in names:
        if lacking := list(values.index[values[name].isna()]):
            left_out.append(f"Left out of the test, as {name} is missing: {', '.join(lacking)}.")
    for sentence in left_out:
        log.warning("%s", sentence)
    if (values := values.dropna()).empty:
        raise InputError(f"{path}: no participant with results has a value of {listed(names)}.")
    typed = pd.DataFrame({name: _typed(values[name], path) for name in names})
    design = Design(typed, names[0] if between else None)
    _check_groups(design, path)
    _check_terms(design, path)
    return design
