"""Decides whether the tracker may use the IMU, and corrects a wrong model of it."""

import math

import numpy as np

from loopline_odometry.calibration.acceleration_check import NO_ACCELEROMETER, AccelerationCheck
from loopline_odometry.calibration.imu_fit import better_imu_model
from loopline_odometry.calibration.lidar_motion import LidarMotion, Step, Steps
from loopline_odometry.calibration.prior import CalibrationPrior
from loopline_odometry.calibration.thresholds import ACCELERATION, FIT, SUPERVISION
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, invert, make_pose, separation
from loopline_shared.geometry.stretches import Stretch
from loopline_shared.geometry.time import to_nanoseconds


class ImuSupervisor:
    """Watches the IMU of one input. `model` holds its gross corrections, and the filter's state the fine ones."""

    def __init__(self, prior: CalibrationPrior, imu: ImuBuffer, model: ImuModel) -> None:
        self._prior = prior
        self._imu = imu
        self._adopt(model)
        self.up_epoch = 0  # how often a correction has changed which way is up
        self.corrections = 0  # how often one has changed what earlier scans should have been tracked with
        self.scans = 0
        self.scans_without_gyro = 0
        self.faults: set[str] = set()
        self.disagreements: list[Stretch] = []  # of the accelerometer, in m/s2, until the caller takes them
        self.forget_motion()

    def forget_motion(self) -> None:
        """Starts the comparison afresh, since the estimator's world frame has changed."""
        self._motion = LidarMotion()
        self._last_step: Step | None = None
        self._gyro_error = 0.0  # squared and smoothed, against the LiDAR's rate
        self._steady_error = 0.0  # the same, for taking the rate as constant
        self._checked_stamp = 0

    def check_gravity(self, start: int, end: int) -> None:
        """Sets the accelerometer aside if it does not measure gravity between two of the LiDAR's stamps."""
        offset = to_nanoseconds(self.model.time_offset)
        forces = self._imu.between(start + offset, end + offset).forces
        lowest, highest = GRAVITY / SUPERVISION.gravity_factor, SUPERVISION.gravity_factor * GRAVITY
        if forces is not None and not lowest < np.linalg.norm(forces.mean(axis=0)) < highest:
            self._adopt(self.model._replace(force_scale=0.0))

    def watch(self, tracked: TrackedScan) -> None:
        """Takes in a scan's motion."""
        if tracked.imu.fault:
            self.faults.add(tracked.imu.fault)
        step = None if self._imu.newest is None else self._motion.add(tracked)
        if step and step.has_rates:
            self._update_errors(step, tracked.belief.state)

    def advise(self, tracker: Tracker, tracked: TrackedScan) -> bool:
        """Corrects the tracker's IMU, sets it aside or takes it up again. Says whether the model was corrected."""
        state = tracker.belief.state
        better = self._check(state, tracker.trusts_imu) if self._is_check_due(tracked.sweep.stamp) else None
        is_corrected = better is not None and self._count_correction(self._model_in(state), better)
        if better:
            self._restart(tracker, tracked, better)
        elif self._gyro_misleads(did_before=not tracker.trusts_imu):
            tracker.trusts_imu = False
        elif not tracker.trusts_imu and tracked.imu.rates is not None:
            self._restart(tracker, tracked, self._model_in(state))
        self.scans += 1
        if not tracker.trusts_imu and tracked.imu.rates is not None:
            self.scans_without_gyro += 1
        return is_corrected

    def finish(self, tracker: Tracker, tracked: TrackedScan) -> None:
        """Checks the last scans of a run, for which no check has come due."""
        self._checked_stamp = 0
        self.advise(tracker, tracked)

    def _model_in(self, state: State) -> ImuModel:
        """Gives the model with the filter's fine corrections."""
        return self.model._replace(
            rotation=state.imu_from_lidar[:3, :3], time_offset=state.time_offset, gyro_bias=state.gyro_bias
        )

    def _update_errors(self, step: Step, state: State) -> None:
        offset = to_nanoseconds(state.time_offset)
        expected = state.imu_from_lidar[:3, :3] @ step.rate + state.gyro_bias
        gyro_error = math.dist(self._imu.mean_rate(step.start + offset, step.end + offset), expected.tolist()) ** 2
        steady_error = math.dist((self._last_step or step).rate.tolist(), step.rate.tolist()) ** 2
        self._gyro_error += SUPERVISION.smoothing * (gyro_error - self._gyro_error)
        self._steady_error += SUPERVISION.smoothing * (steady_error - self._steady_error)
        self._last_step = step

    def _gyro_misleads(self, *, did_before: bool) -> bool:
        """Says whether it predicts little better than no gyro would. Once it has, it must do well to be used again."""
        limit = max(SUPERVISION.gross_rate_error**2, SUPERVISION.steady_error_share * self._steady_error)
        return self._gyro_error > (SUPERVISION.readmission_share * limit if did_before else limit)

    def _is_check_due(self, stamp: int) -> bool:
        disagrees = self._gyro_error > FIT.rate_error**2
        interval = SUPERVISION.check_interval if disagrees else SUPERVISION.calm_check_interval
        if not len(self._motion) or stamp - self._checked_stamp < to_nanoseconds(interval):
            return False
        self._checked_stamp = stamp
        return True

    def _check(self, state: State, trusts_imu: bool) -> ImuModel | None:
        """Gives a better model, if there is one. Else it notes where the accelerometer and the LiDAR disagree."""
        present, steps = self._model_in(state), self._motion.steps()

        def check_at(time_offset: float) -> AccelerationCheck | None:
            return self._accelerations(steps, state, time_offset)

        check = check_at(present.time_offset) if present.force_scale else None
        signed_rotation = present.rotation * present.force_scale
        errors = check.errors(signed_rotation) if check else np.zeros(1)
        if self._gyro_error < FIT.rate_error**2 and errors.max() < ACCELERATION.lasting_error:
            return None
        better = better_imu_model(present, steps, self._imu, check_at) if self._prior.is_refined else None
        if better or check is None or not trusts_imu:
            return better
        if _is_worse_than_none(errors, check):
            return present._replace(force_scale=0.0)
        self.disagreements += check.disagreements(signed_rotation)
        return None

    def _accelerations(self, steps: Steps, state: State, time_offset: float) -> AccelerationCheck | None:
        forces = steps.imu_means(self._imu, time_offset)[:, :3]
        sigma = SUPERVISION.known_lever_arm_sigma if self._prior.has_lever_arm else SUPERVISION.unknown_lever_arm_sigma
        return AccelerationCheck.of(steps, forces, invert(state.imu_from_lidar)[:3, 3], sigma)

    def _count_correction(self, old: ImuModel, new: ImuModel) -> bool:
        """Counts a change of model, and says whether it is large enough to have spoilt earlier scans."""
        is_rotated = separation(make_pose(old.rotation), make_pose(new.rotation))[1] > SUPERVISION.wrong_rotation
        changes_up = is_rotated or old.force_scale != new.force_scale
        changes_time = abs(old.time_offset - new.time_offset) > SUPERVISION.wrong_offset
        if changes_up:
            self.up_epoch += 1
        if not (changes_up or changes_time or old.rate_scale != new.rate_scale):
            return False
        self.corrections += 1
        self.scans_without_gyro = 0  # the cause is known now, and reported as such
        return True

    def _adopt(self, model: ImuModel) -> None:
        self.model = model
        self._imu.force_scale = model.force_scale
        self._imu.rate_scale = model.rate_scale

    def _restart(self, tracker: Tracker, tracked: TrackedScan, model: ImuModel) -> None:
        """Keeps the LiDAR's pose and velocity, and starts all that depends on the IMU afresh."""
        self._adopt(model)
        old = tracker.belief.state
        imu_from_lidar = make_pose(model.rotation, self._prior.state.imu_from_lidar[:3, 3])
        world_from_imu = old.world_from_lidar @ invert(imu_from_lidar)
        end = tracked.sweep.stamp + to_nanoseconds(min(model.time_offset, old.time_offset))  # later samples may lack
        forces = self._imu.between(end - to_nanoseconds(tracked.seconds), end).forces
        force = np.zeros(3) if forces is None else world_from_imu[:3, :3] @ forces.mean(axis=0)
        state = State(
            rotation=world_from_imu[:3, :3],
            position=world_from_imu[:3, 3],
            velocity=old.velocity,
            gyro_bias=model.gyro_bias,
            gravity=-GRAVITY * force / np.linalg.norm(force) if force.any() else old.gravity,
            imu_from_lidar=imu_from_lidar,
            time_offset=model.time_offset,
        )
        tracker.restart_imu(Belief.of(state, self._prior.restart_sigmas()))
        self._gyro_error = 0.0


def _is_worse_than_none(errors: Array, check: AccelerationCheck) -> bool:
    """Says whether the accelerometer's W errors, in m/s2, are mostly larger than they would be without it."""
    without = float(np.median(check.errors(NO_ACCELEROMETER)))
    limit = max(SUPERVISION.useless_force_error, SUPERVISION.useless_force_factor * without)
    return len(errors) >= SUPERVISION.useless_windows and float(np.median(errors)) > limit
