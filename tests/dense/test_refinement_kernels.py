"""The kernels of offline refinement, against plain NumPy."""

import numpy as np
import pytest

from loopline.dense.refinement import kernels
from loopline.dense.refinement.correction import Correction, by_intrinsics
from loopline.dense.refinement.sampling import beams_and_sectors
from loopline.dense.refinement.thresholds import RESIDUALS
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.pointcloud.cell_planes import fit_cell_planes

COUNT, KNOTS = 200, 4
STARTS = np.array([0, 80, COUNT])
BEAMS = Beams(np.arange(3), np.array([-0.5, 0.0, 0.5]))
NORMALS = np.array([[0.0, 0.0, 1.0], [-0.8, 0.6, 0.0]])
OWN_NORMALS = np.repeat(NORMALS, np.diff(STARTS), axis=0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def samples(rng):
    """Points exactly on a floor and a wall, from a level LiDAR at the origin."""
    rays = rng.uniform(-4, 4, (COUNT, 3))
    rays -= OWN_NORMALS * (np.sum(rays * OWN_NORMALS, axis=1, keepdims=True) + 2)
    values = np.column_stack([np.zeros((COUNT, 3)), rays, np.tile([0, 0, 1], (COUNT, 1)), rng.random(COUNT)])
    indices = np.column_stack([rng.integers(0, KNOTS - 1, COUNT), beams_and_sectors(rays, BEAMS)])
    return values.astype(np.float32), indices.astype(np.int32)


@pytest.fixture
def correction(rng):
    none = Correction.none(KNOTS, 3)
    return none.with_vector(rng.normal(0, 1e-4, len(none.vector())))


def rows_of(values):
    offsets = values[:, kernels.RAY : kernels.RAY + 3] + 2 * OWN_NORMALS
    return kernels.surface_rows(values, offsets, STARTS, NORMALS, np.full(2, 0.02))


def test_samples_move_as_the_beam_model_and_the_blended_poses_move_them(samples, correction):
    values, indices = samples
    sweep = Sweep(0, values[:, 3:6].copy(), np.zeros(COUNT), np.zeros(COUNT), 0.1)
    aimed = BeamModel(BEAMS, correction.intrinsics).corrected(sweep).points
    poses = np.column_stack([np.interp(indices[:, 0] + values[:, 9], range(KNOTS), c) for c in correction.poses.T])
    moved = kernels.move_samples(values, indices, *correction.tables())
    np.testing.assert_allclose(moved[:, :3], poses[:, 3:], atol=1e-9)
    np.testing.assert_allclose(moved[:, 3:6], aimed + np.cross(poses[:, :3], aimed), atol=1e-5)


def test_rows_predict_how_a_correction_changes_the_residuals(samples, correction):
    values, indices = samples
    rows, moved = rows_of(values), kernels.move_samples(values, indices, *correction.tables())
    changes = np.sum((moved[:, :3] + moved[:, 3:6] - values[:, 3:6]) * OWN_NORMALS, axis=1)
    scale = np.sqrt(RESIDUALS.weight / (0.02**2 + RESIDUALS.least_sigma**2))
    np.testing.assert_allclose(kernels.multiply(rows, indices, *correction.tables()) / scale, changes, atol=1e-5)


def test_range_noise_changes_a_row_only_by_its_robust_weight(samples):
    noisy = samples[0].copy()
    noisy[:, 3:6] *= 1.02
    exact, rows = rows_of(samples[0]), rows_of(noisy)
    width = RESIDUALS.kernel_width * (0.02**2 + RESIDUALS.least_sigma**2)
    weight = width / (width + 0.04**2)
    np.testing.assert_allclose(rows[:, : kernels.SHARE], weight * exact[:, : kernels.SHARE], atol=1e-3)
    np.testing.assert_allclose(rows[:, kernels.RESIDUAL], -0.04 * rows[:, kernels.BASIS], rtol=1e-4)


def test_a_point_seen_from_behind_has_no_weight(samples):
    values = samples[0]
    rows = kernels.surface_rows(values, np.zeros((COUNT, 3)), STARTS, NORMALS * [[1], [-1]], np.full(2, 0.02))
    assert rows[:80].any(axis=1).all() and not rows[80:].any()


def test_the_transpose_is_the_adjoint_of_the_product(samples, correction, rng):
    rows, residuals = rows_of(samples[0]), rng.normal(size=COUNT)
    poses, *by_offsets = (np.zeros_like(table) for table in correction.tables())
    kernels.add_transposed(rows, samples[1], residuals, poses, *by_offsets)
    expected = residuals @ kernels.multiply(rows, samples[1], *correction.tables())
    assert Correction(poses, by_intrinsics(*by_offsets)).vector() @ correction.vector() == pytest.approx(expected)


def test_eliminating_surfaces_leaves_what_least_squares_leaves(samples, rng):
    rows, residuals = rows_of(samples[0]), rng.normal(size=COUNT)
    rows[80:, -1] = 2 * rows[80:, -2]
    expected = residuals.copy()
    for own in (slice(0, 80), slice(80, COUNT)):
        basis = rows[own, kernels.BASIS :].astype(float)
        expected[own] -= basis @ np.linalg.lstsq(basis, residuals[own], rcond=1e-6)[0]
    kernels.orthonormalize_bases(rows, STARTS)
    kernels.eliminate_surfaces(rows, STARTS, residuals)
    np.testing.assert_allclose(residuals, expected, atol=1e-4)


def test_planes_are_those_of_numpy_even_far_from_the_origin(rng):
    points = rng.normal(0, (1, 0.5, 0.01), (COUNT, 3)) + np.array([4e5, 5e6, 400])
    centroids, variances, normals = kernels.fit_planes(points, STARTS)
    expected = fit_cell_planes(points, np.repeat([0, 1], np.diff(STARTS)))
    np.testing.assert_allclose(centroids, expected.centres, rtol=0, atol=1e-6)
    np.testing.assert_allclose(variances, expected.variances, rtol=1e-5)
    np.testing.assert_allclose(np.abs(np.sum(normals * expected.axes[:, :, 0], axis=1)), 1)


@pytest.mark.parametrize("level", range(4))
def test_octree_keys_agree_exactly_where_the_cells_of_a_level_do(rng, level):
    cells = rng.integers(-9, 9, (COUNT, 3))
    keys, coarse = kernels.octree_keys(cells, 3) >> 3 * level, cells >> level
    np.testing.assert_array_equal(keys[:, None] == keys, (coarse[:, None] == coarse).all(axis=2))


def test_products_are_summed_by_group():
    rng = np.random.default_rng(0)
    groups, left, right = rng.integers(4, size=50), rng.normal(size=(50, 3)), rng.normal(size=(50, 5))
    plain = [left[groups == each].T @ right[groups == each] for each in range(5)]
    assert np.allclose(kernels.sum_products(groups, 5, left, right), plain)
