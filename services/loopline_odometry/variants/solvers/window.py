"""A sliding window of IMU preintegration and LiDAR factors, whose oldest state is marginalised (Chen et al.).

The filter's iteration finds the matches and keeps track of gravity. The window gives pose, velocity and biases.
"""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.local_map.interface import LocalMap, SearchWidth
from loopline_odometry.variants.solvers.thresholds import WINDOW
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, skew


def sweep_from_body(state: State) -> Array:
    """Gives the 6 x 6 Jacobian of the LiDAR's pose in world axes by a step in the IMU's frame, as GTSAM takes it."""
    rotation = state.rotation
    return np.block(
        [[rotation, np.zeros((3, 3))], [-skew(rotation @ state.imu_from_lidar[:3, 3]) @ rotation, rotation]]
    )


class SlidingWindow(Filter):
    """Smooths the newest scans after each of the filter's updates. Without an IMU it is the filter."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._smoother, self._newest = gtsam.BatchFixedLagSmoother(WINDOW.size - 0.5), -1

    def accept(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        if update.prediction.imu.rates is None or update.prediction.imu.forces is None:
            self.reset()
            return update.belief
        self._newest = now = self._newest + 1
        state = update.belief.state
        pose = gtsam.Pose3(make_pose(state.rotation, state.position))
        bias = gtsam.imuBias.ConstantBias(state.accel_bias, state.gyro_bias)
        values = gtsam.Values()
        values.insert(X(now), pose)
        values.insert(V(now), state.velocity)
        values.insert(B(now), bias)

        graph = _imu_factors(now, update.prediction, seconds) if now else _first_priors(pose, state.velocity, bias)
        as_matched = SearchWidth(0.0, 0.0, rematch=False)
        system = local_map.linearise(update.prediction.poses(state), as_matched)
        graph.add(_lidar_factor(X(now), pose, sweep_from_body(state), system.augmented))
        try:
            self._smoother.update(graph, values, {key(now): float(now) for key in (X, V, B)})
        except RuntimeError:
            self.reset()
            return update.belief
        return Belief(self._smoothed(state), update.belief.covariance)

    def _smoothed(self, state: State) -> State:
        found = self._smoother.calculateEstimate()
        pose, bias = found.atPose3(X(self._newest)), found.atConstantBias(B(self._newest))
        return state._replace(
            rotation=np.ascontiguousarray(pose.rotation().matrix()),
            position=pose.translation(),
            velocity=found.atVector(V(self._newest)),
            accel_bias=bias.accelerometer(),
            gyro_bias=bias.gyroscope(),
        )


def _first_priors(pose: Any, velocity: Array, bias: Any) -> Any:
    noise = gtsam.noiseModel.Diagonal.Sigmas
    bias_sigmas = np.repeat([WINDOW.first_accel_bias_sigma, WINDOW.first_gyro_bias_sigma], 3)
    graph = gtsam.NonlinearFactorGraph()
    graph.add(gtsam.PriorFactorPose3(X(0), pose, noise(np.full(6, WINDOW.first_pose_sigma))))
    graph.add(gtsam.PriorFactorVector(V(0), velocity, noise(np.full(3, WINDOW.first_velocity_sigma))))
    graph.add(gtsam.PriorFactorConstantBias(B(0), bias, noise(bias_sigmas)))
    return graph


def _imu_factors(now: int, prediction: Prediction, seconds: float) -> Any:
    summary = _preintegrated(prediction.imu, seconds, prediction.state)
    walk = gtsam.noiseModel.Diagonal.Sigmas(
        np.repeat([WINDOW.accel_bias_walk, WINDOW.gyro_bias_walk], 3) * seconds**0.5
    )
    graph = gtsam.NonlinearFactorGraph()
    graph.add(gtsam.ImuFactor(X(now - 1), V(now - 1), X(now), V(now), B(now - 1), summary))
    graph.add(gtsam.BetweenFactorConstantBias(B(now - 1), B(now), gtsam.imuBias.ConstantBias(), walk))
    return graph


def _lidar_factor(key: int, pose: Any, jacobian: Array, augmented: Array) -> Any:
    """Sums a scan's ground, edge and plane factors, as they were last matched, into one prior on its pose."""
    damping = np.diag(np.repeat([WINDOW.rotation_damping, WINDOW.translation_damping], 3))
    information = jacobian.T @ augmented[:6, :6] @ jacobian + damping
    best = pose.retract(-np.linalg.solve(information, jacobian.T @ augmented[:6, -1]))
    return gtsam.PriorFactorPose3(key, best, gtsam.noiseModel.Gaussian.Information(information))


def _preintegrated(readings: ImuInterval, seconds: float, state: State) -> Any:
    assert readings.forces is not None and readings.rates is not None
    gap, parameters = float(np.diff(readings.times).max(initial=0)), gtsam.PreintegrationParams(state.gravity)
    parameters.setAccelerometerCovariance((WINDOW.force_noise + WINDOW.force_noise_per_gap * gap) ** 2 * np.eye(3))
    parameters.setGyroscopeCovariance((WINDOW.rate_noise + WINDOW.rate_noise_per_gap * gap) ** 2 * np.eye(3))
    parameters.setIntegrationCovariance(WINDOW.integration_variance * np.eye(3))
    summary = gtsam.PreintegratedImuMeasurements(
        parameters, gtsam.imuBias.ConstantBias(state.accel_bias, state.gyro_bias)
    )
    steps = max(len(readings.times), WINDOW.fewest_steps)
    middles = (np.arange(steps) + 0.5) * (seconds / steps)
    channels = [np.interp(middles, readings.times, each) for each in (*readings.forces.T, *readings.rates.T)]
    for sample in np.transpose(channels):
        summary.integrateMeasurement(sample[:3], sample[3:], seconds / steps)
    return summary
