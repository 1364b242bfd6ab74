"""Draws any part of a storey's grid at any resolution, from blocks that lie at fixed places in the map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy import UNKNOWN
from loopline_maps.occupancy.block import build_block
from loopline_maps.occupancy.storeys import Storey
from loopline_maps.occupancy.thresholds import BLOCKS
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings

_UNSET = 255  # lighter than any shade
_ROUNDING = 1e-4  # cells by which a pixel may overlap one without covering it


class Raster(NamedTuple):
    """Places an image by its south-west corner and its pixel, in metres in the map's frame."""

    west: float
    south: float
    pixel: float
    columns: int
    rows: int


class StoreyGrid:
    """Builds the blocks of one storey on demand. It is not thread-safe."""

    def __init__(self, map_points: MapPoints, storey: Storey, robot: OccupancySettings) -> None:
        self._map_points, self._storey, self._robot = map_points, storey, robot
        self._positions = map_points.view.poses_of(storey.nodes)[:, :2, 3]
        scale = round(float(np.median(map_points.view.log.range_scales(storey.nodes))))
        self._cell, self._range = BLOCKS.cell * scale, BLOCKS.max_range * scale
        self.block_size = BLOCKS.side * self._cell

    def blocks_in(self, raster: Raster) -> Iterator[tuple[Array, Array]]:
        """Yields each block in a raster that keyframes reach: its corner (2, metres), and their rows in the storey."""
        size, corner = self.block_size, np.array([raster.west, raster.south])
        first = (corner / self._cell + _ROUNDING) // BLOCKS.side
        last = ((corner + raster.pixel * np.array(raster[3:])) / self._cell - _ROUNDING) // BLOCKS.side
        # A block is as wide as a keyframe's view, so the view's corners name all that it reaches.
        corners = self._positions[:, None] + self._range * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        blocks = corners.reshape(-1, 2) // size
        for block in np.unique(blocks[((blocks >= first) & (blocks <= last)).all(axis=1)], axis=0):
            beyond = np.maximum(np.abs(self._positions - (block + 0.5) * size) - size / 2, 0)
            if len(rows := np.flatnonzero(np.hypot(*beyond.T) < self._range)):
                yield block * size, rows

    def draw(self, raster: Raster) -> Array:
        """Returns the raster's shades (rows x columns), with north at the top.

        A pixel takes the darkest shade of its cells: it is occupied if any is, and free only if all are.
        """
        image = np.full((raster.rows, raster.columns), _UNSET, np.uint8)
        pixel, nodes, floors = raster.pixel / self._cell, self._storey.nodes, self._storey.floors
        for corner, rows in self.blocks_in(raster):
            shades = build_block(self._map_points, nodes[rows], floors[rows], corner, self._cell, self._robot)
            west, south = (np.array(raster[:2]) - corner) / self._cell
            north_span, shades = _resampled(shades, south, pixel, raster.rows)
            east_span, shades = _resampled(shades.T, west, pixel, raster.columns)
            covered = image[::-1][north_span, east_span]
            np.minimum(covered, shades.T, out=covered)
        for line in image:  # a mask of the whole image would double the memory
            line[line == _UNSET] = UNKNOWN
        return image


def _resampled(shades: Array, start: float, pixel: float, count: int) -> tuple[slice, Array]:
    """Resamples the rows of `shades` to those of `count` pixels that overlap them, and tells which those are.

    The first pixel's `start`, and the size of a `pixel`, are in rows of `shades`.
    """
    edges = start + pixel * np.arange(count + 1)
    firsts, lasts = np.floor(edges[:-1] + _ROUNDING).astype(int), np.floor(edges[1:] - _ROUNDING).astype(int)
    span = slice(int(np.searchsorted(lasts, 0)), int(np.searchsorted(firsts, len(shades))))
    firsts, lasts = np.maximum(firsts[span], 0), np.minimum(lasts[span], len(shades) - 1)
    # Each reduction stops before the next pixel's first row, which this pixel may share.
    return span, np.minimum(np.minimum.reduceat(shades[: lasts.max(initial=0) + 1], firsts), shades[lasts])
