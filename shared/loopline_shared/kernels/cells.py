"""Hashes grid cells to rows of a table of fixed size.

A table is `keys`, (capacity,) int64, and `rows`, (capacity, columns). A slot is an index into both. A full bucket
evicts the cell that was seen longest ago, so memory never grows.
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import leaf
from loopline_shared.kernels.lanes import WAYS, way_of
from loopline_shared.kernels.prefetch import prefetch
from loopline_shared.kernels.thresholds import HASHING

EMPTY = 0
_AXIS_MASK = (1 << 20) - 1  # wraps after a million cells, far beyond any local map


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Returns zeros that start on a cache line, so that no row straddles more lines than it must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@leaf
def cell_key(i: int, j: int, k: int, level: int) -> int:
    """Packs a cell's indices and its level into one key, which is never EMPTY."""
    return (level + 1) << 60 | (i & _AXIS_MASK) << 40 | (j & _AXIS_MASK) << 20 | (k & _AXIS_MASK)


@leaf
def bucket_of(key: int, size: int) -> int:
    """Returns the first slot of a key's bucket, in a table whose size is a power of two."""
    mixed = np.uint64(key ^ (key >> 29)) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed >> np.uint64(36)) & (size - WAYS)  # type: ignore[return-value]


@leaf
def find_slot(keys: Array, key: int) -> int:
    """Returns the slot that holds the key, or -1."""
    first = bucket_of(key, len(keys))
    way = way_of(keys, first, key)
    return (first + way) | -(way // WAYS)  # without a branch, which would often be mispredicted


@leaf
def find_slots(keys: Array, wanted: Array, slots: Array) -> None:
    """Fills `slots`, (N,), with the slot of each key in `wanted`, (N,), or with -1."""
    for index in range(len(wanted)):
        ahead = min(index + 2 * HASHING.prefetch_distance, len(wanted) - 1)
        prefetch(keys, bucket_of(wanted[np.uint64(ahead)], len(keys)))
        slots[index] = find_slot(keys, wanted[index])


@leaf
def claim_slot(keys: Array, key: int, rows: Array, last_seen_column: int) -> int:
    """Returns a cleared slot for a new cell: an empty one, or else the one that was seen longest ago."""
    first = bucket_of(key, len(keys))
    chosen = first + way_of(keys, first, EMPTY)
    if chosen == first + WAYS:
        chosen = first
        for slot in range(first + 1, first + WAYS):
            chosen = slot if rows[slot, last_seen_column] < rows[chosen, last_seen_column] else chosen
    keys[chosen] = key
    for column in range(rows.shape[1]):
        rows[np.uint64(chosen), column] = 0
    return chosen


@leaf
def slot_for_writing(keys: Array, key: int, slot: int, rows: Array, last_seen_column: int, oldest: float) -> int:
    """Returns the key's slot, and claims one if the cell is new or was last seen before `oldest`.

    `slot` is where find_slots saw the key; writes since then may have added or evicted it.
    """
    if slot < 0 or keys[np.uint64(slot)] != key:
        slot = find_slot(keys, key)
    if slot >= 0 and rows[np.uint64(slot), last_seen_column] < oldest:
        keys[slot] = EMPTY
        slot = -1
    return slot if slot >= 0 else claim_slot(keys, key, rows, last_seen_column)
