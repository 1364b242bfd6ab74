"""Recent IMU samples, and whether those of an interval can be used."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.imu.thresholds import SAMPLES
from loopline_odometry.kernels.strapdown import append_samples, mean_until, samples_between, stuck_channels
from loopline_odometry.kernels.thresholds import STRAPDOWN
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_nanoseconds
from loopline_shared.kernels.eigen import Triple
from loopline_shared.messages import Imu

_NARROWEST_RANGES = np.repeat([STRAPDOWN.smallest_force_range, STRAPDOWN.smallest_rate_range], 3)
_ACCELEROMETER_BITS, _GYRO_BITS = 0b000111, 0b111000  # of the six channels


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
        self.newest: int | None = None  # stamp
        self._all_stamps, self._all_values = np.zeros(0, np.int64), np.zeros((0, 6))  # with room for more
        self._first = self._end = 0  # of the rows that are kept
        self._first_stamp: int | None = None
        self._is_noisy = False

    def add(self, imu: Imu) -> None:
        """Takes samples in. One that is not later than all before it is dropped."""
        if not len(imu.stamps):
            return
        if self._end + len(imu.stamps) > len(self._all_stamps):
            self._make_room(len(imu.stamps))
        self._end = append_samples(
            self._all_stamps, self._all_values, self._end, imu.stamps, imu.acceleration, imu.angular_velocity
        )
        self._first = max(self._first, self._end - SAMPLES.most_samples)
        self.newest = self._all_stamps.item(self._end - 1)
        if self._first_stamp is None:
            self._first_stamp = imu.stamps.item(0)

    def between(self, start: int, end: int) -> ImuInterval:
        """Gives the corrected samples between two stamps, without a sensor that is frozen or saturated."""
        if self.newest is None or self._first_stamp is None:
            return NO_IMU
        first, times, forces, rates, longest_gap = self._samples_between(start, end)
        if longest_gap > SAMPLES.longest_gap:
            is_at_an_end = start < self._first_stamp or 0 < end - self.newest < to_nanoseconds(SAMPLES.ragged_end)
            return NO_IMU if is_at_an_end else NO_IMU._replace(fault="the IMU had a gap")
        stuck = self._stuck_channels(first, first + len(times))
        return ImuInterval(
            times,
            None if stuck & _ACCELEROMETER_BITS or not self.force_scale else forces,
            None if stuck & _GYRO_BITS else rates,
            _describe(stuck) if stuck else None,
        )

    def mean_rate(self, start: int, end: int) -> Triple:
        """Gives the gyro's corrected mean, in rad/s, between two stamps."""
        _, times, _, rates, _ = self._samples_between(start, end)
        return mean_until(times, rates, (end - start) / SECOND)

    def means(self, stamps: Array) -> Array:
        """Gives the six channels' raw means between neighbouring stamps on the last axis, or NaN beyond them."""
        times = (self._stamps - self._stamps[0]) / SECOND
        wanted = (stamps - self._stamps[0]) / SECOND
        areas = np.diff(times)[:, None] * (self._values[1:] + self._values[:-1]) / 2
        integrals = np.concatenate([np.zeros((1, 6)), areas.cumsum(axis=0)])
        at_stamps = np.stack([np.interp(wanted, times, channel, np.nan, np.nan) for channel in integrals.T], axis=-1)
        return np.diff(at_stamps, axis=-2) / np.diff(wanted)[..., None]

    def forget_before(self, stamp: int) -> None:
        self._first += max(int(self._stamps.searchsorted(stamp)) - SAMPLES.context, 0)

    @property
    def _stamps(self) -> Array:
        return self._all_stamps[self._first : self._end]

    @property
    def _values(self) -> Array:
        return self._all_values[self._first : self._end]

    def _samples_between(self, start: int, end: int) -> tuple[int, Array, Array, Array, float]:
        return samples_between(self._stamps, self._values, start, end, float(self.force_scale), float(self.rate_scale))

    def _make_room(self, more: int) -> None:
        """Moves the kept rows to arrays with as many again to spare, so that each is seldom copied."""
        kept = self._end - self._first
        self._all_stamps = np.concatenate([self._stamps, np.zeros(kept + more, np.int64)])
        self._all_values = np.concatenate([self._values, np.zeros((kept + more, 6))])
        self._first, self._end = 0, kept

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


def _describe(stuck: int) -> str:
    channel = stuck.bit_length() - 1
    return f"the {'gyro' if channel > 2 else 'accelerometer'}'s {'xyz'[channel % 3]} was frozen or saturated"
