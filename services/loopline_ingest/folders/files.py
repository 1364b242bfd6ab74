"""Lists files in natural order, and reads times from files and from file names. Stamps are in nanoseconds."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from loopline_ingest.folders.thresholds import FILE_TIMES
from loopline_ingest.interpretation.point_times import UNITS
from loopline_ingest.recording import Notes
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.text.files import read_lines
from loopline_shared.text.tables import decimal_point

UNIX_TIMES = range(10**9 * SECOND, 2**62)  # from 2001 on; earlier stamps count from a boot
_DATE = re.compile(
    r"(?P<day>\d{4}[-/]\d\d[-/]\d\d)[ T](?P<clock>\d\d(:\d\d){0,2})(?P<fraction>\.\d+)?"
    r" ?(Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorts scan_2 before scan_10. A name that is one decimal number sorts by its value: 9.25 before 9.5."""

    def key(path: Path) -> list[tuple[float, str]]:
        if re.fullmatch(r"\d+\.\d+", path.stem):
            return [(0, ""), (float(path.stem), path.name)]
        pieces = re.split(r"(\d+)", path.stem.casefold())
        return [(int(piece), "") if piece.isdecimal() else (0, piece) for piece in pieces]

    return sorted(paths, key=key)


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Lists the files with these suffixes, but no hidden ones: macOS puts a ._name beside each copied file."""
    named = (path for path in folder.iterdir() if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return natural_order(path for path in named if path.is_file())


def beside(folder: Path, *names: str) -> Path | None:
    """Returns the first of these files, in any letter case, in `folder` or else in its parent."""
    for place in (folder, folder.absolute().parent):
        with suppress(OSError):
            present = {path.name.lower(): path for path in place.iterdir()}
            if found := [present[name] for name in names if name in present]:
                return found[0]
    return None


def read_times(path: Path, count: int, *, rising: bool = True) -> list[int]:
    """Reads `count` stamps, one to a line, each a number or a date (UTC by default). Titles are skipped."""
    stamps = _read_all_times(path, rising=rising)
    if len(stamps) != count:
        raise InputError(f"{path} has {len(stamps)} times for {count} files")
    return stamps


def read_times_of(path: Path, files: Sequence[Path], notes: Notes, *, rising: bool = True) -> list[int]:
    """Reads one stamp for each file. There may be more times than files if the file names are row numbers."""
    stamps = _read_all_times(path, rising=rising)
    if len(stamps) == len(files):
        return stamps
    rows = [int(numbers[-1]) for file in files if (numbers := re.findall(r"\d+", file.stem))]
    is_numbered = len(rows) == len(files) and all(a < b for a, b in pairwise(rows))
    counts_from_one = is_numbered and rows[0] > 0 and rows[-1] == len(stamps)
    first = 1 if counts_from_one else 0
    if not is_numbered or rows[-1] - first >= len(stamps):
        raise InputError(
            f"{path} has {len(stamps)} times for {len(files)} files; give one time for each, or name the files by row"
        )
    notes.chose(f"rows of {path.name}", f"{len(files)} of {len(stamps)}, by the files' numbers counted from {first}")
    if rows[0] == 1 and not first:
        notes.warn(
            f"{files[0].name} is given the second time in {path.name}, as if file 0 were missing; "
            "if the files count from 1, remove the surplus times"
        )
    return [stamps[row - first] for row in rows]


def _read_all_times(path: Path, *, rising: bool) -> list[int]:
    times: list[Decimal] = []
    title = ""
    for number, line in read_lines(path):
        try:
            time = parse_time(line)
        except ValueError:
            if not times and re.match(r"\W*[^\W\d]", line):
                title = line
                continue
            raise InputError(f"{path}, line {number}: {line[:60]!r} is not a time") from None
        if rising and times and time <= times[-1]:
            raise InputError(f"{path}, line {number}: {line!r} is not later than the time before it")
        times.append(time)
    return to_stamps(times, title if re.match(r"(?i)\W*(t\b|time|stamp)", title) else "")


def times_in_names(files: Sequence[Path]) -> list[int] | None:
    """Returns stamps from names such as 1700000000.25, 1700000000_250000000 or scan_1700000000250000.

    It returns None if the names are counters or do not rise.
    """
    found = [re.search(r"(?<![\d.])(\d{9,19})(?:[._](\d{1,9}))?$|^(\d+)\.(\d+)$", file.stem) for file in files]
    if not all(found):
        return None
    times = [Decimal(f"{match[1] or match[3]}.{match[2] or match[4] or 0}") for match in found if match]
    is_counter = all(time < FILE_TIMES.max_counter and time == int(time) for time in times)
    return None if is_counter or any(b <= a for a, b in pairwise(times)) else to_stamps(times)


def parse_time(text: str) -> Decimal:
    """Parses a number exactly, which a float would not do, or a date as Unix seconds. Raises ValueError."""
    text = text.strip(" \t,;\"'")
    if date := _DATE.fullmatch(decimal_point(text)):
        whole = int(np.datetime64(f"{date['day'].replace('/', '-')}T{date['clock']}", "s").astype(np.int64))
        zone = (int(date["hours"]) * 3600 + int(date["minutes"] or 0) * 60) if date["sign"] else 0
        return whole + (zone if date["sign"] == "-" else -zone) + Decimal(f"0{date['fraction'] or ''}")
    try:
        if (time := Decimal(decimal_point(text))).is_finite() and time.copy_abs() < 2**62:
            return time
    except InvalidOperation:
        pass
    raise ValueError(f"{text!r} is not a time")


def to_stamps(times: Sequence[Decimal], heading: str = "") -> list[int]:
    """Converts times to stamps, in the unit that the heading names or else the one that the times suggest."""
    named = re.search(r"[\[(_ ](s|ms|us|ns)\b", heading.replace("\u00b5", "u"))
    are_ticks = all(time == int(time) for time in times)
    scale = UNITS[named[1] if named else unit_of_times(times, FILE_TIMES.max_scan_interval if are_ticks else math.inf)]
    if (largest := max(map(abs, times), default=0)) * scale >= 2**62:
        raise InputError(f"{largest} is not a time in the unit that {heading!r} names")
    return [int(time * scale) for time in times]


def unit_of_times(times: Sequence[Decimal], slowest: float) -> str:
    """Returns the unit that makes them Unix times, else the largest that puts them at most `slowest` s apart."""
    largest, step = max(map(abs, times), default=0), usual_step(times)
    possible = [name for name, scale in UNITS.items() if largest * scale < 2**62]
    if int(largest * UNITS[possible[0]]) in UNIX_TIMES:
        slowest = max(slowest, FILE_TIMES.max_unix_interval)
    return next((name for name in possible if step * UNITS[name] / SECOND <= slowest), possible[0])


def usual_step(times: Sequence[Decimal]) -> Decimal:
    return median_low([abs(b - a) for a, b in pairwise(times) if a != b] or [Decimal(0)])
