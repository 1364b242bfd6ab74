"""Turns matched features into the planes that hold them."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE, put, triple

# A feature is one row. Its axis is a plane's normal or a line's direction; a point has a major axis and spreads too.
PLACE, AXIS, MAJOR, SPREAD = 0, 3, 6, 9
VARIANCE, KIND, GROUP, ODOMETER, FEATURE_ROW = 12, 13, 14, 15, 16
_LINE, _POINT = 2, 3
_TIES = (2, 2, 4, 3)  # by kind
_LEAST_LIKENESS = 0.85
_SLOPE = 0.02  # the doubt that each metre between two matched features adds


@leaf
def _turned(rotation: Array, vector: Triple) -> Triple:
    return (
        dot(triple(rotation, 0, 0), vector),
        dot(triple(rotation, 1, 0), vector),
        dot(triple(rotation, 2, 0), vector),
    )


@leaf
def _across(axis: Triple) -> Triple:
    x, y, z = cross(axis, (1.0, 0.0, 0.0) if abs(axis[0]) < 0.7 else (0.0, 1.0, 0.0))
    length = math.sqrt(x * x + y * y + z * z)
    return x / length, y / length, z / length


@leaf
def _hold(matches: Array, row: int, normal: Triple, anchor: Triple, variance: float) -> None:
    put(matches, row, 0, normal, 1.0)
    matches[row, MATCH_OFFSET], matches[row, MATCH_VARIANCE] = dot(normal, anchor), variance


@kernel
def tie_features(ours: Array, points: Array, rotation: Array, theirs: Array, nearest: Array) -> tuple[Array, ...]:
    """The matches of kernels.residuals, the feature that each holds, and how alike the two features' axes are.

    Planes and lines are tied both ways: each side's shape against the other's point.
    """
    matches, row = np.zeros((4 * len(ours), MATCH_ROW)), 0
    sources, likeness = np.empty(len(matches), np.int64), np.ones(len(matches), np.float32)
    for index in range(len(ours)):
        if nearest[index] >= len(theirs):
            continue
        other, kind = nearest[index], int(ours[index, KIND])
        anchor, (x, y, z) = triple(theirs, other, PLACE), triple(points, index, 0)
        apart = (x - anchor[0], y - anchor[1], z - anchor[2])
        variance = ours[index, VARIANCE] + theirs[other, VARIANCE] + _SLOPE**2 * dot(apart, apart)
        axis, their_axis = _turned(rotation, triple(ours, index, AXIS)), triple(theirs, other, AXIS)
        cosine = 1.0 if kind == _POINT else abs(dot(axis, their_axis))
        if cosine <= _LEAST_LIKENESS:
            continue
        if kind == _POINT:
            major = _turned(rotation, triple(ours, index, MAJOR))
            for rank, normal in enumerate((axis, cross(axis, major), major)):
                _hold(matches, row + rank, normal, anchor, variance + 2 * ours[index, SPREAD + rank])
        elif kind == _LINE:
            for side, line in enumerate((axis, their_axis)):
                _hold(matches, row + 2 * side, _across(line), anchor, 2 * variance)
                _hold(matches, row + 2 * side + 1, cross(line, _across(line)), anchor, 2 * variance)
        else:
            _hold(matches, row, axis, anchor, 2 * variance)
            _hold(matches, row + 1, their_axis, anchor, 2 * variance)
        sources[row : row + _TIES[kind]], likeness[row : row + _TIES[kind]] = index, cosine
        row += _TIES[kind]
    return matches[:row], sources[:row], likeness[:row]


@kernel
def consistency(ours: Array, theirs: Array) -> Array:
    """For each match, by its two groups: of our group's matches, the largest share that goes to one of theirs."""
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
