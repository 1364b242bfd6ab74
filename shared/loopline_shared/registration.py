"""Rigid point-to-plane registration against a voxel map, coarse to fine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry import make_pose, rotation_exp, transform
from loopline_shared.kernels import residuals
from loopline_shared.voxel_map import VoxelMap, level_of


class Registration(NamedTuple):
    map_from_cloud: Array
    information: Array  # rotation then translation, in the cloud's frame
    support: float  # how firmly agreeing points hold the weakest direction: the count of points that face it
    inlier_share: float


def register(
    points: Array, target: VoxelMap, guess: Array, widths: Sequence[float], iterations: int = 4
) -> Registration:
    """`widths` are the errors, in metres, that each stage expects; a stage uses no voxel much smaller than that."""
    pose, points = guess, points.astype(np.float64)
    times, lifts = np.zeros(len(points), np.float32), np.zeros(points.shape, np.float32)
    buffer = np.zeros((len(points), residuals.ROW), np.float32)
    rows, normal = buffer[:0], np.zeros((residuals.ROW, residuals.ROW))
    for width in widths:
        finest = min(max(level_of(max(3 * width, 1e-3)), target.levels[0]), target.levels[-1])
        for _ in range(iterations):
            placed = transform(pose, points)
            matches = target.match(placed, range(finest, target.levels.stop))
            rows = buffer[: residuals.plane_rows(placed, times, lifts, pose[:3, 3].copy(), 0.0, matches, width, 0.0, buffer)]
            normal = (rows.T @ rows).astype(np.float64)
            damping = np.diag([100.0] * 3 + [1.0] * 3) / max(width, 0.05) ** 2 * 0.1
            step = -np.linalg.solve(normal[:6, :6] + damping, normal[:6, residuals.RESIDUAL])
            pose = make_pose(rotation_exp(step[:3]) @ pose[:3, :3], pose[:3, 3] + step[3:])
            if 10 * np.abs(step[:3]).max() + np.abs(step[3:]).max() < 0.05 * width + 1e-3:
                break
    to_cloud = np.kron(np.eye(2), pose[:3, :3].T)
    agreeing = rows[rows[:, residuals.WEIGHT] > 0.6, residuals.SHIFT : residuals.SHIFT + 3]
    normals = agreeing / np.linalg.norm(agreeing, axis=1, keepdims=True)
    support = float(np.linalg.eigvalsh(normals.T @ normals)[0])
    return Registration(pose, to_cloud @ normal[:6, :6] @ to_cloud.T, support, len(agreeing) / max(len(points), 1))
