"""Real nodes of a robot with its own odometry and frame names, and no gateway. Loopline publishes only map → odom."""

import numpy as np
import pytest
from support import ros
from support.ros import COMPOSE, links_of, pose, stamp_of

from loopline.simulator.drive import EPOCH
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu, Localization, Rig, Scan, Wheels

pytestmark = pytest.mark.slow

BASE_FROM_LIDAR, BASE_FROM_IMU = pose(0.3, 0, 0.9, yaw=0.2), pose(0, 0.1, 0.2, yaw=-1)
TOLERANCE = SECOND // 4
SETTINGS = {
    "ros.transforms": "map-to-odom",
    "ros.transform_tolerance": TOLERANCE / SECOND,
    "ros.map_frame": "site",
    "ros.odom_frame": "r1/wheels",
    "ros.base_frame": "r1/base",
    "input.wheel_topic": "/wheels",
}


def by_wheels(stamp):
    seconds = (stamp - EPOCH) / SECOND
    return pose(0.7 * seconds, 2, yaw=0.3 * seconds)


def in_map(stamp, height=0.0):
    seconds = (stamp - EPOCH) / SECOND
    return pose(10, 0.8 * seconds, height, yaw=1 + 0.31 * seconds)


@pytest.fixture(scope="module", params=ros.DISTRIBUTIONS)
def robot(request, tmp_path_factory):
    with ros.Robot(request.param, tmp_path_factory.mktemp("ros"), first_stamp=EPOCH) as robot:

        def wheels(now):
            stamp = now - 350_000_000  # behind the LiDAR, and between its stamps
            robot.node.publish("/wheels", ros.wheel_odometry(COMPOSE, stamp, 0.7, -0.1))
            robot.node.publish("/ground_truth", ros.wheel_odometry(COMPOSE, stamp, 5.0))
            robot.tf.publish("/tf", COMPOSE.transforms(stamp, [("r1/wheels", "r1/base", by_wheels(stamp))]))

        robot.start(**SETTINGS)
        robot.fix_link("r1/base", "lidar", BASE_FROM_LIDAR)
        robot.fix_link("r1/base", "imu", BASE_FROM_IMU)
        robot.streams |= {"imu": robot.imu, "wheels": wheels}
        robot.wait_for(lambda: "/imu" in robot.node.state["subscribed"] and robot.tf.state)
        robot.streams["lidar"] = robot.lidar
        yield robot


def drive(robot, is_localized, until):
    """Sends a pose for each scan, from an odom frame that is neither the robot's nor the map."""
    map_from_odom = pose(-4, 9, 1, yaw=2)
    localization = Localization(map_from_odom=map_from_odom, covariance=np.eye(6)) if is_localized else Localization()

    def step():
        stamp = robot.next(Scan).stamp
        odom_from_lidar = invert(map_from_odom) @ in_map(stamp, height=-0.9) @ BASE_FROM_LIDAR
        robot.poses.send(ros.live_pose(stamp, odom_from_lidar, localization=localization))
        return until()

    robot.wait_for(step)


def test_the_imu_is_placed_by_tf(robot):
    assert np.allclose(robot.next(Rig).imu_from_lidar, invert(BASE_FROM_IMU) @ BASE_FROM_LIDAR)
    assert np.allclose(robot.next(Imu).angular_velocity[0], [0.1, 0, 0])


def test_only_the_topic_that_is_named_is_read_as_wheels(robot):
    robot.wait_for(lambda: len(robot.received[Wheels]) > 5)
    assert {(each.speed, each.lateral_speed) for each in robot.received[Wheels]} == {(0.7, -0.1)}


def test_map_to_odom_completes_the_robots_odometry_at_the_same_stamp_and_only_while_localized(robot):
    heard = robot.tf.heard["/tf"]
    drive(robot, True, until=lambda: len(heard) > 5)
    lost_from = robot.stamp + ros.PERIOD
    odometry = robot.node.heard["/loopline/odometry"]
    drive(robot, False, until=lambda: odometry and stamp_of(odometry[-1]) > lost_from + SECOND)
    for message in heard:
        stamp = stamp_of(message.transforms[0]) - TOLERANCE
        assert stamp in robot.scan_stamps and stamp <= lost_from
        assert links_of(message).keys() == {("site", "r1/wheels")}
        assert np.allclose(links_of(message)["site", "r1/wheels"] @ by_wheels(stamp), in_map(stamp), atol=1e-6)
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("loopline_odom", "r1/base")
