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
from loopline_ingest.formats import open_recording
from loopline_ingest.live import is_live, open_live
from loopline_ingest.recording import GNSS, IMU, LIDAR, ImuSample, Notes, Recording
from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND
from loopline_shared.errors import InputError
from loopline_shared.messages import Scan
from loopline_shared.settings import Settings

_SECONDS = 4.0  # of reading
_SLOWEST = {LIDAR: 4.0, IMU: 40.0, GNSS: 0.1}  # Hz


class Row(NamedTuple):
    subject: str
    finding: str
    verdict: str
    fix: str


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
    measured = list(_measure(recording))
    rows = [Row(subject, choice.finding, "ok", choice.override) for subject, choice in notes.choices.items()] + measured
    rows += [Row("", *warning.partition("; ")[:1], "warning", warning.partition("; ")[2]) for warning in notes.warnings]
    table = Table("", "found", "verdict", "fix or override", show_lines=True)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(
            Text(row.subject),
            Text(row.finding),
            Text(row.verdict, "green" if row.verdict == "ok" else "yellow"),
            Text(row.fix),
        )
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def _measure(recording: Recording) -> Iterator[Row]:
    stamps: dict[str, list[int]] = defaultdict(list)
    counts, samples, until, is_whole = [], [], time.monotonic() + _SECONDS, False
    for reading in recording.readings:
        if isinstance(reading, Scan):
            counts.append(len(reading.points))
        elif isinstance(reading, ImuSample):
            samples.append(reading.acceleration + reading.angular_velocity)
        if reading:
            stamps[LIDAR if isinstance(reading, Scan) else IMU if isinstance(reading, ImuSample) else GNSS].append(
                reading.stamp
            )
        if time.monotonic() > until:
            break
    else:
        is_whole = True
    size = f"{len(counts)} scans{'' if is_whole else ' looked at'}, of {int(np.median(counts or [0]))} points each"
    yield Row(
        "scans",
        size,
        *(("ok", "") if np.median(counts or [0]) >= 500 else ("warning", "few returns: is the sensor covered?")),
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
    if frozen:
        return Row(
            "IMU channels", f"never changes: {', '.join(frozen)}", "warning", "odometry does without it; check the unit"
        )
    return Row("IMU channels", "all six vary", "ok", "")
