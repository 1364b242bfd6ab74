"""Decides whether the tracker may use the IMU, and corrects a wrong model of it."""

import math

import numpy as np

from loopline_odometry.calibration.acceleration_check import LASTING_FORCE, AccelerationCheck
from loopline_odometry.calibration.imu_fit import GYRO_MISS, better_imu_model
from loopline_odometry.calibration.lidar_motion import LidarMotion, Step, Steps
from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import State
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_odometry.initialization.start import Calibration, initial_belief
from loopline_shared.geometry.se3 import GRAVITY, invert, make_pose, separation
from loopline_shared.geometry.stretches import Stretch
from loopline_shared.geometry.time import SECOND, to_nanoseconds

WRONG_ANGLE = math.radians(3)  # an error in the extrinsic rotation that tilts the map
_WRONG_OFFSET = 0.02  # seconds of error in the clock offset that bend a sweep
_GROSS_GYRO_MISS = 0.04  # rad/s of disagreement at which the gyro is set aside
_SMOOTHING = 0.2  # the weight of the newest step in the running misses
_CHECK_EVERY = SECOND // 2  # while the gyro misses; else four times as seldom
_USELESS_FORCE_MISS = 0.5  # m/s2 of typical disagreement at which the accelerometer is set aside
_USELESS_WINDOWS = 12  # that must show it, so that a lift's start does not


class ImuSupervisor:
    """Watches one input. `model` holds its corrections; the filter's state holds the fine ones."""

    def __init__(self, calibration: Calibration, imu: ImuBuffer, model: ImuModel) -> None:
        self._calibration, self._imu = calibration, imu
        self._adopt(model)
        self.epoch = 0  # how often a correction has changed which way is up
        self.corrections = 0  # how often one has changed what earlier scans should have been tracked with
        self.scans = self.scans_without_gyro = 0
        self.faults: set[str] = set()
        self.disagreements: list[Stretch] = []  # in m/s2, until the caller takes them
        self.begin_run()

    def begin_run(self) -> None:
        self._motion = LidarMotion()
        self._last_step: Step | None = None
        self._gyro_miss = self._steady_miss = 0.0  # squared and smoothed: against the gyro, and against the last rate
        self._checked = 0

    def check_gravity(self, start: int, end: int) -> None:
        """Sets the accelerometer aside if it does not feel gravity between two stamps."""
        shift = to_nanoseconds(self.model.time_offset)
        forces = self._imu.between(start + shift, end + shift).forces
        if forces is not None and not GRAVITY / 3 < np.linalg.norm(forces.mean(axis=0)) < 3 * GRAVITY:
            self._adopt(self.model._replace(force_scale=0.0))

    def watch(self, tracked: TrackedScan) -> None:
        if tracked.readings.fault:
            self.faults.add(tracked.readings.fault)
        if self._imu.newest is not None and (step := self._motion.add(tracked)) and step.has_rates:
            self._note_misses(step, tracked.belief.state)

    def advise(self, tracker: Tracker, tracked: TrackedScan) -> None:
        state, stamp = tracker.belief.state, tracked.sweep.stamp
        now = self.model._replace(
            rotation=state.imu_from_lidar[:3, :3], time_offset=state.time_offset, gyro_bias=state.gyro_bias
        )
        better = None
        if len(self._motion) and stamp - self._checked >= _CHECK_EVERY * (1 if self._gyro_miss > GYRO_MISS**2 else 4):
            self._checked, better = stamp, self._check(now, state, tracker.trusts_imu)
        if better:
            self._count_correction(now, better)
            self._restart(tracker, tracked, better)
        elif self._gyro_misleads(did_before=not tracker.trusts_imu):
            tracker.trusts_imu = False
        elif not tracker.trusts_imu and tracked.readings.rates is not None:
            self._restart(tracker, tracked, now)
        self.scans += 1
        self.scans_without_gyro += not tracker.trusts_imu and tracked.readings.rates is not None

    def finish(self, tracker: Tracker, tracked: TrackedScan) -> None:
        """Checks the last scans of a run, whose turn has not come."""
        self._checked = 0
        self.advise(tracker, tracked)

    def _note_misses(self, step: Step, state: State) -> None:
        stamps = np.array([step.start, step.end]) + to_nanoseconds(state.time_offset)
        gyro = self._imu.mean_rate(stamps) - state.gyro_bias
        steady = (self._last_step or step).rate
        gyro_miss = math.dist(gyro, state.imu_from_lidar[:3, :3] @ step.rate) ** 2
        self._gyro_miss += _SMOOTHING * (gyro_miss - self._gyro_miss)
        self._steady_miss += _SMOOTHING * (math.dist(steady, step.rate) ** 2 - self._steady_miss)
        self._last_step = step

    def _gyro_misleads(self, *, did_before: bool) -> bool:
        """Whether it predicts little better than no gyro would. Once it has, it must do well to be believed again."""
        return self._gyro_miss > (0.25 if did_before else 1.0) * max(_GROSS_GYRO_MISS**2, 0.3 * self._steady_miss)

    def _check(self, now: ImuModel, state: State, trusts_imu: bool) -> ImuModel | None:
        """A better model, if there is one. Else it notes where the accelerometer and the LiDAR disagree."""
        steps = self._motion.steps()
        check = self._accelerations(steps, state, now.time_offset) if now.force_scale else None
        misses = check.misses(now.rotation * now.force_scale) if check else np.zeros(1)
        if self._gyro_miss < GYRO_MISS**2 and misses.max() < LASTING_FORCE:
            return None
        if self._calibration.refine and (
            better := better_imu_model(now, steps, self._imu, lambda offset: self._accelerations(steps, state, offset))
        ):
            return better
        if check is None or not trusts_imu:
            return None
        typical, seen = float(np.median(misses)), check.misses(np.zeros((3, 3)))
        if len(misses) >= _USELESS_WINDOWS and typical > max(_USELESS_FORCE_MISS, 1.5 * float(np.median(seen))):
            return now._replace(force_scale=0.0)
        self.disagreements += check.disagreements(now.rotation * now.force_scale)
        return None

    def _accelerations(self, steps: Steps, state: State, time_offset: float) -> AccelerationCheck | None:
        forces, lever_arm = steps.readings(self._imu, time_offset)[:, :3], invert(state.imu_from_lidar)[:3, 3]
        return AccelerationCheck.of(steps, forces, lever_arm, 0.05 if self._calibration.lever_is_known else 1.0)

    def _count_correction(self, old: ImuModel, new: ImuModel) -> None:
        is_turned = separation(make_pose(old.rotation), make_pose(new.rotation))[1] > WRONG_ANGLE
        changes_up = is_turned or old.force_scale != new.force_scale
        is_shifted = abs(old.time_offset - new.time_offset) > _WRONG_OFFSET
        self.epoch += changes_up
        if changes_up or is_shifted or old.rate_scale != new.rate_scale:
            self.corrections += 1
            self.scans_without_gyro = 0  # the cause is known now, and reported as such

    def _adopt(self, model: ImuModel) -> None:
        self.model = model
        self._imu.force_scale, self._imu.rate_scale = model.force_scale, model.rate_scale

    def _restart(self, tracker: Tracker, tracked: TrackedScan, model: ImuModel) -> None:
        """Keeps the LiDAR's pose and velocity, and starts all that depends on the IMU afresh."""
        self._adopt(model)
        old = tracker.belief.state
        mount = make_pose(model.rotation, self._calibration.state.imu_from_lidar[:3, 3])
        pose = old.world_from_lidar @ invert(mount)
        end = tracked.sweep.stamp + to_nanoseconds(min(model.time_offset, old.time_offset))
        forces, gravity = self._imu.between(end - to_nanoseconds(tracked.seconds), end).forces, old.gravity
        if forces is not None and (force := pose[:3, :3] @ forces.mean(axis=0)).any():
            gravity = -GRAVITY * force / np.linalg.norm(force)
        state = State(
            rotation=pose[:3, :3].copy(), position=pose[:3, 3].copy(), velocity=old.velocity, gravity=gravity,
            gyro_bias=model.gyro_bias, imu_from_lidar=mount, beam_intrinsics=old.beam_intrinsics,
            time_offset=model.time_offset,
        )  # fmt: skip
        sigmas = self._calibration.sigmas(has_imu=True)
        sigmas[s.EXTRINSIC_ROTATION] *= 3
        sigmas[s.ATTITUDE], sigmas[s.POSITION], sigmas[s.VELOCITY] = (
            sigmas[s.EXTRINSIC_ROTATION] + 0.02,
            sigmas[s.LEVER_ARM] + 0.03,
            0.3,
        )
        sigmas[s.GYRO_BIAS], sigmas[s.ACCEL_BIAS], sigmas[s.GRAVITY_VECTOR] = 0.02, 0.1, 3.0
        tracker.restart_imu(initial_belief(state, sigmas))
        self._gyro_miss = 0.0
