"""Chooses the LiDAR, IMU and GNSS topics."""

from collections.abc import Sequence

from loopline_ingest.ros.decoding import CLOUD_TYPES
from loopline_ingest.ros.storage import Topic
from loopline_shared.errors import InputError


def choose_lidar(topics: Sequence[Topic], wanted: str | None, bag_name: str) -> Topic:
    candidates = _candidates(topics, CLOUD_TYPES, wanted, "input.lidar_topic")
    if not candidates:
        raise InputError(
            f"{bag_name} has no LiDAR: none of its topics is a PointCloud2 or a Livox CustomMsg. "
            f"It has: {_listed(topics)}"
        )
    if len(candidates) > 1:
        raise InputError(
            f"{bag_name} has several point cloud topics: {_listed(candidates)}. "
            f"Choose one with --set input.lidar_topic={candidates[0].name}"
        )
    return candidates[0]


def choose_beside(
    lidar: Topic, topics: Sequence[Topic], types: Sequence[str], wanted: str | None, setting: str
) -> tuple[Topic | None, str]:
    """The topic in the LiDAR's own namespace, else the busiest; and words for the log."""

    def closeness(topic: Topic) -> tuple[int, int]:
        return topic.name.strip("/").split("/")[0] == lidar.name.strip("/").split("/")[0], topic.count

    candidates = sorted(_candidates(topics, types, wanted, setting), key=closeness, reverse=True)
    if not candidates:
        return None, "none"
    others = f"; {setting} can choose {', '.join(topic.name for topic in candidates[1:])}" if candidates[1:] else ""
    return candidates[0], _listed(candidates[:1]) + others


def _candidates(topics: Sequence[Topic], types: Sequence[str], wanted: str | None, setting: str) -> list[Topic]:
    fitting = [topic for topic in topics if topic.type in types]
    if wanted is None:
        return fitting
    if named := [topic for topic in fitting if topic.name.strip("/") == wanted.strip("/")]:
        return named
    raise InputError(f"{setting} is {wanted!r}, but the topics that would do are: {_listed(fitting)}")


def _listed(topics: Sequence[Topic]) -> str:
    return ", ".join(f"{topic.name} ({topic.type}, {topic.count} messages)" for topic in topics) or "none"
