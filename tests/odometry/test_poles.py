"""Open ground with a few thin poles, in which planes leave the way along the ground free."""

import numpy as np
import pytest
from support.slam import Track

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along
from loopline.simulator.world import World
from loopline_shared.messages import Imu


@pytest.mark.parametrize("has_imu", [True, False])
def test_poles_hold_the_pose_on_open_ground(has_imu):
    world = World()
    world.box((0, 0, -0.5), (1e3, 1e3, 1), 0.2)
    for place in np.random.default_rng(0).uniform((-15, 2.5), (75, 14), (14, 2)) * ([(1, 1), (1, -1)] * 7):
        world.box((*place, 3), (0.12, 0.12, 6), 0.2)
    drive = Drive(world, along([(0, 0), (60, 0)], 4.0, sway=0.005), 1, beams=16, columns=1800, elevations=(-15, 15))
    track = Track(drive, [each for each in drive.messages(5) if has_imu or not isinstance(each, Imu)])
    assert track.ate < 0.04
    assert not track.problems
