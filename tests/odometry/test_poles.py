"""Open ground with a few thin poles, in which planes leave the way along the ground free."""

import pytest
from support import scenes
from support.slam import Track

from loopline_odometry.local_map.moving_surfaces import MovingSurfaces
from loopline_shared.messages import Imu


@pytest.mark.parametrize("has_imu", [True, False])
def test_poles_hold_the_pose_on_open_ground(has_imu):
    drive = scenes.poles_on_open_ground()
    track = Track(drive, [each for each in drive.messages(5) if has_imu or not isinstance(each, Imu)])
    assert track.ate < 0.04
    assert not track.problems


def test_no_pole_is_used_while_a_surface_moves(monkeypatch):
    """The upright edge of a lorry looks like one."""
    drive = scenes.poles_on_open_ground()
    monkeypatch.setattr(MovingSurfaces, "__bool__", lambda _: True)
    assert Track(drive, drive.messages(2)).tracking.count("degenerate") > 10
