"""From a feed to a recording: looks at its start to learn layouts, units and clocks, then converts as it streams."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from loopline_ingest.fixed_frames.guard import guarded
from loopline_ingest.interpretation.clocks import Clocks
from loopline_ingest.interpretation.clouds import CloudReader
from loopline_ingest.interpretation.extrinsics import choose_antenna, choose_mount
from loopline_ingest.interpretation.imu_units import ImuUnits
from loopline_ingest.interpretation.merging import Merger
from loopline_ingest.interpretation.slices import Joiner
from loopline_ingest.recording import GNSS, IMU, Arrival, Feed, ImuSample, Notes, RawCloud, Reading, Recording
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Scan

_CLOUDS, _SAMPLES = 5, 100  # enough to learn from
_MOST_CLOUDS, _MOST_ARRIVALS = 30, 100_000  # held while waiting for a sensor that starts late
_SPAN = 35 * SECOND // 100  # of the first clouds, so that slices show a turn and most of the next at 5 Hz
_UNTIMED_CLOUDS = 20  # the same where stamps are made up
_MOST_POINTS, _MOST_SLICES = 2_000_000, 5000  # held for that, should the stamps not advance


def interpret(feed: Feed, settings: InputSettings, notes: Notes) -> Recording:
    has_imu, rig = feed.has_imu and settings.use_imu, feed.rig.model_copy(update={"lidars": len(feed.lidars)})
    mount = choose_mount(rig.imu_from_lidar, feed.mount_source, settings, notes) if has_imu else None
    rig = rig.model_copy(
        update={"imu_from_lidar": mount, "lever_is_known": rig.lever_is_known or bool(settings.imu_from_lidar)}
    )
    unwanted = {sensor for sensor, wanted in ((IMU, has_imu), (GNSS, settings.use_gnss)) if not wanted}
    arrivals = (arrival for arrival in feed.arrivals if arrival is None or arrival.sensor not in unwanted)
    recording = Recording(rig, feed.scan_count, has_imu, iter(()), feed.link)
    readings = guarded(_readings(arrivals, feed, recording, settings, notes), notes, live=rig.live)
    # A recording's faults show now, before anything is started or written. A live source cannot be waited for.
    first = [] if rig.live else [next(readings, None)]
    recording.readings = chain(first, readings)
    return recording


def _readings(
    arrivals: Iterator[Arrival | None], feed: Feed, recording: Recording, settings: InputSettings, notes: Notes
) -> Iterator[Reading | None]:
    """Also corrects the recording's count of scans, if messages turn out to be slices."""
    head: list[Arrival] = []
    has_imu, span = recording.has_imu, _Span(_CLOUDS if feed.has_real_stamps else _UNTIMED_CLOUDS)
    by_sensor: dict[str, list[Arrival]] = defaultdict(list)
    main, most = next(iter(feed.lidars)), _CLOUDS if feed.rig.live else _MOST_CLOUDS
    for arrival in arrivals:
        if arrival is None:
            if by_sensor[main]:
                break
            yield None
            continue
        if len(head) < _MOST_ARRIVALS or arrival.sensor == main:
            head.append(arrival)
            by_sensor[arrival.sensor].append(arrival)
        if arrival.sensor == main and isinstance(arrival.data, RawCloud):
            span.add(arrival.data)
        has_all = (
            all(len(by_sensor[name]) >= _CLOUDS for name in feed.lidars) and len(by_sensor[IMU]) >= _SAMPLES * has_imu
        )
        if span.is_enough and (has_all or span.sweeps >= most):
            break
    if not by_sensor[main]:
        raise InputError("; ".join([f"{settings.path} holds no scan that can be read", *notes.warnings]))
    converter = _Converter(feed, by_sensor, settings, notes)
    recording.scan_count //= converter.messages_per_scan
    for arrival in chain(_drained(head), arrivals):
        yield from converter.convert(arrival) if arrival else (None,)
    yield from converter.flush()


class _Span:
    """How much of the main LiDAR has been seen."""

    def __init__(self, fewest: int) -> None:
        self._fewest, self._first = fewest, 0
        self._clouds = self._points = self._nanoseconds = 0

    def add(self, cloud: RawCloud) -> None:
        self._first = self._first if self._clouds else cloud.stamp
        self._clouds, self._points = self._clouds + 1, self._points + len(cloud.fields)
        self._nanoseconds = abs(cloud.stamp - self._first)

    @property
    def is_enough(self) -> bool:
        return self._clouds >= self._fewest and (self._nanoseconds >= _SPAN or self._is_full)

    @property
    def sweeps(self) -> int:
        """Slices count by their time, as sweeps at 40 Hz."""
        return self._clouds if self._is_full else min(self._clouds, 1 + 40 * self._nanoseconds // SECOND)

    @property
    def _is_full(self) -> bool:
        return self._points > _MOST_POINTS or self._clouds > _MOST_SLICES


def _drained(head: list[Arrival]) -> Iterator[Arrival]:
    head.reverse()
    while head:
        yield head.pop()


class _Converter:
    def __init__(self, feed: Feed, first: dict[str, list[Arrival]], settings: InputSettings, notes: Notes) -> None:
        self._feed, self._settings, self._notes = feed, settings, notes
        self._clouds = {name: CloudReader(name, first[name], feed, settings, notes) for name in feed.lidars}
        samples = [arrival.data for arrival in first[IMU] if isinstance(arrival.data, ImuSample)]
        self._units = ImuUnits(samples, settings, notes) if samples else None
        self._antenna: Array | None = None
        self._clocks = Clocks(next(iter(feed.lidars)), settings.imu_clock_offset, notes)
        for sensor in (*feed.lidars, IMU, GNSS):
            self._clocks.learn(
                sensor,
                [(arrival.time, stamp) for arrival in first[sensor] if (stamp := self._stamp_of(arrival)) is not None],
            )
        self._joiners = {name: Joiner(reader.slicing) for name, reader in self._clouds.items() if reader.slicing}
        slicing = self._clouds[next(iter(feed.lidars))].slicing
        self.messages_per_scan = slicing.per_scan if slicing else 1
        self._merger = Merger(feed.lidars)
        first.clear()

    def convert(self, arrival: Arrival) -> Iterator[Reading]:
        data = arrival.data
        if isinstance(data, RawCloud):
            try:
                scan = self._clouds[arrival.sensor].to_scan(data)
                if (shift := self._clocks.shift(arrival.sensor, arrival.time, scan.stamp)) is not None:
                    scan, joiner = _shifted(scan, shift), self._joiners.get(arrival.sensor)
                    for whole in joiner.add(scan) if joiner else (scan,):
                        yield from self._merger.add(arrival.sensor, whole)
            except InputError:
                raise
            except (ValueError, OverflowError) as error:
                self._notes.skip("unreadable scans", error)
        elif (shift := self._clocks.shift(arrival.sensor, arrival.time, data.stamp)) is None:
            return
        elif isinstance(data, ImuSample):
            self._units = self._units or ImuUnits([data], self._settings, self._notes)
            yield self._units.to_si(data, shift)
        else:
            if self._antenna is None:
                self._antenna = choose_antenna(self._feed.lidar_from_antenna, self._settings, self._notes)
            yield data.model_copy(update={"stamp": data.stamp + shift, "antenna": np.array(self._antenna)})

    def flush(self) -> Iterator[Scan]:
        for name, joiner in self._joiners.items():
            for whole in joiner.flush():
                yield from self._merger.add(name, whole)
        yield from self._merger.flush()

    def _stamp_of(self, arrival: Arrival) -> int | None:
        try:
            return (
                self._clouds[arrival.sensor].to_scan(arrival.data)
                if isinstance(arrival.data, RawCloud)
                else arrival.data
            ).stamp
        except InputError:
            raise
        except (ValueError, OverflowError):  # counted when its turn comes
            return None


def _shifted(scan: Scan, shift: int) -> Scan:
    other = None if scan.stamp_if_deskewed is None else scan.stamp_if_deskewed + shift
    return scan.model_copy(update={"stamp": scan.stamp + shift, "stamp_if_deskewed": other}) if shift else scan
