"""Makes a feed from a live ROS 2 graph. Topics are chosen by their data, and a late sensor is taken up."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from loopline_ingest.interpretation.extrinsics import choose_extrinsics
from loopline_ingest.recording import GNSS, IMU, WHEELS, Feed, ImuSample, Notes
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import Buffer, LoggedMessage, Topic
from loopline_ingest.ros.feed import TRANSFORMS, FeedBuilder, Route
from loopline_ingest.ros.fixed_frame_clouds import is_world
from loopline_ingest.ros.live.graph import RosConnection, RosGraph
from loopline_ingest.ros.live.thresholds import GRAPH
from loopline_ingest.ros.topics import choose_wheels, is_named, refuse_own_odometry
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings

log = logging.getLogger("ros")


def open_graph(domain_id: int, settings: InputSettings, notes: Notes, waiting: Callable[[], None]) -> Feed:
    """Waits for a LiDAR's data, as long as it takes. `waiting` is called often meanwhile, and may raise."""
    refuse_own_odometry(settings.wheel_topic)
    builder = _LiveFeedBuilder(RosGraph(domain_id, notes), Path(f"ROS domain {domain_id}"), settings, notes)
    builder.wait_for_sensors(waiting)
    return builder.build()


class _LiveFeedBuilder(FeedBuilder):
    """Starts with the sensors that send, and goes on routing those that begin later."""

    def __init__(self, graph: RosGraph, name: Path, settings: InputSettings, notes: Notes) -> None:
        super().__init__(graph.frames, name, settings, notes)
        self._graph = graph
        self._lidar_names = [name for name in (settings.lidar_topic or "").split(",") if name]
        self._imu_deadline = math.inf  # until which a late IMU waits for its transform
        self._seen: set[Topic] = set()  # the LiDAR and odometry topics that need no further remark

    def wait_for_sensors(self, waiting: Callable[[], None]) -> None:
        report_at = time.monotonic() + GRAPH.patience
        while not self._has_lidars():
            self._survey(waiting)
            if time.monotonic() > report_at:
                report_at = math.inf
                found = ", ".join(topic.name for topic in self._graph.advertised if topic.type in decoding.LIDAR_TYPES)
                awaited = self._settings.lidar_topic or "a LiDAR"
                log.warning("waiting for data from %s; the LiDAR topics so far are: %s", awaited, found or "none")
        began = time.monotonic()
        while time.monotonic() - began < (GRAPH.settling_time if self._is_rig_known() else GRAPH.patience):
            self._survey(waiting)

    def build(self) -> Feed:
        self._seen = set(self._topics)
        self._feed = super().build()
        self._feed.ros_connection = RosConnection(self._graph, self._lidar_frame)
        return self._feed

    def _sample_of(self, topic: Topic) -> Buffer | None:
        return self._graph.newest.get(topic)

    def _is_awaited(self, wanted: str | None) -> bool:
        return wanted is not None and not any(is_named(topic, wanted) for topic in self._topics)

    def _messages(self) -> Iterator[LoggedMessage | None]:
        idle_at, look_at = time.monotonic() + GRAPH.idle_time, 0.0
        while True:
            messages = [message for message in self._graph.poll(self._is_wanted) if message.topic in self._routes]
            yield from messages
            has_readings = any(self._routes[message.topic].sensor != TRANSFORMS for message in messages)
            if has_readings or time.monotonic() > idle_at:
                idle_at = time.monotonic() + GRAPH.idle_time
                if not has_readings:
                    yield None
            # After the batch: a new sensor's clock is judged by its first arrival, which must not be from a backlog.
            if time.monotonic() > look_at:
                look_at = time.monotonic() + GRAPH.discovery_poll
                self._list_topics()
                self._route_late_sensors()

    def _survey(self, waiting: Callable[[], None]) -> None:
        waiting()
        self._graph.poll(self._is_wanted)
        self._list_topics()

    def _list_topics(self) -> None:
        # TF is listed even while it is silent, as the robot's odometry may begin after its clouds.
        self._topics = [
            topic for topic in self._graph.advertised if topic in self._graph.newest or topic.type in decoding.TF_TYPES
        ]

    def _is_wanted(self, topic: Topic) -> bool:
        """Returns whether the topic is in use, or may yet come into use."""
        settings = self._settings
        if topic.name in self._routes:
            return True
        if topic.type in decoding.IMU_TYPES:
            return settings.use_imu and self._may_serve(IMU, topic, settings.imu_topic)
        if topic.type in decoding.FIX_TYPES:
            return settings.use_gnss and self._may_serve(GNSS, topic, settings.gnss_topic)
        if topic.type in decoding.ODOMETRY_TYPES:
            return settings.use_wheels and is_named(topic, settings.wheel_topic or "")
        if topic.type in decoding.LIDAR_TYPES and topic not in self._seen:
            is_named_lidar = any(is_named(topic, name) for name in self._lidar_names)
            return is_named_lidar or not self._lidar_names or decoding.is_ouster_imu(topic)
        return topic.type == "std_msgs/String" and topic.name.endswith("metadata")  # an Ouster's

    def _may_serve(self, sensor: str, topic: Topic, wanted: str | None) -> bool:
        return not self._has_route(sensor) and (wanted is None or is_named(topic, wanted))

    def _has_lidars(self) -> bool:
        lidars = [each for each in self._topics if each.type in decoding.LIDAR_TYPES]
        has_scans = not all(map(decoding.is_ouster_imu, lidars))
        return has_scans and not any(map(self._is_awaited, self._lidar_names))

    def _is_rig_known(self) -> bool:
        """Returns whether the LiDARs and IMUs that are advertised have all sent, and TF joins their frames."""
        lossless_if_late = decoding.FIX_TYPES + decoding.ODOMETRY_TYPES
        sensors = [each for each in self._graph.advertised if self._is_wanted(each)]
        if any(each not in self._topics and each.type not in lossless_if_late for each in sensors):
            return False
        placed: tuple[str, ...] = decoding.CLOUD_TYPES + decoding.PLANAR_TYPES + decoding.VELODYNE_TYPES
        placed += () if self._settings.imu_from_lidar else decoding.IMU_TYPES
        frames = {self._frame_of(each) for each in sensors if each.type in placed}
        frames |= {self._settings.lidar_frame.strip("/")} if self._settings.lidar_frame else set()
        for frame in frames:
            joined = self._frames.routes_from(frame).keys()
            if not frames <= joined or (is_world(frame) and len(joined) == 1):
                return False
        return True

    def _route_late_sensors(self) -> None:
        settings = self._settings
        sending = {topic.type for topic in self._topics if topic.name not in self._routes and self._is_wanted(topic)}
        if not sending.isdisjoint(decoding.IMU_TYPES):
            self._route_late_imu()
        if not sending.isdisjoint(decoding.FIX_TYPES):
            self._feed.lidar_from_antenna = self._route_gnss()
        if not sending.isdisjoint(decoding.ODOMETRY_TYPES):
            self._route_wheels()
        for topic in (topic for topic in self._graph.advertised if topic not in self._seen):
            if topic.type in decoding.ODOMETRY_TYPES:
                self._seen.add(topic)
                if settings.use_wheels and not settings.wheel_topic:
                    self._notes.chose(WHEELS, choose_wheels(self._graph.advertised, None)[1], "input.wheel_topic")
            elif topic.type in decoding.LIDAR_TYPES and topic in self._topics:
                self._seen.add(topic)
                log.warning("%s began after the start and is not used; input.lidar_topic would wait for it", topic.name)

    def _route_late_imu(self) -> None:
        """Routes an IMU once TF places it, with its samples rotated into the LiDAR's axes.

        Odometry began with no extrinsic rotation, and a new run would make odom jump. It estimates the lever arm.
        """
        imu, finding = self._choose_imu()
        assert imu is not None
        recorded, source = self._imu_from_lidar(imu)
        self._imu_deadline = min(self._imu_deadline, time.monotonic() + GRAPH.patience)
        if recorded is None and not self._settings.imu_from_lidar and time.monotonic() < self._imu_deadline:
            return
        self._notes.chose(IMU, f"{finding}, which began after the LiDAR", "input.imu_topic, --no-imu")
        imu_from_lidar = choose_extrinsics(recorded, source, self._settings, self._notes)
        self._routes[imu.name] = Route(IMU, lambda data: [_rotated(decoding.decode_imu(imu, data), imu_from_lidar)])


def _rotated(sample: ImuSample, imu_from_lidar: Array | None) -> ImuSample:
    """Returns the sample in the LiDAR's axes, or as it is if (4, 4) `imu_from_lidar` is unknown."""
    if imu_from_lidar is None:
        return sample
    force, rate = ([sample.acceleration, sample.angular_velocity] @ imu_from_lidar[:3, :3]).tolist()
    return ImuSample(sample.stamp, tuple(force), tuple(rate))
