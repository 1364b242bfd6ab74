"""Examines the start of an input for `loopline doctor`, and prints a table of findings."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from rich.table import Table
from rich.text import Text

from loopline.launch.console import console
from loopline.results.tracking_check import check_tracking
from loopline.results.verdict import verdict_of
from loopline.thresholds import DOCTOR
from loopline_ingest.formats import open_recording
from loopline_ingest.live import is_live, open_live
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import GNSS, IMU, LIDAR, WHEELS, ImuSample, Notes, Reading, Recording
from loopline_odometry.imu.buffer import is_noisy
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Problem, Scan, Wheels
from loopline_shared.pointcloud.planar import is_planar

_SLOWEST = {
    LIDAR: DOCTOR.slowest_lidar,
    IMU: DOCTOR.slowest_imu,
    WHEELS: DOCTOR.slowest_wheels,
    GNSS: DOCTOR.slowest_gnss,
}


class _Finding(NamedTuple):
    """Holds one row of the table."""

    subject: str
    finding: str
    verdict: str
    fix: str


class _InputStart(NamedTuple):
    """Holds the first readings of an input, and whether they are all of it."""

    readings: list[Reading]
    is_whole: bool


def examine(settings: Settings) -> None:
    logging.disable(logging.WARNING)  # the table says it all
    notes = Notes()
    began = time.monotonic()

    def waiting() -> None:
        if time.monotonic() - began > DOCTOR.silence_seconds:
            what = "no LiDAR's packets" if notes.skipped else "nothing"
            silence = f"{what} came from {settings.input.path} in {DOCTOR.silence_seconds:g} s"
            raise InputError("; ".join([silence, "check the address, the ports and the firewall", *notes.warnings]))

    recording = (
        open_live(settings.input, notes, waiting)
        if is_live(settings.input.path)
        else open_recording(settings.input, notes)
    )
    readings = _first_readings(recording)
    measured = [*_measure(readings, recording), *_track(readings, recording, settings, notes)]
    rows = [
        _Finding(subject, choice.finding, "ok", choice.override) for subject, choice in notes.choices.items()
    ] + measured
    rows += [_row("", warning, "warning") for warning in notes.warnings]
    rows += [_problem_row(problem) for problem in notes.problems.values()]
    _print_table(rows)


def _print_table(rows: list[_Finding]) -> None:
    table = Table("", "found", "verdict", "fix or override", show_lines=True)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(
            Text(row.subject),
            Text(row.finding),
            Text(row.verdict, {"ok": "green", "failed": "red"}.get(row.verdict, "yellow")),
            Text(row.fix),
        )
    if not console.is_terminal:
        console.width = 200
    console.print(table)


def _row(subject: str, message: str, verdict: str) -> _Finding:
    cause, _, fix = message.partition("; ")
    return _Finding(subject, cause, verdict, fix)


def _problem_row(problem: Problem) -> _Finding:
    return _row(problem.code, problem.message, verdict_of([problem]))


def _first_readings(recording: Recording) -> _InputStart:
    readings: list[Reading] = []
    first_stamp = None
    points = 0
    until = time.monotonic() + DOCTOR.listen_seconds
    for reading in recording.readings:
        if reading:
            readings.append(reading)
        if isinstance(reading, Scan):
            if first_stamp is None:
                first_stamp = reading.stamp
            points += len(reading.points)
            if reading.stamp - first_stamp > DOCTOR.tracked_seconds * SECOND or points > DOCTOR.most_points:
                return _InputStart(readings, is_whole=False)
        if recording.rig.live and time.monotonic() > until:
            return _InputStart(readings, is_whole=False)
    return _InputStart(readings, is_whole=True)


def _track(sample: _InputStart, recording: Recording, settings: Settings, notes: Notes) -> Iterator[_Finding]:
    check = check_tracking(in_time_order(sample.readings, recording.has_imu, notes), recording.rig, settings)
    if not check.scans:
        yield _Finding("tracking", "no scan could be tracked", "warning", "check odometry.min_range and max_range")
    elif not check.problems:
        is_still = check.metres < DOCTOR.least_travel
        found = f"{check.scans} scans over {check.metres:.1f} m" + (", too few to show much" if is_still else "")
        yield _Finding("tracking", found, "ok", "")
    yield from (_row("tracking", warning, "warning") for warning in check.warnings)
    yield from map(_problem_row, check.problems)


def _measure(sample: _InputStart, recording: Recording) -> Iterator[_Finding]:
    stamps: dict[str, list[int]] = defaultdict(list)
    for reading in sample.readings:
        stamps[_sensor_of(reading)].append(reading.stamp)
    yield _scan_size([reading for reading in sample.readings if isinstance(reading, Scan)], is_whole=sample.is_whole)
    for sensor, each in stamps.items():
        if len(each) > 2:
            yield from _timing(sensor, np.diff(each) / SECOND)
    if recording.has_imu:
        samples = [each.acceleration + each.angular_velocity for each in sample.readings if isinstance(each, ImuSample)]
        yield _imu_health(np.array(samples).reshape(-1, 6))
    if speeds := [each.speed for each in sample.readings if isinstance(each, Wheels)]:
        yield _Finding("wheel speed", f"{min(speeds):.2f} to {max(speeds):.2f} m/s", "ok", "")


def _sensor_of(reading: Reading) -> str:
    if isinstance(reading, Scan):
        return LIDAR
    if isinstance(reading, Wheels):
        return WHEELS
    return IMU if isinstance(reading, ImuSample) else GNSS


def _judged(subject: str, finding: str, advice: str, *, is_fault: bool) -> _Finding:
    return _Finding(subject, finding, "warning", advice) if is_fault else _Finding(subject, finding, "ok", "")


def _scan_size(scans: list[Scan], *, is_whole: bool) -> _Finding:
    median = np.median([len(scan.points) for scan in scans] or [0])
    fewest = DOCTOR.fewest_planar_points if scans and is_planar(scans[0].points) else DOCTOR.fewest_points
    size = f"{len(scans)} scans{'' if is_whole else ' looked at'}, of {int(median)} points each"
    return _judged("scans", size, "few returns: is the sensor covered?", is_fault=bool(median < fewest))


def _timing(sensor: str, steps: Array) -> Iterator[_Finding]:
    """Judges a sensor's rate and gaps from the seconds between its stamps (N)."""
    period = max(float(np.median(steps)), 1e-9)
    rate = 1 / period
    advice = "it works, but a higher rate is more robust"
    yield _judged(f"{sensor} rate", f"{rate:.1f} Hz", advice, is_fault=rate < _SLOWEST[sensor])

    gaps = steps[steps > DOCTOR.gap_periods * period]
    backwards = int((steps <= 0).sum())
    finding = f"{len(gaps)}, the longest {gaps.max():.2f} s" if len(gaps) else "none"
    if backwards:
        finding += f"; {backwards} stamps repeat or go back"
    advice = "odometry bridges them; look for dropped messages in the driver or the recorder"
    yield _judged(f"{sensor} gaps", finding, advice, is_fault=len(gaps) > 0 or backwards > 0)


def _imu_health(samples: Array) -> _Finding:
    """Looks for frozen channels in `samples` (N x 6, IMU frame: m/s^2, then rad/s)."""
    if not len(samples):
        return _Finding("IMU channels", "no sample came", "warning", "check input.imu_topic, or use --no-imu")
    names = [f"{part} {axis}" for part in ("accelerometer", "gyro") for axis in "xyz"]
    frozen = [
        name
        for name, values in zip(names, samples.T, strict=True)
        if len(values) > DOCTOR.most_equal_samples and not np.ptp(values)
    ]
    if frozen and not is_noisy(samples):
        return _Finding("IMU channels", "without noise, as a simulator's are", "ok", "")
    if frozen:
        return _Finding(
            "IMU channels", f"never changes: {', '.join(frozen)}", "warning", "odometry does without it; check the unit"
        )
    return _Finding("IMU channels", "all six vary", "ok", "")
