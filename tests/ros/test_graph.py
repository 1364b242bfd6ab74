"""Reading a live graph, with a stand-in for DDS that delivers one scripted batch at each poll."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support import scenes
from support.bags import as_cloud
from support.ros import COMPOSE, PERIOD, pose, wheel_odometry

from loopline_ingest.live import open_live
from loopline_ingest.recording import ImuSample, Notes
from loopline_ingest.ros.containers.storage import Topic, short_type
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import transform
from loopline_shared.messages import Scan, Wheels

pytest.importorskip("cyclonedds")
from loopline_ingest.ros.live import feed, graph

SCAN = scenes.street(beams=8, columns=120).sweep(0).scan


class ScriptedParticipant:
    """`script` gives the messages of a tick, by topic. Ticks take no time, so this is a very fast simulation."""

    def __init__(self, script):
        self.topics, self._wanted, self._script, self._tick = set(), set(), script, 0

    def discover(self):
        pass

    def subscribe(self, topics):
        self._wanted = topics

    def take(self, _timeout):
        self._tick += 1
        assert self._tick < 500, "what the test waits for never came"
        clock = COMPOSE.make("rosgraph_msgs/Clock", COMPOSE.header(self._tick * PERIOD, "").stamp)
        batch = {"/clock": clock} | self._script(self._tick, self._tick * PERIOD)
        sent = {Topic(name, short_type(each.__msgtype__), False, 0): each for name, each in batch.items()}
        self.topics |= sent.keys()
        return [(topic, COMPOSE.serialise(message)) for topic, message in sent.items() if topic in self._wanted]


@pytest.fixture
def read(monkeypatch):
    for module in (feed, graph):
        monkeypatch.setattr(module, "GRAPH", replace(module.GRAPH, discovery_poll=-1, settling_time=0, patience=1e9))

    def first(kind, count, script, **settings):
        monkeypatch.setattr(graph, "DdsParticipant", lambda _: ScriptedParticipant(script))
        recording = open_live(InputSettings(path="ros2://0", **settings), Notes(), lambda: None)
        return recording, list(islice((each for each in recording.readings if isinstance(each, kind)), count))

    return first


def cloud(stamp, frame="lidar", scan=SCAN):
    return COMPOSE.cloud(stamp, frame, as_cloud(scan, "velodyne")[1])


def imu(stamp, rate):
    return COMPOSE.imu(stamp, "lidar", np.array([0, 0, 9.8]), np.array([rate, 0, 0]))


def test_named_topics_are_awaited_and_share_the_lidars_clock_at_any_pace_of_simulation(read):
    def script(tick, stamp):
        messages = {"/camera/points": cloud(stamp, "camera"), "/camera/imu": imu(stamp, 0.2)}
        messages |= {"/points": cloud(stamp)} if tick > 10 else {}
        return messages | ({"/imu": imu(stamp, 0.1), "/odom": wheel_odometry(COMPOSE, stamp, 1.5)} if tick > 60 else {})

    names = {"lidar_topic": "/points", "imu_topic": "/imu", "wheel_topic": "/odom"}
    recording, (sample, wheels) = read(ImuSample | Wheels, 2, script, **names)
    assert recording.ros_connection.lidar_frame == "lidar"
    assert (sample.angular_velocity[0], wheels.speed) == (0.1, 1.5)
    assert 60 * PERIOD < sample.stamp - recording.clock_offset == wheels.stamp - recording.clock_offset < 70 * PERIOD


def test_clouds_in_odom_wait_for_tf_and_are_moved_back(read):
    odom_from_lidar = pose(30, 5, yaw=1)
    placed = SCAN.model_copy(update={"points": transform(odom_from_lidar, SCAN.points)})

    def script(tick, stamp):
        transforms = {"/tf": COMPOSE.transforms(stamp, [("odom", "lidar", odom_from_lidar)])} if tick > 20 else {}
        return {"/points": cloud(stamp, "odom", placed)} | transforms

    assert np.allclose(read(Scan, 1, script)[1][0].points, SCAN.points, atol=1e-4)


def test_looplines_own_topics_are_no_sensors(read):
    def script(_tick, stamp):
        return {"/loopline/cloud": cloud(stamp, "map"), "/points": cloud(stamp)}

    assert read(Scan, 1, script)[0].ros_connection.lidar_frame == "lidar"
    with pytest.raises(InputError, match="Loopline's own estimate"):
        read(Scan, 1, script, wheel_topic="/loopline/odometry")


@pytest.mark.parametrize("domain", ["robot", "233"])
def test_a_domain_that_cannot_be(domain):
    with pytest.raises(InputError, match="a domain from 0 to 232"):
        open_live(InputSettings(path=f"ros2://{domain}"), Notes(), lambda: None)
