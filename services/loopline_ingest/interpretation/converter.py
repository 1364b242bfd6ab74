"""Converts a Feed to a Recording: infers layouts, units and clocks from its start, then converts as it streams."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from loopline_ingest.fixed_frames.guard import with_frame_check
from loopline_ingest.interpretation.clocks import Clocks
from loopline_ingest.interpretation.clouds import CloudReader
from loopline_ingest.interpretation.extrinsics import choose_antenna, choose_extrinsics
from loopline_ingest.interpretation.imu_units import ImuUnits
from loopline_ingest.interpretation.merging import LidarMerger
from loopline_ingest.interpretation.slices import SliceJoiner
from loopline_ingest.interpretation.thresholds import WARM_UP
from loopline_ingest.interpretation.wheel_speeds import WheelSpeeds
from loopline_ingest.recording import (
    GNSS,
    IMU,
    WHEELS,
    Arrival,
    Feed,
    ImuSample,
    Notes,
    RawCloud,
    Reading,
    Recording,
    WheelSample,
)
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Scan


def interpret(feed: Feed, settings: InputSettings, notes: Notes) -> Recording:
    """Returns the feed's readings in SI units and on one clock, with the rig's extrinsics."""
    has_imu = feed.has_imu and settings.use_imu
    rig = feed.rig.model_copy(update={"lidars": len(feed.lidars)})
    imu_from_lidar = choose_extrinsics(rig.imu_from_lidar, feed.extrinsics_source, settings, notes) if has_imu else None
    rig = rig.model_copy(
        update={"imu_from_lidar": imu_from_lidar, "lever_is_known": rig.lever_is_known or bool(settings.imu_from_lidar)}
    )
    if rig.live and settings.wheel_csv:
        notes.warn("input.wheel_csv is only for a recording; it is not used")
    may_gain_imu = settings.use_imu and feed.ros_connection is not None  # a ROS driver may start at any time
    is_wanted = {IMU: has_imu or may_gain_imu, WHEELS: settings.use_wheels, GNSS: settings.use_gnss}
    unwanted = {sensor for sensor, wanted in is_wanted.items() if not wanted}
    arrivals = (arrival for arrival in feed.arrivals if arrival is None or arrival.sensor not in unwanted)
    recording = Recording(rig, feed.scan_count, has_imu, iter(()), feed.ros_connection)
    readings = with_frame_check(_readings(arrivals, feed, recording, settings, notes), notes, live=rig.live)
    # Reading ahead raises a recording's faults before anything is started or written. A live source would block.
    first = [] if rig.live else [next(readings, None)]
    recording.readings = chain(first, readings)
    return recording


def _readings(
    arrivals: Iterator[Arrival | None], feed: Feed, recording: Recording, settings: InputSettings, notes: Notes
) -> Iterator[Reading | None]:
    """Buffers the first arrivals, then yields all of them converted. For slices, it corrects `scan_count`."""
    head: list[Arrival] = []
    by_sensor: dict[str, list[Arrival]] = defaultdict(list)
    main = next(iter(feed.lidars))
    progress = _WarmUpProgress(WARM_UP.min_clouds if feed.has_real_stamps else WARM_UP.min_untimed_clouds)
    max_sweeps = WARM_UP.min_clouds if feed.rig.live else WARM_UP.max_sweeps
    min_samples = WARM_UP.min_imu_samples if recording.has_imu else 0
    for arrival in arrivals:
        if arrival is None:
            if by_sensor[main]:
                break
            yield None
            continue
        if len(head) < WARM_UP.max_arrivals or arrival.sensor == main:
            head.append(arrival)
            by_sensor[arrival.sensor].append(arrival)
        if arrival.sensor == main and isinstance(arrival.data, RawCloud):
            progress.add(arrival.data)
        has_lidars = all(len(by_sensor[name]) >= WARM_UP.min_clouds for name in feed.lidars)
        has_all = has_lidars and len(by_sensor[IMU]) >= min_samples
        if progress.is_enough and (has_all or progress.sweeps >= max_sweeps):
            break
    if not by_sensor[main]:
        raise InputError("; ".join([f"{settings.path} holds no scan that can be read", *notes.warnings]))
    converter = _Converter(feed, by_sensor, settings, notes)
    recording.scan_count //= converter.messages_per_scan
    for arrival in chain(_drained(head), arrivals):
        for reading in converter.convert(arrival) if arrival else (None,):
            recording.clock_offset = converter.clocks.main_offset
            yield reading
    yield from converter.flush()


class _WarmUpProgress:
    """Counts how much of the main LiDAR's data has been buffered."""

    def __init__(self, fewest: int) -> None:
        self._fewest = fewest
        self._first = 0
        self._clouds = 0
        self._points = 0
        self._nanoseconds = 0

    def add(self, cloud: RawCloud) -> None:
        if not self._clouds:
            self._first = cloud.stamp
        self._clouds += 1
        self._points += len(cloud.fields)
        self._nanoseconds = abs(cloud.stamp - self._first)

    @property
    def is_enough(self) -> bool:
        return self._clouds >= self._fewest and (self._nanoseconds >= WARM_UP.min_duration or self._is_full)

    @property
    def sweeps(self) -> int:
        """Estimates the number of sweeps. Slices count by their duration."""
        return (
            self._clouds
            if self._is_full
            else min(self._clouds, 1 + WARM_UP.max_sweep_rate * self._nanoseconds // SECOND)
        )

    @property
    def _is_full(self) -> bool:
        return self._points > WARM_UP.max_points or self._clouds > WARM_UP.max_slices


def _drained(head: list[Arrival]) -> Iterator[Arrival]:
    """Yields the list's items and removes them, so that their memory is freed."""
    head.reverse()
    while head:
        yield head.pop()


class _Converter:
    """Converts arrivals of every sensor to readings: SI units, one clock, slices joined and LiDARs merged."""

    def __init__(self, feed: Feed, first: dict[str, list[Arrival]], settings: InputSettings, notes: Notes) -> None:
        self._feed = feed
        self._settings = settings
        self._notes = notes
        self._clouds = {name: CloudReader(name, first[name], feed, settings, notes) for name in feed.lidars}
        samples = [arrival.data for arrival in first[IMU] if isinstance(arrival.data, ImuSample)]
        self._units = ImuUnits(samples, settings, notes) if samples else None
        self._wheel_speeds = WheelSpeeds(notes)
        self._antenna: Array | None = None
        self.clocks = Clocks(next(iter(feed.lidars)), settings.imu_clock_offset, notes)
        for sensor in (*feed.lidars, IMU, WHEELS, GNSS):
            pairs = [(arrival.time, self._stamp_of(arrival)) for arrival in first[sensor]]
            self.clocks.learn(sensor, [(time, stamp) for time, stamp in pairs if stamp is not None])
        self._joiners = {name: SliceJoiner(reader.slicing) for name, reader in self._clouds.items() if reader.slicing}
        slicing = self._clouds[next(iter(feed.lidars))].slicing
        self.messages_per_scan = slicing.per_scan if slicing else 1
        self._merger = LidarMerger(feed.lidars)
        first.clear()

    def convert(self, arrival: Arrival) -> Iterator[Reading]:
        data = arrival.data
        if isinstance(data, RawCloud):
            try:
                yield from self._convert_cloud(arrival.sensor, arrival.time, data)
            except InputError:
                raise
            except (ValueError, OverflowError) as error:
                self._notes.skip("unreadable scans", error)
            return
        offset = self.clocks.offset(arrival.sensor, arrival.time, data.stamp)
        if offset is None:
            return
        if isinstance(data, ImuSample):
            self._units = self._units or ImuUnits([data], self._settings, self._notes)
            yield self._units.to_si(data, offset)
        elif isinstance(data, WheelSample):
            if wheels := self._wheel_speeds.convert(data._replace(stamp=data.stamp + offset)):
                yield wheels
        else:
            if self._antenna is None:
                self._antenna = choose_antenna(self._feed.lidar_from_antenna, self._settings, self._notes)
            yield data.model_copy(update={"stamp": data.stamp + offset, "antenna": np.array(self._antenna)})

    def flush(self) -> Iterator[Scan]:
        for name, joiner in self._joiners.items():
            for whole in joiner.flush():
                yield from self._merger.add(name, whole)
        yield from self._merger.flush()

    def _convert_cloud(self, lidar: str, arrival_time: int, cloud: RawCloud) -> Iterator[Scan]:
        scan = self._clouds[lidar].to_scan(cloud)
        offset = self.clocks.offset(lidar, arrival_time, scan.stamp)
        if offset is None:
            return
        scan = _with_time_offset(scan, offset)
        joiner = self._joiners.get(lidar)
        for whole in joiner.add(scan) if joiner else (scan,):
            yield from self._merger.add(lidar, whole)

    def _stamp_of(self, arrival: Arrival) -> int | None:
        if not isinstance(arrival.data, RawCloud):
            return arrival.data.stamp
        try:
            return self._clouds[arrival.sensor].to_scan(arrival.data).stamp
        except InputError:
            raise
        except (ValueError, OverflowError):  # counted when it is converted
            return None


def _with_time_offset(scan: Scan, offset: int) -> Scan:
    other = None if scan.stamp_if_deskewed is None else scan.stamp_if_deskewed + offset
    return scan.model_copy(update={"stamp": scan.stamp + offset, "stamp_if_deskewed": other}) if offset else scan
