"""The one reader of tables: confounds, events, HRFs, stimuli, trials and series."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.formats import table_layout as layout
from neurodecon.io.formats.table_layout import MISSING, NUMBER, split_cells, with_plain_minus
from neurodecon.io.formats.text import read_json, read_note, read_text, require_file

log = logging.getLogger(__name__)

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Spreadsheets write errors such as #DIV/0! into cells; a row that starts with one is no comment.
COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'\s*"?({COMMENT_MARK}|sep=.\s*$)')
_SAMPLE_LINES = 200


def _folded(name: str) -> str:
    return "_".join(name.lower().split())


@dataclass(frozen=True)
class Table:
    """Rows of a text table. Columns are looked up whatever their case, with spaces as `_`."""

    path: Path
    columns: list[str]
    has_header: bool
    _lines: list[str]
    _line_numbers: list[int]
    _delimiter: str

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, name: str) -> bool:
        return _folded(name) in map(_folded, self.columns)

    def index(self, name: str) -> int:
        found = [i for i, column in enumerate(self.columns) if column == name] or [
            i for i, column in enumerate(self.columns) if _folded(column) == _folded(name)
        ]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}; keep one.")
        if not found:
            shown = ", ".join(self.columns[:12]) + (", ..." if len(self.columns) > 12 else "")
            raise InputError(f"{self.path} has no column {name!r}. Its columns are: {shown}.")
        return found[0]

    @property
    def first_row(self) -> list[str]:
        return split_cells(self.path, self._lines[0], self._delimiter)

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column is an index as pandas and R write it: nameless, and rising."""
        if not self.has_header or len(self) < 2 or len(self.columns) < 2:
            return False
        if self.columns[0] != "column1" or self.columns[1] == "column2":
            return False
        return bool((np.diff(self.numbers("column1", allow_missing=True)) > 0).all())

    def text(self, name: str) -> list[str | None]:
        """A column's labels, with None for `n/a` and empty cells."""
        index = self.index(name)
        return [None if row[index].lower() in ("", "n/a") else row[index] for row in self._cells]

    def numbers(self, name: str, allow_missing: bool = False) -> np.ndarray:
        """A column's values; missing ones are NaN if allowed, and refused otherwise."""
        return self.matrix([name], allow_missing)[:, 0]

    def matrix(self, names: Sequence[str] | None = None, allow_missing: bool = False) -> np.ndarray:
        """The named columns, or all, as (rows, columns)."""
        indices = list(range(len(self.columns))) if names is None else list(map(self.index, names))
        if self._plain_numbers is not None:
            values = self._plain_numbers[:, indices]
        else:
            values = np.array([self._parse_column(index) for index in indices]).T
            values = values.reshape(len(self), len(indices))
        bad = np.argwhere(np.isinf(values) if allow_missing else ~np.isfinite(values))
        if bad.size:
            raise self.refusal(bad[0, 0], indices[bad[0, 1]], "expected a finite number")
        return values

    def refusal(self, row: int, column: int, expectation: str) -> InputError:
        """An error that points at one cell."""
        cell = split_cells(self.path, self._lines[row], self._delimiter)[column : column + 1] or [
            ""
        ]
        found = f"has {cell[0]!r}" if cell[0] else "is empty"
        return InputError(
            f"{self.path}: column {self.columns[column]!r} {found} in row {row + 1} "
            f"(line {self._line_numbers[row]}); {expectation}."
        )

    @cached_property
    def _plain_numbers(self) -> np.ndarray | None:
        """The fast way, for tables of nothing but numbers with decimal points."""
        if not self._lines:
            return None
        delimiter = None if self._delimiter == " " else self._delimiter
        try:
            values = np.loadtxt(self._lines, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(self), len(self.columns)) else None

    @cached_property
    def _cells(self) -> list[list[str]]:
        width, rows = len(self.columns), []
        for line, number in zip(self._lines, self._line_numbers, strict=True):
            cells = split_cells(self.path, line, self._delimiter)
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self.path}: line {number} has {len(cells)} fields; expected {width}. "
                    "Give each row one value per column, with n/a for none."
                )
            rows.append(cells[:width])
        return rows

    @cached_property
    def _surely_decimal_commas(self) -> bool:
        return self._delimiter == ";" or any(
            "," in cell
            and NUMBER.fullmatch(with_plain_minus(cell))
            and not _THOUSANDS.fullmatch(cell)
            for row in self._cells
            for cell in row
        )

    def _parse_column(self, index: int) -> np.ndarray:
        cells = [with_plain_minus(row[index]) for row in self._cells]
        values = np.full(len(cells), np.nan)
        has_points = any("." in cell for cell in cells)
        for row, cell in enumerate(cells):
            if cell.lower() in MISSING:
                continue
            if not NUMBER.fullmatch(cell):
                raise self.refusal(row, index, "expected a number")
            if "," in cell and (has_points or not self._surely_decimal_commas):
                raise self.refusal(
                    row, index, "the comma may mark decimals or thousands, so use decimal points"
                )
            values[row] = float(cell.replace(",", "."))
        return values


def table_of(path: Path, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> Table:
    """A table of rows that were read from `path` in another way."""
    lines = ["\t".join('"' + str(cell).replace('"', '""') + '"' for cell in row) for row in rows]
    return Table(path, list(columns), True, lines, list(range(1, len(lines) + 1)), "\t")


def _table(
    path: Path, names: list[str], has_header: bool, rows: dict[int, str], delimiter: str
) -> Table:
    columns = [name if has_header and name else f"column{k + 1}" for k, name in enumerate(names)]
    numbers = sorted(rows)
    return Table(path, columns, has_header, [rows[n] for n in numbers], numbers, delimiter)


def _header_of_ours(path: Path) -> bool | None:
    """Whether a table that neurodecon wrote has a header; None for any other table.

    An output has a sidecar that says so, and a table that was given in Python has a note.
    """
    if path.suffix != ".tsv":
        return None
    with suppress(InputError):
        if read_json(path.with_suffix(".json")).get("SoftwareName") == "neurodecon":
            return True
    return read_note(path).get("header")


def _read_ours(path: Path, has_header: bool) -> Table:
    """Every line is a row, and tabs separate the cells."""
    lines = layout.numbered_lines(read_text(path), trust_quotes=True)
    first = lines.pop(1) if has_header else lines[1]
    return _table(path, split_cells(path, first, "\t"), has_header, lines, "\t")


def _rows_with_a_hash(
    path: Path, comments: dict[int, str], names: list[str], delimiter: str
) -> dict[int, str]:
    """The rows among the lines that begin with #: a label such as #1, or a sample set aside.

    An event may be set aside in this way. A sample may not, as that would shift the later ones.
    """
    rows = {}
    for number, line in comments.items():
        cells = split_cells(path, line, delimiter)
        if len(cells) != len(names) or not cells[0][1:2].strip():
            continue
        if len(cells) > 1 or layout.is_value(cells[0][1:]):
            rows[number] = line
    if rows and _folded(names[0]) == "onset":
        log.warning(
            "%s: skipping %d rows that begin with #, the first in line %d.",
            path.name,
            len(rows),
            min(rows),
        )
        return {}
    return rows


def _missing_samples(
    path: Path, empty: dict[int, str], numbers: list[int], width: int, delimiter: str
) -> dict[int, str]:
    """The empty lines that stand for a sample. `numbers` are the lines of the other rows.

    pandas and spreadsheets write a row of missing values as bare separators, and it keeps its
    place. A line without them is no row, unless there is just one column, where nothing tells.
    """
    rows = {n for n, line in empty.items() if line.count(delimiter) >= max(width - 1, 1)}
    inside = {n for n in empty if n < numbers[-1]}
    is_double_spaced = all(later - earlier == 2 for earlier, later in pairwise(numbers))
    unclear = set() if is_double_spaced else inside - rows
    if width == 1 and (gaps := [n for n in unclear if n > numbers[0]]):
        raise InputError(
            f"{path}: line {min(gaps)} is empty, and may stand for a missing sample. Write n/a "
            "there if it does, and else remove the line."
        )
    if skipped := unclear | (rows - inside):
        log.warning(
            "%s: %d empty lines, the first of them line %d, are not counted as samples. If they "
            "are missing samples, write n/a in their cells.",
            path.name,
            len(skipped),
            min(skipped),
        )
    return dict.fromkeys(rows & inside, delimiter.join(['""'] * width))


def read_table(path: Path, header: bool | None = None, of_samples: bool = False) -> Table:
    """Read a text table.

    `header` says whether its first row names the columns, and None finds out. Columns without
    names are called `column1`, `column2` and so on. `of_samples` says that a row's place is its
    time, so that an empty row must not be passed over.
    """
    if (has_header := _header_of_ours(path)) is not None:
        return _read_ours(path, has_header)
    lines = layout.numbered_lines(read_text(path), trust_quotes=False)
    if marks := [number for number, line in lines.items() if line.strip() == "/Matrix"]:
        # FSL's format, with a line for each of its sizes above.
        lines, header = {n: line for n, line in lines.items() if n > marks[0]}, False
    rows, comments, empty = {}, {}, {}
    for number, line in lines.items():
        if _COMMENT.match(line):
            comments[number] = line
        elif line.strip(' \t,;|\xa0"') or line == '""':  # as a lone column marks a gap
            rows[number] = line
        else:
            empty[number] = line
    if not rows:
        raise InputError(f"{path} has no rows; expected a table.")

    sample = dict(islice(rows.items(), _SAMPLE_LINES))
    delimiter = layout.find_delimiter(path, sample)
    cells = [split_cells(path, line, delimiter) for line in sample.values()]
    width = Counter(map(layout.filled_width, reversed(cells))).most_common(1)[0][0]
    n_titles = layout.count_titles(cells, width, delimiter)
    first, numbers = cells[n_titles], list(rows)[n_titles:]
    if n_titles and layout.filled_width(cells[n_titles - 1]) == width > 1:
        log.warning(
            "%s: line %d is read as the header, and the line above it as a title. If line %d holds "
            "units, remove it.",
            path.name,
            numbers[0],
            numbers[0],
        )
    if header is None:
        header = layout.is_header(path, cells[n_titles:])
    width = max(layout.filled_width(first), width, 1)
    if header and len(first) < width:
        raise InputError(
            f"{path}: the header has {len(first)} names and the rows have {width} fields. "
            "Name every column, and use one separator throughout."
        )
    names = first[:width] if header else [""] * width

    body = {number: rows[number] for number in (numbers[1:] if header else numbers)}
    comments = {n: line for n, line in comments.items() if n > numbers[0]}
    body |= _rows_with_a_hash(path, comments, names, delimiter)
    if of_samples:
        top = numbers[0] if header or n_titles else 0
        empty = {n: line for n, line in empty.items() if n > top}
        body |= _missing_samples(path, empty, numbers, width, delimiter)
    return _table(path, names, header, body, delimiter)


def warn_of_gaps(name: str, index: np.ndarray) -> None:
    """Say so if a table's rising index shows that rows were taken out."""
    steps = np.diff(index)
    if steps.size and 0 < 1.5 * steps.min() < steps.max():
        log.warning(
            "%s: its index skips after %g, so rows seem to have been removed. If they were "
            "samples, all later ones now come too early. Keep such rows, as missing values.",
            name,
            index[np.argmax(steps > 1.5 * steps.min())],
        )


def _warn_of_first_row(table: Table, values: np.ndarray, is_hrf: bool) -> None:
    """A single column cannot show whether its first row is a name or a sample.

    An HRF starts at rest and then rises, which settles it. Otherwise a word is in doubt where
    files seldom have a header, and so is the `0` with which pandas heads a nameless column.
    """
    name, first = table.path.name, table.columns[0]
    if table.has_header:
        is_usual = first.isdecimal() or name.lower().removesuffix(".gz").endswith((".tsv", ".csv"))
        if (is_hrf and values[0] != 0) or not (is_hrf or is_usual):
            log.warning(
                "%s: its first row, %r, is read as a header, so the first sample is %g. If that "
                "row is a damaged sample, correct it.",
                name,
                first,
                values[0],
            )
    elif (
        table.first_row == ["0"]
        and not (is_hrf and values[1] != 0)
        and not any(cell and cell.isdecimal() for cell in table.text(first)[1:])
    ):
        log.warning(
            "%s: its first row, 0, is read as a sample. If it is a header, as pandas writes, all "
            "samples now come one too late: remove it. If it is a sample, write 0.0.",
            name,
        )


def read_hrf(path: Path) -> np.ndarray:
    """The samples in a file that holds an HRF from time 0, as (rows, columns)."""
    return read_matrix(path, is_hrf=True)[0]


def read_matrix(
    path: Path, allow_missing: bool = False, header: bool | None = None, is_hrf: bool = False
) -> tuple[np.ndarray, list[str]]:
    """All numbers of a text table or `.npy` file as (rows, columns), and the columns' names."""
    if path.suffix != ".npy":
        table = read_table(path, header, of_samples=True)
        values, first = table.matrix(allow_missing=allow_missing), int(table.has_row_numbers)
        if first:
            warn_of_gaps(path.name, values[:, 0])
        is_guess = header is None and _header_of_ours(path) is None
        if is_guess and values.shape[1] == 1 and len(values) > 1:
            _warn_of_first_row(table, values[:, 0], is_hrf)
        return values[:, first:], table.columns[first:]
    require_file(path)
    try:
        values = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(
            f"{path} is not a plain numeric array. Save a matrix with numpy.save."
        ) from error
    if values.dtype.kind not in "fiub" or values.ndim not in (1, 2):
        raise InputError(
            f"{path} holds {values.dtype} of shape {values.shape}; expected a numeric matrix."
        )
    values = values.astype(float).reshape(len(values), -1)
    if not allow_missing and not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{path}: column {column + 1} is not finite in row {row + 1}.")
    return values, [f"column{index + 1}" for index in range(values.shape[1])]
