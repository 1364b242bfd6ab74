"""Keeps up with a live ROS 2 graph: its topics, its TF tree and its clock."""

import time
from collections.abc import Callable
from typing import NamedTuple

from loopline_ingest.recording import Notes
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import LoggedMessage, Topic
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.live.dds import DdsParticipant
from loopline_ingest.ros.live.thresholds import GRAPH
from loopline_ingest.ros.topics import OWN_TOPICS
from loopline_shared.arrays import Array

INITIAL_POSE = Topic("/initialpose", "geometry_msgs/PoseWithCovarianceStamped", False, 0)
_CLOCK = Topic("/clock", "rosgraph_msgs/Clock", False, 0)

Links = list[tuple[int, str, str, Array]]  # as decode_transforms gives them


class RosGraph:
    """Discovers topics for as long as it is polled. It is for one thread, but any may publish by `participant`."""

    def __init__(self, domain_id: int, notes: Notes) -> None:
        self.participant = DdsParticipant(domain_id)
        self.frames = FrameTree()
        self.advertised: list[Topic] = []  # the topics of others, whether or not they send
        self.newest: dict[Topic, bytes] = {}  # the last message of each topic that has sent one
        self.on_transforms: Callable[[Links, bool], None] | None = None  # is also told whether the tree changed
        self._notes = notes
        self._clock = _ArrivalClock()
        self._next_discovery = 0.0

    def poll(self, is_wanted: Callable[[Topic], bool]) -> list[LoggedMessage]:
        """Waits briefly, and returns the new messages of TF and of the topics that are wanted."""
        if time.monotonic() > self._next_discovery:
            self._next_discovery = time.monotonic() + GRAPH.discovery_poll
            self.participant.discover()
            others = (topic for topic in self.participant.topics if not topic.name.startswith(OWN_TOPICS))
            self.advertised = sorted(others, key=lambda topic: topic.name)  # another Loopline's cloud is no sensor
            wanted = {topic for topic in self.advertised if topic.type in decoding.TF_TYPES or is_wanted(topic)}
            # `ros2 topic pub --once` sends as soon as it has any subscriber, so that one cannot wait to be discovered.
            self.participant.subscribe(wanted | {INITIAL_POSE, _CLOCK})
        taken = self.participant.take(GRAPH.discovery_poll)
        for topic, data in taken:
            self.newest[topic] = data
            try:
                if topic == _CLOCK:
                    self._clock.add(decoding.decode_clock(topic, data))
                elif topic.type in decoding.TF_TYPES:
                    self._add_transforms(decoding.decode_transforms(topic, data), topic.name.endswith("static"))
            except ValueError as error:
                self._notes.skip(f"unreadable messages on {topic.name}", error)
        now = self._clock.now()
        return [LoggedMessage(now, topic.name, data) for topic, data in taken]

    def _add_transforms(self, links: Links, is_static: bool) -> None:
        changes = [self.frames.add(parent, child, pose, static=is_static) for _, parent, child, pose in links]
        if self.on_transforms:
            self.on_transforms(links, any(changes))


class RosConnection(NamedTuple):
    """What is needed to publish results into the ROS graph that the sensors came from."""

    graph: RosGraph
    lidar_frame: str


class _ArrivalClock:
    """Tells this host's time in ns, and from the first /clock on runs at the simulation's pace. It never goes back.

    Sensors' clocks are compared by arrival times, so a simulation that is slow or paused must not seem to drift.
    """

    def __init__(self) -> None:
        self._simulated: int | None = None
        self._now = 0

    def add(self, simulated: int) -> None:
        self._now = time.time_ns() if self._simulated is None else self._now + max(simulated - self._simulated, 0)
        self._simulated = simulated

    def now(self) -> int:
        return time.time_ns() if self._simulated is None else self._now
