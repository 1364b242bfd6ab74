"""Plane-driven submap matching (Chen et al.): the ground and one wall fix five degrees of freedom, points the last."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.correspondences import Pairs
from loopline_loops.kernels.consensus import slide_along_wall, vote_at_yaw
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp, separation, transform
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of

_MOST_WALLS, _FEWEST_WALL_POINTS = 7, 20
_YAW_STEPS = 120


class Hypothesis(NamedTuple):
    votes: int
    old_from_new: Array


def find_walls(points: Array, cell: float) -> Array:
    """The largest upright planes of a level cloud, as rows of nx, ny and offset."""
    voxels = VoxelMap(range(level_of(3 * cell), level_of(3 * cell) + 2), 1 << 14)
    voxels.insert(points.astype(np.float64))
    sample = points[downsample(points, 2 * cell, 0.0, 1e4)].astype(np.float64)
    planes = voxels.match(sample)
    is_upright = (planes[:, MATCH_VARIANCE] < 0.15**2) & (np.abs(planes[:, 2]) < 0.25)
    places, normals = sample[is_upright, :2], planes[is_upright, :2]
    seeds = slice(None, None, max(len(places) // 80, 1))
    offsets = np.einsum("ij,ij->i", normals[seeds], places[seeds])
    members = (np.abs(normals[seeds] @ places.T - offsets[:, None]) < cell / 2) & (
        np.abs(normals[seeds] @ normals.T) > 0.9
    )
    walls: list[list[float]] = []
    while (
        len(walls) < _MOST_WALLS
        and members.size
        and (largest := members[members.sum(axis=1).argmax()]).sum() >= _FEWEST_WALL_POINTS
    ):
        centre = places[largest].mean(axis=0)
        normal = np.linalg.eigh(np.cov(places[largest].T))[1][:, 0]
        walls.append([*normal, normal @ centre])
        members = members & ~largest
    return np.array(walls).reshape(-1, 3)


def match_by_walls(pairs: Pairs, old_walls: Array, new_walls: Array, tolerance: float) -> list[Hypothesis]:
    """Tries every pair of walls, from either side."""
    trials = itertools.product(old_walls, new_walls, (1.0, -1.0))
    return _best_distinct(
        [slide_along_wall(*pairs, old, side * new, tolerance) for old, new, side in trials], pairs, tolerance
    )


def match_by_votes(pairs: Pairs, tolerance: float) -> list[Hypothesis]:
    """For scenes with few walls: tries every yaw in place of a wall's."""
    level = np.abs(pairs.old[:, 2] - pairs.new[:, 2]) < 2 * tolerance
    old, new = pairs.old[level], pairs.new[level]
    yaws = np.linspace(-np.pi, np.pi, _YAW_STEPS, endpoint=False)
    return _best_distinct([vote_at_yaw(old, new, yaw, tolerance) for yaw in yaws], pairs, tolerance)


def _best_distinct(trials: list[Array], pairs: Pairs, tolerance: float) -> list[Hypothesis]:
    """The winner and its rivals."""
    polished = [
        _polish(trial, pairs, tolerance) for trial in sorted(trials, key=lambda trial: -trial[0])[:6] if trial[0] >= 3
    ]
    return distinct(polished, tolerance)


def distinct(hypotheses: list[Hypothesis], tolerance: float) -> list[Hypothesis]:
    kept: list[Hypothesis] = []
    for hypothesis in sorted(hypotheses, key=lambda each: -each.votes):
        gaps = (separation(hypothesis.old_from_new, other.old_from_new) for other in kept)
        if all(metres > 2 * tolerance or radians > 0.1 for metres, radians in gaps):
            kept.append(hypothesis)
    return kept


def _polish(trial: Array, pairs: Pairs, tolerance: float) -> Hypothesis:
    """Least squares in yaw and shift on the pairs that agree."""
    pose = make_pose(rotation_exp(UP * trial[1]), (trial[2], trial[3], 0.0))
    for reach in (2.0, 1.4, 1.0):
        misses = transform(pose, pairs.new) - pairs.old
        agree = np.einsum("ij,ij->i", misses, misses) < (reach * tolerance) ** 2
        if agree.sum() < 3:
            break
        old, new = pairs.old[agree], pairs.new[agree]
        spread = (old - old.mean(axis=0)).T @ (new - new.mean(axis=0))
        rotation = rotation_exp(UP * math.atan2(spread[1, 0] - spread[0, 1], spread[0, 0] + spread[1, 1]))
        pose = make_pose(rotation, old.mean(axis=0) - rotation @ new.mean(axis=0))
    return Hypothesis(int(agree.sum()), pose)
