"""An IMU that is mounted, timed, signed or scaled otherwise than its recording says."""

import re

import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.slam import Recorded, Track, tilt_degrees, with_imu

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline_shared.geometry.se3 import GRAVITY, make_pose, rotation_exp
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu, Rig

ROUTE = [(0, 0), (18, 0), (24, 14), (10, 30)]
DRIVE = Drive(streets(ROUTE, 1), along(ROUTE, 4.0, sway=0.03, ramp_up=3.0), 1, columns=400)


@pytest.fixture(scope="module")
def messages():
    return list(DRIVE.messages(11.0))


def turned(messages, vector):
    rotation = np.kron(np.eye(2), rotation_exp(np.array(vector)))
    return list(with_imu(messages, lambda stamps, rows: (stamps, rows @ rotation.T)))


def assert_right(track, words):
    assert track.ate < 0.02
    assert tilt_degrees(track.poses, track.truth) < 0.7
    assert re.fullmatch(f"[^|]*{words}[^|]*", track.warnings)
    assert not track.problems


def test_a_reversed_accelerometer_is_named_and_the_map_is_upright(messages):
    negated = with_imu(messages, lambda stamps, rows: (stamps, rows * [-1, -1, -1, 1, 1, 1]))
    assert_right(Track(DRIVE, negated, hindsight=True), "accelerometer's sign is reversed")


def test_a_reversed_accelerometer_is_found_indoors_and_live():
    drive = scenes.room()
    track = Track(drive, with_imu(drive.messages(9.0), lambda stamps, rows: (stamps, rows * [-1, -1, -1, 1, 1, 1])))
    assert "sign is reversed" in track.warnings
    assert track.estimates[-1].up @ track.truth[-1, 2, :3] > 0.999
    assert track.estimates[-1].up_epoch > 0


def test_an_accelerometer_without_gravity_is_set_aside_and_the_walls_level_the_map():
    imu_from_lidar = make_pose(rotation_exp(np.array([0.1, 0.2, 0.0])), (0.2, 0, 0.4))
    drive = scenes.street(imu_from_lidar=imu_from_lidar)

    def without_gravity(stamps, rows):
        up = (drive.truth(stamps)[:, :3, :3] @ imu_from_lidar[:3, :3].T)[:, 2]
        return stamps, rows - np.hstack([GRAVITY * up, 0 * up])

    assert_right(Track(drive, with_imu(drive.messages(5.0), without_gravity), hindsight=True), "does not feel gravity")


@pytest.mark.parametrize("seconds", [-2.3, -0.3, 0.3, 1.7])
def test_any_clock_offset_is_found_and_named(messages, seconds):
    imu = DRIVE.imu(11.2)
    stamps = imu.stamps + round(seconds * SECOND)
    samples = [
        (
            stamps[at],
            Imu(stamps=stamps[rows], acceleration=imu.acceleration[rows], angular_velocity=imu.angular_velocity[rows]),
        )
        for at in range(0, len(stamps), 5)
        for rows in [slice(at, at + 5)]
    ]
    scans = [(each.stamp + SECOND // 10, each) for each in messages if not isinstance(each, Imu)]
    track = Track(DRIVE, [each for _, each in sorted(samples + scans, key=lambda pair: pair[0])], hindsight=True)
    assert_right(track, "ms from the LiDAR's clock")
    assert float(re.search(r"([-+]\d+) ms", track.warnings)[1]) == pytest.approx(seconds * 1e3, abs=4)
    assert len(track.poses) == 110


@pytest.mark.parametrize("vector", [(np.pi, 0, 0), (0, 0, np.pi / 2), (1.0, -2.0, 0.5)])
def test_a_car_that_never_sways_shows_its_mounting_by_its_accelerations(vector):
    drive = Drive(DRIVE.world, along(ROUTE, 4.0, sway=0.0, ramp_up=3.0), 1, columns=400)
    track = Track(drive, turned(drive.messages(11.0), vector), Rig(), hindsight=True)
    assert_right(track, "rotation is")
    assert float(re.search(r"(\d+) degrees", track.warnings)[1]) == pytest.approx(
        np.degrees(np.linalg.norm(vector)), abs=3
    )


def test_a_rig_that_only_drives_straight_is_set_upright_by_the_sky():
    drive = scenes.street(sway=0.0, length=200)
    track = Track(drive, turned(drive.messages(4.0), (np.pi / 2, 0, 0)), Rig(), hindsight=True)
    assert tilt_degrees(track.poses, track.truth) < 1.5


@pytest.mark.parametrize("vector", [(np.pi, 0, 0), (np.pi / 2, 0, 0), (-1.0, 2.0, 0.5)])
def test_real_kitti_with_its_imu_mounted_any_way(data, vector):
    messages = turned(Read(data / "kitti00/scans").messages, vector)
    track = Track(Recorded.read(data / "kitti00/truth.tum"), messages, Rig(), hindsight=True)
    assert tilt_degrees(track.poses, track.truth) < 3
    assert track.ate < 0.4
    assert not track.problems


@pytest.mark.parametrize("step", [1e-9, 0.05], ids=["ideal", "coarse"])
def test_an_imu_that_repeats_itself_honestly_is_not_called_frozen(step):
    drive, rng = scenes.street(sway=0.0, ramp_up=3.0), np.random.default_rng(0)

    def exact(stamps, rows):
        truth = np.hstack(drive.path.inertial((stamps - drive.imu(0).stamps[2]) / SECOND)).round(6)
        noise = rng.normal(0, 0.25 * step * (step > 1e-6), rows.shape) * [1, 1, 1, 0.05, 0.05, 0.05]
        return stamps, np.round((truth + noise) / (step * np.repeat([1, 0.05], 3))) * step * np.repeat([1, 0.05], 3)

    assert Track(drive, with_imu(drive.messages(6.0), exact), hindsight=True).warnings == ""
