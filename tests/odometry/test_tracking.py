from dataclasses import replace
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from support import scenes
from support.slam import Track, deskewed, is_near, keyframes_of, scans_of, tilt_degrees

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline_odometry.hindsight import Hindsight
from loopline_odometry.thresholds import HINDSIGHT
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, separation
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu, Rig, Scan

TILTED = make_pose(rotation_exp(np.array([0.3, 0.4, 1.0])), (0.1, 0, 0.3))
STARTS = {
    "at rest": {"ramp_up": 4.0},
    "at 25 m/s": {"speed": 25.0, "length": 200},
    "swinging and tilted": {"speed": 1.5, "sway": 0.35, "imu_from_lidar": TILTED},
    "16 beams": {"beams": 16, "elevations": (-15, 15)},
    "128 beams": {"beams": 128},
}


@pytest.mark.parametrize("start", STARTS)
def test_any_start_is_tracked_and_comes_out_level(start):
    drive = scenes.street(**STARTS[start])
    track = Track(drive, drive.messages(6.0))
    assert len(track.poses) == 60
    assert track.ate < 0.03
    assert np.allclose(track.poses[0, :3, 3], 0)
    assert tilt_degrees(track.poses, track.truth) < 1.0
    assert track.warnings == ""


@pytest.mark.parametrize("start", ["at rest", "at 25 m/s", "swinging and tilted"])
def test_the_lidar_alone_is_enough(start):
    drive = scenes.street(**STARTS[start])
    assert Track(drive, scans_of(drive.messages(6.0)), Rig()).ate < 0.05


def test_deskewed_scans_two_metres_apart_without_times():
    drive = scenes.street()
    scans = [Scan(stamp=scan.stamp, points=deskewed(scan, drive)) for scan in scans_of(drive.messages(12.0))[::4]]
    assert Track(drive, scans, Rig()).ate < 0.05


def test_paint_holds_the_position_in_a_tunnel():
    drive = scenes.tunnel()
    messages = scans_of(drive.messages())
    assert Track(drive, messages, Rig()).ate < 0.3
    assert Track(drive, messages, Rig(), use_intensity=False).ate > 0.5


def test_a_bare_tunnel_is_left_to_the_imu_and_said_to_be_so():
    drive, rng = scenes.tunnel(paint=False), np.random.default_rng(0)
    messages = list(drive.messages(18.0))
    noisy = [
        m.model_copy(update={"intensity": rng.random(len(m.points), np.float32)}) if isinstance(m, Scan) else m
        for m in messages
    ]
    plain, meaningless = Track(drive, messages), Track(drive, noisy)
    for track in (plain, meaningless):
        assert track.tracking[-1] == "degenerate"
        along_tunnel, across = np.sqrt(track.motions[-1].covariance.diagonal()[3:5])
        assert along_tunnel > 20 * across
        assert track.motions[-1].velocity[0] == pytest.approx(5.0, abs=0.5)
    assert separation(plain.poses[-1], meaningless.poses[-1])[0] < 0.05


def test_poses_between_scans_come_at_the_imus_rate():
    drive = scenes.street(sway=0.1)
    track, imu = Track(drive, drive.messages(3.0)), drive.imu(3.1)
    odom_from_world = track.poses[-1] @ invert(track.truth[-1])
    for row in np.flatnonzero(imu.stamps > track.motions[-1].stamp + SECOND // 100)[:9]:
        one = slice(row, row + 1)
        track.odometry.add_imu(
            Imu(stamps=imu.stamps[one], acceleration=imu.acceleration[one], angular_velocity=imu.angular_velocity[one])
        )
        motion = track.odometry.newest_motion()
        assert abs(motion.stamp - imu.stamps[row]) < SECOND // 200
        assert is_near(motion.odom_from_lidar, odom_from_world @ drive.truth([motion.stamp])[0], 0.01, 0.002)


def test_keyframes_come_by_distance_angle_and_time_and_hold_every_scan():
    def gaps(drive, seconds):
        keyframes = keyframes_of(drive, list(drive.messages(seconds)))
        assert sum(len(keyframe.scan_stamps) for keyframe in keyframes) == round(seconds * 10)
        pairs = pairwise(keyframes[:-1])
        return np.array(
            [[*separation(a.odom_from_lidar, b.odom_from_lidar), (b.stamp - a.stamp) / SECOND] for a, b in pairs]
        )

    parked = Drive(streets([(0, 0), (30, 0)], 1), along([(0, 0), (0.2, 0)], 0.01, sway=0.0), 1, columns=200)
    assert np.allclose(gaps(scenes.street(), 3.0)[:, 0], 1.8, atol=0.1)
    assert np.allclose(gaps(parked, 11.0)[:, 2], [10.0])
    assert (gaps(replace(parked, path=along([(0, 0), (0.2, 0)], 0.01, sway=0.3)), 2.0)[:, 1] > np.radians(30)).all()


def test_a_replay_that_is_tracked_in_bursts_gives_the_poses_of_live_input():
    drive = scenes.street(speed=10.0, beams=8, columns=300, azimuth_errors=(0.005,))
    messages, live = list(drive.messages(7.5)), Track(drive, drive.messages(7.5))
    with mock.patch("loopline_odometry.hindsight.HINDSIGHT", replace(HINDSIGHT, opening_seconds=1.0)):
        replay = Track(drive, messages, hindsight=True)
        odometry = Hindsight(OdometrySettings(), Rig())
        counts = [len(odometry.add_scan(each)) for each in messages if isinstance(each, Scan)]
    assert set(counts[-20:]) == {0, HINDSIGHT.burst}
    assert live.odometry.beams.model.intrinsics.any()
    assert np.allclose(invert(replay.poses[0]) @ replay.poses, invert(live.poses[0]) @ live.poses, atol=1e-9)
