"""Builds the graph's factors. Its variables are the keyframes' map_from_lidar, keyed by node.

Information matrices are (6, 6) in the frame of the pose itself, with rotation (rad) before translation (m).
"""

import math

import gtsam
import numpy as np

from loopline_graph.gnss import GnssMeasurement
from loopline_graph.solver import Factor
from loopline_graph.thresholds import FACTORS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.messages import Keyframe, Loop


def odometry(a: int, b: int, earlier: Keyframe, later: Keyframe) -> Factor:
    """Ties consecutive keyframes of a run by their odometry: equation G1 of docs/estimator.md."""
    a_from_b = invert(earlier.odom_from_lidar) @ later.odom_from_lidar
    steps = max(later.index - earlier.index, 1)  # more than one if a spooled keyframe was damaged
    return _between(a, b, a_from_b, np.linalg.inv(later.motion_covariance * steps + 1e-12 * np.eye(6)))


def loop(found: Loop, *, robust: bool = True) -> Factor:
    """Ties the two ends of a loop: equation G2 of docs/estimator.md."""
    return _between(found.node_a, found.node_b, found.a_from_b, found.information, robust=robust)


def gravity(node: int, up: Array, filter_sigma: float) -> Factor:
    """Levels a node by the filter's `up` (3,), a unit vector in the LiDAR frame: equation G3 of docs/estimator.md."""
    return attitude(node, up, math.hypot(FACTORS.gravity_sigma, FACTORS.gravity_sigma_factor * filter_sigma))


def attitude(node: int, up: Array, sigma: float) -> Factor:
    """Holds `up` (3,), a unit vector in the LiDAR frame, on the map's z axis within `sigma` radians."""
    return gtsam.AttitudeFactorPose3(node, gtsam.Unit3(UP), gtsam.noiseModel.Isotropic.Sigma(2, sigma), gtsam.Unit3(up))


def gnss(measurement: GnssMeasurement) -> Factor:
    """Holds the antenna at its measured position: equation G4 of docs/estimator.md."""
    kernel = gtsam.noiseModel.mEstimator.Cauchy.Create(FACTORS.gnss_cauchy)
    noise = gtsam.noiseModel.Robust.Create(kernel, gtsam.noiseModel.Diagonal.Sigmas(measurement.sigma))
    return gtsam.GPSFactorArm(measurement.node, measurement.position, measurement.lever_arm, noise)


def height(node: int, pose: Array) -> Factor:
    """Holds a node at the height of `pose` (4, 4), its map_from_lidar: equation G5 of docs/estimator.md."""
    sigmas = np.array([FACTORS.height_free_sigma, FACTORS.height_free_sigma, FACTORS.height_sigma])
    return gtsam.GPSFactor(node, pose[:3, 3], gtsam.noiseModel.Diagonal.Sigmas(sigmas))


def shared_ground(a: int, b: int, earlier: Keyframe, later: Keyframe) -> Factor | None:
    """Makes two keyframes' ground planes coincide in tilt and height: equation G6 of docs/estimator.md.

    Returns None if either has no ground plane, or if odometry says that they are different surfaces.
    """
    if earlier.ground is None or later.ground is None:
        return None
    a_from_b = invert(earlier.odom_from_lidar) @ later.odom_from_lidar
    earlier_plane = earlier.ground @ a_from_b  # in b's frame
    earlier_normal, normal = earlier_plane[:3], later.ground[:3]
    rise = later.ground[3] - earlier_plane[3]
    if earlier_normal @ normal < math.cos(FACTORS.same_ground_angle) or abs(rise) > FACTORS.same_ground_height:
        return None
    along_normal = np.outer(normal, normal)
    information = FACTORS.ground_free_information * np.eye(6)
    information[:3, :3] += (np.eye(3) - along_normal) / FACTORS.ground_tilt_sigma**2
    information[3:, 3:] += along_normal / FACTORS.ground_height_sigma**2
    correction = make_pose(rotation_between(normal, earlier_normal), earlier_normal * rise)
    return _between(a, b, a_from_b @ correction, information)


def anchor(node: int, pose: Array, tilt_sigma: float, yaw_sigma: float, translation_sigma: float) -> Factor:
    """Holds a node at `pose` (4, 4), its map_from_lidar: equation G7 of docs/estimator.md."""
    vertical = np.outer(pose[2, :3], pose[2, :3])
    information = np.eye(6) / translation_sigma**2
    information[:3, :3] = vertical / yaw_sigma**2 + (np.eye(3) - vertical) / tilt_sigma**2
    return gtsam.PriorFactorPose3(node, gtsam.Pose3(pose), gtsam.noiseModel.Gaussian.Information(information))


def _between(a: int, b: int, a_from_b: Array, information: Array, *, robust: bool = False) -> Factor:
    """Ties two nodes by `a_from_b` (4, 4), whose `information` (6, 6) is in b's frame."""
    noise = gtsam.noiseModel.Gaussian.Information((information + information.T) / 2)
    if robust:
        noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(FACTORS.loop_huber), noise)
    return gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(a_from_b), noise)
