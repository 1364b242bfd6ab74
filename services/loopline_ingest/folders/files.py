"""File names in natural order, and files of times."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from loopline_shared.clock import parse_seconds
from loopline_shared.errors import InputError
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


def read_times(path: Path, count: int) -> list[int]:
    """One time a line, in seconds or as a date (taken as UTC), for `count` files. Titles above them are passed over."""
    stamps: list[int] = []
    for number, line in read_lines(path):
        try:
            stamp = parse_time(line)
        except ValueError:
            if not stamps and re.match(r"\W*[^\W\d]", line):
                continue
            raise InputError(f"{path}, line {number}: {line[:60]!r} is not a time in seconds or a date") from None
        if stamps and stamp <= stamps[-1]:
            raise InputError(f"{path}, line {number}: {line!r} is not later than the time before it")
        stamps.append(stamp)
    if len(stamps) != count:
        raise InputError(f"{path} has {len(stamps)} times for {count} files")
    return stamps


def parse_time(text: str) -> int:
    text = text.strip(" \t,;\"'")
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d", text):
        return int(np.datetime64(text.removesuffix("Z"), "ns").astype(np.int64))
    return parse_seconds(text.replace(",", ".", 1) if "." not in text else text)
