"""Packs placed points into the records of their tiles.

A record is six uint16: x, y and z in steps from the corner of the tile's halo, the intensity, the low half of the scan's
number, and its high byte beside the elevation's bin.
"""

import math

import numpy as np

from loopline.dense.fusion.kernels.thresholds import TILE
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

RECORD = 6
INTENSITY, _SCAN, _SCAN_AND_ELEVATION = 3, 4, 5
BRIGHTEST = 65535
CORE_CELLS = TILE.cells - 2 * TILE.halo
KEY_BITS = 20  # for each axis of a tile's key
KEY_ZERO = 1 << (KEY_BITS - 1)
_CORE, _HALO = CORE_CELLS * TILE.steps, TILE.halo * TILE.steps


@leaf
def position_of(records: Array, index: int, cell: float) -> Triple:
    """Returns a record's position in metres from the corner of the halo, for cells of this side."""
    step = cell / TILE.steps
    return (records[index, 0] + 0.5) * step, (records[index, 1] + 0.5) * step, (records[index, 2] + 0.5) * step


@leaf
def scan_of(records: Array, index: int) -> int:
    return int(records[index, _SCAN]) | int(records[index, _SCAN_AND_ELEVATION]) >> 8 << 16


@leaf
def elevation_of(records: Array, index: int) -> int:
    return int(records[index, _SCAN_AND_ELEVATION]) & 255


@leaf
def probe(table: Array, key: int) -> int:
    """Returns the slot of a positive key, or the empty one that it would take, in a table of 2^n keys."""
    slot = int((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(36)) & (len(table) - 1)
    while table[slot] != key and table[slot] != 0:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@leaf
def _tiles_along(steps: int) -> tuple[int, int]:
    """Returns the first and the last tile whose core or halo holds a position on one axis."""
    tile = steps // _CORE
    within = steps - tile * _CORE
    return tile - (within < _HALO), tile + (within >= _CORE - _HALO)


@kernel
def pack_records(
    placed: Array, measured: Array, intensity: Array, is_dropped: Array, scan: int, cell: float
) -> tuple[Array, Array]:
    """Returns a record for each point and each tile that holds it, (M, RECORD), and that tile's key, (M,).

    placed, measured: (N, 3), metres, in the map frame and in the LiDAR frame. Tile 0 has the origin in its middle.
    """
    steps = np.empty((len(placed), 3), np.int64)
    count = 0
    for index in range(len(placed)):
        copies = 0 if is_dropped[index] else 1
        for axis in range(3):
            steps[index, axis] = math.floor(placed[index, axis] * (TILE.steps / cell)) + _CORE // 2
            first, last = _tiles_along(steps[index, axis])
            copies *= last - first + 1
        count += copies
    records, keys = np.empty((count, RECORD), np.uint16), np.empty(count, np.int64)
    count = 0
    for index in range(len(placed)):
        if is_dropped[index]:
            continue
        point = triple(measured, index, 0)
        elevation = min(int((point[2] / math.sqrt(dot(point, point)) + 1) * (TILE.elevations / 2)), TILE.elevations - 1)
        x, y, z = steps[index, 0], steps[index, 1], steps[index, 2]
        along_x, along_y, along_z = _tiles_along(x), _tiles_along(y), _tiles_along(z)
        for i in range(along_x[0], along_x[1] + 1):
            for j in range(along_y[0], along_y[1] + 1):
                for k in range(along_z[0], along_z[1] + 1):
                    records[count, 0] = x - i * _CORE + _HALO
                    records[count, 1] = y - j * _CORE + _HALO
                    records[count, 2] = z - k * _CORE + _HALO
                    records[count, INTENSITY] = int(min(max(intensity[index], 0.0), 1.0) * BRIGHTEST + 0.5)
                    records[count, _SCAN] = scan & 0xFFFF
                    records[count, _SCAN_AND_ELEVATION] = scan >> 16 << 8 | elevation
                    keys[count] = ((i + KEY_ZERO) << KEY_BITS | j + KEY_ZERO) << KEY_BITS | k + KEY_ZERO
                    count += 1
    return records, keys


@kernel
def group_by_tile(records: Array, keys: Array) -> tuple[Array, Array, Array]:
    """Returns the records with each tile's together and in their order, and those T tiles' keys and counts."""
    size = 1 << 12
    slots = np.empty(len(keys), np.int32)
    while True:
        table, counts, tiles = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for index in range(len(keys)):
            slot = slots[index] = probe(table, keys[index])
            tiles += table[slot] == 0
            table[slot] = keys[index]
            counts[slot] += 1
            if 2 * tiles > size:
                break
        if 2 * tiles <= size:
            break
        size *= 8
    grouped, places = np.empty_like(records), np.cumsum(counts) - counts
    for index in range(len(keys)):
        place = places[slots[index]]
        places[slots[index]] += 1
        for column in range(RECORD):
            grouped[place, column] = records[index, column]
    return grouped, table[counts > 0], counts[counts > 0]
