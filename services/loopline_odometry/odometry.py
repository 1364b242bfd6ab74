"""The per-scan pipeline: scans and IMU samples in, poses out. It starts a run, and another if that one is lost."""

import math

from loopline_odometry.calibration.beam_calibrator import BeamCalibrator
from loopline_odometry.calibration.imu_supervisor import ImuSupervisor
from loopline_odometry.calibration.imu_warnings import imu_warnings
from loopline_odometry.calibration.prior import CalibrationPrior, Findings
from loopline_odometry.calibration.thresholds import FIT, SUPERVISION
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.filter import state as s
from loopline_odometry.filter.health import TrackingHealth
from loopline_odometry.filter.state import State
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.late_imu import WaitingSweeps
from loopline_odometry.initialization.levelling import up_by_scene
from loopline_odometry.initialization.start import TrackedStretch, is_enough_to_start
from loopline_odometry.initialization.sweep_timing import SweepTiming
from loopline_odometry.local_map.planar import PlanarMap
from loopline_odometry.odom_frame import OdomFrame
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_odometry.thresholds import PIPELINE
from loopline_odometry.variants.choice import make_estimator, make_local_map, make_tracker
from loopline_odometry.wheels.calibrator import WheelCalibrator
from loopline_odometry.wheels.fusion import WheelFusion
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import GRAVITY
from loopline_shared.geometry.time import format_seconds, to_nanoseconds
from loopline_shared.messages import Calibration, Imu, Problem, Rig, Scan, Wheels
from loopline_shared.pointcloud.planar import is_planar

_IMU_MEMORY = to_nanoseconds(SUPERVISION.history + FIT.longest_offset + PIPELINE.imu_margin)


class OdometryPipeline:
    """Gives each pose as soon as it can, and never takes one back. It is for one thread."""

    def __init__(
        self, settings: OdometrySettings, rig: Rig, findings: Findings | None = None, *, levels_by_scene: bool = False
    ) -> None:
        """Without an accelerometer, the odom frame has the first scan's axes unless `levels_by_scene`."""
        findings = findings or Findings.assumed(rig)
        self._settings, self._rig, self._levels_by_scene = settings, rig, levels_by_scene
        self._downsampler = AdaptiveDownsampler(
            SWEEP.smallest_cell, SWEEP.largest_cell, settings.min_range, settings.max_range
        )
        self._imu = ImuBuffer()
        self.wheels = WheelCalibrator()
        self._waiting = WaitingSweeps(self._imu)
        self._map = make_local_map(settings)
        self._estimator = make_estimator(settings)
        self._prior = CalibrationPrior.of(rig, findings.imu, settings.self_calibrate)
        self._health = TrackingHealth()
        self.supervisor = ImuSupervisor(self._prior, self._imu, findings.imu)
        # Merged LiDARs share no origin, so their points do not show their beams' directions.
        self.beams = BeamCalibrator(rig.elevation_correction, is_refined=settings.self_calibrate and rig.lidars == 1)
        self.timing = SweepTiming(self._imu, findings.is_deskewed)
        self.frame = OdomFrame()
        self._first_sweeps: list[Sweep] = []  # of a run that has not started yet
        self._tracker: Tracker | None = None
        self._newest: TrackedScan | None = None
        self._rejected_scans = 0  # in a row
        self._warnings: dict[str, str] = {}

    def add_imu(self, imu: Imu) -> None:
        self._imu.add(imu)

    def add_wheels(self, wheels: Wheels) -> None:
        self.wheels.add(wheels)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        return self.add_sweep(self.preprocess(scan, with_sample=self.beams.may_want_sample()))

    def preprocess(self, scan: Scan, *, with_sample: bool = True) -> Sweep:
        kept = self._downsampler.downsample(scan.points, self._settings.points)
        sweep = self._map.prepare(scan, kept)
        return sweep.with_sample(scan, kept) if with_sample and self.beams.is_refined else sweep

    def add_sweep(self, sweep: Sweep) -> list[Estimate]:
        self._waiting.put(sweep)
        estimates = []
        while ready := self._waiting.take_if_ready(self.calibration.time_offset):
            estimates += self._process(ready)
        return estimates

    def _process(self, measured: Sweep) -> list[Estimate]:
        sweep, tracker = self.beams.model.corrected(measured), self._tracker
        if tracker is None:
            return self._collect_for_start(sweep)
        tracked = tracker.step(self.timing.resolve(sweep))
        self.supervisor.watch(tracked)
        self.beams.watch(tracked)
        self.wheels.watch(tracked)
        estimates = [self._estimate(tracked, tracker)] if self._is_later(tracked) else []
        self._supervise_imu(tracker, tracked)
        self._check_timing(sweep, tracker, tracked)
        self._check_if_lost(tracked)
        self._imu.forget_before(sweep.stamp - _IMU_MEMORY)
        return estimates

    def finish(self) -> list[Estimate]:
        estimates = []
        while sweep := self._waiting.take():
            estimates += self._process(sweep)
        if self._first_sweeps:
            estimates += self._start_run()
        if self._tracker and self._newest:
            self.supervisor.finish(self._tracker, self._newest)
            self._health.note_disagreements(self.supervisor.disagreements)
        return estimates

    def newest_motion(self) -> Motion | None:
        stamp = self._imu.newest
        if self._tracker is None or stamp is None:
            return None
        state = self._tracker.state_at(stamp)
        return self.frame.propagated(state, stamp) if state else None

    @property
    def latest(self) -> Motion | None:
        return self.frame.latest

    @property
    def calibration(self) -> State:
        """The state that holds the newest extrinsics and time offset."""
        return self._tracker.belief.state if self._tracker else self._prior.state

    @property
    def sensor_calibration(self) -> Calibration:
        return Calibration(
            imu_from_lidar=self.calibration.imu_from_lidar,
            time_offset=self.calibration.time_offset,
            is_deskewed=self.timing.is_deskewed,
            beam_table=self.beams.model.beams.table,
            beam_sines=self.beams.model.beams.sines,
            beam_intrinsics=self.beams.model.intrinsics,
        )

    @property
    def warnings(self) -> dict[str, str]:
        return self._warnings | imu_warnings(self.supervisor, self.calibration, self._rig) | self.wheels.warnings

    @property
    def problems(self) -> list[Problem]:
        return self._health.problems

    def _collect_for_start(self, sweep: Sweep) -> list[Estimate]:
        if not self._first_sweeps and sweep.is_empty:
            self._warnings["empty"] = (
                f"scans with fewer than {SWEEP.fewest_points} points in range came before a start, and have no pose"
            )
            self._imu.forget_before(sweep.stamp - _IMU_MEMORY)
            return []
        self._first_sweeps.append(sweep)
        return self._start_run() if is_enough_to_start(self._first_sweeps) else []

    def _start_run(self) -> list[Estimate]:
        sweeps, self._first_sweeps = self._first_sweeps, []
        if is_planar(sweeps[0].points) and not isinstance(self._map, PlanarMap):
            self._map = PlanarMap(self._settings.points)
            self.beams.is_refined = False  # a 2D scanner has no elevation
        self.beams.forget_window()
        self.supervisor.forget_motion()
        self.supervisor.check_gravity(sweeps[0].stamp, sweeps[-1].stamp)
        stretch = self.timing.initialize(sweeps, self._map, self._prior)
        self._go_on_with(stretch)
        first = stretch.tracked[0]
        self.frame.begin_run(first.world_from_lidar, self._up_in_world(stretch))
        for each in stretch.tracked:
            self.supervisor.watch(each)
        return [self._estimate(each, stretch.tracker, starts_run=each is first) for each in stretch.tracked]

    def _go_on_with(self, stretch: TrackedStretch) -> None:
        tracker = self._tracker = stretch.tracker
        self._estimator.reset()
        tracker.estimator = self._estimator  # every estimator shares the filter's start
        knows_velocity = any(each.system and not each.system.free_directions for each in stretch.tracked)
        tracker.aid = WheelFusion(self.wheels, knows_velocity=knows_velocity)
        self._tracker = make_tracker(self._settings, stretch, self._imu, self._map)
        self.wheels.forget_motion()

    def _up_in_world(self, stretch: TrackedStretch) -> Array:
        if self._measures_gravity(stretch.tracked[-1], stretch.tracker):
            return -stretch.tracker.belief.state.gravity
        poses = [each.world_from_lidar for each in stretch.tracked]
        if self._levels_by_scene:
            return up_by_scene([each.placed.points for each in stretch.tracked], poses)
        return poses[0][:3, 2]

    def _is_later(self, tracked: TrackedScan) -> bool:
        """Is false only just after the sweeps' timing has changed, which can move a stamp back by one scan."""
        return self.latest is None or tracked.sweep.stamp > self.latest.stamp

    def _supervise_imu(self, tracker: Tracker, tracked: TrackedScan) -> None:
        is_corrected = self.supervisor.advise(tracker, tracked)
        if is_corrected:
            self.timing.forget_stretch()
            self.beams.forget()
        self._health.note_disagreements(self.supervisor.disagreements)

    def _check_timing(self, sweep: Sweep, tracker: Tracker, tracked: TrackedScan) -> None:
        retracked = self.timing.watch(sweep, tracked, tracker, self._map)
        if retracked:
            self._newest = retracked.tracked[-1]
            self.frame.join(self._newest)
            self._go_on_with(retracked)
            self.supervisor.forget_motion()
            self._health.forget_motion()
            self.beams.forget()

    def _check_if_lost(self, tracked: TrackedScan) -> None:
        if tracked.sweep.is_empty:
            self._warnings["blind"] = "some scans had almost no points, as if the LiDAR was covered; odometry coasted"
        elif tracked.tracking == "coasting":
            self._rejected_scans += 1
        else:
            self._rejected_scans = 0
        if self._rejected_scans < PIPELINE.lost_after:
            return
        when = format_seconds(tracked.sweep.stamp)[:-7]
        self._warnings[f"lost {when}"] = f"tracking was lost at {when}; a new run begins there"
        self._health.note_loss()
        if self.supervisor.corrections:
            self._prior = self._prior._replace(state=tracked.belief.state)
        self._tracker = None
        self._rejected_scans = 0

    def _measures_gravity(self, tracked: TrackedScan, tracker: Tracker) -> bool:
        is_planar_motion = isinstance(self._map, PlanarMap)  # which is level by definition
        return tracked.imu.forces is not None and tracker.trusts_imu and not is_planar_motion

    def _estimate(self, tracked: TrackedScan, tracker: Tracker, *, starts_run: bool = False) -> Estimate:
        self._health.watch(tracked)
        self._newest = tracked
        pose, (state, covariance) = tracked.world_from_lidar, tracked.belief
        return Estimate(
            motion=self.frame.add(tracked),
            starts_run=starts_run,
            up=state.gravity @ pose[:3, :3] / -GRAVITY if self._measures_gravity(tracked, tracker) else None,
            up_sigma=math.sqrt(abs(s.variance_of(covariance, s.GRAVITY_VECTOR)) / 2) / GRAVITY,
            up_epoch=self.supervisor.up_epoch,
            points=tracked.placed.points,
            world_from_lidar=pose,
            intensity=tracked.sweep.intensity,
        )
