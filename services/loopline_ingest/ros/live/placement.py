"""Places the robot's base in ROS's odom and map frames, which differ from Loopline's by where z = 0 is.

Loopline's frames begin at the LiDAR. Nav2 drops obstacles below z = 0, so ROS's must begin at the floor.
"""

import math

import numpy as np

from loopline_ingest.ros.decoding import Uncertain
from loopline_ingest.ros.live.base import Mounting
from loopline_ingest.ros.live.thresholds import PUBLISHING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, adjoint, invert, make_pose, rotation_exp, skew
from loopline_shared.messages import LivePose


class Placement:
    """Holds the offsets between the two pairs of frames. Any thread may set `floor_height` or read `lidar_height`."""

    def __init__(self, *, planar: bool) -> None:
        self.floor_height: float | None = None  # metres: the z in Loopline's map at which ROS's has z = 0
        self.lidar_height: float | None = None  # metres: its z in Loopline's map when it was last localized
        self._planar = planar
        self._base = self._run = ""
        self._last = np.eye(4)  # odom_from_base
        self._ros_from_odom = np.eye(4)

    def in_odom(self, pose: LivePose, mounting: Mounting) -> Uncertain:
        """Returns odom_from_base. It begins at the origin, and a new run goes on from where the last one ended."""
        own = pose.odom_from_lidar @ mounting.lidar_from_base
        if (mounting.base, pose.run_id) != (self._base, self._run):
            start = _levelled(self._last) if mounting.base == self._base else np.eye(4)
            self._ros_from_odom = start @ invert(_levelled(own))
            self._base, self._run = mounting.base, pose.run_id
        self._last = self._ros_from_odom @ own
        return self._with_covariance(self._last, pose.covariance, mounting)

    def in_map(self, map_from_lidar: Array, covariance: Array, mounting: Mounting) -> Uncertain:
        """Returns map_from_base, from the LiDAR's (4, 4) pose in Loopline's map and a LivePose's (6, 6) covariance."""
        map_from_base = map_from_lidar @ mounting.lidar_from_base
        self.lidar_height = float(map_from_lidar[2, 3])
        if self.floor_height is None:  # until a grid says where the floor is
            self.floor_height = float(map_from_base[2, 3])
        map_from_base[2, 3] -= self.floor_height
        return self._with_covariance(map_from_base, covariance, mounting)

    def _with_covariance(self, pose: Array, of_lidar: Array, mounting: Mounting) -> Uncertain:
        # This rotates into the parent's axes, and puts translation before rotation as ROS does.
        to_parent = np.zeros((6, 6))
        to_parent[:3, 3:] = to_parent[3:, :3] = pose[:3, :3]
        jacobian = to_parent @ adjoint(invert(mounting.lidar_from_base))
        if self._planar:
            pose = _levelled(pose)
            pose[2, 3] = 0.0
        return Uncertain(pose, jacobian @ of_lidar @ jacobian.T)


def base_twist(pose: LivePose, mounting: Mounting) -> Uncertain:
    """Returns the (6,) velocity of the base in its own frame: m/s, then rad/s."""
    rotation, lever_arm = mounting.lidar_from_base[:3, :3], mounting.lidar_from_base[:3, 3]
    velocity = pose.velocity @ pose.odom_from_lidar[:3, :3] + skew(pose.angular_velocity) @ lever_arm
    variances = [PUBLISHING.velocity_variance] * 3 + [PUBLISHING.rate_variance] * 3
    return Uncertain(np.concatenate([velocity @ rotation, pose.angular_velocity @ rotation]), np.diag(variances))


def _levelled(pose: Array) -> Array:
    """Returns the (4, 4) pose without its roll and pitch."""
    return make_pose(rotation_exp(math.atan2(pose[1, 0], pose[0, 0]) * UP), pose[:3, 3])
