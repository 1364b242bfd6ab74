"""Ties keyframes by the ground that they share: equation G6 of docs/estimator.md.

Gravity and not odometry says whether the ground is one plane, so a flat floor takes out drift that a hill would hide.
"""

import numpy as np

from loopline_graph.keyframes import connect_keyframes
from loopline_graph.solving.thresholds import GROUND
from loopline_graph.submaps.structure import SubmapGraph
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose, rotation_between
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Keyframe


def add_ground(graph: SubmapGraph, node: int) -> None:
    """Ties a node to the earlier one of its run whose ground says most about odometry's drift, if there is any."""
    nodes = [node, *graph.log.neighbours(node, range(-1, -GROUND.longest_span - 1, -1))]
    keyframes = graph.log.keyframes(nodes)
    found = [index for index, each in enumerate(keyframes) if each.ground is not None]
    if found[:1] != [0] or len(found) < 2:
        return
    poses = np.array([keyframes[index].odom_from_lidar for index in found])
    planes = np.array([keyframes[index].ground for index in found])
    step_variances = np.array([each.motion_covariance[3:, 3:] for each in keyframes]) @ planes[0, :3] @ planes[0, :3]
    count = _before_first_step(poses, planes, np.diff(np.append(0, step_variances.cumsum())[found]))
    variances = _tilt_variances(_slopes([keyframes[index] for index in found[:count]], poses[:count], planes[:count]))
    spans = np.array(found[:count])
    best = int(np.argmax((spans >= GROUND.shortest_span) * spans**2 / variances))
    earlier = nodes[found[best]]
    if graph.submap_of(earlier) is not graph.submap_of(node):
        shared = _shared_ground(invert(poses[best]) @ poses[0], planes[best], planes[0], variances[best])
        connect_keyframes(graph, earlier, node, shared, "ground")


def _before_first_step(poses: Array, planes: Array, odometry_variances: Array) -> int:
    """Counts the keyframes, newest first, up to a kerb, a stair or a lift: a rise that odometry's error cannot be.

    poses: (N, 4, 4), odom_from_lidar.
    planes: (N, 4), each in its own frame.
    odometry_variances: (N - 1,), square metres of height from each to the next.
    """
    normals = np.einsum("nij,nj->ni", poses[:, :3, :3], planes[:, :3])
    steps = np.diff(poses[:, :3, 3], axis=0)
    rises = np.abs(np.einsum("ij,ij->i", normals[1:] + normals[:-1], steps) / 2 - np.diff(planes[:, 3]))
    is_step = rises > np.minimum(
        GROUND.gate * np.sqrt(GROUND.height_sigma**2 + odometry_variances), GROUND.highest_slip
    )
    return int(np.argmax(np.append(is_step, True))) + 1


def _slopes(keyframes: list[Keyframe], poses: Array, planes: Array) -> Array:
    """Returns the planes' normals, (N, 3), in the odom frame, less the vertical if all the keyframes measured it."""
    has_gravity = all(each.up is not None and each.up_epoch == keyframes[0].up_epoch for each in keyframes)
    leans = planes[:, :3] - (np.array([each.up for each in keyframes]) if has_gravity else 0)
    return np.einsum("nij,nj->ni", poses[:, :3, :3], leans)


def _tilt_variances(slopes: Array) -> Array:
    """Returns the variance, (N,), of the tilt between the first plane and each, from the relief between them.

    All the factors over one hill share its error, so the relief counts once for each of them.
    """
    counts = np.arange(1, len(slopes) + 1)
    means = slopes.cumsum(axis=0) / counts[:, None]
    scatter = np.square(slopes).sum(axis=1).cumsum() / counts - np.square(means).sum(axis=1)
    # A few keyframes on a hill differ as little as many on a floor, so what counts as flat grows with their number.
    flat = GROUND.flat_scatter * counts / GROUND.longest_span
    flat[np.hypot(means[:, 0], means[:, 1]) > GROUND.steepest_floor] = 0
    roughness = np.square(np.diff(slopes, axis=0, prepend=slopes[:1])).sum(axis=1).cumsum() / counts
    relief = np.maximum(scatter - flat**2, 0) + np.maximum(roughness - GROUND.tilt_sigma**2, 0)
    return GROUND.tilt_sigma**2 + GROUND.relief_factor**2 * counts * relief


def _shared_ground(a_from_b: Array, plane_a: Array, plane_b: Array, tilt_variance: float) -> UncertainPose:
    """Returns the pose near odometry's `a_from_b`, (4, 4), that makes two keyframes' planes, (4,), coincide."""
    moved = plane_a @ a_from_b  # in b's frame
    along_normal = np.outer(plane_b[:3], plane_b[:3])
    height_variance = GROUND.height_sigma**2 + tilt_variance * a_from_b[:3, 3] @ a_from_b[:3, 3]
    information = GROUND.free_information * np.eye(6)
    information[:3, :3] += (np.eye(3) - along_normal) / tilt_variance
    information[3:, 3:] += along_normal / height_variance
    correction = make_pose(rotation_between(plane_b[:3], moved[:3]), moved[:3] * (plane_b[3] - moved[3]))
    return UncertainPose(a_from_b @ correction, np.linalg.inv(information))
