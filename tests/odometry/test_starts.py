"""Starts at speed, with each kind of scan pattern."""

import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.slam import Recorded, Track, scans_of, travelled

from loopline.simulator import drive as simulator
from loopline_odometry.session import Session
from loopline_shared.geometry import invert
from loopline_shared.messages import Keyframe, LivePose, Rig, Scan
from loopline_shared.settings import Settings


@pytest.mark.parametrize("has_imu", [True, False])
@pytest.mark.parametrize("hertz", [5, 20])
def test_a_start_at_45_metres_a_second(monkeypatch, hertz, has_imu):
    monkeypatch.setattr(simulator, "PERIOD", 1 / hertz)
    drive = scenes.street(speed=45.0, length=300, sway=0.005)
    messages = list(drive.messages(2.0))
    track = Track(drive, messages) if has_imu else Track(drive, scans_of(messages), Rig())
    assert travelled(track.poses).sum() == pytest.approx(travelled(track.truth).sum(), rel=0.005)
    assert not track.problems


def test_a_non_repeating_scanner_starts_at_speed():
    drive, scans = scenes.street(speed=35.0, length=300, sway=0.005), []
    for index, scan in enumerate(scans_of(drive.messages(1.5))):
        offsets = np.random.default_rng(index).uniform(-0.1, 0, len(scan.points)).round(3)
        seen, unseen = (drive.truth(scan.stamp + (each * 1e9).astype(np.int64)) for each in (scan.offsets, offsets))
        world = np.einsum("nij,nj->ni", seen[:, :3, :3], scan.points) + seen[:, :3, 3]
        points = np.einsum("nji,nj->ni", unseen[:, :3, :3], world - unseen[:, :3, 3])
        scans.append(Scan(stamp=scan.stamp, points=points, offsets=offsets))
    track = Track(drive, scans, Rig())
    assert (invert(track.poses[0]) @ track.poses[-1])[0, 3] == pytest.approx(49.0, abs=0.3)


def test_the_real_motorway_whose_scans_overlap_in_time(data):
    track = Track(
        Recorded.read(data / "motorway/truth.tum"), Read(data / "motorway/scans").scans, Rig(), hindsight=True
    )
    assert travelled(track.poses).sum() == pytest.approx(travelled(track.truth).sum(), rel=0.02)
    assert (track.warnings, track.problems) == ("", {})
    assert track.poses[0][2, 2] > 0.99  # the clouds' origin is on the road, which is therefore seen edge on


def test_real_livox_slices_stay_where_the_sensor_did(data):
    scans = Read(data / "livox_slices/scans").scans[:90]
    track = Track(Recorded.read(data / "livox_slices/truth.tum"), scans, Rig(), hindsight=True)
    assert np.linalg.norm(track.poses[:, :3, 3], axis=1).max() < 1
    assert track.ate < 0.06


def test_scans_that_are_missing_from_the_real_hilti_folder_leave_no_wobble(data):
    track = Track(Recorded.read(data / "hilti/truth.tum"), Read(data / "hilti/scans").scans, Rig(), hindsight=True)
    assert travelled(track.poses)[-6:] == pytest.approx(travelled(track.truth)[-6:], abs=0.05)
    assert not track.problems


def test_the_last_live_pose_is_in_the_frame_that_hindsight_levelled(data):
    session = Session(Settings(), Rig(hindsight=True))
    outputs = [output for scan in Read(data / "motorway/scans").scans for output in session.add(scan)]
    outputs += session.end([])
    pose, keyframe = ([each for each in outputs if isinstance(each, kind)][-1] for kind in (LivePose, Keyframe))
    assert np.allclose(pose.odom_from_lidar, keyframe.odom_from_lidar, rtol=0, atol=1e-6)
