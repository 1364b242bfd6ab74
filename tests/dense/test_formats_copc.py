"""The octree of a COPC file, with thresholds so small that a small map takes every path."""

import dataclasses

import copclib
import laspy
import numpy as np
import pytest
from support.dense_town import town_blocks

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import batches, write_dense
from loopline.dense.formats.copc import buckets, file, octree
from loopline.dense.formats.copc.kernels.cells import morton_codes, nearest_to_centres
from loopline.dense.formats.thresholds import OCTREE, WRITING

SMALL = dataclasses.replace(
    OCTREE, grid_bits=4, most_leaf_points=1500, most_subtree_points=6000, compressed_at_once=20_000
)


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    for module in (file, octree):
        monkeypatch.setattr(module, "OCTREE", SMALL)
    for module in (batches, buckets):
        monkeypatch.setattr(module, "WRITING", dataclasses.replace(WRITING, batch_points=2500))


def town():
    return np.concatenate([block.points for block in town_blocks(60_000, 15_000)])


def standing_scanner():
    """Most points are within a metre, so their bucket is overfull."""
    return np.concatenate([town()[::4], np.random.default_rng(0).normal(3, (0.3, 0.3, 0.01), (30_000, 3))])


def far_apart():
    """The root is too large for one Morton code."""
    return np.concatenate([town()[::20] + np.array([shift, -shift, 0]) for shift in (0, 5000, 400_000)])


def one_place():
    """No depth parts these points, and most nodes lose their only point to their parent."""
    return np.full((7000, 3), -1.234)


def write(path, points):
    points = np.random.default_rng(1).permutation(points)  # blocks need not be tiles
    write_dense(path, "copc", (DenseBlock(part, np.zeros(len(part))) for part in np.array_split(points, 7)), None)


def read_nodes(path):
    """Returns each node's points by its level, x, y and z, then the root's corner, side and spacing."""
    reader = copclib.FileReader(str(path))
    nodes = {}
    for node in reader.GetAllNodes():
        points = reader.GetPoints(node) if node.point_count else None
        key = (node.key.d, node.key.x, node.key.y, node.key.z)
        nodes[key] = np.column_stack([points.x, points.y, points.z]) if points else np.zeros((0, 3))
    info = reader.copc_config.copc_info
    corner = np.array([info.center_x, info.center_y, info.center_z]) - info.halfsize
    return nodes, corner, 2 * info.halfsize, info.spacing


def in_order(points):
    steps = np.rint(points / 0.001)
    return steps[np.lexsort(steps.T)]


@pytest.mark.parametrize("scene", [town, standing_scanner, far_apart, one_place])
def test_every_point_is_in_one_node_that_contains_it(tmp_path, scene):
    write(path := tmp_path / "map.copc.laz", points := scene())
    nodes, corner, side, _ = read_nodes(path)
    assert np.array_equal(in_order(np.concatenate(list(nodes.values()))), in_order(points))
    for (level, *position), inside in nodes.items():
        assert np.all(np.floor((inside - corner) / side * 2**level) == position)
        assert level == 0 or (level - 1, *(index // 2 for index in position)) in nodes
        assert len(inside) <= SMALL.most_leaf_points or scene is one_place
    with laspy.CopcReader.open(path) as reader:
        assert len(reader.query()) == len(points)


@pytest.mark.parametrize("scene", [town, standing_scanner])
def test_upper_levels_have_one_point_in_each_occupied_cell(tmp_path, scene):
    write(path := tmp_path / "map.copc.laz", scene())
    nodes, corner, side, spacing = read_nodes(path)
    parents = {(level - 1, *(index // 2 for index in position)) for level, *position in nodes if level}
    assert len(parents) > 5
    everything = np.concatenate(list(nodes.values()))
    for level, *position in parents:
        so_far = np.concatenate([points for key, points in nodes.items() if key[0] <= level])
        found, wanted = (
            np.floor((points - corner) / spacing * 2**level)[
                (np.floor((points - corner) / side * 2**level) == position).all(axis=1)
            ]
            for points in (so_far, everything)
        )
        assert np.array_equal(in_order(found), in_order(np.unique(wanted, axis=0)))


def test_no_more_than_a_subtree_is_read_at_once(tmp_path, monkeypatch):
    sizes, read = [], buckets.Buckets.read

    def counting(self, spans):
        sizes.append(spans["count"].sum())
        return read(self, spans)

    monkeypatch.setattr(buckets.Buckets, "read", counting)
    write(tmp_path / "map.copc.laz", standing_scanner())
    assert sum(sizes) > 45_000 and max(sizes) <= SMALL.most_subtree_points


def test_the_kernels_agree_with_numpy():
    corner, rng = np.array([-70, 5, -(2**20)]), np.random.default_rng(2)
    steps = rng.integers(0, 2**21, (500, 3))
    expected = sum((steps[:, axis] >> bit & 1) << (3 * bit + axis) for axis in range(3) for bit in range(21))
    assert np.array_equal(morton_codes((steps + corner).astype(np.int32), corner, 0), expected)

    steps = (rng.integers(0, 64, (500, 3)) + corner).astype(np.int32)
    steps = steps[np.argsort(morton_codes(steps, corner, 0))]
    cells, distances = morton_codes(steps, corner, 4), np.linalg.norm((steps - corner) % 16 - 7.5, axis=1)
    nearest = [np.where(cells == cell, distances, np.inf).argmin() for cell in np.unique(cells)]
    assert np.flatnonzero(nearest_to_centres(steps, corner, 4)).tolist() == nearest
