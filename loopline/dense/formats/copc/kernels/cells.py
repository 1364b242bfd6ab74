"""Orders points along the Morton curve, and samples them on a grid."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

MORTON_BITS = 21  # of each axis in a code


@leaf
def _spread(value: int) -> int:
    """Puts two zero bits before each of the low 21 bits."""
    value &= 0x1FFFFF
    value = (value | value << 32) & 0x1F00000000FFFF
    value = (value | value << 16) & 0x1F0000FF0000FF
    value = (value | value << 8) & 0x100F00F00F00F00F
    value = (value | value << 4) & 0x10C30C30C30C30C3
    return (value | value << 2) & 0x1249249249249249


@kernel
def morton_codes(steps: Array, corner: Array, cell_bits: int) -> Array:
    """Returns the code (N, int64) of each point's cell, with x in the lowest bit.

    `steps` is N x 3 int32. The cells have sides of 2^`cell_bits` steps, and count from `corner` (3, int64).
    """
    codes = np.empty(len(steps), np.int64)
    for i in range(len(steps)):
        x = _spread((steps[i, 0] - corner[0]) >> cell_bits)
        y = _spread((steps[i, 1] - corner[1]) >> cell_bits)
        z = _spread((steps[i, 2] - corner[2]) >> cell_bits)
        codes[i] = x | y << 1 | z << 2
    return codes


@kernel
def nearest_to_centres(steps: Array, corner: Array, cell_bits: int) -> Array:
    """Marks (N, bool) the point nearest to the centre of each cell.

    The arguments are those of `morton_codes`. The points of a cell must be consecutive, as in Morton order.
    """
    is_chosen = np.zeros(len(steps), np.bool_)
    last_step = (1 << cell_bits) - 1
    best, least, cell = 0, 0, (-1, -1, -1)
    for i in range(len(steps)):
        x, y, z = steps[i, 0] - corner[0], steps[i, 1] - corner[1], steps[i, 2] - corner[2]
        dx, dy, dz = 2 * (x & last_step) - last_step, 2 * (y & last_step) - last_step, 2 * (z & last_step) - last_step
        distance = dx * dx + dy * dy + dz * dz
        own_cell = (x >> cell_bits, y >> cell_bits, z >> cell_bits)
        if own_cell == cell:
            if distance >= least:
                continue
            is_chosen[best] = False
        is_chosen[i] = True
        best, least, cell = i, distance, own_cell
    return is_chosen
