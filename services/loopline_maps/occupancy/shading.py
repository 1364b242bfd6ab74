"""Gives each cell its shade, from the surface, what was seen on it, and the way that was driven over it."""

import math

import numpy as np

from loopline_maps.occupancy import FREE, OCCUPIED, UNKNOWN
from loopline_maps.occupancy.cells import cells_of, closed, dilated, is_inside, marked, sum_around
from loopline_maps.occupancy.evidence import Evidence
from loopline_maps.occupancy.surface import Surface
from loopline_maps.occupancy.thresholds import EVIDENCE, SHADING
from loopline_maps.occupancy.way import Way
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings


def shade_cells(surface: Surface, evidence: Evidence, way: Way, cell: float, robot: OccupancySettings) -> Array:
    """Returns OCCUPIED, UNKNOWN or FREE for each cell (H x W, `cell` metres) of a surface.

    The way's x and y are in cells from the surface's south-west corner.
    """
    shape = surface.heights.shape
    is_gentle = way.slopes <= math.tan(math.radians(robot.max_slope))  # someone on foot also takes stairs
    way = way.take(is_inside(way.positions, shape) & is_gentle)
    body = max(min(robot.robot_radius, SHADING.body_radius) / cell, 1)
    is_driven = dilated(marked(way.positions, shape), body)

    is_occupied = _beside_way(evidence, way, is_driven, body)
    # Slopes, edges and drops are placed only to a few cells, and the way shows better where they are not.
    is_occupied |= (surface.is_steep | surface.is_step | evidence.is_drop) & ~is_driven
    is_occupied |= surface.is_step & _climbs(way, surface, cell, body, robot.max_step)
    is_occupied = closed(is_occupied, robot.robot_radius / cell)
    return np.select([is_occupied, evidence.is_ground | is_driven], [OCCUPIED, FREE], UNKNOWN).astype(np.uint8)


def _beside_way(evidence: Evidence, way: Way, is_driven: Array, body: float) -> Array:
    """Tells which cells (H x W) hold an obstacle, once the way, `is_driven` to `body` cells, has counted as a miss.

    What reaches only into the outermost driven cells moves out by one, since cells make a doorway narrower than it is.
    """
    is_core = dilated(marked(way.positions, is_driven.shape), max(body - 1, 0))
    is_weak = sum_around(evidence.hits * is_core, EVIDENCE.stray_window) <= SHADING.most_strays_on_way
    is_cleared = (is_driven & is_weak & ~_overhangs(way, evidence)) | _doorways(way, evidence.is_solid, body)
    is_obstacle = evidence.is_solid.any(axis=2)
    return (is_obstacle & ~is_cleared) | (dilated(is_obstacle & is_cleared, math.sqrt(2)) & ~is_driven)


def _overhangs(way: Way, evidence: Evidence) -> Array:
    """Tells which cells (H x W) have many hits around them, all above the sensor: a low rig passed under those."""
    below = math.ceil(np.median(way.sensor_heights) / EVIDENCE.layer) if len(way.sensor_heights) else 0
    is_standing = sum_around(evidence.is_solid[..., :below].sum(axis=2), EVIDENCE.stray_window) > 0
    return ~is_standing & (sum_around(evidence.hits, EVIDENCE.stray_window) > SHADING.most_strays_on_way)


def _doorways(way: Way, is_solid: Array, body: float) -> Array:
    """Tells which cells (H x W) the rig's body, of `body` cells, filled where its sensor went through something solid.

    That was a door, or it was taken away. What the sensor passed over, under or beside is left alone.
    """
    shape, cells = is_solid.shape[:2], cells_of(way.positions)
    depths = way.sensor_heights[:, None] - (np.arange(is_solid.shape[2]) + 0.5) * EVIDENCE.layer
    is_struck = dilated(is_solid, SHADING.sensor_cells)[cells]
    is_through = (is_struck & (depths > 0) & (depths < SHADING.door_depth)).any(axis=1)
    is_at_door = dilated(marked(way.positions[is_through], shape), 2 * body)[cells]
    return dilated(marked(way.positions[is_at_door], shape), body)


def _climbs(way: Way, surface: Surface, cell: float, body: float, step: float) -> Array:
    """Tells which cells (H x W) are within `body` cells of where the way takes a step, as a car or a walker can."""
    shape = surface.heights.shape
    ahead = np.column_stack([np.cos(way.headings), np.sin(way.headings)]) * SHADING.step_length / cell
    far_behind, behind, beyond, far_beyond = (
        surface.heights[cells_of(np.clip(way.positions[:, :2] + times * ahead, 0, (shape[1] - 1, shape[0] - 1)))]
        for times in (-3, -1, 1, 3)
    )
    rise = beyond - behind - (far_beyond - beyond + behind - far_behind) / 2  # without the slope on either side
    return dilated(marked(way.positions[np.abs(rise) > step], shape), body)
