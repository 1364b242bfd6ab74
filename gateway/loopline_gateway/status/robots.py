"""Describes a robot in the same terms on its own gateway and on the server's."""

import time
from typing import Literal

from pydantic import BaseModel, Field

from loopline_gateway.thresholds import GATEWAY
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import RobotRecord, Tracking
from loopline_shared.messages.status import LinkState, Sensor

ShownLink = Literal[LinkState, "stopped", "unknown"]


class RobotStatus(BaseModel):
    """Describes one robot. All but its link and its age are as it last reported them."""

    robot: str
    link: ShownLink = Field(description="`stopped` if odometry was stopped; `unknown` on a robot without odometry.")
    cause: str = Field(description="Why the link is not connected.")
    age: float | None = Field(default=None, description="Seconds since its odometry was last heard; null if never.")
    spool_records: int = Field(default=0, description="Keyframes and ends of runs that wait for the server.")
    spool_bytes: int = 0
    sensor_rates: dict[Sensor, float] = Field(default={}, description="Hz, as they reach odometry.")
    tracking: Tracking | None = Field(default=None, description="Null while no scans are tracked.")
    odometry: dict[str, float] = Field(default={}, description="That service's counters.")
    ingest: dict[str, float] = Field(default={}, description="That service's counters.")


def robot_status(record: RobotRecord, *, on_robot: bool) -> RobotStatus:
    beat, report = record.heartbeat, record.heartbeat.report
    age = max(to_seconds(time.time_ns() - beat.received), 0.0)
    link, cause = _link(record, age, on_robot=on_robot)
    return RobotStatus(
        robot=record.robot,
        link=link,
        cause=cause,
        age=age,
        spool_records=round(beat.counters.get("spool_records", 0)),
        spool_bytes=round(beat.counters.get("spool_bytes", 0)),
        sensor_rates=report.sensor_rates if report else {},
        tracking=report.tracking if report else record.tracking,
        odometry=beat.counters,
        ingest=report.ingest if report else {},
    )


def _link(record: RobotRecord, age: float, *, on_robot: bool) -> tuple[ShownLink, str]:
    report = record.heartbeat.report
    if record.refusal:
        return "refused", record.refusal
    if record.heartbeat.state == "stopped":
        return "stopped", "odometry was stopped"
    if age > GATEWAY.silent_robot_seconds:
        return ("unknown", "odometry is not reporting") if on_robot else ("silent", "nothing is heard from it")
    # A report that has reached the server disproves what it says of an outage.
    if report and (on_robot or report.link == "unacknowledged"):
        return report.link, report.cause
    return "connected", ""
