"""The fused map of a hall that holds one of each thing which must stay, and of each which must go."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial import cKDTree

from loopline.dense.blocks import DenseBlock
from loopline.dense.clouds import Placement, fused_blocks, raw_blocks
from loopline.dense.fusion import binning, spill, tiles
from loopline.dense.fusion.thresholds import TILING
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.geometry.trajectory import Trajectory

pytestmark = pytest.mark.slow

NOISE, SCANS, STEP, BEAMS, COLUMNS = 0.02, 60, 0.2, 32, 720
HALL = np.array([[-6, -4, -1.5], [16, 4, 2.5]])  # two tiles meet at x = 6
PILLAR = np.array([[4, -2.6, -1.5], [4.6, -2, 2.5]])
POLE = np.array([[3, 2, -1.5], [3.04, 2.04, 2.5]])
WIRE = np.array([[8, -4, 1], [8.012, 4, 1.012]])
PANEL = np.array([[1, 3.97, -0.5], [2, 4, 0.5]])
STILL = (PILLAR, POLE, WIRE, PANEL)
BODY = np.array([[-0.2, -0.2, -1.5], [0.2, 0.2, 0.3]])


def first_hits(origin, rays, boxes):
    ranges = ((HALL[:, None] - origin) / rays).max(axis=0).min(axis=1)
    for box in boxes:
        slabs = (box[:, None] - origin) / rays
        enter, leave = slabs.min(axis=0).max(axis=1), slabs.max(axis=0).min(axis=1)
        ranges = np.where((enter > 0) & (enter < leave), np.minimum(enter, ranges), ranges)
    return ranges


def scan(number, rng, movers=True):
    """The LiDAR stands still during a sweep. Paint is three times as bright, and every other four beams are weak."""
    origin = np.array([STEP * number - 1, 0, 0])
    azimuth = np.repeat((np.arange(COLUMNS) + rng.random()) * 2 * np.pi / COLUMNS, BEAMS)
    elevation = np.tile(np.radians(np.linspace(-30, 30, BEAMS)), COLUMNS)
    rays = np.c_[np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    walker, operator = BODY + np.array([11 - 0.15 * number, -1.2, 0]), BODY + origin - [1.2, 0, 0]
    ranges = first_hits(origin, rays, [*STILL, *([walker, operator] if movers else [])])
    hits = origin + rays * ranges[:, None]
    reflectance = np.where((abs(hits[:, 1] - 1) < 0.1) & (hits[:, 2] < -1.49), 0.9, 0.3)
    intensity = reflectance * np.tile(np.where(np.arange(BEAMS) // 4 % 2, 1.0, 0.6), COLUMNS) / (1 + (ranges / 8) ** 2)
    points = (rays * (ranges + rng.normal(0, NOISE, len(rays)))[:, None]).astype(np.float32)
    return Sweep(number * 10**8, points, np.zeros(len(rays), np.float32), intensity.astype(np.float32), 1e-3)


def placement_of(sweeps):
    stamps = np.array([sweep.stamp for sweep in sweeps])
    poses = np.array([make_pose(None, (STEP * stamp / 1e8 - 1, 0, 0)) for stamp in stamps])
    return Placement(stamps, ContinuousTrajectory.through([Trajectory(stamps, poses)]), BeamModel.of(Beams(), 0.0))


def joined(blocks):
    return DenseBlock(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def fuse(sweeps, folder, resolution=TILING.resolution):
    return joined(fused_blocks(sweeps, placement_of(sweeps), resolution, folder, lambda *_: None))


def distance_to(box, points):
    beyond = np.maximum(box[0] - points, points - box[1])
    return abs(np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(None, 0))


def errors(points):
    return np.min([distance_to(box, points) for box in (HALL, *STILL)], axis=0)


def within(points, low, high):
    return ((points > low) & (points < high)).all(axis=1)


@pytest.fixture(scope="module")
def sweeps():
    rng = np.random.default_rng(0)
    return [scan(number, rng) for number in range(SCANS)]


@pytest.fixture(scope="module")
def raw(sweeps):
    return joined(raw_blocks(sweeps, placement_of(sweeps), lambda *_: None))


@pytest.fixture(scope="module")
def fused(sweeps, tmp_path_factory):
    return fuse(sweeps, tmp_path_factory.mktemp("fusion"))


def test_walls_are_far_thinner_than_the_noise_and_their_normals_face_the_lidar(fused):
    wall = within(fused.points, (6, 3.8, -1), (10, 4.2, 0.7))
    assert np.sqrt(np.mean((fused.points[wall, 1] - 4) ** 2)) < NOISE / 5
    assert np.percentile(fused.normals[wall, 1], 98) < -0.99


def test_a_wall_is_covered_once_and_without_a_gap_where_tiles_meet(fused):
    wall = fused.points[within(fused.points, (4.5, 3.8, -1), (7.5, 4.2, 0.7))]
    counts = np.histogram(wall[:, 0], np.linspace(4.5, 7.5, 101))[0]
    assert 0.75 * np.median(counts) < counts[45:55].min() <= counts[45:55].max() < 1.25 * np.median(counts)
    assert not cKDTree(wall).query_pairs(1e-4)


def test_a_walker_and_the_operator_are_taken_out(raw, fused):
    for side, start in ((-1.2, -3), (0, 1.5)):  # the operator hides the first metres from every later scan
        low, high = (start, side - 0.3, -1.2), (12, side + 0.3, 0.5)
        assert within(raw.points, low, high).sum() > 10_000
        assert within(fused.points, low, high).sum() < 100


@pytest.mark.parametrize(("thing", "axis"), [(WIRE, 1), (POLE, 2)], ids=["wire", "pole"])
def test_thin_things_stay(raw, fused, thing, axis):
    def decimetres_seen(points):
        along = points[(distance_to(thing, points) < 0.03) & (distance_to(HALL, points) > 0.8), axis]
        return len(np.unique(np.floor(along / 0.1)))

    assert decimetres_seen(fused.points) >= 0.9 * decimetres_seen(raw.points) > 15


def test_edges_and_relief_are_not_smoothed_away(fused):
    edge = np.c_[np.full(20, 4.0), np.full(20, -2.0), np.linspace(-0.8, 0.8, 20)]
    assert np.median(cKDTree(fused.points).query(edge)[0]) < 0.02
    assert np.percentile(errors(fused.points[within(fused.points, (3.8, -2.2, -1), (4.2, -1.8, 1))]), 90) < 0.02
    panel = fused.points[within(fused.points, (1.15, 3.8, -0.35), (1.85, 4.2, 0.35)), 1]
    assert np.median(panel) == pytest.approx(3.97, abs=0.004)
    beside, on = (fused.points[within(fused.points, (x, 3.8, -0.35), (x + 0.04, 4.2, 0.35)), 1] for x in (0.94, 1.02))
    assert np.median(beside) - np.median(on) > 0.011  # the planes alone leave 8 mm of the step so near to it


def test_intensity_is_that_of_the_surface_whatever_the_range_and_the_beam(raw, fused):
    def spread_and_contrast(cloud):
        is_floor = within(cloud.points, (-4, -3.5, -1.55), (14, 3.5, -1.45))
        across, intensity = abs(cloud.points[is_floor, 1] - 1), cloud.intensity[is_floor]
        low, usual, high = np.percentile(intensity[across > 0.2], [10, 50, 90])
        return (high - low) / usual, np.median(intensity[across < 0.05]) / usual

    spread, contrast = spread_and_contrast(fused)
    assert spread < spread_and_contrast(raw)[0] / 4
    assert contrast == pytest.approx(3, rel=0.15)


def test_mixed_pixels_and_dust_go_although_no_other_scan_saw_through_them(tmp_path):
    sweep = scan(20, np.random.default_rng(1), movers=False)
    ranges = np.linalg.norm(sweep.points, axis=1).reshape(COLUMNS, BEAMS)
    scales = np.ones_like(ranges)
    column = int(np.diff(ranges[:, 16])[COLUMNS * 3 // 4 :].argmax()) + COLUMNS * 3 // 4  # the pillar's edge
    scales[column + 1, 8:24] = (ranges[column, 8:24] / ranges[column + 1, 8:24] + 1) / 2
    scales[300, 16] = 0.4
    sweep = sweep._replace(points=sweep.points * scales.reshape(-1, 1).astype(np.float32))
    assert (errors(sweep.points + np.array([3, 0, 0])) > 0.15).sum() == 17
    assert errors(fuse([sweep], tmp_path).points).max() < 0.15


def test_the_top_of_a_far_lorry_goes_although_near_scans_pass_below_it(tmp_path):
    """The highest beam rises by 2 degrees. One scan has the lorry 60 m ahead, and a branch above it."""
    zeros = np.zeros(1, np.float32)
    lorry = np.mgrid[60:61, -1:1.1:0.5, -1:2.1:0.4].reshape(3, -1).T
    branch = lorry[lorry[:, 2] < 0] + [0, 0, 4.5]
    slopes = np.mgrid[1:2, -0.3:0.3:0.004, -0.15:0.035:0.007].reshape(3, -1).T
    clouds = {5: np.vstack([lorry, branch])} | {5 + 5 * x: slopes * (75 - x) for x in range(40, 50)}
    sweeps = [
        Sweep(number * 10**8, points.astype(np.float32, order="C"), *[zeros.repeat(len(points))] * 2, 1e-3)
        for number, points in clouds.items()
    ]
    points = fuse(sweeps, tmp_path).points
    heights = points[points[:, 0] < 65, 2]
    assert len(heights) == len(branch) and heights.min() > 3


def test_far_points_count_less_than_near_ones(tmp_path):
    """A floor is measured from 3 m, and from 60 m by a pose that is 3 cm too high."""
    floor = np.mgrid[-1:1:0.01, -1:1:0.01, 0:1].reshape(3, -1).T.astype(np.float32, order="C")
    zeros = np.zeros(len(floor), np.float32)
    sweeps = [
        Sweep(number * 10**8, floor + np.float32(place), zeros, zeros, 1e-3)
        for number, place in ((-280, (60, 0, -1.47)), (5, (3, 0, -1.5)))
    ]
    assert np.median(fuse(sweeps, tmp_path).points[:, 2]) == pytest.approx(-1.5, abs=0.003)


def test_a_far_wall_is_smoothed_although_it_is_thicker_than_a_near_one_may_be(tmp_path):
    rng, zeros = np.random.default_rng(2), np.zeros(6000, np.float32)
    wall = np.float32(np.c_[rng.normal(35, 0.04, 6000), rng.uniform(-2, 2, (6000, 2))])
    points = fuse([Sweep(5 * 10**8, wall, zeros, zeros, 1e-3)], tmp_path).points
    assert np.percentile(abs(points[:, 0] - 35), 90) < 0.02


def test_the_map_does_not_depend_on_how_the_work_is_cut_up(sweeps, tmp_path, monkeypatch):
    whole = fuse(sweeps[::6], tmp_path, 0.05)
    small = dataclasses.replace(TILING, batch_points=1, chunk_records=30_000, most_voxels=1 << 14)
    for module in (binning, spill, tiles):
        monkeypatch.setattr(module, "TILING", small)
    cut_up = fuse(sweeps[::6], tmp_path, 0.05)
    assert len(whole.points) > 4 * small.most_voxels
    assert len(cut_up.points) == pytest.approx(len(whole.points), rel=2e-3)
    assert np.percentile(cKDTree(whole.points).query(cut_up.points)[0], 99) < 1e-4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("resolution", [0.01, 0.5])
def test_the_resolution_sets_the_spacing(sweeps, tmp_path, resolution):
    points = fuse(sweeps[:30:3], tmp_path, resolution).points
    wall = points[within(points, (-2, 3.5, -1), (1, 4.5, 1))]
    assert len(wall) > 3000 if resolution < 0.1 else 24 <= len(wall) <= 48
    assert np.median(errors(wall)) < 0.01
