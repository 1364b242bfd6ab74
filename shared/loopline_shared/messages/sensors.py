"""Defines the messages that ingest sends to odometry, in time order and in SI units."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from loopline_shared.arrays import PerPoint, Points, Pose, Stamps, Vector, Vectors
from loopline_shared.limits import SCAN_POINTS
from loopline_shared.messages.problems import Problem
from loopline_shared.messages.wire import Message

Stamp = Annotated[int, Field(gt=-(2**62), lt=2**62)]
NO_ALTITUDE_SIGMA = 1000.0  # metres; a fix whose vertical sigma is this or more has no altitude
_LONGEST_SWEEP = 10  # seconds; offsets beyond it are in another unit


class Rig(Message):
    """Describes the sensors. It goes before every scan, so that odometry can start at any time.

    With `hindsight` it goes before only some, and before the first on each new connection.
    """

    session: str = ""  # changes when another input begins
    live: bool = False  # a live input cannot be held back, so scans may be dropped
    hindsight: bool = False  # nobody waits for poses, so odometry may hold the first ones back and redo them
    imu_from_lidar: Pose | None = None
    lever_is_known: bool = True  # False if the lever arm is unknown, and only the extrinsic rotation is given
    lidars: int = 1  # merged into each scan
    elevation_correction: float = 0.0  # radians to add to every beam's elevation, if the unit is known to need it


class Scan(Message):
    """Holds the points of one LiDAR sweep."""

    stamp: Stamp  # of the sweep's last point
    points: Points  # (N, 3), metres, in the LiDAR frame
    intensity: PerPoint | None = None  # (N,), from 0 to 1
    offsets: PerPoint | None = None  # (N,), seconds from the stamp, so at most 0; None if already deskewed
    stamp_if_deskewed: Stamp | None = None  # set if the offsets are a guess: the scan may be deskewed already

    @model_validator(mode="after")
    def _one_value_per_point(self) -> Self:
        if len(self.points) > SCAN_POINTS:
            raise ValueError(f"a scan may have {SCAN_POINTS:,} points, not {len(self.points):,}")
        if self.offsets is not None and self.offsets.min(initial=0) < -_LONGEST_SWEEP:
            raise ValueError("offsets are seconds within one sweep")
        if any(values is not None and len(values) != len(self.points) for values in (self.intensity, self.offsets)):
            raise ValueError("intensity and offsets need one value for each point")
        return self


class Imu(Message):
    """Holds one or more IMU samples, in the IMU's frame."""

    stamps: Stamps  # (N,), nanoseconds
    acceleration: Vectors  # (N, 3), m/s^2 of specific force, which points up at rest
    angular_velocity: Vectors  # (N, 3), rad/s

    @model_validator(mode="after")
    def _one_row_per_sample(self) -> Self:
        if not len(self.stamps) == len(self.acceleration) == len(self.angular_velocity):
            raise ValueError("acceleration and angular_velocity need one row for each stamp")
        return self


class Wheels(Message):
    """Holds the velocity that wheel odometry measured at one time, in the frame of the vehicle's base.

    Odometry estimates its scale, and where the base is. A reader does not make this message: it gives a `WheelSample`
    under the sensor name `WHEELS`, with both the twist and the pose of its source, since some drivers fill only one.
    """

    stamp: Stamp
    speed: float  # m/s forwards, negative in reverse
    lateral_speed: float = 0.0  # m/s to the left, which only a holonomic base has


class Fix(Message):
    """Holds one GNSS position, on WGS 84."""

    stamp: Stamp
    latitude: float = Field(ge=-90, le=90)  # degrees
    longitude: float = Field(ge=-180, le=360)  # degrees
    altitude: float  # metres
    sigma: Vector  # metres east, north and up
    antenna: Vector = Field(default_factory=lambda: np.zeros(3))  # metres, in the LiDAR frame

    @property
    def has_altitude(self) -> bool:
        return bool(self.sigma[2] < NO_ALTITUDE_SIGMA)


class EndOfInput(Message):
    """Says that the input has ended, and what ingest found wrong with it."""

    warnings: list[str] = Field(default_factory=list)
    problems: list[Problem] = Field(default_factory=list)
