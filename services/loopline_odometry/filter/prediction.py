"""Carries the state and its covariance to the end of the next sweep, with or without an IMU."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.process_noise import AdaptiveNoise, add_slow_noise, driving_noise
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.kernels.deskew import sweep_poses
from loopline_odometry.kernels.strapdown import integrate, look_back
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp, skew

_KNOTS = np.linspace(-1, 0, 25)
_EYE, _ZERO, _STILL = np.eye(3), np.zeros(3), np.eye(s.SIZE)


class Propagation(NamedTuple):
    """Dead reckoning over one interval."""

    state: State  # at its end
    clock: Array
    path: Array  # these three are from `integrate`
    gained: Array
    end_rate: Array  # in the IMU frame


class Prediction(NamedTuple):
    state: State
    covariance: Array
    readings: ImuInterval
    knots: Array  # times through the sweep
    relative: Array  # the path at those times, from look_back
    end_rate: Array

    def poses(self, state: State) -> Array:
        """world_from_lidar through the sweep, were `state` the one at its end."""
        rate_correction = state.rate_correction - self.state.rate_correction
        if self.readings.rates is not None:
            rate_correction -= state.gyro_bias - self.state.gyro_bias
        lead = state.time_offset - self.state.time_offset
        rotation, position = state.rotation @ rotation_exp(self.end_rate * lead), state.position + state.velocity * lead
        return sweep_poses(
            self.knots, self.relative, rotation, position, state.velocity, rate_correction, state.imu_from_lidar
        )


def propagate(state: State, readings: ImuInterval, seconds: float) -> Propagation:
    """Without a gyro the turn rate stays as it was; without an accelerometer, the velocity."""
    times, none = readings.times, np.zeros((len(readings.times), 3))
    rates = none + state.rate_correction if readings.rates is None else readings.rates - state.gyro_bias
    forces, gravity = (none, _ZERO) if readings.forces is None else (readings.forces - state.accel_bias, state.gravity)
    clock, path, gained = integrate(state.rotation, times, forces, rates, seconds)
    moved = state._replace(
        rotation=path[-1, :, :3].copy(),
        position=state.position + (state.velocity + gravity * (seconds / 2)) * seconds + path[-1, :, 3],
        velocity=state.velocity + gravity * seconds + gained,
        rate_correction=state.rate_correction if readings.rates is None else _ZERO,
    )
    return Propagation(moved, clock, path, gained, rates[min(int(times.searchsorted(seconds)), len(times) - 1)])


def predict(
    belief: Belief, readings: ImuInterval, seconds: float, span: float, adaptive_noise: AdaptiveNoise
) -> Prediction:
    """`seconds` is the time since the belief's, and `span` the sweep's length."""
    motion = propagate(belief.state, readings, seconds)
    change = transition(readings, motion, seconds)
    covariance = change @ driving_noise(belief.covariance, readings, seconds, adaptive_noise) @ change.T
    add_slow_noise(covariance, motion.state, readings, seconds, adaptive_noise)
    gravity, knots = _ZERO if readings.forces is None else belief.state.gravity, _KNOTS * span
    relative = look_back(motion.clock, motion.path, motion.gained, gravity, knots)
    return Prediction(motion.state, covariance, readings, knots, relative, motion.end_rate)


def transition(readings: ImuInterval, motion: Propagation, seconds: float) -> Array:
    """How an error at the interval's start shows at its end. One step covers all the IMU samples in between."""
    turned = motion.path[:, :, :3].sum(axis=0) * (seconds / len(motion.path))  # the attitude's integral
    change = _STILL.copy()
    change[s.POSITION, s.VELOCITY] = seconds * _EYE
    change[s.ATTITUDE, s.RATE_CORRECTION] = turned
    if readings.forces is not None:
        change[s.VELOCITY, s.ATTITUDE] = tipping = skew(-motion.gained)
        change[s.POSITION, s.ATTITUDE] = skew(-motion.path[-1, :, 3])
        change[s.VELOCITY, s.RATE_CORRECTION] = tipping @ turned / 2
        change[s.VELOCITY, s.ACCEL_BIAS] = -turned
        change[s.VELOCITY, s.GRAVITY_VECTOR] = seconds * _EYE
        change[s.POSITION, s.ACCEL_BIAS.start :] = change[s.VELOCITY, s.ACCEL_BIAS.start :] * (seconds / 2)
    if readings.rates is not None:
        change[:9, s.GYRO_BIAS] = -change[:9, s.RATE_CORRECTION]
    return change
