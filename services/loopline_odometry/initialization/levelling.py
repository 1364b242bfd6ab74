"""Which way is up for a stretch of scans, when no accelerometer says."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_odometry.initialization.thresholds import LEVELLING
from loopline_shared.arrays import Array
from loopline_shared.pointcloud.vertical import Patches, find_patches, find_vertical


def patches_of(clouds: Sequence[Array], poses: Sequence[Array]) -> Patches:
    """Finds the flat patches of N x 3 clouds in one fixed frame, seen from the LiDAR's 4 x 4 `poses` in it."""
    step = len(clouds) // LEVELLING.most_clouds + 1
    clouds, poses = clouds[::step], poses[::step]
    origins = np.repeat([pose[:3, 3] for pose in poses], [len(cloud) for cloud in clouds], axis=0)
    return find_patches(np.concatenate(clouds), origins)


def usual_lidar_z(poses: Sequence[Array]) -> Array:
    """Gives the mean z axis of 4 x 4 poses, which is a guess at up since most LiDARs are carried about level."""
    mean = np.mean([pose[:3, 2] for pose in poses], axis=0) + 1e-6 * poses[0][:3, 2]
    return mean / np.linalg.norm(mean)


def up_by_scene(clouds: Sequence[Array], poses: Sequence[Array]) -> Array:
    """Gives the first pose's z axis, unless the scene shows another vertical. See patches_of for the arguments."""
    up, first = find_vertical(patches_of(clouds, poses), usual_lidar_z(poses)), poses[0][:3, 2]
    return first if up is None or up @ first > math.cos(LEVELLING.level_enough) else up
