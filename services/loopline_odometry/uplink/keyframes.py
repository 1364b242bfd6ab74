"""Picks keyframes by distance, angle and time."""

import math
from collections import deque
from typing import Any

import numpy as np

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.uplink.submap_ground import SubmapGround
from loopline_odometry.uplink.thresholds import KEYFRAMES
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import invert, separation
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Fix, FromRun, Keyframe, PackedCloud
from loopline_shared.pointcloud.ground import find_ground
from loopline_shared.pointcloud.reach import reach_of
from loopline_shared.relocalization.drift import drift_covariance


class KeyframeMaker:
    """Makes the keyframes of one run. Each takes the GNSS fixes up to its stamp out of `fixes`."""

    def __init__(
        self, settings: OdometrySettings, run: FromRun, fixes: deque[Fix], *, exact_ground: bool = False
    ) -> None:
        """With `exact_ground`, the ground comes from a submap, as the graph's ground factors need."""
        self._ground = SubmapGround() if exact_ground else None
        self._settings, self._run, self._fixes = settings, run, fixes
        self._index = 0
        self._last: Estimate | None = None  # the newest keyframe's
        self._newest: Estimate | None = None
        self._scans: list[Motion] = []

    def add(self, estimate: Estimate, *, is_due: bool = False, with_cloud: bool = True) -> Keyframe | None:
        self._newest = estimate
        self._scans.append(estimate.motion)
        return self.flush(with_cloud=with_cloud) if is_due or self._is_due(estimate) else None

    def flush(self, *, with_cloud: bool = True) -> Keyframe | None:
        """Makes a keyframe of the newest scan, unless it already is one."""
        if not (self._scans and (estimate := self._newest)):
            return None
        stamps, poses, _, _, tracking, _ = zip(*self._scans, strict=True)
        fixes = []
        while self._fixes and self._fixes[0].stamp <= estimate.motion.stamp:
            fixes.append(self._fixes.popleft())
        covariance = self._motion_covariance(estimate.motion, was_constrained=set(tracking) == {"good"})
        keyframe = Keyframe(
            **self._run.ids,
            index=self._index,
            stamp=estimate.motion.stamp,
            odom_from_lidar=estimate.motion.odom_from_lidar,
            motion_covariance=covariance,
            up=estimate.up,
            up_sigma=estimate.up_sigma,
            up_epoch=estimate.up_epoch,
            degenerate_scans=tracking.count("degenerate"),
            coasting_scans=tracking.count("coasting"),
            fixes=fixes,
            scan_stamps=np.array(stamps),
            scan_poses=np.array(poses),
            **(_seen_from(estimate, self._ground, covariance) if with_cloud else {"cloud": None}),
        )
        self._index, self._last, self._scans = self._index + 1, estimate, []
        return keyframe

    def _is_due(self, estimate: Estimate) -> bool:
        if self._last is None:
            return True
        last, motion = self._last.motion, estimate.motion
        nanoseconds = motion.stamp - last.stamp
        return keyframe_progress(self._settings, last.odom_from_lidar, motion.odom_from_lidar, nanoseconds) >= 1

    def _motion_covariance(self, motion: Motion, *, was_constrained: bool) -> Array:
        """Gives the 6 x 6 covariance of the step from the last keyframe: rotation first, in the LiDAR frame."""
        metres = separation(self._last.motion.odom_from_lidar, motion.odom_from_lidar)[0] if self._last else 0.0
        drift = drift_covariance(metres + KEYFRAMES.least_travel)
        if not self._settings.self_calibrate:
            drift = drift * KEYFRAMES.uncalibrated_drift**2
        return drift + motion.covariance * (KEYFRAMES.jitter_share if was_constrained else 1.0)


def keyframe_progress(settings: OdometrySettings, last: Array, pose: Array, nanoseconds: int) -> float:
    """Gives the share of the way from the `last` keyframe to the next, by distance, angle or time. Poses are 4 x 4."""
    metres, radians = separation(last, pose)
    return max(
        metres / settings.keyframe_distance,
        math.degrees(radians) / settings.keyframe_angle,
        to_seconds(nanoseconds) / settings.keyframe_interval,
    )


def _seen_from(estimate: Estimate, submap: SubmapGround | None, step_covariance: Array) -> dict[str, Any]:
    """Gives the fields of a keyframe that come from its points."""
    lidar_from_world = invert(estimate.world_from_lidar)
    # One axis after the other in memory, which is several times faster to work on and is how a cloud is packed.
    points = (lidar_from_world[:3, :3] @ estimate.points.T + lidar_from_world[:3, 3:]).astype(np.float32).T
    up = estimate.motion.odom_from_lidar[2, :3] if estimate.up is None else estimate.up
    cloud = None if estimate.motion.tracking == "coasting" else PackedCloud.of(points, estimate.intensity)
    pose = estimate.motion.odom_from_lidar
    ground = submap.add(points, up, pose, step_covariance) if submap else find_ground(points, up)
    return {"ground": ground, "reach": reach_of(points), "cloud": cloud}
