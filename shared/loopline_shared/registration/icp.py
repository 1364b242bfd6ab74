"""Rigid point-to-plane registration against a voxel map, coarse to fine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, rotation_exp, transform
from loopline_shared.kernels.residuals import RESIDUAL, plane_rows
from loopline_shared.kernels.voxels import BEAM_JACOBIAN_ROW
from loopline_shared.pointcloud.voxel_map import VoxelMap
from loopline_shared.registration.fitness import Fitness

_NO_BEAM_JACOBIANS, _NO_BEAM_INTRINSICS = np.zeros((0, BEAM_JACOBIAN_ROW), np.float32), np.zeros(3)
_DAMPING = np.diag([10.0] * 3 + [0.1] * 3)  # holds a direction that the scene leaves free


class Registration(NamedTuple):
    map_from_cloud: Array
    rows: Array  # of the last iteration; see kernels.residuals
    fitness: Fitness


def register(points: Array, target: VoxelMap, guess: Array, widths: Sequence[float], steps: int = 4) -> Registration:
    """`widths` are the errors, in metres, that the stages expect."""
    pose, points, times = guess, points.astype(np.float64), np.zeros(len(points), np.float32)
    for width in widths:
        for _ in range(steps):
            placed, origin = transform(pose, points), pose[:3, 3].copy()
            matches = target.match(placed, width)
            rows, facing = plane_rows(
                placed, times, _NO_BEAM_JACOBIANS, origin, _NO_BEAM_INTRINSICS, matches, float(width), 0.0
            )
            normal = (rows.T @ rows).astype(np.float64)
            step = -np.linalg.solve(normal[:6, :6] + _DAMPING / max(width, 0.05) ** 2, normal[:6, RESIDUAL])
            pose = make_pose(rotation_exp(step[:3]) @ pose[:3, :3], origin + step[3:])
            if 10 * np.abs(step[:3]).max() + np.abs(step[3:]).max() < 0.1 * width + 2e-3:
                break
    return Registration(pose, rows, Fitness.of(len(points), facing))
