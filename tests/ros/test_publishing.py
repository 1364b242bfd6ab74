"""What is published, with a stand-in for DDS: heights, new runs, covariances, the map, and poses that are refused."""

import socket
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from support.ros import COMPOSE, RUN, Gateway, links_of, live_pose, matrix_of, pose

from loopline_ingest.ros.decoding import Uncertain
from loopline_ingest.ros.frames import FrameTree
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Correction

pytest.importorskip("cyclonedds")
from loopline_ingest.ros.live.bridge import RosBridge
from loopline_ingest.ros.live.graph import INITIAL_POSE, RosConnection

BASE_FROM_LIDAR = pose(0.5, 0, 1.2)
ODOM, MAP = ("odom", "base_link"), ("map", "odom")


class Robot:
    def __init__(self, links=(("base_link", "lidar", BASE_FROM_LIDAR),), **settings):
        self.sent, self._stamp = defaultdict(list), 0
        participant = SimpleNamespace(send=lambda topic, message, **_: self.sent[topic].append(message))
        self.graph = SimpleNamespace(participant=participant, frames=FrameTree(), newest={})
        for link in links:
            self.graph.frames.add(*link, static=True)
        recording = SimpleNamespace(ros_connection=RosConnection(self.graph, "lidar"), clock_offset=0)
        self.bridge = RosBridge(recording, Settings().changed(settings), None)

    def drive_to(self, moved, **fields):
        """`moved` is the base's pose in its first one. Loopline's odom and map both begin at the LiDAR."""
        self._stamp += SECOND
        self.bridge.poses.publish(Correction(**RUN, map_from_odom=np.eye(4)))
        self.bridge.poses.publish(live_pose(self._stamp, invert(BASE_FROM_LIDAR) @ moved @ BASE_FROM_LIDAR, **fields))
        return links_of(self.sent["/tf"][-1]) if self.sent["/tf"] else {}

    def follow_map(self, polls):
        answers = iter([False] * polls + [True])
        self.bridge.map.follow(SimpleNamespace(wait=lambda _: next(answers)))


@pytest.fixture
def gateway():
    with Gateway().serving() as serving:
        yield serving


def test_without_a_grid_the_maps_floor_is_where_the_base_was_first_localized():
    robot = Robot()
    links = robot.drive_to(pose())
    assert np.allclose(links[MAP] @ links[ODOM], pose(-0.5))
    links = robot.drive_to(pose(8, 0, 0.4))
    assert np.allclose(links[MAP] @ links[ODOM], pose(7.5, 0, 0.4))


def test_down_a_ramp_a_planar_base_stays_on_the_floor_and_any_other_is_reported(caplog):
    on_ramp = pose(10, 2, -1.2, yaw=0.4, pitch=0.1)
    planar = Robot(**{"ros.planar": True})
    planar.drive_to(pose())
    links = planar.drive_to(on_ramp)
    assert np.allclose(links[ODOM], pose(10, 2, yaw=0.4)) and np.allclose(links[MAP], pose(-0.5))
    assert not caplog.text
    free = Robot()
    free.drive_to(pose())
    assert np.allclose(free.drive_to(on_ramp)[ODOM], on_ramp) and "set ros.planar" in caplog.text


def test_odom_does_not_jump_when_odometry_starts_again():
    robot = Robot()
    robot.drive_to(pose())
    robot.drive_to(pose(5, 5, yaw=np.pi / 2))
    assert np.allclose(robot.drive_to(pose(), run="second")[ODOM], pose(5, 5, yaw=np.pi / 2))
    assert np.allclose(robot.drive_to(pose(1), run="second")[ODOM], pose(5, 6, yaw=np.pi / 2))


def test_the_lidars_heading_error_moves_a_base_that_is_behind_it_sideways():
    robot = Robot()
    robot.drive_to(pose(), covariance=np.diag([0, 0, 0.04, 0, 0, 0]))
    covariance = robot.sent["/loopline/odometry"][-1].pose.covariance.reshape(6, 6)
    assert np.allclose(covariance.diagonal(), [0, 0.01, 0, 0, 0, 0.04]) and covariance[1, 5] == pytest.approx(-0.02)


def test_a_base_that_has_a_parent_is_reached_through_that():
    links = [("base_link", "lidar", BASE_FROM_LIDAR), ("footprint", "base_link", pose(z=0.1))]
    robot = Robot(links, **{"ros.base_frame": "base_link"})
    assert np.allclose(robot.drive_to(pose())["odom", "footprint"], pose(z=-0.1))
    assert np.allclose(matrix_of(robot.sent["/loopline/odometry"][-1]), np.eye(4))


def test_a_parked_robots_odom_is_not_taken_for_its_base():
    robot = Robot()
    robot.graph.frames.add("odom_combined", "base_link", pose(3), static=False)
    robot.graph.on_transforms([], True)
    assert ODOM in robot.drive_to(pose())


def test_a_base_that_tf_lacks_is_reported(caplog):
    robot = Robot(**{"ros.base_frame": "chassis"})
    assert not robot.drive_to(pose()) and "until fixed transforms join 'chassis' to 'lidar'" in caplog.text


def test_missing_odometry_of_the_robot_is_reported(caplog):
    robot = Robot(**{"ros.transforms": "map-to-odom"})
    assert not any(robot.drive_to(pose()) for _ in range(8))
    assert caplog.text.count("/tf has no odom → base_link") == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"ros.base_frame": "odom"}, "must differ"), ({"ros.map_frame": "/map"}, "map_frame")],
)
def test_frame_names_that_tf_would_refuse(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Settings().changed(settings)


def test_an_initial_pose_without_a_covariance_is_taken_and_one_that_is_not_finite_is_not(caplog):
    robot = Robot()

    def given(x):
        message = COMPOSE.pose(0, "map", Uncertain(pose(x), np.zeros((6, 6))))
        robot.graph.newest[INITIAL_POSE] = COMPOSE.serialise(message)
        return robot.bridge.take_initial_pose()

    assert given(2).position_sigma > 0 and robot.bridge.take_initial_pose() is None
    assert given(np.nan) is None and "not all finite" in caplog.text


def test_the_grid_is_fetched_again_for_a_new_version_or_another_storey(gateway):
    robot = Robot(**{"ros.gateway": gateway.url})
    robot.drive_to(pose())
    robot.follow_map(2)
    robot.drive_to(pose(z=0.5))
    robot.follow_map(1)
    assert len(robot.sent["/map"]) == 1
    gateway.description = lambda: {"resolution": 0.5, "origin": [0, 0, 0], "floor_height": 1.8}
    robot.drive_to(pose(z=3))
    robot.follow_map(1)
    assert [path for path in gateway.asked if "pgm" in path][-1].endswith("&height=3.00")
    links = robot.drive_to(pose(z=3))
    assert (links[MAP] @ links[ODOM])[2, 3] == pytest.approx(0)
    gateway.version += 1
    robot.follow_map(1)
    assert len(robot.sent["/map"]) == 3


def test_an_image_is_not_published_with_another_versions_origin(gateway):
    origins = iter([0, -5, -5, -5])
    gateway.description = lambda: {"resolution": 0.5, "origin": [next(origins), 0, 0]}
    robot = Robot(**{"ros.gateway": gateway.url})
    robot.follow_map(1)
    assert not robot.sent["/map"]
    robot.follow_map(1)
    assert robot.sent["/map"][0].info.origin.position.x == -5


def test_a_missing_gateway_is_reported_only_if_one_was_named(caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        Robot(**{"network.http_port": port}).follow_map(2)
        assert not caplog.text
        Robot(**{"ros.gateway": f"http://127.0.0.1:{port}"}).follow_map(2)
    assert caplog.text.count("cannot fetch the map") == 1
