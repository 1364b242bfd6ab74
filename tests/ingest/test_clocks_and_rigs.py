"""Drives whose times or sensors are awkward must give the trajectory that a clean one gives."""

import numpy as np
import pytest
from support import scenes
from support.bags import BagWriter, Read, as_cloud, assert_same_scans
from support.slam import Track, scans_of

from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, transform
from loopline_shared.messages import Scan

SECOND = 10**9


@pytest.fixture(scope="module")
def drive():
    return scenes.lap(beams=16)


@pytest.fixture(scope="module")
def messages(drive):
    return list(drive.messages(6.0))


@pytest.fixture(scope="module")
def clean(drive, messages):
    return Track(drive, messages)


def farthest_from(clean, drive, read):
    track = Track(drive, read.messages, read.recording.rig)
    return np.linalg.norm(track.poses[:, :3, 3] - clean.poses[:, :3, 3], axis=1).max()


@pytest.mark.parametrize(
    "layout",
    ["velodyne", "ouster", "hesai", "robosense", "livox", "livox-custom", "microseconds", "milliseconds", "untimed"],
)
def test_each_layout_gives_the_same_trajectory(tmp_path, drive, messages, clean, layout):
    with BagWriter(tmp_path, "bag") as bag:
        bag.drive(messages, drive.imu_from_lidar, layout)
    assert farthest_from(clean, drive, Read(bag.path)) < (0.1 if layout == "untimed" else 0.02)


def test_untimed_scans_that_are_deskewed_are_not_deskewed_again(tmp_path, drive, messages, clean):
    def deskewed(scan):
        poses = invert(drive.truth([scan.stamp])[0]) @ drive.truth(scan.stamp + (scan.offsets * 1e9).astype(np.int64))
        points = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]
        return scan.model_copy(update={"points": points.astype(np.float32)})

    with BagWriter(tmp_path, "bag") as bag:
        bag.drive(
            [deskewed(each) if isinstance(each, Scan) else each for each in messages], drive.imu_from_lidar, "untimed"
        )
    assert farthest_from(clean, drive, Read(bag.path)) < 0.1


@pytest.mark.parametrize("fault", ["zeros", "epoch in float32"])
def test_useless_point_times_are_named_and_derived_from_azimuth(tmp_path, messages, fault):
    with BagWriter(tmp_path, "bag") as bag:
        for scan in scans_of(messages)[:8]:
            stamp, cloud = as_cloud(scan, "velodyne")
            cloud["time"] = 0 if fault == "zeros" else stamp / 1e9 + cloud["time"].astype(float)
            bag.write("/points", stamp, bag.compose.cloud(stamp, "lidar", cloud))
    read = Read(bag.path)
    assert "does not hold the times of a sweep" in read.warnings
    assert np.allclose(read.scans[3].offsets, scans_of(messages)[3].offsets, atol=2e-3)


def test_an_imu_on_another_clock_is_brought_to_the_lidars(tmp_path, drive, messages, clean):
    with BagWriter(tmp_path, "bag") as bag:
        bag.drive(messages, drive.imu_from_lidar, clock=-37 * SECOND)
    read = Read(bag.path)
    assert "the IMU clock is -37.000 s from the LiDAR's" in read.warnings
    assert farthest_from(clean, drive, read) < 0.02


@pytest.mark.parametrize(("until", "words"), [(61, "readings whose time jumped"), (999, "clock jumped by -1.00 s")])
def test_imu_time_that_jumps_back(tmp_path, drive, messages, clean, until, words):
    with BagWriter(tmp_path, "bag") as bag:
        bag.drive(messages[:60], drive.imu_from_lidar)
        for index, each in enumerate(messages[60:], 60):
            if isinstance(each, Scan):
                bag.scan(each, "velodyne")
            else:
                bag.imu(each, clock=-SECOND if index < until else 0)
    read = Read(bag.path)
    assert words in read.warnings
    assert (np.diff(np.concatenate([imu.stamps for imu in read.imus])) > 0).all()
    assert farthest_from(clean, drive, read) < 0.1


def test_two_lidars_become_one_scan(tmp_path, drive, messages):
    front_from_rear, scans = make_pose(rotation_exp(np.array([0, 0.2, np.pi])), (-0.1, 0, 0.1)), scans_of(messages)[:8]

    def part(scan, kept, pose):
        points = transform(invert(pose), scan.points[kept])
        return Scan(stamp=scan.stamp, points=points, intensity=scan.intensity[kept], offsets=scan.offsets[kept])

    with BagWriter(tmp_path, "bag") as bag:
        bag.links(scans[0].stamp, [("front", "rear", front_from_rear)])
        for scan in scans:
            bag.scan(part(scan, slice(0, None, 2), np.eye(4)), "velodyne", "/front", "front")
            bag.scan(part(scan, slice(1, None, 2), front_from_rear), "velodyne", "/rear", "rear")
    merged = Read(bag.path, lidar_topic="/front,/rear").scans
    assert len(merged) == len(scans)
    assert np.allclose(merged[4].points, np.vstack([scans[4].points[::2], scans[4].points[1::2]]), atol=1e-3)


@pytest.mark.parametrize(
    ("container", "compression"), [("sqlite3", "FILE"), ("sqlite3", "MESSAGE"), ("mcap", "STORAGE")]
)
def test_compressed_ros2_bags(tmp_path, drive, messages, container, compression):
    with BagWriter(tmp_path, container, compression) as bag:
        bag.drive(messages[:20], drive.imu_from_lidar)
    assert_same_scans(Read(bag.path).scans, scans_of(messages[:20]))


@pytest.mark.parametrize("container", ["bag", "sqlite3", "mcap"])
def test_a_split_bag_without_metadata(tmp_path, drive, messages, container):
    (whole := tmp_path / "whole").mkdir()
    for number, start in ((2, 0), (10, 16)):
        (folder := tmp_path / str(number)).mkdir()
        with BagWriter(folder, container) as bag:
            bag.drive(messages[start : start + 16], drive.imu_from_lidar)
        file = next(path for path in folder.rglob("*") if path.suffix in (".bag", ".db3", ".mcap"))
        file.rename(whole / f"drive_{number}{file.suffix}")
    assert_same_scans(Read(whole).scans, scans_of(messages[:32]))
