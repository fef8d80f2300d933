"""Work out how a text table is laid out: its separator, its titles, and whether it has a header.

Everything that the table reader infers from a file's content stands here. None of it is applied to
a table that neurodecon wrote itself.
"""

import csv
import logging
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError

log = logging.getLogger(__name__)

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
# A region's number, with or without a letter: 17, or 3a.
_NUMBERED_LABEL = re.compile(r"\d+([^\d.,]\d*)?")
# A number with a slip of the finger, such as O.5 or 0.1x, or a spreadsheet's error such as #REF!.
_DAMAGED_NUMBER = re.compile(r"(?![^.,]*[^\W\d_]{2}).*([.,]\d|\d[.,]\S)|#[A-Z/0]+[!?]")
_OPEN_QUOTE = re.compile(r'(^|[\t,;|])"([^"]|"")*$')
_MOST_TITLES = 5


def with_plain_minus(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(with_plain_minus(cell)))


def is_value(cell: str) -> bool:
    """Whether the cell holds a number, or says that one is missing."""
    return cell.lower() in MISSING or is_number(cell)


def _is_name(cell: str) -> bool:
    return not (is_value(cell) or _NUMBERED_LABEL.fullmatch(cell) or _DAMAGED_NUMBER.match(cell))


def split_cells(path: Path, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip()
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(
                f"{path}: the row that starts with {line[:40]!r} has quotes that do not enclose "
                "one cell. Close each quote in the cell where it opens, or remove it."
            ) from error
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def numbered_lines(text: str, trust_quotes: bool) -> dict[int, str]:
    """The lines by their numbers. A line break within quotes belongs to its cell (RFC 4180).

    Transcripts have a word per row, and quotes that open in one row and close in another. So
    unless quotes are trusted, lines that all have the same separators stay rows of their own.
    """
    lines = dict(enumerate(text.removesuffix("\n").split("\n"), 1))
    unbalanced = [number for number, line in lines.items() if line.count('"') % 2]
    for first, last in pairwise(unbalanced):
        if first not in lines or not _OPEN_QUOTE.search(lines[first]):
            continue
        parts = [lines[number] for number in range(first, last + 1)]
        are_rows = any(
            separator in parts[0] and len({part.count(separator) for part in parts}) == 1
            for separator in "\t;|,"
        )
        if trust_quotes or not (are_rows or parts[0].startswith("#")):
            lines[first] = "\n".join(parts)
            for number in range(first + 1, last + 1):
                del lines[number]
    return lines


def find_delimiter(path: Path, lines: dict[int, str]) -> str:
    """The separator that most of these lines hold; tab when there is one column."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines.values()]
    body = sample[-max(1, len(sample) // 2) :]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    if all(re.search(r"[^,\s]\s+[^,\s]", line) for line in body) and (
        not any("," in line for line in sample[:2])
        or all(is_value(cell) for line in body for cell in line.split())
    ):
        return " "
    if not any("," in line for line in body):
        return "\t"
    if all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line.strip()) for line in body):
        # 0,25 is one number or two. A row without a comma, or a header, settles it.
        if any("," not in line for line in sample):
            return "\t"
        if all(is_value(cell) for cell in sample[0].split(",")) and path.suffix != ".csv":
            number, line = next(iter(lines.items()))
            raise InputError(
                f"{path}: line {number} reads {line.strip()!r}, which may be two numbers "
                "or one with a decimal comma. Use decimal points, or tabs between columns."
            )
    return ","


def _is_title(rows: list[list[str]], width: int, delimiter: str) -> bool:
    """Whether the first of the rows is text that stands above the table proper."""
    cells, following = rows[:2]
    if not any(map(_is_name, cells)):
        return False
    if filled_width(cells) == 1 < width and delimiter != " ":
        return True
    # Otherwise a header must follow it, and it must not fit the table or be a sentence.
    if not any(map(_is_name, following)) or any(map(is_number, following)):
        return False
    are_words = width == 1 or not any(" " in cell for cell in following)
    is_sentence = " " in delimiter.join(cells) and are_words
    has_numbers = len(rows) > 2 and all(is_value(row[0]) for row in rows[2:])
    return filled_width(cells) != width or (is_sentence and has_numbers)


def count_titles(rows: list[list[str]], width: int, delimiter: str) -> int:
    """How many of the first rows stand above a table of `width` columns."""
    count = 0
    while count < min(_MOST_TITLES, len(rows) - 1) and _is_title(rows[count:], width, delimiter):
        count += 1
    return count


def _stands_apart(label: str, below: list[str], is_alone: bool) -> bool:
    """Whether a whole number is unlike the values below it, in its form or in its size."""
    if not is_alone and not any(cell.lstrip("+-").isdecimal() for cell in below[:2]):
        return True
    values = [float(with_plain_minus(cell).replace(",", ".")) for cell in below if is_number(cell)]
    if len(set(values)) < 3 or not (label.isdecimal() and np.isfinite(values).all()):
        return False
    return abs(int(label) - min(values)) > 4 * (max(values) - min(values))


def is_header(path: Path, rows: list[list[str]]) -> bool:
    """Whether the first row names the columns. A mistake would shift a series by one sample.

    A first row that is not clearly a header is data, so a damaged cell in it is refused later.
    """
    first = rows[0]
    labels = {index: cell for index, cell in enumerate(first) if _NUMBERED_LABEL.fullmatch(cell)}
    others = [cell for index, cell in enumerate(first) if cell and index not in labels]
    # One cell such as V1.1 may be a damaged number, but a whole row of them is not.
    are_all_text = not any(is_value(cell) or cell.startswith("#") for cell in others)
    has_names = any(map(_is_name, others)) or (len(others) > 1 and are_all_text)
    if any(map(is_number, others)) or (others and not has_names):
        return False
    if not labels:
        return has_names
    if len(set(labels.values())) < len(labels) or len(rows) < 2 or path.suffix.lower() == ".1d":
        return False
    if path.name.endswith("_timeseries.tsv") and "-" in path.name:  # BIDS names the columns
        return True
    apart = [
        _stands_apart(label, [row[index] for row in rows[1:] if index < len(row)], len(first) == 1)
        for index, label in labels.items()
    ]
    if 2 * sum(apart) <= len(apart):
        return False
    is_pandas_default = len(labels) > 2 and "".join(first) == "".join(map(str, range(len(labels))))
    # A single word among the numbers may be a damaged cell of a first sample.
    if not (len(others) > 1 or is_pandas_default):
        log.warning(
            "%s: the first row holds whole numbers unlike those below, and is read as the header. "
            "To settle it, give the columns a header of words.",
            path.name,
        )
    return True
