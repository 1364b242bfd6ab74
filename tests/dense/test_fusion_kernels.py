"""Fusion's kernels and the continuous trajectory, against plain NumPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels import projection as p
from loopline.dense.fusion.kernels import records as r
from loopline.dense.fusion.kernels import voxels as v
from loopline.dense.fusion.kernels.mixed_pixels import find_mixed_pixels
from loopline.dense.fusion.kernels.movers import cells_above
from loopline.dense.fusion.kernels.range_images import NO_RETURN, add_votes, free_ranges, nearest_returns
from loopline.dense.fusion.kernels.thresholds import GAIN, IMAGE, NOISE, TILE
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.trajectory import Trajectory

CELL, SIDE = 0.1, 12.0
ORIGINS, CORNER = np.array([[6.0, 6.0, 9.0], [30.0, 6.0, 9.0]]), (0.0, 0.0, 0.0)


def packed(points, scan=0):
    records, keys = np.empty((8 * len(points), r.RECORD), np.uint16), np.empty(8 * len(points), np.int64)
    intensity, is_dropped = np.full(len(points), 0.5, np.float32), np.arange(len(points)) == 0
    count = r.pack_records(records, keys, points, points.astype(np.float32), intensity, is_dropped, scan, CELL)
    return records[:count], keys[:count]


def positions(records):
    return (records[:, :3] + 0.5) * CELL / TILE.steps


def slab():
    """The records of a noisy floor that two scans saw, their squared ranges, and their cells."""
    points = np.random.default_rng(0).uniform((-0.4, -0.4, 0.03), (0.4, 0.4, 0.07), (3000, 3))
    records = np.vstack([packed(half, scan)[0] for scan, half in enumerate(np.split(points, 2))])
    rays = positions(records) - ORIGINS[records[:, 4]]
    index, places, sums = np.zeros((TILE.cells,) * 3, np.int32), np.empty((99, 3), np.int32), np.empty((99, c.SUMS))
    count = c.add_to_cells(index, places, sums, 0, records, ORIGINS, CORNER, CELL)
    return records, rays, (index, places[:count], sums[:count])


def test_each_tile_gets_the_points_of_its_core_and_its_halo_in_their_order():
    points = np.random.default_rng(0).uniform(-150, 150, (6000, 3))  # in more tiles than the first table holds
    records, keys, counts = r.group_by_tile(*packed(points, scan=70_000))
    tiles = (keys[:, None] >> r.KEY_BITS * np.array([2, 1, 0])) % (1 << r.KEY_BITS) - r.KEY_ZERO
    reach = SIDE / 2 + TILE.halo * CELL
    assert set(map(tuple, tiles)) >= set(map(tuple, np.rint(points[1:] / SIDE)))
    for tile, own in list(zip(tiles, np.split(records, counts.cumsum()[:-1]), strict=True))[::10]:
        expected = points[1:][(abs(points[1:] - tile * SIDE) < reach).all(axis=1)]
        assert np.allclose(positions(own) + tile * SIDE - reach, expected, atol=2e-4)
    assert (records[:, 4] + (records[:, 5].astype(int) >> 8 << 16) == 70_000).all()
    coarse = records[:, :3] // (TILE.coarse * TILE.steps)
    assert np.array_equal(r.sort_by_place(records), records[np.lexsort(coarse.T[::-1])])


def test_a_window_has_the_weighted_shape_of_the_points_in_the_cells_around():
    records, rays, (index, places, sums) = slab()
    weights = 1 / (1 + (rays**2).sum(axis=1) * (NOISE.angle_sigma / NOISE.range_sigma) ** 2)
    *coarse, parents = c.coarsen(places, sums)
    assert np.array_equal(coarse[1][parents], places // TILE.coarse)
    for cells, width in (((index, places, sums), TILE.steps), (coarse, TILE.steps * TILE.coarse)):
        shapes = c.window_shapes(*cells, np.arange(len(cells[1])), 3)
        for shape, place in zip(shapes, cells[1], strict=True):
            near = (abs(records[:, :3] // width - place) <= 1).all(axis=1)
            variances, axes = np.linalg.eigh(np.cov(positions(records)[near].T, aweights=weights[near], bias=True))
            assert np.allclose(shape[:3], np.average(positions(records)[near], 0, weights[near]), atol=1e-5)
            assert np.allclose(shape[c.THICKNESS :], [*variances**0.5, near.sum()], atol=1e-5)
            assert abs(shape[c.NORMAL : c.NORMAL + 3] @ axes[:, 0]) > 0.9999


def test_a_voxel_off_the_planes_needs_a_share_of_the_stations_of_the_best_one_nearby():
    _, _, (index, places, _) = slab()
    random = np.random.default_rng(0)
    voxels, tags = np.zeros((120, p.VOXEL), np.float32), np.zeros((120, v.TAGS), np.int32)
    voxels[::5, p.FACING + 1] = 1
    tags[:, v.CELL], tags[:, v.STATIONS] = random.integers(len(places), size=120), random.pareto(1, 120) + 1
    tile = p.Tile(CORNER, CELL, index, np.zeros((len(places), p.PLANE), np.float32), ORIGINS, np.int32([1, 2]))
    is_near = (abs(places[tags[:, v.CELL], None] - places[tags[:, v.CELL]]) <= 1).all(axis=2)
    is_supported = voxels.any(axis=1) | (tags[:, v.STATIONS] >= 0.2 * (is_near * tags[:, v.STATIONS]).max(axis=1))
    assert 30 < is_supported.sum() < 110
    assert np.array_equal(v.supported_voxels(voxels, tags, tile, places, 0.2), np.flatnonzero(is_supported))


def test_the_cells_above_a_mover_are_the_open_ones_of_its_scans():
    _, _, (index, places, sums) = slab()
    random = np.random.default_rng(0)
    index[:], places[:, 2] = 0, random.integers(TILE.cells - 6, TILE.cells, len(places))
    index[tuple(places.T)] = np.arange(1, len(places) + 1)
    sums[:, c.FIRST], sums[:, c.LAST] = random.integers(3, size=(2, len(places)))
    rows, is_open = np.arange(0, len(places), 6), random.random(len(places)) < 0.8
    steps = places[:, None] - places[rows]
    is_above = (abs(steps[..., :2]) <= 2).all(axis=2) & (steps[..., 2] > 0) & (steps[..., 2] <= 3)
    is_of_scan = (sums[:, c.FIRST, None, None] == sums[rows, c.FIRST :]).any(axis=2)
    expected = np.flatnonzero(is_open & (is_above & is_of_scan).any(axis=1))
    assert len(expected) > 5 and np.array_equal(
        np.sort(cells_above(index, places, sums, rows, is_open, 2, 3)), expected
    )


def test_a_voxel_is_the_mean_of_its_points_by_range_and_incidence():
    records, rays, (index, places, _) = slab()
    height, prior, size = 6.45, 5.0, 0.25
    planes = np.tile(np.float32([0, 0, -1, -height, 0.05]), (len(places), 1))
    tile, box = p.Tile(CORNER, CELL, index, planes, ORIGINS, np.int32([1, 2])), p.Box(CORNER, (50, 50, 50), size)
    gains = v.Gains(*(np.full(n, 2, np.float32) for n in (GAIN.ranges, GAIN.cosines + 1, TILE.elevations)))
    voxels, tags = np.empty((128, p.VOXEL), np.float32), np.empty((128, v.TAGS), np.int32)
    assert v.add_to_voxels(np.zeros(64, np.int32), voxels[:3], tags, 0, records, tile, box, gains) == -1
    count = v.add_to_voxels(np.zeros(64, np.int32), voxels, tags, 0, records, tile, box, gains)
    points, intensity, normals = v.voxel_means(voxels, tags, np.arange(count, dtype=np.uint32), CORNER, size, prior)

    ranges = np.linalg.norm(rays, axis=1)
    cosines = -rays[:, 2] / ranges
    across = NOISE.least_sigma**2 + (NOISE.angle_sigma * ranges) ** 2
    weights = NOISE.range_sigma**2 / ((NOISE.range_sigma * cosines) ** 2 + across * (1 - cosines**2))
    assert count == 16 and np.allclose(normals, [0, 0, 1]) and np.allclose(intensity, 0.5 / 8, atol=1e-4)
    assert (tags[:count, v.STATIONS] == 2).all()
    for point in points:
        own = (positions(records)[:, :2] // size == point[:2] // size).all(axis=1)
        mean, weight = np.average(positions(records)[own], 0, weights[own]), weights[own].sum()
        assert np.allclose(point, [*mean[:2], height + (mean[2] - height) * weight / (weight + prior)], atol=1e-5)
    bins = np.c_[np.sqrt(ranges) * GAIN.per_root_metre, cosines * GAIN.cosines].astype(int)
    assert np.array_equal(p.gain_samples(tile, records)[:, 1:3], bins)


@pytest.mark.parametrize("order", ["C", "F"], ids=["by rings", "by columns"])
def test_a_mixed_pixel_lies_between_its_neighbours_and_a_wire_before_both(order):
    ranges = np.tile([5, 5, 7, 9, 9, 4, 9, 9, 9.15, 9.3, 9.45], (3, 1))
    azimuth, elevation = np.meshgrid(np.arange(11) * 0.003, [-0.1, 0, 0.1])
    rays = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    points = np.column_stack([(axis * ranges).ravel(order) for axis in rays]).astype(np.float32)
    assert np.array_equal(find_mixed_pixels(points), ranges.ravel(order) == 7)


def test_a_pixel_is_free_only_up_to_the_nearest_of_the_returns_around_it():
    rng = np.random.default_rng(0)
    nearest = np.where(rng.random((30, IMAGE.columns)) < 0.25, rng.integers(1, 200, (30, IMAGE.columns)), NO_RETURN)
    free = free_ranges(nearest.astype(np.uint8))
    for row, column in np.ndindex(30, 20):
        sides = nearest[:row, column][::-1], nearest[row + 1 :, column]
        around = [next((each for each in side[: IMAGE.widest_gap] if each != NO_RETURN), 0) for side in sides]
        assert free[row, column] == min(nearest[row, column], *around)


def test_a_view_sees_through_what_is_before_its_returns_and_knows_nothing_beyond_its_field():
    rays = np.random.default_rng(0).normal(size=(3, 200_000))
    rays /= np.linalg.norm(rays, axis=0)
    pose, first_row = np.eye(4, dtype=np.float32), 90
    returns = np.ascontiguousarray(10.1 * rays[:, abs(rays[2]) < 0.25], np.float32)
    image = free_ranges(nearest_returns(returns, pose)[first_row:170])
    asked = np.float32([[3, 0, 0], [0, -10, 1], [-12, 0, 0], [3, 0, 3], [3, 0, -3], [8, 0, 0]]).T.copy()
    votes = np.zeros((2, 6), np.uint8)
    add_votes(votes, asked, image, first_row, pose, 0.3, 35.0)
    add_votes(votes, asked, image, first_row, pose, 0.3, 5.0)
    assert votes.tolist() == [[2, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0]]


def test_the_trajectory_places_a_sweep_in_a_swerve_that_straight_lines_would_miss():
    def swerve(seconds):
        poses = np.tile(np.eye(4), (len(seconds), 1, 1))
        poses[:, :3, :3] = Rotation.from_euler("z", np.pi - 0.1 + 0.4 * np.sin(3 * seconds)[:, None]).as_matrix()
        poses[:, :2, 3] = np.c_[5 * seconds, np.sin(3 * seconds)]
        return poses

    stamps, times = np.arange(20) * 10**8, np.linspace(-0.1, 0, 50, dtype=np.float32)
    trajectory = ContinuousTrajectory.through([Trajectory(stamps, swerve(stamps / 1e9))])
    assert np.allclose(trajectory.at(stamps), swerve(stamps / 1e9))
    for stamp in stamps[2:-1]:
        placed = trajectory.place(Sweep(int(stamp), np.tile(np.float32([10, 0, 0]), (50, 1)), times, times, 0.1))
        assert abs(placed.points - (swerve(stamp / 1e9 + times) @ [10, 0, 0, 1])[:, :3]).max() < 0.005
