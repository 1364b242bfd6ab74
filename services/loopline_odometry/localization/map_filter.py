"""The filter's second stage: an iterated Kalman update of map_from_odom (equations M1 to M3 of docs/estimator.md).

Its error is that of the LiDAR's pose in the map: rotation about the sensor and then translation, along the map's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.estimate import Motion
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.thresholds import MATCHING, POSE_NOISE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, rotation_exp, skew, transform
from loopline_shared.kernels.residuals import RESIDUAL, plane_rows
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness

_IDENTITY = np.eye(6)
_SCAN_NOISE = np.diag([POSE_NOISE.scan_rotation**2] * 3 + [POSE_NOISE.scan_translation**2] * 3)
_DRIFT = np.diag([POSE_NOISE.rotation_drift**2] * 3 + [POSE_NOISE.translation_drift**2] * 3)


class MapBelief(NamedTuple):
    """One hypothesis of where the robot is, as of a scan."""

    map_from_odom: Array  # 4 x 4; the map's frame is that of its tiles
    covariance: Array  # 6 x 6
    motion: Motion  # of that scan
    unconstrained: float = 0.0  # metres travelled since a match last left no direction free

    @property
    def map_from_lidar(self) -> Array:
        return self.map_from_odom @ self.motion.odom_from_lidar

    @property
    def position(self) -> Array:
        return transform(self.map_from_odom, self.motion.odom_from_lidar[:3, 3])

    @property
    def horizontal_sigma(self) -> float:
        """The position's sigma in metres, in the worst horizontal direction."""
        (xx, xy), (_, yy) = self.covariance[3:5, 3:5].tolist()
        return math.sqrt(max((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy), 0.0))

    def predicted(self, motion: Motion) -> "MapBelief":
        """Goes on to a later scan by odometry (equation M1)."""
        step = self.map_from_odom[:3, :3] @ (motion.odom_from_lidar[:3, 3] - self.motion.odom_from_lidar[:3, 3])
        travelled = self.unconstrained + math.hypot(*step.tolist())
        transition = _IDENTITY.copy()
        transition[3:, :3] = -skew(step)
        noise = _SCAN_NOISE + _DRIFT * (travelled**2 - self.unconstrained**2)
        if motion.tracking != "good":
            noise = noise + self._growth_of_odometry(motion)
        return MapBelief(self.map_from_odom, transition @ self.covariance @ transition.T + noise, motion, travelled)

    def widened(self, metres: float, radians: float) -> "MapBelief":
        return self._replace(covariance=self.covariance + np.diag([radians**2] * 3 + [metres**2] * 3))

    def _growth_of_odometry(self, motion: Motion) -> Array:
        """Gives what odometry has lost in certainty since this belief's scan, where the scene did not constrain it."""
        now, before = (in_map_axes(self.map_from_odom, each) for each in (motion, self.motion))
        values, axes = np.linalg.eigh(now - before)
        return axes * np.maximum(values, 0) @ axes.T


class MapUpdate(NamedTuple):
    """The outcome of matching points against the map."""

    belief: MapBelief  # the posterior
    fitness: Fitness

    @property
    def is_match(self) -> bool:
        upright = self.fitness.agreeing[0, 0] + self.fitness.agreeing[1, 1]
        has_support = self.fitness.share >= MATCHING.least_share and upright >= MATCHING.least_upright
        return bool(has_support and self.fitness.worst_fit >= MATCHING.least_fit)


def update(belief: MapBelief, prior: PriorMap, points: Array) -> MapUpdate:
    """Matches N x 3 points of the odom frame against the map, from a predicted belief (equation M2)."""
    covariance, sensor, times = belief.covariance, belief.position, np.zeros(len(points), np.float32)
    variances = covariance.diagonal().tolist()
    width = min(math.sqrt(max(variances[3:]) + MATCHING.typical_range**2 * max(variances[:3])), MATCHING.widest_search)
    map_from_odom, error = belief.map_from_odom, np.zeros(6)
    for _ in range(MATCHING.most_iterations):
        in_map = transform(map_from_odom, points)
        matches = prior.match(sensor, in_map, width)
        rows, normals = plane_rows(in_map, times, sensor + error[3:], matches, width, 0.0)
        normal, degenerate_directions = normal_equations(rows)
        hessian, gradient = MATCHING.residual_weight * normal[:6, :6], MATCHING.residual_weight * normal[:6, RESIDUAL]
        posterior = np.linalg.solve(_IDENTITY + covariance @ hessian, covariance)
        step = posterior @ (hessian @ error - gradient) - error
        error = error + step
        rotation = rotation_exp(error[:3])
        map_from_odom = make_pose(rotation, sensor + error[3:] - rotation @ sensor) @ belief.map_from_odom
        moved = math.hypot(*step[3:].tolist()) + MATCHING.typical_range * math.hypot(*step[:3].tolist())
        if max(moved, width) < MATCHING.converged_step:
            break
        width = min(max(moved, width / 4), width)
    is_constrained = not any(abs(direction[2]) < math.sqrt(0.5) for direction in degenerate_directions)
    matched = MapBelief(
        map_from_odom, (posterior + posterior.T) / 2, belief.motion, belief.unconstrained * (not is_constrained)
    )
    return MapUpdate(matched, Fitness.of(len(points), normals))


def in_map_axes(map_from_odom: Array, motion: Motion) -> Array:
    """Gives odometry's own 6 x 6 covariance along the map's axes."""
    rotation = np.kron(np.eye(2), map_from_odom[:3, :3] @ motion.odom_from_lidar[:3, :3])
    return rotation @ motion.covariance @ rotation.T


def map_error(median_range: float) -> Array:
    """Gives the 6 x 6 covariance of the map's own error, in a scene of this size in metres (equation M3)."""
    metres = POSE_NOISE.map_translation + POSE_NOISE.map_share_of_range * median_range
    return np.diag([POSE_NOISE.map_rotation**2] * 3 + [metres**2] * 3)
