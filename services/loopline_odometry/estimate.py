"""What odometry gives for each scan, and the interface that gives it."""

from typing import NamedTuple, Protocol

from loopline_shared.arrays import Array
from loopline_shared.messages import Calibration, Imu, Problem, Scan, Tracking, Wheels


class Motion(NamedTuple):
    """The LiDAR's pose and velocity at one time."""

    stamp: int
    odom_from_lidar: Array  # 4 x 4
    velocity: Array  # 3, m/s in the odom frame
    covariance: Array  # 6 x 6 against the local map: rotation then translation, in the LiDAR frame
    tracking: Tracking
    angular_velocity: Array  # 3, rad/s in the LiDAR frame

    def transformed(self, new_from_odom: Array) -> "Motion":
        """Gives the same motion in another frame, by a 4 x 4 transform."""
        pose, velocity = new_from_odom @ self.odom_from_lidar, new_from_odom[:3, :3] @ self.velocity
        return self._replace(odom_from_lidar=pose, velocity=velocity)


class Estimate(NamedTuple):
    """One scan's motion, with what a keyframe needs."""

    motion: Motion
    starts_run: bool
    up: Array | None  # a unit vector in the LiDAR frame; None without an accelerometer
    up_sigma: float  # radians
    up_epoch: int  # rises when earlier values of `up` turn out wrong
    points: Array  # N x 3, metres, deskewed into the estimator's own world frame
    world_from_lidar: Array  # 4 x 4, the pose in that frame
    intensity: Array  # N, 0 to 1


class Estimator(Protocol):
    """Turns one input's samples and scans, given in time order, into estimates."""

    @property
    def warnings(self) -> dict[str, str]:
        """The faults that were corrected or bridged, by subject."""

    @property
    def problems(self) -> list[Problem]:
        """The reasons not to trust the poses."""

    @property
    def latest(self) -> Motion | None:
        """The motion at the newest scan that was tracked, even if its estimate is still held back."""

    @property
    def sensor_calibration(self) -> Calibration:
        """All that has been estimated of the sensors so far."""

    def add_imu(self, imu: Imu) -> None: ...

    def add_wheels(self, wheels: Wheels) -> None: ...

    def add_scan(self, scan: Scan) -> list[Estimate]:
        """Gives the estimates that this scan makes final, in order."""

    def finish(self) -> list[Estimate]:
        """Gives any estimates that are still held back."""

    def newest_motion(self) -> Motion | None:
        """Gives the motion at the newest IMU sample, if that is later than the last scan."""
