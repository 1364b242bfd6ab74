"""Tells by their points whether newer keyframes can stand in for older ones. Being at one place is not enough."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_graph.upkeep.thresholds import COVERAGE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.pointcloud.cell_planes import cell_keys
from loopline_shared.pointcloud.visibility import FreeSpace


class PosedCloud(NamedTuple):
    """Holds a keyframe's points and its pose."""

    points: Array  # (N, 3) metres in the LiDAR frame
    pose: Array  # (4, 4) map_from_lidar


class Coverage(NamedTuple):
    """Says what newer keyframes make of an older one."""

    is_replaceable: bool
    gone: float  # the share of its points that they see through


def measure_coverage(older: Sequence[PosedCloud], newer: Sequence[PosedCloud], range_scale: float) -> list[Coverage]:
    """Returns the coverage of each of `older` by all of `newer`, which are near them."""
    cell = COVERAGE.cell * range_scale
    seen = np.unique(np.concatenate([cell_keys(transform(each.pose, each.points), cell) for each in newer]))
    density = np.median([len(each.points) for each in newer])
    found = []
    for points, pose in older:
        near = points[np.einsum("ij,ij->i", points, points) < (COVERAGE.most_range * range_scale) ** 2]
        sample = transform(pose, near[:: len(near) // COVERAGE.points + 1])
        uncovered = sample[~np.isin(cell_keys(sample, cell), seen)]
        gone = 0
        if len(uncovered) > COVERAGE.negligible_share * len(sample):
            viewer = min(newer, key=lambda each: np.linalg.norm(each.pose[:3, 3] - pose[:3, 3]))
            gone = FreeSpace(viewer.points).test(transform(invert(viewer.pose), uncovered), COVERAGE.margin)[0].sum()
        is_explained = len(uncovered) - gone <= (1 - COVERAGE.least_share) * len(sample)
        is_as_dense = density >= COVERAGE.least_density * len(points)
        found.append(Coverage(bool(is_explained and is_as_dense), gone / max(len(sample), 1)))
    return found
