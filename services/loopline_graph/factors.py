"""The kinds of factor. The variables are the keyframes' map_from_lidar, keyed by node."""

import math

import gtsam
import numpy as np

from loopline_graph.solver import Factor
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.messages import Keyframe, Loop

_HUBER = 3.0  # loops are vetted before they enter; a kernel that gives up on large errors would ignore the best ones
_GRAVITY_SIGMA = 0.02  # radians. Far more than one keyframe's error, because all of a street's share it
_GROUND_SIGMAS = 0.008, 0.04  # radians and metres, as on rolling ground; any tighter, and hills bend the map
_HEIGHT_SIGMAS = 1e6, 1e6, 0.01  # metres east, north and up; any looser in height, and the solver finds it singular
_SAME_GROUND = math.radians(1.5), 0.1


def between(a: int, b: int, a_from_b: Array, information: Array, *, robust: bool = False) -> Factor:
    noise = gtsam.noiseModel.Gaussian.Information((information + information.T) / 2)
    if robust:
        noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(_HUBER), noise)
    return gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(a_from_b), noise)


def odometry(a: int, b: int, earlier: Keyframe, later: Keyframe) -> Factor:
    motion = invert(earlier.odom_from_lidar) @ later.odom_from_lidar
    missed = max(later.index - earlier.index, 1)  # more than one if a spooled keyframe was damaged
    return between(a, b, motion, np.linalg.inv(later.motion_covariance * missed + 1e-12 * np.eye(6)))


def loop(found: Loop, *, robust: bool = True) -> Factor:
    return between(found.node_a, found.node_b, found.a_from_b, found.information, robust=robust)


def anchor(node: int, pose: Array, tilt_sigma: float, yaw_sigma: float, shift_sigma: float) -> Factor:
    vertical = np.outer(pose[2, :3], pose[2, :3])
    information = np.eye(6) / shift_sigma**2
    information[:3, :3] = vertical / yaw_sigma**2 + (np.eye(3) - vertical) / tilt_sigma**2
    return gtsam.PriorFactorPose3(node, gtsam.Pose3(pose), gtsam.noiseModel.Gaussian.Information(information))


def attitude(node: int, up: Array, sigma: float) -> Factor:
    return gtsam.AttitudeFactorPose3(node, gtsam.Unit3(UP), gtsam.noiseModel.Isotropic.Sigma(2, sigma), gtsam.Unit3(up))


def gravity(node: int, up: Array, filter_sigma: float) -> Factor:
    return attitude(node, up, math.hypot(_GRAVITY_SIGMA, 20 * filter_sigma))


def position(node: int, place: Array, arm: Array, sigmas: Array) -> Factor:
    noise = gtsam.noiseModel.Robust.Create(
        gtsam.noiseModel.mEstimator.Cauchy.Create(3.0), gtsam.noiseModel.Diagonal.Sigmas(sigmas)
    )
    return gtsam.GPSFactorArm(node, place, arm, noise)


def height(node: int, pose: Array) -> Factor:
    """Holds a node at its height, which horizontal fixes leave free."""
    return gtsam.GPSFactor(node, pose[:3, 3], gtsam.noiseModel.Diagonal.Sigmas(np.array(_HEIGHT_SIGMAS)))


def shared_ground(a: int, b: int, earlier: Keyframe, later: Keyframe) -> Factor | None:
    """Makes two keyframes' ground planes one, in tilt and height only; None if odometry says that they are two."""
    if earlier.ground is None or later.ground is None:
        return None
    a_from_b = invert(earlier.odom_from_lidar) @ later.odom_from_lidar
    carried, normal = earlier.ground @ a_from_b, later.ground[:3]  # the earlier plane in b's frame
    rise = later.ground[3] - carried[3]
    if carried[:3] @ normal < math.cos(_SAME_GROUND[0]) or abs(rise) > _SAME_GROUND[1]:
        return None
    along_normal, information = np.outer(normal, normal), 1e-6 * np.eye(6)
    information[:3, :3] += (np.eye(3) - along_normal) / _GROUND_SIGMAS[0] ** 2
    information[3:, 3:] += along_normal / _GROUND_SIGMAS[1] ** 2
    return between(a, b, a_from_b @ make_pose(rotation_between(normal, carried[:3]), carried[:3] * rise), information)
