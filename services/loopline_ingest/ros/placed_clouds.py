"""Clouds that are published in a frame such as odom: finds the LiDAR's frame, and moves them back through TF."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from loopline_ingest.fixed_frames.undoing import PosedCloud, are_placed, to_sensor_frame
from loopline_ingest.recording import LIDAR, Arrival, Notes, RawCloud
from loopline_ingest.ros import decoding
from loopline_ingest.ros.frames import FrameTree, Hop
from loopline_ingest.ros.storage import Buffer, Container, Topic
from loopline_ingest.ros.tf_history import TfHistory
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND, format_seconds

_WORLD = r"(^|[/_])(odom|odometry|map|world|earth|utm|enu|ned|global|init|origin|fixed)($|[/_\d])"
# Names that a LiDAR's frame may have, the likeliest first; then those of the body that carries it.
_LIDARS = (
    "lidar",
    "velodyne|vlp|livox|mid_?360|ouster|(^|/)os\\d?_|hesai|pandar|robosense",
    "laser|scan",
)
_BODIES = ("base_link|body|aft_mapped", "base|chassis|vehicle|robot|imu|sensor")
_BESIDE_LIDAR = "imu|base|mount|holder|optical"  # as in os_imu and velodyne_base_link
_PATIENCE = SECOND  # that a cloud waits for its transform
_MOST_WAITING = 1000  # clouds, should arrival times not advance
_LOOK_AHEAD = 120 * SECOND  # for the rig to move


def is_world(frame: str) -> bool:
    """By its name alone."""
    return bool(re.search(_WORLD, frame.lower()))


class Placement(NamedTuple):
    """How a topic's clouds hang above the LiDAR."""

    lidar_frame: str
    route: list[Hop]  # from the clouds' frame to the LiDAR's


def find_placement(bag: Container, topic: Topic, frame: str, frames: FrameTree, wanted: str | None) -> Placement | None:
    """None for clouds in a frame of the rig, and for those whose points show that they only bear a world's name."""
    if topic.type not in decoding.CLOUD_TYPES or (not wanted and not is_world(frame) and _is_rig(frame)):
        return None
    routes = {
        other: route
        for other, route in frames.routes_from(frame).items()
        if any(hop.static_pose is None for hop in route)
        and (wanted or is_world(frame) or (_is_rig(other) and all(hop.is_downward for hop in route)))
    }
    if wanted and (wanted := wanted.strip("/")) not in routes:
        raise InputError(
            f"input.lidar_frame is {wanted!r}, but the frames that /tf moves in {frame!r} are: "
            f"{', '.join(sorted(routes)) or 'none'}"
        )
    lidar_frame = wanted or min((other for other in routes if not is_world(other)), key=_rank, default=None)
    if lidar_frame is None:
        return None
    placement, is_named = Placement(lidar_frame, routes[lidar_frame]), bool(wanted) or is_world(frame)
    if not topic.count:  # a live topic cannot be read ahead
        return placement if is_named else None
    return placement if wanted or are_placed(_first_clouds(bag, topic, placement), if_unsure=is_named) else None


def tf_topics(bag: Container) -> list[Topic]:
    return [topic for topic in bag.topics if topic.type in decoding.TF_TYPES and not topic.name.endswith("static")]


class CloudPoses:
    """Pairs each cloud with the LiDAR's pose at its stamp. A cloud waits until TF has passed that."""

    def __init__(self, placement: Placement) -> None:
        self._history = TfHistory(placement.route)

    def hear(self, topic: Topic, data: Buffer) -> tuple[()]:
        """Takes a TF message, which gives no reading."""
        for transform in decoding.decode_transforms(topic, data):
            self._history.add(*transform)
        return ()

    def moved_back(self, arrivals: Iterable[Arrival | None], notes: Notes) -> Iterator[Arrival | None]:
        for arrival, pose in self.paired(arrivals):
            if arrival is None or not isinstance(cloud := arrival.data, RawCloud):
                yield arrival
            elif pose is None:
                notes.skip("scans in a fixed frame that /tf does not cover", f"at {format_seconds(cloud.stamp)}")
            else:
                try:
                    yield arrival._replace(data=RawCloud(cloud.stamp, to_sensor_frame(cloud.fields, pose)))
                except ValueError as error:
                    notes.skip("unreadable scans", error)

    def paired(self, arrivals: Iterable[Arrival | None]) -> Iterator[tuple[Arrival | None, Array | None]]:
        waiting: deque[Arrival] = deque()
        for arrival in arrivals:
            is_cloud = arrival is not None and isinstance(arrival.data, RawCloud)
            if arrival and is_cloud:
                waiting.append(arrival)
            while waiting and (
                arrival is None
                or self._history.has_reached(waiting[0].data.stamp)
                or arrival.time - waiting[0].time > _PATIENCE
                or len(waiting) > _MOST_WAITING
            ):
                cloud = waiting.popleft()
                yield cloud, self._history.pose_at(cloud.data.stamp)
            if not is_cloud:
                yield arrival, None
        yield from ((cloud, self._history.pose_at(cloud.data.stamp)) for cloud in waiting)


def _first_clouds(bag: Container, topic: Topic, placement: Placement) -> Iterator[PosedCloud]:
    poses, transforms = CloudPoses(placement), {each.name: each for each in tf_topics(bag)}

    def clouds() -> Iterator[Arrival]:
        began = None
        for message in filter(None, bag.read([topic.name, *transforms])):
            began = message.time if began is None else began
            if message.time - began > _LOOK_AHEAD:
                return
            with suppress(ValueError):  # counted when its turn comes
                if message.topic in transforms:
                    poses.hear(transforms[message.topic], message.data)
                else:
                    yield Arrival(message.time, LIDAR, decoding.decode_cloud(topic, message.data))

    for arrival, pose in poses.paired(clouds()):
        if arrival and pose is not None:
            yield PosedCloud(pose, lambda cloud=arrival.data: cloud.fields)  # type: ignore[misc]


def _is_rig(frame: str) -> bool:
    return _rank(frame)[0] < len(_LIDARS + _BODIES)


def _rank(frame: str) -> tuple[int, bool, int, str]:
    name, patterns = frame.lower(), _LIDARS + _BODIES
    kind = next((at for at, pattern in enumerate(patterns) if re.search(pattern, name)), len(patterns))
    return kind, bool(re.search(_BESIDE_LIDAR, name)), len(name), name
