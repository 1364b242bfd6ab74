"""Reads IMU samples and GNSS fixes from the tables beside a folder of scans."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import UNIX_TIMES, beside, parse_time, to_stamps
from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.gnss import read_gnss
from loopline_ingest.folders.tables.imu import read_imu
from loopline_ingest.folders.tables.times import Times, TimeSpan, read_stamps, refuse_rounded_times
from loopline_ingest.folders.thresholds import FOLDERS
from loopline_ingest.recording import GNSS, IMU, Arrival, ImuSample, Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.time import format_seconds, to_nanoseconds, to_seconds
from loopline_shared.messages import Fix
from loopline_shared.messages.sensors import NO_ALTITUDE_SIGMA
from loopline_shared.text.tables import Table, read_table

DROPPED_FIXES = "GNSS readings without a fix"


def read_beside(
    folder: Path, scans: TimeSpan, settings: InputSettings, notes: Notes
) -> tuple[list[Arrival], list[Arrival]]:
    """Returns the IMU samples and the GNSS fixes. `scans` is the time that the scans cover."""
    imu = settings.imu_csv or beside(folder, "imu.csv")
    gnss = settings.gnss_csv or beside(folder, "gnss.csv", "gps.csv")
    samples = _read_samples(_read(imu), scans, settings, notes) if imu and settings.use_imu else []
    fixes = _read_fixes(_read(gnss), scans, notes) if gnss and settings.use_gnss else []
    for sensor, file, found in ((IMU, imu, samples), (GNSS, gnss, fixes)):
        notes.chose(sensor, f"{file}, {len(found)} rows" if found else "none", f"input.{sensor.lower()}_csv")
        if found and not TimeSpan(found[0].time, found[-1].time).overlaps(scans):
            advice = ", or set input.imu_clock_offset" if sensor == IMU else ""
            notes.warn(
                f"the {sensor} times start at {format_seconds(found[0].time)} and miss the scans', which start at "
                f"{format_seconds(scans.first)}; put them on one clock{advice}"
            )
    return samples, fixes


def imu_arrivals(stamps: Sequence[int], forces: Array, rates: Array, settings: InputSettings) -> list[Arrival]:
    """Returns one arrival for each row. `forces` and `rates` are (N, 3), in the IMU frame and the source's units."""
    offset = to_nanoseconds(settings.imu_clock_offset or 0)
    rows = zip(stamps, forces.tolist(), rates.tolist(), strict=True)
    return [Arrival(stamp + offset, IMU, ImuSample(stamp, tuple(force), tuple(rate))) for stamp, force, rate in rows]


def fix_arrivals(
    stamps: Sequence[int], positions: Array, sigmas: Array, notes: Notes | None = None, has_fix: Array | None = None
) -> list[Arrival]:
    """Returns one arrival for each row with a fix, and counts the others. Without altitude, a fix is horizontal.

    `positions` is (N, 3) latitude and longitude in degrees and altitude in metres. `sigmas` is (N, 3) metres east,
    north and up. `has_fix` is the receiver's (N,) status.
    """
    sigmas = np.where((sigmas > 0) & (sigmas < np.inf), sigmas, FOLDERS.unknown_fix_sigma)
    arrivals = []
    for row, (stamp, (latitude, longitude, altitude)) in enumerate(zip(stamps, positions.tolist(), strict=True)):
        if cause := _why_no_fix(latitude, longitude, has_fix is None or bool(has_fix[row])):
            if notes:
                notes.skip(DROPPED_FIXES, f"{cause} at {format_seconds(stamp)}")
            continue
        if not np.isfinite(altitude):
            altitude = 0.0
            sigmas[row, 2] = NO_ALTITUDE_SIGMA
        fix = Fix(stamp=stamp, latitude=latitude, longitude=longitude, altitude=altitude, sigma=sigmas[row])
        arrivals.append(Arrival(stamp, GNSS, fix))
    return arrivals


def stamps_of(table: Table) -> list[int]:
    """Returns the stamps of a dataset's table, whose first column is the time."""
    stamps = to_stamps(table.column(0, parse_time, "a time"), table.names[0] if table.names else "")
    refuse_rounded_times(table, stamps)
    return stamps


def _why_no_fix(latitude: float, longitude: float, has_fix: bool) -> str:
    if not has_fix:
        return "the status says no fix"
    if not np.isfinite(latitude + longitude):
        return "no position"
    is_on_earth = abs(latitude) <= 90 and -180 <= longitude <= 360
    return "" if is_on_earth and (latitude or longitude) else f"position {latitude:g}/{longitude:g}"


def _read(path: Path | str) -> Table:
    """Reads a table. ArduPilot interleaves the rows of several sensors, of which the first is kept."""
    table = read_table(Path(path).expanduser())
    names = columns.plain_names(table)[: table.width]
    if "timeus" in names and "i" in names:
        instances = table.cells(names.index("i"))
        first = min(instances)
        return table.only([each == first for each in instances])
    return table


def timed_rows(table: Table, times: Times, what: str, notes: Notes) -> tuple[list[int], list[int]]:
    """Returns the rows that have a time, and their stamps. A table that is newest first is reversed."""
    timed = {row: stamp for row, stamp in enumerate(times.stamps) if stamp is not None}
    for row in sorted(set(range(len(table.rows))) - timed.keys()):
        notes.skip(what, f"no time on line {table.lines[row]} of {table.path.name}")
    rows, stamps = list(timed), list(timed.values())
    return (rows[::-1], stamps[::-1]) if stamps == sorted(stamps, reverse=True) else (rows, stamps)


def _read_samples(table: Table, scans: TimeSpan, settings: InputSettings, notes: Notes) -> list[Arrival]:
    table, forces, rates, taken = read_imu(table, settings, notes)
    offset = to_nanoseconds(settings.imu_clock_offset or 0)
    on_its_clock = TimeSpan(scans.first - offset, scans.last - offset)
    times = read_stamps(table, on_its_clock, FOLDERS.max_imu_interval, {column.at for column in taken})
    force, rate = (", ".join(map(str, triple)) for triple in (taken[:3], taken[3:]))
    notes.chose("IMU columns", f"time {times.finding}; acceleration {force}; angular velocity {rate}", "the header")
    rows, stamps = timed_rows(table, times, "IMU rows without a time", notes)
    if settings.imu_clock_offset is None and _is_on_its_own_clock(times.span, scans):
        time_offset = scans.first - stamps[0]
        stamps = [stamp + time_offset for stamp in stamps]
        notes.warn(
            f"{table.path.name} is on its own clock, so its first sample is lined up with the first scan "
            f"({to_seconds(time_offset):+.3f} s); if they did not start together, set input.imu_clock_offset"
        )
    return imu_arrivals(stamps, forces[rows], rates[rows], settings)


def _is_on_its_own_clock(imu: TimeSpan, scans: TimeSpan) -> bool:
    """Returns whether the IMU's times miss the scans' only because its clock differs.

    Two logs in Unix time that lie apart and differ in duration are more likely two recordings.
    """
    is_as_long = abs((imu.last - imu.first) - (scans.last - scans.first)) < FOLDERS.same_duration
    return not imu.overlaps(scans) and (is_as_long or imu.first not in UNIX_TIMES or scans.first not in UNIX_TIMES)


def _read_fixes(table: Table, scans: TimeSpan, notes: Notes) -> list[Arrival]:
    table, positions, sigmas, has_fix, taken = read_gnss(table, notes)
    times = read_stamps(
        table, scans, FOLDERS.max_gnss_interval, {column.at for each in taken.values() for column in each}
    )
    findings = [f"{what} {', '.join(map(str, each)) or 'none'}" for what, each in taken.items()]
    notes.chose("GNSS columns", "; ".join([f"time {times.finding}", *findings]), "the header")
    for line in table.empty_lines:
        notes.skip(DROPPED_FIXES, f"line {line} of {table.path.name} is empty")
    rows, stamps = timed_rows(table, times, DROPPED_FIXES, notes)
    return fix_arrivals(stamps, positions[rows], sigmas[rows], notes, has_fix[rows])
