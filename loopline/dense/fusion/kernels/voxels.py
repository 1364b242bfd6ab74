"""Averages a tile's points in the voxels that become the map's points."""

import math
from typing import NamedTuple

import numpy as np

from loopline.dense.fusion.kernels import projection as p
from loopline.dense.fusion.kernels.cells import WINDOW, list_window
from loopline.dense.fusion.kernels.projection import (
    AXIS_BITS,
    BRIGHTNESS,
    DISTANCE,
    FACING,
    FOOT,
    GAINS,
    MOST_VOXELS_ALONG,
    VOXEL,
    WEIGHT,
    Box,
    Tile,
)
from loopline.dense.fusion.kernels.records import BRIGHTEST, INTENSITY, elevation_of
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple

# The columns of a voxel's tags: its key, its first point's cell, and the number and the last of its stations.
KEY, CELL, STATIONS, LAST_STATION = 0, 1, 2, 3
TAGS = 4
_GROUP = 72  # records: whole vectors, and rows that do not share sets of the cache

_WITHIN_BLOCK = (3 << 2 * AXIS_BITS | 3 << AXIS_BITS | 3) << 1
_PROBE_STEP = 67  # slots: odd, so that all are reached, and past the block that is in the way


class Gains(NamedTuple):
    """Holds the three factors by which a surface looks brighter than it is. Each is float32, by bin."""

    by_range: Array
    by_incidence: Array
    by_elevation: Array


@leaf
def _find_voxel(table: Array, tags: Array, key: int) -> int:
    """Returns the slot that has the voxel of this key, or the empty one that it would take."""
    # The voxels of a block of 4 x 4 x 4 lie side by side in the table, so that most look-ups hit the cache.
    within = (key >> 1 & 3) | (key >> AXIS_BITS - 1 & 12) | (key >> 2 * AXIS_BITS - 3 & 48)
    slot = (bucket_of(key & ~_WITHIN_BLOCK, len(table)) + within) & (len(table) - 1)
    while table[np.uint64(slot)] and tags[np.uint64(table[np.uint64(slot)] - 1), KEY] != key:
        slot = (slot + _PROBE_STEP) & (len(table) - 1)
    return slot


@kernel
def add_to_voxels(
    table: Array, voxels: Array, tags: Array, count: int, records: Array, tile: Tile, box: Box, gains: Gains
) -> int:
    """Adds records to the first `count` voxels or to new ones. Returns the new count, or -1 if there is no room.

    `table`, (2^n,) int32, hashes each voxel to its row plus one in `voxels`, (V, VOXEL), and in `tags`, (V, TAGS).
    Records go through three loops a group at a time, so that the one with the arithmetic vectorizes.
    """
    sheet, numbers = np.zeros((p.SHEET_ROWS, _GROUP)), np.zeros((p.NUMBER_ROWS, _GROUP), np.int32)
    for start in range(0, len(records), _GROUP):
        size = min(_GROUP, len(records) - start)
        if count + size >= len(voxels):
            return -1
        for index in range(size):
            p.look_up(sheet, numbers, index, records, start + index, tile)
        for index in range(_GROUP):
            p.project(sheet, numbers, index, box)
        for index in range(size):
            if numbers[p.KEY_ROW, index] >= 0:
                count = _add(table, voxels, tags, count, sheet, numbers, index, records, start + index, gains)
    return count


@leaf
def _add(
    table: Array,
    voxels: Array,
    tags: Array,
    count: int,
    sheet: Array,
    numbers: Array,
    index: int,
    records: Array,
    record: int,
    gains: Gains,
) -> int:
    """Adds a record's terms to its voxel, and returns the new count of voxels."""
    key, station, new = numbers[p.KEY_ROW, index], numbers[p.STATION_ROW, index], np.uint64(count)
    slot = np.uint64(_find_voxel(table, tags, key))
    if table[slot] == 0:
        for column in range(VOXEL):
            voxels[new, column] = 0
        tags[new, KEY], tags[new, CELL] = key, numbers[p.CELL_ROW, index]
        tags[new, STATIONS], tags[new, LAST_STATION] = 0, -1
        table[slot] = count = count + 1
    row, weight = np.uint64(table[slot] - 1), sheet[p.TERMS + WEIGHT, index]
    for column in range(BRIGHTNESS):
        voxels[row, column] += np.float32(sheet[p.TERMS + column, index])
    gain = gains.by_range[np.uint64(numbers[p.RANGE_ROW, index])] * gains.by_elevation[elevation_of(records, record)]
    voxels[row, GAINS] += np.float32(weight * gain * gains.by_incidence[np.uint64(numbers[p.INCIDENCE_ROW, index])])
    voxels[row, BRIGHTNESS] += np.float32(weight * records[record, INTENSITY] / BRIGHTEST)
    tags[row, STATIONS] += tags[row, LAST_STATION] != station
    tags[row, LAST_STATION] = station
    return count


@kernel
def voxel_means(
    voxels: Array, tags: Array, rows: Array, corner: Triple, voxel: float, prior: float
) -> tuple[Array, Array, Array]:
    """Returns the point of each of (V,) `rows`, in metres in the frame of the box's `corner`, its intensity and normal.

    A point leaves the plane by its mean distance, as far as its weight exceeds the plane's, which is `prior`.
    """
    points, normals = np.empty((len(rows), 3)), np.empty((len(rows), 3), np.float32)
    intensity = np.empty(len(rows), np.float32)
    for index in range(len(rows)):
        row = rows[index]
        key, weight, facing = tags[row, KEY] >> 1, voxels[row, WEIGHT], triple(voxels, row, FACING)
        length = math.sqrt(dot(facing, facing))
        scale = 1 / length if length > 0 else 0.0
        lift = scale * voxels[row, DISTANCE] / (weight + prior)
        for axis in range(3):
            place = (key >> (2 - axis) * AXIS_BITS & MOST_VOXELS_ALONG) + voxels[row, FOOT + axis] / weight
            points[index, axis] = corner[axis] + place * voxel + lift * facing[axis]
        put(normals, index, 0, facing, scale)
        intensity[index] = min(voxels[row, BRIGHTNESS] / voxels[row, GAINS], 1.0)
    return points, intensity, normals


@kernel
def supported_voxels(voxels: Array, tags: Array, tile: Tile, places: Array, least_share: float) -> Array:
    """Returns the rows of the voxels that are on a plane, or have `least_share` of the best nearby one's stations."""
    best, nearby = np.zeros(len(tile.planes), np.int32), np.full(len(tile.planes), -1, np.int32)
    for row in range(len(tags)):
        best[np.uint64(tags[row, CELL])] = max(best[np.uint64(tags[row, CELL])], tags[row, STATIONS])
    rows, window = np.empty(len(tags), np.uint32), np.empty(WINDOW, np.uint32)
    count, enough = 0, least_share * best.max()
    for row in range(len(tags)):
        facing, cell, stations = triple(voxels, row, FACING), tags[row, CELL], tags[row, STATIONS]
        is_supported = (dot(facing, facing) > 0) | (stations >= enough)
        if not is_supported:
            if nearby[cell] < 0:
                for member in range(list_window(tile.cell_index, places, cell, window)):
                    nearby[cell] = max(nearby[cell], best[window[member]])
            is_supported = stations >= least_share * nearby[cell]
        rows[count] = row
        count += is_supported
    return rows[:count]
