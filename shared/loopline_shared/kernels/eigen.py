"""Decomposes a symmetric 3x3 matrix in closed form. It works on scalars, so that it allocates nothing."""

import math

from loopline_shared.kernels.jit import leaf

Triple = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz


@leaf
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@leaf
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@leaf
def eigenvalues(matrix: Symmetric) -> Triple:
    """Returns the eigenvalues in rising order, by the trigonometric solution of the characteristic cubic."""
    xx, xy, xz, yy, yz, zz = matrix
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if radius < 1e-30:
        return mean, mean, mean
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = math.cos(math.acos(min(1.0, max(-1.0, determinant / (2 * radius**3)))) / 3)
    largest = mean + 2 * radius * cosine
    smallest = mean - radius * (cosine + math.sqrt(max(0.0, 3 - 3 * cosine * cosine)))
    return smallest, 3 * mean - smallest - largest, largest


@leaf
def eigenvector(matrix: Symmetric, value: float) -> Triple:
    """Returns the unit eigenvector of a simple eigenvalue, or zeros if the value is repeated exactly."""
    xx, xy, xz, yy, yz, zz = matrix
    first, second, third = (xx - value, xy, xz), (xy, yy - value, yz), (xz, yz, zz - value)
    best, other, last = cross(first, second), cross(first, third), cross(second, third)
    if dot(other, other) > dot(best, best):
        best = other
    if dot(last, last) > dot(best, best):
        best = last
    scale = 1 / math.sqrt(dot(best, best) + 1e-300)
    return best[0] * scale, best[1] * scale, best[2] * scale
