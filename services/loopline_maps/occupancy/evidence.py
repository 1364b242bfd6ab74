"""Weighs what keyframes saw against the ground surface: which cells hold an obstacle, a drop, or ground."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_maps.occupancy.cells import closed, sum_around
from loopline_maps.occupancy.kernels.beams import count_drops, mark_misses
from loopline_maps.occupancy.surface import Surface, View
from loopline_maps.occupancy.thresholds import BLOCKS, EVIDENCE, SURFACE, WAY
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings


class Evidence(NamedTuple):
    """Holds what was seen in each cell of a surface."""

    is_solid: Array  # H x W x L: for each layer above the ground, its hits outweigh its misses
    hits: Array  # H x W: how many it has
    is_drop: Array  # H x W: beams sank into it
    is_ground: Array  # H x W: it lies among returns from the ground, and beams passed over it


class _Returns(NamedTuple):
    """Sorts the N points of one View by where they lie against the surface."""

    cells: Array  # N: the flat index of each one's cell, if it is over the surface
    heights: Array  # N, metres above the surface; NaN if it is not over it, or out of range
    weights: Array  # N: the inverse of that height's variance
    is_ground: Array  # N
    is_uneven: Array  # N: more than a step from the surface and below the robot's top, though perhaps by noise
    is_hit: Array  # N: surely too high to drive over, and too low to pass under
    is_sunken: Array  # N: its beam may have gone into a drop


def weigh_evidence(views: Sequence[View], surface: Surface, cell: float, robot: OccupancySettings) -> Evidence:
    """Weighs views that count from the south-west corner of a surface with cells of `cell` metres."""
    shape = surface.heights.shape
    returns = [_sort_returns(view, surface, robot) for view in views]
    grounds, ground_weights = _tally(returns, [each.is_ground for each in returns], shape)
    hits, hit_weights = _tally(returns, [each.is_hit for each in returns], shape)
    is_solid, is_open = _follow_beams(views, returns, surface, cell, robot)
    is_solid[_find_strays(hits, hit_weights, grounds, ground_weights)] = False

    support = sum_around(grounds, EVIDENCE.window)
    uneven = sum_around(_tally(returns, [each.is_uneven for each in returns], shape)[0], EVIDENCE.window)
    gap = EVIDENCE.ground_gap / BLOCKS.cell
    is_ground = closed(grounds > 0, gap) & closed(is_open, gap) & (support >= uneven)
    return Evidence(is_solid, hits, _find_drops(views, returns, surface, grounds, robot), is_ground)


def _sort_returns(view: View, surface: Surface, robot: OccupancySettings) -> _Returns:
    rows, columns = surface.heights.shape
    x, y, z = view.points
    is_over = (x >= 0) & (x < columns) & (y >= 0) & (y < rows) & view.is_near
    cells = np.where(is_over, y.astype(np.int32) * columns + x.astype(np.int32), 0)
    heights, gaps = np.where(is_over, z - surface.heights.take(cells), np.float32(np.nan)), surface.gaps.take(cells)
    sure_step = robot.max_step + view.sigmas - SURFACE.noise + SURFACE.gap_slope * gaps
    if view.sensor_height > WAY.most_height:  # from the air, nothing shows that there is room under a roof
        heights = np.minimum(heights, np.float32(robot.robot_height - EVIDENCE.layer / 2))
    is_low = heights < robot.robot_height
    is_falling = z < view.sensor[2]
    is_dip = is_falling & (heights > -SURFACE.step_band)  # what is deeper may be another storey, seen from the side
    return _Returns(
        cells=cells,
        heights=heights,
        weights=view.sigmas**-2,
        is_ground=(np.abs(heights) <= robot.max_step) & surface.is_supported.take(cells),
        is_uneven=is_low & (np.abs(heights) > robot.max_step) & ((heights > 0) | is_dip),
        is_hit=is_low & (heights > sure_step),
        is_sunken=view.is_near & ~(heights >= -sure_step) & is_falling,
    )


def _tally(returns: Sequence[_Returns], chosen: Sequence[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Returns the number and the weight (H x W each) of the returns that a mask for each view has `chosen`."""
    cells = np.concatenate([each.cells[mask] for each, mask in zip(returns, chosen, strict=True)])
    weights = np.concatenate([each.weights[mask] for each, mask in zip(returns, chosen, strict=True)])
    size = math.prod(shape)
    return np.bincount(cells, minlength=size).reshape(shape), np.bincount(cells, weights, size).reshape(shape)


def _find_strays(hits: Array, hit_weights: Array, grounds: Array, ground_weights: Array) -> Array:
    """Tells which cells have few hits around them, against many returns from the ground. All arrays are H x W.

    Beams are too sparse to miss every lone hit, so here the returns from the ground count as misses.
    """
    hits, hit_weights, grounds, ground_weights = (
        sum_around(each, EVIDENCE.stray_window) for each in (hits, hit_weights, grounds, ground_weights)
    )
    # A thing that stands there is hit from as near as the ground around it is. Traffic leaves hits only from afar.
    hits = np.minimum(hits, hit_weights * grounds / np.where(grounds > 0, ground_weights, 1))
    return (grounds > 0) & (hits <= EVIDENCE.most_strays) & (EVIDENCE.misses_per_hit * hits <= grounds)


def _follow_beams(
    views: Sequence[View], returns: Sequence[_Returns], surface: Surface, cell: float, robot: OccupancySettings
) -> tuple[Array, Array]:
    """Tells in which voxels (H x W x L) the hits outweigh the misses, and which cells (H x W) are open above.

    A keyframe has one hit and one miss at most for a voxel. Ground that was seen only from under a car is not open.
    """
    shape, layers = surface.heights.shape, math.ceil(robot.robot_height / EVIDENCE.layer) + 1
    cells = np.unique(np.concatenate([each.cells[each.is_hit] for each in returns]))
    slots = np.full(shape, -1, np.int32)
    slots.flat[cells] = np.arange(len(cells))
    hits, misses = np.zeros((2, len(cells) * layers), np.uint16)
    sums = np.zeros(len(hits), np.float32)
    for each in returns:
        heights = each.heights[each.is_hit]
        voxels = slots.take(each.cells[each.is_hit]) * layers + (heights / EVIDENCE.layer).astype(np.int32)
        hits[voxels] += 1  # NumPy adds once to a voxel that is named twice
        sums[voxels] += heights
    means = np.where(hits > 0, sums / np.maximum(hits, 1), np.float32(np.nan)).reshape(-1, layers)
    is_open = np.full(shape, any(view.sensor_height > WAY.most_height for view in views))
    for view, each in zip(views, returns, strict=True):
        lengths = np.hypot(*(view.points[:2] - view.sensor[:2, None]))
        lengths[~each.is_ground] -= EVIDENCE.end_margin / cell
        lengths = np.minimum(lengths, np.float32(BLOCKS.max_range / BLOCKS.cell))
        is_missed = np.zeros(means.shape, bool)
        band = min(EVIDENCE.open_from, view.sensor_height / 2), EVIDENCE.open_to
        voxel_grid = slots, means, EVIDENCE.layer
        mark_misses(view.sensor, view.points, lengths, surface.heights, voxel_grid, band, is_missed, is_open)
        misses += is_missed.ravel()
    is_solid = np.zeros((slots.size, layers), bool)
    is_solid[cells] = (EVIDENCE.misses_per_hit * hits > misses).reshape(-1, layers)
    return is_solid.reshape(*shape, layers), is_open


def _find_drops(
    views: Sequence[View], returns: Sequence[_Returns], surface: Surface, grounds: Array, robot: OccupancySettings
) -> Array:
    """Tells which cells (H x W) more beams sank into than returned from the ground (`grounds`, H x W) around."""
    floor = np.where(surface.gaps <= EVIDENCE.drop_reach, surface.heights, np.float32(np.nan))
    drops = np.zeros(floor.shape, np.int32)
    for view, each in zip(views, returns, strict=True):
        sunken = np.ascontiguousarray(view.points[:, each.is_sunken])
        count_drops(view.sensor, sunken, floor, robot.max_step, drops)
    window = EVIDENCE.drop_window
    beams = np.rint(sum_around(drops, window) / window)  # each crosses about one row of the window
    return (drops > 0) & (beams >= EVIDENCE.fewest_drops + sum_around(grounds, window))
