"""Which way is up for a stretch of scans, when no accelerometer says."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.vertical import Patches, find_patches, find_vertical

_MOST_CLOUDS = 40
_LEVEL_ENOUGH = math.radians(1.0)  # the scene is no surer than this, so a sensor that is as level keeps its own axes


def patches_of(clouds: Sequence[Array], poses: Sequence[Array]) -> Patches:
    """`clouds` are N x 3 in one fixed frame, and `poses` the LiDAR's in that frame."""
    step = len(clouds) // _MOST_CLOUDS + 1
    clouds, poses = clouds[::step], poses[::step]
    origins = np.repeat([pose[:3, 3] for pose in poses], [len(cloud) for cloud in clouds], axis=0)
    return find_patches(np.concatenate(clouds), origins)


def usual_lidar_z(poses: Sequence[Array]) -> Array:
    """The best guess at up that needs no scene, since most LiDARs are carried about level."""
    mean = np.mean([pose[:3, 2] for pose in poses], axis=0) + 1e-6 * poses[0][:3, 2]
    return mean / np.linalg.norm(mean)


def up_by_scene(clouds: Sequence[Array], poses: Sequence[Array]) -> Array:
    """The first pose's z axis, unless the scene shows another vertical. The arguments are those of patches_of."""
    up, first = find_vertical(patches_of(clouds, poses), usual_lidar_z(poses)), poses[0][:3, 2]
    return first if up is None or up @ first > math.cos(_LEVEL_ENOUGH) else up
