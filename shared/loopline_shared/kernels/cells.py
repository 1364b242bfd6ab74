"""A fixed-size hash of grid cells. A full bucket gives up its stalest cell, so memory never grows."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import leaf

WAYS = 8  # keys in a bucket: one cache line
EMPTY = 0
_AXIS_MASK = (1 << 20) - 1  # wraps after a million cells, far beyond any local map


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that start on a cache line, so that no row straddles more lines than it must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@leaf
def cell_key(i: int, j: int, k: int, level: int) -> int:
    return (level + 1) << 60 | (i & _AXIS_MASK) << 40 | (j & _AXIS_MASK) << 20 | (k & _AXIS_MASK)


@leaf
def scatter(key: int, size: int) -> int:
    """A well-mixed index below `size`, a power of two."""
    mixed = np.uint64(key ^ (key >> 29)) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed >> np.uint64(36)) & (size - 1)  # type: ignore[return-value]


@leaf
def find_slot(keys: Array, key: int) -> int:
    """The cell's slot, or -1."""
    first = scatter(key, len(keys)) & -WAYS
    found = -1
    for way in range(WAYS):  # no early exit: a mispredicted branch costs more than the other compares
        found = first + way if keys[np.uint64(first + way)] == key else found
    return found


@leaf
def claim_slot(keys: Array, key: int, rows: Array, touched: int) -> int:
    """A cleared slot for a new cell: an empty one, else the one whose row is lowest in column `touched`."""
    first = scatter(key, len(keys)) & -WAYS
    chosen = first
    for slot in range(first, first + WAYS):
        if keys[slot] == EMPTY:
            chosen = slot
            break
        if rows[slot, touched] < rows[chosen, touched]:
            chosen = slot
    keys[chosen] = key
    for column in range(rows.shape[1]):
        rows[chosen, column] = 0
    return chosen
