"""Sorts a cloud's points into ground, planes, lines and the rest, and groups them (Xu et al.)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, rotation_between
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.features.kernels.pca import COUNT, MAJOR, MEAN, NORMAL, SPREAD, connect, local_shapes
from loopline_shared.pointcloud.features.neighbours import Neighbours
from loopline_shared.pointcloud.ground import find_ground

GROUND, PLANE, LINE, POINT = range(4)
NEIGHBOURS = 9
_GROUND_CELLS = 1.2  # the ground is thinned this much more
_THICKEST = 0.06  # metres, of a plane
_UPRIGHT = 0.8  # a line must be; a level one is nearly always the trace of one beam


class Thresholds(NamedTuple):
    planarity: float = 0.2  # the paper's 0.7 needs larger neighbourhoods than a sparse scan has
    linearity: float = 0.66
    plane_likeness: float = 0.96
    line_likeness: float = 0.95


class Features(NamedTuple):
    chosen: Array  # indices into the cloud
    kinds: Array
    axes: Array  # a plane's normal, or a line's direction
    shapes: Array  # rows of kernels.pca
    groups: Array

    def take(self, some: Array) -> "Features":
        return Features(*(column.take(some, axis=0) for column in self))

    @property
    def group_sizes(self) -> Array:
        """For each feature."""
        return np.bincount(self.groups)[self.groups]


class Groups(NamedTuple):
    kinds: Array
    centres: Array
    axes: Array
    sizes: Array
    radii: Array

    def take(self, some: Array) -> "Groups":
        return Groups(*(column.take(some, axis=0) for column in self))


def on_ground(points: Array, up: Array) -> tuple[Array, Array | None]:
    """Which points lie on the ground, and its plane."""
    if (plane := find_ground(points, up, least_cosine=0.8)) is None:
        return np.zeros(len(points), bool), None
    ranges = np.sqrt(np.einsum("ij,ij->i", points, points))
    return points @ plane[:3].astype(np.float32) + plane[3] < 0.15 + 0.012 * ranges, plane


def find_features(
    points: Array, is_ground: Array, up: Array, cell: float, limits: Thresholds, most_ground: float = np.inf
) -> Features:
    low, high = np.flatnonzero(is_ground), np.flatnonzero(~is_ground)
    low, high = (
        some[downsample(points[some], size, 0.0, 1e4)] for some, size in ((low, _GROUND_CELLS * cell), (high, cell))
    )
    low = low[evenly(len(low), most_ground / max(len(low), 1))]
    chosen = np.concatenate([high, low])
    cloud, neighbours = points[chosen].astype(np.float64), np.full((len(chosen), NEIGHBOURS), len(chosen))
    # Far rings on the ground lie metres apart, and are neighbours only in polar coordinates.
    x, y, _ = (cloud[len(high) :] @ rotation_between(up, UP).T).T
    polar = np.column_stack([np.arctan2(y, x), 0.3 * np.log(x * x + y * y + 1e-6), np.zeros(len(x))])
    for first, places, spacing, reach in ((0, cloud[: len(high)], 1.5 * cell, 4 * cell), (len(high), polar, 0.15, 1.0)):
        found = Neighbours(places, spacing).nearest(places, NEIGHBOURS, reach)
        neighbours[first : first + len(places)] = np.where(found < len(places), found + first, len(chosen))
    shapes, is_low = local_shapes(cloud, neighbours), np.arange(len(chosen)) >= len(high)
    thinnest, middle, long = shapes[:, SPREAD].T
    is_flat = (thinnest < _THICKEST**2) & (shapes[:, COUNT] >= 5)
    kinds = np.full(len(chosen), POINT)
    is_line = (long - middle > limits.linearity * long) & (np.abs(shapes[:, MAJOR] @ up) > _UPRIGHT)
    kinds[is_line & (shapes[:, COUNT] >= 3) & (middle < (cell / 2) ** 2) & ~is_low] = LINE
    kinds[is_flat & (middle - thinnest > limits.planarity * long) & ~is_low] = PLANE
    kinds[is_flat & (middle > 0.02 * long) & (np.abs(shapes[:, NORMAL] @ up) > 0.95) & is_low] = GROUND
    axes = np.where((kinds == LINE)[:, None], shapes[:, MAJOR], shapes[:, NORMAL])
    facing = np.where(kinds == LINE, axes @ up, -np.einsum("ij,ij->i", axes, cloud))
    axes *= np.where(facing < 0, -1.0, 1.0)[:, None]
    groups = connect(neighbours, kinds, axes, np.array([0.0, limits.plane_likeness, limits.line_likeness, 2.0]))
    return Features(chosen, kinds, axes, shapes, groups)


def evenly(count: int, chances: Array | float) -> Array:
    """Draws from range(count), the same on every run."""
    return np.flatnonzero(np.arange(count) * 0.618034 % 1 < chances)


def tree_of(points: Array) -> cKDTree:
    """Built for one use, so quickly rather than well."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def sums_by(groups: Array, values: Array) -> Array:
    return np.column_stack([np.bincount(groups, column) for column in values.T]).astype(np.float64)


def summarise(points: Array, kinds: Array, axes: Array, groups: Array) -> tuple[Groups, Array]:
    """The groups, and each point's row among them."""
    _, first, rows, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    centres = sums_by(rows, points) / sizes[:, None]
    mean = sums_by(rows, axes * np.sign(np.einsum("ij,ij->i", axes, axes[first][rows]))[:, None])
    radii = np.sqrt(2 * np.bincount(rows, ((points - centres[rows]) ** 2).sum(axis=1)) / sizes)
    return Groups(
        kinds[first], centres, mean / (np.linalg.norm(mean, axis=1, keepdims=True) + 1e-12), sizes, radii
    ), rows


def on_their_shapes(points: Array, features: Features) -> Array:
    """Each feature moved onto its own plane or line, which takes out most of its noise."""
    points = points[features.chosen]
    away = points - features.shapes[:, MEAN]
    along = np.einsum("ij,ij->i", away, features.axes)[:, None] * features.axes
    is_line, is_point = (features.kinds[:, None] == kind for kind in (LINE, POINT))
    return (points - np.where(is_line, away - along, along) * ~is_point).astype(np.float32)
