import re

import numpy as np
import pytest
from support import scenes
from support.slam import Track, ate, keyframes_of, optimise, search_all, tilt_degrees, with_imu

from loopline.simulator.drive import EPOCH
from loopline_shared.geometry.se3 import from_row, make_pose, rotation_exp, separation
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Rig, Scan

DRIVE = scenes.street(sway=0.04, length=40)


@pytest.fixture(scope="module")
def messages():
    return list(DRIVE.messages(10.0))


def during(stamps, start=4.0, end=6.0):
    return (stamps > EPOCH + start * SECOND) & (stamps < EPOCH + end * SECOND)


def stuck_at(channel, value):
    return lambda stamps, rows: (stamps, np.where(during(stamps)[:, None] & (np.arange(6) == channel), value, rows))


IMU_FAULTS = {
    "gap": (lambda stamps, rows: (stamps[~during(stamps)], rows[~during(stamps)]), "had a gap"),
    "frozen gyro": (stuck_at(5, 0.07), "gyro's z was frozen"),
    "accelerometer at -4 g": (stuck_at(0, -39.2), "accelerometer's x was frozen or saturated"),
    "saturated gyro": (stuck_at(3, 8.7), "gyro's x was frozen or saturated"),
    "10 Hz": (lambda stamps, rows: (stamps[stamps % (SECOND // 10) == 0], rows[stamps % (SECOND // 10) == 0]), "^$"),
    "time jumps back": (lambda stamps, rows: (stamps - SECOND * during(stamps, 4, 5), rows), "had a gap"),
    "degrees": (lambda stamps, rows: (stamps, rows * [1, 1, 1, 57.3, 57.3, 57.3]), "angular_velocity_unit=deg/s"),
}


@pytest.mark.parametrize("fault", IMU_FAULTS)
def test_an_imu_fault_is_survived_and_reported(messages, fault):
    change, words = IMU_FAULTS[fault]
    track = Track(DRIVE, with_imu(messages, change))
    assert (track.runs, track.tracking[-1]) == (1, "good")
    assert track.ate < 0.05
    assert re.search(words, track.warnings)
    assert track.estimates[-1].up is not None


@pytest.mark.parametrize("has_imu", [True, False])
def test_dropped_scans(messages, has_imu):
    kept = [m for m in messages if (not during(m.stamp, 4, 4.8) if isinstance(m, Scan) else has_imu)]
    track = Track(DRIVE, kept)
    assert track.runs == 1
    assert track.ate < 0.05


def test_a_covered_sensor_coasts_and_recovers(messages):
    covered = [
        Scan(stamp=m.stamp, points=m.points * 0.005) if isinstance(m, Scan) and during(m.stamp) else m for m in messages
    ]
    track = Track(DRIVE, covered)
    assert track.tracking.count("coasting") == 19
    assert (track.runs, track.tracking[-1]) == (1, "good")
    assert track.ate < 0.05
    assert "covered" in track.warnings


def test_passing_traffic():
    drive = scenes.with_traffic(scenes.street(speed=3.0))
    drive.world.box((-8, -3.5, 1.8), (14, 2.5, 3.4), 0.6, velocity=(4.5, 0, 0))  # a lorry that overtakes slowly
    assert Track(drive, drive.messages(10.0)).ate < 0.04


def test_being_carried_elsewhere_begins_a_new_run(messages):
    elsewhere = scenes.doors()
    moved = [
        elsewhere.sweep((m.stamp - EPOCH) * 10 // SECOND - 1).scan if m.stamp > EPOCH + 4 * SECOND else m
        for m in messages
        if isinstance(m, Scan)
    ]
    track = Track(DRIVE, moved, Rig())
    assert track.runs == 2
    assert "tracking was lost" in track.warnings
    assert set(track.tracking[40:50]) == {"coasting"}
    assert ate(track.poses[50:], elsewhere.truth([motion.stamp for motion in track.motions[50:]])) < 0.1


def test_garbage_gives_no_nan(messages):
    rng = np.random.default_rng(0)
    scans = [
        Scan(
            stamp=m.stamp,
            points=rng.choice([np.nan, np.inf, 0, 1e30, 3.0, -7.0], (500, 3)),
            offsets=np.full(500, np.nan),
        )
        if isinstance(m, Scan) and during(m.stamp, 2, 5)
        else m
        for m in with_imu(
            messages, lambda stamps, rows: (stamps, rows * np.where(during(stamps, 5, 7), 1e6, 1)[:, None])
        )
    ]
    assert len(Track(DRIVE, scans).poses) == 100


@pytest.mark.parametrize("given", [None, (np.pi / 2, 0, 0), (0, 0, np.pi / 2)], ids=["none", "rolled", "turned"])
def test_a_wrong_or_missing_rotation_is_found_and_printed(given):
    imu_from_lidar = make_pose(rotation_exp(np.array([0.0, 0.1, 2.0])), (0.2, 0, 0.4))
    drive = scenes.street(sway=0.04, length=40, imu_from_lidar=imu_from_lidar)
    rig = Rig(imu_from_lidar=imu_from_lidar @ make_pose(rotation_exp(np.array(given))) if given else None)
    messages = list(drive.messages(11.0))
    track = Track(drive, messages, rig)
    printed = re.search(r"imu_from_lidar=\[(.*?)\]", track.warnings)[1]
    assert separation(from_row(printed.split(",")), imu_from_lidar)[1] < np.radians(1.5)
    assert track.ate < 0.08
    keyframes = keyframes_of(drive, messages, rig)
    poses = optimise(keyframes, search_all(keyframes))[1].poses
    assert tilt_degrees(poses, drive.truth([keyframe.stamp for keyframe in keyframes])) < 1.0


@pytest.mark.parametrize("milliseconds", [-60, 8, 30])
def test_the_time_offset_is_found(messages, milliseconds):
    imu, scans = DRIVE.imu(10.2), [message for message in messages if isinstance(message, Scan)]
    track = Track(DRIVE, [imu.model_copy(update={"stamps": imu.stamps + milliseconds * 10**6}), *scans])
    assert track.odometry.calibration.time_offset * 1e3 == pytest.approx(milliseconds, abs=3)
    assert ("ms from the LiDAR's" in track.warnings) == (abs(milliseconds) > 20)
    assert track.ate < 0.04


def test_badly_aimed_beams_are_calibrated():
    errors = {"elevation_error": np.radians(-0.3), "azimuth_errors": np.radians([0.3, -0.2])}
    drive = scenes.street(length=150, speed=10.0, **errors)
    messages = list(drive.messages())
    track = Track(drive, messages)
    model = track.odometry.beams.model
    assert np.degrees(model.intrinsics[:4]) == pytest.approx([0.3, 0, -0.2, 0], abs=0.03)
    assert np.degrees(model.offsets[:, 0]) == pytest.approx(-0.3, abs=0.05)
    assert track.ate < Track(drive, messages, self_calibrate=False).ate / 2
