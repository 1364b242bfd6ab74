"""Builds polar images of one bit to a cell, and compares them at every yaw.

An image is (RINGS,) int64: a word for each ring, with a bit for each sector, so that a yaw is a rotation of the word.
Rings are `width` metres wide at the centre, and farther out about as wide as a sector is.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

# The shape of a stored descriptor.
RINGS = 24
SECTORS = 64
SECTOR = 2 * math.pi / SECTORS  # radians


@intrinsic
def _count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def polar_images(points: Array, centres: Array, width: float, radius: float, band: float, slope: float) -> Array:
    """Returns (C, RINGS): the cells around each of `centres`, (C, 3), that hold any of `points`, (N, 3).

    All is in metres, in a level frame. A point counts within `radius` of the centre, and within `band` of its height
    plus `slope` times its distance. It stands for a patch half a ring wide, so that a near wall has no gaps.
    """
    images = np.zeros((len(centres), RINGS), np.int64)
    for place in range(len(centres)):
        for index in range(len(points)):
            x, y = points[index, 0] - centres[place, 0], points[index, 1] - centres[place, 1]
            distance = math.sqrt(x * x + y * y)
            if distance < radius and abs(points[index, 2] - centres[place, 2]) < band + slope * distance:
                ring = int(math.asinh(distance * SECTOR / width) / SECTOR)
                middle, half = math.atan2(y, x) / SECTOR, width / 4 / max(distance, width / 4) / SECTOR
                for sector in range(round(middle - half), round(middle + half) + 1 if ring < RINGS else -SECTORS):
                    images[place, ring] |= 1 << (sector & (SECTORS - 1))
    return images


@leaf
def _rotated(word: int, sectors: int) -> Any:
    bits, left = np.uint64(word), np.uint64(sectors)
    return bits << left | bits >> (np.uint64(SECTORS) - left & np.uint64(SECTORS - 1))


@kernel
def count_common(images: Array, query: Array) -> Array:
    """Returns (C, SECTORS): how many cells each of `images` shares with `query`, once that is turned left by a yaw."""
    turned = np.empty((SECTORS, RINGS), np.uint64)
    for yaw in range(SECTORS):
        for ring in range(RINGS):
            turned[yaw, ring] = _rotated(query[ring], yaw)
    counts = np.empty((len(images), SECTORS), np.float32)
    for place in range(len(images)):
        for yaw in range(SECTORS):
            count = 0
            for ring in range(RINGS):
                count += _count_bits(np.uint64(images[place, ring]) & turned[yaw, ring])
            counts[place, yaw] = count
    return counts
