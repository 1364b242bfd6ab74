"""Voxels that keep running moments of their points and a cached plane, at sizes that double from level to level."""

import math
from typing import Any

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import AHEAD, cell_key, find_slots, slot_for_writing
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.prefetch import prefetch

FINEST_SIZE = 0.125  # metres, at level 0

# A voxel's row. Matching reads only the first cache line. Positions count from the voxel's centre.
CENTRE, NORMAL, VARIANCE, RESPONSE, MAJOR, ASPECT, TOUCHED, NEXT_FIT = 0, 3, 6, 7, 10, 13, 14, 15
COUNT, SUM, SQUARES, BEAM_JACOBIAN_SUM = 16, 17, 20, 32
ROW = 48

# A point's aiming row: how it moves with each of the three aiming corrections, then how far they have moved it.
BEAM_JACOBIAN_ROW = 12

# A match's row: the plane n.p = offset with no aiming correction, the variance of a point's distance to it, and how
# the offset responds to each correction.
MATCH_OFFSET, MATCH_VARIANCE, MATCH_RESPONSE = 3, 4, 5
MATCH_ROW = 8

_FEWEST_POINTS = 5
_MOST_POINTS = 500  # then a voxel is frozen, so that a parked rig cannot drag its own map along
_SURFACE_NOISE = 0.015  # metres: no plane is trusted beyond this
_REFIT_GROWTH = 1.3  # a plane is fitted again when its count has grown by this factor
_FLATNESS = 3.0  # least ratio of the middle eigenvalue to the smallest
_LEAST_WIDTH, _LEAST_WIDTH_SHARE = 0.04, 0.08  # of a plane's narrow side: in metres, and in voxels
_GOOD_ENOUGH = 0.03  # metres: finer voxels are not looked up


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
    at = np.uint64(row)  # unsigned, or numba would test for a negative index
    return float(rows[at, column]), float(rows[at, column + 1]), float(rows[at, column + 2])


@leaf
def put(rows: Array, row: int, column: int, values: Triple, scale: float) -> None:
    for k in range(3):
        rows[np.uint64(row), column + k] = values[k] * scale


@leaf
def put_sum(rows: Array, row: int, column: int, values: Triple) -> None:
    for k in range(3):
        rows[np.uint64(row), column + k] += np.float32(values[k])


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
    if middle < _FLATNESS * thin or middle < max(_LEAST_WIDTH, _LEAST_WIDTH_SHARE * size) ** 2:
        return
    normal, major = eigenvector(scatter, thin), eigenvector(scatter, long)
    applied = triple(rows, slot, BEAM_JACOBIAN_SUM + 9)
    put(rows, slot, CENTRE, (x - applied[0] / count, y - applied[1] / count, z - applied[2] / count), 1.0)
    put(rows, slot, NORMAL, normal, 1.0)
    put(rows, slot, MAJOR, major, 1 / math.sqrt(long * count))
    rows[slot, ASPECT] = long / middle
    rows[slot, VARIANCE] = (max(thin, 0.0) * count / (count - 3) + _SURFACE_NOISE**2) * (1 + 4 / count)
    for mode in range(3):
        rows[slot, RESPONSE + mode] = dot(normal, triple(rows, slot, BEAM_JACOBIAN_SUM + 3 * mode)) / count


@kernel
def look_up(keys: Array, points: Array, chosen: Array, level: int) -> tuple[Array, Array, Array]:
    """For the chosen points: each one's key, its voxel's slot or -1, and its place in that voxel."""
    wanted, slots = np.empty(len(chosen), np.int64), np.empty(len(chosen), np.int64)
    places = np.empty((len(chosen), 3))
    for index in range(len(chosen)):
        x, y, z = triple(points, chosen[index], 0)
        wanted[index], place = locate(x, y, z, level)
        put(places, index, 0, place, 1.0)
    find_slots(keys, wanted, slots)
    return wanted, slots, places


@kernel
def insert_points(
    keys: Array, rows: Array, points: Array, beam_jacobians: Array, chosen: Array, level: int, now: float, oldest: float
) -> None:
    """Voxels last touched before `oldest` start afresh. `aiming` may have no rows."""
    wanted, slots, places = look_up(keys, points, chosen, level)
    due, waiting = np.empty(len(chosen), np.int64), 0
    for index in range(len(chosen)):
        for line in range(0, ROW, 16):
            prefetch(rows, slots[min(index + AHEAD, len(chosen) - 1)] * ROW + line)
        slot: Any = np.uint64(slot_for_writing(keys, wanted[index], slots[index], rows, TOUCHED, oldest))
        rows[slot, TOUCHED] = now
        if rows[slot, COUNT] >= _MOST_POINTS:
            continue
        x, y, z = triple(places, index, 0)
        put_sum(rows, slot, SUM, (x, y, z))
        put_sum(rows, slot, SQUARES, (x * x, x * y, x * z))
        put_sum(rows, slot, SQUARES + 3, (y * y, y * z, z * z))
        if len(beam_jacobians):
            for column in range(BEAM_JACOBIAN_ROW):
                rows[slot, BEAM_JACOBIAN_SUM + column] += beam_jacobians[np.uint64(chosen[index]), column]
        rows[slot, COUNT] += 1
        if rows[slot, COUNT] >= max(rows[slot, NEXT_FIT], _FEWEST_POINTS):
            rows[slot, NEXT_FIT] = np.inf
            due[waiting] = slot
            waiting += 1
    for slot in due[:waiting]:
        if rows[slot, COUNT] >= _FEWEST_POINTS:  # else a newer voxel has taken the slot
            fit_plane(rows, slot, FINEST_SIZE * (1 << level))
            rows[slot, NEXT_FIT] = rows[slot, COUNT] * _REFIT_GROWTH


@kernel
def match_planes(keys: Array, rows: Array, points: Array, finest: int, coarsest: int, oldest: float) -> Array:
    """For each point, the surest plane among the voxels that hold it. MATCH_VARIANCE is infinite if there is none."""
    matches = np.full((len(points), MATCH_ROW), np.inf)
    unsure = np.arange(len(points))
    for level in range(coarsest, finest - 1, -1):
        _, slots, places = look_up(keys, points, unsure, level)
        left = 0
        for index in range(len(unsure)):
            prefetch(rows, slots[min(index + AHEAD, len(unsure) - 1)] * ROW)
            slot, point = slots[index], unsure[index]
            if slot >= 0 and rows[slot, VARIANCE] > 0 and rows[slot, TOUCHED] >= oldest:
                _offer_plane(rows, slot, triple(places, index, 0), triple(points, point, 0), matches, point)
            unsure[left] = point
            left += matches[point, MATCH_VARIANCE] > _GOOD_ENOUGH**2
        unsure = unsure[:left]
    return matches


@leaf
def _offer_plane(rows: Array, slot: int, place: Triple, point: Triple, matches: Array, match: int) -> None:
    centre, normal, major = triple(rows, slot, CENTRE), triple(rows, slot, NORMAL), triple(rows, slot, MAJOR)
    away = (place[0] - centre[0], place[1] - centre[1], place[2] - centre[2])
    # The plane's tilt is uncertain too, which counts for more away from its points.
    leverage = dot(away, major) ** 2 + rows[slot, ASPECT] * dot(away, cross(normal, major)) ** 2
    variance = rows[slot, VARIANCE] * (1 + leverage)
    if variance < matches[match, MATCH_VARIANCE]:
        put(matches, match, 0, normal, 1.0)
        put(matches, match, MATCH_RESPONSE, triple(rows, slot, RESPONSE), 1.0)
        matches[match, MATCH_OFFSET] = dot(normal, point) - dot(normal, away)
        matches[match, MATCH_VARIANCE] = variance


@kernel
def count_points(keys: Array, rows: Array, points: Array, level: int) -> Array:
    """How many points each point's voxel holds."""
    slots = look_up(keys, points, np.arange(len(points)), level)[1]
    counts = np.zeros(len(points), np.float32)
    for index, slot in enumerate(slots):
        if slot >= 0:
            counts[index] = rows[slot, COUNT]
    return counts
