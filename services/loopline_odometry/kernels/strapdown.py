"""Integrates IMU samples, and samples the path that results."""

import numpy as np

from loopline_odometry.kernels.rotations import compose, load, rotate, rotation_over, step, store, transposed
from loopline_odometry.kernels.thresholds import STRAPDOWN
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple


@leaf
def _reading(times: Array, values: Array, after: int, time: float) -> Triple:
    """Interpolates between the samples around `time`, and holds the first and the last beyond them."""
    low, high = max(after - 1, 0), min(after, len(times) - 1)
    share = (time - times[low]) / (times[high] - times[low]) if high > low else 0.0
    first = triple(values, low, 0)
    return step(first, step(triple(values, high, 0), first, -1.0), share)


@kernel
def integrate(rotation: Array, times: Array, forces: Array, rates: Array, seconds: float) -> tuple[Array, Array, Array]:
    """Integrates N samples from time 0 to `seconds`, from rest and without gravity (equation 3 of docs/estimator.md).

    `rotation` is the 3 x 3 world_from_imu at time 0. `forces` (m/s2) and `rates` (rad/s) are N x 3, in the IMU frame.
    Gives the time of each of K steps, the K x 3 x 4 poses there, and the final velocity in world axes.
    """
    longest = max(STRAPDOWN.longest_step, seconds / STRAPDOWN.most_steps)
    most = len(times) + int(seconds / longest) + 3
    clock, path = np.zeros(most), np.empty((most, 3, 4))
    attitude, position, velocity = load(rotation), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    store(path[0], attitude, position)
    count, after, now = 1, 0, 0.0
    while now < seconds and count < most:
        while after < len(times) and times[after] <= now:
            after += 1
        until = min(seconds, now + longest, times[after] if after < len(times) else seconds)
        span, middle = until - now, (until + now) / 2
        half_step = rotation_over(_reading(times, rates, after, middle), span / 2)
        attitude = compose(attitude, half_step)
        acceleration = rotate(attitude, _reading(times, forces, after, middle))
        attitude = compose(attitude, half_step)
        position = step(step(position, velocity, span), acceleration, span * span / 2)
        velocity = step(velocity, acceleration, span)
        now = clock[count] = until
        store(path[count], attitude, position)
        count += 1
    return clock[:count], path[:count], np.array(velocity)


@kernel
def relative_path(clock: Array, path: Array, end_velocity: Array, gravity: Array, times: Array) -> Array:
    """Samples the result of `integrate` at K `times`, in seconds from its end, as K x 3 x 4 poses in the end's frame.

    The part that the end's own velocity accounts for is left out (equation 8).
    What is left does not depend on the state being estimated, so it is computed once for each scan.
    """
    result = np.empty((len(times), 3, 4))
    back, end = transposed(load(path[-1])), path[-1]
    between = np.empty((3, 4))
    for index, time in enumerate(times):
        high = min(max(np.searchsorted(clock, clock[-1] + time), 1), len(clock) - 1)
        share = (clock[-1] + time - clock[high - 1]) / (clock[high] - clock[high - 1])
        for row in range(3):
            for column in range(4):
                between[row, column] = path[high - 1, row, column] * (1 - share) + path[high, row, column] * share
            between[row, 3] += gravity[row] * time * time / 2 - end[row, 3] - end_velocity[row] * time
        store(result[index], compose(back, load(between)), rotate(back, (between[0, 3], between[1, 3], between[2, 3])))
    return result


@kernel
def mean_between(times: Array, values: Array, spans: Array) -> Array:
    """Averages N x 3 interpolated `values` over each row of `spans`, a start and an end. Gives K x 3."""
    means = np.zeros((len(spans), 3))
    for row in range(len(spans)):
        now, end = spans[row, 0], spans[row, 1]
        after = np.searchsorted(times, now, side="right")
        while now < end:
            until = min(end, times[after]) if after < len(times) else end
            value = _reading(times, values, after, (now + until) / 2)
            for axis in range(3):
                means[row, axis] += value[axis] * (until - now) / (end - spans[row, 0])
            now, after = until, after + 1
    return means


@kernel
def stuck_channels(values: Array, first: int) -> int:
    """Gives a bit for each column of N x 6 forces and rates that repeats one value, up to row `first` or beyond.

    A few repeats of a large extreme are saturation. Any other value takes more, and zero does not count, since a
    planar or simulated IMU reports it honestly.
    """
    stuck = 0
    for channel in range(6):
        peak, repeats = np.abs(values[:, channel]).max(), 1
        is_large = peak > (STRAPDOWN.smallest_force_range if channel < 3 else STRAPDOWN.smallest_rate_range)
        for row in range(1, len(values)):
            value = values[row, channel]
            repeats = repeats + 1 if value == values[row - 1, channel] else 1
            is_extreme = is_large and abs(value) == peak
            too_many = STRAPDOWN.saturated_repeats if is_extreme else STRAPDOWN.frozen_repeats
            if row >= first and value != 0 and repeats >= too_many:
                stuck |= 1 << channel
    return stuck
