"""Adds a table of wheel odometry to any recording."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from loopline_ingest.folders.files import UNIX_TIMES
from loopline_ingest.folders.scan_folder import merged
from loopline_ingest.folders.sensor_tables import timed_rows
from loopline_ingest.folders.tables.times import TimeSpan, read_stamps
from loopline_ingest.folders.tables.wheels import read_wheels
from loopline_ingest.folders.thresholds import FOLDERS
from loopline_ingest.recording import WHEELS, Arrival, Feed, Notes, WheelSample
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.time import format_seconds, to_nanoseconds, to_seconds
from loopline_shared.text.tables import read_table

NAMES = ("wheels.csv", "wheel_odometry.csv", "wheel_odom.csv")  # beside a folder of scans


def with_wheel_table(feed: Feed, file: Path, settings: InputSettings, notes: Notes) -> Feed:
    """Returns the feed with the table's rows in place of any wheel odometry of its own."""
    others = (arrival for arrival in feed.arrivals if arrival and arrival.sensor != WHEELS)
    head = _up_to_first_scan(others, next(iter(feed.lidars)))
    if not head:
        return replace(feed, arrivals=[])
    first = head[-1]
    duration = to_nanoseconds(max(feed.scan_count / settings.scan_rate, FOLDERS.least_wheel_overlap))
    samples = _read_samples(file, TimeSpan(first.data.stamp, first.data.stamp + duration), notes)
    notes.chose(WHEELS, f"{file}, {len(samples)} rows", "input.wheel_csv, --no-wheels")
    arrivals = _arrivals(samples, first, duration, file, notes)
    return replace(feed, arrivals=merged(chain(head, others), arrivals))


def _up_to_first_scan(arrivals: Iterator[Arrival], lidar: str) -> list[Arrival]:
    """Returns none if there is no scan."""
    head = []
    for arrival in arrivals:
        head.append(arrival)
        if arrival.sensor == lidar:
            return head
    return []


def _read_samples(file: Path, scans: TimeSpan, notes: Notes) -> list[WheelSample]:
    table, velocities, poses, taken = read_wheels(read_table(file))
    times = read_stamps(table, scans, FOLDERS.max_wheel_interval, {column.at for column in taken})
    what = "speed" if poses is None else "pose"
    notes.chose(f"{WHEELS} columns", f"time {times.finding}; {what} {', '.join(map(str, taken))}", "the header")
    samples = []
    for row, stamp in zip(*timed_rows(table, times, "wheel readings without a time", notes), strict=True):
        sample = WheelSample(stamp, *velocities[row].tolist())
        if poses is not None:
            sample = sample._replace(position=tuple(poses[row, :3]), orientation=tuple(poses[row, 3:]))
        samples.append(sample)
    return samples


def _arrivals(samples: list[WheelSample], scan: Arrival, duration: int, file: Path, notes: Notes) -> list[Arrival]:
    """Gives each row a time of arrival, from which its clock is matched to the LiDAR's. `scan` is the first one."""
    span = TimeSpan(samples[0].stamp, samples[-1].stamp)
    if span.overlaps(TimeSpan(scan.data.stamp, scan.data.stamp + duration)):
        delay = scan.time - scan.data.stamp
    elif span.overlaps(TimeSpan(scan.time, scan.time + duration)):
        delay = 0
    elif span.first in UNIX_TIMES and scan.time in UNIX_TIMES:
        notes.warn(
            f"the times in {file.name} start at {format_seconds(span.first)} and miss the scans', which start at "
            f"{format_seconds(scan.time)}; put them on one clock"
        )
        delay = 0
    else:
        offset = scan.data.stamp - span.first
        notes.warn(
            f"{file.name} is on its own clock, so its first row is lined up with the first scan "
            f"({to_seconds(offset):+.3f} s); if they did not start together, put them on one clock"
        )
        samples = [sample._replace(stamp=sample.stamp + offset) for sample in samples]
        delay = scan.time - scan.data.stamp
    # Rows from long before the first scan would only fill the queues.
    earliest = scan.time - to_nanoseconds(FOLDERS.wheel_lead)
    return [Arrival(sample.stamp + delay, WHEELS, sample) for sample in samples if sample.stamp + delay >= earliest]
