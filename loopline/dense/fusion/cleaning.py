"""Finds the cells of a tile that hold moving objects, the operator or dust."""

import numpy as np

from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels.movers import cells_above
from loopline.dense.fusion.kernels.range_images import add_votes
from loopline.dense.fusion.kernels.thresholds import NOISE
from loopline.dense.fusion.spill import Spill
from loopline.dense.fusion.thresholds import CLEANING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert_each


class Cleaner:
    """Judges cells by the scans that looked at their place. Any number of threads may use it."""

    def __init__(self, spill: Spill) -> None:
        self._spill = spill
        self._poses = np.array(spill.view_poses).reshape(-1, 4, 4)

    def find_clutter(self, index: Array, places: Array, sums: Array, corner: Array) -> Array:
        """Flags the cells to leave out, (C,). The arrays are those of kernels/cells.py, and `corner` is the tile's."""
        through, seen = self._votes(sums, corner)
        is_transient = (through >= CLEANING.fewest_through) & (through > CLEANING.through_per_seen * seen)
        coarse_index, coarse_places, coarse_sums, parents = c.coarsen(places, sums)
        may_be_dust = (coarse_sums[:, c.POINTS] <= CLEANING.dust_points) & _was_near(coarse_sums)
        doubtful = may_be_dust.copy()
        doubtful[parents[is_transient]] = True
        if not len(rows := np.flatnonzero(doubtful)):
            return is_transient
        windows = c.window_shapes(coarse_index, coarse_places, coarse_sums, rows, CLEANING.dust_points + 1)
        is_dust = may_be_dust & (windows[:, c.COUNT] <= CLEANING.dust_points)
        is_moving = is_transient & ~_is_line(windows, sums, parents)[parents]
        return _with_tops(index, places, sums, is_moving, seen == 0) | is_dust[parents]

    def _votes(self, sums: Array, corner: Array) -> Array:
        """Returns (2, C): the views that saw through each cell's centroid, and those that saw it."""
        points = np.ascontiguousarray(sums[:, c.POSITION : c.POSITION + 3].T / sums[:, c.WEIGHT], np.float32)
        votes = np.zeros((2, len(sums)), np.uint8)
        views = self._choose_views(corner + points.min(axis=1), corner + points.max(axis=1))
        tile_from_lidar = self._poses[views]
        tile_from_lidar[:, :3, 3] -= corner
        margin = CLEANING.margin + self._spill.cell
        for view, lidar_from_tile in zip(views, invert_each(tile_from_lidar).astype(np.float32), strict=True):
            add_votes(votes, points, *self._spill.image(view), lidar_from_tile, margin, CLEANING.reach)
        return votes

    def _choose_views(self, low: Array, high: Array) -> Array:
        """Returns the views to ask about a box in the map: from every visit, and more of the near ones."""
        origins = self._poses[:, :3, 3]
        distances = np.linalg.norm(origins - origins.clip(low, high), axis=1)
        near = np.flatnonzero(distances < CLEANING.reach)
        if len(near) <= CLEANING.most_views:
            return near
        shares = np.cumsum(1 / (1 + distances[near] / CLEANING.near_view))
        marks = (np.arange(CLEANING.most_views) + 0.5) / CLEANING.most_views * shares[-1]
        return near[np.unique(shares.searchsorted(marks))]


def _with_tops(index: Array, places: Array, sums: Array, is_moving: Array, is_unseen: Array) -> Array:
    """Flags too what one scan alone hit right above a mover: the top of a far lorry, over the near scans' beams."""
    is_open = is_unseen & ~is_moving & (sums[:, c.FIRST] == sums[:, c.LAST])
    rows = np.flatnonzero(is_moving & ~_was_near(sums))
    for _ in range(CLEANING.top_steps):
        rows = cells_above(index, places, sums, rows, is_open, CLEANING.top_aside, CLEANING.top_rise)
        is_moving[rows] = True
    return is_moving


def _is_line(windows: Array, sums: Array, parents: Array) -> Array:
    """Flags the coarse cells of wires and thin poles, which most beams pass."""
    is_thin = (windows[:, c.WIDTH] < CLEANING.widest_line) & (windows[:, c.LENGTH] > CLEANING.shortest_line)
    first, last, cells = np.full(len(windows), np.inf), np.zeros(len(windows)), np.flatnonzero(is_thin[parents])
    np.minimum.at(first, parents[cells], sums[cells, c.FIRST])
    np.maximum.at(last, parents[cells], sums[cells, c.LAST])
    return last - first >= CLEANING.line_scans - 1


def _was_near(sums: Array) -> Array:
    """Flags the cells that were measured from within the range of dust, as the weight of their points shows."""
    far_weight = 1 / (1 + (CLEANING.dust_range * NOISE.angle_sigma / NOISE.range_sigma) ** 2)
    return sums[:, c.WEIGHT] > far_weight * sums[:, c.POINTS]
