"""Makes a feed from ROS topics, whether in a bag or live."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from loopline_ingest.packets.ouster.decoder import Ouster
from loopline_ingest.packets.ouster.metadata import Metadata, find_metadata
from loopline_ingest.packets.velodyne import Velodyne
from loopline_ingest.recording import GNSS, IMU, LIDAR, WHEELS, Arrival, Feed, Notes, Raw
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import Buffer, Container, LoggedMessage, Topic
from loopline_ingest.ros.fixed_frame_clouds import CloudPoses, find_lidar_chain, is_world, tf_topics
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.topics import choose_beside, choose_lidars, choose_wheels, listed, nearest_first
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Rig

TRANSFORMS = "TF"  # stands for the sensor of a route that gives no readings


class Route(NamedTuple):
    """The sensor that a topic belongs to, and the decoder for its messages."""

    sensor: str
    decode: Callable[[Buffer], Sequence[Raw]]


class FeedBuilder(ABC):
    """Chooses each sensor's topic, looks up the extrinsics in TF, and collects the routes from topics to decoders."""

    def __init__(self, frames: FrameTree, name: Path, settings: InputSettings, notes: Notes) -> None:
        self._frames = frames
        self._name = name
        self._settings = settings
        self._notes = notes
        self._bag: Container | None = None  # to read ahead in, which a live source does not allow
        self._topics: list[Topic] = []  # those to choose from
        self._frame_ids: dict[Topic, str] = {}
        self._routes: dict[str, Route] = {}
        self._ouster: Ouster | None = None

    def build(self) -> Feed:
        self._lidar, *others = self._route_lidars()
        main = self._lidar
        self._lidar_frame, poses = (self._frame_of(main), None) if others else self._route_tf(main)
        imu_from_lidar, extrinsics_source = self._route_imu()
        lidar_from_antenna = self._route_gnss()
        self._route_wheels()

        main_name = self._routes[main.name].sensor
        main_from_lidars: dict[str, Array | None] = {main_name: None}
        for topic in others:
            main_from_lidars[topic.name] = self._frames.lookup(self._lidar_frame, self._frame_of(topic))
        arrivals = self._arrivals(main_name)
        return Feed(
            poses.in_lidar_frame(arrivals, self._notes) if poses else arrivals,
            scan_count=0 if self._ouster else main.count,
            has_imu=self._has_route(IMU),
            lidars=main_from_lidars,
            rig=Rig(imu_from_lidar=imu_from_lidar),
            extrinsics_source=extrinsics_source,
            lidar_from_antenna=lidar_from_antenna,
            was_in_fixed_frame=poses is not None,
        )

    @abstractmethod
    def _sample_of(self, topic: Topic) -> Buffer | None:
        """Returns a message of the topic, if it has one."""

    @abstractmethod
    def _messages(self) -> Iterable[LoggedMessage | None]:
        """Yields the messages of the routed topics. A live source yields None while it is idle."""

    def _is_awaited(self, wanted: str | None) -> bool:
        """Returns whether a topic that a setting names is missing, but may still come."""
        return False

    def _has_route(self, sensor: str) -> bool:
        return any(route.sensor == sensor for route in self._routes.values())

    def _frame_of(self, topic: Topic) -> str:
        """Returns the frame in the topic's headers, or the topic's name if it has none."""
        if topic not in self._frame_ids and topic.type not in decoding.OUSTER_TYPES:
            with suppress(ValueError):
                self._frame_ids[topic] = decoding.read_header(topic, self._sample_of(topic) or b"")[1]
        return self._frame_ids.get(topic, topic.name)

    def _route_lidars(self) -> list[Topic]:
        """Returns the LiDAR topics, the main one first."""
        lidars = choose_lidars(self._topics, self._settings.lidar_topic, str(self._name), self._are_on_one_rig)
        is_merged = len(lidars) > 1
        remark = ", merged in the first one's frame" if is_merged else ""
        self._notes.chose(LIDAR, listed(lidars) + remark, "input.lidar_topic")
        if any(topic.type in decoding.OUSTER_TYPES for topic in lidars):
            self._ouster = Ouster(self._find_metadata(lidars[0]), self._notes)
        for topic in lidars:
            decode = _lidar_decoder(topic, self._ouster, self._settings)
            self._routes[topic.name] = Route(topic.name if is_merged else LIDAR, decode)
        return lidars

    def _are_on_one_rig(self, topics: list[Topic]) -> bool:
        names = [self._frame_of(topic) for topic in topics]
        if self._settings.lidar_topic is None and len(set(names)) < len(names):
            return False
        # While the rig stands still, odom looks like one of its frames.
        if len(set(names)) > 1 and any(map(is_world, names)):
            return False
        return all(self._frames.lookup(names[0], other) is not None for other in names)

    def _route_tf(self, lidar: Topic) -> tuple[str, CloudPoses | None]:
        """Returns the LiDAR's frame and, if its clouds are in a fixed frame, the poses that transform them back."""
        cloud_frame = self._frame_of(lidar)
        chain = find_lidar_chain(self._bag, lidar, cloud_frame, self._frames, self._settings.lidar_frame)
        if not chain:
            return cloud_frame, None
        finding = f"{cloud_frame!r}, a fixed one; moved back to {chain.lidar_frame!r} through TF"
        self._notes.chose("frame of the scans", finding, "input.lidar_frame")
        poses = CloudPoses(chain)
        for topic in tf_topics(self._topics):
            self._routes[topic.name] = Route(TRANSFORMS, partial(poses.add_transforms, topic))
        return chain.lidar_frame, poses

    def _route_imu(self) -> tuple[Array | None, str]:
        """Returns (4, 4) imu_from_lidar in metres if it is known, and where it was looked for."""
        settings, ouster = self._settings, self._ouster
        built_in = nearest_first(self._lidar, filter(decoding.is_ouster_imu, self._topics))
        imu, finding = self._choose_imu()
        extrinsics: tuple[Array | None, str] = None, "TF"
        if ouster and built_in and not settings.imu_topic:
            self._routes[built_in[0].name] = Route(IMU, lambda data: ouster.feed(decoding.decode_bytes(data)))
            extrinsics = ouster.imu_from_lidar, "the sensor's metadata"
            finding = listed(built_in[:1])
        elif imu and settings.use_imu:
            self._routes[imu.name] = Route(IMU, lambda data: [decoding.decode_imu(imu, data)])
            extrinsics = self._imu_from_lidar(imu)
        self._notes.chose(IMU, finding if settings.use_imu else "not used", "input.imu_topic, --no-imu")
        return extrinsics

    def _choose_imu(self) -> tuple[Topic | None, str]:
        return self._choose_beside(decoding.IMU_TYPES, self._settings.imu_topic, "input.imu_topic")

    def _imu_from_lidar(self, imu: Topic) -> tuple[Array | None, str]:
        frame = self._frame_of(imu)
        return self._frames.lookup(frame, self._lidar_frame), f"TF between {frame!r} and {self._lidar_frame!r}"

    def _route_gnss(self) -> Array | None:
        """Returns (4, 4) lidar_from_antenna in metres, if GNSS is used and TF has that."""
        settings = self._settings
        gnss, finding = self._choose_beside(decoding.FIX_TYPES, settings.gnss_topic, "input.gnss_topic")
        self._notes.chose(GNSS, finding if settings.use_gnss else "not used", "input.gnss_topic, --no-gnss")
        if not (gnss and settings.use_gnss):
            return None
        self._routes[gnss.name] = Route(GNSS, partial(decoding.decode_fix, gnss, notes=self._notes))
        return self._frames.lookup(self._lidar_frame, self._frame_of(gnss))

    def _route_wheels(self) -> None:
        wanted = self._settings.wheel_topic
        if not self._settings.use_wheels:
            return
        wheels, finding = _awaited(wanted) if self._is_awaited(wanted) else choose_wheels(self._topics, wanted)
        if finding:
            self._notes.chose(WHEELS, finding, "input.wheel_topic")
        if wheels:
            self._routes[wheels.name] = Route(WHEELS, lambda data: [decoding.decode_wheels(wheels, data)])

    def _choose_beside(self, types: Sequence[str], wanted: str | None, setting: str) -> tuple[Topic | None, str]:
        if self._is_awaited(wanted):
            return _awaited(wanted)
        return choose_beside(self._lidar, self._topics, types, wanted, setting)

    def _find_metadata(self, lidar: Topic) -> Metadata:
        for topic in nearest_first(lidar, (topic for topic in self._topics if topic.name.endswith("metadata"))):
            if not self._settings.metadata and (data := self._sample_of(topic)):
                return Metadata(decoding.decode_bytes(data).rstrip(b"\0").decode(errors="replace"), topic.name)
        files = find_metadata(self._name, self._settings)
        packet = decoding.decode_bytes(self._sample_of(lidar) or b"")
        return next((each for each in files if each.describes(packet, each.lidar_port)), files[0])

    def _arrivals(self, main: str) -> Iterator[Arrival | None]:
        time = 0
        for message in self._messages():
            if message is None:
                yield None
                continue
            route, time = self._routes[message.topic], message.time
            try:
                decoded = route.decode(message.data)
            except ValueError as error:
                self._notes.skip(f"unreadable messages on {message.topic}", error)
                continue
            for data in decoded:
                yield Arrival(time, route.sensor, data)
        if self._ouster:
            yield from (Arrival(time, main, data) for data in self._ouster.finish())


def _awaited(wanted: str | None) -> tuple[None, str]:
    return None, f"none yet; {wanted} is used once it sends"


def _lidar_decoder(topic: Topic, ouster: Ouster | None, settings: InputSettings) -> Callable[[Buffer], Sequence[Raw]]:
    if ouster and topic.type in decoding.OUSTER_TYPES:
        return lambda data: ouster.feed(decoding.decode_bytes(data))
    if topic.type in decoding.VELODYNE_TYPES:
        velodyne = Velodyne(settings)
        return lambda data: [velodyne.decode(decoding.decode_velodyne_packets(topic, data))]
    return lambda data: [decoding.decode_cloud(topic, data)]
