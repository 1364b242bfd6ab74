"""The steps of labelling that use kernels agree with plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.moving import _cluster
from loopline_maps.labelling.sensor_path import SensorPath
from loopline_maps.labelling.terrain import ground_under
from loopline_maps.labelling.thresholds import MOVING_OBJECTS, NEIGHBOURS, TERRAIN
from loopline_shared.pointcloud.visibility import FreeSpace


def scan(rng, count=20_000):
    directions = rng.normal(size=(count, 3)) * [1, 1, 0.4]
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(10, 14, (count, 1))
    return LevelledCloud(points, rng.uniform(-2, 2, 3))


def cells_of(points, size, side):
    return tuple(np.clip(points[:, :2] / np.float32(size) + side // 2, 0, side - 1).astype(int).T)


def test_views_are_those_of_the_plain_free_space():
    rng = np.random.default_rng(0)
    own, *others = (scan(rng) for _ in range(4))
    points = (own.points * rng.uniform(0.5, 1.2, (len(own.points), 1))).astype(np.float32)
    plain = np.sum([FreeSpace(each.points).test(each.from_origin(points, own.origin), 0.25) for each in others], axis=0)
    assert set(plain[0]) == {0, 1, 2, 3}
    assert (own.count_views(points, others, 0.25) != plain).sum() <= 4  # on the very edge of a bin
    assert np.allclose(own.ranges, np.linalg.norm(own.points, axis=1))


def test_points_on_the_axes_or_without_a_place_stay_inside_the_grids():
    odd = np.concatenate([np.eye(3), -np.eye(3), np.zeros((1, 3)), np.diag([np.nan, np.inf, -np.inf]), [[1e30] * 3]])
    cloud = LevelledCloud(odd, np.zeros(3))
    assert 0 <= cloud._located[0].min() <= cloud._located[0].max() < len(cloud._free_to)
    assert not cloud.count_views(cloud.points, [cloud], 0.25)[0].any()
    assert _cluster(cloud.points, 60.0)[0].min() == 1
    assert SensorPath(np.zeros((1, 3))).is_within(cloud.points, np.zeros(3), 0.5).nonzero()[0].tolist() == [6]


@pytest.mark.parametrize("step", [0.0, 0.3, 40.0])
def test_the_points_near_a_path_are_those_of_a_tree(step):
    rng = np.random.default_rng(1)
    positions = np.cumsum(rng.normal(size=(50, 3)) * step, axis=0) + 1000
    origin = positions[20]
    points = (positions[rng.integers(50, size=4000)] - origin + rng.normal(0, 0.7, (4000, 3))).astype(np.float32)
    travel = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
    steps = np.linspace(0, travel[-1], min(int(travel[-1] / NEIGHBOURS.path_step), NEIGHBOURS.most_path_samples) + 2)
    tree = cKDTree(np.column_stack([np.interp(steps, travel, axis) for axis in positions.T]))
    plain = tree.query(points + origin)[0] < 0.5
    assert 0 < plain.mean() < 1
    assert np.array_equal(SensorPath(positions).is_within(points, origin, 0.5), plain)


def test_objects_are_the_connected_cells():
    points = np.random.default_rng(2).uniform(-21, 21, (2000, 3)).astype(np.float32)
    cells = cells_of(points, MOVING_OBJECTS.object_cell, side := 2 * round(20 / MOVING_OBJECTS.object_cell))
    occupied = np.zeros((side, side), bool)
    occupied[cells] = True
    image, count = ndimage.label(occupied, np.ones((3, 3)))
    objects, areas = _cluster(points, 20.0)
    assert len(set(zip(objects, image[cells], strict=True))) == len(set(objects)) == count > 20
    assert np.allclose(areas[objects], np.bincount(image.ravel())[image[cells]] * MOVING_OBJECTS.object_cell**2)


@pytest.mark.parametrize("scale", [1.0, 2.0])
def test_the_ground_is_the_lowest_point_nearby(scale):
    rng = np.random.default_rng(3)
    own, other = (LevelledCloud(rng.uniform(-70, 70, (9000, 3)) * [1, 1, 0.01], rng.normal(size=3)) for _ in range(2))
    seen, side = np.concatenate([own.points, own.from_origin(other.points, other.origin)]), 2 * TERRAIN.half_side
    lowest, cells = np.full((side, side), np.inf, np.float32), cells_of(own.points, scale, side)
    np.minimum.at(lowest, cells_of(seen, scale, side), seen[:, 2])
    plain = lowest[cells]
    for window, step in ((TERRAIN.near_window, TERRAIN.near_step), (TERRAIN.wide_window, TERRAIN.wide_step)):
        around = ndimage.minimum_filter(lowest, window)[cells]
        plain = np.where(plain > around + step * scale, around, plain)
    assert np.array_equal(ground_under(own, [other], None, scale), plain)
