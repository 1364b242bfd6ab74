"""The estimator on NumPy arrays, with no services."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.odometry import Odometry as Estimator
from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND, to_nanoseconds, to_seconds
from loopline_shared.configuration import build_settings
from loopline_shared.errors import InputError
from loopline_shared.geometry import make_pose, nearest_rotation
from loopline_shared.messages import Imu, Rig, Scan
from loopline_shared.wire import M


@dataclass(frozen=True)
class Pose:
    time: float  # seconds; for a scan, of its last point
    matrix: Array  # 4x4 odom_from_lidar
    velocity: Array  # in the odom frame
    covariance: Array  # 6x6 against the local map: rotation then translation, in the LiDAR frame
    tracking: str  # good, degenerate or coasting
    run: int  # rises when tracking was lost and began again


class Odometry:
    """Give it IMU samples and scans in time order, each scan after the samples that cover it. Units are SI."""

    def __init__(self, imu_from_lidar: ArrayLike | None = None, settings: Mapping[str, Any] | None = None) -> None:
        """`imu_from_lidar` is the LiDAR's 4x4 pose in the IMU frame; `settings` is like {"odometry.points": 4000}."""
        rig = _checked(Rig, imu_from_lidar=imu_from_lidar)
        if (mount := rig.imu_from_lidar) is not None:
            rigid = make_pose(nearest_rotation(mount[:3, :3]), mount[:3, 3])
            if not np.allclose(mount, rigid, atol=0.01):
                raise InputError("imu_from_lidar is not a rotation and a translation")
            rig = Rig(imu_from_lidar=rigid)
        self._estimator = Estimator(build_settings([("settings", settings or {})]).odometry, rig)
        self._newest = -(2**63)
        self._run = -1

    def add_imu(self, time: ArrayLike, acceleration: ArrayLike, angular_velocity: ArrayLike) -> None:
        """One sample or many. At rest, acceleration reads 9.81 upwards."""
        stamps = np.array([_stamp(each) for each in np.atleast_1d(time).tolist()], np.int64)
        force, rate = np.atleast_2d(acceleration), np.atleast_2d(angular_velocity)
        self._estimator.add_imu(_checked(Imu, stamps=stamps, acceleration=force, angular_velocity=rate))

    def add_scan(
        self, time: float, points: ArrayLike, offsets: ArrayLike | None = None, intensity: ArrayLike | None = None
    ) -> list[Pose]:
        """The poses that this scan settles: its own, except that the first second's come together.

        `points` is N x 3. `offsets` are their seconds from `time`; leave them out for a deskewed scan.
        `intensity` runs from 0 to 1, or to 255.
        """
        stamp = _stamp(time)
        if offsets is not None and len(offsets := np.asarray(offsets, np.float64)):
            if not np.ptp(offsets) < 1:
                raise InputError("offsets must be finite seconds within one sweep")
            stamp, offsets = stamp + to_nanoseconds(offsets.max()), offsets - offsets.max()
        if intensity is not None:
            intensity = np.nan_to_num(np.asarray(intensity, np.float32))
            intensity = np.clip(intensity / 255 if intensity.max(initial=0) > 1 else intensity, 0, 1)
        if stamp <= self._newest:
            raise InputError(f"scan time {time} is not later than the scan before it")
        scan = _checked(Scan, stamp=stamp, points=points, offsets=offsets, intensity=intensity)
        self._newest = stamp
        return [self._settle(estimate) for estimate in self._estimator.add_scan(scan)]

    def finish(self) -> list[Pose]:
        """The poses still held back, if the input ends within a second of a start."""
        return [self._settle(estimate) for estimate in self._estimator.finish()]

    @property
    def warnings(self) -> list[str]:
        return list(self._estimator.warnings.values())

    def predict(self) -> Pose | None:
        """The pose at the newest IMU sample, for a controller; None unless that is later than the last scan."""
        motion = self._estimator.newest_motion()
        return self._pose(motion) if motion else None

    def _settle(self, estimate: Estimate) -> Pose:
        self._run += estimate.starts_run
        return self._pose(estimate.motion)

    def _pose(self, motion: Motion) -> Pose:
        arrays = (array.copy() for array in (motion.odom_from_lidar, motion.velocity, motion.covariance))
        matrix, velocity, covariance = arrays
        return Pose(to_seconds(motion.stamp), matrix, velocity, covariance, motion.tracking, self._run)


def _stamp(time: float) -> int:
    if not abs(time) < 2**62 // SECOND:
        raise InputError(f"{time} is not a time in seconds")
    return to_nanoseconds(float(time))


def _checked(kind: type[M], **fields: Any) -> M:
    try:
        return kind(**fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(": ".join([*map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ")])) from None
