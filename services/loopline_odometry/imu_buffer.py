"""Recent IMU samples, and a verdict on whether those of an interval can be used."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND
from loopline_shared.messages import Imu

_LONGEST_GAP = 0.16  # seconds; a 10 Hz IMU still counts as present
_MOST_SAMPLES = 1 << 20


class Readings(NamedTuple):
    times: Array  # seconds from the interval's start; they reach one sample beyond each end where there is one
    forces: Array | None
    rates: Array | None


class ImuBuffer:
    def __init__(self) -> None:
        self._stamps = np.zeros(0, np.int64)
        self._values = np.zeros((0, 6))

    def add(self, imu: Imu) -> None:
        stamps = np.concatenate([self._stamps[-1:], imu.stamps])
        fresh = np.ones(len(stamps), bool)
        fresh[1:] = stamps[1:] > np.maximum.accumulate(stamps)[:-1]
        fresh = fresh[len(stamps) - len(imu.stamps) :]
        values = np.concatenate([imu.acceleration, imu.angular_velocity], axis=1)
        self._stamps = np.concatenate([self._stamps, imu.stamps[fresh]])[-_MOST_SAMPLES:]
        self._values = np.concatenate([self._values, values[fresh]])[-_MOST_SAMPLES:]

    def forget_before(self, stamp: int) -> None:
        first = max(int(self._stamps.searchsorted(stamp)) - 1, 0)
        self._stamps, self._values = self._stamps[first:], self._values[first:]

    def between(self, start: int, end: int) -> Readings:
        first = max(int(self._stamps.searchsorted(start, "right")) - 1, 0)
        last = int(self._stamps.searchsorted(end)) + 1
        times = (self._stamps[first:last] - start) / SECOND
        values = self._values[first:last]
        seconds = (end - start) / SECOND
        if not len(times) or max(times[0], seconds - times[-1], np.diff(times).max(initial=0)) > _LONGEST_GAP:
            return Readings(np.zeros(1), None, None)
        return Readings(times, values[:, :3], values[:, 3:])
