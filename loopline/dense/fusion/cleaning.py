"""Finds the cells of a tile that hold moving objects, the operator or dust."""

import numpy as np

from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels.range_images import add_votes
from loopline.dense.fusion.kernels.thresholds import NOISE, TILE
from loopline.dense.fusion.spill import Spill
from loopline.dense.fusion.thresholds import CLEANING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert_each


class Cleaner:
    """Judges cells by the scans that looked at their place. Any number of threads may use it."""

    def __init__(self, spill: Spill) -> None:
        self._spill = spill
        self._poses = np.array(spill.view_poses).reshape(-1, 4, 4)

    def find_clutter(self, places: Array, sums: Array, corner: Array) -> Array:
        """Flags the cells to leave out, (C,). The arrays are those of kernels/cells.py, and `corner` is the tile's."""
        index, coarse_places, coarse_sums, parents = c.coarsen(places, sums)
        windows = c.window_shapes(index, coarse_places, coarse_sums, CLEANING.dust_points + 1)
        through, seen = self._votes(sums[:, c.POSITION : c.POSITION + 3] / sums[:, [c.WEIGHT]], corner)
        is_transient = (through >= CLEANING.fewest_through) & (through > CLEANING.through_per_seen * seen)
        return is_transient & ~_is_line(windows, sums, parents)[parents] | _is_dust(windows, coarse_sums)[parents]

    def _votes(self, centroids: Array, corner: Array) -> Array:
        """Returns (2, C): the views that saw through each of (C, 3) points of the tile, and those that saw it."""
        points, votes = np.ascontiguousarray(centroids.T, np.float32), np.zeros((2, len(centroids)), np.uint8)
        views = self._choose_views(corner + points.mean(axis=1))
        tile_from_lidar = self._poses[views]
        tile_from_lidar[:, :3, 3] -= corner
        margin = CLEANING.margin + self._spill.cell
        for view, lidar_from_tile in zip(views, invert_each(tile_from_lidar).astype(np.float32), strict=True):
            add_votes(votes, points, self._spill.image(view), lidar_from_tile, margin, CLEANING.reach)
        return votes

    def _choose_views(self, middle: Array) -> Array:
        """Returns the views to ask about the points around `middle`: from every visit, and more of the near ones."""
        distances = np.linalg.norm(self._poses[:, :3, 3] - middle, axis=1)
        near = np.flatnonzero(distances < CLEANING.reach + TILE.cells * self._spill.cell / 2)
        if len(near) <= CLEANING.most_views:
            return near
        shares = np.cumsum(1 / (1 + distances[near] / CLEANING.near_view))
        return near[
            np.unique(shares.searchsorted((np.arange(CLEANING.most_views) + 0.5) / CLEANING.most_views * shares[-1]))
        ]


def _is_line(windows: Array, sums: Array, parents: Array) -> Array:
    """Flags the coarse cells of wires and thin poles, which most beams pass."""
    first, last = np.full(len(windows), np.inf), np.zeros(len(windows))
    np.minimum.at(first, parents, sums[:, c.FIRST])
    np.maximum.at(last, parents, sums[:, c.LAST])
    is_thin = (windows[:, c.WIDTH] < CLEANING.widest_line) & (windows[:, c.LENGTH] > CLEANING.shortest_line)
    return is_thin & (last - first >= CLEANING.line_scans - 1)


def _is_dust(windows: Array, coarse_sums: Array) -> Array:
    """Flags the coarse cells whose points are alone although they were near the LiDAR, as their weight shows."""
    far_weight = 1 / (1 + (CLEANING.dust_range * NOISE.angle_sigma / NOISE.range_sigma) ** 2)
    is_near = coarse_sums[:, c.WEIGHT] > far_weight * coarse_sums[:, c.POINTS]
    return is_near & (windows[:, c.COUNT] <= CLEANING.dust_points)
