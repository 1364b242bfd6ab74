"""A sliding window of IMU preintegration and LiDAR factors, whose oldest state is marginalised (Chen et al.).

The filter's iteration finds the matches and keeps track of gravity. The window gives pose, velocity and biases.
"""

from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.local_map.interface import LocalMap, SearchWidth
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, skew

SIZE = 7
_STEPS = 10  # at least, in one interval
_FORCE_NOISE, _RATE_NOISE = (0.01, 1.5), (0.001, 0.1)  # densities, and more for each second between samples
_BIAS_WALKS = np.array([3e-3] * 3 + [1e-4] * 3)
_FIRST_SIGMAS = {X: np.full(6, 0.05), V: np.full(3, 0.2), B: np.array([0.1] * 3 + [0.005] * 3)}
_HOLD = np.diag([100.0] * 3 + [0.01] * 3)  # in a direction that the scan leaves free


def sweep_from_body(state: State) -> Array:
    """How a step in the IMU's own frame, as GTSAM takes it, turns and shifts the LiDAR in world axes."""
    rotation = state.rotation
    return np.block(
        [[rotation, np.zeros((3, 3))], [-skew(rotation @ state.imu_from_lidar[:3, 3]) @ rotation, rotation]]
    )


class SlidingWindow(Filter):
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._smoother, self._newest = gtsam.BatchFixedLagSmoother(SIZE - 0.5), -1

    def settle(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        readings, state = update.prediction.readings, update.belief.state
        if readings.rates is None or readings.forces is None:
            self.reset()
            return update.belief
        self._newest = now = self._newest + 1
        graph, values, pose = (
            gtsam.NonlinearFactorGraph(),
            gtsam.Values(),
            gtsam.Pose3(make_pose(state.rotation, state.position)),
        )
        bias, noise = gtsam.imuBias.ConstantBias(state.accel_bias, state.gyro_bias), gtsam.noiseModel.Diagonal.Sigmas
        for key, value in ((X, pose), (V, state.velocity), (B, bias)):
            values.insert(key(now), value)
        if now:
            summary = _preintegrated(readings, seconds, update.prediction.state)
            graph.add(gtsam.ImuFactor(X(now - 1), V(now - 1), X(now), V(now), B(now - 1), summary))
            walk = noise(_BIAS_WALKS * seconds**0.5)
            graph.add(gtsam.BetweenFactorConstantBias(B(now - 1), B(now), gtsam.imuBias.ConstantBias(), walk))
        else:
            graph.add(gtsam.PriorFactorPose3(X(0), pose, noise(_FIRST_SIGMAS[X])))
            graph.add(gtsam.PriorFactorVector(V(0), state.velocity, noise(_FIRST_SIGMAS[V])))
            graph.add(gtsam.PriorFactorConstantBias(B(0), bias, noise(_FIRST_SIGMAS[B])))
        normal = local_map.linearise(
            update.prediction.poses(state), state.beam_intrinsics, SearchWidth(0.0, 0.0, False)
        ).normal
        graph.add(_lidar_factor(X(now), pose, sweep_from_body(state), normal))
        try:
            self._smoother.update(graph, values, {key(now): float(now) for key in (X, V, B)})
        except RuntimeError:
            self.reset()
            return update.belief
        found = self._smoother.calculateEstimate()
        pose, bias = found.atPose3(X(now)), found.atConstantBias(B(now))
        state = state._replace(
            rotation=np.ascontiguousarray(pose.rotation().matrix()),
            position=pose.translation(),
            velocity=found.atVector(V(now)),
            accel_bias=bias.accelerometer(),
            gyro_bias=bias.gyroscope(),
        )
        return Belief(state, update.belief.covariance)


def _lidar_factor(key: int, pose: Any, jacobian: Array, normal: Array) -> Any:
    """All of a scan's ground, edge and plane factors, summed where they were last matched."""
    information = jacobian.T @ normal[:6, :6] @ jacobian + _HOLD
    best = pose.retract(-np.linalg.solve(information, jacobian.T @ normal[:6, -1]))
    return gtsam.PriorFactorPose3(key, best, gtsam.noiseModel.Gaussian.Information(information))


def _preintegrated(readings: ImuInterval, seconds: float, state: State) -> Any:
    assert readings.forces is not None and readings.rates is not None
    gap, parameters = float(np.diff(readings.times).max(initial=0)), gtsam.PreintegrationParams(state.gravity)
    parameters.setAccelerometerCovariance((_FORCE_NOISE[0] + _FORCE_NOISE[1] * gap) ** 2 * np.eye(3))
    parameters.setGyroscopeCovariance((_RATE_NOISE[0] + _RATE_NOISE[1] * gap) ** 2 * np.eye(3))
    parameters.setIntegrationCovariance(1e-6 * np.eye(3))
    summary = gtsam.PreintegratedImuMeasurements(
        parameters, gtsam.imuBias.ConstantBias(state.accel_bias, state.gyro_bias)
    )
    steps = max(len(readings.times), _STEPS)
    middles = (np.arange(steps) + 0.5) * (seconds / steps)
    channels = [np.interp(middles, readings.times, each) for each in (*readings.forces.T, *readings.rates.T)]
    for sample in np.transpose(channels):
        summary.integrateMeasurement(sample[:3], sample[3:], seconds / steps)
    return summary
