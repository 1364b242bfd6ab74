"""A 2D scanner's sensor_msgs/LaserScan is read as a LiDAR."""

import threading
from itertools import count

import numpy as np
import pytest
from support import scenes
from support.bags import CONTAINERS, BagWriter, Read

from loopline.simulator.drive import EPOCH
from loopline_ingest.live import open_live
from loopline_ingest.recording import Notes
from loopline_ingest.ros.composing import Composer
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import make_pose

PERIOD, RAYS, STEP = 25_000_000, 1081, np.radians(0.25)  # a 40 Hz scanner with 270 degrees
AZIMUTH = (np.arange(RAYS) - 540) * STEP
RANGES = (4 + np.sin(3 * AZIMUTH)).astype(np.float32)
RANGES[:6] = np.nan, np.inf, 0, 0.05, 30, 31
POINTS = np.column_stack([np.cos(AZIMUTH), np.sin(AZIMUTH), 0 * AZIMUTH])[6:] * RANGES[6:, None]


def laser_scan(compose, stamp, increment=0.025 / 1440, intensities=RAYS, limits=(0.1, 30.0)):
    header, echoes = compose.header(stamp, "laser"), np.full(intensities, 51, np.float32)
    return compose.make(
        "sensor_msgs/LaserScan", header, AZIMUTH[0], AZIMUTH[-1], STEP, increment, 0.025, *limits, RANGES, echoes
    )


def write_scans(bag, **options):
    for stamp in range(EPOCH, EPOCH + 20 * PERIOD, PERIOD):
        bag.write("/scan", stamp + PERIOD, laser_scan(bag.compose, stamp, **options))


@pytest.mark.parametrize("container", CONTAINERS)
def test_ranges_become_timed_points_in_a_plane(tmp_path, container):
    with BagWriter(tmp_path, container) as bag:
        write_scans(bag)
    read = Read(bag.path)
    assert len(read.scans) == 20
    scan = read.scans[0]
    assert np.allclose(scan.points, POINTS, atol=1e-5)
    assert scan.stamp == pytest.approx(EPOCH + PERIOD * 3 // 4, rel=0, abs=1000)
    assert np.allclose(scan.offsets, (np.arange(6, RAYS) - 1080) * 0.025 / 1440, atol=1e-6)
    assert np.allclose(scan.intensity, 0.2)
    assert read.warnings == ""


def test_a_scan_without_times_intensities_or_limits_is_no_fault(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_scans(bag, increment=0.0, intensities=0, limits=(0.0, 0.0))
    read = Read(bag.path)
    assert (len(read.scans[0].points), read.scans[0].intensity, read.warnings) == (RAYS - 3, None, "")


def test_a_3d_lidar_is_preferred_unless_the_scanner_is_named(tmp_path):
    sweep, laser_from_lidar = scenes.street(beams=8, columns=200).sweep(0).scan, make_pose(None, (0.1, 0, 0.2))
    with BagWriter(tmp_path, "bag") as bag:
        bag.links(EPOCH, [("laser", "lidar", laser_from_lidar)])
        write_scans(bag)
        bag.scan(sweep, "velodyne")
    assert np.array_equal(Read(bag.path).scans[0].points, sweep.points)
    assert len(Read(bag.path, lidar_topic="/scan").scans) == 20


def test_a_live_scanner(monkeypatch):
    loopback = '<Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces><AllowMulticast>false</AllowMulticast>'
    monkeypatch.setenv("CYCLONEDDS_URI", f"<General>{loopback}</General>")
    dds = pytest.importorskip("loopline_ingest.ros.live.dds")
    robot, compose, done, calls = dds.DdsParticipant(87), Composer(ros1=False), threading.Event(), count()

    def publish():
        for stamp in count(EPOCH, PERIOD):
            robot.send("/scan", laser_scan(compose, stamp))
            if done.wait(0.025):
                return

    def waiting():
        assert next(calls) < 100, "the topic was not found"

    (thread := threading.Thread(target=publish)).start()
    try:
        scan = next(filter(None, open_live(InputSettings(path="ros2://87"), Notes(), waiting).readings))
    finally:
        done.set()
        thread.join()
    assert np.allclose(scan.points, POINTS, atol=1e-5)
