"""Turns pairs of matched features into point-to-plane correspondences."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE, put, triple
from loopline_shared.pointcloud.features.kernels.thresholds import FEATURE_PAIRS

# A feature is one row. Its axis is a plane's normal or a line's direction; a point has a major axis and spreads too.
POSITION, AXIS, MAJOR, SPREAD = 0, 3, 6, 9
VARIANCE, KIND, GROUP, ODOMETER, FEATURE_ROW = 12, 13, 14, 15, 16
_LINE, _POINT = 2, 3
_PLANES_OF_KIND = (2, 2, 4, 3)  # for a match of ground, plane, line and point features


@leaf
def _rotated(rotation: Array, vector: Triple) -> Triple:
    return (
        dot(triple(rotation, 0, 0), vector),
        dot(triple(rotation, 1, 0), vector),
        dot(triple(rotation, 2, 0), vector),
    )


@leaf
def _perpendicular(axis: Triple) -> Triple:
    x, y, z = cross(axis, (1.0, 0.0, 0.0) if abs(axis[0]) < 0.7 else (0.0, 1.0, 0.0))
    length = math.sqrt(x * x + y * y + z * z)
    return x / length, y / length, z / length


@leaf
def _put_plane(matches: Array, row: int, normal: Triple, anchor: Triple, variance: float) -> None:
    put(matches, row, 0, normal, 1.0)
    matches[row, MATCH_OFFSET], matches[row, MATCH_VARIANCE] = dot(normal, anchor), variance


@kernel
def planes_of_matches(ours: Array, points: Array, rotation: Array, theirs: Array, nearest: Array) -> tuple[Array, ...]:
    """Gives matches as kernels.residuals takes them, our feature of each, and the cosine of the two features' axes.

    `ours` are N rows in the LiDAR frame, `points` their N x 3 places in the world, and `rotation` is the 3 x 3
    world_from_lidar. `nearest` gives each one's row of `theirs`, or a row beyond them for none.
    Planes and lines are matched both ways: each side's shape against the other's point.
    """
    matches, row = np.zeros((4 * len(ours), MATCH_ROW)), 0
    sources, likeness = np.empty(len(matches), np.int64), np.ones(len(matches), np.float32)
    for index in range(len(ours)):
        if nearest[index] >= len(theirs):
            continue
        other, kind = nearest[index], int(ours[index, KIND])
        anchor, (x, y, z) = triple(theirs, other, POSITION), triple(points, index, 0)
        apart = (x - anchor[0], y - anchor[1], z - anchor[2])
        variance = (
            ours[index, VARIANCE] + theirs[other, VARIANCE] + FEATURE_PAIRS.sigma_per_metre**2 * dot(apart, apart)
        )
        axis, their_axis = _rotated(rotation, triple(ours, index, AXIS)), triple(theirs, other, AXIS)
        cosine = 1.0 if kind == _POINT else abs(dot(axis, their_axis))
        if cosine <= FEATURE_PAIRS.least_likeness:
            continue
        if kind == _POINT:
            major = _rotated(rotation, triple(ours, index, MAJOR))
            for rank, normal in enumerate((axis, cross(axis, major), major)):
                _put_plane(matches, row + rank, normal, anchor, variance + 2 * ours[index, SPREAD + rank])
        elif kind == _LINE:
            for side, line in enumerate((axis, their_axis)):
                _put_plane(matches, row + 2 * side, _perpendicular(line), anchor, 2 * variance)
                _put_plane(matches, row + 2 * side + 1, cross(line, _perpendicular(line)), anchor, 2 * variance)
        else:
            _put_plane(matches, row, axis, anchor, 2 * variance)
            _put_plane(matches, row + 1, their_axis, anchor, 2 * variance)
        planes = _PLANES_OF_KIND[kind]
        sources[row : row + planes], likeness[row : row + planes] = index, cosine
        row += planes
    return matches[:row], sources[:row], likeness[:row]


@kernel
def consistency(ours: Array, theirs: Array) -> Array:
    """Gives, for each match, the largest share of our group's matches that go to one of their groups.

    The arguments are the group numbers on each side of N matches.
    """
    order, shares = np.argsort((ours << 42) + theirs), np.empty(len(ours), np.float32)
    first = longest = run = 0
    for at, match in enumerate(order):
        run = run + 1 if at > first and theirs[match] == theirs[order[at - 1]] else 1
        longest = max(longest, run)
        if at + 1 == len(order) or ours[order[at + 1]] != ours[match]:
            for member in order[first : at + 1]:
                shares[member] = longest / (at + 1 - first)
            first, longest = at + 1, 0
    return shares
