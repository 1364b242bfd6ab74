"""Converts robots' statuses into Prometheus gauges. Every label but the robot's name has a fixed set of values."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, get_args

from prometheus_client.core import GaugeMetricFamily

from loopline_gateway.status.robots import RobotStatus, ShownLink
from loopline_shared.messages import Tracking


class _Sample(NamedTuple):
    name: str
    meaning: str
    value: float
    labels: dict[str, str]


def robot_metrics(robots: Iterable[RobotStatus]) -> list[GaugeMetricFamily]:
    families: dict[str, GaugeMetricFamily] = {}
    for robot in robots:
        for name, meaning, value, labels in _samples(robot):
            if name not in families:
                families[name] = GaugeMetricFamily(f"loopline_robot_{name}", meaning, labels=["robot", *labels])
            families[name].add_metric([robot.robot, *labels.values()], value)
    return list(families.values())


def _samples(robot: RobotStatus) -> Iterator[_Sample]:
    for state in get_args(ShownLink):
        yield _Sample("link", "1 for the state that the link is in", robot.link == state, {"state": state})
    if robot.age is None:
        return
    yield _Sample("age_seconds", "since its odometry was last heard", robot.age, {})
    yield _Sample("spool_records", "records that wait for the server", robot.spool_records, {})
    yield _Sample("spool_bytes", "their size on disk", robot.spool_bytes, {})
    for state in get_args(Tracking):
        yield _Sample("tracking", "1 for the state that tracking is in", robot.tracking == state, {"state": state})
    for sensor, rate in robot.sensor_rates.items():
        yield _Sample("sensor_hertz", "readings that reach odometry in a second", rate, {"sensor": sensor})
    for service, counters in (("odometry", robot.odometry), ("ingest", robot.ingest)):
        for name, value in counters.items():
            yield _Sample(f"{service}_{name}", f"{service}: {name.replace('_', ' ')}", value, {})
