"""Recent IMU samples, and a verdict on whether those of an interval can be used."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.kernels.strapdown import mean_between, stuck_channels
from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND
from loopline_shared.messages import Imu

_LONGEST_GAP = 0.16  # seconds; a 10 Hz IMU still counts as present
_MOST_SAMPLES = 1 << 20
_CONTEXT = 12  # earlier samples that help to tell a stuck channel


class Readings(NamedTuple):
    times: Array  # seconds from the interval's start; they reach one sample beyond each end where there is one
    forces: Array | None
    rates: Array | None
    fault: str | None = None


NO_READINGS = Readings(np.zeros(1), None, None)


class ImuBuffer:
    def __init__(self) -> None:
        self._stamps = np.zeros(0, np.int64)
        self._values = np.zeros((0, 6))
        self._new: list[Imu] = []

    def add(self, imu: Imu) -> None:
        """A sample that is not later than all before it is dropped."""
        self._new.append(imu)
        if len(self._new) > 1000:
            self._merge()

    @property
    def newest(self) -> int | None:
        self._merge()
        return int(self._stamps[-1]) if len(self._stamps) else None

    def mean_rates(self, spans: Array) -> Array:
        """The gyro's mean over each row's start and end."""
        self._merge()
        first, last = self._stamps.searchsorted([spans[0, 0], spans[-1, 1]]).tolist()
        near = slice(max(first - 1, 0), last + 1)
        times = (self._stamps[near] - spans[0, 0]) / SECOND
        return mean_between(times, np.ascontiguousarray(self._values[near, 3:]), (spans - spans[0, 0]) / SECOND)

    def forget_before(self, stamp: int) -> None:
        self._merge()
        first = max(int(self._stamps.searchsorted(stamp)) - _CONTEXT, 0)
        self._stamps, self._values = self._stamps[first:], self._values[first:]

    def between(self, start: int, end: int) -> Readings:
        if self.newest is None:
            return NO_READINGS
        first = max(int(self._stamps.searchsorted(start, "right")) - 1, 0)
        last = int(self._stamps.searchsorted(end)) + 1
        times, values = (self._stamps[first:last] - start) / SECOND, self._values[first:last]
        if max(times[0], (end - start) / SECOND - times[-1], (times[1:] - times[:-1]).max(initial=0)) > _LONGEST_GAP:
            return NO_READINGS._replace(fault="the IMU had a gap")
        context = min(first, _CONTEXT)
        stuck = stuck_channels(self._values[first - context : last], context)
        if not stuck:
            return Readings(times, values[:, :3], values[:, 3:])
        channel = stuck.bit_length() - 1
        fault = f"the {'gyro' if channel > 2 else 'accelerometer'}'s {'xyz'[channel % 3]} was frozen or saturated"
        return Readings(times, None if stuck & 0b111 else values[:, :3], None if stuck >> 3 else values[:, 3:], fault)

    def _merge(self) -> None:
        if not self._new:
            return
        new = [np.concatenate([imu.acceleration, imu.angular_velocity], axis=1) for imu in self._new]
        stamps, values = (
            np.concatenate([self._stamps, *(imu.stamps for imu in self._new)]),
            np.concatenate([self._values, *new]),
        )
        if (stamps[1:] <= stamps[:-1]).any():
            fresh = np.append(True, stamps[1:] > np.maximum.accumulate(stamps)[:-1])
            stamps, values = stamps[fresh], values[fresh]
        self._stamps, self._values, self._new = stamps[-_MOST_SAMPLES:], values[-_MOST_SAMPLES:], []
