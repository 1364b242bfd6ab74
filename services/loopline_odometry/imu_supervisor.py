"""Decides whether the tracker may use the IMU, mends a wrong mounting, and tells the user of both."""

import math

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.mount_check import MountCheck, Mounting
from loopline_odometry.start import Calibration, initial_belief
from loopline_odometry.state import State
from loopline_odometry.tracker import Tracked, Tracker
from loopline_shared.geometry import GRAVITY, invert, make_pose, separation, to_row

_WRONG_ANGLE = math.radians(3)
_WRONG_OFFSET = 0.02  # seconds
_LONG_ASIDE = 30  # scans without the gyro that are worth a warning


class ImuSupervisor:
    def __init__(self, calibration: Calibration, imu: ImuBuffer, warnings: dict[str, str]) -> None:
        self._calibration, self._warnings = calibration, warnings
        self._check = MountCheck(imu)
        self._scans = self._scans_aside = 0
        self.epoch = 0  # how often the rotation has been mended

    def watch(self, tracked: Tracked) -> None:
        self._check.add(tracked)
        if fault := tracked.readings.fault:
            self._warnings[fault] = f"{fault}; odometry went on without it meanwhile"

    def advise(self, tracker: Tracker, tracked: Tracked) -> None:
        state = tracker.belief.state
        if self._calibration.refine and (better := self._check.better_mounting(state)):
            self.epoch += separation(make_pose(better.rotation), state.imu_from_lidar)[1] > _WRONG_ANGLE
            self._remount(tracker, tracked, better)
            self._warnings.pop("gyro", None)  # the cause is known now, and reported as such
        elif self._check.gyro_misleads(did_before=not tracker.trusts_imu):
            tracker.trusts_imu = False
        elif not tracker.trusts_imu and tracked.readings.rates is not None:
            self._remount(tracker, tracked, Mounting(state.imu_from_lidar[:3, :3], state.time_offset, state.gyro_bias))
        self._scans += 1
        self._scans_aside = 0 if tracker.trusts_imu else self._scans_aside + 1
        if self._scans_aside == _LONG_ASIDE:
            hint = "set input.angular_velocity_unit=deg/s" if self._check.scale() > 20 else "check input.imu_from_lidar"
            self._warnings["gyro"] = f"the gyro disagreed with the turns that the LiDAR saw, and was set aside; {hint}"
        if self._scans % 10 == 0 and tracker.trusts_imu:
            self._report(tracker.belief.state)

    def _report(self, state: State) -> None:
        """Kept current, so that the run's last word is its best."""
        given = self._calibration.state.imu_from_lidar
        angle = separation(state.imu_from_lidar, given)[1]
        self._warnings.pop("mounting", None)
        self._warnings.pop("clock", None)
        if angle > _WRONG_ANGLE:
            row = to_row(make_pose(state.imu_from_lidar[:3, :3], given[:3, 3])).round(3) + 0.0
            self._warnings["mounting"] = (
                f"the LiDAR-IMU rotation is {math.degrees(angle):.0f} degrees from the "
                f"{'given' if self._calibration.is_measured else 'assumed'} one, and was corrected. "
                f"To start right, use --set input.imu_from_lidar=[{','.join(f'{value:.3f}' for value in row)}]"
            )
        if abs(state.time_offset) > _WRONG_OFFSET:
            self._warnings["clock"] = (
                f"the IMU's stamps are {state.time_offset * 1e3:+.0f} ms from the LiDAR's; corrected"
            )

    def _remount(self, tracker: Tracker, tracked: Tracked, mounting: Mounting) -> None:
        """Keeps the LiDAR's pose and velocity, and starts all that depends on the IMU afresh."""
        old = tracker.belief.state
        mount = make_pose(mounting.rotation, self._calibration.state.imu_from_lidar[:3, 3])
        pose = old.world_from_lidar @ invert(mount)
        gravity = old.gravity
        if tracked.readings.forces is not None and (force := pose[:3, :3] @ tracked.readings.forces.mean(axis=0)).any():
            gravity = -GRAVITY * force / np.linalg.norm(force)
        state = State(
            rotation=pose[:3, :3].copy(), position=pose[:3, 3].copy(), velocity=old.velocity, gravity=gravity,
            gyro_bias=mounting.gyro_bias, imu_from_lidar=mount, aim=old.aim, time_offset=mounting.time_offset,
        )  # fmt: skip
        sigmas = self._calibration.sigmas(has_imu=True)
        sigmas[s.MOUNT] *= 3
        sigmas[s.ATTITUDE], sigmas[s.POSITION], sigmas[s.VELOCITY] = sigmas[s.MOUNT] + 0.02, sigmas[s.LEVER] + 0.03, 0.3
        sigmas[s.GYRO_BIAS], sigmas[s.ACCEL_BIAS], sigmas[s.GRAVITY_VECTOR] = 0.02, 0.1, 3.0
        tracker.restart_imu(initial_belief(state, sigmas))
        self._check.forget_misses()
