"""Computes the principal components of neighbourhoods, and groups neighbours that have the same shape."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple

# The columns of a shape's row, in the frame of the points.
MEAN = slice(0, 3)  # metres
SPREAD = slice(3, 6)  # square metres: the eigenvalues, rising
NORMAL = slice(6, 9)  # the eigenvector of the smallest
MAJOR = slice(9, 12)  # the eigenvector of the largest
COUNT = 12


@kernel
def local_shapes(points: Array, neighbours: Array) -> Array:
    """Returns a shape's row for each row of `neighbours`, (M, K), which indexes `points`, (N, 3), in metres.

    An index of N or more is a missing neighbour, as in SciPy's trees.
    """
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
        smallest, middle, largest = eigenvalues(scatter)
        put(shapes, row, 0, (a + x, b + y, c + z), 1.0)
        put(shapes, row, 3, (max(smallest, 0.0), max(middle, 0.0), max(largest, 0.0)), 1.0)
        put(shapes, row, 6, eigenvector(scatter, smallest), 1.0)
        put(shapes, row, 9, eigenvector(scatter, largest), 1.0)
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
    """Joins neighbours of one kind whose axes agree, and returns the lowest index in each point's group, (N,).

    `neighbours` is (N, K), `kinds` is (N,) and `axes` is (N, 3) unit vectors. `least_cosines` has a value for each
    kind.
    """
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
