"""Finds the LiDAR's frame for clouds that are published in a frame such as odom, and transforms them back by TF."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from loopline_ingest.fixed_frames.sensor_frame import PosedCloud, are_in_pose_frame, to_sensor_frame
from loopline_ingest.recording import LIDAR, Arrival, Notes, RawCloud
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import Buffer, Container, Topic
from loopline_ingest.ros.frames import FrameTree, Hop
from loopline_ingest.ros.tf_history import TfHistory
from loopline_ingest.ros.thresholds import TF
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import format_seconds

_WORLD = r"(^|[/_])(odom|odometry|map|world|earth|utm|enu|ned|global|init|origin|fixed)($|[/_\d])"
# Names that a LiDAR's frame may have, the likeliest first; then those of the body that carries it.
_LIDARS = (
    "lidar",
    "velodyne|vlp|livox|mid_?360|ouster|(^|/)os\\d?_|hesai|pandar|robosense",
    "laser|scan",
)
_BODIES = ("base_link|body|aft_mapped", "base|chassis|vehicle|robot|imu|sensor")
_BESIDE_LIDAR = "imu|base|mount|holder|optical"  # as in os_imu and velodyne_base_link


def is_world(frame: str) -> bool:
    """Returns whether the frame's name is that of a fixed frame, such as odom or map."""
    return bool(re.search(_WORLD, frame.lower()))


class LidarChain(NamedTuple):
    """The TF chain from the fixed frame of a topic's clouds to the LiDAR's frame."""

    lidar_frame: str
    route: list[Hop]  # from the clouds' frame to the LiDAR's


def find_lidar_chain(
    bag: Container | None, topic: Topic, frame: str, frames: FrameTree, wanted: str | None
) -> LidarChain | None:
    """Returns the chain to the LiDAR's frame, or None if the clouds are not in a fixed frame.

    Clouds that name a fixed frame, but whose points show that they are in the sensor's, also give None. That takes
    a `bag` to read ahead in, which a live topic lacks.
    """
    if topic.type not in decoding.CLOUD_TYPES or (not wanted and not is_world(frame) and _is_rig(frame)):
        return None
    routes = {
        other: route
        for other, route in frames.routes_from(frame).items()
        if any(hop.static_pose is None for hop in route)
        and (wanted or is_world(frame) or (_is_rig(other) and all(hop.is_downward for hop in route)))
    }
    if wanted:
        wanted = wanted.strip("/")
        if wanted not in routes:
            raise InputError(
                f"input.lidar_frame is {wanted!r}, but the frames that /tf moves in {frame!r} are: "
                f"{', '.join(sorted(routes)) or 'none'}"
            )
    lidar_frame = wanted or min((other for other in routes if not is_world(other)), key=_rank, default=None)
    if lidar_frame is None:
        return None
    chain = LidarChain(lidar_frame, routes[lidar_frame])
    is_named = bool(wanted) or is_world(frame)
    if bag is None:
        return chain if is_named else None
    return chain if wanted or are_in_pose_frame(_first_clouds(bag, topic, chain), if_unsure=is_named) else None


def tf_topics(topics: Sequence[Topic]) -> list[Topic]:
    return [topic for topic in topics if topic.type in decoding.TF_TYPES and not topic.name.endswith("static")]


class CloudPoses:
    """Pairs each cloud with the LiDAR's pose at its stamp. A cloud waits until TF has reached that stamp."""

    def __init__(self, chain: LidarChain) -> None:
        self._history = TfHistory(chain.route)

    def add_transforms(self, topic: Topic, data: Buffer) -> tuple[()]:
        """Stores the transforms of a TF message. As a decoder, it returns no readings."""
        for stamp, parent, child, parent_from_child in decoding.decode_transforms(topic, data):
            self._history.add(stamp, parent, child, parent_from_child)
        return ()

    def in_lidar_frame(self, arrivals: Iterable[Arrival | None], notes: Notes) -> Iterator[Arrival | None]:
        """Yields the arrivals with their clouds in the LiDAR frame. Clouds without a pose are counted and dropped."""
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
        """Yields each arrival with (4, 4) fixed_from_lidar in metres, or None if it is no cloud or TF lacks it."""
        waiting: deque[Arrival] = deque()
        for arrival in arrivals:
            is_cloud = arrival is not None and isinstance(arrival.data, RawCloud)
            if arrival and is_cloud:
                waiting.append(arrival)
            while waiting and (
                arrival is None
                or self._history.has_reached(waiting[0].data.stamp)
                or arrival.time - waiting[0].time > TF.max_cloud_wait
                or len(waiting) > TF.max_waiting_clouds
            ):
                cloud = waiting.popleft()
                yield cloud, self._history.pose_at(cloud.data.stamp)
            if not is_cloud:
                yield arrival, None
        yield from ((cloud, self._history.pose_at(cloud.data.stamp)) for cloud in waiting)


def _first_clouds(bag: Container, topic: Topic, chain: LidarChain) -> Iterator[PosedCloud]:
    poses = CloudPoses(chain)
    transforms = {each.name: each for each in tf_topics(bag.topics)}

    def clouds() -> Iterator[Arrival]:
        began = None
        for message in bag.read([topic.name, *transforms]):
            began = message.time if began is None else began
            if message.time - began > TF.look_ahead:
                return
            with suppress(ValueError):  # counted when it is read for conversion
                if message.topic in transforms:
                    poses.add_transforms(transforms[message.topic], message.data)
                else:
                    yield Arrival(message.time, LIDAR, decoding.decode_cloud(topic, message.data))

    for arrival, pose in poses.paired(clouds()):
        if arrival and pose is not None:
            yield PosedCloud(pose, lambda cloud=arrival.data: cloud.fields)  # type: ignore[misc]


def _is_rig(frame: str) -> bool:
    return _rank(frame)[0] < len(_LIDARS + _BODIES)


def _rank(frame: str) -> tuple[int, bool, int, str]:
    """Returns a sort key by which the likeliest name of a LiDAR's frame comes first."""
    name = frame.lower()
    patterns = _LIDARS + _BODIES
    kind = next((at for at, pattern in enumerate(patterns) if re.search(pattern, name)), len(patterns))
    return kind, bool(re.search(_BESIDE_LIDAR, name)), len(name), name
