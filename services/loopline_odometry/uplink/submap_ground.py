"""Finds the ground under a keyframe in the submap of the last few, exactly enough for the graph's ground factors."""

from collections import deque

import numpy as np

from loopline_odometry.uplink.thresholds import KEYFRAMES
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.pointcloud.ground import find_ground, open_ground, refined_plane


class SubmapGround:
    """Keeps the open ground that one run's last keyframes saw."""

    def __init__(self) -> None:
        self._seen: deque[Array] = deque(maxlen=KEYFRAMES.ground_keyframes)  # in the odom frame

    def add(self, points: Array, up: Array, odom_from_lidar: Array, step_covariance: Array) -> Array | None:
        """Gives the plane (4) under N x 3 points. They and `up` are in the LiDAR frame, as is the 6 x 6 covariance."""
        if up @ step_covariance[3:, 3:] @ up > KEYFRAMES.ground_step_sigma**2:
            self._seen.clear()  # it would show the old height, and hide the slip from the graph
        own = open_ground(points, up)
        self._seen.append(transform(odom_from_lidar, own[:: len(own) // KEYFRAMES.ground_points + 1]))
        submap = transform(invert(odom_from_lidar), np.concatenate(self._seen))
        plane = find_ground(submap, up)
        return None if plane is None else refined_plane(plane, submap)
