"""Defines the messages between a robot and the map server."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from loopline_shared.arrays import Array, Plane, Pose, PoseMatrix, Poses, Reals, Stamps, Vector, shaped
from loopline_shared.limits import GROUND_REACH, LONGEST_REACH
from loopline_shared.messages.cloud import PackedCloud
from loopline_shared.messages.localization import Localization, OnBoardPlacement
from loopline_shared.messages.problems import Problem
from loopline_shared.messages.sensors import Fix, Stamp
from loopline_shared.messages.wire import Message

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"  # safe in keys, paths and pages
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
RecordNumber = Annotated[int, Field(ge=-1, lt=2**48)]  # in a robot's spool; -1 is before the first
Tracking = Literal["good", "degenerate", "coasting"]


class FromRun(Message):
    """Is the base of messages that belong to a run, which is one unbroken stretch of one robot's odometry."""

    map: Name
    robot: Name
    run: Name

    @property
    def run_id(self) -> str:
        return f"{self.robot}/{self.run}"

    @property
    def ids(self) -> dict[str, Any]:
        return {"map": self.map, "robot": self.robot, "run": self.run}


class Keyframe(FromRun):
    """Holds one node of the pose graph: its pose, its cloud, and what was measured since the previous keyframe."""

    index: int = Field(ge=0, lt=2**48)  # within the run
    stamp: Stamp
    odom_from_lidar: Pose
    motion_covariance: PoseMatrix  # of the motion since the run's previous keyframe
    up: Vector | None  # a unit vector against gravity, in the LiDAR frame
    up_sigma: float = 0.0  # radians
    up_epoch: int = 0  # rises when the extrinsic rotation proves wrong, and with it the run's earlier `up`s
    ground: Plane | None = None  # in the LiDAR frame
    reach: float = Field(default=GROUND_REACH, ge=GROUND_REACH, le=LONGEST_REACH)  # metres to which its cloud is used
    is_guest: bool = False  # it belongs to a localization-only run, and never becomes part of the map
    hint: tuple[float, float] | None = None  # x and y in the map, in metres, near which a localization-only run began
    placement: OnBoardPlacement | None = None  # of a run that localizes on board; the server then does not search
    cpu_seconds: float = 0.0  # spent on its scans
    degenerate_scans: int = 0
    coasting_scans: int = 0
    fixes: list[Fix] = Field(default_factory=list)
    scan_stamps: Stamps  # (N,), nanoseconds: every scan since the previous keyframe; the last is this one
    scan_poses: Poses  # (N, 4, 4): their odom_from_lidar
    cloud: PackedCloud | None  # deskewed, in the LiDAR frame; None if a full spool dropped it

    @model_validator(mode="after")
    def _lengths_agree(self) -> Self:
        if not 0 < len(self.scan_stamps) == len(self.scan_poses):
            raise ValueError("a keyframe needs a pose for each scan")
        return self

    @property
    def range_scale(self) -> float:
        """Returns the factor by which to multiply ranges that were chosen for a ground vehicle."""
        return self.reach / GROUND_REACH

    def without_cloud(self) -> Self:
        return self.model_copy(update={"cloud": None})


class Calibration(Message):
    """Holds what odometry has estimated of the sensors, so that their scans can be placed again."""

    imu_from_lidar: Pose
    time_offset: float  # seconds: the IMU's clock minus the LiDAR's
    is_deskewed: bool  # scans whose point times are a guess turned out to be deskewed already
    beam_table: Annotated[Array, shaped(np.uint8, -1)]  # the beam of each sine of elevation, evenly from -1 to 1
    beam_sines: Reals  # of each beam's elevation, rising
    beam_intrinsics: Reals  # of equation 7 in docs/estimator.md


class EndOfRun(FromRun):
    """Closes a run, with its totals and what odometry found wrong."""

    input_ended: bool  # else tracking was lost, and another run follows
    scans: int
    cpu_seconds: float
    warnings: list[str]
    problems: list[Problem] = Field(default_factory=list)
    calibration: Calibration | None = None  # None from earlier releases


class SpoolRange(Message):
    """Says where a batch stands among the numbered records of a robot's spool."""

    map: Name
    robot: Name
    spool: Name  # random, and new whenever the numbers may begin again
    after: RecordNumber  # the newest that was acknowledged; a store that lacks it takes nothing of this batch
    last: RecordNumber  # the batch's newest
    follows_gap: bool = False  # the store lacks earlier records, which the robot no longer has


class Upload(Message):
    """Carries a batch of keyframes. One batch is in flight at a time, so a run's keyframes arrive in order."""

    batch: int
    keyframes: list[Keyframe]
    ends: list[EndOfRun]
    range: SpoolRange | None = None  # None from earlier releases


class Ack(Message):
    """Confirms that a batch is on the server's disk, unless `stored` is less than the `after` of its range."""

    batch: int
    stored: RecordNumber | None = None  # the spool's newest record in the store; None if either side is older


class LivePose(FromRun):
    """Holds a robot's newest pose and its tracking state."""

    stamp: Stamp
    odom_from_lidar: Pose
    covariance: PoseMatrix  # against the local map
    velocity: Vector  # m/s, in the odom frame
    tracking: Tracking
    angular_velocity: Vector = Field(default_factory=lambda: np.zeros(3))  # rad/s, in the LiDAR frame
    localization: Localization | None = None  # from a robot that localizes on board; it overrules any Correction
    received: Stamp = 0  # by the map server's clock
