"""Decides whether the tracker may use the IMU, mends a wrong mounting, and tells the user of both."""

import math
from collections.abc import Callable

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.mount_check import MountCheck, Mounting
from loopline_odometry.process_noise import Surprises
from loopline_odometry.start import Calibration, initial_belief
from loopline_odometry.tracker import Tracked, Tracker
from loopline_shared.geometry import GRAVITY, invert, make_pose, separation, to_row

Warn = Callable[[str, str], None]  # a subject, and the newest word on it


class ImuSupervisor:
    def __init__(self, calibration: Calibration, warn: Warn) -> None:
        self._calibration, self._warn = calibration, warn
        self._check = MountCheck()
        self.epoch = 0  # how often the mounting has been mended

    def watch(self, tracked: Tracked) -> None:
        self._check.add(tracked)
        if fault := tracked.readings.fault:
            self._warn(fault, f"{fault}; odometry went on without it meanwhile")

    def advise(self, tracker: Tracker, tracked: Tracked) -> None:
        mount = tracker.belief.state.imu_from_lidar
        if self._calibration.refine and (better := self._check.better_mounting(mount[:3, :3])):
            self._remount(tracker, tracked, better)
            self._check.forget_misses()
            self.epoch += 1
        trusted = not self._check.gyro_misleads(did_before=not tracker.trusts_imu)
        if trusted and not tracker.trusts_imu:
            self._remount(tracker, tracked, Mounting(tracker.belief.state.imu_from_lidar[:3, :3], np.zeros(3)))
        elif tracker.trusts_imu and not trusted and not self.epoch:
            hint = "set input.angular_velocity_unit=deg/s" if self._check.scale() > 20 else "check imu_from_lidar"
            self._warn("mounting", f"the gyro disagreed with the turns that the LiDAR saw, and was set aside; {hint}")
        tracker.trusts_imu = trusted
        if self.epoch:
            self._warn("mounting", self._advice(tracker))

    def _advice(self, tracker: Tracker) -> str:
        found, given = tracker.belief.state.imu_from_lidar, self._calibration.state.imu_from_lidar
        setting = ",".join(f"{value:.3f}" for value in to_row(make_pose(found[:3, :3], given[:3, 3])).round(3) + 0.0)
        return (
            f"the LiDAR-IMU rotation is {math.degrees(separation(found, given)[1]):.0f} degrees from the "
            f"{'given' if self._calibration.is_measured else 'assumed'} one, and was corrected. "
            f"To start right, use --set input.imu_from_lidar=[{setting}]"
        )

    def _remount(self, tracker: Tracker, tracked: Tracked, mounting: Mounting) -> None:
        """Keeps the LiDAR's pose and velocity, and starts all that depends on the IMU afresh."""
        old = tracker.belief.state
        mount = make_pose(mounting.rotation, old.imu_from_lidar[:3, 3])
        pose = old.world_from_lidar @ invert(mount)
        gravity = old.gravity
        if tracked.readings.forces is not None and (force := pose[:3, :3] @ tracked.readings.forces.mean(axis=0)).any():
            gravity = -GRAVITY * force / np.linalg.norm(force)
        state = old._replace(
            rotation=pose[:3, :3].copy(), position=pose[:3, 3].copy(), imu_from_lidar=mount, gravity=gravity,
            gyro_bias=mounting.gyro_bias, accel_bias=np.zeros(3), extra_rate=np.zeros(3),
        )  # fmt: skip
        sigmas = self._calibration._replace(is_measured=False).sigmas(has_imu=True)
        sigmas[s.MOUNT] *= 3
        sigmas[s.ATTITUDE], sigmas[s.POSITION], sigmas[s.VELOCITY] = sigmas[s.MOUNT], sigmas[s.LEVER], 0.3
        sigmas[s.GYRO_BIAS], sigmas[s.ACCEL_BIAS], sigmas[s.GRAVITY_VECTOR] = 0.02, 0.1, 3.0
        tracker.belief, tracker.surprises, tracker.trusts_imu = initial_belief(state, sigmas), Surprises(), True
