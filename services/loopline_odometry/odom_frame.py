"""Places the estimator's own world, which may lean and may change, in the level odom frame that never jumps."""

import numpy as np

from loopline_odometry.estimate import Motion
from loopline_odometry.filter.state import State
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.kernels.state import lidar_velocity
from loopline_odometry.thresholds import PIPELINE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, rotation_exp, rotation_log
from loopline_shared.geometry.time import to_nanoseconds, to_seconds


class OdomFrame:
    """Holds odom_from_world, and the newest scan's motion in the odom frame."""

    def __init__(self) -> None:
        self.latest: Motion | None = None
        self._odom_from_world = np.eye(4)
        self._ahead: Motion | None = None  # the newest that was propagated
        self._ahead_of: Motion | None = None  # the scan's motion that it was propagated from

    def begin_run(self, world_from_first: Array, up: Array) -> None:
        """Levels a run by `up`, a 3-vector in its world. `world_from_first` is its first 4 x 4 pose.

        The first run's origin is that pose. A later run goes on from about where the last one was lost.
        """
        level = rotation_between(up @ world_from_first[:3, :3], UP)
        if self.latest:
            lost = self.latest.odom_from_lidar
            first = make_pose(rotation_between(lost[:3, :3] @ level[2], UP) @ lost[:3, :3], lost[:3, 3])
        else:
            first = make_pose(level)
        self._odom_from_world = first @ invert(world_from_first)

    def join(self, retracked: TrackedScan) -> None:
        """Ties the newest scan, tracked again, to the pose that was given for it, so that no step is lost."""
        assert self.latest is not None
        seconds, state = to_seconds(self.latest.stamp - retracked.sweep.stamp), retracked.belief.state
        at_latest = state._replace(
            rotation=state.rotation @ rotation_exp(state.rate_correction * seconds),
            position=state.position + state.velocity * seconds,
        )
        self._odom_from_world = self.latest.odom_from_lidar @ invert(at_latest.world_from_lidar)

    def transform(self, new_from_odom: Array) -> None:
        """Moves the frame by a 4 x 4 transform. Only a caller that has given out no pose yet may."""
        self._odom_from_world = new_from_odom @ self._odom_from_world
        self.latest = self.latest and self.latest.transformed(new_from_odom)

    def add(self, tracked: TrackedScan) -> Motion:
        """Makes a scan's motion the latest."""
        angular_velocity = tracked.angular_velocity
        self.latest = Motion(
            stamp=tracked.sweep.stamp,
            odom_from_lidar=self._odom_from_world @ tracked.world_from_lidar,
            velocity=self._lidar_velocity(tracked.belief.state, angular_velocity),
            covariance=tracked.pose_covariance,
            tracking=tracked.tracking,
            angular_velocity=angular_velocity,
        )
        return self.latest

    def propagated(self, state: State, imu_stamp: int) -> Motion | None:
        """Gives the motion of a state that was propagated beyond the latest scan."""
        if self.latest is None:
            return None
        stamp = imu_stamp - to_nanoseconds(state.time_offset)
        is_stale = stamp - self.latest.stamp > to_nanoseconds(PIPELINE.stale_pose)
        odom_from_lidar = self._odom_from_world @ state.world_from_lidar
        angular_velocity = self._newest_rate(self.latest, stamp, odom_from_lidar)
        self._ahead_of = self.latest
        self._ahead = self.latest._replace(
            stamp=stamp,
            odom_from_lidar=odom_from_lidar,
            velocity=self._lidar_velocity(state, angular_velocity),
            tracking="coasting" if is_stale else self.latest.tracking,
            angular_velocity=angular_velocity,
        )
        return self._ahead

    def _newest_rate(self, latest: Motion, stamp: int, odom_from_lidar: Array) -> Array:
        """Gives 3, rad/s in the LiDAR frame. Two poses propagated from one scan differ by just what the gyro read."""
        ahead = self._ahead
        if ahead is None or ahead.stamp < latest.stamp:
            return latest.angular_velocity
        if self._ahead_of is not latest or stamp <= ahead.stamp:
            return ahead.angular_velocity
        return rotation_log(ahead.odom_from_lidar[:3, :3].T @ odom_from_lidar[:3, :3]) / to_seconds(stamp - ahead.stamp)

    def _lidar_velocity(self, state: State, angular_velocity: Array) -> Array:
        """Gives 3, m/s in the odom frame. The state's is the IMU's, about which the LiDAR turns at 3, rad/s."""
        return lidar_velocity(state.vector, angular_velocity, self._odom_from_world)
