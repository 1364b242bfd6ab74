"""What readers give, what ingest makes of it, and its notes on what it chose and what was wrong."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.messages import Fix, Problem, Rig, Scan

log = logging.getLogger("ingest")


class RawCloud(NamedTuple):
    stamp: int
    fields: Array  # structured, one row for each point


class ImuSample(NamedTuple):
    """Lighter than an Imu message; samples are batched before they are sent."""

    stamp: int
    acceleration: tuple[float, float, float]
    angular_velocity: tuple[float, float, float]


Raw = RawCloud | ImuSample | Fix
Reading = Scan | ImuSample | Fix
LIDAR, IMU, GNSS = "LiDAR", "IMU", "GNSS"


class Arrival(NamedTuple):
    time: int  # when the recorder or this host got it
    sensor: str  # IMU, GNSS, or a LiDAR's name
    data: Raw


@dataclass
class Feed:
    """A source as it is: in its own units, on its own clocks."""

    arrivals: Iterable[Arrival | None]  # None while a live source is idle
    scan_count: int  # 0 if not known
    has_imu: bool
    lidars: dict[str, Array | None] = field(
        default_factory=lambda: {LIDAR: None}
    )  # the first's frame from each other's
    rig: Rig = field(default_factory=Rig)
    mount_source: str = "the recording"  # where imu_from_lidar is, or should have been
    lidar_from_antenna: Array | None = None
    has_real_stamps: bool = True  # and not just file numbers
    is_deskewed: bool = False  # known from the format
    is_moved_back: bool = False  # from a fixed frame, and so deskewed whatever time field is left
    link: Any = None  # a live ROS graph that results can be published to


@dataclass
class Recording:
    """A source in SI units, on one clock."""

    rig: Rig
    scan_count: int
    has_imu: bool
    readings: Iterator[Reading | None]  # lazy, and roughly in time order
    link: Any = None


class Choice(NamedTuple):
    finding: str
    override: str  # the setting that changes it


class Notes:
    def __init__(self) -> None:
        self.choices: dict[str, Choice] = {}
        self.skipped: Counter[str] = Counter()
        self.problems: dict[str, Problem] = {}  # by code
        self._first_cause: dict[str, str] = {}
        self._warnings: list[str] = []

    def chose(self, subject: str, finding: str, override: str = "") -> None:
        self.choices[subject] = Choice(finding, override)
        log.info("%s: %s", subject, finding)

    def warn(self, warning: str) -> None:
        """A cause, then after a semicolon what was done or can be."""
        if warning not in self._warnings and len(self._warnings) < 100:
            self._warnings.append(warning)
            log.warning(warning)

    def doubt(self, problem: Problem) -> None:
        """Records a fault that was not corrected, and so counts in the verdict. It replaces one with its code."""
        if problem.code not in self.problems:
            log.warning(problem.message)
        self.problems[problem.code] = problem

    def skip(self, what: str, cause: object) -> None:
        """Counts a dropped reading; `what` is a plural such as 'unreadable scans'."""
        if what not in self.skipped:
            self._first_cause[what] = str(cause).splitlines()[0][:300]
            log.warning("skipping %s: %s", what, self._first_cause[what])
        self.skipped[what] += 1

    @property
    def warnings(self) -> list[str]:
        counted = (f"skipped {what}: {n} (the first: {self._first_cause[what]})" for what, n in self.skipped.items())
        return [*self._warnings, *counted]


def missing_extra(what: str) -> InputError:
    return InputError(f"{what} needs the sensors extra. In Loopline's folder, run: pip install '.[sensors]'")
