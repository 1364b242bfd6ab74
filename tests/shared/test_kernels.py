"""Checks each kernel against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from support import scenes
from support.slam import is_near

from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.kernels import voxels
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.eigen import eigenvalues, eigenvector
from loopline_shared.kernels.normal_equations import least_share, sum_of_squares
from loopline_shared.kernels.residuals import ROW
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.pointcloud.ground import dominant_plane, find_ground, fit_plane
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.pointcloud.intensity_grid import CELL, FILL, GRADIENT, VALUE, IntensityGrid
from loopline_shared.pointcloud.visibility import FreeSpace
from loopline_shared.pointcloud.voxel_map import VoxelMap, size_of
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness
from loopline_shared.registration.icp import register

seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from([0.25, 0.5, 2.0]))
def test_downsampling_keeps_the_first_point_of_nearly_every_cell(seed, cell):
    points = ((np.random.default_rng(seed).integers(-200, 200, (3000, 3)) + 0.5) / 16).astype(np.float32)
    points[::50], points[1::50, 0] = np.nan, np.inf
    usable = np.flatnonzero(np.abs(np.linalg.norm(points, axis=1) - 9) <= 6)
    firsts = usable[np.unique(np.floor(points[usable] / cell), axis=0, return_index=True)[1]]
    kept = downsample(points, cell, 3.0, 15.0)
    assert set(kept) <= set(firsts)
    assert len(kept) >= 0.97 * len(firsts)


@given(seeds)
def test_eigen_decomposition(seed):
    rng = np.random.default_rng(seed)
    matrix = np.cov(rotation_exp(rng.normal(size=3)) @ (rng.normal(size=(3, 30)) * [[0.01], [0.3], [1]]))
    values, vectors = np.linalg.eigh(matrix)
    packed = tuple(matrix[np.triu_indices(3)])
    assert eigenvalues(packed) == pytest.approx(values, abs=1e-9)
    assert abs(vectors[:, 0] @ eigenvector(packed, values[0])) == pytest.approx(1)


@given(seeds, st.sampled_from([0.0, -5e4]))
def test_a_voxel_holds_the_plane_of_its_points(seed, far):
    rng, level = np.random.default_rng(seed), 4
    centre = np.full(3, far) - voxels.locate(far, far, far, level)[1]
    points = centre + (rng.uniform(-0.6, 0.6, (60, 3)) * [1, 1, 0.03]) @ rotation_exp(rng.normal(size=3))
    planes = VoxelMap(range(level, level + 1), 64)
    planes.insert(points)
    match, normal = planes.match(points[:1])[0], np.linalg.eigh(np.cov(points.T))[1][:, 0]
    assert abs(match[:3] @ normal) == pytest.approx(1, abs=1e-5)
    assert match[:3] @ points.mean(axis=0) == pytest.approx(match[voxels.MATCH_OFFSET], abs=1e-4)
    assert planes.counts(points[:1], level)[0] == 60


@given(seeds)
def test_a_match_is_the_most_certain_plane_down_to_the_first_that_is_good_enough(seed):
    rng = np.random.default_rng(seed)
    floor = rng.uniform(-6, 6, (3000, 3)) * [1, 1, 0]
    floor[:, 2] = 0.3 * np.sin(floor[:, 0]) + rng.normal(0, 0.01, 3000)
    planes, queries = VoxelMap(range(2, 5), 1 << 13), floor[:300] * 1.2
    planes.insert(floor)
    found, plain = planes.match(queries), np.full((300, voxels.MATCH_ROW), np.inf)
    for level in (4, 3, 2):
        planes.levels = range(level, level + 1)
        own, best = planes.match(queries), plain[:, voxels.MATCH_VARIANCE]
        is_better = (best > VOXELS.good_enough_sigma**2) & (own[:, voxels.MATCH_VARIANCE] < best)
        plain[is_better] = own[is_better]
    assert np.array_equal(found, plain)
    assert 0.5 < np.isfinite(found).all(axis=1).mean() < 1


def test_a_full_voxel_is_frozen():
    points, planes = np.random.default_rng(0).uniform(0, 0.2, (900, 3)) * [1, 1, 0], VoxelMap(range(2, 3), 64)
    planes.insert(points)
    before = planes.match(points)
    planes.insert(points + np.array([0, 0, 0.05]))
    assert planes.counts(points, 2)[0] == VOXELS.most_points
    assert np.isfinite(before).all()
    assert np.array_equal(planes.match(points), before)


@given(seeds, st.sampled_from([0, 1, 255, 256, 700]))
def test_sums_of_rows_and_their_measures(seed, count):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(count, 3)) * rng.random(3) @ rotation_exp(rng.normal(size=3))
    rows = np.c_[normals, normals * rng.random((count, 1))].astype(np.float32)
    plain, fitness = rows.T.astype(float) @ rows, Fitness.of(1000, rows)
    assert np.allclose(sum_of_squares(rows), plain, atol=1e-3)
    values = np.linalg.eigvalsh(plain[3:, 3:])
    assert least_share(plain, 3) == pytest.approx(values[0] / values[2] if count else 0, abs=1e-6)
    matched, agreeing = plain[:3, :3] + 3 * np.eye(3), plain[3:, 3:] + 3 * np.eye(3)
    worst_fit = np.linalg.eigvals(np.linalg.solve(matched, agreeing)).real.min()
    assert fitness[3:] == pytest.approx((values.sum() / 1000, np.cbrt(np.linalg.det(agreeing)), worst_fit), rel=1e-4)


def test_the_dominant_plane_is_fitted_to_its_inliers_and_may_be_asked_to_face_up():
    rng = np.random.default_rng(0)
    wall = rng.uniform(-5, 5, (220, 3)) * [0.002, 1, 0.5] + [6, 0, 2]
    floor = rng.uniform(-5, 5, (170, 3)) * [1, 1, 0.002] - [0, 0, 1]
    for up, expected in ((None, wall), (UP, floor)):
        plane, share = dominant_plane(np.r_[wall, floor], 0.1, up, 0.9)
        assert np.abs(plane) == pytest.approx(np.abs(fit_plane(expected)))
        assert share == len(expected) / 390
    assert dominant_plane(np.linspace(0, 9, 50)[:, None] * np.ones(3), 0.1) is None


def test_one_scan_line_is_no_plane():
    range_noise = np.random.default_rng(0).normal(0, 0.02, (80, 1)) * [0, 1, 0.2]
    line = np.linspace(0, 1.5, 80)[:, None] * [1, 0, 0] + range_noise
    planes = VoxelMap(range(2, 5), 256)
    planes.insert(line)
    assert np.isinf(planes.match(line)[:, voxels.MATCH_VARIANCE]).all()


def test_a_full_map_keeps_its_newest_voxels_and_forgets_stale_ones():
    planes = VoxelMap(range(3, 4), 256, horizon=500)
    patch = np.random.default_rng(0).uniform(0, 3, (200, 3)) * [1, 1, 0]
    for step in range(400):
        planes.odometer = step
        planes.insert(patch + np.array([4 * size_of(3) * step, 0, 0]))
    newest = patch + np.array([4 * size_of(3) * 399, 0, 0])
    assert planes.counts(newest, 3).all()
    assert not planes.counts(patch, 3).any()
    assert np.isfinite(planes.match(newest)[:, voxels.MATCH_VARIANCE]).mean() > 0.8
    planes.odometer = 1000
    assert np.isinf(planes.match(newest)[:, voxels.MATCH_VARIANCE]).all()


def test_registration_recovers_a_known_motion():
    cloud, planes = scenes.street(speed=0.01).sweep(0).scan.points, VoxelMap(range(2, 6))
    planes.insert(cloud.astype(float))
    motion = make_pose(rotation_exp(np.array([0.01, -0.02, 0.05])), (0.6, -0.4, 0.1))
    found = register(transform(invert(motion), cloud[::3]), planes, np.eye(4), (0.5, 0.15, 0.0))
    assert is_near(found.map_from_cloud, motion, 0.01, 0.001)
    assert found.fitness.worst_fit > 0.7


def test_noise_in_the_walls_does_not_constrain_a_passage_but_a_door_frame_does():
    rng, rows = np.random.default_rng(0), np.zeros((2000, ROW), np.float32)
    rows[:, :3] = rng.normal(size=(2000, 3))
    rows[:, 3:6] = np.eye(3)[rng.integers(1, 3, 2000)] + rng.normal(0, 0.08, (2000, 3))
    normal, degenerate_directions = normal_equations(rows.copy())
    assert abs(degenerate_directions[0][0]) > 0.99
    assert degenerate_directions[0] @ normal[3:6, 3:6] @ degenerate_directions[0] < 0.5
    rows[:12, 3:6] = [1, 0, 0]
    assert normal_equations(rows)[1] == []


def test_the_intensity_grid_is_trilinear_and_skips_empty_cells():
    rng, axis = np.random.default_rng(0), np.arange(5) * CELL
    nodes, values = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1), rng.random((5, 5, 5))
    grid, queries = IntensityGrid(1 << 12), rng.uniform(0.01, 0.99, (50, 3))
    grid.insert(nodes.reshape(-1, 3), values.ravel())
    plain, readings = RegularGridInterpolator((axis,) * 3, values), grid.read(queries)
    assert np.allclose(readings[:, VALUE], plain(queries), atol=1e-6)
    slopes = np.stack([plain(queries + step) - plain(queries - step) for step in 1e-7 * np.eye(3)], axis=1) / 2e-7
    assert np.allclose(readings[:, GRADIENT], slopes, atol=1e-3)
    beyond = grid.read(np.array([[0, 0, -CELL / 2], [9.0, 9, 9]]))
    assert beyond[0, VALUE] == pytest.approx(values[0, 0, 0])
    assert beyond[1, FILL] == 0


@pytest.mark.parametrize("range_power", [0.0, -1.0])
def test_calibration_leaves_only_the_reflectance(range_power):
    rng = np.random.default_rng(0)
    ranges, cosines, is_marking = rng.uniform(2, 12, 2000), rng.uniform(0.3, 1, 2000), rng.random(2000) < 0.1
    intensity = np.where(is_marking, 0.9, 0.3) * cosines * (ranges / 4) ** range_power
    reflectance = IntensityCalibration().reflectance(intensity, ranges, cosines)
    assert np.abs(reflectance[~is_marking]).max() < 0.1
    assert np.allclose(reflectance[is_marking], np.log(3), atol=0.15)


def test_the_ground_is_found_under_a_tilted_sensor():
    tilt = rotation_exp(np.array([0.4, 0.2, 0.0]))
    ground = find_ground(scenes.street(sway=0.0).sweep(3).scan.points @ tilt.astype(np.float32), UP @ tilt)
    assert ground == pytest.approx([*(UP @ tilt), 1.6], abs=0.01)


def test_free_space_tells_seen_through_from_seen_and_hidden():
    wall = np.random.default_rng(0).uniform(-5, 5, (20000, 3)) * [0, 1, 1] + [10, 0, 0]
    through, seen = FreeSpace(wall).test(np.array([[5.0, 0, 0], [10, 0, 0], [15, 0, 0], [-5, 0, 0]]), 0.3)
    assert through.tolist() == [True, False, False, False]
    assert seen.tolist() == [True, True, False, False]
