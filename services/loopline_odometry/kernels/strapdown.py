"""Reads IMU samples between two times, and samples the path that they integrate to."""

import numpy as np

from loopline_odometry.kernels.rotations import compose, load, rotate, store, transposed
from loopline_odometry.kernels.thresholds import STRAPDOWN
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple


@leaf
def reading_at(times: Array, values: Array, after: int, time: float) -> Triple:
    """Interpolates between the samples around `time`, and holds the first and the last beyond them."""
    low, high = max(after - 1, 0), min(after, len(times) - 1)
    share = (time - times[low]) / (times[high] - times[low]) if high > low else 0.0
    first = triple(values, low, 0)
    return step(first, step(triple(values, high, 0), first, -1.0), share)


@kernel
def relative_path(clock: Array, path: Array, end_velocity: Array, gravity: Array, times: Array) -> Array:
    """Samples the result of `integrate` at K rising `times`, in seconds from its end.

    Gives K x 3 x 4 poses in the end's frame.
    The part that the end's own velocity accounts for is left out (equation 8).
    What is left does not depend on the state being estimated, so it is computed once for each scan.
    """
    result = np.empty((len(times), 3, 4))
    back, end = transposed(load(path[-1])), path[-1]
    between, high = np.empty((3, 4)), 1
    for index, time in enumerate(times):
        while high < len(clock) - 1 and clock[high] < clock[-1] + time:
            high += 1
        share = (clock[-1] + time - clock[high - 1]) / (clock[high] - clock[high - 1])
        for row in range(3):
            for column in range(4):
                between[row, column] = path[high - 1, row, column] * (1 - share) + path[high, row, column] * share
            between[row, 3] += gravity[row] * time * time / 2 - end[row, 3] - end_velocity[row] * time
        store(result[index], compose(back, load(between)), rotate(back, (between[0, 3], between[1, 3], between[2, 3])))
    return result


@leaf
def _count_before(stamps: Array, stamp: int) -> int:
    """Counts the rising stamps that are earlier than `stamp`."""
    low, high = 0, len(stamps)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if stamps[middle] < stamp else (low, middle)
    return low


@kernel
def append_samples(stamps: Array, values: Array, count: int, new_stamps: Array, forces: Array, rates: Array) -> int:
    """Writes N samples after the first `count` rows of `stamps` and of `values`, ... x 6, and gives the new count.

    One that is not later than all before it is dropped.
    """
    for index in range(len(new_stamps)):
        if not count or new_stamps[index] > stamps[count - 1]:
            stamps[count] = new_stamps[index]
            put(values, count, 0, triple(forces, index, 0), 1.0)
            put(values, count, 3, triple(rates, index, 0), 1.0)
            count += 1
    return count


@kernel
def samples_between(
    stamps: Array, values: Array, start: int, end: int, force_scale: float, rate_scale: float
) -> tuple[int, Array, Array, Array, float]:
    """Takes the rows from one stamp to another, with one more beyond each end where there is one.

    Gives the first row's index, the N times in seconds from `start`, the scaled N x 3 forces and rates, and the longest
    gap in seconds.
    """
    first = max(_count_before(stamps, start + 1) - 1, 0)
    count = max(min(_count_before(stamps, end) + 1, len(stamps)) - first, 1)
    times, forces, rates = np.empty(count), np.empty((count, 3)), np.empty((count, 3))
    longest_gap = max(stamps[first] - start, end - stamps[first + count - 1])
    for index in range(count):
        times[index] = (stamps[first + index] - start) / 1e9
        put(forces, index, 0, triple(values, first + index, 0), force_scale)
        put(rates, index, 0, triple(values, first + index, 3), rate_scale)
        longest_gap = max(longest_gap, stamps[first + index] - stamps[first + max(index - 1, 0)])
    return first, times, forces, rates, longest_gap / 1e9


@kernel
def mean_until(times: Array, values: Array, seconds: float) -> Triple:
    """Averages N x 3 interpolated `values` from time 0 to `seconds`."""
    mean, now, after = (0.0, 0.0, 0.0), 0.0, 0
    while now < seconds:
        while after < len(times) and times[after] <= now:
            after += 1
        until = min(seconds, times[after]) if after < len(times) else seconds
        mean = step(mean, reading_at(times, values, after, (now + until) / 2), (until - now) / seconds)
        now = until
    return mean


@kernel
def stuck_channels(values: Array, first: int) -> int:
    """Gives a bit for each column of N x 6 forces and rates that repeats one value, up to row `first` or beyond.

    A few repeats of a large extreme are saturation. Any other value takes more, and zero does not count, since a
    planar or simulated IMU reports it honestly.
    """
    stuck = 0
    for channel in range(6):
        peak, repeats = 0.0, 1
        for row in range(len(values)):
            peak = max(peak, abs(values[row, channel]))
        is_large = peak > (STRAPDOWN.smallest_force_range if channel < 3 else STRAPDOWN.smallest_rate_range)
        for row in range(1, len(values)):
            value = values[row, channel]
            repeats = repeats + 1 if value == values[row - 1, channel] else 1
            is_extreme = is_large and abs(value) == peak
            too_many = STRAPDOWN.saturated_repeats if is_extreme else STRAPDOWN.frozen_repeats
            if row >= first and value != 0 and repeats >= too_many:
                stuck |= 1 << channel
    return stuck
