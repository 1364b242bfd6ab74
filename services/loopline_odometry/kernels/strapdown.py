"""Integrates IMU samples, and samples the path that results."""

import numpy as np

from loopline_odometry.kernels.rotations import compose, load, rotate, step, store, transposed, turned_by
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

_LONGEST_STEP = 0.005  # seconds; a slow IMU is interpolated
SMALLEST_FORCE_RANGE, SMALLEST_RATE_RANGE = 15.0, 1.5  # just under the narrowest ranges that IMUs are sold with


@leaf
def _reading(times: Array, values: Array, after: int, time: float) -> Triple:
    """Linear between the samples around `time`, and held beyond the first and the last."""
    low, high = max(after - 1, 0), min(after, len(times) - 1)
    share = (time - times[low]) / (times[high] - times[low]) if high > low else 0.0
    first = triple(values, low, 0)
    return step(first, step(triple(values, high, 0), first, -1.0), share)


@kernel
def integrate(rotation: Array, times: Array, forces: Array, rates: Array, seconds: float) -> tuple[Array, Array, Array]:
    """From time 0 to `seconds`, without gravity and from rest.

    Returns the time of each step, the 3x4 pose there, and the final velocity.
    """
    longest = max(_LONGEST_STEP, seconds / 400)
    most = len(times) + int(seconds / longest) + 3
    clock, path = np.zeros(most), np.empty((most, 3, 4))
    turn, position, velocity = load(rotation), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    store(path[0], turn, position)
    count, after, now = 1, 0, 0.0
    while now < seconds and count < most:
        while after < len(times) and times[after] <= now:
            after += 1
        until = min(seconds, now + longest, times[after] if after < len(times) else seconds)
        span, middle = until - now, (until + now) / 2
        half_turn = turned_by(_reading(times, rates, after, middle), span / 2)
        turn = compose(turn, half_turn)
        acceleration = rotate(turn, _reading(times, forces, after, middle))
        turn = compose(turn, half_turn)
        position = step(step(position, velocity, span), acceleration, span * span / 2)
        velocity = step(velocity, acceleration, span)
        now = clock[count] = until
        store(path[count], turn, position)
        count += 1
    return clock[:count], path[:count], np.array(velocity)


@kernel
def look_back(clock: Array, path: Array, end_velocity: Array, gravity: Array, times: Array) -> Array:
    """The path at `times` before its end, in the end's frame, less what the end's own velocity accounts for.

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
    """The mean of the interpolated values over each row's start and end."""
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
    """A bit for each of the six channels that repeats one value, in a stretch that reaches row `first` or beyond.

    Three repeats of a large extreme are saturation. Otherwise it takes a dozen, and zero does not count: a planar
    or simulated IMU reports it honestly.
    """
    stuck = 0
    for channel in range(6):
        peak, repeats = np.abs(values[:, channel]).max(), 1
        is_large = peak > (SMALLEST_FORCE_RANGE if channel < 3 else SMALLEST_RATE_RANGE)
        for row in range(1, len(values)):
            value = values[row, channel]
            repeats = repeats + 1 if value == values[row - 1, channel] else 1
            if row >= first and value != 0 and repeats >= (3 if is_large and abs(value) == peak else 12):
                stuck |= 1 << channel
    return stuck
