"""Recent readings of wheel odometry, and their mean over any interval."""

from bisect import bisect_left, bisect_right

import numpy as np

from loopline_odometry.imu.buffer import is_noisy
from loopline_odometry.wheels.thresholds import READINGS
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_nanoseconds
from loopline_shared.messages import Wheels


class WheelBuffer:
    """Keeps a bounded number of readings in time order, in the source's own unit and on its own clock."""

    def __init__(self) -> None:
        self._stamps: list[int] = []
        self._speeds: list[tuple[float, float]] = []
        self._frozen_at: tuple[float, float] | None = None
        self.has_frozen = False

    def add(self, wheels: Wheels) -> None:
        """Takes a reading in. One that is frozen, or a little earlier than the last, is dropped."""
        speeds = wheels.speed, wheels.lateral_speed
        if max(map(abs, speeds)) > READINGS.fastest or speeds == self._frozen_at:
            return
        if self._stamps and wheels.stamp <= self._stamps[-1]:
            if self._stamps[-1] - wheels.stamp < to_nanoseconds(READINGS.clock_reset):
                return
            self._drop(slice(bisect_left(self._stamps, wheels.stamp), None))
        self._stamps.append(wheels.stamp)
        self._speeds.append(speeds)
        self._frozen_at = speeds if self._has_just_frozen() else None
        self.has_frozen |= self._frozen_at is not None
        if len(self._stamps) > READINGS.most_kept:
            self._drop(slice(READINGS.most_kept // 2))

    def reaches(self, stamp: int) -> bool:
        """Says whether there is a reading at this stamp or later."""
        return bool(self._stamps) and self._stamps[-1] >= stamp

    def means(self, starts: Array, duration: int) -> Array:
        """Gives N x 2 mean speeds, forwards and left, for `duration` ns from N rising stamps. A gap gives NaN."""
        origin = int(starts[0])
        near = slice(
            max(bisect_right(self._stamps, origin) - 1, 0), bisect_left(self._stamps, starts[-1] + duration) + 1
        )
        times = (np.array(self._stamps[near], np.int64) - origin) / SECOND
        if len(times) < 2:
            return np.full((len(starts), 2), np.nan)
        speeds, spacings = np.array(self._speeds[near]), np.diff(times)
        rates = np.column_stack([(speeds[1:] + speeds[:-1]) / 2, spacings > READINGS.longest_gap])
        integrals = np.vstack([np.zeros(3), (rates * spacings[:, None]).cumsum(axis=0)])
        ends = (starts - origin + np.array([[0], [duration]])) / SECOND
        before, after = np.stack([np.interp(ends, times, each, np.nan, np.nan) for each in integrals.T], axis=-1)
        means = (after - before) / (duration / SECOND)
        return np.where(means[:, 2:] > 0, np.nan, means[:, :2])

    def is_constant_since(self, stamp: int) -> bool:
        """Says whether the readings that are kept from this stamp on are all the same."""
        return len(set(self._speeds[bisect_left(self._stamps, stamp) :])) == 1

    def forget_before(self, stamp: int) -> None:
        self._drop(slice(bisect_left(self._stamps, stamp)))

    def _has_just_frozen(self) -> bool:
        """A coarse encoder and a simulator's repeat their values too, so only readings that were noisy count."""
        count = READINGS.frozen_repeats
        if len(self._speeds) < 3 * count or not any(self._speeds[-1]) or len(set(self._speeds[-count:])) > 1:
            return False
        before = self._speeds[-3 * count : -count]
        return len(set(before)) > READINGS.distinct_share * len(before) and is_noisy(np.array(before))

    def _drop(self, readings: slice) -> None:
        del self._stamps[readings], self._speeds[readings]
