"""CSV scans, partial files of times, point times as the clock, and dropped fixes."""

import shutil

import numpy as np
import pytest
from support.bags import BagWriter, Read

from loopline_ingest.folders.point_files import XYZI
from loopline_shared.errors import InputError

START, SECOND = 1_700_000_000, 10**9
POINTS = np.random.default_rng(0).uniform(-20, 20, (200, 3)).round(3)
INTENSITY, TIMES = np.random.default_rng(1).integers(0, 256, 200), np.linspace(0, 0.05, 200)
RINGS = np.arange(200) // 10


def write_csv(path, header, *columns, delimiter=","):
    np.savetxt(path, np.column_stack(columns), "%.6f", delimiter, header=header, comments="")


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("x,y,z,intensity,time", (POINTS, INTENSITY, TIMES), ","),
        ("", (POINTS, INTENSITY, TIMES), ","),
        ("", (POINTS, INTENSITY, RINGS, TIMES), " "),
        ("", (POINTS, TIMES, INTENSITY), ";"),
        ("//X;Y;Z;Intensity;Time", (POINTS, INTENSITY, TIMES), ";"),
        ("TIMESTAMP (ns),SIGNAL (photons),X (mm),Y (mm),Z (mm)", (TIMES * 1e9, INTENSITY, POINTS * 1000), ","),
        ("intensity,timestamp,Points_m_XYZ:0,Points_m_XYZ:1,Points_m_XYZ:2", (INTENSITY, TIMES * 1e6, POINTS), ","),
    ],
)
def test_scans_as_csv(tmp_path, header, columns, delimiter):
    for index in range(3):
        write_csv(tmp_path / f"scan_{index}.csv", header, *columns, delimiter=delimiter)
    (tmp_path / "imu.csv").write_text("t,ax,ay,az,gx,gy,gz\n0.0,0,0,9.8,0,0,0\n0.1,0,0,9.8,0,0,0\n")
    (tmp_path / "gnss_2.csv").write_text("t,lat,lon,alt\n0,47,8,430\n")
    read = Read(tmp_path)
    assert (len(read.scans), read.recording.has_imu) == (3, True)
    assert np.allclose(read.scans[1].points, POINTS, atol=1e-5)
    assert np.allclose(read.scans[1].intensity, INTENSITY / 255)
    assert np.allclose(read.scans[1].offsets, TIMES - 0.05, atol=2e-6)
    assert "scan columns" in read.notes.choices


def test_a_csv_scan_from_a_spreadsheet_with_an_empty_cell(tmp_path):
    (tmp_path / "scan.csv").write_text("Lot 3\nx;y;z;kind\n1,5;2;3;wall\n;;4;sky\n4;5;6,5;car\n", "utf-16")
    assert Read(tmp_path / "scan.csv").scans[0].points.tolist() == [[1.5, 2, 3], [4, 5, 6.5]]


def test_a_csv_scan_without_a_header_that_starts_with_times_is_refused(tmp_path):
    write_csv(tmp_path / "0.csv", "", START + TIMES, POINTS)
    with pytest.raises(InputError, match="first column looks like a time"):
        Read(tmp_path)


def write_bins(folder, numbers):
    for number in numbers:
        np.ones(3, XYZI).tofile(folder / f"{number:06d}.bin")


def test_csv_files_beside_other_scans_are_not_scans(tmp_path):
    write_bins(tmp_path, [0, 1])
    for index in range(3):
        write_csv(tmp_path / f"{index}.csv", "x,y,z", POINTS)
    assert [len(scan.points) for scan in Read(tmp_path).scans] == [3, 3]


@pytest.mark.parametrize(
    ("numbers", "seconds", "warns"),
    [([0, 2, 4], [10, 12, 14], False), ([3, 4], [13, 14], False), ([2, 6], [11, 15], False), ([1, 2], [11, 12], True)],
)
def test_file_names_pick_rows_of_a_longer_file_of_times(tmp_path, numbers, seconds, warns):
    write_bins(tmp_path, numbers)
    (tmp_path / "times.txt").write_text("10\n11\n12\n13\n14\n15\n")
    read = Read(tmp_path)
    assert [scan.stamp / SECOND for scan in read.scans] == seconds
    assert ("count from 1" in read.warnings) == warns


def test_names_beyond_the_file_of_times_are_refused(tmp_path):
    write_bins(tmp_path, [0, 7])
    (tmp_path / "times.txt").write_text("10\n11\n12\n")
    with pytest.raises(InputError, match="3 times for 2 files"):
        Read(tmp_path)


def test_times_since_boot_in_microseconds(tmp_path):
    write_bins(tmp_path, [0, 1])
    (tmp_path / "times.txt").write_text("91200000\n91300000\n")
    assert [scan.stamp for scan in Read(tmp_path).scans] == [91_200_000_000, 91_300_000_000]


@pytest.mark.parametrize("start", [START, 5000, 0])
def test_point_times_that_run_on_are_the_clock(tmp_path, start):
    for index in range(6):
        write_csv(tmp_path / f"{index}.csv", "x,y,z,t", POINTS, start + index / 16 + TIMES)
    rows = "".join(f"{start + index / 100:.2f},0,0,9.8,0,0,0\n" for index in range(50))
    (tmp_path / "imu.csv").write_text("t,ax,ay,az,gx,gy,gz\n" + rows)
    read = Read(tmp_path, imu_from_lidar=[0, 0, 0, 0, 0, 0, 1])
    seconds = [(scan.stamp - start * SECOND) / SECOND for scan in read.scans]
    assert seconds == pytest.approx(np.arange(6) / 16 + 0.05, abs=1e-6)
    assert read.imus[0].stamps[0] == start * SECOND
    assert not read.warnings


def test_point_times_that_wrap_at_the_hour_are_bridged(tmp_path):
    for index in range(20):
        write_csv(tmp_path / f"{index}.csv", "x,y,z,t", POINTS, (3599 + index / 10 + TIMES) % 3600)
    assert Read(tmp_path).scans[-1].stamp / SECOND == pytest.approx(3600.95, abs=0.01)


def test_point_times_that_start_anew_are_no_clock(tmp_path):
    for index in range(3):
        write_csv(tmp_path / f"{index}.csv", "x,y,z,t", POINTS, TIMES)
    assert "taken to be 10 Hz" in Read(tmp_path).warnings


def test_the_real_motorway_is_not_called_10_hz(data):
    read = Read(data / "motorway/scans")
    assert "Hz" not in read.warnings
    assert SECOND / np.median(np.diff([scan.stamp for scan in read.scans])) == pytest.approx(15, abs=0.1)


@pytest.fixture
def short_kitti(kitti, tmp_path):
    """Scans 0, 1 and 3, with all of the drive's times."""
    for part, suffix in (("velodyne_points", "bin"), ("oxts", "txt")):
        (tmp_path / part / "data").mkdir(parents=True)
        for file in [*(kitti / part).glob("*.txt"), *(kitti / part).glob(f"data/000000000[013].{suffix}")]:
            shutil.copyfile(file, tmp_path / file.relative_to(kitti))
    return tmp_path


@pytest.mark.parametrize("absent", [["_start"], ["_end"], ["_start", "_end"], ["_start", ""]])
def test_kitti_raw_without_some_files_of_times(short_kitti, absent):
    whole = Read(short_kitti).scans
    for edge in absent:
        (short_kitti / f"velodyne_points/timestamps{edge}.txt").unlink()
    for ours, theirs in zip(Read(short_kitti).scans, whole, strict=True):
        assert abs(ours.stamp - theirs.stamp) < 100_000
        assert np.allclose(ours.offsets, theirs.offsets, atol=1e-4)


def test_dropped_kitti_fixes_are_counted(short_kitti):
    file = short_kitti / "oxts/data/0000000001.txt"
    file.write_text(" ".join(["0", "0", *file.read_text().split()[2:]]))
    assert "without a fix: 1 " in Read(short_kitti).warnings
    assert "without a fix" not in Read(short_kitti, use_gnss=False).warnings


def test_dropped_mulran_fixes_are_counted(tmp_path):
    (tmp_path / "Ouster").mkdir()
    np.ones(65536, XYZI).tofile(tmp_path / f"Ouster/{START * SECOND}.bin")
    (tmp_path / "gps.csv").write_text(f"{START * SECOND},0,0,0,4,0,0,0,4,0,0,0,9\n")
    assert "without a fix: 1 " in Read(tmp_path).warnings


def test_navsatfix_without_altitude_is_kept_and_dropped_ones_are_counted(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        for index, place in enumerate([(47, 8, np.nan), (47, 8, 430, -1), (0, 0, 0), (np.nan,) * 3, (47, 8, 430)]):
            stamp = START * SECOND + index * SECOND // 10
            bag.fix(stamp, *place)
            bag.write("/points", stamp, bag.compose.cloud(stamp, "lidar", np.ones(3, XYZI)))
    read = Read(bag.path)
    assert [(fix.latitude, fix.sigma[0], fix.has_altitude) for fix in read.fixes] == [(47, 0.2, False), (47, 0.2, True)]
    assert "without a fix: 3 " in read.warnings
