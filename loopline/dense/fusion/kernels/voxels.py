"""Moves a tile's points onto their cells' planes, and averages them in the voxels that become the map's points."""

import math
from typing import NamedTuple

import numpy as np

from loopline.dense.fusion.kernels.cells import ray_to, row_of
from loopline.dense.fusion.kernels.records import BRIGHTEST, INTENSITY, elevation_of, position_of, scan_of
from loopline.dense.fusion.kernels.thresholds import GAIN, NOISE
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import bucket_of
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple

# The columns of a cell's plane n . p = offset. Points within the gate of it belong to it. A cell without a plane has
# the gate 0, and one that is to be left out has a negative gate.
PLANE_NORMAL, OFFSET, GATE = 0, 3, 4
PLANE = 5
# The columns of a voxel: the weight, and the weighted sums of the positions on the plane from the voxel's corner, of
# the distances from the plane, the normals, the intensities and the gains.
WEIGHT, FOOT, DISTANCE, FACING, BRIGHTNESS, GAINS = 0, 1, 4, 5, 8, 9
VOXEL = 10
# The columns of a voxel's tags: its key, its first point's cell, and the number and the last of its stations.
KEY, CELL, STATIONS, LAST_STATION = 0, 1, 2, 3
TAGS = 4

_BITS = 10  # for each axis of a voxel's key
MOST_VOXELS_ALONG = (1 << _BITS) - 1
_WITHIN_BLOCK = (3 << 2 * _BITS | 3 << _BITS | 3) << 1
_PROBE_STEP = 67  # slots: odd, so that all are reached, and past the block that is in the way
_SIDE = (0.36, 0.48, 0.8)  # tells a sheet's two sides apart; no floor or wall is likely to lie along it


class Tile(NamedTuple):
    """Holds what the kernels know of a tile."""

    corner: Triple  # of its halo, metres in the map frame
    cell: float  # metres
    index: Array  # as in cells.py
    planes: Array  # (C, PLANE) float32, metres from the corner
    origins: Array  # (scans, 3), metres in the map frame
    stations: Array  # (scans,) int32, which rise whenever the LiDAR has moved


class Box(NamedTuple):
    """Bounds the voxels that are made in one pass."""

    corner: Triple  # metres from the tile's corner
    counts: tuple[int, int, int]  # of voxels along each axis
    voxel: float  # metres


class Gains(NamedTuple):
    """Holds the three factors by which a surface looks brighter than it is. Each is float32, by bin."""

    by_range: Array
    by_incidence: Array
    by_elevation: Array


@leaf
def _meet_plane(planes: Array, row: int, point: Triple, ray: Triple) -> tuple[Triple, float]:
    """Returns the normal that faces the LiDAR and the distance along it, or zeros if the point is not on the plane."""
    x, y, z = triple(planes, row, PLANE_NORMAL)
    distance = dot((x, y, z), point) - planes[row, OFFSET]
    sign = math.copysign(abs(distance) < planes[row, GATE], -dot((x, y, z), ray))
    return (sign * x, sign * y, sign * z), sign * distance


@leaf
def _gain_bins(distance: float, cosine: float) -> tuple[int, int]:
    by_range = min(int(math.sqrt(distance) * GAIN.per_root_metre), GAIN.ranges - 1)
    return by_range, min(int(cosine * GAIN.cosines), GAIN.cosines - 1) if cosine > 0 else GAIN.cosines


@kernel
def gain_samples(tile: Tile, records: Array) -> Array:
    """Returns (N, 4) int32: each record's cell, and its bins of range, incidence and elevation."""
    samples = np.empty((len(records), 4), np.int32)
    for record in range(len(records)):
        row, point = row_of(tile.index, records, record), position_of(records, record, tile.cell)
        ray = ray_to(point, tile.origins, scan_of(records, record), tile.corner)
        distance = math.sqrt(dot(ray, ray)) + 1e-9
        normal, _ = _meet_plane(tile.planes, row, point, ray)
        samples[record, 0], samples[record, 3] = row, elevation_of(records, record)
        samples[record, 1], samples[record, 2] = _gain_bins(distance, -dot(normal, ray) / distance)
    return samples


@leaf
def _weight(squared_range: float, cosine: float) -> float:
    """Returns the inverse variance along the normal, as a share of that of a near point that is hit squarely."""
    across = NOISE.angle_sigma**2 * squared_range
    if cosine <= 0:
        return NOISE.range_sigma**2 / (NOISE.range_sigma**2 + across)
    along = NOISE.least_sigma**2 + (NOISE.range_sigma**2 - NOISE.least_sigma**2) * cosine * cosine
    return NOISE.range_sigma**2 / (along + across * (1 - cosine * cosine))


@leaf
def _find_voxel(table: Array, tags: Array, key: int) -> int:
    """Returns the slot that has the voxel of this key, or the empty one that it would take."""
    # The voxels of a block of 4 x 4 x 4 lie side by side in the table, so that most look-ups hit the cache.
    within = (key >> 1 & 3) | (key >> _BITS - 1 & 12) | (key >> 2 * _BITS - 3 & 48)
    slot = (bucket_of(key & ~_WITHIN_BLOCK, len(table)) + within) & (len(table) - 1)
    while table[np.uint64(slot)] and tags[np.uint64(table[np.uint64(slot)] - 1), KEY] != key:
        slot = (slot + _PROBE_STEP) & (len(table) - 1)
    return slot


@leaf
def add_to_voxels(
    table: Array, voxels: Array, tags: Array, count: int, records: Array, tile: Tile, box: Box, gains: Gains
) -> int:
    """Adds records to the first `count` voxels or to new ones. Returns the new count, or -1 if there is no room.

    `table`, (2^n,) int32, hashes each voxel to its row plus one in `voxels`, (V, VOXEL), and in `tags`, (V, TAGS).
    """
    planes, index, origins, stations = tile.planes, tile.index, tile.origins, tile.stations
    by_range, by_incidence, by_elevation = gains
    for record in range(len(records)):
        cell = row_of(index, records, record)
        if planes[cell, GATE] < 0:
            continue
        point, scan = position_of(records, record, tile.cell), scan_of(records, record)
        ray = ray_to(point, origins, scan, tile.corner)
        normal, distance = _meet_plane(planes, cell, point, ray)
        x = (point[0] - distance * normal[0] - box.corner[0]) / box.voxel
        y = (point[1] - distance * normal[1] - box.corner[1]) / box.voxel
        z = (point[2] - distance * normal[2] - box.corner[2]) / box.voxel
        if not (0 <= x < box.counts[0] and 0 <= y < box.counts[1] and 0 <= z < box.counts[2]):
            continue
        key = (((int(x) << _BITS | int(y)) << _BITS | int(z)) << 1) | (dot(normal, _SIDE) > 0)
        slot = np.uint64(_find_voxel(table, tags, key))
        if table[slot] == 0:
            if count == len(voxels):
                return -1
            table[slot] = count + 1
            for column in range(VOXEL):
                voxels[count, column] = 0
            tags[count, KEY], tags[count, CELL], tags[count, STATIONS], tags[count, LAST_STATION] = key, cell, 0, -1
            count += 1
        row, length = np.uint64(table[slot] - 1), math.sqrt(dot(ray, ray)) + 1e-9
        cosine = -dot(normal, ray) / length
        weight, bins = _weight(length * length, cosine), _gain_bins(length, cosine)
        gain = by_range[bins[0]] * by_incidence[bins[1]] * by_elevation[elevation_of(records, record)]
        foot, brightness = (x - int(x), y - int(y), z - int(z)), records[record, INTENSITY] / BRIGHTEST
        for column, value in enumerate((1.0, *foot, distance, *normal, brightness, np.float64(gain))):
            voxels[row, column] += weight * value
        tags[row, STATIONS] += tags[row, LAST_STATION] != stations[scan]
        tags[row, LAST_STATION] = stations[scan]
    return count


@kernel
def voxel_means(voxels: Array, tags: Array, corner: Triple, voxel: float, prior: float) -> tuple[Array, Array, Array]:
    """Returns each voxel's point, (V, 3) metres in the frame of the box's `corner`, its intensity and its normal.

    A point leaves the plane by its mean distance, as far as its weight exceeds the plane's, which is `prior`.
    """
    points, normals = np.empty((len(voxels), 3)), np.empty((len(voxels), 3), np.float32)
    intensity = np.empty(len(voxels), np.float32)
    for row in range(len(voxels)):
        key, weight, facing = tags[row, KEY] >> 1, voxels[row, WEIGHT], triple(voxels, row, FACING)
        length = math.sqrt(dot(facing, facing))
        scale = 1 / length if length > 0 else 0.0
        lift = scale * voxels[row, DISTANCE] / (weight + prior)
        for axis in range(3):
            place = (key >> (2 - axis) * _BITS & MOST_VOXELS_ALONG) + voxels[row, FOOT + axis] / weight
            points[row, axis] = corner[axis] + place * voxel + lift * facing[axis]
        put(normals, row, 0, facing, scale)
        intensity[row] = min(voxels[row, BRIGHTNESS] / voxels[row, GAINS], 1.0)
    return points, intensity, normals
