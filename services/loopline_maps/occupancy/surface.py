"""Estimates the ground around the way: its height and its slope, and how far each place is from measured ground."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from loopline_maps.occupancy.cells import cells_of, dilated, is_inside, marked, sum_around
from loopline_maps.occupancy.kernels.steps import find_steps
from loopline_maps.occupancy.kernels.surface import fit_planes, grow, sort_by_cell
from loopline_maps.occupancy.thresholds import BLOCKS, SURFACE, WAY
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings


class View(NamedTuple):
    """Holds what one keyframe saw. x and y are in the grid's cells from a window's south-west corner, z in metres."""

    sensor: Array  # 3, float32
    sensor_height: float  # metres above the ground
    points: Array  # 3 x N, float32
    sigmas: Array  # N, metres: of each point's height
    is_near: Array  # N: within the range to which a keyframe is trusted
    is_seed: Array  # N: labelled as ground by a keyframe that flies, and so has no way to begin the surface from


class Surface(NamedTuple):
    """Holds the ground in each cell of a square of the grid. Rows run north."""

    heights: Array  # H x W, metres; NaN out of range
    gaps: Array  # H x W, metres to the nearest measured ground
    is_supported: Array  # H x W: it is in or beside measured ground
    is_steep: Array  # H x W: the ground was measured, and slopes more than the robot can drive
    is_step: Array  # H x W: it lies on an edge that is higher than the robot takes


def estimate_surface(
    views: Sequence[View], way: Array, side: int, inner: slice, cell: float, robot: OccupancySettings
) -> Surface:
    """Returns the surface in the cells `inner` (each way) of a window of `side` cells of `cell` metres.

    `way` is M x 3: the ground that is expected under the sensor's path, in the units of a View.
    """
    count, size = side // SURFACE.cells, cell * SURFACE.cells
    points, starts = sort_by_cell(np.concatenate([_weighted(view, view.is_near, count) for view in views]), count)
    seeds = np.full((count, count), np.nan, np.float32)
    aerial = np.concatenate([_weighted(view, view.is_seed, count) for view in views])
    seeds[cells_of(aerial)] = aerial[:, 2]
    way = way[is_inside(way, (side, side))] / [SURFACE.cells, SURFACE.cells, 1]
    seeds[cells_of(way)] = _ground_under(way, points, count, size)

    is_wanted = dilated((np.diff(starts) > 0).reshape(count, count), SURFACE.unseen_cells)
    is_wanted |= dilated(~np.isnan(seeds), SURFACE.blind_cells)
    rise = SURFACE.level_rise * cell / BLOCKS.cell
    ground, heights = grow(seeds, is_wanted, points, starts, robot.max_step, rise)
    is_measured = ~np.isnan(ground[..., 2])
    is_supported = dilated(is_measured, SURFACE.support_cells)
    z, rise_x, rise_y, weights = fit_planes(ground, heights, rise).transpose(2, 0, 1)
    is_steep = np.hypot(rise_x, rise_y) > math.tan(math.radians(robot.max_slope)) * size
    is_steep &= is_measured & (weights > SURFACE.slope_support)
    is_step = find_steps(_levels(points, starts, heights), is_supported, robot.max_step)
    is_step &= sum_around(is_step, 3) > 1  # an edge is longer than one cell, and noise seldom is
    gaps = ndimage.distance_transform_edt(~is_measured).astype(np.float32) * size

    coarse, within = np.divmod(np.arange(side)[inner], SURFACE.cells)
    offsets = ((within + 0.5) / SURFACE.cells - 0.5).astype(np.float32)
    z, rise_x, rise_y, *others = (
        layer[coarse].take(coarse, axis=1) for layer in (z, rise_x, rise_y, gaps, is_supported, is_steep, is_step)
    )
    return Surface(z + rise_x * offsets + rise_y * offsets[:, None], *others)


def _weighted(view: View, is_chosen: Array, count: int) -> Array:
    """Returns the chosen points within a square of `count` surface cells, as `grow` takes them (N x 6)."""
    x, y = view.points[:2] / np.float32(SURFACE.cells)
    rows = np.flatnonzero(is_chosen & (x >= 0) & (x < count) & (y >= 0) & (y < count))
    beams = view.points[:, rows] - view.sensor[:, None]
    runs = beams[:2] / np.where(beams[2] > 0, SURFACE.cells * beams[2], np.float32(np.nan))
    return np.column_stack([x[rows], y[rows], view.points[2, rows], view.sigmas[rows] ** -2, *runs])


def _levels(points: Array, starts: Array, heights: Array) -> Array:
    """Returns the mean (H x W x 3) of each cell's points near its ground, or NaN unless they lie at one height.

    The arguments are those of `grow`, and its `heights`.
    """
    cells = np.repeat(np.arange(heights.size), np.diff(starts))
    residuals = points[:, 2] - heights.take(cells)
    is_upright = np.zeros(heights.size, bool)  # a lone point low on a wall would pass for the top of a step
    is_upright[cells[(residuals >= SURFACE.step_band) & (residuals < SURFACE.wall_band)]] = True
    rows = np.flatnonzero((np.abs(residuals) < SURFACE.step_band) & ~is_upright[cells])
    cells, residuals, (x, y, _, weights) = cells[rows], residuals[rows], points[rows, :4].T
    total = np.bincount(cells, weights, heights.size)
    x, y, mean, square = (
        (np.bincount(cells, weights * each, heights.size) / np.where(total > 0, total, np.nan)).reshape(heights.shape)
        for each in (x, y, residuals, residuals**2)
    )
    is_flat = square - mean**2 < SURFACE.flatness**2
    return np.where(is_flat[..., None], np.dstack([x, y, heights + mean]), np.nan)


def _ground_under(way: Array, points: Array, count: int, size: float) -> Array:
    """Returns the way's z (M), corrected by the median of the points beside each piece of it.

    `way` (M x 3) and `points` (N x 6) have x and y in cells of `size` metres, in a square of `count`, and z in metres.
    """
    if not len(way):
        return way[:, 2]
    beside = points[dilated(marked(way, (count, count)), WAY.ground_radius / size)[cells_of(points)]]
    nearest = cKDTree(way[:, :2]).query(beside[:, :2])[1]
    residuals = beside[:, 2] - way[nearest, 2]
    is_ground = np.abs(residuals) < WAY.ground_band
    squares = np.floor(way[:, :2] * size / WAY.ground_length) @ [1, count]
    pieces = np.unique(squares, return_inverse=True)[1]
    members, numbers = pieces[nearest[is_ground]], np.arange(pieces.max() + 1)
    is_measured = (np.bincount(members, minlength=len(numbers)) >= WAY.fewest_points)[pieces]
    if not is_measured.any():
        return way[:, 2]
    corrections = np.asarray(ndimage.median(residuals[is_ground], members, numbers))[pieces]
    return way[:, 2] + corrections[is_measured][cKDTree(way[is_measured, :2]).query(way[:, :2])[1]]
