"""nav_msgs/Odometry in bags is wheel odometry only if it is named."""

import pytest
from support import scenes
from support.bags import BagWriter, Read
from support.ros import pose, wheel_odometry

from loopline.simulator.drive import EPOCH
from loopline_ingest.recording import WHEELS
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Wheels

STAMPS = range(EPOCH, EPOCH + SECOND // 2, SECOND // 20)


@pytest.fixture(scope="module", params=["bag", "mcap"])
def path(request, tmp_path_factory):
    drive = scenes.street(beams=8, columns=120)
    with BagWriter(tmp_path_factory.mktemp("wheels"), request.param) as bag:
        for index, stamp in enumerate(STAMPS):
            bag.write("/odom", stamp, wheel_odometry(bag.compose, stamp, -1.5, 0.25))
            bag.write("/poses_only", stamp, wheel_odometry(bag.compose, stamp, 0, at=pose(y=0.1 * index, yaw=1.5708)))
            bag.write("/loopline/odometry", stamp, wheel_odometry(bag.compose, stamp, 9))
            if index % 2:
                bag.scan(drive.sweep(index // 2).scan, "velodyne")
    return bag.path


def wheels_of(read):
    return [message for message in read.messages if isinstance(message, Wheels)]


def test_the_twist_of_the_named_topic_is_read(path):
    wheels = wheels_of(Read(path, wheel_topic="odom"))
    assert [(each.stamp, each.speed, each.lateral_speed) for each in wheels] == [(at, -1.5, 0.25) for at in STAMPS]
    assert not wheels_of(Read(path, wheel_topic="odom", use_wheels=False))


def test_a_driver_that_fills_only_the_pose(path):
    assert [each.speed for each in wheels_of(Read(path, wheel_topic="/poses_only"))] == pytest.approx([2] * 9)


def test_candidates_are_mentioned_but_never_guessed(path):
    read = Read(path)
    assert not wheels_of(read) and read.notes.choices[WHEELS].finding.endswith("name it: /odom, /poses_only")


@pytest.mark.parametrize(
    ("topic", "cause"), [("/loopline/odometry", "Loopline's own estimate"), ("/points", "would do are: /odom")]
)
def test_a_topic_that_cannot_be_wheels(path, topic, cause):
    with pytest.raises(InputError, match=cause):
        Read(path, wheel_topic=topic)
