"""Makes a feed from ROS topics, whether in a bag or live."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from loopline_ingest.packets.ouster import Ouster, find_metadata
from loopline_ingest.packets.velodyne import Velodyne
from loopline_ingest.recording import GNSS, IMU, LIDAR, Arrival, Feed, Notes, Raw
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import Buffer, Container, LoggedMessage, Topic
from loopline_ingest.ros.fixed_frame_clouds import CloudPoses, find_lidar_chain, is_world, tf_topics
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.thresholds import TOPICS
from loopline_ingest.ros.topics import choose_beside, choose_lidars, listed
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Rig


class RosConnection(NamedTuple):
    """What is needed to publish results into the ROS graph that the sensors came from."""

    container: Container
    frames: FrameTree
    lidar_frame: str


class _Route(NamedTuple):
    """The sensor that a topic belongs to, and the decoder for its messages."""

    sensor: str
    decode: Callable[[Buffer], Sequence[Raw]]


def open_bag(bag: Container, name: Path, settings: InputSettings, notes: Notes) -> Feed:
    """Chooses the LiDAR, IMU and GNSS topics, and looks up their extrinsics in TF."""
    return _FeedBuilder(bag, name, settings, notes).build()


class _FeedBuilder:
    """Chooses each sensor's topic, and collects the routes from topics to decoders."""

    def __init__(self, bag: Container, name: Path, settings: InputSettings, notes: Notes) -> None:
        self._bag = bag
        self._name = name
        self._settings = settings
        self._notes = notes
        self._frames = _read_frames(bag)
        self._frame_of = cache(partial(_read_frame_id, bag))
        self._routes: dict[str, _Route] = {}
        self._ouster: Ouster | None = None

    def build(self) -> Feed:
        lidars = self._route_lidars()
        main, *others = lidars
        lidar_frame, poses = (self._frame_of(main), None) if others else self._route_tf(main)
        imu_from_lidar, extrinsics_source = self._route_imu(main, lidar_frame)
        gnss = self._route_gnss(main)

        main_name = self._routes[main.name].sensor
        main_from_lidars: dict[str, Array | None] = {main_name: None}
        for topic in others:
            main_from_lidars[topic.name] = self._frames.lookup(lidar_frame, self._frame_of(topic))
        unfinished = [self._ouster] if self._ouster else []
        arrivals = _arrivals(self._bag, self._routes, unfinished, main_name, self._notes)
        return Feed(
            poses.in_lidar_frame(arrivals, self._notes) if poses else arrivals,
            scan_count=0 if self._ouster else main.count,
            has_imu=any(route.sensor == IMU for route in self._routes.values()),
            lidars=main_from_lidars,
            rig=Rig(imu_from_lidar=imu_from_lidar),
            extrinsics_source=extrinsics_source,
            lidar_from_antenna=self._frames.lookup(lidar_frame, self._frame_of(gnss)) if gnss else None,
            was_in_fixed_frame=poses is not None,
            ros_connection=RosConnection(self._bag, self._frames, lidar_frame),
        )

    def _route_lidars(self) -> list[Topic]:
        """Returns the LiDAR topics, the main one first."""
        lidars = choose_lidars(self._bag.topics, self._settings.lidar_topic, str(self._name), self._are_on_one_rig)
        is_merged = len(lidars) > 1
        remark = ", merged in the first one's frame" if is_merged else ""
        self._notes.chose(LIDAR, listed(lidars) + remark, "input.lidar_topic")
        if any(topic.type in decoding.OUSTER_TYPES for topic in lidars):
            self._ouster = _ouster(self._bag, self._name, self._settings)
        for topic in lidars:
            decode = _lidar_decoder(topic, self._ouster, self._settings)
            self._routes[topic.name] = _Route(topic.name if is_merged else LIDAR, decode)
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
        for topic in tf_topics(self._bag):
            self._routes[topic.name] = _Route("TF", partial(poses.add_transforms, topic))
        return chain.lidar_frame, poses

    def _route_imu(self, lidar: Topic, lidar_frame: str) -> tuple[Array | None, str]:
        """Returns (4, 4) imu_from_lidar in metres if it is known, and where it was looked for."""
        settings, topics, ouster = self._settings, self._bag.topics, self._ouster
        built_in = [topic for topic in topics if topic.type in decoding.OUSTER_TYPES and "imu" in topic.name]
        imu, finding = choose_beside(lidar, topics, decoding.IMU_TYPES, settings.imu_topic, "input.imu_topic")
        imu_from_lidar = None
        source = "TF"
        if ouster and built_in and not settings.imu_topic:
            self._routes[built_in[0].name] = _Route(IMU, lambda data: ouster.feed(decoding.decode_bytes(data)))
            imu_from_lidar = ouster.imu_from_lidar
            source = "the sensor's metadata"
            finding = listed(built_in[:1])
        elif imu and settings.use_imu:
            self._routes[imu.name] = _Route(IMU, lambda data: [decoding.decode_imu(imu, data)])
            imu_from_lidar = self._frames.lookup(self._frame_of(imu), lidar_frame)
            source = f"TF between {self._frame_of(imu)!r} and {lidar_frame!r}"
        self._notes.chose(IMU, finding if settings.use_imu else "not used", "input.imu_topic, --no-imu")
        return imu_from_lidar, source

    def _route_gnss(self, lidar: Topic) -> Topic | None:
        """Returns the GNSS topic, if one is used."""
        settings, topics = self._settings, self._bag.topics
        gnss, finding = choose_beside(lidar, topics, decoding.FIX_TYPES, settings.gnss_topic, "input.gnss_topic")
        self._notes.chose(GNSS, finding if settings.use_gnss else "not used", "input.gnss_topic, --no-gnss")
        if not (gnss and settings.use_gnss):
            return None
        self._routes[gnss.name] = _Route(GNSS, partial(decoding.decode_fix, gnss, notes=self._notes))
        return gnss


def _read_frame_id(bag: Container, topic: Topic) -> str:
    """Returns the frame in the topic's first header, or the topic's name if it has none."""
    for message in _first(bag, topic, 0 if topic.type in decoding.OUSTER_TYPES else 1):
        with suppress(ValueError):
            return decoding.read_header(topic, message.data)[1]
    return topic.name


def _arrivals(
    bag: Container, routes: dict[str, _Route], unfinished: list[Ouster], main: str, notes: Notes
) -> Iterator[Arrival | None]:
    time = 0
    for message in bag.read(routes):
        if message is None:
            yield None
            continue
        route, time = routes[message.topic], message.time
        try:
            yield from [Arrival(time, route.sensor, data) for data in route.decode(message.data)]
        except ValueError as error:
            notes.skip(f"unreadable messages on {message.topic}", error)
    yield from (Arrival(time, main, data) for sensor in unfinished for data in sensor.finish())


def _lidar_decoder(topic: Topic, ouster: Ouster | None, settings: InputSettings) -> Callable[[Buffer], Sequence[Raw]]:
    if ouster and topic.type in decoding.OUSTER_TYPES:
        return lambda data: ouster.feed(decoding.decode_bytes(data))
    if topic.type in decoding.VELODYNE_TYPES:
        velodyne = Velodyne(settings)
        return lambda data: [velodyne.decode(decoding.decode_velodyne_packets(topic, data))]
    return lambda data: [decoding.decode_cloud(topic, data)]


def _ouster(bag: Container, name: Path, settings: InputSettings) -> Ouster:
    for topic in (topic for topic in bag.topics if topic.name.endswith("metadata") and not settings.metadata):
        for message in _first(bag, topic, 1):
            return Ouster(decoding.decode_bytes(message.data).rstrip(b"\0").decode(errors="replace"), topic.name)
    return find_metadata(name, settings)


def _first(bag: Container, topic: Topic, count: int) -> list[LoggedMessage]:
    """Returns the topic's first `count` messages, or fewer if a live topic stays silent for a few seconds."""
    return list(
        islice(
            filter(None, islice(bag.read([topic.name]), count + TOPICS.max_idle_polls)),
            min(count, topic.count or count),
        )
    )


def _read_frames(bag: Container) -> FrameTree:
    tree = FrameTree()
    for topic in (topic for topic in bag.topics if topic.type in decoding.TF_TYPES):
        for message in _first(bag, topic, TOPICS.recorded_tf_messages if topic.count else TOPICS.live_tf_messages):
            with suppress(ValueError):
                for _, parent, child, pose in decoding.decode_transforms(topic, message.data):
                    tree.add(parent, child, pose, static=topic.name.endswith("static"))
    return tree
