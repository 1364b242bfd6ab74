"""3x3 algebra on tuples, which stay in registers."""

import math

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import leaf
from loopline_shared.kernels.voxels import put, triple

Matrix = tuple[Triple, Triple, Triple]  # rows


@leaf
def load(matrix: Array) -> Matrix:
    return triple(matrix, 0, 0), triple(matrix, 1, 0), triple(matrix, 2, 0)


@leaf
def store(target: Array, rotation: Matrix, translation: Triple) -> None:
    """Writes a pose into a 3 x 4 array."""
    for row in range(3):
        target[row, 0], target[row, 1], target[row, 2] = rotation[row]
        target[row, 3] = translation[row]


@leaf
def put_block(target: Array, row: int, column: int, block: Matrix, scale: float) -> None:
    """Writes a 3 x 3 block that begins at this row and column, multiplied by `scale`."""
    for k in range(3):
        put(target, row + k, column, block[k], scale)


@leaf
def skew(v: Triple) -> Matrix:
    return (0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)


@leaf
def transposed(m: Matrix) -> Matrix:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@leaf
def rotate(m: Matrix, v: Triple) -> Triple:
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@leaf
def compose(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return rotate(columns, a[0]), rotate(columns, a[1]), rotate(columns, a[2])


@leaf
def rotation_over(rate: Triple, seconds: float) -> Matrix:
    """Gives the rotation by `rate`, in rad/s, over `seconds`, by Rodrigues' formula."""
    x, y, z = rate[0] * seconds, rate[1] * seconds, rate[2] * seconds
    angle = math.sqrt(x * x + y * y + z * z) + 1e-30
    a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    return (
        (1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)),
    )
