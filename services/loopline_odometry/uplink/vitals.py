"""Measures what a robot reports of itself: its sensors' rates, and how it is tracking."""

import time
from collections import Counter, deque
from collections.abc import Callable

from loopline_odometry.uplink.thresholds import VITALS
from loopline_shared.messages import Fix, Heartbeat, Imu, LivePose, RobotReport, Scan, Tracking, Wheels
from loopline_shared.messages.status import Link, Sensor
from loopline_shared.messages.wire import Message

_SENSORS: dict[type, Sensor] = {Scan: "lidar", Imu: "imu", Wheels: "wheels", Fix: "gnss"}


class Vitals:
    """Counts readings as they reach odometry, by this host's clock. One thread uses it."""

    def __init__(self, robot: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._robot, self._clock = robot, clock
        self._readings: Counter[Sensor] = Counter({"lidar": 0})
        self._earlier = deque([(clock(), self._readings.copy())])  # the counts at each report within the window
        self._tracking: Tracking | None = None
        self._tracked_at = 0.0
        self._ingest: dict[str, float] = {}

    def note(self, message: Message) -> None:
        """Takes a reading, a scan's pose or ingest's heartbeat, and ignores anything else."""
        if sensor := _SENSORS.get(type(message)):
            self._readings[sensor] += len(message.stamps) if isinstance(message, Imu) else 1
        elif isinstance(message, LivePose):
            self._tracking, self._tracked_at = message.tracking, self._clock()
        elif isinstance(message, Heartbeat) and message.service == "ingest":
            self._ingest = message.counters

    def report(self, link: Link) -> RobotReport:
        now = self._clock()
        while len(self._earlier) > 1 and now - self._earlier[1][0] >= VITALS.rate_seconds:
            self._earlier.popleft()
        then, before = self._earlier[0]
        self._earlier.append((now, self._readings.copy()))
        seconds = max(now - then, VITALS.shortest_seconds)
        return RobotReport(
            robot=self._robot,
            link=link.state,
            cause=link.cause,
            sensor_rates={name: round((count - before[name]) / seconds, 2) for name, count in self._readings.items()},
            tracking=self._tracking if now - self._tracked_at < VITALS.rate_seconds else None,
            ingest=self._ingest,
        )
