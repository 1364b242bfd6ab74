"""Compares the accelerometer with the accelerations that the LiDAR saw (equation 23 of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.lidar_motion import Steps
from loopline_odometry.calibration.thresholds import ACCELERATION
from loopline_shared.arrays import Array
from loopline_shared.geometry.stretches import Stretch
from loopline_shared.geometry.time import SECOND

NO_ACCELEROMETER = np.zeros((3, 3))  # as `imu_from_lidar` below, which leaves the LiDAR's accelerations as the errors


class AccelerationCheck(NamedTuple):
    """Both sensors' accelerations over W windows of a second, less what gravity, a bias and a lever arm explain.

    Its methods take `imu_from_lidar`: a 3 x 3 extrinsic rotation times the accelerometer's sign.
    """

    starts: Array  # W stamps
    ends: Array  # W stamps
    sigmas: Array  # W, m/s2 that the uncertainty of the LiDAR's positions amounts to
    vibration: float  # m/s2 by which the accelerometer's noise moves one window
    by_lidar: Array  # 3W, m/s2 in world axes
    by_imu: Array  # 3W x 9: the same for each entry of a lidar_from_imu matrix, in which it is linear
    mean_force: Array  # 3 x 9: the mean of that before anything was taken out, so mostly gravity

    @classmethod
    def of(cls, steps: Steps, forces: Array, lever_arm: Array, lever_arm_sigma: float) -> "AccelerationCheck | None":
        """Gives None if there are too few windows.

        `forces` is N x 3 in m/s2 in the IMU frame, one for each step. `lever_arm` is the IMU's position in the LiDAR
        frame, in metres.
        """
        times = (steps.stamps - steps.stamps[0]) / SECOND
        stride = max(round(ACCELERATION.stride * (len(times) - 1) / times[-1]), 1)
        first = _whole_windows(steps.has_forces & np.isfinite(forces[:, 0]), stride)
        if len(first) < ACCELERATION.fewest_windows:
            return None
        differences, weights = _second_differences(times, first, stride)
        rotations = steps.poses[:, :, :3]
        step_rotations = (rotations[1:] + rotations[:-1]) / 2
        by_lidar = (differences @ (steps.poses[:, :, 3] + rotations @ lever_arm)).ravel()
        by_imu = weights @ (step_rotations[..., None] * np.nan_to_num(forces)[:, None, None]).reshape(len(forces), 27)
        by_bias = (weights @ step_rotations.reshape(-1, 9)).reshape(-1, 3)
        by_lever_arm = (differences @ rotations.reshape(-1, 9)).reshape(-1, 3)
        both = _without_nuisance(
            np.column_stack([by_lidar, by_imu.reshape(-1, 9)]), by_bias, by_lever_arm, lever_arm_sigma
        )
        # White noise gives a second difference six times its own variance.
        step_variance = np.nanmean(np.diff(forces, 2, axis=0) ** 2, axis=0).sum() / 6
        return cls(
            starts=steps.stamps[first],
            ends=steps.stamps[first + 2 * stride],
            sigmas=np.sqrt(differences[:, 1:] ** 2 @ steps.sigmas**2),
            vibration=float(np.sqrt(step_variance * (weights[-1] ** 2).sum())),
            by_lidar=both[:, 0],
            by_imu=both[:, 1:],
            mean_force=by_imu.mean(axis=0).reshape(3, 9),
        )

    def errors(self, imu_from_lidar: Array) -> Array:
        """Gives the W errors' lengths in m/s2, for one matrix or for each of a stack."""
        residuals = self.by_lidar - _entries(imu_from_lidar) @ self.by_imu.T
        return np.linalg.norm(residuals.reshape(*residuals.shape[:-1], -1, 3), axis=-1)

    def up(self, imu_from_lidar: Array) -> Array:
        """Gives the mean force in world axes, for one matrix or for each of a stack."""
        return _entries(imu_from_lidar) @ self.mean_force.T

    def disagreements(self, imu_from_lidar: Array) -> list[Stretch]:
        """Gives the windows in which only one sensor measured a motion, either brief and hard or gentle and long."""
        errors = self.errors(imu_from_lidar)
        noise = ACCELERATION.vibration_sigmas * self.vibration
        brief = np.hypot(
            max(ACCELERATION.brief_error, ACCELERATION.median_factor * np.median(errors), noise), self.sigmas
        )
        brief += ACCELERATION.model_error * self.errors(NO_ACCELEROMETER)
        # Averaging halves both the noise and the model's error.
        lasting = ACCELERATION.model_error / 2 * self._lasting_errors(NO_ACCELEROMETER)
        lasting += math.hypot(ACCELERATION.lasting_error, noise / 2)
        found = np.flatnonzero((errors > brief) | (self._lasting_errors(imu_from_lidar) > lasting))
        return [Stretch(int(self.starts[at]), int(self.ends[at]), float(errors[at])) for at in found]

    def _lasting_errors(self, imu_from_lidar: Array) -> Array:
        """Averages the error vectors over the windows around each. Gives zero where there are too few of them."""
        residuals = (self.by_lidar - _entries(imu_from_lidar) @ self.by_imu.T).reshape(-1, 3)
        is_near = np.abs(self.starts[:, None] - self.starts) <= ACCELERATION.lasting_seconds * SECOND
        counts = is_near.sum(axis=1)
        return np.where(
            counts >= ACCELERATION.fewest_windows, np.linalg.norm(is_near @ residuals, axis=1) / counts, 0.0
        )


def _entries(imu_from_lidar: Array) -> Array:
    return np.swapaxes(imu_from_lidar, -1, -2).reshape(*imu_from_lidar.shape[:-2], 9)


def _whole_windows(is_usable: Array, stride: int) -> Array:
    """Gives the first step of each window of two strides in which all steps are usable. The last ends at the newest."""
    first = np.arange(len(is_usable) - 2 * stride, -1, -max(stride // 2, 1))[::-1]
    unusable_before = np.append(0, np.cumsum(~is_usable))
    return first[unusable_before[first + 2 * stride] == unusable_before[first]]


def _second_differences(times: Array, first: Array, stride: int) -> tuple[Array, Array]:
    """Gives W x (N + 1) rows that turn positions into accelerations, and W x N that average the steps' ones alike."""
    rows = np.arange(len(first))
    start, middle, end = times[first], times[first + stride], times[first + 2 * stride]
    early = 2 / ((middle - start) * (end - start))
    late = 2 / ((end - middle) * (end - start))
    differences = np.zeros((len(first), len(times)))
    differences[rows, first] = early
    differences[rows, first + stride] = -early - late
    differences[rows, first + 2 * stride] = late
    # A second difference is the acceleration's mean under a triangle.
    step_times = (times[1:] + times[:-1]) / 2
    rising = (step_times - start[:, None]) / (middle - start)[:, None]
    falling = (end[:, None] - step_times) / (end - middle)[:, None]
    weights = np.maximum(np.minimum(rising, falling), 0) * np.diff(times)
    return differences, weights / weights.sum(axis=1, keepdims=True)


def _without_nuisance(columns: Array, by_bias: Array, by_lever_arm: Array, lever_arm_sigma: float) -> Array:
    """Takes the best fit of gravity, bias and lever arm out of each 3W column. Their Jacobians are 3W x 3."""
    nuisance = np.hstack([np.tile(np.eye(3), (len(columns) // 3, 1)), by_bias, by_lever_arm])
    prior_weights = [0.0, ACCELERATION.noise / ACCELERATION.bias_sigma, ACCELERATION.noise / lever_arm_sigma]
    hessian = nuisance.T @ nuisance + np.diag(np.repeat(prior_weights, 3) ** 2)
    return columns - nuisance @ np.linalg.solve(hessian, nuisance.T @ columns)
