"""Keeps the running moments of each voxel's points and a plane fitted to them (equation 11 of docs/estimator.md).

Voxel sizes double from level to level. `keys` and `rows` are a table of kernels/cells.py, with the columns below.
`points` is (N, 3), in metres, in the map's frame. `now` and `oldest` are metres of travel, and a voxel that was last
seen before `oldest` counts as empty.
"""

import math
from typing import Any

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, find_slots, slot_for_writing
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.prefetch import prefetch
from loopline_shared.kernels.thresholds import HASHING, VOXELS

# The columns of a voxel's row. Matching reads only the first 16, one cache line. Positions are in metres from the
# voxel's centre, along the map's axes.
CENTROID = 0  # 3: the mean of the points
NORMAL = 3  # 3
VARIANCE = 6  # of a point's distance to the plane at the centroid; 0 if there is no plane
MAJOR = 7  # 3: the major axis, divided by sqrt(count * largest eigenvalue)
ASPECT = 10  # the largest eigenvalue over the middle one
LAST_SEEN = 11  # metres of travel
NEXT_FIT = 12  # the count at which the plane is fitted again
COUNT = 16
SUM = 17  # 3
SQUARES = 20  # 6: the sums of xx, xy, xz, yy, yz and zz
ROW = 32

# The columns of a match's row, in the map's frame. The first three are the plane's normal n.
MATCH_OFFSET = 3  # metres: the plane is n.p = offset
MATCH_VARIANCE = 4  # square metres, of the point's distance to the plane; infinite if it has no match
MATCH_ROW = 5


@leaf
def locate(x: float, y: float, z: float, level: int) -> tuple[int, Triple]:
    """Returns the key of a point's voxel, and the point relative to that voxel's centre."""
    size = VOXELS.finest_size * (1 << level)
    grid_offset = VOXELS.level_offset * (level + 1)
    u, v, w = x / size + grid_offset, y / size + grid_offset, z / size + grid_offset
    i, j, k = math.floor(u), math.floor(v), math.floor(w)
    return cell_key(i, j, k, level), ((u - i - 0.5) * size, (v - j - 0.5) * size, (w - k - 0.5) * size)


@leaf
def triple(rows: Array, row: int, column: int) -> Triple:
    """Reads three consecutive columns of a row."""
    at = np.uint64(row)  # unsigned, or numba would test for a negative index
    return float(rows[at, column]), float(rows[at, column + 1]), float(rows[at, column + 2])


@leaf
def xyz(flat: Array, index: int) -> Triple:
    """Reads a point of an (N, 3) array that was flattened. The stride is then a constant, so a loop can vectorize."""
    at = np.uint64(3 * index)
    return flat[at], flat[at + np.uint64(1)], flat[at + np.uint64(2)]


@leaf
def put(rows: Array, row: int, column: int, values: Triple, scale: float) -> None:
    """Writes three consecutive columns of a row, multiplied by `scale`."""
    for k in range(3):
        rows[np.uint64(row), column + k] = values[k] * scale


@leaf
def put_sum(rows: Array, row: int, column: int, values: Triple) -> None:
    """Adds to three consecutive columns of a row."""
    for k in range(3):
        rows[np.uint64(row), column + k] += np.float32(values[k])


@leaf
def fit_plane(rows: Array, slot: int, size: float) -> None:
    """Fits a voxel's plane to its moments (equation 11). VARIANCE is 0 unless the points spread over a surface."""
    count = float(rows[slot, COUNT])
    x, y, z = rows[slot, SUM] / count, rows[slot, SUM + 1] / count, rows[slot, SUM + 2] / count
    xx, xy, xz = triple(rows, slot, SQUARES)
    yy, yz, zz = triple(rows, slot, SQUARES + 3)
    scatter = (
        xx / count - x * x, xy / count - x * y, xz / count - x * z,
        yy / count - y * y, yz / count - y * z, zz / count - z * z,
    )  # fmt: skip
    smallest, middle, largest = eigenvalues(scatter)
    rows[slot, VARIANCE] = 0
    # Range noise widens a single scan line into a false plane along the ray.
    least_width = max(VOXELS.least_width, VOXELS.least_width_share * size)
    if middle < VOXELS.flatness * smallest or middle < least_width**2:
        return
    normal, major = eigenvector(scatter, smallest), eigenvector(scatter, largest)
    put(rows, slot, CENTROID, (x, y, z), 1.0)
    put(rows, slot, NORMAL, normal, 1.0)
    put(rows, slot, MAJOR, major, 1 / math.sqrt(largest * count))
    rows[slot, ASPECT] = largest / middle
    variance = max(smallest, 0.0) * count / (count - 3) + VOXELS.surface_noise**2
    rows[slot, VARIANCE] = variance * (1 + VOXELS.small_sample_points / count)


@kernel
def look_up(keys: Array, points: Array, chosen: Array, level: int) -> tuple[Array, Array, Array]:
    """Finds the voxels of the points whose indices are `chosen`, (M,).

    Returns their keys, (M,); their slots or -1, (M,); and the points relative to their voxels' centres, (M, 3).
    """
    wanted, slots = np.empty(len(chosen), np.int64), np.empty(len(chosen), np.int64)
    local_points = np.empty((len(chosen), 3))
    for index in range(len(chosen)):
        x, y, z = triple(points, chosen[index], 0)
        wanted[index], local = locate(x, y, z, level)
        put(local_points, index, 0, local, 1.0)
    find_slots(keys, wanted, slots)
    return wanted, slots, local_points


@kernel
def insert_points(
    keys: Array, rows: Array, points: Array, chosen: Array, level: int, now: float, oldest: float
) -> None:
    """Adds the points whose indices are `chosen`, (M,), to one level, and refits the planes that have grown."""
    wanted, slots, local_points = look_up(keys, points, chosen, level)
    to_refit = np.empty(len(chosen), np.int64)
    refit_count = 0
    for index in range(len(chosen)):
        for line in range(0, ROW, 16):
            prefetch(rows, slots[min(index + HASHING.prefetch_distance, len(chosen) - 1)] * ROW + line)
        slot: Any = np.uint64(slot_for_writing(keys, wanted[index], slots[index], rows, LAST_SEEN, oldest))
        rows[slot, LAST_SEEN] = now
        if rows[slot, COUNT] >= VOXELS.most_points:
            continue
        x, y, z = triple(local_points, index, 0)
        put_sum(rows, slot, SUM, (x, y, z))
        put_sum(rows, slot, SQUARES, (x * x, x * y, x * z))
        put_sum(rows, slot, SQUARES + 3, (y * y, y * z, z * z))
        rows[slot, COUNT] += 1
        if rows[slot, COUNT] >= max(rows[slot, NEXT_FIT], VOXELS.fewest_points):
            rows[slot, NEXT_FIT] = np.inf
            to_refit[refit_count] = slot
            refit_count += 1
    for slot in to_refit[:refit_count]:
        if rows[slot, COUNT] >= VOXELS.fewest_points:  # else a newer voxel has taken the slot
            fit_plane(rows, slot, VOXELS.finest_size * (1 << level))
            rows[slot, NEXT_FIT] = rows[slot, COUNT] * VOXELS.refit_growth


@kernel
def match_planes(keys: Array, rows: Array, points: Array, finest: int, coarsest: int, oldest: float) -> Array:
    """Returns, as (N, MATCH_ROW), the plane of least variance among the voxels that hold each point."""
    matches = np.full((len(points), MATCH_ROW), np.inf)
    pending = np.arange(len(points))
    for level in range(coarsest, finest - 1, -1):
        _, slots, local_points = look_up(keys, points, pending, level)
        still_pending = 0
        for index in range(len(pending)):
            prefetch(rows, slots[min(index + HASHING.prefetch_distance, len(pending) - 1)] * ROW)
            slot, point = slots[index], pending[index]
            if slot >= 0 and rows[slot, VARIANCE] > 0 and rows[slot, LAST_SEEN] >= oldest:
                local = triple(local_points, index, 0)
                _keep_if_more_certain(rows, slot, local, triple(points, point, 0), matches, point)
            # Keeps the point for the next level if its match is still uncertain, without a branch.
            pending[still_pending] = point
            still_pending += matches[point, MATCH_VARIANCE] > VOXELS.good_enough_sigma**2
        pending = pending[:still_pending]
    return matches


@leaf
def _keep_if_more_certain(rows: Array, slot: int, local: Triple, point: Triple, matches: Array, match: int) -> None:
    """Makes a voxel's plane the point's match if its variance there is the lowest so far."""
    centroid, normal, major = triple(rows, slot, CENTROID), triple(rows, slot, NORMAL), triple(rows, slot, MAJOR)
    from_centroid = (local[0] - centroid[0], local[1] - centroid[1], local[2] - centroid[2])
    # The plane's tilt is uncertain too, which counts for more away from its points (equation 11).
    leverage = dot(from_centroid, major) ** 2 + rows[slot, ASPECT] * dot(from_centroid, cross(normal, major)) ** 2
    variance = rows[slot, VARIANCE] * (1 + leverage)
    if variance < matches[match, MATCH_VARIANCE]:
        put(matches, match, 0, normal, 1.0)
        matches[match, MATCH_OFFSET] = dot(normal, point) - dot(normal, from_centroid)
        matches[match, MATCH_VARIANCE] = variance


@kernel
def count_points(keys: Array, rows: Array, points: Array, level: int) -> Array:
    """Returns how many points each point's voxel holds, (N,)."""
    slots = look_up(keys, points, np.arange(len(points)), level)[1]
    counts = np.zeros(len(points), np.float32)
    for index, slot in enumerate(slots):
        if slot >= 0:
            counts[index] = rows[slot, COUNT]
    return counts
