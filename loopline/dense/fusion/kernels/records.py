"""Packs placed points into the records of their tiles.

A record is six uint16: x, y and z in steps from the corner of the tile's halo, the intensity, the low half of the
scan's number, and its high byte beside the elevation's bin.
"""

import math

import numpy as np

from loopline.dense.fusion.kernels.thresholds import TILE
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

RECORD = 6
INTENSITY, _SCAN, _SCAN_AND_ELEVATION = 3, 4, 5
BRIGHTEST = 65535
MOST_COPIES = 8  # of a point at a corner, where eight tiles meet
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
def _probe(table: Array, key: int) -> int:
    """Returns the slot of a positive key, or the empty one that it would take, in a table of 2^n keys."""
    slot = bucket_of(key, len(table))
    while table[slot] != key and table[slot] != 0:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@leaf
def _tiles_along(steps: int) -> tuple[int, int]:
    """Returns the first and the last tile whose core or halo holds a position on one axis."""
    tile = steps // _CORE
    within = steps - tile * _CORE
    return tile - (within < _HALO), tile + (within >= _CORE - _HALO)


@leaf
def _steps(metres: float, cell: float) -> int:
    """Counts steps from the corner of tile 0, which has the origin in its middle, away from any seam."""
    return math.floor(metres * (TILE.steps / cell)) + _CORE // 2


@leaf
def pack_records(
    records: Array,
    keys: Array,
    placed: Array,
    measured: Array,
    intensity: Array,
    is_dropped: Array,
    scan: int,
    cell: float,
) -> int:
    """Writes a record and a key for each point and each tile that holds it, and returns how many.

    records, keys: (M, RECORD) and (M,), with room for MOST_COPIES of each point.
    placed, measured: (N, 3), metres, in the map frame and in the LiDAR frame.
    """
    count = 0
    for index in range(len(placed)):
        if is_dropped[index]:
            continue
        point = triple(measured, index, 0)
        elevation = min(int((point[2] / math.sqrt(dot(point, point)) + 1) * (TILE.elevations / 2)), TILE.elevations - 1)
        x, y, z = _steps(placed[index, 0], cell), _steps(placed[index, 1], cell), _steps(placed[index, 2], cell)
        along_x, along_y, along_z = _tiles_along(x), _tiles_along(y), _tiles_along(z)
        for i in range(along_x[0], along_x[1] + 1):
            for j in range(along_y[0], along_y[1] + 1):
                for k in range(along_z[0], along_z[1] + 1):
                    row = np.uint64(count)
                    records[row, 0] = x - i * _CORE + _HALO
                    records[row, 1] = y - j * _CORE + _HALO
                    records[row, 2] = z - k * _CORE + _HALO
                    records[row, INTENSITY] = int(min(max(intensity[index], 0.0), 1.0) * BRIGHTEST + 0.5)
                    records[row, _SCAN] = scan & 0xFFFF
                    records[row, _SCAN_AND_ELEVATION] = scan >> 16 << 8 | elevation
                    keys[row] = ((i + KEY_ZERO) << KEY_BITS | j + KEY_ZERO) << KEY_BITS | k + KEY_ZERO
                    count += 1
    return count


@kernel
def group_by_tile(records: Array, keys: Array) -> tuple[Array, Array, Array]:
    """Returns the records with each tile's together and in their order, and those T tiles' keys and counts."""
    size = 1 << 12
    slots = np.empty(len(keys), np.int32)
    while True:
        table, counts, tiles = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for index in range(len(keys)):
            slot = slots[index] = _probe(table, keys[index])
            tiles += table[slot] == 0
            table[slot] = keys[index]
            counts[slot] += 1
            if 2 * tiles > size:
                break
        if 2 * tiles <= size:
            break
        size *= 8
    return _grouped(records, slots, counts), table[counts > 0], counts[counts > 0]


@kernel
def sort_by_place(records: Array) -> Array:
    """Returns a tile's records with those of each coarse cell together and in their order, which caches reward."""
    side, width = TILE.cells // TILE.coarse, TILE.coarse * TILE.steps
    groups, counts = np.empty(len(records), np.int32), np.zeros(side**3, np.int64)
    for index in range(len(records)):
        group = (records[index, 0] // width * side + records[index, 1] // width) * side + records[index, 2] // width
        groups[index] = group
        counts[np.uint64(group)] += 1
    return _grouped(records, groups, counts)


@kernel
def _grouped(records: Array, groups: Array, counts: Array) -> Array:
    """Sorts records by their (N,) groups, whose sizes are `counts`, and keeps the order within each."""
    grouped, places, total = np.empty_like(records), np.empty_like(counts), 0
    for group in range(len(counts)):
        places[group], total = total, total + counts[group]
    for index in range(len(records)):
        place = np.uint64(places[np.uint64(groups[index])])
        places[np.uint64(groups[index])] += 1
        for column in range(RECORD):
            grouped[place, column] = records[index, column]
    return grouped
