"""What an estimator says, and the seam that it sits behind."""

from typing import NamedTuple, Protocol

from loopline_shared.arrays import Array
from loopline_shared.messages import Imu, Problem, Scan, Tracking


class Motion(NamedTuple):
    stamp: int
    odom_from_lidar: Array
    velocity: Array  # in the odom frame
    covariance: Array  # against the local map: rotation then translation, in the LiDAR frame
    tracking: Tracking

    def turned(self, new_from_odom: Array) -> "Motion":
        pose, velocity = new_from_odom @ self.odom_from_lidar, new_from_odom[:3, :3] @ self.velocity
        return self._replace(odom_from_lidar=pose, velocity=velocity)


class Estimate(NamedTuple):
    """For one scan."""

    motion: Motion
    starts_run: bool
    up: Array | None  # in the LiDAR frame
    up_sigma: float
    up_epoch: int
    points: Array  # deskewed, in the frame of the estimator's own map
    world_from_lidar: Array  # the pose in that frame
    intensity: Array


class Estimator(Protocol):
    @property
    def warnings(self) -> dict[str, str]:
        """Faults that were corrected or bridged, by subject."""

    @property
    def problems(self) -> list[Problem]:
        """Reasons to doubt the poses."""

    @property
    def latest(self) -> Motion | None:
        """At the newest scan that was tracked, even if its estimate is still held back."""

    def add_imu(self, imu: Imu) -> None: ...

    def add_scan(self, scan: Scan) -> list[Estimate]:
        """The scans that this one settles, in order."""

    def finish(self) -> list[Estimate]:
        """Any that are still held back."""

    def newest_motion(self) -> Motion | None:
        """At the newest IMU sample, if that is later than the last scan."""
