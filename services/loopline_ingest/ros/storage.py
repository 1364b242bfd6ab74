"""What the three bag containers have in common."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

Buffer = bytes | memoryview


@dataclass(frozen=True)
class Topic:
    name: str
    type: str  # without "/msg": sensor_msgs/Imu
    ros1: bool  # how its messages are serialised; else CDR
    count: int  # 0 if it is live


class Logged(NamedTuple):
    time: int  # when the recorder got it
    topic: str
    data: Buffer


class Container(Protocol):
    topics: list[Topic]

    def read(self, topics: Collection[str]) -> Iterator[Logged | None]:
        """In the order of log time. A live source gives None while it is idle."""


def short_type(name: str) -> str:
    return name.replace("/msg/", "/")
