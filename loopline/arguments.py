"""Checks users' arrays and makes messages of them. `loopline.Odometry` states their shapes, frames and units."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from loopline.thresholds import API
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import make_pose, nearest_rotation
from loopline_shared.geometry.time import SECOND, to_nanoseconds
from loopline_shared.messages import Fix, Imu, InitialPose, Rig, Scan, Wheels
from loopline_shared.messages.wire import M


def make_rig(imu_from_lidar: ArrayLike | None) -> Rig:
    extrinsics = checked(Rig, imu_from_lidar=imu_from_lidar).imu_from_lidar
    if extrinsics is None:
        return Rig()
    return Rig(imu_from_lidar=_rigid(extrinsics, "imu_from_lidar"))


def make_initial_pose(matrix: ArrayLike, position_sigma: float, heading_sigma: float) -> InitialPose:
    pose = checked(InitialPose, map_from_lidar=matrix, position_sigma=position_sigma, heading_sigma=heading_sigma)
    return pose.model_copy(update={"map_from_lidar": _rigid(pose.map_from_lidar, "the pose")})


def _rigid(matrix: Array, name: str) -> Array:
    rigid = make_pose(nearest_rotation(matrix[:3, :3]), matrix[:3, 3])
    if not np.allclose(matrix, rigid, atol=API.rigid_tolerance):
        raise InputError(f"{name} is not a rotation and a translation")
    return rigid


def make_fix(
    time: float, latitude: float, longitude: float, altitude: float, sigma: ArrayLike, antenna: ArrayLike = (0, 0, 0)
) -> Fix:
    return checked(
        Fix,
        stamp=make_stamp(time),
        latitude=latitude,
        longitude=longitude,
        altitude=altitude,
        sigma=sigma,
        antenna=antenna,
    )


def make_imu(time: ArrayLike, acceleration: ArrayLike, angular_velocity: ArrayLike) -> Imu:
    stamps = np.array([make_stamp(each) for each in np.atleast_1d(time).tolist()], np.int64)
    return checked(
        Imu, stamps=stamps, acceleration=np.atleast_2d(acceleration), angular_velocity=np.atleast_2d(angular_velocity)
    )


def make_wheels(time: float, speed: float, lateral_speed: float) -> Wheels:
    if np.ndim(time):
        raise InputError("wheel odometry is given one reading at a time")
    return checked(Wheels, stamp=make_stamp(time), speed=speed, lateral_speed=lateral_speed)


def make_scan(time: float, points: ArrayLike, offsets: ArrayLike | None, intensity: ArrayLike | None) -> Scan:
    stamp = make_stamp(time)
    if offsets is not None and len(times := np.asarray(offsets, np.float64)):
        if not np.ptp(times) < API.longest_sweep:
            raise InputError("offsets must be finite seconds within one sweep")
        stamp += to_nanoseconds(times.max())  # a scan is stamped at its last point
        offsets = times - times.max()
    if intensity is not None:
        intensity = np.nan_to_num(np.asarray(intensity, np.float32))
        intensity = np.clip(intensity / 255 if intensity.max(initial=0) > 1 else intensity, 0, 1)
    return checked(Scan, stamp=stamp, points=points, offsets=offsets, intensity=intensity)


def make_stamp(time: float) -> int:
    if not abs(time) < 2**62 // SECOND:
        raise InputError(f"{time} is not a time in seconds")
    return to_nanoseconds(float(time))


def checked(kind: type[M], **fields: Any) -> M:
    """Builds a message, and reports its first invalid field as an InputError."""
    try:
        return kind(**fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(": ".join([*map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ")])) from None
