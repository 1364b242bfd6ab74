"""Groups matched points into patches, and tests whether a patch has left its planes."""

import math

import numpy as np

from loopline_odometry.kernels.rotations import step
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of, cell_key
from loopline_shared.kernels.eigen import dot
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_RESPONSE, MATCH_VARIANCE, triple

# A patch's row: its centre, its normal, and the scans since it was seen to move.
PATCH_CENTRE, PATCH_NORMAL, PATCH_AGE = 0, 3, 6
PATCH_ROW = 7

FEWEST_POINTS = 5  # in a patch
MOVED = 1.2  # the mean residual, in sigmas. The front of a surface that the map has smeared lies at 1.7
LARGEST_RESIDUAL = 3.0  # sigmas, so that one stray point cannot speak for a patch
SAME_FACE = 0.6  # the least cosine between a point's normal and its patch's


@kernel
def sigmas_off_planes(points: Array, matches: Array, beam_intrinsics: Array) -> Array:
    """How far each point is from its plane along the normal, in clipped sigmas. NaN if it has no plane."""
    sigmas = np.full(len(points), np.nan)
    for index in range(len(points)):
        if matches[index, MATCH_VARIANCE] < np.inf:
            response = dot(
                triple(matches, index, MATCH_RESPONSE), (beam_intrinsics[0], beam_intrinsics[1], beam_intrinsics[2])
            )
            metres = dot(triple(matches, index, 0), triple(points, index, 0)) - matches[index, MATCH_OFFSET] - response
            unclipped = metres / math.sqrt(matches[index, MATCH_VARIANCE])
            sigmas[index] = min(max(unclipped, -LARGEST_RESIDUAL), LARGEST_RESIDUAL)
    return sigmas


@kernel
def background(
    points: Array, matches: Array, sigmas: Array, origin: Array, nearest: float
) -> tuple[Array, Array, Array]:
    """Of matched points beyond `nearest`: their normals' scatter and sum weighted by `sigmas`; the rays' scatter."""
    scatter, pull, spread = np.zeros((3, 3)), np.zeros(3), np.zeros((3, 3))
    for index in range(len(points)):
        ray = step(triple(points, index, 0), (origin[0], origin[1], origin[2]), -1.0)
        if matches[index, MATCH_VARIANCE] < np.inf and dot(ray, ray) > nearest * nearest:
            for row in range(3):
                pull[row] += matches[index, row] * sigmas[index]
                for column in range(3):
                    scatter[row, column] += matches[index, row] * matches[index, column]
                    spread[row, column] += ray[row] * ray[column]
    return scatter, pull, spread


@kernel
def moved_patches(points: Array, matches: Array, sigmas: Array, origin: Array, size: float, reach: float) -> Array:
    """A row for each cell within reach, and each main axis of the normals in it, whose points miss to one side."""
    slots = 64
    while slots < 4 * len(points):
        slots *= 2
    keys, rows_of = np.zeros(slots, np.int64), np.empty(slots, np.int64)
    sums, count = np.zeros((len(points), 8)), 0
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
            sums[row, k] += point[k]
            sums[row, 3 + k] += side * normal[k]
        sums[row, 6] += side * sigmas[index]
        sums[row, 7] += 1
    patches, moved = np.zeros((count, PATCH_ROW)), 0
    for row in range(count):
        if sums[row, 7] >= FEWEST_POINTS and abs(sums[row, 6]) > MOVED * sums[row, 7]:
            length = math.sqrt(dot(triple(sums, row, 3), triple(sums, row, 3))) + 1e-12
            for k in range(3):
                patches[moved, PATCH_CENTRE + k] = sums[row, k] / sums[row, 7]
                patches[moved, PATCH_NORMAL + k] = sums[row, 3 + k] / length
            moved += 1
    return patches[:moved]


@kernel
def near_patches(points: Array, matches: Array, patches: Array, reach: float) -> Array:
    """Which points lie within `reach` of a patch, on a plane that faces its way."""
    is_near = np.zeros(len(points), np.bool_)
    for index in range(len(points)):
        point = triple(points, index, 0)
        for patch in range(len(patches)):
            away = step(point, triple(patches, patch, PATCH_CENTRE), -1.0)
            if dot(away, away) < reach * reach and matches[index, MATCH_VARIANCE] < np.inf:
                is_near[index] |= abs(dot(triple(matches, index, 0), triple(patches, patch, PATCH_NORMAL))) > SAME_FACE
    return is_near
