"""Places the estimator's own world, which may lean and may change, in the level odom frame that never jumps."""

import numpy as np

from loopline_odometry.estimate import Motion
from loopline_odometry.filter.state import State
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.thresholds import PIPELINE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, rotation_exp
from loopline_shared.geometry.time import to_nanoseconds, to_seconds


class OdomFrame:
    """Holds odom_from_world, and the newest scan's motion in the odom frame."""

    def __init__(self) -> None:
        self.latest: Motion | None = None
        self._odom_from_world = np.eye(4)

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
        self.latest = Motion(
            stamp=tracked.sweep.stamp,
            odom_from_lidar=self._odom_from_world @ tracked.world_from_lidar,
            velocity=self._odom_from_world[:3, :3] @ tracked.belief.state.velocity,
            covariance=tracked.pose_covariance,
            tracking=tracked.tracking,
            angular_velocity=tracked.angular_velocity,
        )
        return self.latest

    def propagated(self, state: State, imu_stamp: int) -> Motion | None:
        """Gives the motion of a state that was propagated beyond the latest scan."""
        if self.latest is None:
            return None
        stamp = imu_stamp - to_nanoseconds(state.time_offset)
        is_stale = stamp - self.latest.stamp > to_nanoseconds(PIPELINE.stale_pose)
        return self.latest._replace(
            stamp=stamp,
            odom_from_lidar=self._odom_from_world @ state.world_from_lidar,
            velocity=self._odom_from_world[:3, :3] @ state.velocity,
            tracking="coasting" if is_stale else self.latest.tracking,
        )
