"""Runs odometry on NumPy arrays, with no services."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from loopline.arguments import make_imu, make_rig, make_scan, make_wheels
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.odometry import OdometryPipeline
from loopline_shared.arrays import Array
from loopline_shared.config.layers import build_settings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import to_seconds


@dataclass(frozen=True)
class Pose:
    """Holds the LiDAR's estimated pose and velocity at one time."""

    time: float  # seconds; for a scan, of its last point
    matrix: Array  # 4 x 4 odom_from_lidar, metres
    velocity: Array  # 3, m/s, in the odom frame
    covariance: Array  # 6 x 6 against the local map: rotation (rad) then translation (m), in the LiDAR frame
    tracking: str  # good, degenerate or coasting
    run: int  # rises when tracking was lost and began again


class Odometry:
    """Estimates the LiDAR's motion from IMU samples and scans.

    Give them in time order, each scan after the samples that cover it. Units are SI.
    """

    _levels_by_scene = False

    def __init__(self, imu_from_lidar: ArrayLike | None = None, settings: Mapping[str, Any] | None = None) -> None:
        """`imu_from_lidar` is the LiDAR's 4x4 pose in the IMU frame; `settings` is like {"odometry.points": 4000}."""
        rig = make_rig(imu_from_lidar)
        self._settings = build_settings([("settings", settings or {})])
        self._estimator = OdometryPipeline(self._settings.odometry, rig, levels_by_scene=self._levels_by_scene)
        self._last_scan_stamp = -(2**63)
        self._run = -1

    def add_imu(self, time: ArrayLike, acceleration: ArrayLike, angular_velocity: ArrayLike) -> None:
        """Adds one sample or N: `acceleration` (m/s^2) and `angular_velocity` (rad/s) are 3 or N x 3.

        Both are in the IMU frame. At rest, acceleration reads 9.81 upwards.
        """
        self._estimator.add_imu(make_imu(time, acceleration, angular_velocity))

    def add_wheels(self, time: float, speed: float, lateral_speed: float = 0.0) -> None:
        """Adds one reading of wheel odometry, in m/s: `speed` forwards, and `lateral_speed` left for a holonomic base.

        It is optional. Its scale, its latency and where the base is are estimated.
        """
        self._estimator.add_wheels(make_wheels(time, speed, lateral_speed))

    def add_scan(
        self, time: float, points: ArrayLike, offsets: ArrayLike | None = None, intensity: ArrayLike | None = None
    ) -> list[Pose]:
        """Returns the scan's pose. The poses of the first second are held back, and come together.

        `points` is N x 3, in metres in the LiDAR frame. `offsets` (N) are their seconds from `time`; leave them out for
        a deskewed scan. `intensity` (N) runs from 0 to 1, or to 255.
        """
        scan = make_scan(time, points, offsets, intensity)
        if scan.stamp <= self._last_scan_stamp:
            raise InputError(f"scan time {time} is not later than the scan before it")
        self._last_scan_stamp = scan.stamp
        return [self._accept(estimate) for estimate in self._estimator.add_scan(scan)]

    def finish(self) -> list[Pose]:
        """Returns the poses still held back, if the input ends within a second of a start."""
        return [self._accept(estimate) for estimate in self._estimator.finish()]

    @property
    def warnings(self) -> list[str]:
        return list(self._estimator.warnings.values())

    def predict(self) -> Pose | None:
        """Returns the pose at the newest IMU sample, for a controller; None unless that is later than the last scan."""
        motion = self._estimator.newest_motion()
        return self._pose(motion) if motion else None

    def _accept(self, estimate: Estimate) -> Pose:
        if estimate.starts_run:
            self._run += 1
        return self._pose(estimate.motion)

    def _pose(self, motion: Motion) -> Pose:
        return Pose(
            time=to_seconds(motion.stamp),
            matrix=motion.odom_from_lidar.copy(),
            velocity=motion.velocity.copy(),
            covariance=motion.covariance.copy(),
            tracking=motion.tracking,
            run=self._run,
        )
