"""The estimator on NumPy arrays, with no services."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from loopline.arguments import make_imu, make_rig, make_scan
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.odometry import OdometryPipeline
from loopline_shared.arrays import Array
from loopline_shared.config.layers import build_settings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import to_seconds


@dataclass(frozen=True)
class Pose:
    time: float  # seconds; for a scan, of its last point
    matrix: Array  # 4x4 odom_from_lidar
    velocity: Array  # in the odom frame
    covariance: Array  # 6x6 against the local map: rotation then translation, in the LiDAR frame
    tracking: str  # good, degenerate or coasting
    run: int  # rises when tracking was lost and began again


class Odometry:
    """Give it IMU samples and scans in time order, each scan after the samples that cover it. Units are SI."""

    def __init__(self, imu_from_lidar: ArrayLike | None = None, settings: Mapping[str, Any] | None = None) -> None:
        """`imu_from_lidar` is the LiDAR's 4x4 pose in the IMU frame; `settings` is like {"odometry.points": 4000}."""
        rig = make_rig(imu_from_lidar)
        self._estimator = OdometryPipeline(build_settings([("settings", settings or {})]).odometry, rig)
        self._newest = -(2**63)
        self._run = -1

    def add_imu(self, time: ArrayLike, acceleration: ArrayLike, angular_velocity: ArrayLike) -> None:
        """One sample or many. At rest, acceleration reads 9.81 upwards."""
        self._estimator.add_imu(make_imu(time, acceleration, angular_velocity))

    def add_scan(
        self, time: float, points: ArrayLike, offsets: ArrayLike | None = None, intensity: ArrayLike | None = None
    ) -> list[Pose]:
        """The poses that this scan settles: its own, except that the first second's come together.

        `points` is N x 3. `offsets` are their seconds from `time`; leave them out for a deskewed scan.
        `intensity` runs from 0 to 1, or to 255.
        """
        scan = make_scan(time, points, offsets, intensity)
        if scan.stamp <= self._newest:
            raise InputError(f"scan time {time} is not later than the scan before it")
        self._newest = scan.stamp
        return [self._settle(estimate) for estimate in self._estimator.add_scan(scan)]

    def finish(self) -> list[Pose]:
        """The poses still held back, if the input ends within a second of a start."""
        return [self._settle(estimate) for estimate in self._estimator.finish()]

    @property
    def warnings(self) -> list[str]:
        return list(self._estimator.warnings.values())

    def predict(self) -> Pose | None:
        """The pose at the newest IMU sample, for a controller; None unless that is later than the last scan."""
        motion = self._estimator.newest_motion()
        return self._pose(motion) if motion else None

    def _settle(self, estimate: Estimate) -> Pose:
        self._run += estimate.starts_run
        return self._pose(estimate.motion)

    def _pose(self, motion: Motion) -> Pose:
        arrays = (array.copy() for array in (motion.odom_from_lidar, motion.velocity, motion.covariance))
        matrix, velocity, covariance = arrays
        return Pose(to_seconds(motion.stamp), matrix, velocity, covariance, motion.tracking, self._run)
