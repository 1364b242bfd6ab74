"""Defines what readers produce, what ingest converts it to, and the notes on its choices and the input's faults."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

from loopline_ingest.thresholds import STREAMING
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.messages import Fix, Problem, Rig, Scan, Wheels

log = logging.getLogger("ingest")


class RawCloud(NamedTuple):
    """A point cloud with the source's own fields and units."""

    stamp: int  # ns, on the sensor's clock
    fields: Array  # (N,) structured, one row for each point


class ImuSample(NamedTuple):
    """One IMU measurement, in the IMU frame. Samples are batched into Imu messages before they are sent."""

    stamp: int
    acceleration: tuple[float, float, float]  # m/s2 in a Recording; the source's unit in a Feed
    angular_velocity: tuple[float, float, float]  # rad/s in a Recording; the source's unit in a Feed


class WheelSample(NamedTuple):
    """One reading of wheel odometry, with the fields of nav_msgs/Odometry. Its values need not be finite."""

    stamp: int
    speed: float  # m/s forwards: twist.twist.linear.x
    lateral_speed: float = 0.0  # m/s to the left: twist.twist.linear.y
    position: tuple[float, float, float] | None = None  # metres, of the base in the wheels' own odom frame
    orientation: tuple[float, float, float, float] | None = None  # x, y, z, w, of the base in that frame


Raw = RawCloud | ImuSample | WheelSample | Fix
Reading = Scan | ImuSample | Wheels | Fix
LIDAR, IMU, WHEELS, GNSS = "LiDAR", "IMU", "wheel odometry", "GNSS"


class Arrival(NamedTuple):
    """A raw reading with its sensor and the time at which it was received."""

    time: int  # ns, on the clock of the recorder or of this host
    sensor: str  # IMU, WHEELS, GNSS, or a LiDAR's name
    data: Raw


@dataclass
class Feed:
    """A source as a reader gives it: in its own units and on its own clocks."""

    arrivals: Iterable[Arrival | None]  # None while a live source is idle
    scan_count: int  # 0 if not known
    has_imu: bool
    # By name, (4, 4) main_from_lidar in metres. The main LiDAR comes first and has None.
    lidars: dict[str, Array | None] = field(default_factory=lambda: {LIDAR: None})
    rig: Rig = field(default_factory=Rig)
    extrinsics_source: str = "the recording"  # where imu_from_lidar was found or looked for, for messages
    lidar_from_antenna: Array | None = None  # (4, 4), metres
    has_real_stamps: bool = True  # False if stamps are made from file numbers
    is_deskewed: bool = False  # known from the format
    was_in_fixed_frame: bool = False  # such scans are already deskewed, even if they still have a time field
    ros_connection: Any = None  # a RosConnection, for publishing results to a live ROS graph


@dataclass
class Recording:
    """A source converted to SI units and to one clock."""

    rig: Rig
    scan_count: int
    has_imu: bool
    readings: Iterator[Reading | None]  # lazy, and roughly in time order
    ros_connection: Any = None  # as in Feed
    clock_offset: int = 0  # ns that are now added to the main LiDAR's stamps; it changes when they jump


PacketFault = Literal["unknown", "unreadable", "unused", "repeated", "late", "lost"]


class Choice(NamedTuple):
    """One thing that ingest inferred about the input, as `loopline doctor` shows it."""

    finding: str
    override: str  # the setting that changes it


class Notes:
    """Collects what ingest inferred, warned of, skipped and could not correct, for the log and the summary."""

    def __init__(self) -> None:
        self.choices: dict[str, Choice] = {}
        self.skipped: Counter[str] = Counter()
        self.packets = {f"{fault}_packets": 0 for fault in get_args(PacketFault)}  # as the heartbeat names them
        self._packet_kinds: Counter[str] = Counter()  # by fault
        self.problems: dict[str, Problem] = {}  # by code
        self._first_cause: dict[str, str] = {}
        self._warnings: list[str] = []

    def chose(self, subject: str, finding: str, override: str = "") -> None:
        """Records what was inferred about `subject`. `override` names the setting that changes it."""
        self.choices[subject] = Choice(finding, override)
        log.info("%s: %s", subject, finding)

    def warn(self, warning: str) -> None:
        """Records a warning once. It gives the cause and, after a semicolon, what was done or can be done."""
        if warning not in self._warnings and len(self._warnings) < STREAMING.max_warnings:
            self._warnings.append(warning)
            log.warning(warning)

    def report_problem(self, problem: Problem) -> None:
        """Records an uncorrected fault, which counts in the verdict. It replaces any with the same code."""
        if problem.code not in self.problems:
            log.warning(problem.message)
        self.problems[problem.code] = problem

    def skip(self, what: str, cause: object, count: int = 1) -> None:
        """Counts a dropped reading; `what` is a plural such as 'unreadable scans'."""
        if what not in self.skipped:
            self._first_cause[what] = str(cause).splitlines()[0][: STREAMING.max_cause_length]
            log.warning("skipping %s: %s", what, self._first_cause[what])
        self.skipped[what] += count

    def skip_packets(self, fault: PacketFault, what: str, cause: object, count: int = 1) -> None:
        """Counts packets under `what`, and under their fault for the heartbeat."""
        if what not in self.skipped:
            self._packet_kinds[fault] += 1
            if self._packet_kinds[fault] > STREAMING.max_packet_kinds:
                what, cause = f"further {fault} packets", f"{what}: {cause}"
        self.packets[f"{fault}_packets"] += count
        self.skip(what, cause, count)

    @property
    def warnings(self) -> list[str]:
        skipped = dict(self.skipped)  # a receiving thread may add to it
        counted = (f"skipped {what}: {n} (the first: {self._first_cause[what]})" for what, n in skipped.items())
        return [*self._warnings, *counted]


def missing_extra(what: str, extra: str = "sensors") -> InputError:
    return InputError(f"{what} needs the {extra} extra. In Loopline's folder, run: pip install '.[{extra}]'")
