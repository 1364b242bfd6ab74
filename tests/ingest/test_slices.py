"""Messages that are parts of a sweep are joined, and whole sweeps are left alone."""

import numpy as np
import pytest
from support import scenes
from support.bags import BagWriter, Read, assert_same_scans
from support.slam import scans_of

from loopline.simulator.drive import EPOCH
from loopline_ingest.folders.point_files import read_points
from loopline_ingest.interpretation.slices import find_slicing
from loopline_shared.messages import Scan

SECOND = 10**9


@pytest.fixture(scope="module")
def sweeps():
    return scans_of(scenes.street(beams=16).messages(1.2))


def sliced(sweeps, count, slowed=1):
    """`slowed` stretches time, for a sensor that spins more slowly."""
    for sweep in sweeps:
        sector = np.floor((sweep.offsets.astype(float) / 0.1 + 1 - 0.5 / 600) * count)
        for kept in (sector == index for index in range(count)):
            times = (sweep.stamp - EPOCH) / SECOND + sweep.offsets[kept].astype(float)
            yield Scan(
                stamp=EPOCH + round(times.max() * slowed * SECOND),
                points=sweep.points[kept],
                intensity=sweep.intensity[kept],
                offsets=(times - times.max()) * slowed,
            )


def read_back(folder, scans, layout, **settings):
    with BagWriter(folder, "bag") as bag:
        for scan in scans:
            bag.scan(scan, layout)
    return Read(bag.path, **settings)


@pytest.mark.parametrize(
    ("count", "layout"), [(2, "velodyne"), (6, "ouster"), (6, "livox-custom"), (75, "hesai"), (200, "microseconds")]
)
def test_sectors_with_point_times_give_back_the_sweeps(tmp_path, sweeps, count, layout):
    read = read_back(tmp_path, sliced(sweeps[:7], count), layout)
    assert_same_scans(read.scans, sweeps[:7], timed=False)
    assert np.allclose(read.scans[3].offsets, sweeps[3].offsets, atol=1e-5)
    assert read.recording.scan_count == 7
    assert "whole revolutions of 0.10 s" in read.notes.choices["slices"].finding
    assert read.warnings == ""


@pytest.mark.parametrize(("count", "slowed"), [(2, 2), (12, 2), (3, 0.5)])
def test_a_revolution_is_found_at_5_and_at_20_hz(tmp_path, sweeps, count, slowed):
    read = read_back(tmp_path, sliced(sweeps, count, slowed), "velodyne")
    assert [len(scan.points) for scan in read.scans] == [len(sweep.points) for sweep in sweeps]


def test_sectors_without_point_times_are_taken_at_their_stamps(tmp_path, sweeps):
    read = read_back(tmp_path, sliced(sweeps, 6), "untimed")
    assert_same_scans(read.scans, sweeps, timed=False)
    assert np.allclose(np.unique(read.scans[3].offsets), np.arange(-5, 1) / 60, atol=1e-5)
    assert read.scans[3].stamp_if_deskewed is None


def test_sectors_that_are_said_to_be_raw_are_timed_by_azimuth(tmp_path, sweeps):
    read = read_back(tmp_path, sliced(sweeps, 6), "untimed", untimed_scans="raw")
    assert np.allclose(read.scans[3].offsets, sweeps[3].offsets, atol=5e-4)


def test_a_gap_ends_a_scan(tmp_path, sweeps):
    slices = list(sliced(sweeps, 6))
    read = read_back(tmp_path, slices[:40] + slices[54:], "velodyne")
    assert len(read.scans) == 10
    assert min(scan.offsets.min() for scan in read.scans) > -0.101


@pytest.mark.parametrize("rate", [20, 40, 100])
@pytest.mark.parametrize("view", ["all round", "narrow", "flat"])
def test_fast_whole_sweeps_are_left_alone(sweeps, rate, view):
    def seen(points):
        direction = points / np.linalg.norm(points, axis=1, keepdims=True)
        narrow, flat = direction[:, 0] > np.cos(np.radians(20)), np.abs(direction[:, 2] + 0.023) < 0.01
        return points[{"all round": slice(None), "narrow": narrow, "flat": flat}[view]]

    stamps = [index * SECOND // rate for index in range(len(sweeps))]
    assert find_slicing(stamps, [seen(sweep.points) for sweep in sweeps]) is None


@pytest.mark.parametrize("name", ["nclt/scans/{}.pcd", "hilti/scans/{}.pcd", "kitti00/scans/{:06}.bin"])
def test_real_sparse_sweeps_are_left_alone_at_40_hz(data, name):
    clouds = [read_points(data / name.format(index)) for index in range(15)]
    points = [np.column_stack([cloud[axis] for axis in "xyz"]) for cloud in clouds]
    assert find_slicing([index * SECOND // 40 for index in range(15)], points) is None


@pytest.mark.parametrize(("seconds", "joined"), [(0.001, 100), (0.01, 10), (0.02, 5), (0.1, None)])
def test_a_pattern_that_never_repeats_is_joined_into_a_tenth_of_a_second(seconds, joined):
    times = np.arange(100_000) / 200_000
    azimuth, elevation = 2 * np.pi * 181.3 * times, np.radians(22 + 30 * np.sin(62 * times + np.arange(100_000) % 4))
    rays = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    clouds = np.split(rays, round(0.5 / seconds))
    slicing = find_slicing([round(index * seconds * SECOND) for index in range(len(clouds))], clouds)
    assert (slicing and slicing.per_scan) == joined


def test_real_livox_slices_become_scans_of_a_tenth_of_a_second(data):
    read = Read(data / "livox_slices/scans")
    assert np.median(np.diff([scan.stamp for scan in read.scans])) / SECOND == pytest.approx(0.1, abs=0.02)
    assert sum(len(scan.points) for scan in read.scans) > 0.97 * 719 * 410
    assert read.recording.scan_count == pytest.approx(len(read.scans), rel=0.25)
    assert all(len(np.unique(scan.offsets)) > 1 for scan in read.scans)
    assert read.warnings == ""


def test_a_folder_of_sectors_without_times_is_joined_too(tmp_path, sweeps):
    for index, part in enumerate(sliced(sweeps, 6)):
        np.column_stack([part.points, part.intensity]).astype("<f4").tofile(tmp_path / f"{index}.bin")
    assert [len(scan.points) for scan in Read(tmp_path).scans] == [len(sweep.points) for sweep in sweeps]
