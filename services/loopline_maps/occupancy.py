"""Where a ground robot can drive: free where beams went, occupied where something stands in its way."""

import numpy as np
from PIL import Image, ImageDraw

from loopline_maps.map_points import Points
from loopline_shared.arrays import Array

OCCUPIED, UNKNOWN, FREE = 0, 205, 254  # the shades that Nav2's map server expects
_LOWEST, _HIGHEST = 0.25, 1.8  # metres above the ground that block the way
_REACH = 25.0  # metres, for a ground vehicle
_BINS = 240


class Occupancy:
    def __init__(self, shape: tuple[int, int], pixel: float) -> None:
        """Points count from the image's north-west corner."""
        self._pixel, self._image = pixel, Image.new("L", shape[::-1], UNKNOWN)
        self._hits = np.zeros(shape, np.uint8)

    def add(self, sensor: Array, points: Points, range_scale: float = 1.0) -> None:
        farthest_block = _REACH * range_scale
        x, y = points.xyz[0] - np.float32(sensor[0]), points.xyz[1] - np.float32(sensor[1])
        ranges, bins = np.hypot(x, y), (np.arctan2(y, x) * (_BINS / (2 * np.pi)) + _BINS).astype(np.int32) % _BINS
        is_low = points.heights < _HIGHEST
        blocks = is_low & (points.heights >= _LOWEST) & (ranges < farthest_block)
        nearest, farthest = np.full(_BINS, farthest_block, np.float32), np.zeros(_BINS, np.float32)
        np.minimum.at(nearest, bins[blocks], ranges[blocks])
        np.maximum.at(farthest, bins[is_low], ranges[is_low])
        # A thinned cloud leaves some directions empty; those take the nearer of their neighbours.
        free = np.minimum(nearest, farthest)
        free = np.where(free > 0, free, np.minimum(np.roll(free, 1), np.roll(free, -1)))
        angles, reach = (np.arange(2 * _BINS) + 1) // 2 * (2 * np.pi / _BINS), np.repeat(free, 2)
        outline = (
            np.column_stack([sensor[0] + reach * np.cos(angles), -sensor[1] - reach * np.sin(angles)]) / self._pixel
        )
        ImageDraw.Draw(self._image).polygon((outline - 0.5).ravel().tolist(), fill=FREE)

        column, row = (np.floor(axis[blocks] / self._pixel).astype(int) for axis in (points.xyz[0], -points.xyz[1]))
        inside = (row >= 0) & (row < self._hits.shape[0]) & (column >= 0) & (column < self._hits.shape[1])
        self._hits[row[inside], column[inside]] = 1

    def shades(self) -> Array:
        return np.where(self._hits, np.uint8(OCCUPIED), np.asarray(self._image))
