"""Scans and IMU samples in, poses out."""

import math

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.estimate import Estimate
from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.planes import PlaneTerm
from loopline_odometry.start import start
from loopline_odometry.state import State
from loopline_odometry.sweep import Sweep, Thinner
from loopline_odometry.tracker import Tracked, Tracker
from loopline_shared.clock import SECOND
from loopline_shared.geometry import GRAVITY, UP, invert, make_pose, rotation_between
from loopline_shared.messages import Imu, Rig, Scan
from loopline_shared.settings import OdometrySettings


class Odometry:
    def __init__(self, settings: OdometrySettings, rig: Rig) -> None:
        self.warnings: list[str] = []
        self._thin, self._imu, self._term = Thinner(settings), ImuBuffer(), PlaneTerm()
        mount = np.eye(4) if rig.imu_from_lidar is None else rig.imu_from_lidar
        self._known = State(np.eye(3), mount, elevation=rig.elevation_correction)
        self._first: list[Sweep] = []
        self._tracker: Tracker | None = None
        self._odom_from_world = np.eye(4)

    def add_imu(self, imu: Imu) -> None:
        self._imu.add(imu)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        sweep = self._thin(scan)
        if self._tracker is None:
            self._first.append(sweep)
            return self.finish() if len(self._first) >= 10 else []
        self._imu.forget_before(scan.stamp - 2 * SECOND)
        return [self._estimate(self._tracker.step(sweep))]

    def finish(self) -> list[Estimate]:
        if not self._first:
            return []
        self._tracker, tracked = start(self._first, self._term, self._imu, self._known)
        self._first = []
        first = tracked[0].world_from_lidar
        up = -tracked[-1].state.gravity @ first[:3, :3] if tracked[0].prediction.has_accelerometer else UP
        self._odom_from_world = make_pose(rotation_between(up, UP)) @ invert(first)
        return [self._estimate(each, each is tracked[0]) for each in tracked]

    def _estimate(self, tracked: Tracked, starts_run: bool = False) -> Estimate:
        pose, state = tracked.world_from_lidar, tracked.state
        to_lidar = np.kron(np.eye(2), pose[:3, :3].T)
        return Estimate(
            tracked.sweep.stamp, self._odom_from_world @ pose, to_lidar @ tracked.covariance[:6, :6] @ to_lidar.T,
            self._odom_from_world[:3, :3] @ state.velocity, "good",
            -state.gravity @ pose[:3, :3] / GRAVITY if tracked.prediction.has_accelerometer else None,
            math.sqrt(tracked.covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR].trace() / 2) / GRAVITY,
            tracked.placed, pose, tracked.sweep.intensity, starts_run,
        )
