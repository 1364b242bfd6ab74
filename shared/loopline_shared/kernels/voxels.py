"""Voxels that keep running moments of their points and a cached plane, at sizes that double from level to level."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, claim_slot, find_slot
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.tune import T

FINEST_SIZE = T("finest", 0.125)  # metres, at level 0

# A voxel's row. Matching reads only the first cache line. Positions count from the voxel's centre.
CENTRE, NORMAL, VARIANCE, LIFT, ELEVATION, MAJOR, MINOR, TOUCHED = 0, 3, 6, 7, 8, 9, 12, 15
COUNT, SUM, SQUARES, LIFT_SUM, ELEVATION_SUM, NEXT_FIT = 16, 17, 20, 26, 29, 30
ROW = 32

# A match's row: the plane n.p = offset, the variance of a point's distance to it, and the voxel's LIFT and ELEVATION.
MATCH_OFFSET, MATCH_VARIANCE, MATCH_LIFT, MATCH_ELEVATION = 3, 4, 5, 6
MATCH_ROW = 7

_FEWEST_POINTS = T("fewest", 5)
_MOST_POINTS = T("most", 500)  # then a voxel is frozen, so that a parked rig cannot drag its own map along
_SURFACE_NOISE = T("floor", 0.015)  # metres: no plane is trusted beyond this
_FLAT = T("flat", 4.0)
_WIDE = T("wide", 0.04)
_WIDE2 = T("wide2", 0.08)
_GOOD = T("good", 0.03)
_EXTRA = T("extra", 1.0)


@leaf
def locate(x: float, y: float, z: float, level: int) -> tuple[int, Triple]:
    """A point's voxel, and its place from that voxel's centre."""
    size = FINEST_SIZE * (1 << level)
    shift = 0.37 * (level + 1)  # so that a wall on one level's boundary is not on the next one's
    u, v, w = x / size + shift, y / size + shift, z / size + shift
    i, j, k = math.floor(u), math.floor(v), math.floor(w)
    return cell_key(i, j, k, level), ((u - i - 0.5) * size, (v - j - 0.5) * size, (w - k - 0.5) * size)


@leaf
def triple(rows: Array, row: int, column: int) -> Triple:
    return float(rows[row, column]), float(rows[row, column + 1]), float(rows[row, column + 2])


@leaf
def put(rows: Array, row: int, column: int, values: Triple, scale: float) -> None:
    rows[row, column], rows[row, column + 1] = values[0] * scale, values[1] * scale
    rows[row, column + 2] = values[2] * scale


@leaf
def fit_plane(rows: Array, slot: int, size: float) -> None:
    """Refreshes a voxel's plane from its moments. VARIANCE stays 0 unless the points spread over a surface."""
    count = float(rows[slot, COUNT])
    x, y, z = rows[slot, SUM] / count, rows[slot, SUM + 1] / count, rows[slot, SUM + 2] / count
    xx, xy, xz = triple(rows, slot, SQUARES)
    yy, yz, zz = triple(rows, slot, SQUARES + 3)
    scatter = (
        xx / count - x * x, xy / count - x * y, xz / count - x * z,
        yy / count - y * y, yz / count - y * z, zz / count - z * z,
    )  # fmt: skip
    thin, middle, long = eigenvalues(scatter)
    rows[slot, VARIANCE] = 0
    # One beam's trace is a line, which range noise widens into a false plane along the ray.
    if middle < _FLAT * thin or middle < max(_WIDE, _WIDE2 * size) ** 2:
        return
    normal, major = eigenvector(scatter, thin), eigenvector(scatter, long)
    put(rows, slot, CENTRE, (x, y, z), 1.0)
    put(rows, slot, NORMAL, normal, 1.0)
    put(rows, slot, MAJOR, major, _EXTRA / math.sqrt(long * count))
    put(rows, slot, MINOR, cross(normal, major), _EXTRA / math.sqrt(middle * count))
    rows[slot, VARIANCE] = (max(thin, 0.0) * count / (count - 3) + _SURFACE_NOISE**2) * (1 + 4 / count)
    rows[slot, LIFT] = dot(normal, triple(rows, slot, LIFT_SUM)) / count
    rows[slot, ELEVATION] = rows[slot, ELEVATION_SUM] / count


@kernel
def insert_points(
    keys: Array, rows: Array, points: Array, lifts: Array, elevation: float, level: int, now: float, oldest: float
) -> None:
    """`lifts` is how each point moves as its beam is raised, and `elevation` how far it already has been.

    Voxels last touched before `oldest` start afresh.
    """
    due = np.empty(len(points), np.int64)
    waiting = 0
    for index in range(len(points)):
        key, (x, y, z) = locate(points[index, 0], points[index, 1], points[index, 2], level)
        slot = find_slot(keys, key)
        if slot >= 0 and rows[slot, TOUCHED] < oldest:
            keys[slot], slot = 0, -1
        if slot < 0:
            slot = claim_slot(keys, key, rows, TOUCHED)
            rows[slot, NEXT_FIT] = _FEWEST_POINTS
        rows[slot, TOUCHED] = now
        if rows[slot, COUNT] >= _MOST_POINTS:
            continue
        terms = (1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)
        for column in range(10):
            rows[slot, COUNT + column] += terms[column]
        for axis in range(3):
            rows[slot, LIFT_SUM + axis] += lifts[index, axis]
        rows[slot, ELEVATION_SUM] += elevation
        if rows[slot, COUNT] >= rows[slot, NEXT_FIT]:
            rows[slot, NEXT_FIT] = np.inf
            due[waiting] = slot
            waiting += 1
    for slot in due[:waiting]:
        if rows[slot, COUNT] >= _FEWEST_POINTS:  # else a newer voxel has taken the slot
            fit_plane(rows, slot, FINEST_SIZE * (1 << level))
            rows[slot, NEXT_FIT] = rows[slot, COUNT] * 1.2


@kernel
def match_planes(
    keys: Array, rows: Array, points: Array, finest: int, coarsest: int, oldest: float, matches: Array
) -> None:
    """For each point, the surest plane among the voxels that hold it. MATCH_VARIANCE is infinite if there is none."""
    for index in range(len(points)):
        point = triple(points, index, 0)
        best = np.inf
        for level in range(coarsest, finest - 1, -1):
            key, (x, y, z) = locate(point[0], point[1], point[2], level)
            slot = find_slot(keys, key)
            if slot < 0 or rows[slot, VARIANCE] == 0 or rows[slot, TOUCHED] < oldest:
                continue
            away = (x - rows[slot, CENTRE], y - rows[slot, CENTRE + 1], z - rows[slot, CENTRE + 2])
            # The plane's tilt is uncertain too, which counts for more away from its points.
            leverage = dot(away, triple(rows, slot, MAJOR)) ** 2 + dot(away, triple(rows, slot, MINOR)) ** 2
            variance = rows[slot, VARIANCE] * (1 + leverage)
            if variance < best:
                best, normal = variance, triple(rows, slot, NORMAL)
                put(matches, index, 0, normal, 1.0)
                matches[index, MATCH_OFFSET] = dot(normal, point) - dot(normal, away)
                matches[index, MATCH_LIFT] = rows[slot, LIFT]
                matches[index, MATCH_ELEVATION] = rows[slot, ELEVATION]
                if variance < _GOOD**2:
                    break
        matches[index, MATCH_VARIANCE] = best
