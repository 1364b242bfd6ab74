"""Finds the planes that several sweeps have in common, one for each voxel at most."""

import math

import numpy as np

from loopline_odometry.calibration.kernels.beams import CENTROID, MAJOR, NORMAL, PLANE_ROW, VARIANCE
from loopline_odometry.calibration.kernels.thresholds import SHARED_PLANES
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import EMPTY, bucket_of, cell_key
from loopline_shared.kernels.eigen import eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.kernels.voxels import put, triple


@kernel
def number_voxels(points: Array, size: float) -> Array:
    """Gives the N voxels of N x 3 points, numbered from 0 in order of appearance. `size` is their side in metres."""
    capacity = 16
    while capacity < 2 * len(points):
        capacity *= 2
    keys, numbers = np.zeros(capacity, np.int64), np.empty(capacity, np.int32)
    owners, count = np.empty(len(points), np.int64), 0
    for index in range(len(points)):
        x, y, z = triple(points, index, 0)
        shift = VOXELS.level_offset
        key = cell_key(math.floor(x / size + shift), math.floor(y / size + shift), math.floor(z / size + shift), 0)
        slot = bucket_of(key, capacity)
        while keys[slot] != key and keys[slot] != EMPTY:
            slot = (slot + 1) & (capacity - 1)
        if keys[slot] == EMPTY:
            keys[slot], numbers[slot] = key, count
            count += 1
        owners[index] = numbers[slot]
    return owners


@kernel
def fit_shared_planes(points: Array, sweeps: Array, owners: Array, size: float) -> Array:
    """Gives a PLANE_ROW for each voxel. Its variance is 0 unless it is thin, wide, and seen by more than one sweep.

    `points` are N x 3, in metres in the world. `sweeps` and `owners`, both N, are their sweeps and their voxels.
    """
    voxels = owners.max() + 1
    first, is_shared = np.full(voxels, -1), np.zeros(voxels, np.bool_)
    moments, planes = np.zeros((voxels, 10)), np.zeros((voxels, PLANE_ROW))
    for index, owner in enumerate(owners):
        first[owner] = index if first[owner] < 0 else first[owner]
        is_shared[owner] |= sweeps[index] != sweeps[first[owner]]
        point, anchor = triple(points, index, 0), triple(points, first[owner], 0)
        x, y, z = point[0] - anchor[0], point[1] - anchor[1], point[2] - anchor[2]
        for column, value in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            moments[owner, column] += value
    for owner in range(voxels):
        count = moments[owner, 0]
        if count < SHARED_PLANES.fewest_points or not is_shared[owner]:
            continue
        for column in range(1, 10):
            moments[owner, column] /= count
        (x, y, z), anchor = triple(moments, owner, 1), triple(points, first[owner], 0)
        (xx, xy, xz), (yy, yz, zz) = triple(moments, owner, 4), triple(moments, owner, 7)
        scatter = (xx - x * x, xy - x * y, xz - x * z, yy - y * y, yz - y * z, zz - z * z)
        smallest, middle, largest = eigenvalues(scatter)
        is_wide = middle > max(SHARED_PLANES.flatness * smallest, (VOXELS.least_width_share * size) ** 2)
        if is_wide and smallest < SHARED_PLANES.thickest**2:
            put(planes, owner, CENTROID, (anchor[0] + x, anchor[1] + y, anchor[2] + z), 1.0)
            put(planes, owner, NORMAL, eigenvector(scatter, smallest), 1.0)
            put(planes, owner, MAJOR, eigenvector(scatter, largest), 1.0)
            variance = max(smallest, 0.0) * count / (count - 3) + VOXELS.surface_noise**2
            planes[owner, VARIANCE] = variance * (1 + VOXELS.small_sample_points / count)
    return planes
