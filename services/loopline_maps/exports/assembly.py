"""Assembles one frame of a map into a cloud, a block at a time, so that it need not fit in memory."""

from collections.abc import Iterator

import numpy as np

from loopline_maps.exports.kernels.bricks import copy_bricks, keep_first_points
from loopline_maps.map_points import MapPoints, Points
from loopline_maps.thresholds import EXPORTS
from loopline_shared.arrays import Array


def map_blocks(map_points: MapPoints, frame: str, resolution: float) -> Iterator[Array]:
    """Yields N x 4 rows of x, y, z (metres, in `frame`) and intensity, with one point for each voxel."""
    size = min(EXPORTS.block_voxels, EXPORTS.largest_block // resolution) * resolution
    for (east, north), nodes in map_points.nodes_by_square(map_points.view.nodes_in(frame), size).items():
        block = Block(np.array([east, north + 1, 0]) * float(size), size, resolution)
        for first in range(0, len(nodes), EXPORTS.keyframes_at_once):
            parts = map_points.placed(nodes[first : first + EXPORTS.keyframes_at_once].tolist(), block.corner)
            if len(rows := block.add(parts)):
                yield rows


class Block:
    """Picks the first point in each voxel of a square of the map."""

    def __init__(self, corner: Array, size: float, resolution: float) -> None:
        """The square lies `size` east and south of `corner` (3, map frame). All are metres."""
        self.corner, self._size, self._resolution = corner, float(size), float(resolution)
        self._table, self._bricks = np.zeros((1, 2), np.int64), 0

    def add(self, parts: list[Points]) -> Array:
        """Returns the rows, as in `map_blocks`, of those points that are the first. They count from the corner."""
        rows, count = np.empty((sum(len(part.intensity) for part in parts), 4)), 0
        for xyz, intensity, _ in parts:
            self._make_room(len(intensity))
            kept, bricks = keep_first_points(
                xyz, intensity, self.corner, self._size, self._resolution, self._table, rows[count:]
            )
            count, self._bricks = count + kept, self._bricks + bricks
        return rows[:count]

    def _make_room(self, more: int) -> None:
        """Keeps the table at most half full, or searches in it would grow long."""
        if self._bricks > EXPORTS.most_bricks:  # from here on, a voxel may get a second point
            self._table, self._bricks = np.zeros_like(self._table), 0
        if (needed := 2 * (self._bricks + more)) > len(self._table):
            larger = np.zeros((1 << needed.bit_length(), 2), np.int64)
            copy_bricks(self._table, larger)
            self._table = larger
