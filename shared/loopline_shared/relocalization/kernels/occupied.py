"""Tests points and beams against the cells in which a map has anything.

A block is a cube of 1 m, and its mask has a bit for each of its 64 cells. `keys` and `masks`, (capacity, 1) int64, are
a table of kernels/cells.py. Points are (N, 3), in metres, in the tiles' frame.
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, claim_slot, find_slot
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import CENTROID, NORMAL, VARIANCE, locate, triple
from loopline_shared.relocalization.kernels.thresholds import RAYS

CELL = 0.25  # metres
_OCTANT = 0x330033  # the bits of the 2 x 2 x 2 cells at a block's lowest corner


@kernel
def put_blocks(keys: Array, masks: Array, blocks: Array, bits: Array) -> None:
    """Writes the masks `bits`, (B,), of `blocks`, (B, 3) whole metres of their lowest corners."""
    for index in range(len(blocks)):
        key = cell_key(blocks[index, 0], blocks[index, 1], blocks[index, 2], 0)
        slot = find_slot(keys, key)
        masks[slot if slot >= 0 else claim_slot(keys, key, masks, 0), 0] = bits[index]


@leaf
def _is_occupied(keys: Array, masks: Array, x: float, y: float, z: float, cells: int) -> bool:
    """Tells whether anything is in the cube of 1, 2 or 4 `cells` a side that holds a point."""
    i, j, k = math.floor(x / CELL), math.floor(y / CELL), math.floor(z / CELL)
    slot = find_slot(keys, cell_key(i >> 2, j >> 2, k >> 2, 0))
    if slot < 0:
        return False
    bit = (i & 3) << 4 | (j & 3) << 2 | (k & 3)
    return cells == 4 or masks[slot, 0] & (1 << bit if cells == 1 else _OCTANT << (bit & 0b101010)) != 0


@kernel
def are_occupied(keys: Array, masks: Array, points: Array, cells: int) -> Array:
    """Returns (N,): whether anything is in each point's cube of 1, 2 or 4 `cells` a side."""
    found = np.empty(len(points), np.bool_)
    for index in range(len(points)):
        x, y, z = triple(points, index, 0)
        found[index] = _is_occupied(keys, masks, x, y, z, cells)
    return found


@kernel
def count_hits(
    keys: Array, masks: Array, points: Array, slacks: Array, yaws: Array, positions: Array, cells: int
) -> tuple[Array, Array]:
    """Counts the points that fall into occupied cubes, once rotated by each of `yaws` and moved to each of `positions`.

    Returns two (Y, P) counts: of those that do, and of those that do or would if moved sideways by their `slacks`.
    """
    hits, near = np.zeros((len(yaws), len(positions)), np.int32), np.zeros((len(yaws), len(positions)), np.int32)
    for row, yaw in enumerate(yaws):
        cosine, sine = math.cos(yaw), math.sin(yaw)
        for index, slack in enumerate(slacks):
            x, y, z = triple(points, index, 0)
            x, y = cosine * x - sine * y, sine * x + cosine * y
            for column in range(len(positions)):
                east, north, up = triple(positions, column, 0)
                is_hit = _is_occupied(keys, masks, x + east, y + north, z + up, cells)
                hits[row, column] += is_hit
                near[row, column] += is_hit or _is_near(keys, masks, x + east, y + north, z + up, slack, cells)
    return hits, near


@leaf
def _is_near(keys: Array, masks: Array, x: float, y: float, z: float, slack: float, cells: int) -> bool:
    return (
        _is_occupied(keys, masks, x + slack, y + slack, z, cells)
        or _is_occupied(keys, masks, x - slack, y - slack, z, cells)
        or _is_occupied(keys, masks, x + slack, y - slack, z, cells)
        or _is_occupied(keys, masks, x - slack, y + slack, z, cells)
    )


@kernel
def pass_through(
    keys: Array, masks: Array, plane_keys: Array, planes: Array, origins: Array, points: Array, levels: Array
) -> Array:
    """Returns (N,): whether each beam, from one of `origins` to its point, went through a solid surface of the map.

    `plane_keys` and `planes` are a table of kernels/planes.py, with voxels of these `levels`.
    """
    has_passed = np.zeros(len(points), np.bool_)
    for index in range(len(points)):
        start, end = triple(origins, index, 0), triple(points, index, 0)
        ray = (end[0] - start[0], end[1] - start[1], end[2] - start[2])
        length = math.sqrt(dot(ray, ray)) + 1e-9
        direction = (ray[0] / length, ray[1] / length, ray[2] / length)
        for step in range(1, int((length - RAYS.least_depth) / RAYS.step)):
            at = _moved(start, direction, step * RAYS.step)
            if _is_occupied(keys, masks, at[0], at[1], at[2], 1) and _crosses_surface(
                keys, masks, plane_keys, planes, levels, at, direction, length - step * RAYS.step
            ):
                has_passed[index] = True
                break
    return has_passed


@leaf
def _moved(point: Triple, direction: Triple, metres: float) -> Triple:
    return point[0] + metres * direction[0], point[1] + metres * direction[1], point[2] + metres * direction[2]


@leaf
def _crosses_surface(
    keys: Array, masks: Array, plane_keys: Array, planes: Array, levels: Array, at: Triple, ray: Triple, left: float
) -> bool:
    """Tells whether a beam along the unit vector `ray`, which goes on for `left` metres, crosses a plane near `at`."""
    for level in levels:
        key, local = locate(at[0], at[1], at[2], level)
        slot = find_slot(plane_keys, key)
        if slot < 0 or planes[slot, VARIANCE] > RAYS.solid_sigma**2:
            continue
        normal = triple(planes, slot, NORMAL)
        cosine = dot(normal, ray)
        ahead = (dot(normal, triple(planes, slot, CENTROID)) - dot(normal, local)) / (cosine + 1e-12)
        if abs(cosine) < RAYS.least_cosine or abs(ahead) > RAYS.step or (left - ahead) * abs(cosine) < RAYS.least_depth:
            return False
        return _is_inside_surface(keys, masks, _moved(at, ray, ahead), normal)
    return False


@leaf
def _is_inside_surface(keys: Array, masks: Array, at: Triple, normal: Triple) -> bool:
    """Tells whether the cells are occupied on four sides of a point on a plane."""
    side = cross(normal, (0.0, 0.0, 1.0) if abs(normal[2]) < 0.7 else (1.0, 0.0, 0.0))
    scale = RAYS.edge / math.sqrt(dot(side, side))
    for axis in (side, cross(normal, side)):
        for metres in (-scale, scale):
            x, y, z = _moved(at, axis, metres)
            if not _is_occupied(keys, masks, x, y, z, 1):
                return False
    return True
