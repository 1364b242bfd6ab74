"""Reads tables of numbers as people save them: with any delimiter, decimal commas, or a title above the header."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.text.files import read_text
from loopline_shared.text.thresholds import TABLE_LAYOUT

T = TypeVar("T")

_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])")  # and not a spreadsheet's error in the first cell
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|(?i:nan)"
    r"|\d{4}[-/]\d\d[-/]\d\d([ T]\d.*)?|\d\d?:\d\d:\d\d\S*"  # dates and times of day
    r"|[NSEW] ?\d+[.,°].*|-?\d[\d.,]*(°.*| ?[NSEW])"  # angles
)
_WORD = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d \d\d?:\S+|\S+(?: [\[(][^\])]*[\])])?"
)  # a date keeps its time, a name its unit
_MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})


class Table(NamedTuple):
    """Holds a table's cells as text, with the line numbers that error messages need."""

    path: Path
    headings: list[str]  # as written, with the unit from a row of units in brackets; empty without a header
    lines: list[int]  # each row's line number in the file
    rows: list[list[str]]
    delimiter: str | None  # None for spaces
    empty_lines: list[int]  # among the rows, those with nothing but delimiters

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def names(self) -> list[str]:
        return [heading.lower() for heading in self.headings[: self.width]]

    def cells(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def column(self, index: int, parse: Callable[[str], T], what: str = "a number") -> list[T]:
        """Parses one column. A cell that fails is reported as not being `what`."""
        values = []
        for line, row in zip(self.lines, self.rows, strict=True):
            try:
                values.append(parse(row[index]))
            except ValueError:
                raise InputError(
                    f"{self.path}, line {line}: {row[index][:40]!r} in column {index + 1} is not {what}"
                ) from None
        return values

    def numbers(self, *indices: int) -> Array:
        """Returns (rows, len(indices)) floats, with NaN for a missing value."""
        return np.array([self.column(index, parse_number) for index in indices]).T

    def find(self, pattern: str) -> int | None:
        """Returns the first column whose name matches, ignoring punctuation and a unit in brackets."""
        plain = (re.sub(r"[\[(].*|[\W_]", "", name) for name in self.names)
        return next((index for index, name in enumerate(plain) if re.fullmatch(pattern, name)), None)

    def only(self, wanted: Sequence[bool]) -> "Table":
        """Returns the table with only the wanted rows."""
        kept = [at for at, is_wanted in enumerate(wanted) if is_wanted]
        return self._replace(lines=[self.lines[at] for at in kept], rows=[self.rows[at] for at in kept])


def decimal_point(cell: str) -> str:
    """Rewrites a decimal comma and a typographic minus as Python reads them."""
    cell = cell.replace("\u2212", "-")
    return cell if "." in cell else cell.replace(",", ".", 1)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse_number(cell: str) -> float:
    return math.nan if is_missing(cell) else float(decimal_point(cell))


def read_table(path: Path) -> Table:
    return parse_table(read_text(path).split("\n"), path)


def parse_table(text: Sequence[str], path: Path) -> Table:
    """Finds the delimiter, the header and the rows in a file's lines. `path` is for error messages."""
    lines = [(number, line) for number, line in enumerate(text, 1) if line.strip(' \t,;|"')]
    sample = _typical_row([line for _, line in lines])
    delimiter = _delimiter(sample.strip())
    margin = " " if delimiter == "\t" and not sample.startswith("\t") else " \t"  # else a tab ends an empty first cell
    try:
        cells = [
            (number, bool(_COMMENT.match(line.strip())), _split(line.lstrip(margin + "#%/"), delimiter))
            for number, line in lines
        ]
        usual = _count_numbers(_split(sample, delimiter))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    first = next((at for at, (_, is_comment, row) in enumerate(cells) if not is_comment and _is_data(row, usual)), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers")
    above = [row for _, _, row in cells[:first]]
    body = {number: row for number, is_comment, row in cells[first:] if not is_comment and row not in above[-2:]}
    width, headings = _width_and_headings(above, list(body.values()))
    for number, row in body.items():
        if len(row) < width or any(row[width:]):
            raise InputError(f"{path}, line {number}: {len(row)} columns, where the other rows have {width}")
    empty = [number for number in range(min(body), max(body)) if re.fullmatch(r"( *[,;|])+ *", text[number - 1])]
    headings = headings[:width] if delimiter else headings  # with spaces, a surplus word may have shifted the names
    return Table(path, headings, list(body), [row[:width] for row in body.values()], delimiter, empty)


def _typical_row(lines: Sequence[str]) -> str:
    """Returns a line from the middle of the file that is rich in digits, and so surely data."""
    data = [line for line in lines if not _COMMENT.match(line.strip())]
    middle = data[len(data) // 2 :][: TABLE_LAYOUT.sampled_lines]
    return max(middle, key=lambda line: sum(map(str.isdigit, line)), default="")


def _width_and_headings(above: Sequence[list[str]], rows: Sequence[list[str]]) -> tuple[int, list[str]]:
    """Counts the columns, without the empty cells that trailing delimiters make, and names them."""
    commonest = Counter(map(len, rows)).most_common(1)[0][0]
    filled_widths = (len(_trimmed(row)) for row in rows)
    width = max(filled for filled in filled_widths if filled <= commonest)
    headings = _headings(above, width)
    if width < len(headings) <= min(map(len, rows)):  # the last columns are named, and empty throughout
        width = len(headings)
    return width, headings


def _headings(above: Sequence[list[str]], width: int) -> list[str]:
    """Finds the header, which may have a row of units below it and a title above. An index column may be unnamed."""
    rows = [_trimmed(row) for row in above]
    if rows and len(rows[-1]) == width - 1 and rows[-1][:1] == ["GPST"]:  # RTKLIB's one name for two columns
        return ["GPS week", "GPS TOW", *rows[-1][1:]]
    first_named = 1 if width > 2 else 0
    full = [at for at, row in enumerate(rows) if len(row) >= width and all(row[first_named:width])]
    if not full:
        return []
    at = max(full[-2:], key=lambda at: len(set(rows[at])))
    units = rows[at + 1] if at + 2 == len(rows) and 1 < len(rows[at + 1]) <= len(rows[at]) else []
    units = [unit.strip("[]()") for unit in units] + [""] * (len(rows[at]) - len(units))
    return [f"{name} ({unit})" if unit else name for name, unit in zip(rows[at], units, strict=True)]


def _delimiter(sample: str) -> str | None:
    # With no point in it, "1,5 2,5" is two numbers with decimal commas.
    has_commas = "," in sample and not re.fullmatch(r"[^\s,.]+(,[^\s,.]+)?(\s+[^\s,.]+(,[^\s,.]+)?)+", sample)
    return next((each for each in ";\t|" if each in sample), "," if has_commas else None)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        row = _WORD.findall(line)
    elif '"' in line:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        row = line.split(delimiter)
    return [cell.strip(" \t'\"") for cell in row]


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(decimal_point(cell))) for cell in row)


def _is_data(row: list[str], usual: int) -> bool:
    """Says whether a row is mostly numbers, or has about as many as a row usually has. One may be damaged."""
    count = _count_numbers(row)
    return 2 * count > sum(not is_missing(cell) for cell in row) or count >= max(usual - 1, TABLE_LAYOUT.fewest_numbers)
