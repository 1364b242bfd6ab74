"""Judges a finished map by what its estimator never looked at: the sky, plumb walls, and how thick surfaces are."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.geometry.stretches import Stretch, extended
from loopline_shared.judging.cloud_samples import sample_of
from loopline_shared.judging.thresholds import MAP_CHECKS
from loopline_shared.judging.window_cells import WindowCells, sum_cells
from loopline_shared.messages import Problem
from loopline_shared.pointcloud.thresholds import FLAT_CELLS
from loopline_shared.pointcloud.vertical import (
    Patches,
    find_vertical,
    flat_patches,
    has_sky_towards,
    is_nearer_the_ceiling,
)
from loopline_shared.store.cloud_cache import NO_CLOUD, Fetch
from loopline_shared.store.keyframe_log import KeyframeLog


class WindowMeasures(NamedTuple):
    """Holds what a few consecutive keyframes show about the map's level and sharpness."""

    start: int  # nanoseconds
    end: int
    is_planar: bool
    tilt: float | None  # radians between the map's z and the scene's vertical; None if the scene shows none
    is_under_sky: bool  # an open sky shows that vertical, and which way it points
    is_near_ceiling: bool
    blur: float | None  # metres by which keyframes disagree on where a wall is
    allowed_blur: float  # metres


def check_map(
    log: KeyframeLog, nodes: Sequence[int], poses: Array, fetch: Fetch, most_windows: int = MAP_CHECKS.most_windows
) -> list[Problem]:
    """Returns the problems in the map of N `nodes` of one run, whose map_from_lidar are `poses` (N x 4 x 4, metres)."""
    windows = list(measure_windows(log, nodes, poses, fetch, most_windows))
    sample = log.keyframes(nodes[:: len(nodes) // MAP_CHECKS.most_windows + 1])
    has_gravity = 2 * sum(keyframe.up is not None for keyframe in sample) > len(sample)
    if not windows or all(window.is_planar for window in windows):
        return []
    whole = {"start": int(log[nodes[0]].scan_stamps[0]), "end": log.stamp(nodes[-1])}
    attitude_problem = _tilt_problem(windows, has_gravity)
    if attitude_problem is None and not has_gravity:
        attitude_problem = _levelling_problem(windows, poses)
    problems = [attitude_problem.model_copy(update=whole)] if attitude_problem else []
    return problems + _blur_problems(windows)


def measure_windows(
    log: KeyframeLog, nodes: Sequence[int], poses: Array, fetch: Fetch, most_windows: int
) -> Iterator[WindowMeasures]:
    """Measures windows of keyframes spread over a run. The arguments are those of `check_map`."""
    count = min(math.ceil(len(nodes) / (MAP_CHECKS.window - MAP_CHECKS.window_overlap)), most_windows)
    for first in np.unique(np.linspace(0, max(len(nodes) - MAP_CHECKS.window, 0), count).astype(int)).tolist():
        members = list(range(first, min(first + MAP_CHECKS.window, len(nodes))))
        clouds = [sample_of(cloud or NO_CLOUD).points for cloud in fetch([nodes[at] for at in members])]
        if not any(map(len, clouds)):
            continue
        cells = sum_cells(clouds, poses[members], min(FLAT_CELLS.fewest_points, 2 * MAP_CHECKS.fewest_wall_points))
        patches = flat_patches(cells.planes, cells.rays, cells.size)
        up, is_under_sky = _vertical(patches, poses[members[0], :3, 2])
        blur, allowed_blur = _blur(cells)
        yield WindowMeasures(
            start=int(log[nodes[members[0]]].scan_stamps[0]),
            end=log.stamp(nodes[members[-1]]),
            is_planar=all(_is_flat(cloud) for cloud in clouds if len(cloud)),
            tilt=None if up is None else math.acos(min(max(up[2], -1.0), 1.0)),
            is_under_sky=is_under_sky,
            is_near_ceiling=is_nearer_the_ceiling(patches, UP),
            blur=blur,
            allowed_blur=allowed_blur,
        )


def _vertical(patches: Patches, lidar_z: Array) -> tuple[Array | None, bool]:
    """Returns the scene's vertical (3, map frame), and whether an open sky confirms it.

    It is the scene's axis nearest the map's z, unless only the one nearest `lidar_z` (3, map frame) has a sky.
    """
    by_map = find_vertical(patches, UP)
    if by_map is not None and has_sky_towards(patches, by_map):
        return by_map, True
    if abs(lidar_z[2]) < math.sqrt(0.5):  # more than 45 degrees from the map's z, so it is nearest another axis
        by_lidar = find_vertical(patches, lidar_z)
        if by_lidar is not None and has_sky_towards(patches, by_lidar):
            return by_lidar, True
    return by_map, False


def _is_flat(cloud: Array) -> bool:
    """Tells whether a cloud (N x 3, metres, LiDAR frame) is a 2D scanner's."""
    return bool(np.std(cloud[:, 2]) < MAP_CHECKS.planar_thickness * np.linalg.norm(np.std(cloud[:, :2], axis=0)))


def _blur(window: WindowCells) -> tuple[float | None, float]:
    """Returns the median distance between keyframes' own parts of a wall, and how much is allowed, in metres."""
    size, planes, _, parts = window
    normals = planes.axes[:, :, 0]
    least_variance = np.maximum(
        (size / MAP_CHECKS.wall_width_divisor) ** 2, MAP_CHECKS.wall_variance_ratio * planes.variances[:, 0]
    )
    may_be_wall = (planes.variances[:, 1] > least_variance) & (np.abs(normals[:, 2]) < MAP_CHECKS.wall_normal_z)
    chosen = np.flatnonzero(may_be_wall[parts.cells])
    cells, counts, offsets, scatters, ranges = (column[chosen] for column in parts)
    heights = np.einsum("ij,ij->i", offsets, normals[cells])
    # A wall that is doubled is still thin in each keyframe, and foliage is not.
    squares = np.bincount(cells, np.einsum("ij,ijk,ik->i", normals[cells], scatters, normals[cells]))
    degrees_of_freedom = np.bincount(cells, counts - 1)
    is_wall = squares < degrees_of_freedom * (MAP_CHECKS.wall_scatter * size) ** 2
    counted = np.flatnonzero(is_wall[cells] & (counts >= MAP_CHECKS.fewest_wall_points))
    # Neighbours in this order are two keyframes on one wall.
    pairs = np.flatnonzero(np.diff(cells[counted]) == 0)
    if len(pairs) < MAP_CHECKS.fewest_wall_pairs:
        return None, 0.0
    apart = np.abs(heights[counted[pairs + 1]] - heights[counted[pairs]])
    allowed = MAP_CHECKS.blur + MAP_CHECKS.blur_per_metre * float(np.median(ranges[counted[pairs]]))
    # Bad blur itself leaves few walls, so a few pairs must count. Their median is less sure.
    return float(np.median(apart)), allowed * math.sqrt(max(MAP_CHECKS.sure_wall_pairs / len(pairs), 1))


def _tilt_problem(windows: list[WindowMeasures], has_gravity: bool) -> Problem | None:
    # Without a sky, the vertical may be another of a room's three axes, and only a small tilt means anything.
    tilts = [w.tilt for w in windows if w.tilt is not None and (w.is_under_sky or w.tilt < MAP_CHECKS.ambiguous_tilt)]
    if len(tilts) < MAP_CHECKS.majority * len(windows):
        return None
    tilt = float(np.median(tilts))
    if tilt < MAP_CHECKS.least_tilt:
        return None
    fix = (
        "check the accelerometer's sign and the rotation in input.imu_from_lidar, or record a few turns"
        if has_gravity
        else "no IMU holds it level, so add one"
    )
    if tilt > MAP_CHECKS.upside_down_tilt:
        return Problem(
            code="upside_down", message=f"the map is upside down, with the ground above the sky; {fix}", is_fatal=True
        )
    message = f"the map leans by {math.degrees(tilt):.0f} degrees, going by its walls and its ground; {fix}"
    return Problem(code="tilted", message=message, is_fatal=tilt > MAP_CHECKS.ambiguous_tilt)


def _levelling_problem(windows: list[WindowMeasures], poses: Array) -> Problem | None:
    """Returns why a run without an IMU may not be level, if it may not. `poses` are N x 4 x 4 map_from_lidar."""
    shown = [window for window in windows if window.tilt is not None and window.tilt < MAP_CHECKS.ambiguous_tilt]
    if any(window.is_under_sky for window in shown):
        return None
    extent = np.ptp(poses[:, :3, 3], axis=0)
    if not shown:
        cause = "the scene has too few walls and too little level ground"
    elif np.mean([window.is_near_ceiling for window in shown]) > MAP_CHECKS.majority:
        cause = "what is taken for the ceiling is much nearer than the floor, as if the LiDAR were upside down"
    elif np.linalg.norm(poses[:, :3, 2].mean(axis=0)) < MAP_CHECKS.steady_axis or extent[2] > max(
        extent[0], extent[1], MAP_CHECKS.least_climb
    ):
        cause = "indoors a wall can pass for the floor, and this LiDAR was not carried level"
    else:
        return None
    message = f"the map may not be level, as no IMU says which way is up and {cause}; add an IMU, or look at the map"
    return Problem(code="not_levelled", message=message)


def _blur_problems(windows: list[WindowMeasures]) -> list[Problem]:
    stretches: list[Stretch] = []
    for window in windows:
        if window.blur is not None and window.blur > window.allowed_blur:
            stretches = extended(stretches, Stretch(window.start, window.end, window.blur))
    is_fatal = np.mean([(w.blur or 0) > MAP_CHECKS.fatal_blur * w.allowed_blur for w in windows]) > MAP_CHECKS.majority
    return [
        Problem(
            code="blurred_map",
            message=f"scans disagree by {100 * blur:.0f} cm on where the walls are, so their poses or their points' "
            "times are wrong; `loopline doctor` shows how the times were read, and an IMU helps with fast motion",
            start=start,
            end=end,
            is_fatal=bool(is_fatal),
        )
        for start, end, blur in stretches
    ]
