"""Addresses tiles in the XYZ convention: zoom 0 is one square, x runs east and y south."""

import math
from typing import NamedTuple

import numpy as np

from loopline_maps.thresholds import TILES
from loopline_shared.arrays import Array

PIXELS = 256


class Square(NamedTuple):
    """Gives the area of a tile by its north-west corner and its side, in metres in the map frame."""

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
        return round(math.log2(self.size / TILES.smallest_tile))

    def child(self, z: int, x: int, y: int) -> "Square":
        if not 0 <= z <= self.max_zoom:
            raise LookupError(f"zoom {z} is outside 0 to {self.max_zoom}")
        if not (0 <= x < 2**z and 0 <= y < 2**z):
            raise LookupError(f"at zoom {z}, x and y run from 0 to {2**z - 1}")
        size = self.size / 2**z
        return Square(self.west + x * size, self.north - y * size, size)


def root_square(low: Array, high: Array) -> Square:
    """Returns a square around the box from `low` to `high` (3 each, metres, map frame).

    It is snapped to a coarse grid, so that addresses seldom change as the map grows.
    """
    size = 2 * TILES.smallest_tile
    while True:
        step = size / 4
        west, north = math.floor(low[0] / step) * step, math.ceil(high[1] / step) * step
        if west + size >= high[0] and north - size <= low[1]:
            return Square(west, north, size)
        size *= 2
