"""Makes Prometheus gauges. Of a robot's, every label but its name has a fixed set of values."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, get_args

from prometheus_client.core import GaugeMetricFamily

from loopline_gateway.status.robots import RobotStatus, ShownLink
from loopline_shared.messages import Tracking


class Sample(NamedTuple):
    """Holds one value of a gauge. All samples of one name have the same names of labels."""

    name: str
    meaning: str
    value: float
    labels: dict[str, str]


def gauges(prefix: str, samples: Iterable[Sample]) -> list[GaugeMetricFamily]:
    """Gathers the samples of each name in a family, which is called by the prefix and that name."""
    families: dict[str, GaugeMetricFamily] = {}
    for name, meaning, value, labels in samples:
        if name not in families:
            families[name] = GaugeMetricFamily(prefix + name, meaning, labels=list(labels))
        families[name].add_metric(list(labels.values()), value)
    return list(families.values())


def robot_metrics(robots: Iterable[RobotStatus]) -> list[GaugeMetricFamily]:
    named = (each._replace(labels={"robot": robot.robot} | each.labels) for robot in robots for each in _samples(robot))
    return gauges("loopline_robot_", named)


def _samples(robot: RobotStatus) -> Iterator[Sample]:
    for state in get_args(ShownLink):
        yield Sample("link", "1 for the state that the link is in", robot.link == state, {"state": state})
    if robot.age is None:
        return
    yield Sample("age_seconds", "since its odometry was last heard", robot.age, {})
    yield Sample("spool_records", "records that wait for the server", robot.spool_records, {})
    yield Sample("spool_bytes", "their size on disk", robot.spool_bytes, {})
    for state in get_args(Tracking):
        yield Sample("tracking", "1 for the state that tracking is in", robot.tracking == state, {"state": state})
    for sensor, rate in robot.sensor_rates.items():
        yield Sample("sensor_hertz", "readings that reach odometry in a second", rate, {"sensor": sensor})
    for service, counters in (("odometry", robot.odometry), ("ingest", robot.ingest)):
        for name, value in counters.items():
            yield Sample(f"{service}_{name}", f"{service}: {name.replace('_', ' ')}", value, {})
