"""Chooses the LiDAR, IMU, GNSS and wheel odometry topics."""

from collections.abc import Callable, Iterable, Sequence
from posixpath import commonpath

from loopline_ingest.ros.containers.storage import Topic
from loopline_ingest.ros.decoding import (
    CLOUD_TYPES,
    LIDAR_TYPES,
    ODOMETRY_TYPES,
    OUSTER_TYPES,
    PLANAR_TYPES,
    VELODYNE_TYPES,
    is_ouster_imu,
)
from loopline_shared.errors import InputError

OWN_TOPICS = "/loopline/"  # what Loopline publishes begins with this


def choose_lidars(
    topics: Sequence[Topic], wanted: str | None, source: str, on_one_rig: Callable[[list[Topic]], bool]
) -> list[Topic]:
    """Returns the LiDAR topics, the main one first. It prefers clouds to packets, and both to 2D scans."""
    packets = [topic for topic in topics if topic.type in VELODYNE_TYPES + OUSTER_TYPES and not is_ouster_imu(topic)]
    clouds = [topic for topic in topics if topic.type in CLOUD_TYPES]
    planar = [topic for topic in topics if topic.type in PLANAR_TYPES]
    named = [
        _candidates(clouds + packets + planar, LIDAR_TYPES, name.strip(), "input.lidar_topic")[0]
        for name in (wanted or "").split(",")
        if name
    ]
    chosen = named or sorted(clouds or packets or planar, key=lambda topic: topic.name)
    if not chosen:
        raise InputError(
            f"{source} has no LiDAR: no topic holds point clouds, laser scans or LiDAR packets. "
            f"It has: {listed(topics)}"
        )
    if len(chosen) > 1 and not on_one_rig(chosen):
        raise InputError(
            f"{source} has several LiDAR topics, and static TF does not show them as separate sensors of one rig: "
            f"{listed(chosen)}. Choose one with --set input.lidar_topic={chosen[0].name}"
        )
    return chosen


def choose_beside(
    lidar: Topic, topics: Sequence[Topic], types: Sequence[str], wanted: str | None, setting: str
) -> tuple[Topic | None, str]:
    """Returns the topic in the LiDAR's own namespace, or else the busiest, and a description for the log."""

    def closeness(topic: Topic) -> tuple[int, int]:
        return topic.name.strip("/").split("/")[0] == lidar.name.strip("/").split("/")[0], topic.count

    candidates = sorted(_candidates(topics, types, wanted, setting), key=closeness, reverse=True)
    if not candidates:
        return None, "none"
    others = f"; there is also {', '.join(topic.name for topic in candidates[1:])}" if candidates[1:] else ""
    return candidates[0], listed(candidates[:1]) + others


def nearest_first(lidar: Topic, topics: Iterable[Topic]) -> list[Topic]:
    """Sorts topics by how much namespace they share with the LiDAR's, so that its own come before another's."""
    return sorted(topics, key=lambda topic: -len(commonpath([lidar.name.strip("/"), topic.name.strip("/")])))


def choose_wheels(topics: Sequence[Topic], wanted: str | None) -> tuple[Topic | None, str]:
    """Returns the topic that is named, and a description for the log, which is empty if no topic would do.

    It never guesses: ground truth, GNSS and other SLAM systems publish the same type.
    """
    refuse_own_odometry(wanted)
    others = [topic for topic in topics if not topic.name.startswith(OWN_TOPICS)]
    candidates = _candidates(others, ODOMETRY_TYPES, wanted, "input.wheel_topic")
    if wanted:
        return candidates[0], listed(candidates[:1])
    names = ", ".join(topic.name for topic in candidates)
    return None, names and f"not used; if one of these comes from the wheels, name it: {names}"


def refuse_own_odometry(wanted: str | None) -> None:
    if wanted and f"/{wanted.strip('/')}".startswith(OWN_TOPICS):
        raise InputError(f"input.wheel_topic is {wanted!r}, which is Loopline's own estimate; name the wheels' topic")


def is_named(topic: Topic, wanted: str) -> bool:
    return topic.name.strip("/") == wanted.strip().strip("/")


def _candidates(topics: Sequence[Topic], types: Sequence[str], wanted: str | None, setting: str) -> list[Topic]:
    fitting = [topic for topic in topics if topic.type in types]
    if wanted is None:
        return fitting
    if named := [topic for topic in fitting if is_named(topic, wanted)]:
        return named
    raise InputError(f"{setting} is {wanted!r}, but the topics that would do are: {listed(fitting)}")


def listed(topics: Sequence[Topic]) -> str:
    return ", ".join(f"{topic.name} ({topic.type}, {_size_of(topic)})" for topic in topics) or "none"


def _size_of(topic: Topic) -> str:
    return f"{topic.count} messages" if topic.count else "live"
