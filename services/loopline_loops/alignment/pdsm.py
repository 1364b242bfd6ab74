"""Plane-driven submap matching (Chen et al.): the ground and one wall fix five degrees of freedom, points the last.

Clouds and correspondences are in metres, in level frames whose z counts from the ground. Tolerances are in metres.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.correspondences import Correspondences
from loopline_loops.alignment.thresholds import PDSM
from loopline_loops.kernels.consensus import slide_along_wall, vote_at_yaw
from loopline_loops.submaps import ANY_RANGE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp, separation, transform
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of

_VOTES = 0  # the index of the votes in a kernel's result, which yaw, x and y follow


class PoseHypothesis(NamedTuple):
    """Holds a coarse pose, and how many correspondences agree with it."""

    votes: int
    old_from_new: Array  # (4, 4)


def find_walls(points: Array, cell: float) -> Array:
    """Returns the largest vertical planes of a cloud (N, 3), as rows (W, 3) of nx, ny and offset in metres."""
    positions, normals = _wall_points(points, cell)
    seeds = slice(None, None, max(len(positions) // PDSM.wall_seeds, 1))
    offsets = np.einsum("ij,ij->i", normals[seeds], positions[seeds])
    is_near = np.abs(normals[seeds] @ positions.T - offsets[:, None]) < PDSM.wall_distance * cell
    is_parallel = np.abs(normals[seeds] @ normals.T) > PDSM.least_wall_cosine
    members = is_near & is_parallel  # a row for each seed, a column for each point
    walls: list[list[float]] = []
    while len(walls) < PDSM.most_walls and members.size:
        largest = members[members.sum(axis=1).argmax()]
        if largest.sum() < PDSM.least_wall_points:
            break
        centre = positions[largest].mean(axis=0)
        normal = np.linalg.eigh(np.cov(positions[largest].T))[1][:, 0]
        walls.append([*normal, normal @ centre])
        members = members & ~largest
    return np.array(walls).reshape(-1, 3)


def match_by_walls(
    pairs: Correspondences, old_walls: Array, new_walls: Array, tolerance: float
) -> list[PoseHypothesis]:
    """Tries every pair of walls, from either side. The walls (W, 3) are those of `find_walls`."""
    motions = [
        slide_along_wall(pairs.old, pairs.new, old_wall, side * new_wall, tolerance)
        for old_wall, new_wall, side in itertools.product(old_walls, new_walls, (1.0, -1.0))
    ]
    return _best_distinct(motions, pairs, tolerance)


def match_by_votes(pairs: Correspondences, tolerance: float) -> list[PoseHypothesis]:
    """Tries every yaw in place of a wall's, for scenes with few walls."""
    is_level = np.abs(pairs.old[:, 2] - pairs.new[:, 2]) < PDSM.height_gap * tolerance
    old, new = pairs.old[is_level], pairs.new[is_level]
    yaws = np.linspace(-np.pi, np.pi, PDSM.yaw_steps, endpoint=False)
    return _best_distinct([vote_at_yaw(old, new, yaw, tolerance) for yaw in yaws], pairs, tolerance)


def distinct(hypotheses: list[PoseHypothesis], tolerance: float) -> list[PoseHypothesis]:
    """Sorts hypotheses by their votes, and drops each that is near a better one."""
    least_metres = PDSM.distinct_translation * tolerance
    kept: list[PoseHypothesis] = []
    for hypothesis in sorted(hypotheses, key=lambda each: -each.votes):
        gaps = (separation(hypothesis.old_from_new, other.old_from_new) for other in kept)
        if all(metres > least_metres or radians > PDSM.distinct_rotation for metres, radians in gaps):
            kept.append(hypothesis)
    return kept


def _wall_points(points: Array, cell: float) -> tuple[Array, Array]:
    """Returns the horizontal positions (K, 2) and normals (K, 2) of a sample of `points` (N, 3) on vertical planes."""
    finest = level_of(PDSM.wall_voxel * cell)
    voxels = VoxelMap(range(finest, finest + PDSM.wall_voxel_levels), PDSM.wall_voxel_capacity)
    voxels.insert(points.astype(np.float64))
    sample = points[downsample(points, PDSM.wall_spacing * cell, 0.0, ANY_RANGE)].astype(np.float64)
    planes = voxels.match(sample)
    on_wall = (planes[:, MATCH_VARIANCE] < PDSM.most_wall_sigma**2) & (np.abs(planes[:, 2]) < PDSM.most_wall_normal_z)
    return sample[on_wall, :2], planes[on_wall, :2]


def _best_distinct(motions: list[Array], pairs: Correspondences, tolerance: float) -> list[PoseHypothesis]:
    """Refines the best of the kernels' `motions`, each (4,): votes, yaw in radians, and x and y in metres."""
    best = sorted(motions, key=lambda motion: -motion[_VOTES])[: PDSM.refined]
    refined = [_refine(motion, pairs, tolerance) for motion in best if motion[_VOTES] >= PDSM.least_inliers]
    return distinct(refined, tolerance)


def _refine(motion: Array, pairs: Correspondences, tolerance: float) -> PoseHypothesis:
    """Fits yaw and translation by least squares to the inliers of such a `motion` (4,)."""
    _, yaw, x, y = motion
    pose = make_pose(rotation_exp(UP * yaw), (x, y, 0.0))
    for radius in PDSM.inlier_radii:
        residuals = transform(pose, pairs.new) - pairs.old
        inliers = np.einsum("ij,ij->i", residuals, residuals) < (radius * tolerance) ** 2
        if inliers.sum() < PDSM.least_inliers:
            break
        old, new = pairs.old[inliers], pairs.new[inliers]
        scatter = (old - old.mean(axis=0)).T @ (new - new.mean(axis=0))
        rotation = rotation_exp(UP * math.atan2(scatter[1, 0] - scatter[0, 1], scatter[0, 0] + scatter[1, 1]))
        pose = make_pose(rotation, old.mean(axis=0) - rotation @ new.mean(axis=0))
    return PoseHypothesis(int(inliers.sum()), pose)
