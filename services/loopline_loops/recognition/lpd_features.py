"""Computes LPD-Net's input for a place: sampled points, each with ten local features and its neighbours in space.

The scales and offsets here bring each input to about zero mean and unit spread. They belong to the trained weights.
"""

from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.thresholds import LPD_NET
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.pointcloud.features.kernels.pca import NORMAL, SPREAD, local_shapes

NEIGHBOURS = 8  # of each point, in the network's graph layers
INPUTS = 12  # for each point
_LARGEST_NEIGHBOURHOOD = LPD_NET.neighbourhoods[-1]


class NetworkInput(NamedTuple):
    """Holds the N points of a place as LPD-Net takes them. No value depends on the sensor's yaw."""

    inputs: Array  # (N, INPUTS) normalised: horizontal range, height, and the local features
    neighbours: Array  # (N, NEIGHBOURS) indices of points
    edges: Array  # (N, NEIGHBOURS, 3) normalised: each one's horizontal distance, and its extra height and range


def network_input(submap: Submap) -> NetworkInput:
    """Samples a submap's upright points, and computes their features."""
    cloud = _normalised_cloud(submap)
    points = cloud[np.resize(np.random.default_rng(0).permutation(len(cloud)), LPD_NET.points)]
    ranges = np.hypot(points[:, 0], points[:, 1])
    neighbours = tree_of(points).query(points, 2 * NEIGHBOURS + 1)[1][:, 2::2]  # every other one, to reach farther
    steps = points[neighbours] - points[:, None]
    distances = np.hypot(steps[..., 0], steps[..., 1])
    edges = np.stack([distances, steps[..., 2], ranges[neighbours] - ranges[:, None]], axis=-1) / 4
    inputs = np.column_stack([ranges / 12 - 1.5, points[:, 2] / 4 - 1, local_features(cloud, points)])
    return NetworkInput(inputs.astype(np.float32), neighbours, edges.astype(np.float32))


def local_features(cloud: Array, points: Array) -> Array:
    """Returns the features (N, 10) of `points` (N, 3) in `cloud` (M, 3), both in metres in one level frame."""
    distances, neighbours = tree_of(cloud).query(points, _LARGEST_NEIGHBOURHOOD)
    shape, sizes = _clearest_shapes(cloud, neighbours)
    shares = (shape[:, SPREAD].T + 1e-6) / (shape[:, SPREAD].sum(axis=1) + 3e-6)
    radii = distances[np.arange(len(points)), sizes - 1]
    is_inside = (np.arange(_LARGEST_NEIGHBOURHOOD) < sizes[:, None])[:, :, None]
    centred = (cloud[neighbours] - shape[:, None, :3]) * is_inside
    horizontal = centred[..., :2]
    variances = np.linalg.eigvalsh(horizontal.transpose(0, 2, 1) @ horizontal / sizes[:, None, None]) + 1e-4
    features = [
        10 * shares[0] - 1,  # change of curvature
        8 * np.cbrt(shares.prod(axis=0)) - 1,  # omnivariance
        4 * (1 - shares[1] / shares[2]) - 2,  # linearity
        4 * _entropy(shares) - 3,  # eigenvalue entropy
        np.log(sizes / (radii + 0.1) ** 3) - 1,  # density
        np.log(variances.sum(axis=1)) / 1.5,  # 2D scattering
        4 * variances[:, 0] / variances[:, 1] - 1,  # 2D linearity
        3 * np.abs(shape[:, NORMAL][:, 2]) - 1,  # vertical part of the normal
        np.ptp(centred[..., 2], axis=1) - 2,  # height difference
        3 * np.sqrt((centred[..., 2] ** 2).sum(axis=1) / sizes) - 2,  # height sigma
    ]
    return np.clip(np.transpose(features), -4, 4)


def _normalised_cloud(submap: Submap) -> Array:
    """Returns the downsampled upright points (M, 3) at a street's scale, with z counting from the lowest ones."""
    scale = 1.0 if submap.is_open else LPD_NET.indoor_scale
    cloud: Array = submap.upright * np.float32(scale)
    cloud = cloud[downsample(cloud, LPD_NET.spacing, 0.0, LPD_NET.radius * submap.range_scale)].astype(np.float64)
    if len(cloud) < _LARGEST_NEIGHBOURHOOD:
        cloud = np.zeros((_LARGEST_NEIGHBOURHOOD, 3))
    cloud[:, 2] -= np.percentile(cloud[:, 2], LPD_NET.floor_percentile)
    return cloud


def _clearest_shapes(cloud: Array, neighbours: Array) -> tuple[Array, Array]:
    """Returns each point's row of `local_shapes` at the neighbourhood size of least entropy, and that size (N,).

    `neighbours` (N, K) index `cloud` (M, 3), nearest first.
    """
    sizes = LPD_NET.neighbourhoods
    shapes = np.array([local_shapes(cloud, np.ascontiguousarray(neighbours[:, :size])) for size in sizes])
    smallest, middle, largest = np.moveaxis(shapes[..., SPREAD], -1, 0) + 1e-6
    best = _entropy(np.array([largest - middle, middle - smallest, smallest]) / largest).argmin(axis=0)
    return shapes[best, np.arange(len(neighbours))], np.array(sizes)[best]


def _entropy(shares: Array) -> Array:
    return -(shares * np.log(shares + 1e-9)).sum(axis=0)
