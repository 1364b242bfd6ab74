"""The recent motion that the LiDAR saw, which the IMU is checked against."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.thresholds import SUPERVISION
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_log
from loopline_shared.geometry.time import SECOND, to_nanoseconds


class Step(NamedTuple):
    """The motion from the middle of one sweep to the middle of the next, where the LiDAR's pose is most certain."""

    start: int
    end: int
    rate: Array  # 3, rad/s in the LiDAR frame
    start_pose: Array  # 3 x 4 world_from_lidar
    end_pose: Array
    sigma: float  # metres, of the position at the end
    has_rates: bool  # both scans fitted, and the gyro was sound
    has_forces: bool  # the same for the accelerometer, and the scene constrained every direction


class Steps(NamedTuple):
    """N consecutive steps as arrays."""

    stamps: Array  # N + 1
    poses: Array  # (N + 1) x 3 x 4 world_from_lidar
    rates: Array  # N x 3, rad/s in the LiDAR frame
    sigmas: Array  # N, metres
    has_rates: Array  # N
    has_forces: Array  # N

    def imu_means(self, imu: ImuBuffer, time_offset: float) -> Array:
        """Gives N x 6: the IMU's uncorrected mean force and rate over each step, or NaN where it has no samples."""
        return imu.means(self.stamps + to_nanoseconds(time_offset))


class LidarMotion:
    """Keeps the steps of the last few seconds."""

    def __init__(self) -> None:
        self._steps: deque[Step] = deque()
        self._previous: TrackedScan | None = None

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, tracked: TrackedScan) -> Step | None:
        """Gives the step that ends in this scan, if there is one."""
        previous = self._previous
        if previous and _middle(tracked) <= _middle(previous):
            return None
        self._previous = tracked
        if previous is None:
            return None
        step = _step_between(previous, tracked)
        self._steps.append(step)
        while len(self._steps) > 1 and self._steps[0].start < step.end - to_nanoseconds(SUPERVISION.history):
            self._steps.popleft()
        return step

    def steps(self) -> Steps:
        steps, last = self._steps, self._steps[-1]
        return Steps(
            stamps=np.array([*(step.start for step in steps), last.end]),
            poses=np.array([*(step.start_pose for step in steps), last.end_pose]),
            rates=np.array([step.rate for step in steps]),
            sigmas=np.array([step.sigma for step in steps]),
            has_rates=np.array([step.has_rates for step in steps]),
            has_forces=np.array([step.has_forces for step in steps]),
        )


def _middle(tracked: TrackedScan) -> int:
    return tracked.sweep.stamp - to_nanoseconds(tracked.sweep.span / 2)


def _step_between(first: TrackedScan, second: TrackedScan) -> Step:
    start, end = _middle(first), _middle(second)
    rate = rotation_log(first.middle_pose[:, :3].T @ second.middle_pose[:, :3]) * (SECOND / (end - start))
    both_fitted = "coasting" not in (first.tracking, second.tracking)
    has_rates = both_fitted and first.imu.rates is not None and second.imu.rates is not None
    # A run's first scan is not registered, and its second still corrects the first velocity and the lever arm.
    is_measured = second.tracking == "good" and first.system is not None
    has_forces = both_fitted and first.imu.is_complete and second.imu.is_complete and is_measured
    return Step(start, end, rate, first.middle_pose, second.middle_pose, second.position_sigma, has_rates, has_forces)
