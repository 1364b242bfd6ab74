"""Packs placed points into the records of their tiles.

A record is six uint16: x, y and z in steps from the corner of the tile's halo, the intensity, the low half of the
scan's number, and its high byte beside the elevation's bin.
"""

import numpy as np

from loopline.dense.fusion.kernels.thresholds import TILE
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import xyz

RECORD = 6
_WORDS = RECORD // 2  # of 32 bits, in which records are moved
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
    while table[np.uint64(slot)] != key and table[np.uint64(slot)] != 0:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@leaf
def _locate(metres: float, cell: float) -> tuple[int, int]:
    """Returns the tile on one axis, and the steps from its halo's corner. Tile 0 has the origin in its middle."""
    steps = np.floor(metres * (TILE.steps / cell)) + _CORE // 2
    tile = np.floor((steps + 0.5) / _CORE)
    return int(tile) + KEY_ZERO, int(steps - tile * _CORE) + _HALO


@leaf
def _neighbour(steps: int) -> int:
    """Returns -1 or 1 if the halo of the tile on that side holds a position too, and otherwise 0."""
    return (steps >= _CORE) - (steps < 2 * _HALO)


@kernel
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
    own_keys, heads, tails = _own_records(placed.ravel(), measured.ravel(), intensity, scan, cell)
    words, count = records.reshape(-1).view(np.uint32), 0
    for index in range(len(placed)):
        if is_dropped[index]:
            continue
        key, head = own_keys[index], heads[index]
        to_x, to_y, to_z = _neighbour(head & 0xFFFF), _neighbour(head >> 16 & 0xFFFF), _neighbour(head >> 32 & 0xFFFF)
        sides, copy = (to_x & 1) | (to_y & 1) << 1 | (to_z & 1) << 2, 0
        while True:  # over the subsets of `sides`, from the empty one
            i, j, k = to_x * (copy & 1), to_y * (copy >> 1 & 1), to_z * (copy >> 2)
            keys[np.uint64(count)] = key + (i << 2 * KEY_BITS) + (j << KEY_BITS) + k
            moved = head - _CORE * (i + (j << 16) + (k << 32))
            for column, word in enumerate((moved, moved >> 32, np.int64(tails[index]))):
                words[np.uint64(_WORDS * count + column)] = word
            count, copy = count + 1, (copy - sides) & sides
            if not copy:
                break
    return count


@kernel
def _own_records(placed: Array, measured: Array, intensity: Array, scan: int, cell: float) -> tuple[Array, ...]:
    """Returns, for the tile whose core holds each of the flattened points: its key, and the record in two parts.

    These are the record's first four columns as one int64, and its last two as one uint32. The loop vectorizes.
    """
    count = len(intensity)
    keys, heads, tails = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.uint32)
    for index in range(count):
        point, ray = xyz(placed, index), xyz(measured, index)
        (i, x), (j, y), (k, z) = _locate(point[0], cell), _locate(point[1], cell), _locate(point[2], cell)
        elevation = min(int((ray[2] / np.sqrt(dot(ray, ray)) + 1) * (TILE.elevations / 2)), TILE.elevations - 1)
        brightness = int(min(max(intensity[index], 0.0), 1.0) * BRIGHTEST + 0.5)
        keys[index] = (i << KEY_BITS | j) << KEY_BITS | k
        heads[index] = x | y << 16 | z << 32 | brightness << 48
        tails[index] = scan & 0xFFFF | (scan >> 16 << 8 | elevation) << 16
    return keys, heads, tails


@kernel
def group_by_tile(records: Array, keys: Array) -> tuple[Array, Array, Array]:
    """Returns the records with each tile's together and in their order, and those T tiles' keys and counts."""
    size = 1 << 12
    slots = np.empty(len(keys), np.int32)
    while True:
        table, counts, tiles = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for index in range(len(keys)):
            slot = np.uint64(_probe(table, keys[index]))
            slots[index] = slot
            counts[slot] += 1
            if table[slot] == 0:
                table[slot], tiles = keys[index], tiles + 1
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
    source, target = records.reshape(-1).view(np.uint32), grouped.reshape(-1).view(np.uint32)
    for index in range(len(records)):
        place = places[np.uint64(groups[index])]
        places[np.uint64(groups[index])] += 1
        for word in range(_WORDS):
            target[np.uint64(_WORDS * place + word)] = source[np.uint64(_WORDS * index + word)]
    return grouped
