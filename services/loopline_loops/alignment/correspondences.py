"""Pairs the keypoints of two level clouds whose surroundings look alike."""

from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.thresholds import KEYPOINTS
from loopline_loops.kernels.keypoints import describe_keypoints, nearest_rows
from loopline_loops.submaps import ANY_RANGE
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample


class Correspondences(NamedTuple):
    """Holds putative pairs of points, row by row. Most of them are wrong."""

    old: Array  # (N, 3) metres in the old cloud's frame
    new: Array  # (N, 3) metres in the new cloud's frame


def find_correspondences(old: Array, new: Array, cell: float) -> Correspondences:
    """Pairs two clouds (N, 3) of upright points, each in metres in a level frame whose z counts from the ground."""
    if min(len(old), len(new)) < KEYPOINTS.least_points:
        return Correspondences(np.zeros((0, 3)), np.zeros((0, 3)))
    old_points, old_descriptors = _keypoints(old, cell, KEYPOINTS.most_old)
    new_points, new_descriptors = _keypoints(new, cell, KEYPOINTS.most_new)
    # These are squared distances less a constant for each row, which does not change a row's order.
    distances = (old_descriptors**2).sum(axis=1) - new_descriptors @ (2 * old_descriptors.T)
    partners = nearest_rows(distances, KEYPOINTS.partners).ravel()
    repeated = np.repeat(new_points, KEYPOINTS.partners, axis=0)
    return Correspondences(old_points[partners].astype(np.float64), repeated.astype(np.float64))


def _keypoints(points: Array, cell: float, most: int) -> tuple[Array, Array]:
    """Returns up to `most` keypoints (K, 3) of such a cloud (N, 3), and their descriptors (K, D).

    They are spread evenly, because sparse beams seldom hit a salient corner in both visits.
    """
    cloud = points[downsample(points, cell, 0.0, ANY_RANGE)]
    cloud = cloud[np.argsort(cloud[:, 0], kind="stable")]
    keypoints = cloud
    spacing = cell
    while len(keypoints) > most:
        spacing *= max((len(keypoints) / most) ** KEYPOINTS.spacing_exponent, KEYPOINTS.least_spacing_growth)
        keypoints = cloud[downsample(cloud, spacing, 0.0, ANY_RANGE)]
    return keypoints, describe_keypoints(keypoints, cloud, KEYPOINTS.radius * cell)
