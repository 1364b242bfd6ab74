"""Builds an occupancy grid for a ground robot: free where beams passed, and occupied where an obstacle stands."""

import numpy as np
from PIL import Image, ImageDraw

from loopline_maps.map_points import Points
from loopline_maps.thresholds import OCCUPANCY
from loopline_shared.arrays import Array

OCCUPIED, UNKNOWN, FREE = 0, 205, 254  # the shades that Nav2's map server expects


class Occupancy:
    """Accumulates keyframes into a grid. Positions are in metres along the map's axes, from its north-west corner."""

    def __init__(self, shape: tuple[int, int], pixel: float) -> None:
        """`shape` is rows and columns, and `pixel` is a cell's side in metres."""
        self._pixel = pixel
        self._image = Image.new("L", shape[::-1], UNKNOWN)
        self._hits = np.zeros(shape, np.uint8)

    def add(self, sensor: Array, points: Points, range_scale: float = 1.0) -> None:
        """Adds the points of one keyframe, seen from the position `sensor` (3)."""
        max_range = OCCUPANCY.max_range * range_scale
        x, y = points.xyz[0] - np.float32(sensor[0]), points.xyz[1] - np.float32(sensor[1])
        ranges = np.hypot(x, y)
        is_low = points.heights < OCCUPANCY.highest_obstacle
        is_obstacle = is_low & (points.heights >= OCCUPANCY.lowest_obstacle) & (ranges < max_range)
        self._mark_free(sensor, _free_ranges(np.arctan2(y, x), ranges, is_low, is_obstacle, max_range))
        self._mark_occupied(points.xyz[0][is_obstacle], points.xyz[1][is_obstacle])

    def shades(self) -> Array:
        """Returns the grid (rows x columns), with OCCUPIED, UNKNOWN or FREE in each cell."""
        return np.where(self._hits, np.uint8(OCCUPIED), np.asarray(self._image))

    def _mark_free(self, sensor: Array, free_ranges: Array) -> None:
        """Fills the polygon that lies `free_ranges` (metres, one for each azimuth bin) around `sensor` (3)."""
        count = len(free_ranges)
        angles = (np.arange(2 * count) + 1) // 2 * (2 * np.pi / count)  # both edges of each bin
        radii = np.repeat(free_ranges, 2)
        outline = np.column_stack([sensor[0] + radii * np.cos(angles), -sensor[1] - radii * np.sin(angles)])
        ImageDraw.Draw(self._image).polygon((outline / self._pixel - 0.5).ravel().tolist(), fill=FREE)

    def _mark_occupied(self, x: Array, y: Array) -> None:
        """Marks the cells of the obstacle points at `x` and `y` (N each)."""
        column = np.floor(x / self._pixel).astype(int)
        row = np.floor(-y / self._pixel).astype(int)
        inside = (row >= 0) & (row < self._hits.shape[0]) & (column >= 0) & (column < self._hits.shape[1])
        self._hits[row[inside], column[inside]] = 1


def _free_ranges(azimuths: Array, ranges: Array, is_low: Array, is_obstacle: Array, max_range: float) -> Array:
    """Returns how far each azimuth bin is free: to its nearest obstacle, but not past its farthest low point.

    Each array has one entry for each point. Azimuths are in radians, and horizontal ranges in metres.
    """
    count = OCCUPANCY.azimuth_bins
    bins = (azimuths * (count / (2 * np.pi)) + count).astype(np.int32) % count
    nearest_obstacle = np.full(count, max_range, np.float32)
    np.minimum.at(nearest_obstacle, bins[is_obstacle], ranges[is_obstacle])
    farthest_low = np.zeros(count, np.float32)
    np.maximum.at(farthest_low, bins[is_low], ranges[is_low])
    free = np.minimum(nearest_obstacle, farthest_low)
    # A downsampled cloud leaves some bins empty; those take the nearer of their neighbours.
    return np.where(free > 0, free, np.minimum(np.roll(free, 1), np.roll(free, -1)))
