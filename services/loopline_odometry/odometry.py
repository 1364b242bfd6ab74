"""Scans and IMU samples in, poses out: starts a run, tracks it, and starts another if it is lost."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.imu_fit import LONGEST_OFFSET
from loopline_odometry.calibration.imu_supervisor import ImuSupervisor
from loopline_odometry.calibration.imu_warnings import imu_warnings
from loopline_odometry.calibration.lidar_motion import HISTORY
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import State
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.health import TrackingHealth
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_odometry.initialization.levelling import up_by_scene
from loopline_odometry.initialization.start import Calibration, TrackedStretch
from loopline_odometry.local_map.planar import PlanarMap, is_planar
from loopline_odometry.preprocessing.sweep import FEWEST_POINTS, AdaptiveDownsampler, Sweep
from loopline_odometry.preprocessing.timing import Timing
from loopline_odometry.variants.choice import make_local_map, make_solver
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import GRAVITY, UP, invert, make_pose, rotation_between, rotation_exp
from loopline_shared.geometry.time import SECOND, format_seconds, to_nanoseconds, to_seconds
from loopline_shared.messages import Imu, Problem, Rig, Scan

_START_SCANS = 10  # or one second, if that is at least three
_LOST_AFTER = 10  # scans in a row that have points and fit nowhere
_LATE_IMU = 0.1  # seconds of clock offset from which a scan comes before the samples that cover it
_PATIENCE = 0.5  # seconds that a scan waits for them beyond that offset
_IMU_MEMORY = HISTORY + to_nanoseconds(LONGEST_OFFSET + 1)


class Findings(NamedTuple):
    """What only tracking shows of an input, and a second attempt can start from."""

    imu: ImuModel
    is_deskewed: bool | None = None  # of scans without point times; None while that is open

    @classmethod
    def assumed(cls, rig: Rig) -> "Findings":
        return cls(ImuModel(np.eye(3) if rig.imu_from_lidar is None else rig.imu_from_lidar[:3, :3]))


class Odometry:
    """Gives each pose as soon as it can, and never takes one back."""

    def __init__(
        self, settings: OdometrySettings, rig: Rig, findings: Findings | None = None, *, levels_by_scene: bool = False
    ) -> None:
        """Without an accelerometer, the odom frame has the first scan's axes unless `levels_by_scene`."""
        model, is_deskewed = findings or Findings.assumed(rig)
        self._rig, self._budget, self._levels_by_scene = rig, settings.points, levels_by_scene
        self._thinner = AdaptiveDownsampler(0.08, 1.5, settings.min_range, settings.max_range)
        self._imu, self._health = ImuBuffer(), TrackingHealth()
        self._map, self._solver = make_local_map(settings), make_solver(settings)
        self._calibration = Calibration.of(rig, model, settings.self_calibrate)
        self.supervisor = ImuSupervisor(self._calibration, self._imu, model)
        self.timing = Timing(self._imu, is_deskewed)
        self.latest: Motion | None = None
        self._waiting: deque[Sweep] = deque()  # for a late IMU
        self._held: list[Sweep] = []  # for the start
        self._tracker: Tracker | None = None
        self._tracked: TrackedScan | None = None
        self._odom_from_world = np.eye(4)
        self._misfits = 0
        self._warnings: dict[str, str] = {}

    def add_imu(self, imu: Imu) -> None:
        self._imu.add(imu)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        return self.add_sweep(self.prepare(scan))

    def prepare(self, scan: Scan) -> Sweep:
        return self._map.prepare(scan, self._thinner.downsample(scan.points, self._budget))

    def add_sweep(self, sweep: Sweep) -> list[Estimate]:
        self._waiting.append(sweep)
        estimates = []
        while self._waiting and not self._awaits_imu(self._waiting[0], sweep.stamp):
            estimates += self._take(self._waiting.popleft())
        return estimates

    def finish(self) -> list[Estimate]:
        estimates = []
        while self._waiting:
            estimates += self._take(self._waiting.popleft())
        estimates += self._start() if self._held else []
        if self._tracker and self._tracked:
            self.supervisor.finish(self._tracker, self._tracked)
            self._health.note_disagreements(self.supervisor.disagreements)
        return estimates

    def newest_motion(self) -> Motion | None:
        stamp = self._imu.newest
        if not (self._tracker and self.latest and stamp is not None and (state := self._tracker.state_at(stamp))):
            return None
        stamp -= to_nanoseconds(state.time_offset)
        return self.latest._replace(
            stamp=stamp,
            odom_from_lidar=self._odom_from_world @ state.world_from_lidar,
            velocity=self._odom_from_world[:3, :3] @ state.velocity,
            tracking="coasting" if stamp - self.latest.stamp > SECOND // 2 else self.latest.tracking,
        )

    def turn_frame(self, new_from_odom: Array) -> None:
        """Only for a caller that has given out no pose yet, and turns those that it holds alike."""
        self._odom_from_world = new_from_odom @ self._odom_from_world
        self.latest = self.latest and self.latest.turned(new_from_odom)

    @property
    def calibration(self) -> State:
        return self._tracker.belief.state if self._tracker else self._calibration.state

    @property
    def warnings(self) -> dict[str, str]:
        return self._warnings | imu_warnings(self.supervisor, self.calibration, self._rig)

    @property
    def problems(self) -> list[Problem]:
        return self._health.problems

    def _awaits_imu(self, sweep: Sweep, newest_scan: int) -> bool:
        if (offset := self.calibration.time_offset) < _LATE_IMU:
            return False
        needed, newest = sweep.stamp + to_nanoseconds(offset), self._imu.newest
        return (newest is None or newest < needed) and newest_scan < needed + to_nanoseconds(_PATIENCE)

    def _take(self, sweep: Sweep) -> list[Estimate]:
        if self._tracker is None:
            return self._hold(sweep)
        tracked = self._tracker.step(self.timing.resolve(sweep))
        self.supervisor.watch(tracked)
        is_new = self.latest is None or tracked.sweep.stamp > self.latest.stamp  # else the timing has just changed
        estimates = [self._estimate(tracked, self._tracker, starts_run=False)] if is_new else []
        corrections = self.supervisor.corrections
        self.supervisor.advise(self._tracker, tracked)
        if self.supervisor.corrections > corrections:
            self.timing.forget_stretch()
        self._health.note_disagreements(self.supervisor.disagreements)
        if again := self.timing.watch(sweep, tracked, self._tracker, self._map):
            self._go_on_from(again)
        self._check_if_lost(tracked)
        self._imu.forget_before(sweep.stamp - _IMU_MEMORY)
        return estimates

    def _hold(self, sweep: Sweep) -> list[Estimate]:
        if not self._held and len(sweep.points) < FEWEST_POINTS:
            self._warnings["empty"] = (
                f"scans with fewer than {FEWEST_POINTS} points in range came before a start, and have no pose"
            )
            self._imu.forget_before(sweep.stamp - _IMU_MEMORY)
            return []
        self._held.append(sweep)
        is_enough = len(self._held) >= 3 and sweep.stamp - self._held[0].stamp >= SECOND
        return self._start() if is_enough or len(self._held) >= _START_SCANS else []

    def _start(self) -> list[Estimate]:
        if is_planar(self._held[0].points) and not isinstance(self._map, PlanarMap):
            self._map, self._calibration = PlanarMap(self._budget), self._calibration._replace(one_lidar=False)
        self.supervisor.begin_run()
        self.supervisor.check_gravity(self._held[0].stamp, self._held[-1].stamp)
        started, self._held = self.timing.start(self._held, self._map, self._calibration), []
        self._use(started.tracker)
        self._place_run(started)
        for each in started.tracked:
            self.supervisor.watch(each)
        first = started.tracked[0]
        return [self._estimate(each, started.tracker, starts_run=each is first) for each in started.tracked]

    def _use(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._solver.reset()
        tracker.solver = self._solver  # every estimator shares the filter's start

    def _place_run(self, started: TrackedStretch) -> None:
        """Level, with its origin at the first pose; a later run goes on from about where the last one was lost."""
        world_from_first, up = started.tracked[0].world_from_lidar, -started.tracker.belief.state.gravity
        if not self._feels_gravity(started.tracked[-1], started.tracker):
            up = world_from_first[:3, 2]
            if self._levels_by_scene:
                clouds, poses = zip(*((t.placed.points, t.world_from_lidar) for t in started.tracked), strict=True)
                up = up_by_scene(clouds, poses)
        level = rotation_between(up @ world_from_first[:3, :3], UP)
        if self.latest:
            lost = self.latest.odom_from_lidar
            first = make_pose(rotation_between(lost[:3, :3] @ level[2], UP) @ lost[:3, :3], lost[:3, 3])
        else:
            first = make_pose(level)
        self._odom_from_world = first @ invert(world_from_first)

    def _go_on_from(self, again: TrackedStretch) -> None:
        """Joins a stretch that was tracked anew to the last pose given, so that no step is lost."""
        assert self.latest is not None
        last = again.tracked[-1]
        seconds, state = to_seconds(self.latest.stamp - last.sweep.stamp), last.belief.state
        then = state._replace(
            rotation=state.rotation @ rotation_exp(state.rate_correction * seconds),
            position=state.position + state.velocity * seconds,
        )
        self._odom_from_world = self.latest.odom_from_lidar @ invert(then.world_from_lidar)
        self._use(again.tracker)
        self._tracked = last
        self.supervisor.begin_run()
        self._health.forget_motion()

    def _check_if_lost(self, tracked: TrackedScan) -> None:
        is_blind = len(tracked.sweep.points) < FEWEST_POINTS
        if is_blind:
            self._warnings["blind"] = "some scans had almost no points, as if the LiDAR was covered; odometry coasted"
        self._misfits = self._misfits + (not is_blind) if tracked.tracking == "coasting" else 0
        if self._misfits >= _LOST_AFTER:
            when = format_seconds(tracked.sweep.stamp)[:-7]
            self._warnings[f"lost {when}"] = f"tracking was lost at {when}; a new run begins there"
            self._health.note_loss()
            if self.supervisor.corrections:
                self._calibration = self._calibration._replace(state=tracked.belief.state)
            self._tracker, self._misfits = None, 0

    def _feels_gravity(self, tracked: TrackedScan, tracker: Tracker) -> bool:
        """Planar motion is level by definition."""
        return tracked.readings.forces is not None and tracker.trusts_imu and not isinstance(self._map, PlanarMap)

    def _estimate(self, tracked: TrackedScan, tracker: Tracker, *, starts_run: bool) -> Estimate:
        pose, (state, covariance) = tracked.world_from_lidar, tracked.belief
        self._health.watch(tracked)
        self._tracked, self.latest = (
            tracked,
            Motion(
                tracked.sweep.stamp,
                self._odom_from_world @ pose,
                self._odom_from_world[:3, :3] @ state.velocity,
                tracked.pose_covariance,
                tracked.tracking,
            ),
        )
        up = state.gravity @ pose[:3, :3] / -GRAVITY if self._feels_gravity(tracked, tracker) else None
        up_sigma = math.sqrt(abs(covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR].trace()) / 2) / GRAVITY
        points, intensity = tracked.placed.points, tracked.sweep.intensity
        return Estimate(self.latest, starts_run, up, up_sigma, self.supervisor.epoch, points, pose, intensity)
