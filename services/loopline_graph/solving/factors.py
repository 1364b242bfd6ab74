"""Builds the graph's factors. Its variables are the submaps' poses, keyed by their ids.

Information matrices are (6, 6) in the frame of the pose itself, with rotation (rad) before translation (m).
`huber` is the width of a robust kernel in sigmas, or None for none.
"""

from typing import Any

import gtsam
import numpy as np

from loopline_graph.solving.thresholds import FACTORS
from loopline_shared.arrays import Array

Factor = Any


def between(a: int, b: int, a_from_b: Array, information: Array, huber: float | None) -> Factor:
    """Ties two submaps by `a_from_b` (4, 4): equations G1, G2 and G6 of docs/estimator.md."""
    return gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(a_from_b), _noise(information, huber))


def prior(submap: int, pose: Array, information: Array, huber: float | None = None) -> Factor:
    """Holds a submap at `pose` (4, 4)."""
    return gtsam.PriorFactorPose3(submap, gtsam.Pose3(pose), _noise(information, huber))


def attitude(submap: int, up: Array, vertical: Array, sigma: float) -> Factor:
    """Holds `up` (3,), in the submap's frame, on the map's `vertical` (3,): equation G3 of docs/estimator.md."""
    noise = gtsam.noiseModel.Isotropic.Sigma(2, sigma)
    return gtsam.AttitudeFactorPose3(submap, gtsam.Unit3(vertical), noise, gtsam.Unit3(up))


def gnss(submap: int, position: Array, lever_arm: Array, sigma: Array, distrust: float) -> Factor:
    """Holds the antenna at its measured position: equation G4 of docs/estimator.md. Each is (3,), in metres."""
    kernel = gtsam.noiseModel.mEstimator.Cauchy.Create(FACTORS.gnss_cauchy / distrust)
    noise = gtsam.noiseModel.Robust.Create(kernel, gtsam.noiseModel.Diagonal.Sigmas(sigma * distrust))
    return gtsam.GPSFactorArm(submap, position, lever_arm, noise)


def height(submap: int, pose: Array) -> Factor:
    """Holds a submap at the height of `pose` (4, 4): equation G5 of docs/estimator.md."""
    sigmas = np.array([FACTORS.height_free_sigma, FACTORS.height_free_sigma, FACTORS.height_sigma])
    return gtsam.GPSFactor(submap, pose[:3, 3], gtsam.noiseModel.Diagonal.Sigmas(sigmas))


def anchor(submap: int, pose: Array, tilt_sigma: float, yaw_sigma: float, translation_sigma: float) -> Factor:
    """Holds a submap at `pose` (4, 4) in what nothing else observes: equation G7 of docs/estimator.md."""
    vertical = np.outer(pose[2, :3], pose[2, :3])
    information = np.eye(6) / translation_sigma**2
    information[:3, :3] = vertical / yaw_sigma**2 + (np.eye(3) - vertical) / tilt_sigma**2
    return prior(submap, pose, information)


def _noise(information: Array, huber: float | None) -> Any:
    noise = gtsam.noiseModel.Gaussian.Information((information + information.T) / 2, False)
    if huber:
        return gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(huber), noise)
    return noise
