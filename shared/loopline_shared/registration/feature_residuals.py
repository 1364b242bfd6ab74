"""Builds point-to-plane and point-to-line residuals for feature points, as the rows of kernels/residuals.py."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE
from loopline_shared.pointcloud.features.kernels.pca import COUNT, MAJOR, MEAN, NORMAL, SPREAD, local_shapes
from loopline_shared.registration.thresholds import FEATURE_MATCH

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class PlaneCorrespondences(NamedTuple):
    """Pairs points with planes. A line is expressed as two perpendicular planes."""

    sources: Array  # (M,): indices into the source cloud
    normals: Array  # (M, 3): unit vectors along the map's axes
    anchors: Array  # (M, 3), metres, in the map's frame: a point on each plane
    variances: Array  # (M,), square metres: of a point's distance to its plane

    def rows(
        self, points: Array, times: Array, origin: Array, translation_sigma: float, rotation_sigma: float
    ) -> tuple[Array, Array]:
        """Builds the whitened rows for the whole source cloud. The arguments and results are those of plane_rows."""
        matches = np.zeros((len(self.sources), MATCH_ROW))
        matches[:, :3] = self.normals
        matches[:, MATCH_OFFSET] = np.einsum("ij,ij->i", self.normals, self.anchors)
        matches[:, MATCH_VARIANCE] = self.variances
        points, times = points.take(self.sources, axis=0), times.take(self.sources)
        return plane_rows(points, times, origin, matches, translation_sigma, rotation_sigma)


def joined(*parts: PlaneCorrespondences) -> PlaneCorrespondences:
    """Concatenates sets of correspondences."""
    return PlaneCorrespondences(*map(np.concatenate, zip(*parts, strict=True)))


def _cross(a: Array, b: Array) -> Array:
    """Computes np.cross of two (N, 3) arrays, at a fifth of its overhead."""
    return a.take(_NEXT, axis=1) * b.take(_LAST, axis=1) - a.take(_LAST, axis=1) * b.take(_NEXT, axis=1)


def _perpendiculars(directions: Array) -> tuple[Array, Array]:
    """Returns two (N, 3) unit vectors that are perpendicular to `directions`, (N, 3), and to each other."""
    first = _cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True) + 1e-12
    return first, _cross(directions, first)


def to_lines(sources: Array, directions: Array, anchors: Array, variances: Array) -> PlaneCorrespondences:
    """Pairs points with lines along unit `directions`, (M, 3). The rest is as in PlaneCorrespondences."""
    return joined(
        *(PlaneCorrespondences(sources, normals, anchors, variances) for normals in _perpendiculars(directions))
    )


def to_nearest_lines(points: Array, sources: Array, target: cKDTree, reach: float) -> PlaneCorrespondences:
    """Pairs each source point with the line through its nearest target points, if they form one, as in LOAM.

    points: (N, 3), metres, in the target's frame.
    sources: (M,), the indices of the points to pair.
    reach: metres within which the neighbours must lie.
    """
    shapes = _nearest_shapes(points[sources], target, reach)
    _, middle, largest = shapes[:, SPREAD].T
    is_line = (
        (shapes[:, COUNT] == FEATURE_MATCH.neighbours)
        & (largest > FEATURE_MATCH.line_ratio * middle)
        & (largest > FEATURE_MATCH.least_line_sigma**2)
    )
    variances = FEATURE_MATCH.line_variance_factor * middle[is_line] + FEATURE_MATCH.line_noise**2
    return to_lines(sources[is_line], shapes[is_line, MAJOR], shapes[is_line, MEAN], variances)


def to_nearest_planes(points: Array, sources: Array, target: cKDTree, reach: float) -> PlaneCorrespondences:
    """Does for planes what to_nearest_lines does for lines."""
    shapes = _nearest_shapes(points[sources], target, reach)
    smallest, middle, _ = shapes[:, SPREAD].T
    is_plane = (
        (shapes[:, COUNT] == FEATURE_MATCH.neighbours)
        & (middle > FEATURE_MATCH.plane_ratio * smallest)
        & (middle > FEATURE_MATCH.least_plane_sigma**2)
    )
    variances = FEATURE_MATCH.plane_variance_factor * smallest[is_plane] + FEATURE_MATCH.plane_noise**2
    return PlaneCorrespondences(sources[is_plane], shapes[is_plane, NORMAL], shapes[is_plane, MEAN], variances)


def _nearest_shapes(queries: Array, target: cKDTree, reach: float) -> Array:
    _, neighbours = target.query(queries, FEATURE_MATCH.neighbours, distance_upper_bound=reach)
    return local_shapes(target.data, neighbours)
