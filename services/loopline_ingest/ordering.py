"""Puts readings in time order, so that the IMU samples that cover a scan come just before it."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from loopline_ingest.recording import ImuSample, Notes, Reading
from loopline_ingest.thresholds import ORDERING
from loopline_shared.geometry.time import format_seconds
from loopline_shared.messages import Fix, Imu, Scan, Wheels


class Sequencer:
    """Reorders readings and batches IMU samples. It drops and counts readings whose time does not advance."""

    def __init__(self, has_imu: bool, notes: Notes, *, eager: bool = False, live: bool = False) -> None:
        """With `eager`, each IMU sample is passed on at once for the lowest latency, and not in a batch."""
        self._eager = eager
        self._lookahead = 0 if live else ORDERING.imu_lookahead
        self._has_imu = has_imu
        self._notes = notes
        self._scans: deque[Scan] = deque()
        self._samples: deque[ImuSample] = deque()
        self._wheels: deque[Wheels] = deque()
        self._fixes: deque[Fix] = deque()
        self._newest: dict[type, int] = {}

    def add(self, reading: Reading) -> Iterator[Scan | Imu | Wheels | Fix]:
        if not self._is_usable(reading):
            return
        if isinstance(reading, ImuSample):  # first, since nearly all are, and to ask a message its class is slow
            self._samples.append(reading)
            self._has_imu = True  # a live one may begin late
        elif isinstance(reading, Scan):
            self._scans.append(reading)
        elif isinstance(reading, Wheels):
            self._wheels.append(reading)
        else:
            self._fixes.append(reading)
        while self._scans and self._is_due(self._scans[0]):
            yield from self._release(self._scans.popleft())
        if self._eager:
            yield from self._others_until(reading.stamp)
        if len(self._samples) + len(self._wheels) + len(self._fixes) > ORDERING.max_waiting_samples:
            yield from self._others_until(reading.stamp - ORDERING.kept_on_overflow)

    def flush(self) -> Iterator[Scan | Imu | Wheels | Fix]:
        while self._scans:
            yield from self._release(self._scans.popleft())

    def last_samples(self) -> Iterator[Imu | Wheels | Fix]:
        """Yields the samples just after the last scan, which cover it if the IMU's clock is ahead."""
        yield from self._others_until(self._newest.get(Scan, -(2**62)) + ORDERING.max_time_offset)

    def _is_usable(self, reading: Reading) -> bool:
        kind = type(reading)
        if reading.stamp <= self._newest.get(kind, -(2**63)):
            what = {Scan: "scans", ImuSample: "IMU samples", Wheels: "wheel readings", Fix: "GNSS fixes"}[kind]
            self._notes.skip(f"{what} whose time repeats or goes back", f"at {format_seconds(reading.stamp)}")
            return False
        if isinstance(reading, ImuSample) and not math.isfinite(sum(reading.acceleration + reading.angular_velocity)):
            self._notes.skip("IMU samples that are not finite", f"at {format_seconds(reading.stamp)}")
            return False
        self._newest[kind] = reading.stamp
        return True

    def _is_due(self, scan: Scan) -> bool:
        covered = self._newest.get(ImuSample, -(2**63)) >= scan.stamp + self._lookahead
        return covered or not self._has_imu or len(self._scans) > ORDERING.max_waiting_scans

    def _release(self, scan: Scan) -> Iterator[Scan | Imu | Wheels | Fix]:
        yield from self._others_until(scan.stamp + self._lookahead)
        yield scan

    def _others_until(self, stamp: int) -> Iterator[Imu | Wheels | Fix]:
        """Yields one batch of IMU samples that reaches `stamp`, then the wheel readings and fixes up to `stamp`."""
        batch: list[ImuSample] = []
        while self._samples and self._samples[0].stamp < stamp + ORDERING.max_batch_overshoot:
            batch.append(self._samples.popleft())
            if batch[-1].stamp >= stamp:
                break
        if batch:
            stamps, acceleration, angular_velocity = map(np.array, zip(*batch, strict=True))
            yield Imu(stamps=stamps, acceleration=acceleration, angular_velocity=angular_velocity)
        while self._wheels and self._wheels[0].stamp <= stamp:
            yield self._wheels.popleft()
        while self._fixes and self._fixes[0].stamp <= stamp:
            yield self._fixes.popleft()


def in_time_order(
    readings: Iterable[Reading | None], has_imu: bool, notes: Notes, *, eager: bool = False
) -> Iterator[Scan | Imu | Wheels | Fix]:
    sequencer = Sequencer(has_imu, notes, eager=eager)
    for reading in readings:
        if reading:
            yield from sequencer.add(reading)
    yield from sequencer.flush()
    yield from sequencer.last_samples()
