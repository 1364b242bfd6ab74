"""Carries the state and its covariance to the end of the next sweep (equations 3 to 5 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.process_noise import AdaptiveNoise, add_noise_after, with_noise_before
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.kernels.deskew import sweep_poses
from loopline_odometry.kernels.strapdown import integrate, relative_path
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp, skew

_KNOTS = np.linspace(-1, 0, 25)  # where in a sweep its poses are computed; points between them are interpolated
_ZERO = np.zeros(3)
_IDENTITY = np.eye(3)
_STATE_IDENTITY = np.eye(s.SIZE)


class Propagation(NamedTuple):
    """The IMU's integration over one interval."""

    state: State  # at its end
    times: Array  # K, seconds from its start
    path: Array  # K x 3 x 4 poses at those times, in world axes, from rest at the origin and without gravity
    velocity_change: Array  # 3, m/s in world axes, without gravity
    end_rate: Array  # 3, rad/s in the IMU frame


class Prediction(NamedTuple):
    """The prior at a sweep's end, and the motion within the sweep."""

    state: State
    covariance: Array  # SIZE x SIZE
    imu: ImuInterval  # the samples that were used
    knots: Array  # K, seconds from the sweep's end
    relative: Array  # K x 3 x 4 poses of the IMU at the knots; see relative_path
    end_rate: Array  # 3, rad/s in the IMU frame

    def poses(self, state: State) -> Array:
        """Gives K x 3 x 4 world_from_lidar at the knots, if `state` is the one at the sweep's end (equation 8)."""
        rate_change = state.rate_correction - self.state.rate_correction
        if self.imu.rates is not None:
            rate_change -= state.gyro_bias - self.state.gyro_bias
        offset_change = state.time_offset - self.state.time_offset
        rotation = state.rotation @ rotation_exp(self.end_rate * offset_change)
        position = state.position + state.velocity * offset_change
        return sweep_poses(
            self.knots, self.relative, rotation, position, state.velocity, rate_change, state.imu_from_lidar
        )


def predict(belief: Belief, imu: ImuInterval, seconds: float, span: float, adaptive: AdaptiveNoise) -> Prediction:
    """Predicts `seconds` ahead, to the end of a sweep that lasts `span` seconds (equation 5)."""
    propagation = propagate(belief.state, imu, seconds)
    jacobian = s.padded(transition(imu, propagation, seconds), len(belief.covariance))
    covariance = jacobian @ with_noise_before(belief.covariance, imu, seconds, adaptive) @ jacobian.T
    add_noise_after(covariance, propagation.state, imu, seconds, adaptive)
    gravity = _ZERO if imu.forces is None else belief.state.gravity
    knots = _KNOTS * span
    relative = relative_path(propagation.times, propagation.path, propagation.velocity_change, gravity, knots)
    return Prediction(propagation.state, covariance, imu, knots, relative, propagation.end_rate)


def propagate(state: State, imu: ImuInterval, seconds: float) -> Propagation:
    """Integrates the IMU (equation 3). Without a gyro the rate stays; without an accelerometer, the velocity."""
    zeros = np.zeros((len(imu.times), 3))
    rates = zeros + state.rate_correction if imu.rates is None else imu.rates - state.gyro_bias
    forces = zeros if imu.forces is None else imu.forces - state.accel_bias
    gravity = _ZERO if imu.forces is None else state.gravity
    times, path, velocity_change = integrate(state.rotation, imu.times, forces, rates, seconds)
    propagated = state._replace(
        rotation=path[-1, :, :3].copy(),
        position=state.position + (state.velocity + gravity * (seconds / 2)) * seconds + path[-1, :, 3],
        velocity=state.velocity + gravity * seconds + velocity_change,
        rate_correction=state.rate_correction if imu.rates is None else _ZERO,
    )
    last_sample = min(int(imu.times.searchsorted(seconds)), len(imu.times) - 1)
    return Propagation(propagated, times, path, velocity_change, rates[last_sample])


def transition(imu: ImuInterval, propagation: Propagation, seconds: float) -> Array:
    """Gives the SIZE x SIZE Jacobian of the error at the interval's end by that at its start (equation 4).

    One step covers all the IMU samples in between.
    """
    rotation_integral = propagation.path[:, :, :3].sum(axis=0) * (seconds / len(propagation.path))
    jacobian = _STATE_IDENTITY.copy()
    jacobian[s.POSITION, s.VELOCITY] = seconds * _IDENTITY
    jacobian[s.ATTITUDE, s.RATE_CORRECTION] = rotation_integral
    if imu.forces is not None:
        velocity_by_attitude = skew(-propagation.velocity_change)
        jacobian[s.VELOCITY, s.ATTITUDE] = velocity_by_attitude
        jacobian[s.POSITION, s.ATTITUDE] = skew(-propagation.path[-1, :, 3])
        jacobian[s.VELOCITY, s.RATE_CORRECTION] = velocity_by_attitude @ rotation_integral / 2
        jacobian[s.VELOCITY, s.ACCEL_BIAS] = -rotation_integral
        jacobian[s.VELOCITY, s.GRAVITY_VECTOR] = seconds * _IDENTITY
        jacobian[s.POSITION, s.ACCEL_BIAS.start :] = jacobian[s.VELOCITY, s.ACCEL_BIAS.start :] * (seconds / 2)
    if imu.rates is not None:
        jacobian[: s.VELOCITY.stop, s.GYRO_BIAS] = -jacobian[: s.VELOCITY.stop, s.RATE_CORRECTION]
    return jacobian
