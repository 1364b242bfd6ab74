"""The shape of each neighbourhood, and groups of neighbours that have one shape."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple

MEAN, SPREAD, NORMAL, MAJOR = (slice(at, at + 3) for at in range(0, 12, 3))  # SPREAD holds the rising eigenvalues
COUNT = 12


@kernel
def local_shapes(points: Array, neighbours: Array) -> Array:
    """A row for each row of neighbours. An index beyond the points is a missing neighbour, as in SciPy's trees."""
    shapes = np.zeros((len(neighbours), COUNT + 1))
    for row in range(len(neighbours)):
        if neighbours[row, 0] >= len(points):
            continue
        a, b, c = triple(points, neighbours[row, 0], 0)  # counting from here keeps the squares exact
        count = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
        for index in neighbours[row]:
            if index < len(points):
                x, y, z = points[index, 0] - a, points[index, 1] - b, points[index, 2] - c
                count, sx, sy, sz = count + 1, sx + x, sy + y, sz + z
                xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        x, y, z = sx / count, sy / count, sz / count
        scatter = (
            xx / count - x * x, xy / count - x * y, xz / count - x * z,
            yy / count - y * y, yz / count - y * z, zz / count - z * z,
        )  # fmt: skip
        thin, middle, long = eigenvalues(scatter)
        put(shapes, row, 0, (a + x, b + y, c + z), 1.0)
        put(shapes, row, 3, (max(thin, 0.0), max(middle, 0.0), max(long, 0.0)), 1.0)
        put(shapes, row, 6, eigenvector(scatter, thin), 1.0)
        put(shapes, row, 9, eigenvector(scatter, long), 1.0)
        shapes[row, COUNT] = count
    return shapes


@leaf
def _root(parents: Array, index: int) -> int:
    while parents[index] != index:
        parents[index] = parents[parents[index]]
        index = parents[index]
    return index


@kernel
def connect(neighbours: Array, kinds: Array, axes: Array, least_cosines: Array) -> Array:
    """Joins neighbours of one kind whose axes agree; gives each point the lowest index in its group."""
    parents = np.arange(len(kinds))
    for point in range(len(kinds)):
        for other in neighbours[point]:
            if other >= len(kinds) or kinds[other] != kinds[point]:
                continue
            if abs(dot(triple(axes, point, 0), triple(axes, other, 0))) > least_cosines[kinds[point]]:
                first, second = _root(parents, point), _root(parents, other)
                parents[max(first, second)] = min(first, second)
    for point in range(len(kinds)):
        parents[point] = _root(parents, point)
    return parents
