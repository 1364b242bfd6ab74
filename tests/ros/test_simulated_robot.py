"""Real nodes on simulated time, whose drivers start one after another. Loopline publishes both transforms."""

from itertools import pairwise

import numpy as np
import pytest
from support import ros
from support.ros import COMPOSE, RUN, matrix_of, pose, stamp_of, xyz

from loopline_ingest.folders.point_files import XYZI
from loopline_ingest.ros.decoding import Uncertain
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Correction, Fix, Imu, InitialPose, Localization, Rig, Scan, Wheels

pytestmark = pytest.mark.slow

MAST = ["base_link", *(f"mast_{at}" for at in range(6)), "lidar"]
MAST_LINK = pose(0.05, 0, 0.2, yaw=0.1)
BASE_FROM_LIDAR = np.linalg.matrix_power(MAST_LINK, len(MAST) - 1)
START = pose()  # Loopline's odom frame begins at the LiDAR
FLOOR = -1.5  # in Loopline's map, as the gateway says
ODOM, MAP = ("odom", "base_link"), ("map", "odom")


@pytest.fixture(scope="module", params=ros.DISTRIBUTIONS)
def robot(request, tmp_path_factory):
    with ros.Robot(request.param, tmp_path_factory.mktemp("ros"), first_stamp=500 * SECOND) as robot:
        gateway = robot.enter_context(robot.host.call(ros.Gateway).serving())
        robot.start(**{"ros.gateway": gateway.url})
        robot.node.do("subscribe", "/map", ros.GRID, latched=True)
        robot.node.do("subscribe", "/loopline/cloud", ros.CLOUD, latched=True)
        robot.node.do("advertise", "/camera/points", ros.CLOUD)  # it never sends
        robot.node.do("advertise", "/points", ros.CLOUD)
        robot.streams["clock"] = robot.clock
        robot.streams["truth"] = lambda stamp: robot.node.publish("/odom", ros.wheel_odometry(COMPOSE, stamp, 1.0))
        for parent, child in pairwise(MAST):
            robot.fix_link(parent, child, MAST_LINK)
        robot.ingest.expect("waiting for data from a LiDAR")
        robot.streams["lidar"] = robot.lidar
        robot.wait_for(lambda: robot.node.heard["/loopline/cloud"] and robot.node.heard["/map"])
        robot.wait_for(lambda: robot.report(START)[0].child_frame_id == "base_link")
        yield robot


def test_the_cloud_topic_that_sends_is_chosen_and_the_silent_one_is_not(robot):
    assert len(robot.next(Scan).points) > 500
    assert "LiDAR: /points (sensor_msgs/PointCloud2, live)\n" in robot.ingest.output


def test_odom_starts_at_the_base_that_all_static_transforms_lead_to_from_a_slow_drivers_frame(robot):
    odometry, links = robot.report(START)
    assert (odometry.header.frame_id, odometry.child_frame_id) == ODOM
    assert np.allclose(matrix_of(odometry), np.eye(4)) and np.allclose(links[ODOM], np.eye(4))
    moved = pose(3, 1, yaw=0.7)
    odometry, links = robot.report(invert(BASE_FROM_LIDAR) @ moved @ BASE_FROM_LIDAR)
    assert np.allclose(matrix_of(odometry), moved) and np.allclose(links[ODOM], moved)


def test_the_twist_of_a_base_that_turns_on_the_spot(robot):
    rate = np.array([0, 0, 0.8])
    velocity = np.cross(rate, BASE_FROM_LIDAR[:3, 3]) @ BASE_FROM_LIDAR[:3, :3]
    twist = robot.report(START, velocity=velocity, angular_velocity=rate)[0].twist
    assert np.allclose(xyz(twist.twist.angular), rate) and np.allclose(xyz(twist.twist.linear), 0)
    assert 0 < twist.covariance[-1] < 0.1


@pytest.mark.parametrize(
    "not_localized",
    [
        {"correction": Correction(**RUN | {"run": "earlier"}, map_from_odom=pose(5))},
        {"correction": Correction(**RUN, map_from_odom=pose(5), frame="robot/first")},
        {"correction": Correction(**RUN, map_from_odom=pose(5)), "localization": Localization()},
    ],
    ids=["another run's correction", "not joined to the map", "lost on board"],
)
def test_map_to_odom_is_withheld_while_not_localized(robot, not_localized):
    assert robot.report(START, **not_localized)[1].keys() == {ODOM}


@pytest.mark.parametrize("on_board", [False, True])
def test_the_base_keeps_the_maps_x_and_y_and_stands_on_its_floor(robot, on_board):
    map_from_base = pose(20, -7, FLOOR, yaw=2)
    map_from_odom = map_from_base @ BASE_FROM_LIDAR
    source = {"correction": Correction(**RUN, map_from_odom=pose(99) if on_board else map_from_odom)}
    if on_board:
        source["localization"] = Localization(map_from_odom=map_from_odom, covariance=np.diag([0, 0, 0, 1, 1, 1.0]))
    links = robot.report(START, **source)[1]
    assert np.allclose(links[MAP] @ links[ODOM], pose(20, -7, yaw=2))

    def in_map():
        stamp = stamp_of(robot.report(START, **source)[0])
        return next((each for each in robot.node.heard["/loopline/pose"] if stamp_of(each) == stamp), None)

    message = robot.wait_for(in_map)
    assert message.header.frame_id == "map" and np.allclose(matrix_of(message), pose(20, -7, yaw=2))
    assert message.pose.covariance[0] == pytest.approx(float(on_board), abs=1e-5)


def test_the_grid_and_the_cloud_lie_on_the_same_floor(robot):
    grid, cloud = robot.node.heard["/map"][0], robot.node.heard["/loopline/cloud"][0]
    assert grid.data.tolist() == [0, 0, 100, 100, -1, 0] and xyz(grid.info.origin.position) == [-3, 4, 0]
    assert np.frombuffer(cloud.data, XYZI).tolist() == [(1, 2, -1 - FLOOR, 0.5)]


def test_initialpose_reaches_odometry_as_the_lidars_pose(robot):
    clicked = Uncertain(pose(4, 5, yaw=1), np.diag([0.25, 0.25, 0, 0, 0, 0.09]))
    robot.node.do("advertise", "/initialpose", ros.POSE)
    robot.wait_for(lambda: "/initialpose" in robot.node.state["subscribed"])

    def after_clicking(frame, condition):
        robot.node.publish("/initialpose", COMPOSE.pose(0, frame, clicked))
        robot.next(Scan)
        return condition()

    robot.wait_for(lambda: after_clicking("odom", lambda: "its frame is 'odom', not 'map'" in robot.ingest.output))
    assert not robot.received[InitialPose]
    given = robot.wait_for(lambda: after_clicking("map", lambda: robot.received[InitialPose]))[0]
    assert np.allclose(given.map_from_lidar, pose(4, 5, FLOOR, yaw=1) @ BASE_FROM_LIDAR)
    assert (given.position_sigma, given.heading_sigma) == pytest.approx((0.5, 0.3))


def test_a_late_imu_and_receiver_are_read_with_transforms_that_are_late_too(robot):
    lidar_from_imu, status = pose(0.1, yaw=np.pi / 2), COMPOSE.make("sensor_msgs/NavSatStatus", 0, 1)

    def receiver(stamp):
        header, covariance = COMPOSE.header(stamp, "mast_5"), np.eye(3).ravel()
        robot.node.publish(
            "/fix", COMPOSE.make("sensor_msgs/NavSatFix", header, status, 47.0, 8.0, 400.0, covariance, 2)
        )

    robot.fix_link("lidar", "imu", lidar_from_imu)
    robot.streams |= {"imu": robot.imu, "receiver": receiver}
    imu, fix = robot.next(Imu), robot.next(Fix)
    assert np.allclose(imu.angular_velocity[0], [0, 0.1, 0]) and np.allclose(imu.acceleration[0], [-1, 0, 9.8])
    assert np.allclose(fix.antenna, invert(MAST_LINK)[:3, 3])
    assert len({rig.session for rig in robot.received[Rig]}) == 1


def test_a_driver_that_comes_back_as_best_effort_is_read_again(robot):
    robot.node.do("advertise", "/points", ros.CLOUD, best_effort=True)
    after = robot.stamp + ros.PERIOD
    assert robot.wait_for(lambda: stamp_of(robot.report(START)[0]) > after)


def test_odometry_that_nobody_named_is_mentioned_and_not_used(robot):
    robot.ingest.expect("wheel odometry: not used; if one of these comes from the wheels, name it: /odom\n")
    assert not robot.received[Wheels] and "/odom" not in robot.node.state["subscribed"]


def test_a_second_publisher_of_odom_is_reported(robot):
    robot.streams["rival"] = lambda stamp: robot.tf.publish("/tf", COMPOSE.transforms(stamp, [(*ODOM, pose())]))
    robot.ingest.expect("another node publishes odom → base_link.*ros.transforms=map-to-odom")
    del robot.streams["rival"]


def test_simulated_time_comes_back_as_it_came_even_after_a_reset(robot):
    assert stamp_of(robot.report(START)[0]) in robot.scan_stamps
    robot.streams["reset"] = lambda _: (robot.streams.pop("reset"), setattr(robot, "stamp", 10 * SECOND))
    robot.ingest.expect("the LiDAR clock jumped by -")

    def after_reset():
        stamp = stamp_of(robot.report(START)[0])
        return stamp < 500 * SECOND and stamp in robot.scan_stamps

    assert robot.wait_for(after_reset)
