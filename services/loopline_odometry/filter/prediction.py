"""Carries the state and its covariance to the end of the next sweep (equations 3 to 5 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.kernels.deskew import sweep_poses
from loopline_odometry.kernels.kalman import projected
from loopline_odometry.kernels.propagation import add_noise_after, add_noise_before, integrate, transition_matrix
from loopline_odometry.kernels.strapdown import relative_path
from loopline_shared.arrays import Array

_KNOTS = np.linspace(-1, 0, 25)  # where in a sweep its poses are computed; points between them are interpolated
_ZERO = np.zeros(3)
_NO_SAMPLES = np.zeros((0, 3))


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
        has_rates = self.imu.rates is not None
        return sweep_poses(self.knots, self.relative, self.state.vector, state.vector, self.end_rate, has_rates)


def predict(belief: Belief, imu: ImuInterval, seconds: float, span: float, adaptive: AdaptiveNoise) -> Prediction:
    """Predicts `seconds` ahead, to the end of a sweep that lasts `span` seconds."""
    propagation = propagate(belief.state, imu, seconds)
    jacobian = s.padded(transition(imu, propagation, seconds), len(belief.covariance))
    covariance = carried(belief.covariance, jacobian, propagation.state, imu, seconds, adaptive)
    gravity = _ZERO if imu.forces is None else belief.state.gravity
    knots = _KNOTS * span
    relative = relative_path(propagation.times, propagation.path, propagation.velocity_change, gravity, knots)
    return Prediction(propagation.state, covariance, imu, knots, relative, propagation.end_rate)


def propagate(state: State, imu: ImuInterval, seconds: float) -> Propagation:
    """Integrates the IMU (equation 3)."""
    end, times, path, velocity_change, end_rate = integrate(state.vector, *_samples(imu), seconds)
    return Propagation(State(end), times, path, velocity_change, end_rate)


def transition(imu: ImuInterval, propagation: Propagation, seconds: float) -> Array:
    """Gives the SIZE x SIZE Jacobian of the error at the interval's end by that at its start (equation 4).

    One step covers all the IMU samples in between.
    """
    has_forces, has_rates = imu.forces is not None, imu.rates is not None
    return transition_matrix(propagation.path, propagation.velocity_change, seconds, has_forces, has_rates)


def carried(
    covariance: Array, jacobian: Array, end: State, imu: ImuInterval, seconds: float, adaptive: AdaptiveNoise
) -> Array:
    """Carries a covariance through a transition to the state `end`, and adds the process noise (equation 5)."""
    (times, forces, rates), learnt = _samples(imu), adaptive.variances(imu)
    covariance = covariance.copy()
    add_noise_before(covariance, times, forces, rates, seconds, learnt)
    covariance = projected(jacobian, covariance)[1]
    add_noise_after(covariance, end.vector, times, forces, rates, seconds, learnt)
    return covariance


def _samples(imu: ImuInterval) -> tuple[Array, Array, Array]:
    return imu.times, _NO_SAMPLES if imu.forces is None else imu.forces, _NO_SAMPLES if imu.rates is None else imu.rates
