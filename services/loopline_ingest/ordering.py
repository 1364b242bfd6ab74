"""Puts readings in time order, so that the IMU samples that cover a scan come just before it."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from loopline_ingest.recording import ImuSample, Notes, Reading
from loopline_shared.geometry.time import SECOND, format_seconds
from loopline_shared.messages import Fix, Imu, Scan

_LOOKAHEAD = SECOND // 10  # IMU beyond the scan's end, which odometry needs if the two clocks differ
_LONGEST_OFFSET = 5 * SECOND  # that odometry looks for
_MOST_WAITING_SCANS = 8  # then the IMU is taken to have a gap
_MOST_WAITING_SAMPLES = 5000


class Sequencer:
    def __init__(self, has_imu: bool, notes: Notes, *, eager: bool = False, live: bool = False) -> None:
        """An eager one passes each IMU sample on at once, for the least delay; else they go in batches."""
        self._eager, self._lookahead = eager, 0 if live else _LOOKAHEAD
        self._has_imu, self._notes = has_imu, notes
        self._scans: deque[Scan] = deque()
        self._samples: deque[ImuSample] = deque()
        self._fixes: deque[Fix] = deque()
        self._newest: dict[type, int] = {}

    def add(self, reading: Reading) -> Iterator[Scan | Imu | Fix]:
        if not self._is_usable(reading):
            return
        if isinstance(reading, Scan):
            self._scans.append(reading)
        elif isinstance(reading, Fix):
            self._fixes.append(reading)
        else:
            self._samples.append(reading)
        while self._scans and self._is_due(self._scans[0]):
            yield from self._release(self._scans.popleft())
        if self._eager:
            yield from self._others_until(reading.stamp)
        if len(self._samples) + len(self._fixes) > _MOST_WAITING_SAMPLES:
            yield from self._others_until(reading.stamp - SECOND)

    def flush(self) -> Iterator[Scan | Imu | Fix]:
        while self._scans:
            yield from self._release(self._scans.popleft())

    def last_samples(self) -> Iterator[Imu | Fix]:
        """Those just after the last scan, which cover it if the IMU's clock is ahead."""
        yield from self._others_until(self._newest.get(Scan, -(2**62)) + _LONGEST_OFFSET)

    def _is_usable(self, reading: Reading) -> bool:
        kind = type(reading)
        if reading.stamp <= self._newest.get(kind, -(2**63)):
            what = {Scan: "scans", ImuSample: "IMU samples", Fix: "GNSS fixes"}[kind]
            self._notes.skip(f"{what} whose time repeats or goes back", f"at {format_seconds(reading.stamp)}")
            return False
        if isinstance(reading, ImuSample) and not math.isfinite(sum(reading.acceleration + reading.angular_velocity)):
            self._notes.skip("IMU samples that are not finite", f"at {format_seconds(reading.stamp)}")
            return False
        self._newest[kind] = reading.stamp
        return True

    def _is_due(self, scan: Scan) -> bool:
        covered = self._newest.get(ImuSample, -(2**63)) >= scan.stamp + self._lookahead
        return covered or not self._has_imu or len(self._scans) > _MOST_WAITING_SCANS

    def _release(self, scan: Scan) -> Iterator[Scan | Imu | Fix]:
        yield from self._others_until(scan.stamp + self._lookahead)
        yield scan

    def _others_until(self, stamp: int) -> Iterator[Imu | Fix]:
        batch: list[ImuSample] = []
        while self._samples and (not batch or batch[-1].stamp < stamp) and self._samples[0].stamp < stamp + SECOND // 4:
            batch.append(self._samples.popleft())
        if batch:
            stamps, acceleration, angular_velocity = map(np.array, zip(*batch, strict=True))
            yield Imu(stamps=stamps, acceleration=acceleration, angular_velocity=angular_velocity)
        while self._fixes and self._fixes[0].stamp <= stamp:
            yield self._fixes.popleft()


def in_time_order(
    readings: Iterable[Reading | None], has_imu: bool, notes: Notes, *, eager: bool = False
) -> Iterator[Scan | Imu | Fix]:
    sequencer = Sequencer(has_imu, notes, eager=eager)
    for reading in readings:
        if reading:
            yield from sequencer.add(reading)
    yield from sequencer.flush()
    yield from sequencer.last_samples()
