"""Sums a tile's points in cells, and finds the shape of the window of 3 x 3 x 3 cells around each.

`index`, (S, S, S) int32, has each cell's row plus one, or 0. `places`, (C, 3) int32, has each row's cell.
Positions are metres from the corner of the tile's halo.
"""

import math

import numpy as np

from loopline.dense.fusion.kernels.records import position_of, scan_of
from loopline.dense.fusion.kernels.thresholds import NOISE, TILE
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

# The columns of a cell's sums: the weight, the weighted positions and their products, the number of points, and the
# first and the last scan.
WEIGHT, POSITION, PRODUCTS, POINTS, FIRST, LAST = 0, 1, 4, 10, 11, 12
SUMS = 13
# The columns of a window's shape: its centroid, its normal, its sigmas from the least to the greatest, and its points.
CENTROID, NORMAL, THICKNESS, WIDTH, LENGTH, COUNT = 0, 3, 6, 7, 8, 9
SHAPE = 10
WINDOW = 28  # the cells of a window, and one more that `list_window` writes to
_END = 2**32 - 1  # of a list of rows
_GROUP = 40  # windows: whole vectors, and few, since most tiles have few


@leaf
def ray_to(point: Triple, origins: Array, scan: int, corner: Triple) -> Triple:
    """Returns the ray to a point of the tile. The scans' `origins` and the tile's `corner` are in the map frame."""
    x, y, z = corner[0] - origins[scan, 0], corner[1] - origins[scan, 1], corner[2] - origins[scan, 2]
    return point[0] + x, point[1] + y, point[2] + z


@leaf
def row_of(index: Array, records: Array, record: int) -> int:
    """Returns the row of a record's cell, or -1."""
    i, j, k = records[record, 0] // TILE.steps, records[record, 1] // TILE.steps, records[record, 2] // TILE.steps
    return index[np.uint64(i), np.uint64(j), np.uint64(k)] - 1


@leaf
def add_to_cells(
    index: Array, places: Array, sums: Array, count: int, records: Array, origins: Array, corner: Triple, cell: float
) -> int:
    """Adds records, weighed by range, to the first `count` rows of `sums` or to new ones. Returns the new count."""
    for record in range(len(records)):
        row, scan = row_of(index, records, record), scan_of(records, record)
        if row < 0:
            row, count = count, count + 1
            for axis in range(3):
                places[row, axis] = records[record, axis] // TILE.steps
            index[places[row, 0], places[row, 1], places[row, 2]] = count
            for column in range(SUMS):
                sums[row, column] = 0
            sums[row, FIRST] = scan
        x, y, z = position_of(records, record, cell)
        ray = ray_to((x, y, z), origins, scan, corner)
        weight = 1 / (1 + dot(ray, ray) * (NOISE.angle_sigma / NOISE.range_sigma) ** 2)
        for column, value in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            sums[np.uint64(row), column] += weight * value
        sums[row, POINTS] += 1
        sums[row, LAST] = scan
    return count


@kernel
def coarsen(places: Array, sums: Array) -> tuple[Array, Array, Array, Array]:
    """Returns the coarse cells' index, places and sums, and the coarse row of each fine one."""
    side = TILE.cells // TILE.coarse
    index, parents = np.zeros((side, side, side), np.int32), np.empty(len(places), np.int32)
    coarse_places, count = np.empty((len(places), 3), np.int32), 0
    for row in range(len(places)):
        i, j, k = places[row, 0] // TILE.coarse, places[row, 1] // TILE.coarse, places[row, 2] // TILE.coarse
        if index[i, j, k] == 0:
            coarse_places[count, 0], coarse_places[count, 1], coarse_places[count, 2] = i, j, k
            count += 1
            index[i, j, k] = count
        parents[row] = index[i, j, k] - 1
    coarse_sums = np.zeros((count, SUMS))
    for row in range(len(places)):
        for column in range(FIRST):
            coarse_sums[parents[row], column] += sums[row, column]
    return index, coarse_places[:count], coarse_sums, parents


@leaf
def list_window(index: Array, places: Array, row: int, rows: Array) -> int:
    """Writes the rows of the cells in a row's window into `rows`, (WINDOW,), and returns how many there are."""
    count, last = 0, len(index) - 1
    x, y, z = places[row, 0], places[row, 1], places[row, 2]
    for i in range(max(x - 1, 0), min(x + 1, last) + 1):
        for j in range(max(y - 1, 0), min(y + 1, last) + 1):
            for k in range(z - 1, z + 2):
                # Without a branch, which would be mispredicted at every other cell.
                other = index[np.uint64(i), np.uint64(j), np.uint64(k & last)] * (0 <= k <= last)
                rows[np.uint64(count)] = other - 1
                count += other > 0
    return count


@kernel
def window_shapes(index: Array, places: Array, sums: Array, rows: Array, fewest: int) -> Array:
    """Returns the (C, SHAPE) shapes of the windows of `rows`, and zeros for the others.

    One with fewer than `fewest` points has only its count.
    """
    shapes, window = np.zeros((len(places), SHAPE), np.float32), np.empty(WINDOW, np.uint32)
    # Windows are shaped a group at a time, one to a column, since the eigenvalues then vectorize.
    sheet, waiting, size = np.ones((FIRST + SHAPE, _GROUP)), np.empty(_GROUP, np.uint32), 0
    for number in range(len(rows)):
        total = _sum_of(sums, window, list_window(index, places, rows[number], window))
        shapes[rows[number], COUNT], waiting[size] = total[POINTS], rows[number]
        for column in range(FIRST):
            sheet[column, size] = total[column]
        size += total[POINTS] >= fewest
        if size == _GROUP or number == len(rows) - 1:
            for member in range(_GROUP):
                _write_shape(sheet, member)
            for member in range(size):
                for column in range(COUNT):
                    shapes[waiting[member], column] = sheet[FIRST + column, member]
            size = 0
    return shapes


@leaf
def _sum_of(sums: Array, rows: Array, count: int) -> tuple[float, ...]:
    """Adds up the columns before FIRST of the first `count` of `rows`, in scalars, which stay in registers."""
    weight = x = y = z = xx = xy = xz = yy = yz = zz = points = 0.0
    rows[count] = _END
    for row in rows:
        if row == _END:  # a counted loop would be vectorized with gathers, which are slower
            break
        weight, points = weight + sums[row, WEIGHT], points + sums[row, POINTS]
        x, y, z = _plus((x, y, z), triple(sums, row, POSITION))
        xx, xy, xz = _plus((xx, xy, xz), triple(sums, row, PRODUCTS))
        yy, yz, zz = _plus((yy, yz, zz), triple(sums, row, PRODUCTS + 3))
    return weight, x, y, z, xx, xy, xz, yy, yz, zz, points


@leaf
def _plus(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@leaf
def column_of(sheet: Array, row: int, column: int, scale: float) -> Triple:
    """Reads three consecutive rows of a column, multiplied by `scale`."""
    return sheet[row, column] * scale, sheet[row + 1, column] * scale, sheet[row + 2, column] * scale


@leaf
def _write_shape(sheet: Array, member: int) -> None:
    """Turns the sums in a column's rows before FIRST into a shape in its rows from there on."""
    scale = 1 / sheet[WEIGHT, member]
    x, y, z = centroid = column_of(sheet, POSITION, member, scale)
    xx, xy, xz = column_of(sheet, PRODUCTS, member, scale)
    yy, yz, zz = column_of(sheet, PRODUCTS + 3, member, scale)
    covariance = (xx - x * x, xy - x * y, xz - x * z, yy - y * y, yz - y * z, zz - z * z)
    variances = eigenvalues(covariance)
    normal = eigenvector(covariance, variances[0])
    for axis in range(3):
        sheet[FIRST + CENTROID + axis, member], sheet[FIRST + NORMAL + axis, member] = centroid[axis], normal[axis]
        sheet[FIRST + THICKNESS + axis, member] = math.sqrt(abs(variances[axis]))
