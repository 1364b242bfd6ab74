import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.slam import ate, scans_of

import loopline
from loopline_shared.transport.channel import Channel


def test_arrays_in_poses_out():
    drive, poses = scenes.street(), []
    odometry, imu = loopline.Odometry(drive.imu_from_lidar, {"odometry.points": 4000}), drive.imu(3.05)
    odometry.add_imu(imu.stamps / 1e9, imu.acceleration, imu.angular_velocity)
    for scan in scans_of(drive.messages(3.0)):
        poses += odometry.add_scan(
            scan.stamp / 1e9 - 0.1, scan.points.astype(float), scan.offsets + 0.1, scan.intensity * 255
        )
    assert [pose.run for pose in poses] == [0] * 30
    truth = drive.truth([round(pose.time * 1e9) for pose in poses])
    assert ate(np.array([pose.matrix for pose in poses]), truth) < 0.02
    assert odometry.predict().time > poses[-1].time
    assert odometry.finish() == odometry.warnings == []


def test_a_single_scan_gets_its_pose_at_the_end():
    odometry = loopline.Odometry()
    assert odometry.add_scan(5.0, scenes.street().sweep(0).scan.points) == []
    assert np.allclose(odometry.finish()[0].matrix, np.eye(4))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: loopline.Odometry(np.eye(3)), "imu_from_lidar"),
        (lambda: loopline.Odometry(2 * np.eye(4)), "not a rotation"),
        (lambda: loopline.Odometry(settings={"voxel": 1}), "unknown setting"),
        (lambda: loopline.Odometry().add_scan(0, np.ones((5, 4))), "points.*shape"),
        (lambda: loopline.Odometry().add_scan(0, np.ones((5, 3)), np.arange(5) * 1e6), "seconds"),
        (lambda: loopline.Odometry().add_scan(1.7e18, np.ones((5, 3))), "seconds"),
        (lambda: loopline.Odometry().add_imu(0, [0, 0, np.nan], [0, 0, 0]), "finite"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(loopline.InputError, match=words):
        call()


@pytest.mark.parametrize(("use_imu", "step"), [(True, 1), (False, 1), (True, 2), (False, 2)])
def test_the_real_kitti_drive(kitti, kitti_truth, use_imu, step):
    read, poses = Read(kitti), []
    odometry = loopline.Odometry(read.recording.rig.imu_from_lidar if use_imu else None)
    for imu in read.imus if use_imu else ():
        odometry.add_imu(imu.stamps / 1e9, imu.acceleration, imu.angular_velocity)
    for scan in read.scans[::step]:
        poses += odometry.add_scan(scan.stamp / 1e9, scan.points, scan.offsets, scan.intensity)
    assert ate(np.array([pose.matrix[:3, 3] for pose in poses]), kitti_truth([pose.time for pose in poses])) < 0.25


def test_a_sender_checks_a_fix_and_sends_it():
    odometry = Channel("pull", 8)
    port = odometry.socket.bind_to_random_port("tcp://127.0.0.1")
    with loopline.Sender(f"tcp://127.0.0.1:{port}", live=False) as sender:
        with pytest.raises(loopline.InputError, match="latitude"):
            sender.send_fix(5.0, 147.0, 8.5, 430.0)
        sender.send_fix(5.0, 47.0, 8.5, 430.0, antenna=(0, 0, 1))
        fix = odometry.receive(10)
    odometry.close()
    assert (fix.stamp, fix.latitude, fix.longitude, fix.altitude) == (5_000_000_000, 47.0, 8.5, 430.0)
    assert (fix.sigma.tolist(), fix.antenna.tolist()) == ([3, 3, 6], [0, 0, 1])


def test_a_sender_checks_a_wheel_reading_and_sends_it():
    odometry = Channel("pull", 8)
    port = odometry.socket.bind_to_random_port("tcp://127.0.0.1")
    with loopline.Sender(f"tcp://127.0.0.1:{port}", live=False) as sender:
        for time, speed, cause in ((5.0, np.nan, "speed"), ([5.0, 6.0], [1.0, 2.0], "one reading at a time")):
            with pytest.raises(loopline.InputError, match=cause):
                sender.send_wheels(time, speed)
        sender.send_wheels(5.0, 1.5, -0.5)
        wheels = odometry.receive(10)
    odometry.close()
    assert (wheels.stamp, wheels.speed, wheels.lateral_speed) == (5_000_000_000, 1.5, -0.5)
