"""The one reader of tables: confounds, events, HRFs, stimuli, trials and series."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.bids.names import parse_name
from neurodecon.io.formats.text import read_text, require_file
from neurodecon.limits import MIN_SCANS

log = logging.getLogger(__name__)

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Spreadsheets write errors such as #DIV/0! into cells; a row that starts with one is no comment.
COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'\s*"?({COMMENT_MARK}|sep=.\s*$)')
_SAMPLE_LINES = 200
_MOST_TITLES = 5


def _clean(cell: str) -> str:
    return cell.strip().replace("−", "-")


def _folded(name: str) -> str:
    return "_".join(name.lower().split())


def _is_value(cell: str) -> bool:
    return cell.lower() in MISSING or bool(_NUMBER.fullmatch(_clean(cell)))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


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
    def has_row_numbers(self) -> bool:
        """Whether the first column only counts the rows, as pandas and R write it: nameless."""
        if not self.has_header or len(self) < 2 or len(self.columns) < 2:
            return False
        if self.columns[0] != "column1" or self.columns[1] == "column2":
            return False
        return bool((np.diff(self.numbers("column1", allow_missing=True)) == 1).all())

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
        cell = _split(self._lines[row], self._delimiter)[column : column + 1] or [""]
        return InputError(
            f"{self.path}: column {self.columns[column]!r} has {cell[0]!r} in row {row + 1} "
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
            cells = _split(line, self._delimiter)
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
            "," in cell and _NUMBER.fullmatch(_clean(cell)) and not _THOUSANDS.fullmatch(cell)
            for row in self._cells
            for cell in row
        )

    def _parse_column(self, index: int) -> np.ndarray:
        cells = [_clean(row[index]) for row in self._cells]
        values = np.full(len(cells), np.nan)
        has_points = any("." in cell for cell in cells)
        for row, cell in enumerate(cells):
            if cell.lower() in MISSING:
                continue
            if not _NUMBER.fullmatch(cell):
                raise self.refusal(row, index, "expected a number")
            if "," in cell and (has_points or not self._surely_decimal_commas):
                raise self.refusal(
                    row, index, "the comma may mark decimals or thousands, so use decimal points"
                )
            values[row] = float(cell.replace(",", "."))
        return values


def _delimiter(path: Path, lines: list[str], numbers: list[int]) -> str:
    """The separator that most rows hold; tab when there is one column."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines[:_SAMPLE_LINES]]
    body = sample[-max(1, len(sample) // 2) :]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    if all(re.search(r"[^,\s]\s+[^,\s]", line) for line in body) and (
        not any("," in line for line in sample[:2])
        or all(_is_value(cell) for line in body for cell in line.split())
    ):
        return " "
    if not any("," in line for line in body):
        return "\t"
    if all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line.strip()) for line in body):
        # 0,25 is one number or two. A row without a comma, or a header, settles it.
        if any("," not in line for line in sample):
            return "\t"
        if all(_is_value(cell) for cell in sample[0].split(",")) and path.suffix != ".csv":
            raise InputError(
                f"{path}: line {numbers[0]} reads {lines[0].strip()!r}, which may be two numbers "
                "or one with a decimal comma. Use decimal points, or tabs between columns."
            )
    return ","


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _content_lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """The rows and the comments, by line number. `""` is how a lone column marks a gap."""
    rows, comments = {}, {}
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line):
            comments[number] = line
        elif line.strip(' \t,;\xa0"') or line == '""':
            rows[number] = line
    return rows, comments


def _is_bids_table(path: Path) -> bool:
    name = parse_name(path)
    return name is not None and bool(name.entities) and name.extension == ".tsv"


def _rows_among(comments: dict[int, str], table: Table) -> dict[int, str]:
    """The lines below the header that begin with a label such as #1 or #ff0000."""
    width, delimiter = len(table.columns), table._delimiter
    split = {number: _split(line, delimiter) for number, line in comments.items()}
    whole = {number: cells[0] for number, cells in split.items() if len(cells) == width > 1}
    firsts = [_split(line, delimiter)[0] for line in table._lines]
    holds_labels = not firsts or _is_text(firsts)
    if _is_bids_table(table.path):  # the standard has no comments
        holds_labels |= _folded(table.columns[0]) != "onset" and not any("." in c for c in firsts)
    found = {n: comments[n] for n, cell in whole.items() if holds_labels and cell[1:2].strip()}
    if skipped := sorted(whole.keys() - found.keys()):
        log.warning(
            "%s: skipping %d rows that begin with #, the first in line %d.",
            *(table.path.name, len(skipped), skipped[0]),
        )
    return found


def _is_text(cells: list[str]) -> bool:
    return not all(map(_is_value, cells))


def _is_title(rows: list[list[str]], usual_width: int, delimiter: str) -> bool:
    """Whether the first of the rows stands above the table proper."""
    cells, following = rows[:2]
    if not _is_text(cells):
        return False
    if usual_width == 1 or delimiter == " ":
        return _is_text(following) and (len(cells) != usual_width or not _is_text(rows[-1]))
    if _width(cells) == 1 or (len(cells) < usual_width and _is_text(following)):
        return True
    # A sentence that holds the separator, above one-word names, above numbers.
    are_names = all(cell and " " not in cell and not _is_value(cell) for cell in following)
    has_numbers = len(rows) > 2 and all(_NUMBER.fullmatch(_clean(row[0])) for row in rows[2:])
    return any(" " in cell for cell in cells) and are_names and has_numbers


def _is_numbered_header(path: Path, rows: list[list[str]]) -> bool:
    """Whether a first row of whole numbers names the columns: 0, 1, 2, or atlas labels."""
    first = [cell for cell in rows[0] if cell]
    labels = [int(cell) for cell in first if cell.isdecimal()]
    below = [cell for row in rows[1:3] for cell in row[len(rows[0]) - len(first) :]]
    if not below or len(set(labels)) < len(first) or path.suffix.lower() == ".1d":
        return False
    has_series = _is_bids_table(path) and path.name.endswith("_timeseries.tsv")
    if has_series:  # BIDS always names the columns
        return True
    if len(labels) == 1:
        return False
    whole = [int(cell) for cell in below if cell.lstrip("-").isdecimal()]
    if len(whole) == len(below):
        is_header = labels == sorted(labels) and 2 * max(labels) < min(whole)
        is_header &= len(rows) >= MIN_SCANS
        is_clear = not is_header
    else:
        is_header = not whole and (labels == sorted(labels) or len(labels) > 2)
        is_clear = bool(whole) or labels == sorted(labels)
    if not is_clear:
        log.warning(
            "%s: the first row holds whole numbers unlike those below, and is read as %s. To "
            "settle it, give the columns a header of words.",
            *(path.name, "the header" if is_header else "data"),
        )
    return is_header


def _is_header(path: Path, rows: list[list[str]]) -> bool:
    """Whether the first row names the columns. Mistaking it would shift a series by one sample."""
    first = [cell for cell in rows[0] if cell]
    words = [cell for cell in first if not _is_value(cell)]
    if words:  # unless it is a row of numbers with a slip of the finger
        among_numbers, alone = r"[-+.]?\d|.*\d[.,]\d|#", r"[-+]?\d*[.,]\d|\d+$|#"
        slip = among_numbers if len(words) < len(first) else alone
        return not all(re.match(slip, word) for word in words)
    return _is_numbered_header(path, rows)


def read_table(path: Path, header: bool | None = None) -> Table:
    """Read a table; `header` says whether it names its columns, and None finds out.

    Columns without names are called `column1`, `column2` and so on.
    """
    content, comments = _content_lines(read_text(path))
    marks = [number for number, line in content.items() if line.strip() == "/Matrix"]
    if marks:  # FSL's format, with a line for each of its sizes above
        content, header = {n: line for n, line in content.items() if n > marks[0]}, False
    lines, numbers = list(content.values()), list(content)
    if not lines:
        raise InputError(f"{path} has no rows; expected a table.")
    delimiter = _delimiter(path, lines, numbers)
    rows = [_split(line, delimiter) for line in lines[:_SAMPLE_LINES]]
    usual = Counter(map(_width, reversed(rows))).most_common(1)[0][0]
    start = 0
    while start < min(_MOST_TITLES, len(rows) - 1) and _is_title(rows[start:], usual, delimiter):
        start += 1
    first = rows[start]
    if header is None:
        header = _is_header(path, rows[start:])
    width = max(_width(first), usual, 1)
    if header and len(first) < width:
        raise InputError(
            f"{path}: the header has {len(first)} names and the rows have {width} fields. "
            "Name every column, and use one separator throughout."
        )
    names = first[:width] if header else [""] * width
    columns = [name or f"column{index + 1}" for index, name in enumerate(names)]
    body = slice(start + header, None)
    table = Table(path, columns, header, lines[body], numbers[body], delimiter)
    below = {number: line for number, line in comments.items() if number > numbers[start]}
    if header and below and path.suffix.lower() != ".1d":
        merged = dict(zip(numbers[body], lines[body], strict=True)) | _rows_among(below, table)
        return replace(
            table, _lines=[merged[n] for n in sorted(merged)], _line_numbers=sorted(merged)
        )
    return table


def read_matrix(
    path: Path, allow_missing: bool = False, header: bool | None = None
) -> tuple[np.ndarray, list[str]]:
    """All numbers of a text table or `.npy` file as (rows, columns), and the columns' names."""
    if path.suffix != ".npy":
        table = read_table(path, header)
        values, first = table.matrix(allow_missing=allow_missing), int(table.has_row_numbers)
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
