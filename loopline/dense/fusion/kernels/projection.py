"""Moves a tile's points onto their cells' planes, and works out what each adds to its voxel."""

import math
from typing import NamedTuple

import numpy as np

from loopline.dense.fusion.kernels.cells import column_of, ray_to, row_of
from loopline.dense.fusion.kernels.records import elevation_of, position_of, scan_of
from loopline.dense.fusion.kernels.thresholds import GAIN, NOISE
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

# The columns of a cell's plane n . p = offset. Points within the gate of it belong to it. A cell without a plane has
# the gate 0, and one that is to be left out has a negative gate.
PLANE_NORMAL, OFFSET, GATE = 0, 3, 4
PLANE = 5
# The columns of a voxel: the weight, and the weighted sums of the positions on the plane from the voxel's corner, of
# the distances from the plane, the normals, the intensities and the gains.
WEIGHT, FOOT, DISTANCE, FACING, BRIGHTNESS, GAINS = 0, 1, 4, 5, 8, 9
VOXEL = 10
# The rows of the two scratch arrays `sheet` and `numbers`, which have a column for each record of a group. The terms
# are what a record adds to its voxel's columns before BRIGHTNESS.
_POINT, _RAY, _NORMAL, _OFFSET, _GATE, TERMS = 0, 3, 6, 9, 10, 11
SHEET_ROWS = TERMS + BRIGHTNESS
CELL_ROW, STATION_ROW, KEY_ROW, RANGE_ROW, INCIDENCE_ROW, NUMBER_ROWS = range(6)

AXIS_BITS = 10  # for each axis of a voxel's key
MOST_VOXELS_ALONG = (1 << AXIS_BITS) - 1
_SIDE = (0.36, 0.48, 0.8)  # tells a sheet's two sides apart; no floor or wall is likely to lie along it


class Tile(NamedTuple):
    """Holds what the kernels know of a tile."""

    corner: Triple  # of its halo, metres in the map frame
    cell: float  # metres
    cell_index: Array  # the index of cells.py
    planes: Array  # (C, PLANE) float32, metres from the corner
    origins: Array  # (scans, 3), metres in the map frame
    stations: Array  # (scans,) int32, which rise whenever the LiDAR has moved


class Box(NamedTuple):
    """Bounds the voxels that are made in one pass."""

    corner: Triple  # metres from the tile's corner
    counts: tuple[int, int, int]  # of voxels along each axis
    voxel: float  # metres


@leaf
def _plane_of(planes: Array, row: int) -> tuple[Triple, float, float]:
    return triple(planes, row, PLANE_NORMAL), planes[np.uint64(row), OFFSET], planes[np.uint64(row), GATE]


@leaf
def _meet_plane(normal: Triple, offset: float, gate: float, point: Triple, ray: Triple) -> tuple[Triple, float]:
    """Returns the normal that faces the LiDAR and the distance along it, or zeros if the point is not on the plane."""
    distance = dot(normal, point) - offset
    sign = math.copysign(abs(distance) < gate, -dot(normal, ray))
    return (sign * normal[0], sign * normal[1], sign * normal[2]), sign * distance


@leaf
def _gain_bins(distance: float, cosine: float) -> tuple[int, int]:
    by_range = min(int(math.sqrt(distance) * GAIN.per_root_metre), GAIN.ranges - 1)
    return by_range, min(int(cosine * GAIN.cosines), GAIN.cosines - 1) if cosine > 0 else GAIN.cosines


@kernel
def gain_samples(tile: Tile, records: Array) -> Array:
    """Returns (N, 4) int32: each record's cell, and its bins of range, incidence and elevation."""
    samples = np.empty((len(records), 4), np.int32)
    for record in range(len(records)):
        row, point = row_of(tile.cell_index, records, record), position_of(records, record, tile.cell)
        ray = ray_to(point, tile.origins, scan_of(records, record), tile.corner)
        distance = math.sqrt(dot(ray, ray)) + 1e-9
        normal, offset, gate = _plane_of(tile.planes, row)
        normal, _ = _meet_plane(normal, offset, gate, point, ray)
        samples[record, 0], samples[record, 3] = row, elevation_of(records, record)
        samples[record, 1], samples[record, 2] = _gain_bins(distance, -dot(normal, ray) / distance)
    return samples


@leaf
def _weight(squared_range: float, cosine: float) -> float:
    """Returns the inverse variance along the normal, as a share of that of a near point that is hit squarely."""
    across = NOISE.angle_sigma**2 * squared_range
    along = NOISE.least_sigma**2 + (NOISE.range_sigma**2 - NOISE.least_sigma**2) * cosine * cosine
    variance = along + across * (1 - cosine * cosine) if cosine > 0 else NOISE.range_sigma**2 + across
    return NOISE.range_sigma**2 / variance


@leaf
def look_up(sheet: Array, numbers: Array, index: int, records: Array, record: int, tile: Tile) -> None:
    """Writes a record's point, ray, plane, cell and station into column `index`."""
    cell, scan = row_of(tile.cell_index, records, record), scan_of(records, record)
    point = position_of(records, record, tile.cell)
    normal, offset, gate = _plane_of(tile.planes, cell)
    ray = ray_to(point, tile.origins, scan, tile.corner)
    for axis in range(3):
        sheet[_POINT + axis, index], sheet[_RAY + axis, index] = point[axis], ray[axis]
        sheet[_NORMAL + axis, index] = normal[axis]
    sheet[_OFFSET, index], sheet[_GATE, index] = offset, gate
    numbers[CELL_ROW, index], numbers[STATION_ROW, index] = cell, tile.stations[np.uint64(scan)]


@leaf
def project(sheet: Array, numbers: Array, index: int, box: Box) -> None:
    """Works out a record's terms, its bins of gain and its voxel's key, which is -1 if it has no voxel."""
    point, ray, gate = column_of(sheet, _POINT, index, 1.0), column_of(sheet, _RAY, index, 1.0), sheet[_GATE, index]
    normal, distance = _meet_plane(column_of(sheet, _NORMAL, index, 1.0), sheet[_OFFSET, index], gate, point, ray)
    length = math.sqrt(dot(ray, ray)) + 1e-9
    cosine = -dot(normal, ray) / length
    weight, key, is_inside = _weight(length * length, cosine), 0, gate >= 0
    for axis in range(3):
        foot = (point[axis] - distance * normal[axis] - box.corner[axis]) / box.voxel
        key, is_inside = key << AXIS_BITS | int(foot), is_inside & (foot >= 0) & (foot < box.counts[axis])
        sheet[TERMS + FOOT + axis, index] = weight * (foot - int(foot))
        sheet[TERMS + FACING + axis, index] = weight * normal[axis]
    sheet[TERMS + WEIGHT, index], sheet[TERMS + DISTANCE, index] = weight, weight * distance
    numbers[KEY_ROW, index] = key << 1 | (dot(normal, _SIDE) > 0) if is_inside else -1
    numbers[RANGE_ROW, index], numbers[INCIDENCE_ROW, index] = _gain_bins(length, cosine)
