"""Recent IMU samples, and a verdict on whether those of an interval can be used."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.kernels.strapdown import SMALLEST_FORCE_RANGE, SMALLEST_RATE_RANGE, mean_between, stuck_channels
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu

_LONGEST_GAP = 0.16  # seconds; a 10 Hz IMU still counts as present
_RAGGED_END = SECOND // 2  # by which a recorder may stop one sensor before another
_MOST_SAMPLES = 1 << 20
_CONTEXT = 12  # earlier samples that help to tell a stuck channel
_HISTORY = 400  # samples that show how a channel usually behaves
_NOISY_SHARE = 0.2  # of samples at which a channel changes direction, if it has noise; white noise gives two thirds
_COARSE_REPEATS = 5  # times that a channel has repeated a value and gone on, if its steps are larger than its noise
_NARROWEST_RANGES = np.repeat([SMALLEST_FORCE_RANGE, SMALLEST_RATE_RANGE], 3)


class ImuInterval(NamedTuple):
    times: Array  # seconds from the interval's start; they reach one sample beyond each end where there is one
    forces: Array | None
    rates: Array | None
    fault: str | None = None


NO_IMU = ImuInterval(np.zeros(1), None, None)


def is_noisy(samples: Array) -> bool:
    """Whether any of the N x 6 samples' channels has noise, as every real IMU's have."""
    changes = np.diff(samples, axis=0)
    reversals = (changes[1:] * changes[:-1] < 0).sum(axis=0)
    return bool((reversals > _NOISY_SHARE * (changes != 0).sum(axis=0) + 3).any())


class ImuBuffer:
    def __init__(self) -> None:
        self._stamps = np.zeros(0, np.int64)
        self._values = np.zeros((0, 6))
        self._new: list[Imu] = []
        self._first = 2**62  # the stamp of the first sample ever
        self._is_noisy = False
        self.force_scale = self.rate_scale = 1.0  # corrections; with a force scale of 0 there are no forces

    def add(self, imu: Imu) -> None:
        """A sample that is not later than all before it is dropped."""
        self._new.append(imu)
        if len(self._new) > 1000:
            self._merge()

    @property
    def newest(self) -> int | None:
        self._merge()
        return int(self._stamps[-1]) if len(self._stamps) else None

    def mean_rate(self, span: Array) -> Array:
        """The gyro's corrected mean between two stamps."""
        self._merge()
        first, last = self._stamps.searchsorted(span).tolist()
        near = slice(max(first - 1, 0), last + 1)
        times, rates = (self._stamps[near] - span[0]) / SECOND, self._values[near, 3:] * self.rate_scale
        return mean_between(times, rates, (span[None] - span[0]) / SECOND)[0]

    def means(self, stamps: Array) -> Array:
        """The six channels' uncorrected means between neighbouring stamps on the last axis; NaN beyond the samples."""
        self._merge()
        times, wanted = ((each - self._stamps[0]) / SECOND for each in (self._stamps, stamps))
        areas = np.diff(times)[:, None] * (self._values[1:] + self._values[:-1]) / 2
        integrals = np.concatenate([np.zeros((1, 6)), areas.cumsum(axis=0)])
        at_stamps = np.stack([np.interp(wanted, times, channel, np.nan, np.nan) for channel in integrals.T], axis=-1)
        return np.diff(at_stamps, axis=-2) / np.diff(wanted)[..., None]

    def forget_before(self, stamp: int) -> None:
        self._merge()
        first = max(int(self._stamps.searchsorted(stamp)) - _CONTEXT, 0)
        self._stamps, self._values = self._stamps[first:], self._values[first:]

    def between(self, start: int, end: int) -> ImuInterval:
        if self.newest is None:
            return NO_IMU
        first = max(int(self._stamps.searchsorted(start, "right")) - 1, 0)
        last = int(self._stamps.searchsorted(end)) + 1
        times, values = (self._stamps[first:last] - start) / SECOND, self._values[first:last]
        if max(times[0], (end - start) / SECOND - times[-1], (times[1:] - times[:-1]).max(initial=0)) > _LONGEST_GAP:
            is_at_an_end = start < self._first or 0 < end - self._stamps[-1] < _RAGGED_END
            return NO_IMU if is_at_an_end else NO_IMU._replace(fault="the IMU had a gap")
        context = min(first, _CONTEXT)
        stuck = stuck_channels(self._values[first - context : last], context)
        stuck = stuck and stuck & self._suspect_channels(values, last)
        forces = values[:, :3] * self.force_scale if self.force_scale and not stuck & 0b111 else None
        rates = None if stuck >> 3 else values[:, 3:] * self.rate_scale
        if not stuck:
            return ImuInterval(times, forces, rates)
        channel = stuck.bit_length() - 1
        fault = f"the {'gyro' if channel > 2 else 'accelerometer'}'s {'xyz'[channel % 3]} was frozen or saturated"
        return ImuInterval(times, forces, rates, fault)

    def _suspect_channels(self, values: Array, last: int) -> int:
        """A bit for each channel in which a repeat is a fault. A simulator's IMU and a coarse one repeat honestly."""
        around = self._values[max(last - _HISTORY, 0) : last + _HISTORY // 4]
        self._is_noisy, changes = self._is_noisy or is_noisy(around), np.diff(around, axis=0)
        is_coarse = ((changes[:-1] == 0) & (changes[1:] != 0)).sum(axis=0).max() >= _COARSE_REPEATS
        is_extreme = np.abs(values).max(axis=0) > _NARROWEST_RANGES
        return int((is_extreme | (self._is_noisy and not is_coarse)) @ (1 << np.arange(6)))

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
        self._first = min(self._first, int(stamps.min(initial=2**62)))
        self._stamps, self._values, self._new = stamps[-_MOST_SAMPLES:], values[-_MOST_SAMPLES:], []
