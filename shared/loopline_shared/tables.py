"""Tables of numbers as people and spreadsheets save them: any delimiter, decimal commas, a title above the header."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.text import read_text

T = TypeVar("T")

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])")  # and not a spreadsheet's error in the first cell
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|\d{4}-\d\d-\d\d[ T]\d.*")


class Table(NamedTuple):
    path: Path
    names: list[str]  # in lower case; empty without a header
    lines: list[int]
    rows: list[list[str]]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, index: int, parse: Callable[[str], T], what: str = "a number") -> list[T]:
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
        return np.array([self.column(index, lambda cell: float(decimal_point(cell))) for index in indices]).T

    def find(self, pattern: str) -> int | None:
        """The first column whose name matches, leaving out punctuation and a unit in brackets."""
        plain = (re.sub(r"[\[(].*|[\W_]", "", name) for name in self.names)
        return next((index for index, name in enumerate(plain) if re.fullmatch(pattern, name)), None)


def decimal_point(cell: str) -> str:
    return cell.replace("\u2212", "-") if "." in cell else cell.replace("\u2212", "-").replace(",", ".", 1)


def read_table(path: Path) -> Table:
    lines = [
        (number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;|")
    ]
    data = [line for _, line in lines if not _COMMENT.match(line)]
    middle = data[len(data) // 2] if data else ""
    split = _splitter(middle)
    try:
        cells = [(number, bool(_COMMENT.match(line)), split(line.lstrip("# "))) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    first = next((at for at, (_, is_comment, row) in enumerate(cells) if not is_comment and _is_numeric(row)), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers")
    body = [(number, row) for number, is_comment, row in cells[first:] if not is_comment]
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    for number, row in body:
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} columns, where the other rows have {width}")
    # The header may have a row of units below it, and a title above.
    headers = [row for _, _, row in cells[:first] if len(row) >= width and all(row[:width])]
    header = max(headers[-2:], key=lambda row: len(set(row)), default=[])
    return Table(
        path, [name.lower() for name in header[:width]], [number for number, _ in body], [row for _, row in body]
    )


def _splitter(sample: str) -> Callable[[str], list[str]]:
    # With no point in it, "1,5 2,5" is two numbers with decimal commas.
    has_commas = "," in sample and not re.fullmatch(r"[^\s,.]+(,[^\s,.]+)?(\s+[^\s,.]+(,[^\s,.]+)?)+", sample)
    delimiter = next((each for each in ";\t|" if each in sample), "," if has_commas else None)

    def split(line: str) -> list[str]:
        quoted = '"' in line and delimiter is not None
        row = (
            next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
            if quoted
            else line.split(delimiter)
        )
        row = [cell.strip(" '\"") for cell in row]
        while row and not row[-1]:
            row.pop()
        return row

    return split


def _is_numeric(row: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(decimal_point(cell))) for cell in row) > len(row)
