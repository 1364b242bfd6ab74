"""Folders of scans are read in order and with the right times."""

import shutil

import numpy as np
import pytest
from pypcd4 import Encoding, PointCloud
from support.bags import Read

from loopline_shared.errors import InputError


def write_pcds(folder, names, encoding=Encoding.BINARY):
    for number, name in enumerate(names):
        points = np.array([[number + 1, 2, 3, 200], [4, 5, 6, 100]], np.float32)
        PointCloud.from_xyzi_points(points).save(folder / name, encoding)


@pytest.mark.parametrize("encoding", [Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED])
def test_scans_come_in_natural_order_at_an_assumed_rate(tmp_path, encoding):
    write_pcds(tmp_path, ["scan_2.pcd", "scan_10.PCD", "scan_100.pcd"], encoding)
    (tmp_path / "notes.md").write_text("beside the scans")
    (tmp_path / "._scan_2.pcd").write_text("from a Mac")
    read = Read(tmp_path, scan_rate=20)
    assert [scan.points[0, 0] for scan in read.scans] == [1, 2, 3]
    assert [scan.stamp for scan in read.scans] == [0, 50_000_000, 100_000_000]
    assert read.scans[0].intensity == pytest.approx([200 / 255, 100 / 255])
    assert "input.scan_rate" in read.warnings


@pytest.mark.parametrize(
    "text",
    [
        b"1700000000.123456789\n1700000000.25\n",
        b"\xef\xbb\xbf1700000000.123456789\r\n\r\n1.70000000025e9",
        "Drive 3\ntime\n1700000000,123456789;\n1700000000,25;\n".encode("utf-16"),
        b"2023-11-14 22:13:20.123456789\n2023-11-14T22:13:20.25Z\n",
    ],
)
def test_times_are_read_to_the_nanosecond_however_they_were_saved(tmp_path, text):
    write_pcds(tmp_path, ["0.pcd", "1.pcd"])
    (tmp_path / "times.txt").write_bytes(text)
    assert [scan.stamp for scan in Read(tmp_path).scans] == [1700000000_123456789, 1700000000_250000000]


@pytest.mark.parametrize(
    ("text", "words"), [("1\n", "1 times for 2 files"), ("1\nx2\n", "line 2"), ("2\n1\n", "line 2.*not later")]
)
def test_bad_times_are_named(tmp_path, text, words):
    write_pcds(tmp_path, ["0.pcd", "1.pcd"])
    (tmp_path / "times.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        Read(tmp_path)


def test_a_corrupt_file_is_skipped_and_the_others_keep_their_times(tmp_path):
    write_pcds(tmp_path, ["0.pcd", "1.pcd", "2.pcd"])
    (tmp_path / "1.pcd").write_bytes((tmp_path / "1.pcd").read_bytes()[:-5])
    (tmp_path / "times.txt").write_text("1\n2\n3\n")
    read = Read(tmp_path)
    assert [scan.stamp // 10**9 for scan in read.scans] == [1, 3]
    assert "unreadable scans: 1 (the first: 1.pcd" in read.warnings


def test_real_kitti_raw(kitti):
    read = Read(kitti)
    assert len(read.scans) == len(read.fixes) == 144
    assert read.scans[0].stamp == 1317042651_209814938
    ahead = read.scans[0].points[:, 0].argmax()
    assert read.scans[0].offsets[ahead] == pytest.approx(-0.052, abs=0.01)
    assert read.recording.rig.imu_from_lidar[:3, 3] == pytest.approx([0.81, -0.31, 0.80], abs=0.01)
    assert read.imus[0].acceleration[0] == pytest.approx([-0.43999, 0.08896, 9.66317], abs=1e-4)
    assert not Read(kitti, use_imu=False, use_gnss=False).imus


def test_a_kitti_odometry_sequence_is_taken_as_deskewed(kitti, tmp_path):
    (tmp_path / "velodyne").mkdir()
    for index in range(2):
        shutil.copy(kitti / f"velodyne_points/data/{index:010d}.bin", tmp_path / f"velodyne/{index:06d}.bin")
    (tmp_path / "times.txt").write_text("0.000000e+00\n1.036400e-01\n")
    assert [(scan.stamp, scan.offsets) for scan in Read(tmp_path).scans] == [(0, None), (103_640_000, None)]


def test_real_nclt_files_whose_headers_say_width_zero(data):
    read = Read(data / "nclt/scans")
    assert (len(read.scans), len(read.scans[0].points), read.scans[0].stamp) == (1141, 1934, 1357847247_396864000)
    with pytest.raises(InputError, match=r"Did you mean .*scans"):
        Read(data / "nclt")
