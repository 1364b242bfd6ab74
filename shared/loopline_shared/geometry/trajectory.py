"""Defines a trajectory as poses with their times."""

from typing import NamedTuple

from loopline_shared.arrays import Array


class Trajectory(NamedTuple):
    """Holds the LiDAR's poses in one frame, in time order."""

    stamps: Array  # (N,), nanoseconds
    poses: Array  # (N, 4, 4): map_from_lidar or odom_from_lidar
