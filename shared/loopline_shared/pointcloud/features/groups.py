"""Classifies a cloud's points as ground, planes, lines and the rest, and groups them (Xu et al.).

`points` is (N, 3), in metres from the sensor, and `up` is (3,), the unit vertical in the same frame.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, rotation_between
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.features.kernels.pca import COUNT, MAJOR, MEAN, NORMAL, SPREAD, connect, local_shapes
from loopline_shared.pointcloud.features.neighbours import Neighbours
from loopline_shared.pointcloud.features.thresholds import FEATURE_CLASSES, FEATURE_SHAPES, GroupingThresholds
from loopline_shared.pointcloud.ground import find_ground

GROUND, PLANE, LINE, POINT = range(4)
_JOIN_ALWAYS, _JOIN_NEVER = 0.0, 2.0  # least cosines between the axes of two neighbours
_GOLDEN_RATIO = 0.618034  # its multiples spread evenly modulo 1


class Features(NamedTuple):
    """Holds the M classified points of a cloud."""

    chosen: Array  # (M,): indices into the cloud
    kinds: Array  # (M,): GROUND, PLANE, LINE or POINT
    axes: Array  # (M, 3), in the cloud's frame: a plane's unit normal, or a line's direction
    shapes: Array  # (M, 13): rows of kernels/pca.py
    groups: Array  # (M,): the label of each feature's group

    def take(self, indices: Array) -> "Features":
        return Features(*(column.take(indices, axis=0) for column in self))

    @property
    def group_sizes(self) -> Array:
        """Returns the size of each feature's group, (M,)."""
        return np.bincount(self.groups)[self.groups]

    @property
    def is_stable(self) -> Array:
        """Marks the features, (M,), whose group is large enough to be seen again."""
        return self.group_sizes >= np.array(FEATURE_CLASSES.smallest_group)[self.kinds]


class Groups(NamedTuple):
    """Describes G groups of neighbouring features that share a kind and an axis."""

    kinds: Array  # (G,): GROUND, PLANE, LINE or POINT
    centres: Array  # (G, 3), metres, in the cloud's frame
    axes: Array  # (G, 3): the mean unit normal or direction
    sizes: Array  # (G,): points
    radii: Array  # (G,), metres: of a disc with the same spread

    def take(self, indices: Array) -> "Groups":
        return Groups(*(column.take(indices, axis=0) for column in self))


def on_ground(points: Array, up: Array) -> tuple[Array, Array | None]:
    """Returns the mask of the ground's points, (N,), and its plane, (4,), or None if there is no ground."""
    plane = find_ground(points, up, least_cosine=FEATURE_SHAPES.ground_cosine)
    if plane is None:
        return np.zeros(len(points), bool), None
    ranges = np.sqrt(np.einsum("ij,ij->i", points, points))
    heights = points @ plane[:3].astype(np.float32) + plane[3]
    return heights < FEATURE_SHAPES.ground_height + FEATURE_SHAPES.ground_height_per_metre * ranges, plane


def find_features(
    points: Array,
    is_ground: Array,
    up: Array,
    cell: float,
    limits: GroupingThresholds,
    most_ground: float = np.inf,
    far_ground: float | None = None,
) -> Features:
    """Downsamples a cloud to `cell` metres, and classifies and groups what is left.

    `is_ground` is (N,), from on_ground. About `most_ground` points of the ground are kept at most. With `far_ground`,
    in metres, so many are kept on either side of that range, and the nearer ground is downsampled more coarsely.
    """
    above = _downsampled(points, ~is_ground, cell)
    near_cell = FEATURE_SHAPES.near_ground_cells * cell
    is_near = is_ground & (np.einsum("ij,ij->i", points, points) < (far_ground or 0) ** 2)
    near = _downsampled(points, is_near, near_cell, most_ground)
    far = _downsampled(points, is_ground & ~is_near, FEATURE_SHAPES.ground_cells * cell, most_ground)
    chosen = np.concatenate([above, near, far])
    cloud = points.take(chosen, axis=0).astype(np.float64)

    neighbours = _find_neighbours(cloud, len(above), len(near), up, cell)
    shapes = local_shapes(cloud, neighbours)
    kinds = _classify(shapes, np.arange(len(chosen)) >= len(above), up, cell, limits)
    axes = _oriented_axes(cloud, shapes, kinds, up)
    least_cosines = np.array([_JOIN_ALWAYS, limits.plane_likeness, limits.line_likeness, _JOIN_NEVER])  # by kind
    return Features(chosen, kinds, axes, shapes, connect(neighbours, kinds, axes, least_cosines))


def _downsampled(points: Array, mask: Array, cell: float, most: float = np.inf) -> Array:
    """Returns the indices of one masked point in each cell, or in about `most` of the cells."""
    indices = np.flatnonzero(mask)
    indices = indices[downsample(points.take(indices, axis=0), cell, 0.0, FEATURE_SHAPES.unlimited_range)]
    return indices if len(indices) <= most else indices[evenly(len(indices), most / len(indices))]


def _find_neighbours(cloud: Array, first_ground: int, near_count: int, up: Array, cell: float) -> Array:
    """Returns (M, K) indices into `cloud`, with M for a missing one. The ground and the rest are searched apart.

    The cloud holds what is above the ground, then `near_count` points of near ground, and then the far ground.
    """

    def search(first: int, positions: Array, queries: Array, spacing: float, reach: float) -> Array:
        found = Neighbours(positions, spacing).nearest(queries, FEATURE_SHAPES.neighbours, reach)
        return np.where(found < len(positions), found + first, len(cloud))

    above, ground = cloud[:first_ground], cloud[first_ground:]
    spacing, reach = FEATURE_SHAPES.neighbour_spacing * cell, FEATURE_SHAPES.neighbour_reach * cell
    parts = [search(0, above, above, spacing, reach)]
    if near_count:
        coarser = FEATURE_SHAPES.near_ground_cells
        parts.append(search(first_ground, ground, ground[:near_count], coarser * spacing, coarser * reach))
    # Far rings on the ground lie metres apart, and are neighbours only in polar coordinates.
    x, y, _ = (ground @ rotation_between(up, UP).T).T
    radial = FEATURE_SHAPES.polar_range_weight * np.log(x * x + y * y + 1e-6)
    polar = np.column_stack([np.arctan2(y, x), radial, np.zeros(len(x))])
    spacing, reach = FEATURE_SHAPES.polar_spacing, FEATURE_SHAPES.polar_reach
    return np.concatenate([*parts, search(first_ground, polar, polar[near_count:], spacing, reach)])


def _classify(shapes: Array, is_ground: Array, up: Array, cell: float, limits: GroupingThresholds) -> Array:
    """Returns each point's kind, (M,), from the eigenvalues of its neighbourhood."""
    smallest, middle, largest = shapes[:, SPREAD].T
    is_flat = (smallest < FEATURE_SHAPES.thickest_plane**2) & (shapes[:, COUNT] >= FEATURE_SHAPES.fewest_plane_points)
    is_line = (
        (largest - middle > limits.linearity * largest)
        & (np.abs(shapes[:, MAJOR] @ up) > FEATURE_SHAPES.line_cosine)
        & (shapes[:, COUNT] >= FEATURE_SHAPES.fewest_line_points)
        & (middle < (FEATURE_SHAPES.widest_line * cell) ** 2)
    )
    is_plane = is_flat & (middle - smallest > limits.planarity * largest)
    is_level = (
        is_flat
        & (middle > FEATURE_SHAPES.least_ground_aspect * largest)
        & (np.abs(shapes[:, NORMAL] @ up) > FEATURE_SHAPES.ground_normal_cosine)
    )
    kinds = np.full(len(shapes), POINT)
    kinds[is_line & ~is_ground] = LINE
    kinds[is_plane & ~is_ground] = PLANE
    kinds[is_level & is_ground] = GROUND
    return kinds


def _oriented_axes(cloud: Array, shapes: Array, kinds: Array, up: Array) -> Array:
    """Returns (M, 3): a line's direction, pointing up, or else the normal, facing the sensor."""
    axes = np.where((kinds == LINE)[:, None], shapes[:, MAJOR], shapes[:, NORMAL])
    facing = np.where(kinds == LINE, axes @ up, -np.einsum("ij,ij->i", axes, cloud))
    axes *= np.where(facing < 0, -1.0, 1.0)[:, None]
    return axes


def evenly(count: int, chances: Array | float) -> Array:
    """Samples range(count) with these probabilities, (count,) or one for all, in the same way on every run."""
    return np.flatnonzero(np.arange(count) * _GOLDEN_RATIO % 1 < chances)


def shuffled(count: int) -> Array:
    """Returns range(count) in an order of which every beginning is spread evenly, the same on every run."""
    order = _shuffled_power_of_two(int(count).bit_length())
    return order[order < count]


@cache
def _shuffled_power_of_two(bits: int) -> Array:
    return np.argsort(np.arange(1 << bits) * _GOLDEN_RATIO % 1)


def tree_of(points: Array) -> cKDTree:
    """Builds a k-d tree for one use, and so quickly rather than well."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def sums_by(groups: Array, values: Array) -> Array:
    """Sums `values`, (N, K), by their labels in `groups`, (N,), and returns (G, K)."""
    return np.column_stack([np.bincount(groups, column) for column in values.T]).astype(np.float64)


def summarise(points: Array, kinds: Array, axes: Array, groups: Array) -> tuple[Groups, Array]:
    """Returns the groups, and each point's row among them, (N,). The arguments are per point, as in Features."""
    rows = np.searchsorted(np.unique(groups), groups)  # several times faster than to have NumPy sort the indices
    sizes = np.bincount(rows)
    first = np.empty(len(sizes), np.int64)
    first[rows[::-1]] = np.arange(len(rows))[::-1]
    centres = sums_by(rows, points) / sizes[:, None]
    axis_sums = sums_by(rows, axes * np.sign(np.einsum("ij,ij->i", axes, axes.take(first[rows], axis=0)))[:, None])
    offsets = points - centres.take(rows, axis=0)
    radii = np.sqrt(2 * np.bincount(rows, np.einsum("ij,ij->i", offsets, offsets)) / sizes)
    mean_axes = axis_sums / (np.linalg.norm(axis_sums, axis=1, keepdims=True) + 1e-12)
    return Groups(kinds[first], centres, mean_axes, sizes, radii), rows


def on_their_shapes(points: Array, features: Features) -> Array:
    """Projects each feature onto its own plane or line, which removes most of its noise. Returns (M, 3)."""
    points = points.take(features.chosen, axis=0)
    from_mean = points - features.shapes[:, MEAN]
    along = np.einsum("ij,ij->i", from_mean, features.axes)[:, None] * features.axes
    is_line, is_point = (features.kinds[:, None] == kind for kind in (LINE, POINT))
    return (points - np.where(is_line, from_mean - along, along) * ~is_point).astype(np.float32)
