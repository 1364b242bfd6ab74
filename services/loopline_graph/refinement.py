"""Bundle adjustment of keyframes on the planes that they share, so that a wall seen twice becomes one wall."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, rotation_exp, skew
from loopline_shared.messages import Cloud
from loopline_shared.pointcloud.cell_planes import cells_of, fit_cell_planes
from loopline_shared.store.keyframe_log import KeyframeLog

MOST_KEYFRAMES = 4000  # memory and time grow with the count
_POINTS_PER_KEYFRAME, _PLANES_PER_KEYFRAME = 2000, 25
_REACH = 35.0  # metres, for a ground vehicle
_FEWEST_POINTS, _THICKEST = 15, 0.08
_POINT_SIGMA = 0.1  # far more than the noise, because a keyframe's points share their errors
_LEAST_GAIN = 0.002  # in thickness, on points that the adjustment did not see


class _Sample(NamedTuple):
    nodes: Array
    points: Array  # each in its keyframe's frame

    def placed(self, poses: Array) -> Array:
        return np.einsum("nij,nj->ni", poses[self.nodes, :3, :3], self.points) + poses[self.nodes, :3, 3]


def refine(
    log: KeyframeLog, poses: Array, nodes: Sequence[int], fetch: Callable[[Sequence[int]], list[Cloud | None]]
) -> Array | None:
    """New poses for a group's `nodes`, whose first stays fixed; None unless the map's planes get thinner."""
    sample = _sample(log, nodes, fetch)
    if len(sample.nodes) < 1000:
        return None
    cell = float(np.clip(np.median(np.linalg.norm(sample.points[::50], axis=1)) / 8, 0.5, 2.0))
    sample, plane_of = _on_planes(sample, poses, cell, _PLANES_PER_KEYFRAME * len(nodes))
    if len(plane_of) < 1000:
        return None
    held_out = np.arange(len(plane_of)) % 3 == 0
    used = _Sample(sample.nodes[~held_out], sample.points[~held_out])
    refined = _adjust(log, poses, nodes, used, plane_of[~held_out])
    check = _Sample(sample.nodes[held_out], sample.points[held_out])
    before, after = (_thickness(check.placed(each), plane_of[held_out]) for each in (poses, refined))
    return refined if after < (1 - _LEAST_GAIN) * before else None


def _sample(log: KeyframeLog, nodes: Sequence[int], fetch: Callable[[Sequence[int]], list[Cloud | None]]) -> _Sample:
    owners, points = [np.zeros(0, int)], [np.zeros((0, 3), np.float32)]
    for first in range(0, len(nodes), 200):
        for node, cloud in zip(nodes[first : first + 200], fetch(nodes[first : first + 200]), strict=True):
            if cloud is not None:
                reach = _REACH * log[node].range_scale
                near = cloud.points[np.einsum("ij,ij->i", cloud.points, cloud.points) < reach**2]
                points.append(near[:: max(len(near) // _POINTS_PER_KEYFRAME, 1)])
                owners.append(np.full(len(points[-1]), node))
    return _Sample(np.concatenate(owners), np.concatenate(points))


def _on_planes(sample: _Sample, poses: Array, cell: float, most: int) -> tuple[_Sample, Array]:
    """The points in flat voxels, sorted by voxel. Walls go before ground, of which there is always enough."""
    placed = sample.placed(poses)
    voxel_of = cells_of(placed, cell)
    kept = np.flatnonzero(np.bincount(voxel_of)[voxel_of] >= _FEWEST_POINTS)
    voxel_of = np.unique(voxel_of[kept], return_inverse=True)[1]
    if not len(kept):
        return sample, kept
    planes = fit_cell_planes(placed[kept], voxel_of)
    flat = np.flatnonzero((planes.variances[:, 0] < _THICKEST**2) & (planes.variances[:, 1] > (cell / 6) ** 2))
    luck = np.random.default_rng(0).random(len(flat)) * (0.3 + np.abs(planes.axes[flat, 2, 0]))
    chosen = np.flatnonzero(np.isin(voxel_of, flat[np.argsort(luck)[:most]]))
    chosen = chosen[np.argsort(voxel_of[chosen], kind="stable")]
    return _Sample(sample.nodes[kept[chosen]], sample.points[kept[chosen]]), np.unique(
        voxel_of[chosen], return_inverse=True
    )[1]


def _thickness(placed: Array, plane_of: Array) -> float:
    planes = fit_cell_planes(placed, plane_of)
    return float(np.sqrt(np.average(np.maximum(planes.variances[:, 0], 0), weights=planes.counts)))


def _adjust(log: KeyframeLog, poses: Array, nodes: Sequence[int], sample: _Sample, plane_of: Array) -> Array:
    """One Gauss-Newton step, with the planes eliminated. The graph has left too little error to need a second."""
    placed = sample.placed(poses)
    planes = fit_cell_planes(placed, plane_of)
    axes = planes.axes[plane_of]
    local = np.einsum("nij,ni->nj", axes, placed - planes.centres[plane_of])  # across the plane, then along it
    weights = 1 / np.sqrt(_POINT_SIGMA**2 + 4 * local[:, :1] ** 2)
    by_pose = _rows(
        np.hstack([np.cross(placed - poses[sample.nodes, :3, 3], axes[:, :, 0]), axes[:, :, 0]]) * weights,
        sample.nodes,
        len(poses),
    )
    by_plane = _rows(np.hstack([np.ones_like(weights), local[:, 1:]]) * weights, plane_of, len(planes.counts))
    # In its own axes a plane's three parameters are all but uncorrelated, and this makes them exactly so.
    blocks = (by_plane.T @ by_plane + 1e-6 * sparse.eye(by_plane.shape[1])).tobsr((3, 3))
    blocks.data = np.linalg.inv(np.linalg.cholesky(blocks.data)).transpose(0, 2, 1)
    by_plane = by_plane @ blocks.tocsr()
    shared, residuals = (by_pose.T @ by_plane).tocsr(), local[:, 0] * weights[:, 0]
    normal = by_pose.T @ by_pose - shared @ shared.T + _stiffness(log, poses, nodes)
    gradient = by_pose.T @ residuals - shared @ (by_plane.T @ residuals)
    solver = splu(normal.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    steps = -solver.solve(gradient).reshape(-1, 6)
    return np.array(
        [
            make_pose(rotation_exp(step[:3]) @ pose[:3, :3], pose[:3, 3] + step[3:])
            for step, pose in zip(steps, poses, strict=True)
        ]
    )


def _rows(values: Array, block_of: Array, blocks: int) -> sparse.csr_matrix:
    count, width = values.shape
    columns = (block_of[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_matrix((values.ravel(), columns, np.arange(count + 1) * width), (count, blocks * width))


def _stiffness(log: KeyframeLog, poses: Array, nodes: Sequence[int]) -> sparse.csr_matrix:
    """Resists changes to the motion between keyframes as odometry would, and to the whole as the graph would."""
    own = np.tile([1e2] * 3 + [1e-1] * 3, (len(poses), 1))
    own[nodes[0], 3:] = 1e10
    pairs = [(previous, node) for node in nodes if (previous := log.previous(node)) is not None]
    blocks = np.zeros((len(pairs), 2, 6, 6))
    for block, (a, b) in zip(blocks, pairs, strict=True):
        whiten = np.linalg.inv(np.linalg.cholesky(log[b].motion_covariance)) @ np.kron(np.eye(2), poses[b, :3, :3].T)
        carry = np.eye(6)
        carry[3:, :3] = -skew(poses[b, :3, 3] - poses[a, :3, 3])
        block[:] = -whiten @ carry, whiten
    shape = (6 * len(pairs), 6 * len(poses))
    motions = sparse.bsr_matrix(
        (blocks.reshape(-1, 6, 6), np.ravel(pairs), np.arange(len(pairs) + 1) * 2), shape
    ).tocsr()
    return motions.T @ motions + sparse.diags(own.ravel())
