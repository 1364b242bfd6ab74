"""Scans without point times, which may be raw or deskewed already."""

import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.slam import Recorded, Track, deskewed, travelled

from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Rig, Scan


def untimed(messages, drive, is_deskewed, moment=-0.05):
    """As ingest gives them: with times guessed from azimuth, and the header's stamp in case they are deskewed."""
    for each in messages:
        if isinstance(each, Scan):
            points = deskewed(each, drive, moment) if is_deskewed else each.points
            header = each.stamp + round(moment * 1e9)
            each = Scan(stamp=each.stamp, points=points, offsets=each.offsets, stamp_if_deskewed=header)
        yield each


@pytest.mark.parametrize("is_deskewed", [True, False])
def test_a_recording_is_tracked_one_way_from_its_first_scan(is_deskewed):
    drive = scenes.street(ramp_up=3.0, sway=0.04)
    track = Track(drive, untimed(drive.messages(7.0), drive, is_deskewed, 0.0), hindsight=True)
    assert track.ate < 0.006
    assert track.warnings == ""


def test_live_input_loses_no_step_when_the_answer_changes():
    drive = scenes.street(speed=20.0, ramp_up=10.0, length=100)
    track = Track(drive, untimed(drive.messages(7.0), drive, True))
    assert track.odometry.timing.is_deskewed
    assert np.diff([motion.stamp for motion in track.motions]).min() < 0.06e9  # it changed in mid-run
    assert np.abs(travelled(track.poses) - travelled(track.truth)).max() < 0.05


@pytest.mark.parametrize("is_deskewed", [True, False])
def test_real_kitti_without_its_times(kitti, is_deskewed):
    read = Read(kitti, use_imu=False)
    rig, scans = Rig(elevation_correction=read.recording.rig.elevation_correction), read.scans[:100]
    timed = Track(None, scans, rig)
    reference = Recorded(Trajectory(timed.stamps, timed.poses))
    track = Track(reference, untimed(scans[1:], reference, is_deskewed), rig, hindsight=True)
    assert np.abs(travelled(track.poses) - travelled(track.truth)).max() < 0.06
    assert (track.motions[-1].stamp < scans[-1].stamp) == is_deskewed
