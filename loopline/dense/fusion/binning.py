"""Places scans, drops their mixed pixels, and sorts their points into tiles."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline.dense.fusion.kernels.mixed_pixels import find_mixed_pixels
from loopline.dense.fusion.kernels.range_images import NO_RETURN, free_ranges, nearest_returns
from loopline.dense.fusion.kernels.records import MOST_COPIES, RECORD, group_by_tile, pack_records
from loopline.dense.fusion.spill import Batch, View
from loopline.dense.fusion.thresholds import CLEANING, TILING
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import SECOND


class Way(NamedTuple):
    """Says where the LiDAR was for each of N scans."""

    stamps: Array  # (N,), nanoseconds
    origins: Array  # (N, 3), metres in the map frame
    stations: Array  # (N,) int32, which rise whenever the LiDAR has moved
    is_view: Array  # (N,): the scan's free space is kept

    @classmethod
    def along(cls, trajectory: ContinuousTrajectory, stamps: Array) -> "Way":
        origins = np.ascontiguousarray(trajectory.at(stamps)[:, :3, 3])
        seconds = (stamps - stamps[0]) / SECOND
        stations = np.cumsum(_spaced(origins, TILING.station_step, seconds, np.inf), dtype=np.int32)
        return cls(stamps, origins, stations, _spaced(origins, CLEANING.view_step, seconds, CLEANING.view_seconds))


class _Room(threading.local):
    """Holds one thread's unsorted records from batch to batch. Fresh pages are dear, and untouched ones free."""

    records, keys = np.empty((0, RECORD), np.uint16), np.empty(0, np.int64)

    def for_records(self, count: int) -> tuple[Array, Array]:
        if count > len(self.keys):
            self.records, self.keys = np.empty((2 * count, RECORD), np.uint16), np.empty(2 * count, np.int64)
        return self.records, self.keys


_ROOM = _Room()


def _spaced(origins: Array, step: float, seconds: Array, longest: float) -> Array:
    """Flags each scan that is `step` metres from the last one flagged, or `longest` seconds after it."""
    flags, last = np.zeros(len(origins), bool), 0
    for index, origin in enumerate(origins):
        if index == 0 or np.linalg.norm(origin - origins[last]) >= step or seconds[index] - seconds[last] >= longest:
            flags[index], last = True, index
    return flags


def in_batches(sweeps: Iterable[Sweep]) -> Iterator[list[Sweep]]:
    batch, points = [], 0
    for sweep in sweeps:
        batch.append(sweep)
        points += len(sweep.points)
        if points >= TILING.batch_points:
            yield batch
            batch, points = [], 0
    if batch:
        yield batch


def bin_sweeps(
    sweeps: Sequence[Sweep], trajectory: ContinuousTrajectory, beams: BeamModel, way: Way, cell: float
) -> Batch:
    """Sorts sweeps, whose beams are not yet corrected, into tiles with cells of this side in metres."""
    records, keys = _ROOM.for_records(MOST_COPIES * sum(len(sweep.points) for sweep in sweeps))
    count, views = 0, []
    for sweep, poses in zip(sweeps, trajectory.sweep_poses(sweeps), strict=True):
        scan, placed = int(way.stamps.searchsorted(sweep.stamp)), beams.corrected(sweep).place(poses)
        is_mixed = find_mixed_pixels(sweep.points)
        count += pack_records(
            records[count:], keys[count:], placed.points, sweep.points, sweep.intensity, is_mixed, scan, cell
        )
        if way.is_view[scan]:
            views.append(_view(placed.points, np.vstack([placed.poses[len(placed.poses) // 2], [0, 0, 0, 1]])))
    return Batch(*group_by_tile(records[:count], keys[:count]), views, len(sweeps))


def _view(points: Array, map_from_lidar: Array) -> View:
    """Draws the range image of (N, 3) points in the map frame."""
    rays = np.empty((3, len(points)), np.float32)
    for axis in range(3):  # several times faster than along rows of three
        np.subtract(points[:, axis], map_from_lidar[axis, 3], out=rays[axis])
    lidar_from_rays = invert(map_from_lidar).astype(np.float32)
    lidar_from_rays[:3, 3] = 0
    nearest = nearest_returns(rays, lidar_from_rays)
    rows = np.flatnonzero(nearest.min(axis=1) < NO_RETURN)
    first, end = (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (0, 1)
    return View(map_from_lidar, first, free_ranges(nearest[first:end]))
