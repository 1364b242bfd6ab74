"""Carries a state's vector and its covariance over an interval (equations 3 to 5 of docs/estimator.md).

N samples have `times` in seconds from the interval's start, and N x 3 `forces` (m/s2) and `rates` (rad/s) in the IMU
frame. A sensor that cannot be used has no rows.
"""

import math

import numpy as np

from loopline_odometry.kernels import state as s
from loopline_odometry.kernels.rotations import compose, load, put_block, rotate, rotation_over, skew, store
from loopline_odometry.kernels.state import part, put_part
from loopline_odometry.kernels.strapdown import reading_at
from loopline_odometry.kernels.thresholds import NOISE, STRAPDOWN
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import dot, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

_ZERO = (0.0, 0.0, 0.0)


@kernel
def integrate(
    state: Array, times: Array, forces: Array, rates: Array, seconds: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Integrates the samples (equation 3). Without a gyro the rate stays; without an accelerometer, the velocity.

    Gives the state after `seconds`, and then the other fields of a Propagation.
    """
    longest = max(STRAPDOWN.longest_step, seconds / STRAPDOWN.most_steps)
    most = len(times) + int(seconds / longest) + 3
    clock, path = np.zeros(most), np.empty((most, 3, 4))
    attitude, position, velocity = s.rotation_of(state), _ZERO, _ZERO
    rate, force = part(state, s.RATE_CORRECTION), _ZERO
    store(path[0], attitude, position)
    count, after, now = 1, 0, 0.0
    while now < seconds and count < most:
        while after < len(times) and times[after] <= now:
            after += 1
        until = min(seconds, now + longest, times[after] if after < len(times) else seconds)
        span, middle = until - now, (until + now) / 2
        if len(rates):
            rate = step(reading_at(times, rates, after, middle), part(state, s.GYRO_BIAS), -1.0)
        if len(forces):
            force = step(reading_at(times, forces, after, middle), part(state, s.ACCEL_BIAS), -1.0)
        half_step = rotation_over(rate, span / 2)
        attitude = compose(attitude, half_step)
        acceleration = rotate(attitude, force)
        attitude = compose(attitude, half_step)
        position = step(step(position, velocity, span), acceleration, span * span / 2)
        velocity = step(velocity, acceleration, span)
        now = clock[count] = until
        store(path[count], attitude, position)
        count += 1

    end, velocity_change, end_rate = state.copy(), np.empty(3), np.empty(3)
    gravity = part(state, s.GRAVITY) if len(forces) else _ZERO
    mean_velocity = step(part(state, s.VELOCITY), gravity, seconds / 2)
    s.put_rotation(end, attitude)
    put_part(end, s.POSITION, step(step(part(state, s.POSITION), mean_velocity, seconds), position, 1.0))
    put_part(end, s.VELOCITY, step(step(part(state, s.VELOCITY), gravity, seconds), velocity, 1.0))
    if len(rates):
        while after < len(times) and times[after] < seconds:
            after += 1
        rate = step(triple(rates, min(after, len(times) - 1), 0), part(state, s.GYRO_BIAS), -1.0)
        put_part(end, s.RATE_CORRECTION, _ZERO)
    put_part(velocity_change, 0, velocity)
    put_part(end_rate, 0, rate)
    return end, clock[:count], path[:count], velocity_change, end_rate


@kernel
def transition_matrix(path: Array, velocity_change: Array, seconds: float, has_forces: bool, has_rates: bool) -> Array:
    """Gives the SIZE x SIZE transition of the error (equation 4), from what `integrate` gave."""
    jacobian, rotation_integral = np.zeros((s.SIZE, s.SIZE)), np.zeros((3, 3))
    for index in range(s.SIZE):
        jacobian[index, index] = 1
    for pose in range(len(path)):
        for row in range(3):
            for column in range(3):
                rotation_integral[row, column] += path[pose, row, column] * (seconds / len(path))
    integral = load(rotation_integral)
    put_block(jacobian, s.ATTITUDE, s.RATE_CORRECTION, integral, 1.0)
    for axis in range(3):
        jacobian[s.POSITION + axis, s.VELOCITY + axis] = seconds
        jacobian[s.VELOCITY + axis, s.GRAVITY + axis] = seconds * has_forces
    if has_forces:
        by_velocity_change, last = skew(part(velocity_change, 0)), len(path) - 1
        put_block(jacobian, s.VELOCITY, s.ATTITUDE, by_velocity_change, -1.0)
        put_block(jacobian, s.POSITION, s.ATTITUDE, skew((path[last, 0, 3], path[last, 1, 3], path[last, 2, 3])), -1.0)
        put_block(jacobian, s.VELOCITY, s.RATE_CORRECTION, compose(by_velocity_change, integral), -0.5)
        put_block(jacobian, s.VELOCITY, s.ACCEL_BIAS, integral, -1.0)
        for axis in range(3):
            for column in range(s.ACCEL_BIAS, s.SIZE):
                jacobian[s.POSITION + axis, column] = jacobian[s.VELOCITY + axis, column] * (seconds / 2)
    if has_rates:
        for row in range(s.GYRO_BIAS):
            for axis in range(3):
                jacobian[row, s.GYRO_BIAS + axis] = -jacobian[row, s.RATE_CORRECTION + axis]
    return jacobian


@leaf
def _sampling_variance(times: Array, values: Array, seconds: float) -> float:
    """Estimates the variance, per axis, of the integral of N x 3 readings from how far neighbouring ones differ.

    That covers noise, vibration and too slow a rate alike.
    """
    steps, squares = len(times) - 1, 0.0
    if steps < 1:
        return NOISE.single_sample_variance * seconds**2
    for index in range(steps):
        difference = step(triple(values, index + 1, 0), triple(values, index, 0), -1.0)
        squares += dot(difference, difference)
    return NOISE.sample_error_share * squares / (3 * steps) * seconds * (times[steps] - times[0]) / steps


@leaf
def _add_variance(covariance: Array, row: int, column: int, variance: float) -> None:
    for axis in range(3):
        covariance[np.uint64(row + axis), np.uint64(column + axis)] += variance


@kernel
def add_noise_before(
    covariance: Array, times: Array, forces: Array, rates: Array, seconds: float, learnt: tuple[float, float]
) -> None:
    """Adds the noise that acts through the whole interval, so that the sweep's own distortion can reveal it.

    `learnt` has the variances of the rate and of the velocity, from AdaptiveNoise.variances.
    """
    variance = learnt[0]
    if len(rates):
        for index in range(len(covariance)):
            for axis in range(s.RATE_CORRECTION, s.RATE_CORRECTION + 3):
                covariance[index, axis] = covariance[axis, index] = 0
        rate = triple(rates, len(rates) - 1, 0)
        variance += (_sampling_variance(times, rates, seconds) + NOISE.gyro**2 * seconds) / seconds**2
        variance += NOISE.gyro_scale_error**2 * dot(rate, rate)
    _add_variance(covariance, s.RATE_CORRECTION, s.RATE_CORRECTION, variance)
    if not len(forces):
        _add_variance(covariance, s.VELOCITY, s.VELOCITY, learnt[1])


@kernel
def add_noise_after(
    covariance: Array,
    end: Array,
    times: Array,
    forces: Array,
    rates: Array,
    seconds: float,
    learnt: tuple[float, float],
) -> None:
    """Adds the accelerometer's noise and the random walks, after the transition to the state `end`."""
    if len(forces):
        variance = _sampling_variance(times, forces, seconds) + NOISE.accelerometer**2 * seconds + learnt[1]
        _add_variance(covariance, s.VELOCITY, s.VELOCITY, variance)
        _add_variance(covariance, s.POSITION, s.POSITION, variance * seconds**2 / 3)
        _add_variance(covariance, s.POSITION, s.VELOCITY, variance * seconds / 2)
        _add_variance(covariance, s.VELOCITY, s.POSITION, variance * seconds / 2)
    else:
        _add_variance(covariance, s.POSITION, s.POSITION, (NOISE.unsteadiness * seconds) ** 2 * learnt[1])
    if not len(rates):
        _add_variance(covariance, s.ATTITUDE, s.ATTITUDE, (NOISE.unsteadiness * seconds) ** 2 * learnt[0])
    _add_variance(covariance, s.GYRO_BIAS, s.GYRO_BIAS, NOISE.gyro_bias_walk**2 * seconds)
    _add_variance(covariance, s.ACCEL_BIAS, s.ACCEL_BIAS, NOISE.accelerometer_bias_walk**2 * seconds)
    # A part of the state that has no variance is held fixed, and must stay so.
    if covariance[s.TIME_OFFSET, s.TIME_OFFSET] > 0:
        covariance[s.TIME_OFFSET, s.TIME_OFFSET] += NOISE.time_offset_walk**2 * seconds
    velocity, gravity = part(end, s.VELOCITY), part(end, s.GRAVITY)
    tilt_variance = NOISE.map_tilt_walk**2 * math.sqrt(dot(velocity, velocity)) * seconds
    for row in range(3):
        for column in range(3):
            across = (row == column) * dot(gravity, gravity) - gravity[row] * gravity[column]
            covariance[s.GRAVITY + row, s.GRAVITY + column] += tilt_variance * across
