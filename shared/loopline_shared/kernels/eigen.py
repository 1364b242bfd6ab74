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
def step(a: Triple, b: Triple, scale: float) -> Triple:
    """Returns a + b * scale."""
    return a[0] + b[0] * scale, a[1] + b[1] * scale, a[2] + b[2] * scale


@leaf
def plus_square(s: Symmetric, v: Triple) -> Symmetric:
    """Returns s + v v^T."""
    x, y, z = v
    return s[0] + x * x, s[1] + x * y, s[2] + x * z, s[3] + y * y, s[4] + y * z, s[5] + z * z


@leaf
def _cosine_of_third(cosine: float) -> float:
    """Returns cos(acos(cosine) / 3) without a library call, so that a loop over matrices can vectorize.

    It is the root c of (2c - 1) sqrt((c + 1) / 2) = h, with h the cosine of half the angle. That is nearly linear in c,
    so two steps of Newton's method from a parabola are good to 1e-13.
    """
    half = math.sqrt(0.5 + 0.5 * cosine)
    root = 0.5 + half * (0.5663 - 0.0663 * half)
    for _ in range(2):
        scale = math.sqrt(0.5 + 0.5 * root)
        root -= 4 * scale * ((2 * root - 1) * scale - half) / (6 * root + 3)
    return root


@leaf
def eigenvalues(matrix: Symmetric) -> Triple:
    """Returns the eigenvalues in rising order, by the trigonometric solution of the characteristic cubic."""
    xx, xy, xz, yy, yz, zz = matrix
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = _cosine_of_third(min(1.0, max(-1.0, determinant / (2 * radius**3 + 1e-300))))
    largest = mean + 2 * radius * cosine
    smallest = mean - radius * (cosine + math.sqrt(max(0.0, 3 - 3 * cosine * cosine)))
    return smallest, 3 * mean - smallest - largest, largest


@leaf
def _longer(a: Triple, b: Triple) -> Triple:
    """Chooses without a branch, so that a loop over matrices can vectorize."""
    share = 1.0 if dot(b, b) > dot(a, a) else 0.0
    return a[0] * (1 - share) + b[0] * share, a[1] * (1 - share) + b[1] * share, a[2] * (1 - share) + b[2] * share


@leaf
def eigenvector(matrix: Symmetric, value: float) -> Triple:
    """Returns the unit eigenvector of a simple eigenvalue, or zeros if the value is repeated exactly."""
    xx, xy, xz, yy, yz, zz = matrix
    first, second, third = (xx - value, xy, xz), (xy, yy - value, yz), (xz, yz, zz - value)
    best, other, last = cross(first, second), cross(first, third), cross(second, third)
    best = _longer(_longer(best, other), last)
    scale = 1 / math.sqrt(dot(best, best) + 1e-300)
    return best[0] * scale, best[1] * scale, best[2] * scale
