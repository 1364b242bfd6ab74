"""Poses with their times."""

from typing import NamedTuple

from loopline_shared.arrays import Array


class Trajectory(NamedTuple):
    """The LiDAR's poses in one frame, in time order."""

    stamps: Array  # N, in nanoseconds
    poses: Array  # N x 4 x 4
