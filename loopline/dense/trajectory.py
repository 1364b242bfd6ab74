"""Gives the LiDAR a pose at every instant, and places each point of a sweep by the pose at its own time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline.dense.thresholds import TRAJECTORY
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import blend, from_rows, to_row
from loopline_shared.geometry.time import SECOND, to_nanoseconds
from loopline_shared.geometry.trajectory import Trajectory


class ContinuousTrajectory(NamedTuple):
    """Holds knots that lie so close together that the pose between two of them is their linear blend."""

    stamps: Array  # (K,), nanoseconds, strictly rising; K is at least 2
    poses: Array  # (K, 4, 4) map_from_lidar

    @classmethod
    def through(cls, runs: Sequence[Trajectory]) -> "ContinuousTrajectory":
        """Lays a cubic spline through the scans' poses of each run. The runs are in time order."""
        pieces = [_spline_knots(run) for run in runs]
        stamps, poses = (np.concatenate(column) for column in zip(*pieces, strict=True))
        # What was extrapolated before a run gives way to the end of the run before it.
        is_later = np.append(True, stamps[1:] > np.maximum.accumulate(stamps)[:-1])
        return cls(stamps[is_later], poses[is_later])

    def at(self, stamps: Array) -> Array:
        """Returns map_from_lidar, (N, 4, 4), at (N,) nanoseconds. Beyond its ends the trajectory stands still."""
        before = np.clip(self.stamps.searchsorted(stamps) - 1, 0, len(self.stamps) - 2)
        shares = (stamps - self.stamps[before]) / (self.stamps[before + 1] - self.stamps[before])
        return blend(self.poses[before], self.poses[before + 1], np.clip(shares, 0, 1))

    def sweep_poses(self, sweeps: Sequence[Sweep]) -> Array:
        """Returns map_from_lidar, (sweeps, knots_per_scan + 1, 3, 4), evenly from a sweep's first point to its last."""
        spans, ends = np.array([(to_nanoseconds(sweep.span), sweep.stamp) for sweep in sweeps]).T
        stamps = ends[:, None] + np.linspace(-spans, 0, TRAJECTORY.knots_per_scan + 1, axis=1).astype(np.int64)
        return np.ascontiguousarray(self.at(stamps.ravel())[:, :3]).reshape(*stamps.shape, 3, 4)

    def place(self, sweep: Sweep) -> PlacedSweep:
        """Returns a sweep's points in the map frame."""
        return sweep.place(self.sweep_poses([sweep])[0])


def _spline_knots(run: Trajectory) -> Trajectory:
    """Samples a Catmull-Rom spline of position and quaternion, from one scan before the run's first."""
    rows = to_row(run.poses)
    turns_over = np.einsum("ij,ij->i", rows[1:, 3:], rows[:-1, 3:]) < 0
    rows[1:, 3:] *= np.cumprod(np.where(turns_over, -1, 1))[:, None]
    if len(rows) == 1:
        return Trajectory(run.stamps - np.array([1, 0]), run.poses[[0, 0]])
    stamps = np.append(2 * run.stamps[0] - run.stamps[1], run.stamps)
    rows = np.vstack([2 * rows[0] - rows[1], rows])
    steps = np.diff(stamps)[:, None]
    slopes = np.gradient(rows, (stamps - stamps[0]) / SECOND, axis=0, edge_order=2)
    shares = np.arange(1, TRAJECTORY.knots_per_scan + 1) / TRAJECTORY.knots_per_scan
    u, seconds = shares[None, :, None], steps[:, :, None] / SECOND
    between = rows[:-1, None] + u * u * (3 - 2 * u) * np.diff(rows, axis=0)[:, None]
    between += seconds * u * (1 - u) * ((1 - u) * slopes[:-1, None] - u * slopes[1:, None])
    knots = stamps[:-1, None] + np.rint(steps * shares).astype(np.int64)
    return Trajectory(np.append(stamps[0], knots), from_rows(np.vstack([rows[0], between.reshape(-1, 7)])))
