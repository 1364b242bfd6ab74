"""Pairs of points, in two level clouds, whose surroundings look alike. Most pairs are wrong."""

from typing import NamedTuple

import numpy as np

from loopline_loops.kernels.keypoints import describe_keypoints, nearest_rows
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample

_NEW_KEYPOINTS, _OLD_KEYPOINTS, _PARTNERS = 500, 2500, 4


class Pairs(NamedTuple):
    old: Array
    new: Array


def find_pairs(old: Array, new: Array, cell: float) -> Pairs:
    """The clouds hold no ground, and z counts from it."""
    if min(len(old), len(new)) < 4 * _PARTNERS:
        return Pairs(np.zeros((0, 3)), np.zeros((0, 3)))
    old_points, old_descriptors = _keypoints(old, cell, _OLD_KEYPOINTS)
    new_points, new_descriptors = _keypoints(new, cell, _NEW_KEYPOINTS)
    distances = (old_descriptors**2).sum(axis=1) - new_descriptors @ (2 * old_descriptors.T)
    partners = nearest_rows(distances, _PARTNERS).ravel()
    return Pairs(old_points[partners].astype(np.float64), np.repeat(new_points, _PARTNERS, axis=0).astype(np.float64))


def _keypoints(points: Array, cell: float, most: int) -> tuple[Array, Array]:
    """An even spread: corners that stand out in one visit are seldom found again by sparse beams in the next."""
    cloud = points[downsample(points, cell, 0.0, 1e4)]
    cloud = cloud[np.argsort(cloud[:, 0], kind="stable")]
    keypoints, spacing = cloud, cell
    while len(keypoints) > most:
        spacing *= max((len(keypoints) / most) ** 0.45, 1.1)
        keypoints = cloud[downsample(cloud, spacing, 0.0, 1e4)]
    return keypoints, describe_keypoints(keypoints, cloud, 9.0 * cell)
