"""Keeps the running moments of each voxel's points and a plane fitted to them (equation 11 of docs/estimator.md).

Voxel sizes double from level to level. `keys` and `rows` are a table of kernels/cells.py, with the columns below.
`points` is (N, 3), in metres, in the map's frame. `now` and `oldest` are metres of travel, and a voxel that was last
seen before `oldest` counts as empty.
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, find_slots, slot_for_writing
from loopline_shared.kernels.eigen import Symmetric, Triple, cross, dot, eigenvalues, eigenvector, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.lanes import add_moments_of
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
_PLANE_COLUMNS, _MOMENTS = ASPECT + 1, 10
_BATCH = 64  # planes that are fitted together

# The columns of a match's row, in the map's frame. The first three are the plane's normal n.
MATCH_OFFSET = 3  # metres: the plane is n.p = offset
MATCH_VARIANCE = 4  # square metres, of the point's distance to the plane; infinite if it has no match
MATCH_ROW = 5
_GOOD_ENOUGH = np.float32(VOXELS.good_enough_sigma**2)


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
def mean_and_scatter(count: float, sums: Triple, squares: Symmetric) -> tuple[Triple, Symmetric]:
    """Returns the centroid and the covariance of the points that have these moments."""
    share = 1 / count
    x, y, z = sums[0] * share, sums[1] * share, sums[2] * share
    xx, xy, xz, yy, yz, zz = squares
    scatter = (
        xx * share - x * x, xy * share - x * y, xz * share - x * z,
        yy * share - y * y, yz * share - y * z, zz * share - z * z,
    )  # fmt: skip
    return (x, y, z), scatter


@leaf
def plane_of(count: float, sums: Triple, squares: Symmetric, size: float) -> tuple[float, ...]:
    """Returns a row's columns up to ASPECT (equation 11). VARIANCE is 0 unless the points spread over a surface."""
    (x, y, z), scatter = mean_and_scatter(count, sums, squares)
    smallest, middle, largest = eigenvalues(scatter)
    # Range noise widens a single scan line into a false plane along the ray.
    least_width = max(VOXELS.least_width, VOXELS.least_width_share * size)
    is_plane = (middle >= VOXELS.flatness * smallest) & (middle >= least_width**2)
    normal, major = eigenvector(scatter, smallest), eigenvector(scatter, largest)
    scale = 1 / math.sqrt(max(largest * count, 1e-12))
    variance = max(smallest, 0.0) * count / (count - 3) + VOXELS.surface_noise**2
    variance = variance * (1 + VOXELS.small_sample_points / count) if is_plane else 0.0
    major, aspect = step((0.0, 0.0, 0.0), major, scale), largest / max(middle, 1e-12)
    return x, y, z, normal[0], normal[1], normal[2], variance, major[0], major[1], major[2], aspect


@kernel
def refit_planes(rows: Array, slots: Array, size: float) -> None:
    """Fits the planes of the voxels in `slots`, (M,), to their moments. `size` is their side in metres.

    A batch at a time is copied into one line for each column, so that the fits run in vector instructions.
    """
    moments, planes = np.ones(_MOMENTS * _BATCH, np.float32), np.empty(_PLANE_COLUMNS * _BATCH, np.float32)
    for first in range(0, len(slots), _BATCH):
        count = min(len(slots) - first, _BATCH)
        for index in range(count):
            slot = np.uint64(slots[first + index])
            for column in range(_MOMENTS):
                moments[column * _BATCH + index] = rows[slot, COUNT + column]
        for index in range(_BATCH):
            sums = _lines(moments, index, 1)
            squares = _lines(moments, index, 4) + _lines(moments, index, 7)
            plane = plane_of(np.float64(moments[index]), sums, squares, size)
            _put_lines(planes, index, 0, plane[0:3])
            _put_lines(planes, index, 3, plane[3:6])
            _put_lines(planes, index, 6, plane[6:9])
            planes[9 * _BATCH + index], planes[10 * _BATCH + index] = plane[9], plane[10]
        for index in range(count):
            slot = np.uint64(slots[first + index])
            for column in range(_PLANE_COLUMNS):
                rows[slot, column] = planes[column * _BATCH + index]
            rows[slot, NEXT_FIT] = rows[slot, COUNT] * VOXELS.refit_growth
            if rows[slot, COUNT] < VOXELS.fewest_points:  # a newer voxel has taken the slot
                rows[slot, VARIANCE] = 0


@leaf
def _lines(batch: Array, index: int, line: int) -> Triple:
    at = line * _BATCH + index
    return np.float64(batch[at]), np.float64(batch[at + _BATCH]), np.float64(batch[at + 2 * _BATCH])


@leaf
def _put_lines(batch: Array, index: int, line: int, values: tuple[float, ...]) -> None:
    at = line * _BATCH + index
    batch[at], batch[at + _BATCH], batch[at + 2 * _BATCH] = values[0], values[1], values[2]


@kernel
def locate_all(points: Array, level: int) -> tuple[Array, Array]:
    """Returns the keys of the points' voxels, (N,), and the points from their centres, as (N, 4): x, y, z, 1."""
    wanted, local_points = np.empty(len(points), np.int64), np.empty((len(points), 4), np.float32)
    flat, flat_local = points.ravel(), local_points.ravel()
    for index in range(len(points)):
        x, y, z = xyz(flat, index)
        wanted[index], local = locate(x, y, z, level)
        flat_local[4 * index], flat_local[4 * index + 1], flat_local[4 * index + 2] = local
        flat_local[4 * index + 3] = 1
    return wanted, local_points


@kernel
def insert_points(keys: Array, rows: Array, points: Array, level: int, now: float, oldest: float) -> Array:
    """Adds points to one level, and returns the slots of the voxels that have grown enough for `refit_planes`."""
    wanted, local_points = locate_all(points, level)
    slots, grown = np.empty(len(points), np.int64), np.empty(len(points) + 1, np.int64)
    find_slots(keys, wanted, slots)
    grown_count = 0
    for index in range(len(points)):
        for line in range(0, ROW, 16):
            prefetch(rows, slots[np.uint64(min(index + HASHING.prefetch_distance, len(points) - 1))] * ROW + line)
        slot = slot_for_writing(keys, wanted[index], slots[index], rows, LAST_SEEN, oldest)
        at = np.uint64(slot)
        count, next_fit = rows[at, COUNT], rows[at, NEXT_FIT]
        rows[at, LAST_SEEN] = now
        # Neither a frozen voxel nor a grown one takes a branch, which would often be mispredicted.
        is_open = count < VOXELS.most_points
        add_moments_of(rows, slot * ROW + COUNT, local_points, 4 * index, np.float32(is_open))
        has_grown = is_open & (count + 1 >= next_fit) & (count + 1 >= VOXELS.fewest_points)
        rows[at, NEXT_FIT] = next_fit + np.float32(has_grown) * np.float32(VOXELS.most_points)
        grown[np.uint64(grown_count)] = slot
        grown_count += has_grown
    return grown[:grown_count]


@kernel
def match_planes(keys: Array, rows: Array, points: Array, finest: int, coarsest: int, oldest: float) -> Array:
    """Returns, as (N, MATCH_ROW), the plane of least variance among the voxels that hold each point."""
    count = len(points)
    # The best so far for each point. The last entry takes the planes that are no better, which saves a branch.
    variances, heights = np.empty(count + 1, np.float32), np.empty(count + 1, np.float32)
    best_slots, pending, slots = np.zeros(count + 1, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for index in range(count):
        pending[index], variances[index] = index, np.inf
    for level in range(coarsest, finest - 1, -1):
        wanted, local_points = locate_all(points, level)
        for index in range(count):
            wanted[index] = wanted[np.uint64(pending[index])]
        find_slots(keys, wanted[:count], slots)
        still_pending = 0
        for index in range(count):
            prefetch(rows, slots[np.uint64(min(index + HASHING.prefetch_distance, count - 1))] * ROW)
            slot, point = max(slots[index], 0), pending[index]
            height, variance = _height_above(rows, slot, triple(local_points, point, 0))
            best = variances[np.uint64(point)]
            is_fresh = (slots[index] >= 0) & (rows[np.uint64(slot), LAST_SEEN] >= oldest)
            is_better = is_fresh & (variance > 0) & (variance < best)
            at = np.uint64(len(points) + is_better * (point - len(points)))
            variances[at], heights[at], best_slots[at] = variance, height, slot
            pending[np.uint64(still_pending)] = point
            still_pending += (best > _GOOD_ENOUGH) & ~(is_better & (variance <= _GOOD_ENOUGH))
        count = still_pending
    matches = np.empty((len(points), MATCH_ROW))
    for index in range(len(points)):
        normal = triple(rows, best_slots[index], NORMAL)
        put(matches, index, 0, normal, 1.0)
        matches[index, MATCH_OFFSET] = dot(normal, triple(points, index, 0)) - heights[index]
        matches[index, MATCH_VARIANCE] = variances[index]
        if variances[index] == np.inf:
            for column in range(MATCH_VARIANCE):
                matches[index, column] = np.inf
    return matches


@leaf
def _height_above(rows: Array, slot: int, local: Triple) -> tuple[float, float]:
    """Returns a point's height above a voxel's plane, and that height's variance, which is 0 without a plane."""
    centroid, normal, major = triple(rows, slot, CENTROID), triple(rows, slot, NORMAL), triple(rows, slot, MAJOR)
    from_centroid = (local[0] - centroid[0], local[1] - centroid[1], local[2] - centroid[2])
    # The plane's tilt is uncertain too, which counts for more away from its points (equation 11).
    along, across = dot(from_centroid, major), dot(from_centroid, cross(normal, major))
    leverage = along * along + rows[np.uint64(slot), ASPECT] * across * across
    return dot(normal, from_centroid), rows[np.uint64(slot), VARIANCE] * (np.float32(1) + leverage)


@kernel
def count_points(keys: Array, rows: Array, points: Array, level: int) -> Array:
    """Returns how many points each point's voxel holds, (N,)."""
    slots, counts = np.empty(len(points), np.int64), np.zeros(len(points), np.float32)
    find_slots(keys, locate_all(points, level)[0], slots)
    for index, slot in enumerate(slots):
        if slot >= 0:
            counts[index] = rows[slot, COUNT]
    return counts
