"""Residuals against any planes and lines, as the rows of kernels.residuals."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.kernels.voxels import BEAM_JACOBIAN_ROW, MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE
from loopline_shared.pointcloud.features.kernels.pca import COUNT, MAJOR, MEAN, NORMAL, SPREAD, local_shapes

_NO_BEAM_JACOBIANS, _NO_BEAM_INTRINSICS = np.zeros((0, BEAM_JACOBIAN_ROW), np.float32), np.zeros(3)
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
_NEAREST, _LINE_NOISE, _PLANE_NOISE = 5, 0.05, 0.025


class Ties(NamedTuple):
    """Each holds one point to one plane. A line takes two, and a point three."""

    sources: Array
    normals: Array
    anchors: Array
    variances: Array

    def rows(self, points: Array, times: Array, origin: Array, shift: float, turn: float) -> tuple[Array, Array]:
        matches = np.zeros((len(self.sources), MATCH_ROW))
        matches[:, :3], matches[:, MATCH_VARIANCE] = self.normals, self.variances
        matches[:, MATCH_OFFSET] = np.einsum("ij,ij->i", self.normals, self.anchors)
        placed = points.take(self.sources, axis=0)
        return plane_rows(
            placed, times.take(self.sources), _NO_BEAM_JACOBIANS, origin, _NO_BEAM_INTRINSICS, matches, shift, turn
        )


def joined(*parts: Ties) -> Ties:
    return Ties(*map(np.concatenate, zip(*parts, strict=True)))


def crossed(a: Array, b: Array) -> Array:
    """np.cross, at a fifth of its overhead."""
    return a.take(_NEXT, axis=1) * b.take(_LAST, axis=1) - a.take(_LAST, axis=1) * b.take(_NEXT, axis=1)


def perpendiculars(directions: Array) -> tuple[Array, Array]:
    first = crossed(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True) + 1e-12
    return first, crossed(directions, first)


def to_lines(sources: Array, directions: Array, anchors: Array, variances: Array) -> Ties:
    return joined(*(Ties(sources, normals, anchors, variances) for normals in perpendiculars(directions)))


def to_nearest_lines(points: Array, sources: Array, target: cKDTree, reach: float) -> Ties:
    """As in LOAM: the line through the nearest five, if they form one."""
    shapes = local_shapes(target.data, target.query(points[sources], _NEAREST, distance_upper_bound=reach)[1])
    _, middle, long = shapes[:, SPREAD].T
    good = (shapes[:, COUNT] == _NEAREST) & (long > 5 * middle) & (long > 0.1**2)
    return to_lines(sources[good], shapes[good, MAJOR], shapes[good, MEAN], 2 * middle[good] + _LINE_NOISE**2)


def to_nearest_planes(points: Array, sources: Array, target: cKDTree, reach: float) -> Ties:
    shapes = local_shapes(target.data, target.query(points[sources], _NEAREST, distance_upper_bound=reach)[1])
    thinnest, middle, _ = shapes[:, SPREAD].T
    good = (shapes[:, COUNT] == _NEAREST) & (middle > 8 * thinnest) & (middle > 0.05**2)
    return Ties(sources[good], shapes[good, NORMAL], shapes[good, MEAN], 3 * thinnest[good] + _PLANE_NOISE**2)
