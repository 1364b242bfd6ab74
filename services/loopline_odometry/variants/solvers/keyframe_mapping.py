"""The robot-centred filter's second stage, which registers keyframes to a submap (equation C3 of docs/estimator.md)."""

import math

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import State
from loopline_odometry.filter.thresholds import TRACKING
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.imu.buffer import NO_IMU
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.uplink.keyframes import keyframe_progress
from loopline_odometry.variants.solvers.robot_frame import poses_in, tracked_in
from loopline_odometry.variants.solvers.thresholds import ROBOT_CENTRED
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import invert, skew
from loopline_shared.messages import Tracking

_POSE = slice(0, 6)  # of the error state


class KeyframeMapping:
    """Keeps the pose in the world, with its uncertainty. It never changes the filter, which knows only steps."""

    def __init__(self, settings: OdometrySettings, submap: LocalMap, first: list[TrackedScan]) -> None:
        """`submap` already holds the `first` scans."""
        self._settings, self._submap = settings, submap
        self._keyframe = first[0]
        for each in first:
            if self._progress(each) >= 1:
                self._keyframe = each
        self._position = first[-1].world_from_lidar[:3, 3]
        self._covariance = np.zeros((6, 6))  # of the LiDAR's pose against the submap, in world axes
        self._odometer = 0.0

    def add(self, tracked: TrackedScan, drift: Array | None, least_information: float) -> tuple[TrackedScan, Array]:
        """Takes a scan at its composed pose, and gives it back with the 4 x 4 correction that it has had.

        `drift` is as in Aided, and `least_information` as in Filter.update.
        """
        self._accumulate(tracked, is_aided=drift is not None)
        correction = np.eye(4)
        # A scan that is nearly due is registered too, since its correction may make it a keyframe.
        is_due = self._progress(tracked) >= ROBOT_CENTRED.nearly_due
        is_mapped = is_due and self._settings.keyframe_mapping and tracked.tracking != "coasting"
        if is_mapped and (update := self._register(tracked, least_information)):
            correction = update.belief.state.world_from_lidar @ invert(tracked.world_from_lidar)
            tracking: Tracking = "degenerate" if update.system.degenerate_directions else "good"
            tracked = tracked_in(correction, tracked)._replace(system=update.system, tracking=tracking)
            self._covariance = update.belief.covariance[_POSE, _POSE]
        if is_due and self._progress(tracked) >= 1:
            self._keyframe = tracked
            if is_mapped:
                self._submap.insert(tracked.placed, self._odometer)
            if not self._settings.keyframe_mapping and tracked.tracking == "good":
                self._covariance = np.zeros((6, 6))  # the last scans are then the only map to be uncertain against
        self._position = tracked.world_from_lidar[:3, 3]
        covariance = self._covariance.copy()
        if drift is not None:
            covariance[s.POSITION, s.POSITION] += drift
        axes = _pose_axes(tracked)
        return tracked._replace(pose_covariance=axes.T @ covariance @ axes), correction

    def _progress(self, tracked: TrackedScan) -> float:
        last = self._keyframe
        nanoseconds = tracked.sweep.stamp - last.sweep.stamp
        return keyframe_progress(self._settings, last.world_from_lidar, tracked.world_from_lidar, nanoseconds)

    def _accumulate(self, tracked: TrackedScan, *, is_aided: bool) -> None:
        """Adds a step's uncertainty. Along a free direction all steps share the velocity's error, so sigmas add."""
        step, axes = tracked.world_from_lidar[:3, 3] - self._position, _pose_axes(tracked)
        self._odometer += math.hypot(*step)
        carried = np.eye(6)
        carried[s.POSITION, s.ATTITUDE] = skew(-step)
        before, added = carried @ self._covariance @ carried.T, axes @ tracked.pose_covariance @ axes.T
        self._covariance = before + added
        for direction in [] if is_aided else _free_directions(tracked):
            variances = [float(direction @ each[s.POSITION, s.POSITION] @ direction) for each in (before, added)]
            shared = 2 * math.sqrt(abs(math.prod(variances)))
            self._covariance[s.POSITION, s.POSITION] += shared * np.outer(direction, direction)

    def _register(self, tracked: TrackedScan, least_information: float) -> Update | None:
        """Moves the deskewed sweep rigidly onto the submap. Gives None if it does not fit."""
        pose, zero = tracked.world_from_lidar, np.zeros(3)
        covariance = np.zeros((s.SIZE, s.SIZE))
        covariance[_POSE, _POSE] = self._covariance
        seen = np.eye(3) - sum(np.outer(each, each) for each in _free_directions(tracked))
        covariance[s.ATTITUDE, s.ATTITUDE] += ROBOT_CENTRED.rotation_bias**2 * np.eye(3)
        covariance[s.POSITION, s.POSITION] += ROBOT_CENTRED.translation_bias**2 * seen
        shape = poses_in(invert(pose), tracked.placed.poses)
        state = State(rotation=pose[:3, :3], position=pose[:3, 3])
        self._submap.set_sweep(tracked.sweep)
        prior = Prediction(state, covariance, NO_IMU, np.zeros(len(shape)), shape, zero)
        update = Filter().update(prior, self._submap, least_information)
        fitness = update.system.fitness
        fits = fitness.share >= TRACKING.least_share and fitness.worst_fit >= TRACKING.least_fit
        return update if fits and np.isfinite(update.belief.covariance.sum()) else None


def _free_directions(tracked: TrackedScan) -> list[Array]:
    return tracked.system.free_directions if tracked.system else list(np.eye(3))


def _pose_axes(tracked: TrackedScan) -> Array:
    """Gives the 6 x 6 rotation of a pose's error from the LiDAR's axes to the world's."""
    axes = np.zeros((6, 6))
    axes[:3, :3] = axes[3:, 3:] = tracked.world_from_lidar[:3, :3]
    return axes
