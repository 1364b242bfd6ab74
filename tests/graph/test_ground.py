"""Ground factors take drift out of a flat floor, and leave hills and storeys as they are."""

import numpy as np
import pytest
from support import scenes
from support.records import keyframe
from support.slam import deskewed, drifted, optimise

from loopline_odometry.uplink.submap_ground import SubmapGround
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import LoopSearch
from loopline_shared.pointcloud.ground import find_ground
from loopline_shared.relocalization.drift import drift_covariance

WAY = np.arange(160.0)


def driven(slopes, rises=0.0):
    """Keyframes a metre apart on ground of these slopes, with exact odometry. `rises` are steps in that ground."""
    heights = np.cumsum(np.tan(slopes) + rises) - np.tan(slopes) / 2
    poses = [
        make_pose(rotation_exp(np.array([0, -a, 0])), (x, 0, z)) for x, z, a in zip(WAY, heights, slopes, strict=True)
    ]
    fields = {"ground": [0, 0, 1, 1.0], "motion_covariance": drift_covariance(1.0), "points": 1}
    return [keyframe(index, pose, up=pose[2, :3], **fields) for index, pose in enumerate(poses)]


def solved(keyframes, ground=True):
    """The keyframes' positions, from the first."""
    searches = [LoopSearch(**each.ids, node=node, loops=[], refusals=[]) for node, each in enumerate(keyframes)]
    settings = Settings().changed({"graph.refine": False, "graph.gravity": False, "graph.ground": ground})
    poses = optimise(keyframes, searches, settings)[1].poses
    return poses[:, :3, 3] - poses[0, :3, 3]


def test_a_floor_is_flattened_though_odometry_is_sure_that_it_curves_by_degrees():
    curling = drifted(driven(0 * WAY), make_pose(rotation_exp(np.array([0, -5e-4, 0]))))
    assert solved(curling, ground=False)[-1, 2] > 6
    assert abs(solved(curling)[-1, 2]) < 1


def with_rise(metres, sigma):
    keyframes = driven(0 * WAY, metres * (WAY == 70))
    covariance = drift_covariance(1.0) + np.diag([0, 0, 0, 0, 0, sigma**2])
    keyframes[70] = keyframes[70].model_copy(update={"motion_covariance": covariance})
    return keyframes


def test_a_slip_in_height_is_taken_back():
    assert abs(solved(with_rise(0.3, sigma=0.2))[-1, 2]) < 0.03


@pytest.mark.parametrize(("metres", "sigma"), [(0.12, 0.0), (3.0, 2.0)], ids=["kerb", "lift"])
def test_a_real_step_survives(metres, sigma):
    assert solved(with_rise(metres, sigma))[-1, 2] == pytest.approx(metres, abs=0.005)


@pytest.mark.parametrize(
    "slopes",
    [0.05 * np.sin(WAY / 25), WAY / 3000, 0.1 * (abs(WAY - 70) < 15)],
    ids=["hill", "long bend", "ramp to an upper floor"],
)
def test_relief_survives(slopes):
    keyframes = driven(slopes)
    truth = solved(keyframes, ground=False)[:, 2]
    assert np.abs(solved(keyframes)[:, 2] - truth).max() < 0.02 * np.ptp(truth)


def test_the_submap_gives_a_corridors_floor_where_one_scan_does_not():
    drive, submap, tilts = scenes.doors(), SubmapGround(), []
    drive.beams, drive.elevations = 16, (-15, 15)
    for index in range(20, 80, 5):
        scan = drive.sweep(index).scan
        points, pose = deskewed(scan, drive).astype(np.float32), drive.truth([scan.stamp])[0]
        planes = submap.add(points, pose[2, :3], pose, drift_covariance(1.0)), find_ground(points, pose[2, :3])
        tilts.append([np.linalg.norm(pose[:3, :3] @ plane[:3] - UP) for plane in planes])
    of_submap, of_scan = np.mean(tilts[4:], axis=0)
    assert of_submap < 0.001 < of_scan / 2
