"""loopline doctor."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from rich.table import Table
from rich.text import Text

from loopline.launch.console import console
from loopline.results.trial_run import track_briefly
from loopline.results.verdict import verdict_of
from loopline_ingest.formats import open_recording
from loopline_ingest.live import is_live, open_live
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import GNSS, IMU, LIDAR, ImuSample, Notes, Reading, Recording
from loopline_odometry.imu.buffer import is_noisy
from loopline_odometry.local_map.planar import is_planar
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Problem, Scan

_SECONDS = 4.0  # of listening to a sensor
_TRACKED_SECONDS = 12.0  # of a recording, which leaves some motion after a start at rest
_MOST_POINTS = 20_000_000  # held for that
_FEWEST_POINTS, _FEWEST_PLANAR_POINTS = 500, 150  # in a scan
_STILL = 0.5  # metres
_SLOWEST = {LIDAR: 4.0, IMU: 40.0, GNSS: 0.1}  # Hz


class Row(NamedTuple):
    subject: str
    finding: str
    verdict: str
    fix: str


class Sample(NamedTuple):
    """The start of an input."""

    readings: list[Reading]
    is_whole: bool


def examine(settings: Settings) -> None:
    logging.disable(logging.WARNING)  # the table says it all
    notes, began = Notes(), time.monotonic()

    def waiting() -> None:
        if time.monotonic() - began > 2 * _SECONDS:
            raise InputError(
                f"nothing came from {settings.input.path} in {2 * _SECONDS:g} s; check the address, "
                "the ports and the firewall"
            )

    recording = (
        open_live(settings.input, notes, waiting)
        if is_live(settings.input.path)
        else open_recording(settings.input, notes)
    )
    readings = _first_readings(recording)
    measured = [*_measure(readings, recording), *_track(readings, recording, settings, notes)]
    rows = [Row(subject, choice.finding, "ok", choice.override) for subject, choice in notes.choices.items()] + measured
    rows += [_row("", warning, "warning") for warning in notes.warnings]
    rows += [_problem_row(problem) for problem in notes.problems.values()]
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
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def _row(subject: str, message: str, verdict: str) -> Row:
    cause, _, fix = message.partition("; ")
    return Row(subject, cause, verdict, fix)


def _problem_row(problem: Problem) -> Row:
    return _row(problem.code, problem.message, verdict_of([problem]))


def _first_readings(recording: Recording) -> Sample:
    readings: list[Reading] = []
    first, points, until = None, 0, time.monotonic() + _SECONDS
    for reading in recording.readings:
        readings += [reading] if reading else []
        if isinstance(reading, Scan):
            first, points = reading.stamp if first is None else first, points + len(reading.points)
            if reading.stamp - first > _TRACKED_SECONDS * SECOND or points > _MOST_POINTS:
                return Sample(readings, is_whole=False)
        if recording.rig.live and time.monotonic() > until:
            return Sample(readings, is_whole=False)
    return Sample(readings, is_whole=True)


def _track(sample: Sample, recording: Recording, settings: Settings, notes: Notes) -> Iterator[Row]:
    trial = track_briefly(in_time_order(sample.readings, recording.has_imu, notes), recording.rig, settings)
    if not trial.scans:
        yield Row("tracking", "no scan could be tracked", "warning", "check odometry.min_range and max_range")
    elif not trial.problems:
        is_still = trial.metres < _STILL
        found = f"{trial.scans} scans over {trial.metres:.1f} m" + (", too few to show much" if is_still else "")
        yield Row("tracking", found, "ok", "")
    yield from (_row("tracking", warning, "warning") for warning in trial.warnings)
    yield from map(_problem_row, trial.problems)


def _measure(sample: Sample, recording: Recording) -> Iterator[Row]:
    stamps: dict[str, list[int]] = defaultdict(list)
    for reading in sample.readings:
        sensor = LIDAR if isinstance(reading, Scan) else IMU if isinstance(reading, ImuSample) else GNSS
        stamps[sensor].append(reading.stamp)
    scans = [reading for reading in sample.readings if isinstance(reading, Scan)]
    samples = [each.acceleration + each.angular_velocity for each in sample.readings if isinstance(each, ImuSample)]
    counts, is_whole = [len(scan.points) for scan in scans], sample.is_whole
    fewest = _FEWEST_PLANAR_POINTS if scans and is_planar(scans[0].points) else _FEWEST_POINTS
    size = f"{len(counts)} scans{'' if is_whole else ' looked at'}, of {int(np.median(counts or [0]))} points each"
    yield Row(
        "scans",
        size,
        *(("ok", "") if np.median(counts or [0]) >= fewest else ("warning", "few returns: is the sensor covered?")),
    )
    for sensor, each in stamps.items():
        if len(each) > 2:
            yield from _timing(sensor, np.diff(each) / SECOND)
    if recording.has_imu:
        yield _imu_health(np.array(samples).reshape(-1, 6))


def _timing(sensor: str, steps: Array) -> Iterator[Row]:
    usual = max(float(np.median(steps)), 1e-9)
    is_slow = 1 / usual < _SLOWEST[sensor]
    yield Row(
        f"{sensor} rate",
        f"{1 / usual:.1f} Hz",
        *(("warning", "it works, but a higher rate is more robust") if is_slow else ("ok", "")),
    )
    gaps, backwards = steps[steps > 2.5 * usual], int((steps <= 0).sum())
    finding = f"{len(gaps)}, the longest {gaps.max():.2f} s" if len(gaps) else "none"
    finding += f"; {backwards} stamps repeat or go back" * bool(backwards)
    advice = "odometry bridges them; look for dropped messages in the driver or the recorder"
    yield Row(f"{sensor} gaps", finding, *(("warning", advice) if len(gaps) or backwards else ("ok", "")))


def _imu_health(samples: Array) -> Row:
    if not len(samples):
        return Row("IMU channels", "no sample came", "warning", "check input.imu_topic, or use --no-imu")
    names = [f"{part} {axis}" for part in ("accelerometer", "gyro") for axis in "xyz"]
    frozen = [name for name, values in zip(names, samples.T, strict=True) if len(values) > 12 and not np.ptp(values)]
    if frozen and not is_noisy(samples):
        return Row("IMU channels", "without noise, as a simulator's are", "ok", "")
    if frozen:
        return Row(
            "IMU channels", f"never changes: {', '.join(frozen)}", "warning", "odometry does without it; check the unit"
        )
    return Row("IMU channels", "all six vary", "ok", "")
