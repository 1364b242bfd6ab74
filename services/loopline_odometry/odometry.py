"""Scans and IMU samples in, poses out: starts a run, tracks it, and starts another if it is lost."""

import math

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.imu_supervisor import ImuSupervisor
from loopline_odometry.mount_check import HISTORY
from loopline_odometry.parts import make_local_map, make_solver
from loopline_odometry.start import Calibration
from loopline_odometry.state import State
from loopline_odometry.sweep import FEWEST_POINTS, SteeredCell, Sweep
from loopline_odometry.timing import Timing
from loopline_odometry.tracker import Tracked, Tracker
from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND, format_seconds, to_nanoseconds
from loopline_shared.geometry import GRAVITY, UP, invert, make_pose, rotation_between
from loopline_shared.messages import Imu, Rig, Scan
from loopline_shared.settings import OdometrySettings

_START_SCANS = 10  # or one second, if that is at least three
_LOST_AFTER = 10  # scans in a row that have points and fit nowhere


class Odometry:
    def __init__(self, settings: OdometrySettings, rig: Rig) -> None:
        self.warnings: dict[str, str] = {}
        self._budget = settings.points
        self._thinner = SteeredCell(0.08, 1.5, settings.min_range, settings.max_range)
        self._imu = ImuBuffer()
        self._map, self._solver = make_local_map(settings), make_solver(settings)
        mount = np.eye(4) if rig.imu_from_lidar is None else rig.imu_from_lidar
        known = State(imu_from_lidar=mount, aim=np.array([rig.elevation_correction, 0.0, 0.0]))
        self._calibration = Calibration(
            known,
            rig.imu_from_lidar is not None,
            settings.self_calibrate,
            lever_is_known=rig.imu_from_lidar is not None and rig.lever_is_known,
            one_lidar=rig.lidars == 1,
        )
        self._supervisor = ImuSupervisor(self._calibration, self._imu, self.warnings)
        self._timing = Timing(self._imu, settings.points)
        self._held: list[Sweep] = []
        self._tracker: Tracker | None = None
        self._odom_from_world = np.eye(4)
        self._last: Motion | None = None
        self._misfits = 0

    def add_imu(self, imu: Imu) -> None:
        self._imu.add(imu)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        sweep = self._map.prepare(scan, self._thinner.thin(scan.points, self._budget))
        if self._tracker is None:
            return self._hold(sweep)
        self._timing.watch(sweep, self._tracker)
        tracked = self._tracker.step(self._timing.resolve(sweep))
        self._supervisor.watch(tracked)
        estimate = self._estimate(tracked, self._tracker, starts_run=False)
        self._supervisor.advise(self._tracker, tracked)
        self._check_if_lost(tracked)
        self._imu.forget_before(scan.stamp - HISTORY - SECOND)
        return [estimate]

    def finish(self) -> list[Estimate]:
        if not self._held:
            return []
        tracker, tracked = self._timing.start(self._held, self._map, self._calibration)
        self._tracker, self._held = tracker, []
        self._solver.reset()
        tracker.solver = self._solver  # every estimator shares the filter's start
        self._place_run(tracked[0].world_from_lidar, tracker.belief.state)
        for each in tracked:
            self._supervisor.watch(each)
        return [self._estimate(each, tracker, starts_run=each is tracked[0]) for each in tracked]

    def newest_motion(self) -> Motion | None:
        stamp = self._imu.newest
        if not (self._tracker and self._last and stamp is not None and (state := self._tracker.state_at(stamp))):
            return None
        stamp -= to_nanoseconds(state.time_offset)
        return self._last._replace(
            stamp=stamp,
            odom_from_lidar=self._odom_from_world @ state.world_from_lidar,
            velocity=self._odom_from_world[:3, :3] @ state.velocity,
            tracking="coasting" if stamp - self._last.stamp > SECOND // 2 else self._last.tracking,
        )

    @property
    def calibration(self) -> State:
        return self._tracker.belief.state if self._tracker else self._calibration.state

    def _hold(self, sweep: Sweep) -> list[Estimate]:
        if not self._held and len(sweep.points) < FEWEST_POINTS:
            self.warnings["empty"] = (
                f"scans with fewer than {FEWEST_POINTS} points in range came before a start, and have no pose"
            )
            self._imu.forget_before(sweep.stamp - SECOND)
            return []
        self._held.append(sweep)
        is_enough = len(self._held) >= 3 and sweep.stamp - self._held[0].stamp >= SECOND
        return self.finish() if is_enough or len(self._held) >= _START_SCANS else []

    def _place_run(self, world_from_first: Array, state: State) -> None:
        """Level, with its origin at the first pose; a later run goes on from about where the last one was lost."""
        level = rotation_between(-state.gravity @ world_from_first[:3, :3], UP)
        if self._last:
            lost = self._last.odom_from_lidar
            first = make_pose(rotation_between(lost[:3, :3] @ level[2], UP) @ lost[:3, :3], lost[:3, 3])
        else:
            first = make_pose(level)
        self._odom_from_world = first @ invert(world_from_first)

    def _check_if_lost(self, tracked: Tracked) -> None:
        is_blind = len(tracked.sweep.points) < FEWEST_POINTS
        if is_blind:
            self.warnings["blind"] = "some scans had almost no points, as if the LiDAR was covered; odometry coasted"
        self._misfits = self._misfits + (not is_blind) if tracked.tracking == "coasting" else 0
        if self._misfits >= _LOST_AFTER:
            when = format_seconds(tracked.sweep.stamp)[:-7]
            self.warnings[f"lost {when}"] = f"tracking was lost at {when}; a new run begins there"
            if self._supervisor.epoch:
                self._calibration = self._calibration._replace(state=tracked.belief.state)
            self._tracker, self._misfits = None, 0

    def _estimate(self, tracked: Tracked, tracker: Tracker, *, starts_run: bool) -> Estimate:
        pose, (state, covariance) = tracked.world_from_lidar, tracked.belief
        self._last = Motion(
            tracked.sweep.stamp,
            self._odom_from_world @ pose,
            self._odom_from_world[:3, :3] @ state.velocity,
            tracked.pose_covariance,
            tracked.tracking,
        )
        feels_gravity = tracked.readings.forces is not None and tracker.trusts_imu
        up = state.gravity @ pose[:3, :3] / -GRAVITY if feels_gravity else None
        up_sigma = math.sqrt(abs(covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR].trace()) / 2) / GRAVITY
        points, intensity = tracked.placed.points, tracked.sweep.intensity
        return Estimate(self._last, starts_run, up, up_sigma, self._supervisor.epoch, points, pose, intensity)
