"""A feed from ROS topics, whether in a bag or live."""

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
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.placed_clouds import CloudPoses, find_placement, is_world, tf_topics
from loopline_ingest.ros.storage import Buffer, Container, Logged, Topic
from loopline_ingest.ros.topics import choose_beside, choose_lidars, listed
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Rig


class Link(NamedTuple):
    """What it takes to publish results into the same ROS graph."""

    container: Container
    frames: FrameTree
    lidar_frame: str


class _Route(NamedTuple):
    sensor: str
    decode: Callable[[Buffer], Sequence[Raw]]


def open_bag(bag: Container, name: Path, settings: InputSettings, notes: Notes) -> Feed:
    frames = _read_frames(bag)

    @cache
    def frame_of(topic: Topic) -> str:
        for message in _first(bag, topic, 1 if topic.type not in decoding.OUSTER_TYPES else 0):
            with suppress(ValueError):
                return decoding.read_header(topic, message.data)[1]
        return topic.name

    def on_one_rig(topics: list[Topic]) -> bool:
        names = [frame_of(topic) for topic in topics]
        is_distinct = settings.lidar_topic is not None or len(set(names)) == len(names)
        # While the rig stands still, odom looks like one of its frames.
        is_distinct = is_distinct and (len(set(names)) == 1 or not any(map(is_world, names)))
        return is_distinct and all(frames.lookup(names[0], other) is not None for other in names)

    main, *others = lidars = choose_lidars(bag.topics, settings.lidar_topic, str(name), on_one_rig)
    notes.chose(LIDAR, listed(lidars) + ", merged in the first one's frame" * bool(others), "input.lidar_topic")
    names = {topic: topic.name if others else LIDAR for topic in lidars}
    ouster = _ouster(bag, name, settings) if any(topic.type in decoding.OUSTER_TYPES for topic in lidars) else None
    routes = {topic.name: _Route(names[topic], _lidar_decoder(topic, ouster, settings)) for topic in lidars}

    lidar_frame, poses = frame_of(main), None
    if not others and (placement := find_placement(bag, main, lidar_frame, frames, settings.lidar_frame)):
        finding = f"{lidar_frame!r}, a fixed one; moved back to {placement.lidar_frame!r} through TF"
        notes.chose("frame of the scans", finding, "input.lidar_frame")
        lidar_frame, poses = placement.lidar_frame, CloudPoses(placement)
        routes |= {topic.name: _Route("TF", partial(poses.hear, topic)) for topic in tf_topics(bag)}

    own_imu = [topic for topic in bag.topics if ouster and topic.type in decoding.OUSTER_TYPES and "imu" in topic.name]
    imu, words = choose_beside(main, bag.topics, decoding.IMU_TYPES, settings.imu_topic, "input.imu_topic")
    mount, mount_source = None, "TF"
    if ouster and own_imu and not settings.imu_topic:
        routes[own_imu[0].name] = _Route(IMU, lambda data: ouster.feed(decoding.decode_bytes(data)))
        mount, mount_source, words = ouster.imu_from_lidar, "the sensor's metadata", listed(own_imu[:1])
    elif imu and settings.use_imu:
        routes[imu.name] = _Route(IMU, lambda data: [decoding.decode_imu(imu, data)])
        mount, mount_source = (
            frames.lookup(frame_of(imu), lidar_frame),
            f"TF between {frame_of(imu)!r} and {lidar_frame!r}",
        )
    notes.chose(IMU, words if settings.use_imu else "not used", "input.imu_topic, --no-imu")
    gnss, words = choose_beside(main, bag.topics, decoding.FIX_TYPES, settings.gnss_topic, "input.gnss_topic")
    notes.chose(GNSS, words if settings.use_gnss else "not used", "input.gnss_topic, --no-gnss")
    if gnss := gnss if settings.use_gnss else None:
        routes[gnss.name] = _Route(GNSS, lambda data, topic=gnss: decoding.decode_fix(topic, data, notes))  # type: ignore[misc]

    arrivals = _arrivals(bag, routes, [ouster] if ouster else [], names[main], notes)
    return Feed(
        poses.moved_back(arrivals, notes) if poses else arrivals,
        scan_count=0 if ouster else main.count,
        has_imu=any(route.sensor == IMU for route in routes.values()),
        lidars={
            names[main]: None,
            **{names[topic]: frames.lookup(lidar_frame, frame_of(topic)) for topic in others},
        },
        rig=Rig(imu_from_lidar=mount),
        mount_source=mount_source,
        lidar_from_antenna=frames.lookup(lidar_frame, frame_of(gnss)) if gnss else None,
        is_moved_back=poses is not None,
        link=Link(bag, frames, lidar_frame),
    )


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


def _first(bag: Container, topic: Topic, count: int) -> list[Logged]:
    """A live topic that stays silent for a few seconds gives fewer."""
    return list(islice(filter(None, islice(bag.read([topic.name]), count + 15)), min(count, topic.count or count)))


def _read_frames(bag: Container) -> FrameTree:
    tree = FrameTree()
    for topic in (topic for topic in bag.topics if topic.type in decoding.TF_TYPES):
        for message in _first(bag, topic, 200 if topic.count else 5):
            with suppress(ValueError):
                for _, parent, child, pose in decoding.decode_transforms(topic, message.data):
                    tree.add(parent, child, pose, static=topic.name.endswith("static"))
    return tree
