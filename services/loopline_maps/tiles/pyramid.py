"""Tile addresses, in the XYZ convention: zoom 0 is one square, x runs east and y south."""

import math
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array

PIXELS = 256
_SMALLEST_TILE = 8.0  # metres, which makes pixels of 3 cm


class Square(NamedTuple):
    west: float
    north: float
    size: float

    @property
    def pixel(self) -> float:
        return self.size / PIXELS

    @property
    def centre(self) -> Array:
        return np.array([self.west + self.size / 2, self.north - self.size / 2])

    @property
    def max_zoom(self) -> int:
        return round(math.log2(self.size / _SMALLEST_TILE))

    def child(self, z: int, x: int, y: int) -> "Square":
        if not 0 <= z <= self.max_zoom:
            raise LookupError(f"zoom {z} is outside 0 to {self.max_zoom}")
        if not (0 <= x < 2**z and 0 <= y < 2**z):
            raise LookupError(f"at zoom {z}, x and y run from 0 to {2**z - 1}")
        size = self.size / 2**z
        return Square(self.west + x * size, self.north - y * size, size)


def root_square(low: Array, high: Array) -> Square:
    """Snapped to a coarse grid, so that addresses seldom change as the map grows."""
    size = 2 * _SMALLEST_TILE
    while True:
        step = size / 4
        west, north = math.floor(low[0] / step) * step, math.ceil(high[1] / step) * step
        if west + size >= high[0] and north - size <= low[1]:
            return Square(west, north, size)
        size *= 2
