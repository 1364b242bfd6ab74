"""Runs whose extrinsic rotation is corrected on the way."""

import numpy as np
import pytest
from support.records import keyframe
from support.slam import optimise, tilt_degrees

from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Fix, Georeference

TRUTH = np.array([make_pose(None, (2.0 * index, 0, 0)) for index in range(120)])
HOME = Georeference(latitude=47.0, longitude=8.0, altitude=400.0)


def run_of(degrees, changes, blind=0, axis=(1.0, 0.0, 0.0)):
    """`up` is right only after the last change. After each, it is missing for `blind` keyframes, then uncertain."""
    odom_from_world, keyframes = make_pose(rotation_exp(np.radians(degrees) * np.array(axis))), []
    for index, pose in enumerate(odom_from_world @ TRUTH):
        epoch = int(np.searchsorted(changes, index, side="right"))
        age = index - [0, *changes][epoch] - blind
        up = UP if epoch == len(changes) else rotation_exp(np.array([0.0, 2.0 * epoch, 0.0])) @ pose[2, :3]
        up, sigma = None if age < 0 else up, 0.3 / (1 + max(age, 0)) ** 1.5
        keyframes.append(keyframe(index, pose, up=up, up_sigma=sigma, up_epoch=epoch, cloud=None))
    return keyframes


def solved(keyframes, **changes):
    optimizer, placement = optimise(keyframes, [], Settings().changed({"loops.enabled": False} | changes))
    assert optimizer.graph.head.solver_failures == 0
    return placement


@pytest.mark.parametrize("degrees", [0, 30, 90, 180])
@pytest.mark.parametrize(("changes", "blind"), [([60], 0), ([60], 3), ([30, 55, 80], 1), ([119], 0)], ids=str)
def test_the_whole_run_ends_upright_around_its_first_pose(degrees, changes, blind):
    poses = solved(run_of(degrees, changes, blind, axis=(0.6, 0.8, 0.0))).poses
    assert tilt_degrees(poses, TRUTH) < 1
    assert np.allclose(poses[0, :3, 3], 0, atol=1e-3)


@pytest.mark.parametrize("freedom", [4, 6])
def test_an_overturned_run_gets_the_heading_of_a_right_start(freedom):
    assert np.allclose(solved(run_of(180, [60]), **{"graph.degrees_of_freedom": freedom}).poses, TRUTH, atol=0.01)


def test_a_last_epoch_without_gravity_keeps_the_one_before():
    keyframes = run_of(180, [40])
    keyframes[100:] = [each.model_copy(update={"up": None, "up_epoch": 2}) for each in keyframes[100:]]
    assert tilt_degrees(solved(keyframes).poses, TRUTH) < 1


def test_a_run_that_gnss_placed_upside_down_is_placed_again():
    on_earth, keyframes = make_pose(rotation_exp(UP * np.pi)) @ TRUTH, run_of(180, [60])
    for index, pose in enumerate(on_earth[:50]):
        longitude, latitude, altitude = to_geodetic(HOME, pose[:3, 3])
        place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
        fix = Fix(stamp=(index + 1) * SECOND, sigma=[0.02] * 3, antenna=np.zeros(3), **place)
        keyframes[index] = keyframes[index].model_copy(update={"fixes": [fix]})
    placement = solved(keyframes)
    assert placement.georeference is not None
    assert np.allclose(placement.poses, on_earth, atol=0.05)
