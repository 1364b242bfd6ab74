"""The recent motion that the LiDAR saw, and what the IMU read meanwhile. The checks of the IMU compare the two."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_log
from loopline_shared.geometry.time import SECOND, to_nanoseconds

HISTORY = 12 * SECOND  # long enough to hold a turn or a change of speed


class Step(NamedTuple):
    """From the middle of one sweep to the middle of the next, where the LiDAR's pose is surest."""

    start: int
    end: int
    rate: Array  # rad/s, in the LiDAR frame
    start_pose: Array  # 3 x 4 world_from_lidar
    end_pose: Array
    sigma: float  # metres, of the position at the end
    has_rates: bool  # both scans fitted, and the gyro was sound
    has_forces: bool  # the same for the accelerometer


class Steps(NamedTuple):
    """Consecutive steps as arrays."""

    stamps: Array  # N + 1
    poses: Array  # N + 1 of 3 x 4 world_from_lidar
    rates: Array  # N x 3
    sigmas: Array  # N
    has_rates: Array
    has_forces: Array

    def readings(self, imu: ImuBuffer, time_offset: float) -> Array:
        """N x 6: the IMU's mean force and rate over each step, uncorrected. NaN where it has no samples."""
        return imu.means(self.stamps + to_nanoseconds(time_offset))


class LidarMotion:
    """Keeps the steps of the last HISTORY."""

    def __init__(self) -> None:
        self._steps: deque[Step] = deque()
        self._previous: tuple[int, TrackedScan] | None = None

    def add(self, tracked: TrackedScan) -> Step | None:
        """The step that ends in this scan."""
        middle = tracked.sweep.stamp - to_nanoseconds(tracked.sweep.span / 2)
        if self._previous and middle <= self._previous[0]:
            return None
        previous, self._previous = self._previous, (middle, tracked)
        if previous is None:
            return None
        start, before = previous
        rate = rotation_log(before.middle_pose[:, :3].T @ tracked.middle_pose[:, :3]) * (SECOND / (middle - start))
        both_fitted = "coasting" not in (before.tracking, tracked.tracking)
        has_rates = both_fitted and before.readings.rates is not None and tracked.readings.rates is not None
        has_forces = has_rates and before.readings.forces is not None and tracked.readings.forces is not None
        # The second scan of a run still corrects the first guess at the velocity and the lever arm.
        has_forces = has_forces and tracked.tracking == "good" and before.system is not None
        poses = before.middle_pose, tracked.middle_pose
        self._steps.append(Step(start, middle, rate, *poses, tracked.position_sigma, has_rates, has_forces))
        while len(self._steps) > 1 and self._steps[0].start < middle - HISTORY:
            self._steps.popleft()
        return self._steps[-1]

    def __len__(self) -> int:
        return len(self._steps)

    def steps(self) -> Steps:
        starts, _, rates, poses, _, sigmas, has_rates, has_forces = zip(*self._steps, strict=True)
        last = self._steps[-1]
        columns = (*starts, last.end), (*poses, last.end_pose), rates, sigmas, has_rates, has_forces
        return Steps(*map(np.array, columns))
