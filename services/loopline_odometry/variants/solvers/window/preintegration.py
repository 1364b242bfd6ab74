"""The IMU's samples between two keyframes, summed once in the first one's frame (equation S1 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import carried, propagate, transition
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_log


class ImuFactor(NamedTuple):
    """A preintegration, linearised at a state of its first keyframe."""

    predicted: State  # at the second keyframe
    jacobian: Array  # SIZE x SIZE, of that state's error by the first one's
    noise: Array  # SIZE x SIZE, the covariance that the samples add


class Preintegration(NamedTuple):
    """The motion since a keyframe, in that keyframe's IMU frame. It needs a gyro and an accelerometer."""

    start: State  # with the velocity, gravity and biases that the samples were integrated with
    end: State
    jacobian: Array  # SIZE x SIZE, of the end's error by the start's
    noise: Array  # SIZE x SIZE
    seconds: float

    @classmethod
    def starting_at(cls, belief: Belief) -> "Preintegration":
        start, noise = _in_own_frame(belief.state), np.zeros((s.SIZE, s.SIZE))
        # The time offset walks only if it has a variance.
        noise[s.TIME_OFFSET, s.TIME_OFFSET] = np.finfo(float).eps * belief.covariance[s.TIME_OFFSET, s.TIME_OFFSET]
        return cls(start, start, np.eye(s.SIZE), noise, 0.0)

    def extended(self, imu: ImuInterval, seconds: float, adaptive: AdaptiveNoise) -> "Preintegration":
        """Adds one scan's samples, with the filter's model of their noise."""
        propagation = propagate(self.end, imu, seconds)
        step = transition(imu, propagation, seconds)
        noise = carried(self.noise, step, propagation.state, imu, seconds, adaptive)
        step[:, s.RATE_CORRECTION] = 0  # what the gyro missed in one scan says nothing of the next
        return Preintegration(self.start, propagation.state, step @ self.jacobian, noise, self.seconds + seconds)

    def linearised_at(self, state: State) -> ImuFactor:
        """Predicts from any state without integrating again: exactly, but for a change of the biases."""
        end = self.end.corrected(self.jacobian @ difference(_in_own_frame(state), self.start))
        predicted = end._replace(
            rotation=state.rotation @ end.rotation,
            position=state.position + state.rotation @ end.position,
            velocity=state.rotation @ end.velocity,
            gravity=state.gravity,
        )
        to_world = np.eye(s.SIZE)
        for part in (s.ATTITUDE, s.POSITION, s.VELOCITY, s.GRAVITY_VECTOR):
            to_world[part, part] = state.rotation
        return ImuFactor(predicted, to_world @ self.jacobian @ to_world.T, to_world @ self.noise @ to_world.T)


def difference(state: State, other: State) -> Array:
    """Gives the SIZE errors by which `other` is corrected to `state`."""
    error = np.empty(s.SIZE)
    error[s.ATTITUDE] = rotation_log(state.rotation @ other.rotation.T)
    error[s.POSITION] = state.position - other.position
    error[s.VELOCITY] = state.velocity - other.velocity
    error[s.GYRO_BIAS] = state.gyro_bias - other.gyro_bias
    error[s.ACCEL_BIAS] = state.accel_bias - other.accel_bias
    error[s.GRAVITY_VECTOR] = state.gravity - other.gravity
    error[s.RATE_CORRECTION] = state.rate_correction - other.rate_correction
    error[s.EXTRINSIC_ROTATION] = rotation_log(state.imu_from_lidar[:3, :3] @ other.imu_from_lidar[:3, :3].T)
    error[s.LEVER_ARM] = state.imu_from_lidar[:3, 3] - other.imu_from_lidar[:3, 3]
    error[s.TIME_OFFSET] = state.time_offset - other.time_offset
    return error


def _in_own_frame(state: State) -> State:
    return state._replace(
        rotation=np.eye(3),
        position=np.zeros(3),
        velocity=state.velocity @ state.rotation,
        gravity=state.gravity @ state.rotation,
    )
