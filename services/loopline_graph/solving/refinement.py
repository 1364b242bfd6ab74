"""Bundle-adjusts keyframes on the planes that they share, so that a wall seen twice becomes one wall."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from loopline_graph.solving.thresholds import REFINEMENT
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, rotation_exp, skew
from loopline_shared.pointcloud.cell_planes import cells_of, fit_cell_planes
from loopline_shared.store.cloud_cache import Fetch
from loopline_shared.store.keyframe_log import KeyframeLog


class _KeyframePoints(NamedTuple):
    """Holds points from many keyframes, each with the keyframe that saw it."""

    owners: Array  # (M,) places in the list of keyframes
    points: Array  # (M, 3) metres, each in its keyframe's LiDAR frame

    def take(self, selection: Array) -> "_KeyframePoints":
        """Returns the points that `selection`, a mask (M,) or indices, picks."""
        return _KeyframePoints(self.owners[selection], self.points[selection])

    def in_map(self, poses: Array) -> Array:
        """Returns the points (M, 3) in the map frame, given every keyframe's map_from_lidar (N, 4, 4)."""
        return np.einsum("nij,nj->ni", poses[self.owners, :3, :3], self.points) + poses[self.owners, :3, 3]


def refine(log: KeyframeLog, poses: Array, nodes: Sequence[int], fetch: Fetch, is_fixed: Array) -> Array | None:
    """Returns the map_from_lidar `poses` (N, 4, 4) of N rising `nodes`, adjusted where `is_fixed` (N,) is false.

    If none is fixed, the first keeps its position. Returns None unless the planes get thinner on points that the
    adjustment did not use.
    """
    sample = _sample(log, nodes, fetch)
    if len(sample.owners) < REFINEMENT.least_points:
        return None
    median_range = np.median(np.linalg.norm(sample.points[:: REFINEMENT.range_stride], axis=1))
    cell = float(np.clip(median_range / REFINEMENT.cells_per_range, REFINEMENT.least_cell, REFINEMENT.most_cell))
    sample, plane_of = _on_planes(sample, poses, cell, REFINEMENT.planes_per_keyframe * len(nodes))
    if len(plane_of) < REFINEMENT.least_points:
        return None
    held_out = np.arange(len(plane_of)) % REFINEMENT.held_out_stride == 0
    refined = _adjust(
        poses, _prior_information(log, poses, nodes, is_fixed), sample.take(~held_out), plane_of[~held_out]
    )
    check = sample.take(held_out)
    before = _thickness(check.in_map(poses), plane_of[held_out])
    after = _thickness(check.in_map(refined), plane_of[held_out])
    return refined if after < (1 - REFINEMENT.least_gain) * before else None


def _sample(log: KeyframeLog, nodes: Sequence[int], fetch: Fetch) -> _KeyframePoints:
    """Samples the near points of each node's cloud."""
    scales = log.range_scales(nodes)
    owners = [np.zeros(0, int)]
    points = [np.zeros((0, 3), np.float32)]
    for first in range(0, len(nodes), REFINEMENT.fetch_batch):
        batch = nodes[first : first + REFINEMENT.fetch_batch]
        for place, cloud in enumerate(fetch(batch), first):
            if cloud is not None:
                most_range = REFINEMENT.most_range * scales[place]
                near = cloud.points[np.einsum("ij,ij->i", cloud.points, cloud.points) < most_range**2]
                points.append(near[:: max(len(near) // REFINEMENT.points_per_keyframe, 1)])
                owners.append(np.full(len(points[-1]), place))
    return _KeyframePoints(np.concatenate(owners), np.concatenate(points))


def _on_planes(sample: _KeyframePoints, poses: Array, cell: float, most_planes: int) -> tuple[_KeyframePoints, Array]:
    """Returns the points in planar cells of the map, sorted by cell, and each one's plane number (M,).

    `poses` (N, 4, 4) are map_from_lidar. Walls are preferred to ground, of which there is always enough.
    """
    points = sample.in_map(poses)
    cell_of = cells_of(points, cell)
    kept = np.flatnonzero(np.bincount(cell_of)[cell_of] >= REFINEMENT.least_cell_points)
    if not len(kept):
        return sample, kept
    cell_of = np.unique(cell_of[kept], return_inverse=True)[1]
    planes = fit_cell_planes(points[kept], cell_of)
    is_flat = planes.variances[:, 0] < REFINEMENT.most_thickness**2
    is_wide = planes.variances[:, 1] > (cell / REFINEMENT.cell_per_width) ** 2
    planar = np.flatnonzero(is_flat & is_wide)
    normal_z = np.abs(planes.axes[planar, 2, 0])
    ranks = np.random.default_rng(0).random(len(planar)) * (REFINEMENT.wall_rank_offset + normal_z)
    chosen = np.flatnonzero(np.isin(cell_of, planar[np.argsort(ranks)[:most_planes]]))
    chosen = chosen[np.argsort(cell_of[chosen], kind="stable")]
    plane_of = np.unique(cell_of[chosen], return_inverse=True)[1]
    return sample.take(kept[chosen]), plane_of


def _thickness(points: Array, plane_of: Array) -> float:
    """Returns the RMS distance in metres of map-frame `points` (M, 3) from their planes `plane_of` (M,)."""
    planes = fit_cell_planes(points, plane_of)
    return float(np.sqrt(np.average(np.maximum(planes.variances[:, 0], 0), weights=planes.counts)))


def _adjust(poses: Array, prior: sparse.csr_matrix, sample: _KeyframePoints, plane_of: Array) -> Array:
    """Returns the map_from_lidar `poses` (N, 4, 4) after one Gauss-Newton step; the graph leaves no need for two.

    `prior` (6N, 6N) is information on the poses, and `plane_of` (M,) numbers each point's plane. The planes are
    eliminated by the Schur complement.
    """
    by_pose, by_plane, residuals = _linearize(poses, sample, plane_of)
    coupling = (by_pose.T @ by_plane).tocsr()
    hessian = by_pose.T @ by_pose - coupling @ coupling.T + prior
    gradient = by_pose.T @ residuals - coupling @ (by_plane.T @ residuals)
    solver = splu(hessian.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    steps = -solver.solve(gradient).reshape(-1, 6)
    return np.array(
        [
            make_pose(rotation_exp(step[:3]) @ pose[:3, :3], pose[:3, 3] + step[3:])
            for step, pose in zip(steps, poses, strict=True)
        ]
    )


def _linearize(
    poses: Array, sample: _KeyframePoints, plane_of: Array
) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array]:
    """Returns the Jacobians by the poses (M, 6N) and by the P planes (M, 3P), and the weighted residuals (M,).

    The arguments are those of `_adjust`.
    """
    points = sample.in_map(poses)
    planes = fit_cell_planes(points, plane_of)
    axes = planes.axes[plane_of]
    normals = axes[:, :, 0]
    local = np.einsum("nij,ni->nj", axes, points - planes.centres[plane_of])  # along the normal, then in the plane
    weights = 1 / np.sqrt(REFINEMENT.point_sigma**2 + REFINEMENT.residual_variance_factor * local[:, :1] ** 2)
    by_rotation = np.cross(points - poses[sample.owners, :3, 3], normals)
    by_pose = _block_rows(np.hstack([by_rotation, normals]) * weights, sample.owners, len(poses))
    by_plane = _block_rows(np.hstack([np.ones_like(weights), local[:, 1:]]) * weights, plane_of, len(planes.counts))
    # Whitening each plane's three parameters makes their block of the Hessian the identity.
    whitening = (by_plane.T @ by_plane + 1e-6 * sparse.eye(by_plane.shape[1])).tobsr((3, 3))
    whitening.data = np.linalg.inv(np.linalg.cholesky(whitening.data)).transpose(0, 2, 1)
    return by_pose, by_plane @ whitening.tocsr(), local[:, 0] * weights[:, 0]


def _block_rows(values: Array, block_of: Array, blocks: int) -> sparse.csr_matrix:
    """Returns a matrix (M, blocks * K) with each row of `values` (M, K) in the column block `block_of` (M,)."""
    count, width = values.shape
    columns = (block_of[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_matrix((values.ravel(), columns, np.arange(count + 1) * width), (count, blocks * width))


def _prior_information(log: KeyframeLog, poses: Array, nodes: Sequence[int], is_fixed: Array) -> sparse.csr_matrix:
    """Returns the information (6N, 6N) of odometry and of a weak prior on the map_from_lidar `poses` (N, 4, 4)."""
    per_pose = [REFINEMENT.rotation_information] * 3 + [REFINEMENT.translation_information] * 3
    diagonal = np.tile(per_pose, (len(poses), 1))
    diagonal[is_fixed if is_fixed.any() else (0, slice(3, 6))] = REFINEMENT.fixed_information
    places = {node: place for place, node in enumerate(nodes)}
    pairs = [(places[before], b) for b, node in enumerate(nodes) if (before := log.previous(node)) in places]
    keyframes = log.keyframes(nodes)
    blocks = np.zeros((len(pairs), 2, 6, 6))
    for block, (a, b) in zip(blocks, pairs, strict=True):
        covariance = keyframes[b].motion_covariance * max(keyframes[b].index - keyframes[a].index, 1)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)) @ np.kron(np.eye(2), poses[b, :3, :3].T)
        a_to_b = np.eye(6)
        a_to_b[3:, :3] = -skew(poses[b, :3, 3] - poses[a, :3, 3])
        block[0] = -whiten @ a_to_b
        block[1] = whiten
    shape = (6 * len(pairs), 6 * len(poses))
    row_starts = np.arange(len(pairs) + 1) * 2
    odometry = sparse.bsr_matrix((blocks.reshape(-1, 6, 6), np.ravel(pairs), row_starts), shape).tocsr()
    return odometry.T @ odometry + sparse.diags(diagonal.ravel())
