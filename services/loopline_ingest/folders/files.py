"""File names in natural order, and files of times."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path

import numpy as np

from loopline_ingest.point_times import UNITS
from loopline_shared.clock import SECOND
from loopline_shared.errors import InputError
from loopline_shared.tables import decimal_point
from loopline_shared.text import read_lines


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """scan_2 before scan_10. A name that is one decimal number sorts by its value: 9.25 before 9.5."""

    def key(path: Path) -> list[tuple[float, str]]:
        if re.fullmatch(r"\d+\.\d+", path.stem):
            return [(0, ""), (float(path.stem), path.name)]
        pieces = re.split(r"(\d+)", path.stem.casefold())
        return [(int(piece), "") if piece.isdecimal() else (0, piece) for piece in pieces]

    return sorted(paths, key=key)


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Hidden files are left out: macOS puts a ._name beside each file that it copies."""
    named = (path for path in folder.iterdir() if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return natural_order(path for path in named if path.is_file())


def beside(folder: Path, *names: str) -> Path | None:
    """The first of these files, in any letter case, in a folder or else in its parent."""
    for place in (folder, folder.absolute().parent):
        with suppress(OSError):
            present = {path.name.lower(): path for path in place.iterdir()}
            if found := [present[name] for name in names if name in present]:
                return found[0]
    return None


def read_times(path: Path, count: int, *, rising: bool = True) -> list[int]:
    """One time a line, as a number or a date (taken as UTC), for `count` files. Titles above them are passed over."""
    times: list[Decimal] = []
    for number, line in read_lines(path):
        try:
            time = parse_time(line)
        except ValueError:
            if not times and re.match(r"\W*[^\W\d]", line):
                continue
            raise InputError(f"{path}, line {number}: {line[:60]!r} is not a time") from None
        if rising and times and time <= times[-1]:
            raise InputError(f"{path}, line {number}: {line!r} is not later than the time before it")
        times.append(time)
    if len(times) != count:
        raise InputError(f"{path} has {len(times)} times for {count} files")
    return to_stamps(times)


def times_in_names(files: Sequence[Path]) -> list[int] | None:
    """Names such as 1700000000.25, 1700000000_250000000 or scan_1700000000250000; not a counter."""
    found = [re.search(r"(?<![\d.])(\d{9,19})(?:[._](\d{1,9}))?$|^(\d+)\.(\d+)$", file.stem) for file in files]
    if not all(found):
        return None
    times = [Decimal(f"{match[1] or match[3]}.{match[2] or match[4] or 0}") for match in found if match]
    is_counter = all(time < 10**8 and time == int(time) for time in times)
    return None if is_counter or any(b <= a for a, b in pairwise(times)) else to_stamps(times)


def parse_time(text: str) -> Decimal:
    """Exactly, which a float would not be; in seconds if it is a date."""
    text = text.strip(" \t,;\"'")
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d", text):
        return Decimal(int(np.datetime64(decimal_point(text).removesuffix("Z"), "ns").astype(np.int64))) / SECOND
    try:
        if (time := Decimal(decimal_point(text))).is_finite() and time.copy_abs() < 2**62:
            return time
    except InvalidOperation:
        pass
    raise ValueError(f"{text!r} is not a time")


def to_stamps(times: Sequence[Decimal], heading: str = "") -> list[int]:
    """The unit is the heading's, else the one that makes them Unix times, else seconds."""
    named = re.search(r"[\[(_ ](ms|us|ns)\b", heading.replace("\u00b5", "u"))
    largest = max(map(abs, times), default=0)
    scale = UNITS[named[1]] if named else next(each for each in UNITS.values() if largest * each < 2**62)
    if largest * scale >= 2**62:
        raise InputError(f"{largest} is not a time in the unit that {heading!r} names")
    return [int(time * scale) for time in times]
