"""Computes LPD-Net's input for a place: sampled points, each with ten local features and its neighbours in space.

The scales and offsets here bring each input to about zero mean and unit spread. They belong to the trained weights.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.thresholds import LPD_NET
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.pointcloud.features.kernels.pca import NORMAL, SPREAD, local_shapes

NEIGHBOURS = 8  # of each point, in the network's graph layers
INPUTS = 26  # for each point
FIRST_INPUTS = 12  # the same, in the first architecture
_LARGEST_NEIGHBOURHOOD = LPD_NET.neighbourhoods[-1]


class NetworkInput(NamedTuple):
    """Holds the N points of a place as LPD-Net takes them. Only the bearings depend on the sensor's yaw."""

    inputs: Array  # (N, INPUTS) normalised: horizontal range, height, and the local features
    neighbours: Array  # (N, NEIGHBOURS) indices of points
    edges: Array  # (N, NEIGHBOURS, 3) normalised: each one's horizontal distance, and its extra height and range
    bearings: Array  # (N,) radians


def network_input(submap: Submap) -> NetworkInput:
    """Samples the upright points of a submap's two newest keyframes evenly, and computes their features.

    More keyframes would trail behind the sensor, and make the way back look like another place.
    """
    newest = np.concatenate([submap.own_points, *(points for _, points in submap.neighbours[-1:])], dtype=np.float32)
    submap = replace(submap, points=np.ascontiguousarray(newest))
    near = submap.points[np.abs(submap.points[:, :2]).max(axis=1) < LPD_NET.floor_radius * submap.range_scale, 2]
    floor = np.percentile(near, LPD_NET.ground_percentile) if len(near) else 0.0
    cloud = _downsampled((submap.upright - (0, 0, floor)) / submap.range_scale, LPD_NET.radius)
    points = _even_sample(cloud)
    plain = _plain_input(cloud, points)
    steps = points[plain.neighbours] - points[:, None]
    outwards = (steps[..., 0] + 1j * steps[..., 1]) * np.exp(-1j * plain.bearings)[:, None]
    facing = 2 * (outwards**2).sum(axis=1) / ((np.abs(outwards) ** 2).sum(axis=1) + 1e-3)  # a wall's angle to the ray
    # Overlapping bands of range and of height spare the narrow network from having to learn them.
    rings = _bands(np.sqrt(np.hypot(points[:, 0], points[:, 1])), np.linspace(1.5, 6.2, 8))
    layers = _bands(np.sqrt(points[:, 2].clip(0)), np.linspace(0.8, 3.5, 4))
    inputs = np.column_stack([plain.inputs.clip(-4, 4), facing.real, facing.imag, rings, layers])
    return plain._replace(inputs=inputs.astype(np.float32))


def first_network_input(submap: Submap) -> NetworkInput:
    """Returns the input for weights of the first architecture: random points, with 12 values each."""
    scale = 1.0 if submap.is_open else LPD_NET.indoor_scale
    cloud = _downsampled(submap.upright * np.float32(scale), LPD_NET.radius * submap.range_scale)
    cloud[:, 2] -= np.percentile(cloud[:, 2], LPD_NET.floor_percentile)
    return _plain_input(cloud, cloud[np.resize(np.random.default_rng(0).permutation(len(cloud)), LPD_NET.points)])


def _plain_input(cloud: Array, points: Array) -> NetworkInput:
    ranges = np.hypot(points[:, 0], points[:, 1])
    neighbours = tree_of(points).query(points, 2 * NEIGHBOURS + 1)[1][:, 2::2]  # every other one, to reach farther
    steps = points[neighbours] - points[:, None]
    distances = np.hypot(steps[..., 0], steps[..., 1])
    edges = np.stack([distances, steps[..., 2], ranges[neighbours] - ranges[:, None]], axis=-1) / 4
    inputs = np.column_stack([ranges / 12 - 1.5, points[:, 2] / 4 - 1, local_features(cloud, points)])
    bearings = np.arctan2(points[:, 1], points[:, 0])
    return NetworkInput(inputs.astype(np.float32), neighbours, edges.astype(np.float32), bearings.astype(np.float32))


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


def _downsampled(points: Array, radius: float) -> Array:
    """Returns (M, 3) of the `points` within `radius` metres, or zeros if they are too few for a neighbourhood."""
    points = np.ascontiguousarray(points, np.float32)
    cloud = points[downsample(points, LPD_NET.spacing, 0.0, radius)].astype(np.float64)
    return cloud if len(cloud) >= _LARGEST_NEIGHBOURHOOD else np.zeros((_LARGEST_NEIGHBOURHOOD, 3))


def _even_sample(cloud: Array) -> Array:
    """Returns points (N, 3) at equal steps through the cloud's cells, which varies far less than a random sample.

    A cell counts by the root of its number of points, so that what is near and dense does not take them all.
    """
    cells = np.floor(cloud / LPD_NET.sampling_cell).astype(np.int64)
    order = np.lexsort((*cells.T[::-1], *(cells[:, :2] // 3).T))  # neighbouring columns of cells stay together
    _, cell_of, counts = np.unique(cells[order] @ (1 << 20, 1 << 10, 1), return_inverse=True, return_counts=True)
    summed = np.cumsum(counts[cell_of] ** -0.5)
    return cloud[order[np.searchsorted(summed, (np.arange(LPD_NET.points) + 0.5) / LPD_NET.points * summed[-1])]]


def _bands(values: Array, centres: Array) -> Array:
    """Returns (N, C): how near each of `values` (N,) is to each of the evenly spaced `centres` (C,)."""
    return 3 * np.exp(-(((values[:, None] - centres) / (centres[1] - centres[0])) ** 2)) - 0.6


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
