"""Condenses a tile's points to what scans are matched against: planes, and the cells in which there is anything.

Points are (N, 3), in metres, in a level frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels import voxels
from loopline_shared.kernels.cells import aligned_zeros
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.messages.map_tiles import TILE_SIZE
from loopline_shared.relocalization.kernels.occupied import CELL
from loopline_shared.relocalization.kernels.planes import MATCHED_COLUMNS, SHAPE, add_moments, fit_planes, put_planes
from loopline_shared.relocalization.thresholds import SURFACES

_AXIS_BITS = 21
_BIAS = 1 << (_AXIS_BITS - 1)  # makes cell numbers positive
_HEIGHT_STEP = 0.05  # metres, to which heights in a column are rounded


class MeasuredPoints(NamedTuple):
    """Holds some of a map's points, from a tile's south-west corner."""

    points: Array  # (N, 3), metres
    ranges: Array  # (N,), metres from which each was measured; 0 if that is not known


class Planes(NamedTuple):
    """Holds the plane of each of P voxels."""

    centroids: Array  # (P, 3), metres
    shapes: Array  # (P, SHAPE) float32: the columns NORMAL to ASPECT of kernels/voxels.py
    levels: Array  # (P,) uint8

    def take(self, chosen: Array) -> "Planes":
        return Planes(*(column[chosen] for column in self))


class Blocks(NamedTuple):
    """Holds the occupied cells of B cubes of 1 m; see kernels/occupied.py."""

    corners: Array  # (B, 3) int64, whole metres
    masks: Array  # (B,) int64


def table_size(entries: float) -> int:
    """Returns the power of two that has room for so many slots."""
    return max(1 << int(entries).bit_length(), SURFACES.first_capacity)


def occupied_cells(points: Array, size: float = CELL) -> Array:
    """Returns the centres, (C, 3), of the cells of `size` metres that hold a point, in order of x, y and z."""
    keys = np.sort(_packed(np.floor(points / size)))
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return (_unpacked(keys) + 0.5) * size


def is_in_tile(points: Array, margin: float = 0.0) -> Array:
    x, y = points[:, 0], points[:, 1]
    return (x >= -margin) & (x < TILE_SIZE + margin) & (y >= -margin) & (y < TILE_SIZE + margin)


def blocks_of(centres: Array) -> Blocks:
    """Packs the centres of distinct cells, (C, 3)."""
    cells = np.floor(centres / CELL).astype(np.int64)
    keys, owners = np.unique(_packed(cells >> 2), return_inverse=True)
    masks = np.zeros(len(keys), np.int64)
    np.bitwise_or.at(masks, owners, np.left_shift(1, (cells & 3) @ [16, 4, 1]))
    return Blocks(_unpacked(keys), masks)


def planes_of(parts: Sequence[MeasuredPoints], cells: Array, corner: Array) -> Planes:
    """Fits the planes whose centroids are in a tile, given the centres of the cells, (C, 3), that `parts` occupy.

    `corner` (3,) is the tile's in the map, whose voxels these are. A plane that a larger, thin one covers is left out.
    """
    planes = Planes(np.zeros((0, 3)), np.zeros((0, SHAPE), np.float32), np.zeros(0, np.uint8))
    for level in sorted(SURFACES.levels, reverse=True):
        capacity = table_size(SURFACES.voxels_per_cell * len(occupied_cells(cells, VOXELS.finest_size * 2**level)))
        keys, rows = aligned_zeros((capacity,), np.int64), aligned_zeros((capacity, voxels.ROW), np.float64)
        for points, ranges in parts:
            add_moments(keys, rows, points + corner, ranges.astype(np.float64), level)
        centroids, shapes = fit_planes(keys, rows, level)
        fitted = Planes(centroids, shapes, np.full(len(shapes), level, np.uint8))
        fitted = fitted.take(~_are_covered(centroids, planes))
        planes = Planes(*map(np.concatenate, zip(planes, fitted, strict=True)))
    planes = planes._replace(centroids=planes.centroids - corner)
    planes = planes.take(is_in_tile(planes.centroids))
    return planes.take(np.lexsort((_packed(np.floor(planes.centroids / CELL)), planes.levels)))


def is_upright(points: Array) -> Array:
    """Returns (N,): whether each point has another well above or below it, as on a wall or a trunk."""
    order = np.argsort(keys := _packed(np.floor(points / [SURFACES.column, SURFACES.column, _HEIGHT_STEP])))
    keys, found = keys[order], np.zeros(len(points), bool)
    least, most = round(SURFACES.least_rise / _HEIGHT_STEP), round(SURFACES.most_rise / _HEIGHT_STEP)
    for low, high in ((least, most), (-most, -least)):
        found[order] |= np.searchsorted(keys, keys + high, "right") > np.searchsorted(keys, keys + low)
    return found


def as_walls(points: Array, up: Array) -> Array:
    """Repeats what a 2D scanner saw at other heights along `up` (3,), since it can only have seen upright things."""
    return np.concatenate([points + height * up for height in SURFACES.planar_heights])


def _are_covered(centroids: Array, larger: Planes) -> Array:
    """Returns (P,): whether matching would stop at one of the `larger` planes before it came to each centroid's."""
    capacity = table_size(SURFACES.voxels_per_cell * len(larger.levels))
    keys, rows = aligned_zeros((capacity,), np.int64), aligned_zeros((capacity, MATCHED_COLUMNS), np.float32)
    put_planes(keys, rows, *larger)
    matches = voxels.match_planes(keys, rows, centroids, min(SURFACES.levels), max(SURFACES.levels), -np.inf)
    return matches[:, voxels.MATCH_VARIANCE] <= VOXELS.good_enough_sigma**2


def _packed(cells: Array) -> Array:
    """Packs the numbers of cells, (N, 3), into keys that sort by x, y and z."""
    x, y, z = (cells.astype(np.int64) + _BIAS).T
    return x << 2 * _AXIS_BITS | y << _AXIS_BITS | z


def _unpacked(keys: Array) -> Array:
    return (keys[:, None] >> [2 * _AXIS_BITS, _AXIS_BITS, 0] & (1 << _AXIS_BITS) - 1) - _BIAS
