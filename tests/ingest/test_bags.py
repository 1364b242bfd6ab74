"""Every bag container and cloud layout gives the same readings, and a damaged bag gives what is whole."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenes
from support.bags import CONTAINERS, LAYOUTS, BagWriter, Read, assert_same_scans
from support.slam import scans_of

from loopline.simulator.drive import EPOCH
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp
from loopline_shared.messages import Imu, Scan

IMU_FROM_LIDAR = make_pose(rotation_exp(np.array([0.1, 0.2, 1.5])), (0.3, -0.1, 0.5))


@pytest.fixture(scope="module")
def messages():
    return list(scenes.street(beams=8, columns=200).messages(2.0))


def written(folder, messages, container="bag", layout="velodyne", compression=None, **imu_options):
    with BagWriter(folder, container, compression) as bag:
        bag.drive(messages, IMU_FROM_LIDAR, layout, **imu_options)
    return bag.path


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", [*sorted(LAYOUTS.keys() - {"untimed"}), "livox-custom"])
def test_every_layout_gives_the_same_scans(tmp_path, messages, container, layout):
    read = Read(written(tmp_path, messages, container, layout))
    assert_same_scans(read.scans, scans_of(messages))
    assert np.allclose(read.recording.rig.imu_from_lidar, IMU_FROM_LIDAR)
    assert read.warnings == ""


def test_each_scan_comes_after_the_imu_that_covers_it(tmp_path, messages):
    newest = 0
    for message in Read(written(tmp_path, messages)).messages:
        newest = message.stamps[-1] if isinstance(message, Imu) else newest
        assert not isinstance(message, Scan) or newest >= message.stamp


@pytest.mark.parametrize("units", [(1, 1), (9.80665, 1), (1, np.pi / 180)])
def test_imu_units_are_found(tmp_path, messages, units):
    read = Read(written(tmp_path, messages, units=units))
    assert np.allclose(read.imus[0].acceleration[:5], messages[0].acceleration[:5])
    assert np.allclose(read.imus[0].angular_velocity[:5], messages[0].angular_velocity[:5])


@pytest.mark.parametrize("compression", ["BZ2", "LZ4"])
def test_compressed_ros1_bags(tmp_path, messages, compression):
    assert_same_scans(Read(written(tmp_path, messages, compression=compression)).scans, scans_of(messages))


def test_a_bag_written_topic_by_topic_is_read_in_time_order(tmp_path, messages):
    read = Read(written(tmp_path, sorted(messages, key=lambda message: isinstance(message, Scan))))
    assert [type(message) for message in read.messages[:4]] == [Imu, Scan, Imu, Scan]


def test_a_tf_chain_is_followed_both_ways_and_a_moving_link_is_not(tmp_path, messages):
    base_from_imu = make_pose(rotation_exp(np.array([3.0, 0, 0])), (1, 2, 3))
    with BagWriter(tmp_path, "mcap") as bag:
        bag.links(EPOCH, [("base", "imu", base_from_imu), ("mast", "/lidar", np.eye(4))])
        for step in range(2):
            bag.links(
                EPOCH + step,
                [("base", "mast", base_from_imu @ IMU_FROM_LIDAR), ("imu", "lidar", make_pose(None, (step, 0, 0)))],
                "/tf",
            )
        bag.imu(messages[0])
        bag.scan(messages[1], "ouster")
        bag.fix(messages[1].stamp - 2, 47.0, 8.0, 400.0, status=-1)
        bag.fix(messages[1].stamp - 1, 47.5, 8.0, 400.0)
    read = Read(bag.path)
    assert np.allclose(read.recording.rig.imu_from_lidar, IMU_FROM_LIDAR)
    assert [fix.latitude for fix in read.fixes] == [47.5]
    assert np.allclose(read.fixes[0].antenna, invert(IMU_FROM_LIDAR)[:3, 3])
    assert np.allclose(read.fixes[0].sigma, [0.2, 0.2, 0.4])


def test_an_ambiguous_topic_names_the_candidates_and_the_flag(tmp_path, messages):
    with BagWriter(tmp_path, "bag") as bag:
        bag.scan(messages[1], "velodyne", "/raw")
        bag.scan(messages[3], "velodyne", "/filtered")
    with pytest.raises(InputError, match=r"/filtered.*/raw.*--set input.lidar_topic"):
        Read(bag.path)
    assert_same_scans(Read(bag.path, lidar_topic="filtered").scans, [messages[3]])
    with pytest.raises(InputError, match=r"would do are: /raw"):
        Read(bag.path, lidar_topic="/nothing")


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_bag_cut_short_gives_what_is_whole(tmp_path, container):
    messages = list(scenes.street(beams=16, columns=400).messages(4.0))
    path = written(tmp_path, messages, container)
    file = path if path.is_file() else max(path.iterdir(), key=lambda each: each.stat().st_size)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    read = Read(path)
    assert 15 < len(read.scans) < 40
    assert_same_scans(read.scans, scans_of(messages)[: len(read.scans)])
    assert file.name in read.warnings


def test_a_corrupt_scan_is_skipped_and_counted(tmp_path, messages):
    scans = scans_of(messages)[:8]
    with BagWriter(tmp_path, "bag") as bag:
        for scan in scans:
            bag.scan(scan, "hesai")
        bag.write_raw("/points", scans[2].stamp + 1, "sensor_msgs/msg/PointCloud2", b"\xff" * 40)
    read = Read(bag.path)
    assert_same_scans(read.scans, scans)
    assert "skipped unreadable messages on /points: 1" in read.warnings


@pytest.fixture(scope="module", params=CONTAINERS)
def small_bag(request, tmp_path_factory):
    path = written(
        tmp_path_factory.mktemp("small"), list(scenes.street(beams=2, columns=20).messages(0.3)), request.param
    )
    return path if path.is_file() else next(each for each in path.iterdir() if each.suffix != ".yaml")


@given(st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 255)), min_size=1, max_size=30))
def test_a_damaged_bag_gives_a_result_or_a_clear_error(small_bag, changes):
    content = bytearray(small_bag.read_bytes())
    for at, value in changes:
        content[at * 7919 % len(content)] = value
    (damaged := small_bag.with_stem("damaged")).write_bytes(content)
    with contextlib.suppress(InputError):
        assert all(np.isfinite(scan.points).all() for scan in Read(damaged).scans)


def test_the_real_bag_without_a_lidar_is_refused_by_name(data):
    with pytest.raises(InputError, match=r"imu_and_gnss_only.bag has no LiDAR.*/imu/data"):
        Read(data / "bags/imu_and_gnss_only.bag")
