"""Finds nearest neighbours in a cloud that is spread over the ground."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.features.kernels.strips import nearest_in_strips


class Neighbours:
    """Indexes points in strips across y, which is faster to build and to query than a k-d tree."""

    def __init__(self, points: Array, spacing: float) -> None:
        """Indexes `points`, (N, 3). `spacing` is the expected distance to a neighbour, and changes only the speed."""
        points = np.asarray(points, np.float64)
        bottom = float(points[:, 1].min()) if len(points) else 0.0
        strips = ((points[:, 1] - bottom) / spacing).astype(np.int64)
        by_x = np.argsort(points[:, 0])
        order = by_x[np.argsort(strips[by_x].astype(np.min_scalar_type(strips.max(initial=0))), kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(strips)))
        self._strips = points.take(order, axis=0), order, starts, bottom, float(spacing)

    def nearest(self, queries: Array, count: int, reach: float) -> Array:
        """Returns (Q, count) indices, nearest first, with N for a neighbour that is not within `reach`.

        `queries` is (Q, 3), in the frame and unit of the points.
        """
        return nearest_in_strips(self._strips, np.ascontiguousarray(queries, np.float64), float(reach), (0,) * count)
