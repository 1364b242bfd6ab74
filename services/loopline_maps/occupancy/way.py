"""Finds the ground under the sensor, and the way along which it was carried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy.thresholds import WAY
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.store.map_view import MapView


class Way(NamedTuple):
    """Holds evenly spaced samples of the ground under the sensor's path."""

    positions: Array  # M x 3, metres, unless its maker says otherwise
    sensor_heights: Array  # M, metres above them
    slopes: Array  # M: the rise or fall for each metre
    headings: Array  # M, radians from x towards y

    def take(self, is_chosen: Array) -> "Way":
        return Way(*(column[is_chosen] for column in self))


NOWHERE = Way(np.zeros((0, 3)), np.zeros(0), np.zeros(0), np.zeros(0))


def floor_heights(map_points: MapPoints, nodes: Array) -> Array:
    """Returns the z (N, metres, in their frame) of the ground under `nodes` (N).

    A vehicle's sensor keeps its height above the ground. Under a run that flies, the ground is taken to be level.
    """
    view = map_points.view
    floors = view.poses_of(nodes)[:, 2, 3]
    runs = view.log.column("run", nodes)
    for run in np.unique(runs):
        rows = np.flatnonzero(runs == run)
        samples = rows[np.unique(np.linspace(0, len(rows) - 1, WAY.height_samples).astype(int))]
        heights = np.array([_sensor_height(map_points, node) for node in nodes[samples].tolist()])
        is_known = heights > WAY.least_height
        height = np.median(heights[is_known]) if is_known.any() else WAY.planar_height
        if height > WAY.most_height:
            floors[rows] = np.median((floors[samples] - heights)[is_known])
        else:
            floors[rows] -= height
    return floors


def _sensor_height(map_points: MapPoints, node: int) -> float:
    """Returns the metres from a keyframe's sensor down to the ground, or 0 if it has no points."""
    if (plane := map_points.view.log[node].ground) is not None:
        return float(plane[3])
    heights = map_points.placed([node], map_points.view.pose(node)[:3, 3])[0].xyz[2]
    return -float(np.percentile(heights, WAY.ground_percentile)) if len(heights) else 0.0


def way_to(view: MapView, nodes: Sequence[int], sensor_heights: Array, spacing: float) -> Way:
    """Returns the way that led to `nodes`, in their frame. `sensor_heights` (N) and `spacing` are in metres."""
    stretches: list[list[Array]] = []
    last = None
    for node, keyframe, height in zip(nodes, view.log.keyframes(nodes), sensor_heights, strict=True):
        if height > WAY.most_height:
            continue
        positions = transform(view.pose(node) @ invert(keyframe.odom_from_lidar), keyframe.scan_poses[:, :3, 3])
        if keyframe.coasting_scans:  # those poses are guesses
            positions, last = positions[-1:], None
        rows = np.column_stack([positions - [0, 0, height], np.full(len(positions), height)])
        # A straight line across a gap that pruning has left could go through a wall.
        follows = last == (keyframe.run_id, keyframe.index - 1)
        if not follows or np.linalg.norm(rows[0] - stretches[-1][-1][-1]) > WAY.longest_stride:
            stretches.append([])
        stretches[-1].append(rows)
        last = keyframe.run_id, keyframe.index
    parts = (_resampled(np.concatenate(each), spacing) for each in stretches)
    return Way(*map(np.concatenate, zip(NOWHERE, *parts, strict=True)))


def _resampled(rows: Array, spacing: float) -> Way:
    """Samples one unbroken path. Its `rows` are N x 4, in metres: the ground's x, y and z, and the sensor's height."""
    travel = np.append(0, np.linalg.norm(np.diff(rows[:, :3], axis=0), axis=1).cumsum())
    steps = np.linspace(0, travel[-1], int(travel[-1] / spacing) + 2)
    before, samples, after = (
        np.column_stack([np.interp(steps + offset, travel, column) for column in rows.T])
        for offset in (-WAY.slope_length, 0, WAY.slope_length)
    )
    east, north = (after - before)[:, :2].T
    return Way(samples[:, :3], samples[:, 3], slope_between(before, after), np.arctan2(north, east))


def slope_between(a: Array, b: Array) -> Array:
    """Returns the rise for each metre (N) between positions (N x 3, metres). Under a metre apart counts as a metre."""
    return np.abs(b[:, 2] - a[:, 2]) / np.maximum(np.linalg.norm((b - a)[:, :2], axis=1), WAY.slope_length)
