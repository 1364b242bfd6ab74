"""Each kind of edge, in a scene where nothing else shows the motion."""

import numpy as np
import pytest
from support import scenes
from support.slam import Track, deskewed, scans_of

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along
from loopline.simulator.world import World
from loopline_odometry.variants.choice import make_local_map
from loopline_odometry.variants.features import edges
from loopline_odometry.variants.features.curvature import PointClasses, classify_points
from loopline_odometry.variants.features.kernels.lines import curvature, incidence, reflectance_steps
from loopline_odometry.variants.features.saliency import intensity_saliency
from loopline_odometry.variants.features.thresholds import CURVATURE
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.messages import Rig, Scan
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration

EDGES_ALONE = {"features": "curvature", "use_intensity": False, "self_calibrate": False, "points": 2500}


def missed_share(drive, scans, **settings):
    """Of the way that the rig went. It starts at rest and has no IMU, so only the scans can show that it moves."""
    track = Track(drive, scans, Rig(), **EDGES_ALONE | settings)
    ours, theirs = (np.linalg.norm(each[-1, :3, 3] - each[0, :3, 3]) for each in (track.poses, track.truth))
    return abs(ours / theirs - 1)


@pytest.fixture(scope="module")
def field():
    """Flat ground, and stakes too thin to have a face."""
    rng, world = np.random.default_rng(0), World()
    world.box((0, 0, -0.5), (200, 200, 1), 0.3)
    for x, y in rng.uniform((-8, 2), (12, 8), (24, 2)):
        world.box((x, y * rng.choice([-1, 1]), 2), (0.08, 0.08, 4), 0.3)
    drive = Drive(world, along([(0, 0), (30, 0)], 2.0, 0.002, ramp_up=2.0), 1, beams=16)
    return drive, scans_of(drive.messages(2.2))


def test_curvature_edges_track_among_stakes(field, monkeypatch):
    assert missed_share(*field) < 0.05

    def without_edges(*arguments):
        return PointClasses(classify_points(*arguments).is_flat, np.zeros(0, int))

    monkeypatch.setattr(edges, "classify_points", without_edges)
    assert missed_share(*field) > 0.5


@pytest.mark.parametrize("features", ["curvature", "primitives"])
def test_a_scan_without_lines_has_its_edges_on_the_stakes(field, features):
    drive, scans = field
    points = np.random.default_rng(0).permutation(deskewed(scans[0], drive)).astype(np.float32)
    sweep = make_local_map(OdometrySettings(**EDGES_ALONE | {"features": features})).prepare(
        Scan(stamp=0, points=points), np.arange(len(points))
    )
    pose = drive.truth([scans[0].stamp])[0]
    found = sweep.points[sweep.features[1]] @ pose[:3, :3].T + pose[:3, 3]
    assert len(found) > 30
    assert np.linalg.norm(found[:, None, :2] - drive.world.at(0)[1:, :2], axis=2).min(axis=1).max() < 0.15


@pytest.fixture(scope="module")
def painted():
    world = scenes.tunnel().world
    drive = Drive(world, along([(100, 0), (130, 0)], 2.0, 0.002, ramp_up=2.0), 1, beams=16, elevations=(-15, 25))
    return drive, scans_of(drive.messages(2.2))


def test_reflectance_edges_track_in_a_painted_tunnel(painted):
    assert missed_share(*painted, reflectance="edges") < 0.1
    assert missed_share(*painted, reflectance="none") > 0.5


def test_calibrated_saliency_tracks_by_paint_that_range_has_dimmed(painted):
    drive, scans = painted
    dimmed = [
        each.model_copy(update={"intensity": each.intensity * (2 / np.linalg.norm(each.points, axis=1)) ** 2})
        for each in scans
    ]
    assert missed_share(drive, dimmed, reflectance="saliency") < 0.1
    assert missed_share(drive, dimmed, reflectance="edges") > 0.5


def test_a_step_that_range_explains_is_not_salient():
    """One scan line crosses a fence of one paint, whose panels stand at 6 and 9 m in turn."""
    angles = np.linspace(0, 6, 1800)
    ranges = np.where(np.arange(1800) // 100 % 2, 9.0, 6.0)
    points = (ranges * np.array([np.cos(angles), np.sin(angles), 0 * angles])).T.astype(np.float32)
    intensity = (20 / ranges**2).astype(np.float32)
    intensity[730:770] /= 4
    saliency = intensity_saliency(points, ranges, intensity, IntensityCalibration())
    assert saliency[[730, 770]].min() > 1
    assert np.delete(saliency, np.r_[720:780]).max() < 0.3
    assert curvature(points, intensity)[1][100] > CURVATURE.intensity_step


@pytest.mark.parametrize("intensity", [None, 0.0, 0.5, np.nan])
def test_saliency_survives_missing_intensity_and_points(painted, intensity):
    points = painted[1][0].points.copy()
    points[::500], points[7::500] = np.nan, 0
    scan = Scan(stamp=0, points=points, intensity=None if intensity is None else np.full(len(points), intensity))
    assert len(classify_points(scan, "saliency").edges) <= 1.5 * len(classify_points(scan, "none").edges) + 10


def test_incidence_and_reflectance_steps():
    rng, inner = np.random.default_rng(0), np.arange(5, 195)
    points, (intensity, usual) = rng.normal(3, 1, (200, 3)).astype(np.float32), rng.uniform(0.1, 1, (2, 200))
    lines, rays = points[inner + 5] - points[inner - 5], points[inner]
    sines = np.linalg.norm(np.cross(lines, rays), axis=1) / np.linalg.norm(lines, axis=1) / np.linalg.norm(rays, axis=1)
    assert np.allclose(incidence(points)[inner], sines, atol=1e-3)
    intensity, usual = intensity.astype(np.float32), usual.astype(np.float32)
    sides = np.array([((intensity / usual)[i - 5 : i].mean(), (intensity / usual)[i : i + 5].mean()) for i in inner])
    expected = np.ptp(sides, axis=1) / (0.3 * sides.sum(axis=1) + 0.02 / usual[inner])
    assert np.allclose(reflectance_steps(intensity, usual, 0.3, 0.02)[inner], expected, atol=1e-5)
