"""Builds one square block of a storey's grid from the keyframes that reach it."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
import zstandard

from loopline_maps.map_points import MapPoints, Points
from loopline_maps.occupancy.evidence import weigh_evidence
from loopline_maps.occupancy.shading import shade_cells
from loopline_maps.occupancy.surface import View, estimate_surface
from loopline_maps.occupancy.thresholds import BLOCKS, SURFACE, WAY
from loopline_maps.occupancy.way import Way, way_to
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings

_RANGE = round(BLOCKS.max_range / BLOCKS.cell)  # in cells
_MARGIN = _RANGE + BLOCKS.rim  # the surface begins at the way, which may be a keyframe's range from the block

# Finished blocks, compressed, by a digest of all that they were built from. So none is ever stale, and tiles and
# exports, which run in different threads, can share them.
_finished: OrderedDict[bytes, bytes] = OrderedDict()
_lock = threading.Lock()


def build_block(
    map_points: MapPoints, nodes: Array, floors: Array, corner: Array, cell: float, robot: OccupancySettings
) -> Array:
    """Returns the shades of a block, with rows that run north.

    nodes: N, rising: the keyframes in range of it.
    floors: N, the z of the ground under each.
    corner: 2, its south-west corner in the nodes' frame. All lengths, and `cell` too, are in metres.
    """
    origin = np.append(corner - _MARGIN * cell, floors[0])
    sensors = map_points.view.poses_of(nodes)[:, :3, 3]
    heights = sensors[:, 2] - floors
    way = way_to(map_points.view, nodes.tolist(), heights, cell / 2)
    way.positions[:] = (way.positions - origin) / [cell, cell, 1]
    rows = _spread_out(sensors)
    parts = map_points.placed(nodes[rows].tolist(), origin)
    views = [_view(parts.pop(0), sensors[row] - origin, float(heights[row]), cell) for row in rows]

    digest = hashlib.sha256(repr((cell, robot, heights.tolist())).encode())
    for array in (*way, *(each for view in views for each in (view.sensor, view.points, view.is_seed))):
        digest.update(array.tobytes())
    key = digest.digest()
    with _lock:
        packed = _finished.pop(key, None)
    packed = packed or zstandard.compress(shade_block(views, way, cell, robot).tobytes())
    with _lock:
        _finished[key] = packed
        if len(_finished) > BLOCKS.cached_blocks:
            _finished.popitem(last=False)
    return np.frombuffer(zstandard.decompress(packed), np.uint8).reshape(BLOCKS.side, BLOCKS.side)


def shade_block(views: Sequence[View], way: Way, cell: float, robot: OccupancySettings) -> Array:
    """Returns a block's shades. x and y count in cells from the corner of its margin, and are overwritten."""
    side = BLOCKS.side + 2 * _MARGIN
    surface = estimate_surface(views, way.positions, side, slice(_RANGE, side - _RANGE), cell, robot)
    for positions in (way.positions.T, *(each.sensor for each in views), *(each.points for each in views)):
        positions[:2] -= _RANGE
    evidence = weigh_evidence(views, surface, cell, robot)
    return shade_cells(surface, evidence, way, cell, robot)[BLOCKS.rim : -BLOCKS.rim, BLOCKS.rim : -BLOCKS.rim]


def _view(points: Points, sensor: Array, sensor_height: float, cell: float) -> View:
    """Makes a View of points and their sensor (3), which are in metres from the corner of a block's margin."""
    sensor, unit = sensor.astype(np.float32), np.array([cell, cell, 1], np.float32)
    x, y = points.xyz[:2] - sensor[:2, None]
    ranges = np.sqrt(x * x + y * y)
    is_near = ranges < _RANGE * cell
    is_seed = is_near & (points.heights == 0) & (sensor_height > WAY.most_height)
    sigmas = SURFACE.noise + SURFACE.tilt * ranges
    return View(sensor / unit, sensor_height, points.xyz / unit[:, None], sigmas, is_near, is_seed)


def _spread_out(sensors: Array) -> Array:
    """Returns the rows of `sensors` (N x 3, metres); if they are too many, the newest in each cell of a grid."""
    rows, spacing = np.arange(len(sensors))[::-1], BLOCKS.least_spacing
    while len(rows) > BLOCKS.most_keyframes:
        rows = rows[np.sort(np.unique(np.floor(sensors[rows, :2] / spacing), axis=0, return_index=True)[1])]
        spacing *= BLOCKS.spacing_growth
    return rows[::-1]
