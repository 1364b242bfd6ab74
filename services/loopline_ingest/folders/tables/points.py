"""Reads a scan that is saved as CSV, one point to a row."""

import re
from pathlib import Path

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import LENGTHS, METRES, Quantity
from loopline_ingest.folders.tables.thresholds import SCAN_TABLE
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.limits import SCAN_POINTS
from loopline_shared.text.files import read_text
from loopline_shared.text.tables import Table, parse_table

_EXAMPLE = "x, y, z, intensity, time"

_AXES = [
    Quantity(axis, (f"(points?)?{axis}", f"points(mxyz)?{at}|p{axis}|{axis}(pos|coord|coordinate)"), LENGTHS)
    for at, axis in enumerate("xyz")
]
_NOT_A_SCAN = re.compile(r"imu|gnss|gps|poses?|trajectory|wheels?|odom|odometry|truth|groundtruth|gt|loops|calib\w*")


def is_scan_name(path: Path) -> bool:
    """Returns False if the CSV file's name says that it holds something other than a scan."""
    return not any(_NOT_A_SCAN.fullmatch(word.rstrip("0123456789")) for word in columns.words(path.stem))


def read_csv_points(path: Path) -> Array:
    """Returns (N,) structured points: x, y and z in metres, and every other numeric column under its name.

    Raises ValueError with the cause.
    """
    return _read(path)[0]


def describe_csv_points(path: Path) -> str:
    """Says which columns are read as coordinates, for the log."""
    return _read(path)[1]


def _read(path: Path) -> tuple[Array, str]:
    try:
        lines = read_text(path).split("\n")
        if len(lines) > SCAN_POINTS + SCAN_TABLE.head_lines:
            raise ValueError(f"it has {len(lines)} lines, and a scan may have {SCAN_POINTS:,} points")
        head = columns.with_header(parse_table(lines[: SCAN_TABLE.head_lines], path), {})
        axes = [columns.require(head, axis, _EXAMPLE, may_be_empty=True) for axis in _AXES] if head.headings else []
        values = _values(lines, head, {column.at for column in axes} or {0, 1, 2})
    except InputError as error:
        raise ValueError(str(error).removeprefix(str(path)).lstrip(":, ").replace("has no", "it has no", 1)) from None
    if not axes:
        names = _names_from_values(values)
        points = structured({name: values[at] for at, name in names.items()})
        return points, f"no header; taken as {', '.join(names.values())}"
    unit = next((column.unit for column in axes if column.unit), METRES)
    fields = {
        name: values.pop(column.at) * (column.unit or unit).scale for name, column in zip("xyz", axes, strict=True)
    }
    for at, column in values.items():
        name = re.split(r"[\[(]", head.headings[at])[0].strip()
        if name and name.lower() not in ("x", "y", "z") and np.isfinite(column).any():
            fields.setdefault(name, column)
    return structured(fields), ", ".join(str(column.assuming(unit)) for column in axes)


def _values(lines: list[str], head: Table, needed: set[int]) -> dict[int, Array]:
    """Returns the (N,) values of each numeric column by its index. The `needed` columns must be numeric."""
    if head.width < 3:
        raise ValueError(f"it has {head.width} columns, and a point needs x, y and z")
    numeric = []
    for at in range(head.width):
        try:
            head.only([True]).numbers(at)
        except InputError:
            if at in needed:
                raise
        else:
            numeric.append(at)
    try:  # many times faster, for a file that a program wrote
        rows = np.loadtxt(
            lines[head.lines[0] - 1 :],
            delimiter=head.delimiter,
            usecols=None if len(numeric) == len(lines[head.lines[0] - 1].split(head.delimiter)) else numeric,
            ndmin=2,
            comments=None,
        )
    except ValueError:
        rows = parse_table(lines, head.path).numbers(*numeric)
    return dict(zip(numeric, rows.T, strict=True))


def _names_from_values(values: dict[int, Array]) -> dict[int, str]:
    """Names the columns of a scan without a header.

    x, y and z come first. Of the rest, one may rise like times, and the first other one is the intensity.
    """
    first = values[0]
    if len(values) > 3 and _is_time(first) and (np.diff(first) >= 0).all() and (_is_brief(first) or first.min() >= 0):
        raise ValueError("its first column looks like a time or a row number; add a header such as `time,x,y,z`")
    rest = [at for at in values if at > 2]
    times = [at for at in rest if _is_time(values[at]) or (at > 3 and _is_brief(values[at]))]
    if len(times) > 1:
        named = " and ".join(str(at + 1) for at in times)
        raise ValueError(f"columns {named} could each be the point times; add a header such as `x,y,z,intensity,time`")
    intensity = [at for at in rest if at not in times][:1]
    names = {0: "x", 1: "y", 2: "z"} | dict.fromkeys(intensity, "intensity") | dict.fromkeys(times, "time")
    return dict(sorted(names.items()))


def _is_time(values: Array) -> bool:
    values = values[np.isfinite(values)]
    if len(np.unique(values)) < SCAN_TABLE.min_distinct_times or (
        values.max() < SCAN_TABLE.max_rings and not (values % 1).any()
    ):
        return False
    steps = np.diff(values)
    return bool((steps > 0).sum() >= SCAN_TABLE.min_rising_share * np.count_nonzero(steps))


def _is_brief(values: Array) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 1 and bool(0 < np.ptp(values) <= SCAN_TABLE.max_sweep)
