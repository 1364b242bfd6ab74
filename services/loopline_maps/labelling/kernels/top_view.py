"""Works on square grids of cells seen from above, with the sensor in the middle.

Points are (N, 3) float32, in metres, in level axes. One beyond the grid counts for the cell at its edge.
"""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

EMPTY, UNGROUPED = 0, -1  # in a grid of objects, whose numbers begin at 1


@leaf
def _step_of(coordinate: float, size: np.float32, side: int) -> int:
    step = np.float32(coordinate / size + np.float32(side // 2))
    step = step if step > 0 else np.float32(0)  # in this form a NaN lands in the grid too
    return np.uint32(step if step < np.float32(side - 1) else np.float32(side - 1))  # type: ignore[return-value]


@kernel
def lower_cells(points: Array, offset: Array, size: float, lowest: Array, cells: Array) -> None:
    """Lowers each cell of the grid `lowest` to its points' z, and fills `cells` (N) with each point's flat index.

    Cells are `size` metres wide. Adding `offset` (3) counts the points from the grid's sensor.
    """
    east, north, up, cell, side = offset[0], offset[1], offset[2], np.float32(size), len(lowest)
    for index in range(len(points)):
        row, column = _step_of(points[index, 0] + east, cell, side), _step_of(points[index, 1] + north, cell, side)
        lowest[row, column] = min(lowest[row, column], points[index, 2] + up)
        cells[index] = row * side + column


@kernel
def group_cells(points: Array, size: float, side: int, objects: Array, cells: Array, found: Array, sizes: Array) -> int:
    """Numbers the groups of touching cells that hold points, and returns the highest number.

    `objects` is a flat grid, EMPTY at first, of `side` cells of `size` metres each way. `cells` (N) gets each point's
    index in it, and `sizes` (N + 1) each group's count of cells. `found` (N) is scratch.
    """
    cell = np.float32(size)
    for index in range(len(points)):
        cells[index] = _step_of(points[index, 0], cell, side) * side + _step_of(points[index, 1], cell, side)
        objects[cells[index]] = UNGROUPED
    number = 0
    for seed in cells:
        if objects[seed] != UNGROUPED:
            continue
        number += 1
        objects[seed], found[0] = number, seed
        visited, count = 0, 1
        while visited < count:
            middle_row, middle_column = found[visited] // side, found[visited] % side
            visited += 1
            for row in range(max(middle_row - 1, 0), min(middle_row + 2, side)):
                for column in range(max(middle_column - 1, 0), min(middle_column + 2, side)):
                    if objects[row * side + column] == UNGROUPED:
                        objects[row * side + column], found[count] = number, row * side + column
                        count += 1
        sizes[number] = count
    return number
