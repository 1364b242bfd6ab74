"""Divides a frame's keyframes into storeys, in none of which one part of the way lies above another.

A map in which nothing does is one storey, however hilly. Otherwise it is cut at as few heights as part every such pair.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy.thresholds import BLOCKS, STOREYS
from loopline_maps.occupancy.way import floor_heights, slope_between
from loopline_shared.arrays import Array


class Storey(NamedTuple):
    """Holds the keyframes from which one grid is built. Heights are z in their frame, in metres."""

    floor_height: float  # where most of its way lies
    sensor_from: float  # a sensor at this height or more, and below the next storey's, is on it
    nodes: Array  # N, rising: its own keyframes, and those of other heights that lie above or below none of them
    floors: Array  # N: the ground under each
    own_heights: Array  # M: the sensor's at its own keyframes
    is_first: bool  # it holds the frame's oldest keyframe


def find_storeys(map_points: MapPoints, frame: str) -> list[Storey]:
    """Returns a frame's storeys from the lowest up. There is at least one."""
    view = map_points.view
    nodes = view.nodes_in(frame)
    sensors, floors = view.poses_of(nodes)[:, :3, 3], floor_heights(map_points, nodes)
    ground = np.column_stack([sensors[:, :2], floors])
    _, firsts, place_of = np.unique(np.floor(ground / STOREYS.place), axis=0, return_index=True, return_inverse=True)
    places, slopes = ground[firsts], _slopes(ground, view.log.column("run", nodes))[firsts]
    pairs = _stacked_pairs(places)
    cuts = _cuts(places, slopes, pairs)
    bands = np.searchsorted(cuts, places[:, 2])
    lowest = np.append(-np.inf, cuts + np.median(sensors[:, 2] - floors))
    storeys = []
    for band, sensor_from in enumerate(lowest.tolist()):
        is_own, is_kept = (bands == band)[place_of], _places_of(band, bands, places, slopes, pairs)[place_of]
        floor = _commonest(floors[is_own])
        storeys.append(Storey(floor, sensor_from, nodes[is_kept], floors[is_kept], sensors[is_own, 2], bool(is_own[0])))
    return storeys


def choose_storey(storeys: Sequence[Storey], number: int | None = None, height: float | None = None) -> int:
    """Returns the storey's `number`, or that for a sensor at z = `height` metres, or that on which the map began."""
    if number is None and height is not None:
        return sum(height >= storey.sensor_from for storey in storeys) - 1
    if number is None:
        return next(index for index, storey in enumerate(storeys) if storey.is_first)
    if not 0 <= number < len(storeys):
        known = ", ".join(f"{index} (floor at {storey.floor_height:.2f} m)" for index, storey in enumerate(storeys))
        raise LookupError(f"the map has no storey {number}, only: {known}")
    return number


def _slopes(ground: Array, runs: Array) -> Array:
    """Returns the way's slope (N) at each keyframe, from the ground under them (N x 3, metres) and their runs (N)."""
    slopes = np.zeros(len(ground))
    for run in np.unique(runs):
        rows = np.flatnonzero(runs == run)
        before, after = (
            ground[rows.take(np.arange(len(rows)) + offset, mode="clip")]
            for offset in (-STOREYS.slope_keyframes, STOREYS.slope_keyframes)
        )
        slopes[rows] = np.maximum(slope_between(before, ground[rows]), slope_between(ground[rows], after))
    return slopes


def _stacked_pairs(places: Array) -> Array:
    """Returns P x 2 indices, the lower first, of the `places` (N x 3, metres) that lie one above the other."""
    if np.ptp(places[:, 2]) <= STOREYS.least_rise:
        return np.zeros((0, 2), int)
    pairs = cKDTree(places[:, :2]).query_pairs(STOREYS.farthest, output_type="ndarray")
    rises = places[pairs[:, 1], 2] - places[pairs[:, 0], 2]
    is_stacked = np.abs(rises) > STOREYS.least_rise + STOREYS.terrain_slope * _distances(places, pairs)
    return np.where(rises[is_stacked, None] > 0, pairs[is_stacked], pairs[is_stacked, ::-1])


def _distances(places: Array, pairs: Array) -> Array:
    return np.linalg.norm(places[pairs[:, 0], :2] - places[pairs[:, 1], :2], axis=1)


def _cuts(places: Array, slopes: Array, pairs: Array) -> Array:
    """Returns the heights (rising) that part the stacked `pairs`: first floors, then ramps that cross a way."""
    steepest = slopes[pairs].max(axis=1)
    is_overhead = (steepest < STOREYS.stairs_slope) & (_distances(places, pairs) < STOREYS.overhead)
    cuts = np.zeros(0)
    for chosen in (steepest < STOREYS.level_slope, is_overhead):
        low, high = places[pairs[chosen], 2].T
        while (is_uncut := np.searchsorted(cuts, low) == np.searchsorted(cuts, high)).any():
            low, high = low[is_uncut], high[is_uncut]
            cuts = np.sort(np.append(cuts, (low[low < high.min()].max() + high.min()) / 2))
    return cuts


def _places_of(band: int, bands: Array, places: Array, slopes: Array, pairs: Array) -> Array:
    """Tells which `places` (N x 3, metres) the grid of one of their `bands` (N) is built from.

    Other bands add what is clear of it, so that a bridge does not cut the hills around it in two.
    """
    is_kept = np.zeros(len(places), bool)
    is_stacked = np.isin(np.arange(len(places)), pairs)
    for other in sorted(set(bands.tolist()), key=lambda other: abs(other - band)):
        added, rivals = np.flatnonzero(bands == other), places[is_kept & is_stacked]
        if len(rivals):
            tree = cKDTree(rivals[:, :2])
            rises = (rivals[tree.query_ball_point(each[:2], BLOCKS.max_range), 2] - each[2] for each in places[added])
            added = added[[np.abs(each).max(initial=0) < STOREYS.least_rise for each in rises]]
        is_kept[added] = True
    # What is still stacked is a ramp or a stair beside a floor, and the floor has the better claim.
    stacked = pairs[is_kept[pairs].all(axis=1)]
    steeper = stacked[np.arange(len(stacked)), slopes[stacked].argmax(axis=1)]
    is_kept[steeper] = False
    return is_kept if is_kept.any() else bands == band


def _commonest(heights: Array) -> float:
    """Returns the median of the narrow span that holds most of `heights` (N, metres)."""
    heights = np.sort(heights)
    ends = np.searchsorted(heights, heights + STOREYS.floor_bin)
    first = int((ends - np.arange(len(heights))).argmax())
    return float(np.median(heights[first : ends[first]]))
