"""Recent IMU samples, and whether those of an interval can be used."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.imu.thresholds import SAMPLES
from loopline_odometry.kernels.strapdown import mean_between, stuck_channels
from loopline_odometry.kernels.thresholds import STRAPDOWN
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_nanoseconds
from loopline_shared.messages import Imu

_NARROWEST_RANGES = np.repeat([STRAPDOWN.smallest_force_range, STRAPDOWN.smallest_rate_range], 3)
_ACCELEROMETER_BITS, _GYRO_BITS = 0b000111, 0b111000  # of the six channels
_NEVER = 2**62


class ImuInterval(NamedTuple):
    """The samples over one interval. They reach one sample beyond each end, where there is one."""

    times: Array  # N, seconds from the interval's start
    forces: Array | None  # N x 3, m/s2 in the IMU frame; None if the accelerometer cannot be used
    rates: Array | None  # N x 3, rad/s in the IMU frame; None if the gyro cannot be used
    fault: str | None = None  # why not, for the user

    @property
    def is_complete(self) -> bool:
        """Whether both sensors can be used."""
        return self.forces is not None and self.rates is not None


NO_IMU = ImuInterval(np.zeros(1), None, None)


def is_noisy(samples: Array) -> bool:
    """Says whether any channel of N x 6 samples has noise, as every real IMU's have."""
    changes = np.diff(samples, axis=0)
    reversals = (changes[1:] * changes[:-1] < 0).sum(axis=0)
    return bool((reversals > SAMPLES.noisy_share * (changes != 0).sum(axis=0) + SAMPLES.smooth_reversals).any())


class ImuBuffer:
    """Keeps the IMU's recent samples in time order, as rows of force and rate. Its stamps are on the IMU's clock."""

    def __init__(self) -> None:
        self.force_scale = 1.0  # corrects the forces; with 0 there are none
        self.rate_scale = 1.0  # corrects the rates
        self._stamps = np.zeros(0, np.int64)
        self._values = np.zeros((0, 6))
        self._unmerged: list[Imu] = []
        self._first_stamp = _NEVER
        self._is_noisy = False

    def add(self, imu: Imu) -> None:
        """Takes samples in. One that is not later than all before it is dropped."""
        self._unmerged.append(imu)
        if len(self._unmerged) > SAMPLES.most_unmerged:
            self._merge()

    @property
    def newest(self) -> int | None:
        self._merge()
        return int(self._stamps[-1]) if len(self._stamps) else None

    def between(self, start: int, end: int) -> ImuInterval:
        """Gives the corrected samples between two stamps, without a sensor that is frozen or saturated."""
        if self.newest is None:
            return NO_IMU
        first = max(int(self._stamps.searchsorted(start, "right")) - 1, 0)
        last = int(self._stamps.searchsorted(end)) + 1
        times = (self._stamps[first:last] - start) / SECOND
        longest_gap = max(times[0], (end - start) / SECOND - times[-1], (times[1:] - times[:-1]).max(initial=0))
        if longest_gap > SAMPLES.longest_gap:
            is_at_an_end = start < self._first_stamp or 0 < end - self._stamps[-1] < to_nanoseconds(SAMPLES.ragged_end)
            return NO_IMU if is_at_an_end else NO_IMU._replace(fault="the IMU had a gap")
        values, stuck = self._values[first:last], self._stuck_channels(first, last)
        forces = None if stuck & _ACCELEROMETER_BITS or not self.force_scale else values[:, :3] * self.force_scale
        rates = None if stuck & _GYRO_BITS else values[:, 3:] * self.rate_scale
        return ImuInterval(times, forces, rates, _describe(stuck) if stuck else None)

    def mean_rate(self, span: Array) -> Array:
        """Gives the gyro's corrected mean, in rad/s, between the two stamps of `span`."""
        self._merge()
        first, last = self._stamps.searchsorted(span).tolist()
        near = slice(max(first - 1, 0), last + 1)
        times = (self._stamps[near] - span[0]) / SECOND
        return mean_between(times, self._values[near, 3:] * self.rate_scale, (span[None] - span[0]) / SECOND)[0]

    def means(self, stamps: Array) -> Array:
        """Gives the six channels' raw means between neighbouring stamps on the last axis, or NaN beyond them."""
        self._merge()
        times = (self._stamps - self._stamps[0]) / SECOND
        wanted = (stamps - self._stamps[0]) / SECOND
        areas = np.diff(times)[:, None] * (self._values[1:] + self._values[:-1]) / 2
        integrals = np.concatenate([np.zeros((1, 6)), areas.cumsum(axis=0)])
        at_stamps = np.stack([np.interp(wanted, times, channel, np.nan, np.nan) for channel in integrals.T], axis=-1)
        return np.diff(at_stamps, axis=-2) / np.diff(wanted)[..., None]

    def forget_before(self, stamp: int) -> None:
        self._merge()
        first = max(int(self._stamps.searchsorted(stamp)) - SAMPLES.context, 0)
        self._stamps, self._values = self._stamps[first:], self._values[first:]

    def _stuck_channels(self, first: int, last: int) -> int:
        """Gives a bit for each channel that is frozen or saturated in these rows.

        A simulator's IMU and a coarse one repeat their values too, so only their extremes count.
        """
        context = min(first, SAMPLES.context)
        repeating = stuck_channels(self._values[first - context : last], context)
        if not repeating:
            return 0
        around = self._values[max(last - SAMPLES.history, 0) : last + SAMPLES.history // 4]
        self._is_noisy = self._is_noisy or is_noisy(around)
        changes = np.diff(around, axis=0)
        is_coarse = ((changes[:-1] == 0) & (changes[1:] != 0)).sum(axis=0).max() >= SAMPLES.coarse_repeats
        if self._is_noisy and not is_coarse:
            return repeating
        is_extreme = np.abs(self._values[first:last]).max(axis=0) > _NARROWEST_RANGES
        return repeating & int(is_extreme @ (1 << np.arange(6)))

    def _merge(self) -> None:
        if not self._unmerged:
            return
        rows = [np.concatenate([imu.acceleration, imu.angular_velocity], axis=1) for imu in self._unmerged]
        stamps = np.concatenate([self._stamps, *(imu.stamps for imu in self._unmerged)])
        values = np.concatenate([self._values, *rows])
        if (stamps[1:] <= stamps[:-1]).any():
            is_later = np.append(True, stamps[1:] > np.maximum.accumulate(stamps)[:-1])
            stamps, values = stamps[is_later], values[is_later]
        self._first_stamp = min(self._first_stamp, int(stamps.min(initial=_NEVER)))
        self._stamps, self._values = stamps[-SAMPLES.most_samples :], values[-SAMPLES.most_samples :]
        self._unmerged = []


def _describe(stuck: int) -> str:
    channel = stuck.bit_length() - 1
    return f"the {'gyro' if channel > 2 else 'accelerometer'}'s {'xyz'[channel % 3]} was frozen or saturated"
