"""The checks on a finished map find tilt and blur."""

import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.slam import keyframes_of, scans_of, tilt_degrees

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along
from loopline.simulator.world import World
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from loopline_shared.judging.map_checks import check_map
from loopline_shared.messages import Rig
from loopline_shared.store.keyframe_log import KeyframeLog

REPLAYED = Rig(hindsight=True)


def poses_of(keyframes):
    return np.array([keyframe.odom_from_lidar for keyframe in keyframes])


def problems_of(keyframes, poses=None):
    found = check_map(
        KeyframeLog(keyframes),
        range(len(keyframes)),
        poses_of(keyframes) if poses is None else poses,
        lambda indices: [keyframes[index].cloud.unpack() for index in indices],
    )
    return {problem.code: problem for problem in found}


@pytest.fixture(scope="module", params=["simulated", "real"])
def street(request):
    if request.param == "simulated":
        drive = scenes.street()
        return keyframes_of(drive, list(drive.messages(8.0)))
    read = Read(request.getfixturevalue("data") / "kitti00/scans")
    return keyframes_of(None, read.messages, REPLAYED)


def test_a_right_map_has_no_problem(street):
    assert problems_of(street) == {}


@pytest.mark.parametrize(
    ("degrees", "code", "is_fatal"), [(180, "upside_down", True), (90, "tilted", True), (4, "tilted", False)]
)
def test_a_map_that_is_not_upright(street, degrees, code, is_fatal):
    problems = problems_of(street, make_pose(rotation_exp(np.radians([degrees, 0, 0]))) @ poses_of(street))
    assert list(problems) == [code]
    assert problems[code].is_fatal == is_fatal


def test_a_stretch_of_wrong_poses_blurs_the_walls_there(street):
    poses = poses_of(street)
    poses[-12:, :2, 3] += np.random.default_rng(0).normal(0, 0.25, (12, 2))
    blurred = problems_of(street, poses)["blurred_map"]
    assert street[0].stamp < blurred.start < street[-10].stamp < blurred.end
    assert not blurred.is_fatal


@pytest.mark.parametrize("vector", [(0.3, -0.25, 1.0), (np.pi, 0, 0)], ids=["tilted", "upside down"])
def test_without_an_imu_the_scene_levels_the_map(vector):
    drive = scenes.street(imu_from_lidar=make_pose(rotation_exp(np.array(vector)), (0, 0, 0.4)))
    keyframes = keyframes_of(drive, scans_of(drive.messages(4.0)), REPLAYED)
    assert tilt_degrees(poses_of(keyframes), drive.truth([keyframe.stamp for keyframe in keyframes])) < 0.5
    assert problems_of(keyframes) == {}


@pytest.mark.parametrize("roll", [0, np.pi])
def test_indoors_a_lidar_that_may_be_upside_down_is_said_to_be(roll):
    drive = scenes.room(
        imu_from_lidar=make_pose(rotation_exp(np.array([roll, 0, 0])), (0, 0, 0.3)), elevations=(-25, 25)
    )
    problems = problems_of(keyframes_of(drive, scans_of(drive.messages(5.0)), REPLAYED))
    assert list(problems) == (["not_levelled"] if roll else [])


def test_among_boulders_nothing_shows_which_way_is_up():
    rng, world = np.random.default_rng(0), World()
    for place in rng.uniform((-20, -20, -6), (40, 20, 10), (500, 3)):
        if np.hypot(place[1], place[2] - 1.5) > 4:
            world.box(place, rng.uniform(2, 4, 3), 0.3, *rng.uniform(0, 3, 2))
    drive = Drive(world, along([(0, 0), (30, 0)], 3.0), 1)
    assert list(problems_of(keyframes_of(drive, scans_of(drive.messages(4.0)), REPLAYED))) == ["not_levelled"]
