"""Defines what services and robots report about themselves, and the map server's answer."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from loopline_shared.messages.sensors import Stamp
from loopline_shared.messages.uplink import Name, Tracking
from loopline_shared.messages.wire import Message

LinkState = Literal["connecting", "connected", "unreachable", "silent", "refused", "unacknowledged"]
Sensor = Literal["lidar", "imu", "wheels", "gnss"]
Counters = Annotated[dict[Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")], float], Field(max_length=40)]
Cause = Annotated[str, Field(max_length=300)]


class Link(NamedTuple):
    """Gives the state of a robot's link to the map server, and its cause in words."""

    state: LinkState
    cause: str = ""


class RobotReport(Message):
    """Says how a robot is doing. It rides on odometry's heartbeat, where an earlier release's server ignores it."""

    robot: Name
    link: LinkState
    cause: Cause = ""
    sensor_rates: dict[Sensor, float] = Field(default_factory=dict)  # Hz, of each sensor that has ever sent
    tracking: Tracking | None = None  # None while no scans are tracked
    ingest: Counters = Field(default_factory=dict)


class Heartbeat(Message):
    """Reports that one instance of a service is alive, with its counters."""

    service: Name
    instance: Name
    state: Literal["ready", "finished", "stopped"]
    counters: Counters = Field(default_factory=dict)
    received: Stamp = 0
    report: RobotReport | None = None  # only from odometry, and not from earlier releases


class HeartbeatAck(Message):
    """Answers a heartbeat that has a report, once it is stored. So only a robot that knows this kind gets one."""

    refusal: Cause = ""  # why the robot's poses and keyframes are not taken


class RobotRecord(Message):
    """Holds the last that a map server heard of a robot."""

    robot: Name
    key: bytes = b""  # its public key, by which a later refusal is put down to it
    heartbeat: Heartbeat  # odometry's, with the time at which it was received
    tracking: Tracking | None = None  # of its last pose, for a robot that sends no report
    refusal: Cause = ""
