"""Defines topics and their messages, and the interface that the bag containers share."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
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


def in_log_order(chunks: Iterable[tuple[int, Iterable[LoggedMessage]]]) -> Iterator[LoggedMessage]:
    """Merges the messages of chunks, which may overlap in time. Each comes with its first time, and in that order."""
    waiting: list[LoggedMessage] = []
    time_of = itemgetter(0)
    for start, messages in chunks:
        due = bisect_left(waiting, start, key=time_of)
        yield from waiting[:due]
        waiting = sorted([*waiting[due:], *messages], key=time_of)
    yield from waiting


def short_type(name: str) -> str:
    return name.replace("/msg/", "/")
