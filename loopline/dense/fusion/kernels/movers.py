"""Follows a moving object upwards, to where no near scan could look. The arrays are those of cells.py."""

import numpy as np

from loopline.dense.fusion.kernels.cells import FIRST, LAST
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel


@kernel
def cells_above(index: Array, places: Array, sums: Array, rows: Array, is_open: Array, aside: int, rise: int) -> Array:
    """Returns the rows that lie above one of `rows`, by up to `rise` cells and `aside` cells to each side.

    They must be flagged in `is_open`, (C,), where they are then cleared, and be of the lower one's first or last scan.
    """
    found, count, side = np.empty(len(places), np.int64), 0, len(index)
    for row in rows:
        x, y, z = places[row, 0], places[row, 1], places[row, 2]
        for i in range(max(x - aside, 0), min(x + aside + 1, side)):
            for j in range(max(y - aside, 0), min(y + aside + 1, side)):
                for k in range(z + 1, min(z + rise + 1, side)):
                    other = index[np.uint64(i), np.uint64(j), np.uint64(k)] - 1
                    if other >= 0 and is_open[other] and sums[other, FIRST] in (sums[row, FIRST], sums[row, LAST]):
                        is_open[other], found[count] = False, other
                        count += 1
    return found[:count]
