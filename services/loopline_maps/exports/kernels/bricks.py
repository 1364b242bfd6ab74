"""Remembers which voxels have a point, in a hash table of bricks of 4 x 4 x 4 voxels.

A table is (capacity, 2) int64, with a power of two for its capacity. A row holds a brick's key, or 0 if it is free,
and a bit for each of its voxels. Neighbouring points thus share a row, and the table stays in the processor's cache.
"""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key
from loopline_shared.kernels.jit import kernel, leaf


@leaf
def _slot_of(table: Array, key: int) -> int:
    """Returns the row that has the key, or else the free one that it would get."""
    mask = len(table) - 1
    slot = ((key ^ (key >> 29)) * 0x1E3779B97F4A7C15 >> 32) & mask
    while table[slot, 0] != key and table[slot, 0] != 0:
        slot = (slot + 1) & mask
    return slot


@kernel
def keep_first_points(
    xyz: Array, intensity: Array, corner: Array, size: float, voxel: float, table: Array, rows: Array
) -> tuple[int, int]:
    """Writes to `rows` each point that lies in the block and in a voxel that is new to the table.

    `xyz` (3, N) float32 counts from `corner` (3), and the block lies `size` east and south of that. A row is x, y and z
    in the corner's frame, and the `intensity` (N). All lengths are metres. `rows` (M, 4) and the table must have room
    for every point. Returns the numbers of rows and of new bricks.
    """
    side, step = np.float32(size), np.float32(voxel)
    count = bricks = 0
    for index in range(len(intensity)):
        x, y, z = xyz[0, index], xyz[1, index], xyz[2, index]
        if not (0 <= x < side and -side < y <= 0):
            continue
        i, j, k = int(np.floor(x / step)), int(np.floor(y / step)), int(np.floor(z / step))
        key, bit = cell_key(i >> 2, j >> 2, k >> 2, 0), 1 << ((i & 3) << 4 | (j & 3) << 2 | k & 3)
        slot = _slot_of(table, key)
        rows[count, 0], rows[count, 1], rows[count, 2] = x + corner[0], y + corner[1], z + corner[2]
        rows[count, 3] = intensity[index]
        count += table[slot, 1] & bit == 0  # a branch here would often be mispredicted
        bricks += table[slot, 0] == 0
        table[slot, 0] = key
        table[slot, 1] |= bit
    return count, bricks


@kernel
def copy_bricks(table: Array, larger: Array) -> None:
    """Puts the bricks of a table into a `larger` one that is empty."""
    for row in range(len(table)):
        if table[row, 0]:
            slot = _slot_of(larger, table[row, 0])
            larger[slot, 0], larger[slot, 1] = table[row, 0], table[row, 1]
