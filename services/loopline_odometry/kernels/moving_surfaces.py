"""Groups matched points into patches, and tests whether a patch has left its planes."""

import math

import numpy as np

from loopline_odometry.kernels.rotations import rotate, transposed
from loopline_odometry.kernels.thresholds import PATCH
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of, cell_key
from loopline_shared.kernels.eigen import Symmetric, dot, eigenvalues, plus_square, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.normal_equations import whitening
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_VARIANCE, triple

# A patch's row: its centre, its normal, and the scans since it was seen to move.
PATCH_CENTRE, PATCH_NORMAL, PATCH_AGE = 0, 3, 6
PATCH_ROW = 7
# While it is summed, the last column gives way to its residuals and its count.
_SIGMAS, _COUNT = 6, 7
_SUM_ROW = 8


@leaf
def _sigmas_off_plane(points: Array, matches: Array, index: int) -> float:
    """Gives a world point's residual against its row of `matches`, in clipped sigmas."""
    metres = dot(triple(matches, index, 0), triple(points, index, 0)) - matches[index, MATCH_OFFSET]
    sigmas = metres / math.sqrt(matches[index, MATCH_VARIANCE])
    return min(max(sigmas, -PATCH.largest_residual), PATCH.largest_residual)


@kernel
def background(
    points: Array, matches: Array, origin: Array, nearest: float, prior: float
) -> tuple[Symmetric, float, float]:
    """Measures the matched ones of N x 3 world points that are more than `nearest` metres from `origin`.

    Gives the scatter of their normals; their spread in metres across their main direction; and the sigmas by which
    they miss their planes in one direction, against `prior` points that face each way and miss nothing.
    """
    scatter = spread = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    pull = (0.0, 0.0, 0.0)
    for index in range(len(points)):
        ray = step(triple(points, index, 0), (origin[0], origin[1], origin[2]), -1.0)
        if (matches[index, MATCH_VARIANCE] < np.inf) & (dot(ray, ray) > nearest * nearest):
            normal = triple(matches, index, 0)
            scatter, spread = plus_square(scatter, normal), plus_square(spread, ray)
            pull = step(pull, normal, _sigmas_off_plane(points, matches, index))
    xx, xy, xz, yy, yz, zz = scatter
    root = whitening((xx + prior, xy, xz, yy + prior, yz, zz + prior))
    offset = rotate(transposed(root), rotate(root, pull))
    width = math.sqrt(max(eigenvalues(spread)[1], 0.0) / (xx + yy + zz + 1e-12))
    return scatter, width, math.sqrt(dot(offset, offset))


@kernel
def moved_patches(points: Array, matches: Array, origin: Array, size: float, reach: float) -> Array:
    """Gives a PATCH_ROW for each patch whose points miss their planes to one side.

    A patch is the points of one cell of `size` metres, within `reach` of `origin`, whose normals share a main axis.
    """
    slots = 64
    while slots < 4 * len(points):
        slots *= 2
    keys, rows_of = np.zeros(slots, np.int64), np.empty(slots, np.int64)
    sums, count = np.zeros((len(points), _SUM_ROW)), 0
    for index in range(len(points)):
        point, normal = triple(points, index, 0), triple(matches, index, 0)
        ray = step(point, (origin[0], origin[1], origin[2]), -1.0)
        if matches[index, MATCH_VARIANCE] == np.inf or dot(ray, ray) > reach * reach:
            continue
        side = 1.0 if dot(normal, ray) < 0 else -1.0
        x, y, z = abs(normal[0]), abs(normal[1]), abs(normal[2])
        axis = 0 if x >= max(y, z) else 1 if y >= z else 2
        key = cell_key(math.floor(point[0] / size), math.floor(point[1] / size), math.floor(point[2] / size), axis)
        slot = bucket_of(key, slots)
        while keys[slot] != key and keys[slot] != 0:
            slot = (slot + 1) & (slots - 1)
        if keys[slot] == 0:
            keys[slot], rows_of[slot], count = key, count, count + 1
        row = rows_of[slot]
        for k in range(3):
            sums[row, PATCH_CENTRE + k] += point[k]
            sums[row, PATCH_NORMAL + k] += side * normal[k]
        sums[row, _SIGMAS] += side * _sigmas_off_plane(points, matches, index)
        sums[row, _COUNT] += 1
    patches, moved = np.zeros((count, PATCH_ROW)), 0
    for row in range(count):
        if sums[row, _COUNT] >= PATCH.fewest_points and abs(sums[row, _SIGMAS]) > PATCH.moved * sums[row, _COUNT]:
            normal = triple(sums, row, PATCH_NORMAL)
            length = math.sqrt(dot(normal, normal)) + 1e-12
            for k in range(3):
                patches[moved, PATCH_CENTRE + k] = sums[row, PATCH_CENTRE + k] / sums[row, _COUNT]
                patches[moved, PATCH_NORMAL + k] = sums[row, PATCH_NORMAL + k] / length
            moved += 1
    return patches[:moved]


@kernel
def near_patches(points: Array, matches: Array, patches: Array, reach: float) -> Array:
    """Tells which of N x 3 points lie within `reach` metres of a patch, on a plane that faces its way."""
    is_near = np.zeros(len(points), np.bool_)
    for patch in range(len(patches)):
        centre = triple(patches, patch, PATCH_CENTRE)
        for index in range(len(points)):
            away = step(triple(points, index, 0), centre, -1.0)
            if dot(away, away) < reach * reach and matches[index, MATCH_VARIANCE] < np.inf:
                cosine = dot(triple(matches, index, 0), triple(patches, patch, PATCH_NORMAL))
                is_near[index] |= abs(cosine) > PATCH.same_face
    return is_near
