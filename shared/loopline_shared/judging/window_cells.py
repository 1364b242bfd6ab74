"""Sums a few keyframes' points by grid cell and by keyframe, once, for all the checks of a window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.cell_planes import CellPlanes
from loopline_shared.pointcloud.vertical import patch_size

_AXIS_BITS = 13  # of a key: cells wrap after 4 km or more, far beyond a window
_AXES = np.triu_indices(3)


class Parts(NamedTuple):
    """Holds the P parts of the cells, by cell and then by keyframe. A part is one keyframe's points in one cell."""

    cells: Array  # (P,): the row of its cell
    counts: Array  # (P,) points
    offsets: Array  # (P, 3), metres from its cell's centre to its own
    scatters: Array  # (P, 3, 3), square metres: the sum of the outer products about its own centre
    ranges: Array  # (P,), metres: the mean from its sensor


class WindowCells(NamedTuple):
    """Holds the C occupied cells of a window, along the map's axes."""

    size: float  # metres
    planes: CellPlanes  # centres count from the first sensor; variances and axes are zero if it has too few points
    rays: Array  # (C, 3), metres: the mean from the sensor to the cell's points
    parts: Parts


def sum_cells(clouds: Sequence[Array], poses: Array, fewest_points: int) -> WindowCells:
    """Fits a plane to each cell that has `fewest_points`.

    `clouds` are K arrays (N, 3), in metres in the LiDAR frame, with at least one point in all. `poses` (K, 4, 4) are
    their map_from_lidar.
    """
    lengths = [len(cloud) for cloud in clouds]
    rays = np.concatenate([pose[:3, :3] @ cloud.T for pose, cloud in zip(poses, clouds, strict=True)], axis=1)
    size = patch_size(rays.T, np.broadcast_to(np.zeros(3), rays.T.shape))
    points = np.repeat(poses[:, :3, 3].T, lengths, axis=1)
    points += rays
    part_of, cells, owners = _find_parts(points, size, np.repeat(np.arange(len(clouds)), lengths), len(clouds))

    counts = np.bincount(part_of)
    sums = np.array([np.bincount(part_of, axis) for axis in rays])
    means = sums / counts
    scatters = np.empty((3, 3, len(counts)))
    for i, j in zip(*_AXES, strict=True):
        scatters[i, j] = scatters[j, i] = np.bincount(part_of, rays[i] * rays[j]) - sums[i] * means[j]
    ranges = np.bincount(part_of, np.sqrt(np.einsum("ij,ij->j", rays, rays))) / counts

    cell_counts = np.bincount(cells, counts)
    part_centres = means + (poses[:, :3, 3] - poses[0, :3, 3]).T.take(owners, axis=1)
    centres, cell_rays = (_sums(each, cells) / cell_counts for each in (part_centres * counts, sums))
    offsets = part_centres - centres.take(cells, axis=1)
    covariances = np.zeros((len(cell_counts), 3, 3))
    for i, j in zip(*_AXES, strict=True):
        covariances[:, j, i] = np.bincount(cells, scatters[i, j] + counts * offsets[i] * offsets[j]) / cell_counts
    variances, axes = np.zeros((len(cell_counts), 3)), np.zeros_like(covariances)
    fitted = np.flatnonzero(cell_counts >= fewest_points)
    variances[fitted], axes[fitted] = np.linalg.eigh(covariances[fitted])
    parts = Parts(cells, counts, offsets.T, scatters.transpose(2, 0, 1), ranges)
    return WindowCells(size, CellPlanes(cell_counts, centres.T, variances, axes), cell_rays.T, parts)


def _sums(values: Array, cells: Array) -> Array:
    return np.array([np.bincount(cells, row) for row in values])


def _find_parts(points: Array, size: float, owners: Array, keyframes: int) -> tuple[Array, Array, Array]:
    """Returns each point's part (N), and each part's cell (P) and keyframe (P). Cells go by z, then y, then x.

    `points` are (3, N), in metres, and `owners` (N) numbers their `keyframes`.
    """
    owner_bits, index_bits = keyframes.bit_length(), len(owners).bit_length()
    keys = np.zeros(len(owners), np.int64)
    for axis in points[::-1]:
        steps = np.floor(axis / size).astype(np.int64)
        steps -= steps.min()
        keys <<= _AXIS_BITS
        keys |= steps & (1 << _AXIS_BITS) - 1
    # The point's index goes in the low bits, because sorting values is several times faster than sorting indices.
    keys = (keys << owner_bits | owners) << index_bits | np.arange(len(owners))
    keys.sort()
    order = keys & (1 << index_bits) - 1
    keys >>= index_bits
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    part_of = np.empty(len(keys), np.intp)
    part_of[order] = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(keys)))
    keys = keys[firsts]
    return part_of, np.append(0, np.cumsum(np.diff(keys >> owner_bits) != 0)), keys & (1 << owner_bits) - 1
