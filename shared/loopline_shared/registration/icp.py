"""Registers a rigid cloud to a voxel map by point-to-plane ICP, from coarse to fine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, rotation_exp, transform
from loopline_shared.kernels.normal_equations import sum_of_squares
from loopline_shared.kernels.residuals import RESIDUAL, plane_rows
from loopline_shared.pointcloud.voxel_map import VoxelMap
from loopline_shared.registration.fitness import Fitness
from loopline_shared.registration.thresholds import ICP

_DAMPING = np.diag([ICP.rotation_damping] * 3 + [ICP.translation_damping] * 3)


class Registration(NamedTuple):
    """Holds the pose that ICP found, with the residuals and the fitness of its last iteration."""

    map_from_cloud: Array  # (4, 4)
    rows: Array  # (M, ROW), of the last iteration; see kernels/residuals.py
    fitness: Fitness


def register(points: Array, target: VoxelMap, guess: Array, widths: Sequence[float], steps: int = 4) -> Registration:
    """Refines `guess`, a (4, 4) map_from_cloud, in one stage for each of `widths`.

    points: (N, 3), metres, in the cloud's frame.
    widths: the error that each stage expects, in metres. It selects the voxel sizes and widens the robust kernel.
    steps: the most iterations in a stage.
    """
    pose = guess
    points = points.astype(np.float64)
    times = np.zeros(len(points), np.float32)
    for width in widths:
        for _ in range(steps):
            in_map = transform(pose, points)
            origin = pose[:3, 3].copy()
            matches = target.match(in_map, width)
            rows, normals = plane_rows(in_map, times, origin, matches, float(width), 0.0)
            rotation, translation = _solve_step(rows, width)
            pose = make_pose(rotation_exp(rotation) @ pose[:3, :3], origin + translation)
            if _has_converged(rotation, translation, width):
                break
    return Registration(pose, rows, Fitness.of(len(points), normals))


def _solve_step(rows: Array, width: float) -> tuple[Array, Array]:
    """Solves the damped normal equations (equation 15 of docs/estimator.md) for a rotation and a translation."""
    normal = sum_of_squares(rows)
    damping = _DAMPING / max(width, ICP.least_damping_width) ** 2
    step = -np.linalg.solve(normal[:6, :6] + damping, normal[:6, RESIDUAL])
    return step[:3], step[3:]


def _has_converged(rotation: Array, translation: Array, width: float) -> bool:
    motion = ICP.typical_range * np.abs(rotation).max() + np.abs(translation).max()
    return motion < ICP.converged_share * width + ICP.converged_step
