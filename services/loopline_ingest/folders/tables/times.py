"""Chooses a table's time column, and reads it as stamps."""

import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import NamedTuple

from loopline_ingest.folders.files import UNIX_TIMES, parse_time, to_stamps, unit_of_times, usual_step
from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import Column, Quantity, Unit
from loopline_ingest.folders.tables.thresholds import TABLE_TIMES
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.text.tables import Table, is_missing

_DAY, _WEEK = 86_400 * SECOND, 604_800 * SECOND
_GPS_EPOCH = 315_964_800 * SECOND  # 1980-01-06
_LEAP_SECONDS = (1_136_073_600, 1_230_768_000, 1_341_100_800, 1_435_708_800, 1_483_228_800)  # 2006 to 2017
_EARLIER_LEAP_SECONDS = 13
_XSENS_WRAP = 2**32  # ticks

_UNITS = {
    "s": Unit("s", SECOND, "s|secs?|seconds?"),
    "ms": Unit("ms", 10**6, "ms|msecs?|millis|millisec(ond)?s?"),
    "us": Unit("us", 10**3, "us|usecs?|micros|microsec(ond)?s?"),
    "ns": Unit("ns", 1, "ns|nsecs?|nanos|nanosec(ond)?s?"),
    "min": Unit("min", 60 * SECOND, "minutes|min"),
    "clock": Unit("hh:mm:ss", SECOND, "(yyyymmddt?)?h?hmmss[sfz]*"),
}
_XSENS_TICKS = Unit("0.1 ms", 10**5, "")
_TIME = Quantity(
    "the time",
    (
        "header(time)?stamp",  # when it was measured, and not when it arrived
        "t|ts|time|timestamp|stamp|secs?|seconds",
        "sampletime(fine)?|timestampsample|(unix|epoch|utc|ros|sys|system)(time|timestamp)?|(time|timestamp)utc"
        "|datetime|gpst|timeboot|millis|micros",
        "i?tow|gms|sow|(time|seconds?)ofweek|weeksec(ond)?s?",
        "s|date|(seconds|time)?elapsed(time)?",
    ),
    tuple(_UNITS.values()),
    r"\w*(time|stamp)\w*",
)
_PLAIN_NAME, _TIME_OF_WEEK = 1, 3  # ranks among those names
_WEEK_NUMBER = Quantity("the GPS week", ("week(number|num|no)?|gwk|wn|wnc",))
_DATE = Quantity("the date", ("(utc)?date",))
_FRACTION = (
    r"(?:header)?(?:time|stamp|timestamp|tv|t)?(?:(nanosec(?:ond)?s?|nsecs?|nanos|ns)|microsec(?:ond)?s?|usecs?)"
)
_NMEA_TIME = re.compile(r"([01]\d|2[0-3])[0-5]\d[0-5]\d(\.\d+)?")
_COUNTER = r"|i|n|id|no|idx|index|seq|row|frame|sample|\w*count(er)?|unnamed0"


class TimeSpan(NamedTuple):
    """The first and the last of some stamps, in nanoseconds."""

    first: int
    last: int

    def overlaps(self, other: "TimeSpan") -> bool:
        return (
            self.first - TABLE_TIMES.overlap_slack <= other.last
            and other.first - TABLE_TIMES.overlap_slack <= self.last
        )


class Times(NamedTuple):
    """One interpretation of a time column."""

    column: Column
    stamps: list[int | None]  # ns; None for an empty cell
    finding: str  # describes the interpretation, for the log

    @property
    def span(self) -> TimeSpan:
        known = [stamp for stamp in self.stamps if stamp is not None]
        return TimeSpan(min(known), max(known))


def read_stamps(table: Table, scans: TimeSpan, slowest: float, taken: set[int]) -> Times:
    """Reads the table's times. Of several time columns, it takes the best named one on the scans' clock.

    `slowest` is the most seconds expected between rows, and `taken` holds the columns that mean something else.
    """
    found = [column for column in columns.matches(table, _TIME) if column.at not in taken]
    if not found and (0 in taken or re.fullmatch(_COUNTER, columns.plain_names(table)[0])):
        raise columns.missing(table, "the time", "time, ...")
    candidates: list[Times] = []
    errors: list[InputError] = []
    fractions = {column.at: _fraction_of(table, column) for column in found}
    for column in found or [Column(0, table.headings[0], None)]:
        if column.at in fractions.values():
            continue
        fraction = fractions.get(column.at)
        try:
            candidates += [
                _checked(table, times) for times in _interpretations(table, column, fraction, scans, slowest)
            ]
        except InputError as error:
            if not (candidates or errors) and _is_damaged(table, column):
                raise
            errors.append(error)
    if not candidates:
        raise errors[0]
    candidates = [times for times in candidates if times.span.overlaps(scans)] or candidates
    best = candidates[0]
    rivals = [times for times in candidates if times.column.rank == best.column.rank and times.column != best.column]
    # A recorder's own time beside a sensor's is no contradiction, but two plain names for different times are.
    if best.column.rank <= _PLAIN_NAME:
        for rival in rivals:
            if _differ(rival, best):
                raise columns.ambiguous(table, [best.column, rival.column], "the time")
    return best


def _interpretations(
    table: Table, column: Column, fraction: int | None, scans: TimeSpan, slowest: float
) -> Iterator[Times]:
    """Yields each way to interpret one column, the likeliest first."""
    name = columns.plain_names(table)[column.at]
    stated = columns.with_stated_unit(table, column, _TIME)
    cells = [cell for cell in table.cells(column.at) if not is_missing(cell)]
    if not cells:
        raise columns.missing(table, "the time", "time, ...")
    is_gps = bool(re.search(r"\bgpst\b", column.heading.lower()))
    if re.fullmatch(r"\d\d?:\d\d:\d\d\S*", cells[0]) or (stated.unit == _UNITS["clock"] and len(cells[0]) < 17):
        yield _times_of_day(table, column, scans, is_gps=is_gps)
        return
    values = table.column(column.at, lambda cell: None if is_missing(cell) else parse_time(cell), "a time")
    known = [value for value in values if value is not None]
    if fraction is not None:
        yield _seconds_plus_fraction(table, column, values, fraction)
        return
    is_date = ":" in cells[0]
    if name == "sampletimefine" and not stated.unit:  # Xsens DOT counts microseconds under the same name
        unit = _XSENS_TICKS if usual_step(known) * Decimal("1e-4") <= slowest else _UNITS["us"]
        known = _unwrapped(known, _XSENS_WRAP)
    elif is_date:
        unit = _UNITS["s"]
    else:
        unit = stated.unit or _UNITS[unit_of_times(known, slowest)]
    if max(map(abs, known)) * int(unit.scale) >= 2**62:
        raise InputError(f"{table.path}: {max(known)} is not a time in {unit.symbol}, the unit of `{column.heading}`")
    counted = [int(value * int(unit.scale)) for value in known]
    finding = f"`{column.heading}` as a date" if is_date else str(column._replace(unit=unit))

    def times(stamps: list[int], words: str) -> Times:
        each = iter(stamps)
        return Times(column, [None if value is None else next(each) for value in values], finding + words)

    if is_gps and is_date:
        yield times([_gps_to_utc(stamp) for stamp in counted], ", from GPS time to UTC")
    is_of_week = column.rank == _TIME_OF_WEEK or (bool(re.match("gpst|gpssec", name)) and max(counted) <= _WEEK)
    if is_of_week and (week := columns.find(table, _WEEK_NUMBER)):
        weeks = [number for number, value in zip(week.values(table), values, strict=True) if value is not None]
        if all(0 <= number < TABLE_TIMES.max_gps_week for number in weeks):
            since = [int(number) * _WEEK + stamp for number, stamp in zip(weeks, counted, strict=True)]
            yield times([_gps_to_utc(_GPS_EPOCH + each) for each in since], f" of {week}, from GPS time to UTC")
    yield times(counted, "")
    if name.startswith("gps") and not (is_of_week or is_date) and _GPS_EPOCH + max(counted) in UNIX_TIMES:
        yield times([_gps_to_utc(_GPS_EPOCH + stamp) for stamp in counted], " since 1980, from GPS time to UTC")
    if scans.first in UNIX_TIMES and is_of_week:
        in_week = _nearest([_GPS_EPOCH + stamp for stamp in counted], _WEEK, scans)
        yield times([_gps_to_utc(stamp) for stamp in in_week], " of the scans' week, from GPS time to UTC")
    elif scans.first in UNIX_TIMES and not stated.unit and all(map(_NMEA_TIME.fullmatch, cells)):
        yield _times_of_day(table, column, scans, is_gps=False)


def _seconds_plus_fraction(table: Table, column: Column, seconds: list[Decimal | None], fraction: int) -> Times:
    """Adds the nanoseconds or microseconds in column `fraction` to whole seconds."""
    scale = 1000 if re.search("micro|usec", columns.plain_names(table)[fraction]) else 1
    rows = zip(seconds, table.numbers(fraction)[:, 0].tolist(), strict=True)
    stamps = [
        None if whole is None or not part >= 0 else int(whole) * SECOND + int(part) * scale for whole, part in rows
    ]
    return Times(column, stamps, f"`{column.heading}` plus `{table.headings[fraction]}`")


def _times_of_day(table: Table, column: Column, scans: TimeSpan, *, is_gps: bool) -> Times:
    """Reads hh:mm:ss or NMEA's hhmmss, on the day in a date column or else on the scans' day."""

    def parse(cell: str) -> int | None:
        if is_missing(cell):
            return None
        if not (found := re.fullmatch(r"(\d\d?):?(\d\d):?(\d\d(?:[.,]\d+)?)Z?", cell)):
            raise ValueError(cell)
        return int((int(found[1]) * 3600 + int(found[2]) * 60 + parse_time(found[3])) * SECOND)

    values = table.column(column.at, parse, "a time of day")
    date = columns.find(table, _DATE)
    known = [at for at, value in enumerate(values) if value is not None]
    stamps = [value for value in values if value is not None]
    if date and all(re.fullmatch(r"\d{4}[-/]\d\d[-/]\d\d", table.rows[at][date.at]) for at in known):
        days = table.column(date.at, lambda cell: parse_time(f"{cell} 00:00:00") if cell else Decimal(0), "a date")
        stamps = [stamp + to_stamps([days[at]])[0] for stamp, at in zip(stamps, known, strict=True)]
        day = str(date)
    else:
        stamps = _nearest(stamps, _DAY, scans)
        day = "the scans' day"
    each = map(_gps_to_utc, stamps) if is_gps else iter(stamps)
    return Times(column, [None if value is None else next(each) for value in values], f"`{column.heading}` on {day}")


def _fraction_of(table: Table, column: Column) -> int | None:
    """Returns the index of a neighbouring column that holds the nanoseconds or microseconds of whole seconds."""
    names = columns.plain_names(table)
    if not all(re.fullmatch(r"\d{1,10}(\.0*)?", cell) for cell in table.cells(column.at) if cell):
        return None
    for at in (column.at + 1, column.at - 1):
        if not (0 <= at < table.width and (found := re.fullmatch(_FRACTION, names[at]))):
            continue
        is_seconds = names[column.at].endswith(("s", "sec", "second"))  # else `ns` counts satellites
        digits = 9 if found[1] else 6
        if (names[at] != "ns" or is_seconds) and all(
            re.fullmatch(rf"\d{{0,{digits}}}(\.0*)?", cell) for cell in table.cells(at)
        ):
            return at
    return None


def _checked(table: Table, times: Times) -> Times:
    known = [stamp for stamp in times.stamps if stamp is not None]
    if not known or max(map(abs, known)) >= 2**62 or (len(known) > 1 and not any(known)):
        raise InputError(f"{table.path}: `{times.column.heading}` holds no times")
    refuse_rounded_times(table, known)
    return times


def refuse_rounded_times(table: Table, stamps: list[int]) -> None:
    """Raises InputError if most of the stamps repeat."""
    if (
        len(stamps) >= TABLE_TIMES.min_rows_for_repeats
        and len(set(stamps)) < len(stamps) * TABLE_TIMES.min_distinct_share
    ):
        raise InputError(f"{table.path}: most of its times repeat, as if a spreadsheet had rounded them")


def _is_damaged(table: Table, column: Column) -> bool:
    """Returns whether only some cells are times. No other column should then silently replace this one."""
    outcomes = set()
    for cell in table.cells(column.at):
        try:
            outcomes.add(is_missing(cell) or parse_time(cell).is_finite())
        except ValueError:
            outcomes.add(False)
    return len(outcomes) > 1


def _differ(a: Times, b: Times) -> bool:
    pairs = zip(a.stamps, b.stamps, strict=True)
    return any(
        abs(ours - theirs) > TABLE_TIMES.same_time for ours, theirs in pairs if ours is not None and theirs is not None
    )


def _unwrapped(ticks: list[Decimal], period: int) -> list[Decimal]:
    wraps = accumulate((int(a - b > period // 2) for a, b in pairwise(ticks)), initial=0)
    return [tick + count * period for tick, count in zip(ticks, wraps, strict=True)]


def _nearest(stamps: list[int], period: int, scans: TimeSpan) -> list[int]:
    """Moves each stamp by whole periods (days or weeks) to lie closest to the scans."""
    return [stamp + period * round(((scans.first + scans.last) // 2 - stamp) / period) for stamp in stamps]


def _gps_to_utc(stamp: int) -> int:
    return stamp - SECOND * (_EARLIER_LEAP_SECONDS + sum(stamp >= leap * SECOND for leap in _LEAP_SECONDS))
