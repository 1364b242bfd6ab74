"""Bundle-adjusts keyframes on the planes that they share, so that a wall seen twice becomes one wall."""

from collections.abc import Iterator, Sequence

import numpy as np

from loopline_graph.solving.banded import BandedSystem
from loopline_graph.solving.plane_points import PlanePoints, run_starts, sort_stably
from loopline_graph.solving.thresholds import REFINEMENT
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp, skew
from loopline_shared.store.cloud_cache import Fetch
from loopline_shared.store.keyframe_log import KeyframeLog


def refine(log: KeyframeLog, poses: Array, nodes: Sequence[int], fetch: Fetch, is_fixed: Array) -> Array | None:
    """Returns the map_from_lidar `poses` (N, 4, 4) of N rising `nodes`, adjusted where `is_fixed` (N,) is false.

    If none is fixed, the first keeps its position. Returns None unless the planes get thinner on points that the
    adjustment did not use.
    """
    sample = _on_planes(list(_sample(log, nodes, fetch)), poses)
    if sample is None:
        return None
    held_out = np.zeros(len(sample.owners), bool)
    held_out[:: REFINEMENT.held_out_stride] = True
    try:
        steps = _adjust(poses, sample.where(~held_out), list(_odometry(log, poses, nodes)), is_fixed)
    except np.linalg.LinAlgError:  # the graph's own poses then stand
        return None
    rotations, refined = np.array([rotation_exp(step[:3]) for step in steps]), poses.copy()
    refined[:, :3, :3] = rotations @ poses[:, :3, :3]
    refined[:, :3, 3] += steps[:, 3:]
    check = sample.where(held_out)
    before, after = _thickness(check, poses), _thickness(check.turned(rotations), refined)
    return refined if after < (1 - REFINEMENT.least_gain) * before else None


def _sample(log: KeyframeLog, nodes: Sequence[int], fetch: Fetch) -> Iterator[Array]:
    """Yields a sample (3, K) of the near points of each node's cloud, in metres in its LiDAR frame."""
    scales = log.range_scales(nodes)
    for first in range(0, len(nodes), REFINEMENT.fetch_batch):
        for place, cloud in enumerate(fetch(nodes[first : first + REFINEMENT.fetch_batch]), first):
            points = np.zeros((0, 3), np.float32) if cloud is None else cloud.points
            squared_ranges = np.square(points) @ np.ones(3, np.float32)
            near = np.flatnonzero(squared_ranges < float(REFINEMENT.most_range * scales[place]) ** 2)
            yield points.take(near[:: max(len(near) // REFINEMENT.points_per_keyframe, 1)], axis=0).T


def _cell_size(clouds: Sequence[Array]) -> float:
    """Returns the side in metres of the cells for these clouds, each (3, K)."""
    firsts = np.cumsum([0, *(cloud.shape[1] for cloud in clouds[:-1])])
    stride = REFINEMENT.range_stride
    sparse = np.hstack([cloud[:, -first % stride :: stride] for cloud, first in zip(clouds, firsts, strict=True)])
    median_range = np.median(np.linalg.norm(sparse, axis=0))
    return float(np.clip(median_range / REFINEMENT.cells_per_range, REFINEMENT.least_cell, REFINEMENT.most_cell))


def _on_planes(clouds: Sequence[Array], poses: Array) -> PlanePoints | None:
    """Returns the points of the `clouds` (3, K) that lie in planar cells of the map, or None if they are too few.

    `poses` (N, 4, 4) are map_from_lidar. Walls are preferred to ground, of which there is always enough.
    """
    if sum(cloud.shape[1] for cloud in clouds) < REFINEMENT.least_points:
        return None
    cell = _cell_size(clouds)
    sample = PlanePoints.by_cell(clouds, poses, cell)
    filled = np.flatnonzero(sample.counts >= REFINEMENT.least_cell_points)
    if not len(filled):
        return None
    fits = [batch.fit(poses[:, :3, 3])[0] for batch in sample.in_batches(filled, REFINEMENT.fitting_batch)]
    variances, axes = np.concatenate([each.variances for each in fits]), np.concatenate([each.axes for each in fits])
    is_flat = variances[:, 0] < REFINEMENT.most_thickness**2
    is_wide = variances[:, 1] > (cell / REFINEMENT.cell_per_width) ** 2
    planar = np.flatnonzero(is_flat & is_wide)
    ranks = np.random.default_rng(0).random(len(planar)) * (REFINEMENT.wall_rank_offset + np.abs(axes[planar, 2, 0]))
    chosen = sample.of_planes(np.sort(filled[planar[np.argsort(ranks)[: REFINEMENT.planes_per_keyframe * len(poses)]]]))
    return chosen if len(chosen.owners) >= REFINEMENT.least_points else None


def _thickness(sample: PlanePoints, poses: Array) -> float:
    """Returns the RMS distance in metres of the points from their planes, given each map_from_lidar (N, 4, 4)."""
    planes = sample.fit(poses[:, :3, 3])[0]
    return float(np.sqrt(np.average(np.maximum(planes.variances[:, 0], 0), weights=planes.counts)))


def _adjust(poses: Array, sample: PlanePoints, odometry: Sequence[tuple[Array, Array]], is_fixed: Array) -> Array:
    """Returns one Gauss-Newton step (N, 6) for the map_from_lidar `poses` (N, 4, 4); the graph leaves no need for two.

    A step is a rotation about the LiDAR and then a translation, both along the map's axes.
    """
    # Planes that were first seen at about one time are seen by about the same few keyframes.
    by_time = np.argsort(sample.owners[sample.starts], kind="stable")
    batches = list(sample.in_batches(by_time, REFINEMENT.eliminating_batch))
    viewers = [np.flatnonzero(np.bincount(batch.owners)) for batch in batches]
    system = BandedSystem(len(poses), [*viewers, *(pair for pair, _ in odometry)])
    for batch, places in zip(batches, viewers, strict=True):
        system.add(places, *_without_planes(batch, poses[:, :3, 3], places))
    for pair, information in odometry:
        system.add(pair, information, np.zeros(12))
    for place, diagonal in enumerate(_weak_prior(is_fixed)):
        system.add(np.array([place]), np.diag(diagonal), np.zeros(6))
    return system.solve()


def _without_planes(sample: PlanePoints, positions: Array, viewers: Array) -> tuple[Array, Array]:
    """Returns the Hessian (6K, 6K) and the gradient (6K,) on the sample's K rising `viewers`.

    `positions` (N, 3) are of all the keyframes. The planes are eliminated by the Schur complement.
    """
    by_pose, by_plane, residuals = _linearize(sample, positions)
    planes, count = len(sample.counts), len(viewers)
    plane_of, viewer_of = np.repeat(np.arange(planes), sample.counts), np.searchsorted(viewers, sample.owners)
    pairs = run_starts(plane_of * count + viewer_of)
    coupling = np.zeros((planes, 3, count, 6))
    sums = np.add.reduceat(by_plane[:, None] * by_pose, pairs, axis=2)
    coupling[plane_of[pairs], :, viewer_of[pairs]] = sums.transpose(2, 0, 1)
    # Whitening each plane's three parameters makes their block of the Hessian the identity.
    own = np.add.reduceat(by_plane[:, None] * np.vstack([by_plane, residuals]), sample.starts, axis=2)
    whitening = np.linalg.inv(np.linalg.cholesky(own[:, :3].transpose(2, 0, 1) + 1e-6 * np.eye(3)))
    whitened = (whitening @ coupling.reshape(planes, 3, -1)).reshape(3 * planes, -1)
    hessian = -(whitened.T @ whitened)
    gradient = -np.einsum("pij,jp->pi", whitening, own[:, 3]).ravel() @ whitened

    by_viewer, order = sort_stably(viewer_of)
    rows = np.vstack([by_pose, residuals]).take(order, axis=1)
    direct = np.array([each @ each.T for each in np.split(rows, run_starts(by_viewer)[1:], axis=1)])
    hessian.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)] += direct[:, :6, :6]
    return hessian, gradient + direct[:, :6, 6].ravel()


def _linearize(sample: PlanePoints, positions: Array) -> tuple[Array, Array, Array]:
    """Returns each point's weighted derivatives by its pose (6, M) and by its plane (3, M), and its residual (M,)."""
    planes, centred = sample.fit(positions)
    axes = np.repeat(planes.axes.transpose(2, 1, 0), sample.counts, axis=2)
    local = np.einsum("jim,im->jm", axes, centred)  # along the normal, then in the plane
    weights = 1 / np.sqrt(REFINEMENT.point_sigma**2 + REFINEMENT.residual_variance_factor * local[0] ** 2)
    normals = axes[0] * weights
    by_pose = np.vstack([np.cross(sample.rays, normals, axis=0), normals])
    return by_pose, np.vstack([weights, local[1:] * weights]), local[0] * weights


def _weak_prior(is_fixed: Array) -> Array:
    """Returns the diagonal information (N, 6) that holds each pose where the graph put it."""
    per_pose = [REFINEMENT.rotation_information] * 3 + [REFINEMENT.translation_information] * 3
    diagonal = np.tile(per_pose, (len(is_fixed), 1))
    diagonal[is_fixed if is_fixed.any() else (0, slice(3, 6))] = REFINEMENT.fixed_information
    return diagonal


def _odometry(log: KeyframeLog, poses: Array, nodes: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """Yields the places (2,) of each two consecutive keyframes, and odometry's information (12, 12) on their steps."""
    places, keyframes = {node: place for place, node in enumerate(nodes)}, log.keyframes(nodes)
    pairs = [(places[before], b) for b, node in enumerate(nodes) if (before := log.previous(node)) in places]
    for a, b in pairs:
        covariance = keyframes[b].motion_covariance * max(keyframes[b].index - keyframes[a].index, 1)
        to_b = poses[b, :3, :3].T
        motion = np.zeros((6, 12))  # its change in b's frame, by the two steps
        motion[:3, :3] = motion[3:, 3:6] = -to_b
        motion[:3, 6:9] = motion[3:, 9:] = to_b
        motion[3:, :3] = to_b @ skew(poses[b, :3, 3] - poses[a, :3, 3])
        yield np.array([a, b]), motion.T @ np.linalg.solve(covariance, motion)
