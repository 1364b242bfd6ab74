"""What LPD-Net sees of a place: sampled points, each with ten local features and its neighbours in space."""

from typing import NamedTuple

import numpy as np

from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.pointcloud.features.kernels.pca import NORMAL, SPREAD, local_shapes

POINTS, NEIGHBOURS, INPUTS = 384, 8, 12
_SIZES = (8, 14, 22)  # of a neighbourhood; each point takes the one whose shape is clearest
_REACH, _CELL = 40.0, 0.6  # metres


class Seen(NamedTuple):
    inputs: Array  # range and height, which no turn changes, then the local features
    near: Array  # indices
    edges: Array  # to each of those: the level distance, the rise, and how much farther from the sensor


def see(submap: Submap) -> Seen:
    scale = 1.0 if submap.scale > 6 else 3.0  # a room is seen as if it were as large as a street
    cloud: Array = submap.upright * np.float32(scale)
    cloud = cloud[downsample(cloud, _CELL, 0.0, _REACH * submap.range_scale)].astype(np.float64)
    cloud = cloud if len(cloud) >= _SIZES[-1] else np.zeros((_SIZES[-1], 3))
    cloud[:, 2] -= np.percentile(cloud[:, 2], 2)
    points = cloud[np.resize(np.random.default_rng(0).permutation(len(cloud)), POINTS)]
    flat = np.hypot(points[:, 0], points[:, 1])
    near = tree_of(points).query(points, 2 * NEIGHBOURS + 1)[1][:, 2::2]
    steps = points[near] - points[:, None]
    edges = np.stack([np.hypot(steps[..., 0], steps[..., 1]), steps[..., 2], flat[near] - flat[:, None]], axis=-1) / 4
    inputs = np.column_stack([flat / 12 - 1.5, points[:, 2] / 4 - 1, local_features(cloud, points)])
    return Seen(inputs.astype(np.float32), near, edges.astype(np.float32))


def local_features(cloud: Array, points: Array) -> Array:
    """Each scaled to about unit spread."""
    distances, neighbours = tree_of(cloud).query(points, _SIZES[-1])
    shapes = np.array([local_shapes(cloud, np.ascontiguousarray(neighbours[:, :size])) for size in _SIZES])
    thinnest, middle, long = np.moveaxis(shapes[..., SPREAD], -1, 0) + 1e-6
    best = _entropy(np.array([long - middle, middle - thinnest, thinnest]) / long).argmin(axis=0)
    rows, sizes = np.arange(len(points)), np.array(_SIZES)[best]
    shape, inside = shapes[best, rows], (np.arange(_SIZES[-1]) < sizes[:, None])[:, :, None]
    shares = (shape[:, SPREAD].T + 1e-6) / (shape[:, SPREAD].sum(axis=1) + 3e-6)
    centred = (cloud[neighbours] - shape[:, None, :3]) * inside
    level = np.linalg.eigvalsh(centred[..., :2].transpose(0, 2, 1) @ centred[..., :2] / sizes[:, None, None]) + 1e-4
    features = [
        10 * shares[0] - 1,  # change of curvature
        8 * np.cbrt(shares.prod(axis=0)) - 1,  # omnivariance
        4 * (1 - shares[1] / shares[2]) - 2,  # linearity
        4 * _entropy(shares) - 3,
        np.log(sizes / (distances[rows, sizes - 1] + 0.1) ** 3) - 1,  # density
        np.log(level.sum(axis=1)) / 1.5,  # scattering, from above
        4 * level[:, 0] / level[:, 1] - 1,  # and linearity
        3 * np.abs(shape[:, NORMAL][:, 2]) - 1,
        np.ptp(centred[..., 2], axis=1) - 2,
        3 * np.sqrt((centred[..., 2] ** 2).sum(axis=1) / sizes) - 2,
    ]
    return np.clip(np.transpose(features), -4, 4)


def _entropy(shares: Array) -> Array:
    return -(shares * np.log(shares + 1e-9)).sum(axis=0)
