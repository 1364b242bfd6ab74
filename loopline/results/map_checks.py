"""Judges a finished map by what its estimator never looked at: the sky, plumb walls, and how thick surfaces are."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, transform
from loopline_shared.geometry.stretches import Stretch, extended
from loopline_shared.messages import Keyframe, Problem
from loopline_shared.pointcloud.cell_planes import cell_means, cells_of, fit_cell_planes
from loopline_shared.pointcloud.vertical import (
    Patches,
    find_patches,
    find_vertical,
    has_sky_towards,
    is_nearer_the_ceiling,
    patch_size,
)
from loopline_shared.store.cloud_cache import NO_CLOUD, Fetch

_WINDOW = 12  # keyframes that are judged together
_MOST_WINDOWS = 300  # spread evenly over a longer run
_POINTS_A_KEYFRAME = 4000
_FLAT_SCAN = 0.01  # of its width: the thickness of a 2D scanner's sweep, once it is deskewed
_LEANING = math.radians(2.5)  # of the walls, beyond what builders and their fit can account for
_MOSTLY = 0.5  # of the windows that show something, which must agree for it to hold for the run
_STEADY_AXIS = 0.8  # the length of the mean of the LiDAR's z axis, below which it says nothing of up
_FEWEST_POINTS = 3  # of one keyframe on one wall
_FEWEST_WALLS = 20
_THIN = 0.03  # of a cell's side: the most that one keyframe's points scatter about a wall
_BLUR = 0.05  # metres between keyframes on one wall; real KITTI, NCLT and Hilti stay under half of it
_BLUR_A_METRE = 0.002  # of range, for the beams' width and aim
_RUINOUS_BLUR = 2.0  # times that, over most of a run


class Window(NamedTuple):
    """What a few consecutive keyframes show."""

    start: int
    end: int
    is_planar: bool
    tilt: float | None  # radians between the map's z and the scene's vertical; None if the scene shows none
    is_under_sky: bool  # an open sky shows that vertical, and which way it points
    is_near_ceiling: bool
    blur: float | None  # metres by which keyframes disagree on where a wall is
    allowed_blur: float


def check_map(keyframes: Sequence[Keyframe], poses: Array, fetch: Fetch) -> list[Problem]:
    """For one run. `poses` are map_from_lidar, and `fetch` gives clouds, both by index in `keyframes`."""
    windows = list(look_at(keyframes, poses, fetch))
    has_gravity = 2 * sum(keyframe.up is not None for keyframe in keyframes) > len(keyframes)
    if not windows or all(window.is_planar for window in windows):
        return []
    whole = {"start": int(keyframes[0].scan_stamps[0]), "end": keyframes[-1].stamp}
    found = _tilt_problem(windows, has_gravity) or (None if has_gravity else _levelling_problem(windows, poses))
    return [*([found.model_copy(update=whole)] if found else []), *_blur_problems(windows)]


def look_at(keyframes: Sequence[Keyframe], poses: Array, fetch: Fetch) -> Iterator[Window]:
    count = min(math.ceil(len(keyframes) / (_WINDOW - 2)), _MOST_WINDOWS)
    for first in np.unique(np.linspace(0, max(len(keyframes) - _WINDOW, 0), count).astype(int)).tolist():
        members = list(range(first, min(first + _WINDOW, len(keyframes))))
        clouds = [(cloud or NO_CLOUD).points for cloud in fetch(members)]
        clouds = [cloud[:: len(cloud) // _POINTS_A_KEYFRAME + 1] for cloud in clouds]
        owners = np.repeat(np.arange(len(members)), [len(cloud) for cloud in clouds])
        if not len(owners):
            continue
        points = np.concatenate([transform(poses[at], cloud) for at, cloud in zip(members, clouds, strict=True)])
        origins = poses[members, :3, 3][owners]
        patches = find_patches(points, origins)
        up, is_under_sky = _vertical(patches, poses[members[0], :3, 2])
        blur, reach = _blur(points, origins, owners)
        yield Window(
            start=int(keyframes[members[0]].scan_stamps[0]),
            end=keyframes[members[-1]].stamp,
            is_planar=all(_is_flat(cloud) for cloud in clouds if len(cloud)),
            tilt=None if up is None else math.acos(min(max(up[2], -1.0), 1.0)),
            is_under_sky=is_under_sky,
            is_near_ceiling=is_nearer_the_ceiling(patches, UP),
            blur=blur,
            allowed_blur=_BLUR + _BLUR_A_METRE * reach,
        )


def _vertical(patches: Patches, lidar_z: Array) -> tuple[Array | None, bool]:
    """The scene's axis nearest the map's z, unless only that nearest the LiDAR's has a sky; and whether it has."""
    by_map = find_vertical(patches, UP)
    if by_map is not None and has_sky_towards(patches, by_map):
        return by_map, True
    by_lidar = find_vertical(patches, lidar_z) if abs(lidar_z[2]) < math.sqrt(0.5) else None
    return (by_lidar, True) if by_lidar is not None and has_sky_towards(patches, by_lidar) else (by_map, False)


def _is_flat(cloud: Array) -> bool:
    return bool(np.std(cloud[:, 2]) < _FLAT_SCAN * np.linalg.norm(np.std(cloud[:, :2], axis=0)))


def _blur(points: Array, origins: Array, owners: Array) -> tuple[float | None, float]:
    """The median over walls of how far keyframes' own parts of each lie apart, and the walls' median range."""
    size = patch_size(points, origins)
    cells = cells_of(points, size)
    planes = fit_cell_planes(points, cells)
    normals = planes.axes[:, :, 0]
    is_wide = planes.variances[:, 1] > np.maximum((size / 7) ** 2, 2 * planes.variances[:, 0])
    heights = np.einsum("ij,ij->i", points - planes.centres[cells], normals[cells])
    parts = cells * _WINDOW + owners
    means = cell_means(np.column_stack([heights, np.linalg.norm(points - origins, axis=1)]), parts)
    # A wall that is doubled is still thin in each keyframe, and foliage is not.
    squares = np.bincount(cells, (heights - means[parts, 0]) ** 2)
    freedom = planes.counts - np.bincount(np.unique(parts) // _WINDOW)
    is_wall = is_wide & (np.abs(normals[:, 2]) < 0.5) & (squares < freedom * (_THIN * size) ** 2)
    counted = np.flatnonzero(np.bincount(parts) >= _FEWEST_POINTS)
    counted = counted[is_wall[counted // _WINDOW]]
    # Neighbours in this order are two keyframes on one wall.
    pairs = np.flatnonzero(counted[1:] // _WINDOW == counted[:-1] // _WINDOW)
    if len(pairs) < _FEWEST_WALLS:
        return None, 0.0
    apart = np.abs(means[counted[pairs + 1], 0] - means[counted[pairs], 0])
    return float(np.median(apart)), float(np.median(means[counted[pairs], 1]))


def _tilt_problem(windows: list[Window], has_gravity: bool) -> Problem | None:
    # Without a sky, the vertical may be another of a room's three axes, and only a small tilt means anything.
    tilts = [w.tilt for w in windows if w.tilt is not None and (w.is_under_sky or w.tilt < math.pi / 4)]
    if len(tilts) < _MOSTLY * len(windows) or (tilt := float(np.median(tilts))) < _LEANING:
        return None
    fix = (
        "check the accelerometer's sign and the rotation in input.imu_from_lidar, or record a few turns"
        if has_gravity
        else "no IMU holds it level, so add one"
    )
    if tilt > math.radians(135):
        return Problem(
            code="upside_down", message=f"the map is upside down, with the ground above the sky; {fix}", is_fatal=True
        )
    message = f"the map leans by {math.degrees(tilt):.0f} degrees, going by its walls and its ground; {fix}"
    return Problem(code="tilted", message=message, is_fatal=tilt > math.pi / 4)


def _levelling_problem(windows: list[Window], poses: Array) -> Problem | None:
    shown = [window for window in windows if window.tilt is not None and window.tilt < math.pi / 4]
    if any(window.is_under_sky for window in shown):
        return None
    extent = np.ptp(poses[:, :3, 3], axis=0)
    if not shown:
        cause = "the scene has too few walls and too little level ground"
    elif np.mean([window.is_near_ceiling for window in shown]) > _MOSTLY:
        cause = "what is taken for the ceiling is much nearer than the floor, as if the LiDAR were upside down"
    elif np.linalg.norm(poses[:, :3, 2].mean(axis=0)) < _STEADY_AXIS or extent[2] > max(*extent[:2], 1.0):
        cause = "indoors a wall can pass for the floor, and this LiDAR was not carried level"
    else:
        return None
    message = f"the map may not be level, as no IMU says which way is up and {cause}; add an IMU, or look at the map"
    return Problem(code="not_levelled", message=message)


def _blur_problems(windows: list[Window]) -> list[Problem]:
    stretches: list[Stretch] = []
    for window in windows:
        if window.blur is not None and window.blur > window.allowed_blur:
            stretches = extended(stretches, Stretch(window.start, window.end, window.blur))
    is_ruined = np.mean([(w.blur or 0) > _RUINOUS_BLUR * w.allowed_blur for w in windows]) > _MOSTLY
    return [
        Problem(
            code="blurred_map",
            message=f"scans disagree by {100 * blur:.0f} cm on where the walls are, so their poses or their points' "
            "times are wrong; `loopline doctor` shows how the times were read, and an IMU helps with fast motion",
            start=start,
            end=end,
            is_fatal=bool(is_ruined),
        )
        for start, end, blur in stretches
    ]
