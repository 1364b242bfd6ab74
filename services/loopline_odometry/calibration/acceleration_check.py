"""Compares the accelerometer with the accelerations that the LiDAR saw."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.lidar_motion import Steps
from loopline_shared.arrays import Array
from loopline_shared.geometry.stretches import Stretch
from loopline_shared.geometry.time import SECOND

_STRIDE = 0.5  # seconds between the three positions that give one acceleration; a centimetre is then 0.1 m/s2
_FEWEST_WINDOWS = 5
_LASTING = 1.0  # seconds to each side of a window, over which noise averages out and a slow slip does not
_NOISE = 0.1  # m/s2, against which the priors below are weighed
_BIAS_SIGMA = 0.15  # m/s2, of a cheap accelerometer
_BRIEF_FORCE = 0.3  # m/s2 in one window that are motion which the LiDAR missed or made up
LASTING_FORCE = 0.16  # the same over seconds; real KITTI stays under 0.06, and traffic creeps off at 0.3
_TYPICAL_MISSES = 5.0  # the same, in multiples of the median miss
_SIGMAS = 3.5  # the same, in multiples of what vibration explains
_MODEL_ERROR = 0.25  # of an acceleration that both agree on, which slow scans and slight errors of timing leave over


class AccelerationCheck(NamedTuple):
    """Accelerations over windows of a second, less all that gravity, a bias and a lever arm can explain."""

    starts: Array  # W stamps
    ends: Array
    sigmas: Array  # W: m/s2 that the LiDAR's own doubt in its positions amounts to
    vibration: float  # m/s2 by which the accelerometer's noise moves one window
    seen: Array  # 3W: the LiDAR's, in m/s2 along world axes
    felt: Array  # 3W x 9: the accelerometer's, for each entry of a lidar_from_imu matrix
    mean_felt: Array  # 3 x 9: the same before anything was taken out, so mostly gravity

    @classmethod
    def of(cls, steps: Steps, forces: Array, lever_arm: Array, lever_sigma: float) -> "AccelerationCheck | None":
        """`forces` is N x 3, one for each step. `lever_arm` is the IMU's position in the LiDAR frame."""
        times = (steps.stamps - steps.stamps[0]) / SECOND
        stride = max(round(_STRIDE * (len(times) - 1) / times[-1]), 1)
        first = np.arange(len(times) - 2 * stride - 1, -1, -max(stride // 2, 1))[::-1]
        is_usable = steps.has_forces & np.isfinite(forces[:, 0])
        gaps = np.append(0, np.cumsum(~is_usable))
        first = first[gaps[first + 2 * stride] == gaps[first]]
        if len(first) < _FEWEST_WINDOWS:
            return None
        differences, weights = _second_differences(times, first, stride)
        rotations = steps.poses[:, :, :3]
        between = (rotations[1:] + rotations[:-1]) / 2
        seen = (differences @ (steps.poses[:, :, 3] + rotations @ lever_arm)).ravel()
        felt = weights @ (between[..., None] * np.nan_to_num(forces)[:, None, None]).reshape(len(forces), 27)
        by_bias, by_lever = weights @ between.reshape(-1, 9), differences @ rotations.reshape(-1, 9)
        nuisance = np.hstack([np.tile(np.eye(3), (len(first), 1)), by_bias.reshape(-1, 3), by_lever.reshape(-1, 3)])
        priors = np.diag(np.repeat([0.0, _NOISE / _BIAS_SIGMA, _NOISE / lever_sigma], 3) ** 2)
        both = np.column_stack([seen, felt.reshape(-1, 9)])
        both -= nuisance @ np.linalg.solve(nuisance.T @ nuisance + priors, nuisance.T @ both)
        starts, ends = steps.stamps[first], steps.stamps[first + 2 * stride]
        sigmas = np.sqrt(differences[:, 1:] ** 2 @ steps.sigmas**2)
        roughness = np.nanmean(np.diff(forces, 2, axis=0) ** 2, axis=0).sum() / 6  # the variance of one step's mean
        vibration = float(np.sqrt(roughness * (weights[-1] ** 2).sum()))
        return cls(starts, ends, sigmas, vibration, both[:, 0], both[:, 1:], felt.mean(axis=0).reshape(3, 9))

    def misses(self, imu_from_lidar: Array) -> Array:
        """W lengths in m/s2, for a 3 x 3 rotation times the accelerometer's sign, or for each of a stack."""
        residuals = self.seen - _entries(imu_from_lidar) @ self.felt.T
        return np.linalg.norm(residuals.reshape(*residuals.shape[:-1], -1, 3), axis=-1)

    def disagreements(self, imu_from_lidar: Array) -> list[Stretch]:
        """The windows in which one sensor felt a motion that the other did not, briefly and hard or gently and long."""
        misses, nothing = self.misses(imu_from_lidar), np.zeros((3, 3))
        brief = np.hypot(max(_BRIEF_FORCE, _TYPICAL_MISSES * np.median(misses), _SIGMAS * self.vibration), self.sigmas)
        lasting = math.hypot(LASTING_FORCE, _SIGMAS * self.vibration / 2)
        is_brief = misses > brief + _MODEL_ERROR * self.misses(nothing)
        is_lasting = self._lasting_misses(imu_from_lidar) > lasting + _MODEL_ERROR / 2 * self._lasting_misses(nothing)
        found = np.flatnonzero(is_brief | is_lasting)
        return [Stretch(int(self.starts[at]), int(self.ends[at]), float(misses[at])) for at in found]

    def _lasting_misses(self, imu_from_lidar: Array) -> Array:
        """The same for one rotation, averaged over the windows around each. Zero where there are too few of them."""
        residuals = (self.seen - _entries(imu_from_lidar) @ self.felt.T).reshape(-1, 3)
        is_near = np.abs(self.starts[:, None] - self.starts) <= _LASTING * SECOND
        counts = is_near.sum(axis=1)
        return np.linalg.norm(is_near @ residuals, axis=1) / counts * (counts >= _FEWEST_WINDOWS)

    def up(self, imu_from_lidar: Array) -> Array:
        """The mean force in world axes, for the same argument."""
        return _entries(imu_from_lidar) @ self.mean_felt.T


def _entries(imu_from_lidar: Array) -> Array:
    return np.swapaxes(imu_from_lidar, -1, -2).reshape(*imu_from_lidar.shape[:-2], 9)


def _second_differences(times: Array, first: Array, stride: int) -> tuple[Array, Array]:
    """Rows that turn positions into accelerations, and the rows that average the steps' accelerations alike."""
    rows, (a, b, c) = np.arange(len(first)), (times[first + k * stride] for k in range(3))
    differences = np.zeros((len(first), len(times)))
    differences[rows, first] = early = 2 / ((b - a) * (c - a))
    differences[rows, first + 2 * stride] = late = 2 / ((c - b) * (c - a))
    differences[rows, first + stride] = -early - late
    middles = (times[1:] + times[:-1]) / 2
    hats = np.minimum((middles - a[:, None]) / (b - a)[:, None], (c[:, None] - middles) / (c - b)[:, None])
    weights = np.maximum(hats, 0) * np.diff(times)
    return differences, weights / weights.sum(axis=1, keepdims=True)
