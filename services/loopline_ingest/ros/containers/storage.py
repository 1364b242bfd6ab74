"""Defines topics and their messages, and the interface that the bag containers share."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

Buffer = bytes | memoryview


@dataclass(frozen=True)
class Topic:
    """A topic's name, message type and size."""

    name: str
    type: str  # without "/msg": sensor_msgs/Imu
    ros1: bool  # how its messages are serialised; else CDR
    count: int  # 0 if it is live


class LoggedMessage(NamedTuple):
    """One serialised message of a topic."""

    time: int  # ns, when the recorder received it
    topic: str
    data: Buffer


class Container(Protocol):
    """A bag of serialised ROS messages."""

    topics: list[Topic]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        """Yields the topics' messages in the order of log time."""


def short_type(name: str) -> str:
    return name.replace("/msg/", "/")
