"""Builds an octree of levels of detail from the leaves up, a subtree at a time.

A node takes from its children the point nearest to the centre of each cell of its grid. So a level and those above it
hold one point of each occupied cell, however dense the map is there, and every point is in exactly one node.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from loopline.dense.formats.batches import in_threads
from loopline.dense.formats.copc.buckets import Buckets, steps_of
from loopline.dense.formats.copc.kernels.cells import MORTON_BITS, morton_codes, nearest_to_centres
from loopline.dense.formats.thresholds import OCTREE
from loopline_shared.arrays import Array


class Cube(NamedTuple):
    """Bounds a node, in steps of the LAS coordinates."""

    corner: tuple[int, ...]  # the least x, y and z
    bits: int  # its side is 2^bits

    @classmethod
    def around(cls, spans: Array) -> "Cube":
        """Returns the smallest cube that begins at the least corner of the spans' buckets, and holds them all."""
        least = spans["corner"].min(axis=0)
        extent = int((spans["corner"] - least).max()) + (1 << OCTREE.bucket_bits)
        return cls(tuple(least.tolist()), (extent - 1).bit_length())

    def child(self, octant: int) -> "Cube":
        """Returns an eighth of this cube. Bits 0, 1 and 2 of `octant` choose the upper half of x, y and z."""
        bits = self.bits - 1
        return Cube(tuple(least + ((octant >> axis & 1) << bits) for axis, least in enumerate(self.corner)), bits)


class Node(NamedTuple):
    """Holds a node's points. It has none only if its parent took them all, and it has children."""

    cube: Cube
    records: Array  # (N, record length) uint8, in Morton order
    is_leaf: bool


class _Task(NamedTuple):
    """Names a subtree to build from its spans or, without spans, a node whose children are built."""

    cube: Cube
    spans: Array | None = None


def build_octree(buckets: Buckets, spans: Array, root: Cube) -> Iterator[Node]:
    """Yields every node, each after its children."""
    # Subtrees come depth first, so the nodes of one size that await their parent are siblings.
    waiting: dict[int, list[Node]] = defaultdict(list)
    for cube, nodes in in_threads(partial(_build_subtree, buckets), _plan(buckets, spans, root, OCTREE.bucket_bits)):
        *finished, top = nodes or _sample_children(cube, waiting.pop(cube.bits - 1))
        waiting[cube.bits].append(top)
        yield from finished
    yield from waiting[root.bits]


def _plan(buckets: Buckets, spans: Array, cube: Cube, bucket_bits: int) -> Iterator[_Task]:
    """Splits a cube until each part fits in memory, and yields the tasks with children before their parent."""
    most = OCTREE.most_subtree_points if cube.bits <= MORTON_BITS else OCTREE.most_leaf_points
    if spans["count"].sum() <= most or cube.bits == 0:
        yield _Task(cube, spans)
        return
    if cube.bits == bucket_bits:
        bucket_bits = max(bucket_bits - OCTREE.finer_bucket_bits, 0)
        spans = buckets.regroup(spans, bucket_bits)
    octants = ((spans["corner"] - np.array(cube.corner)) >> (cube.bits - 1)) @ (1, 2, 4)
    for octant in np.unique(octants).tolist():
        yield from _plan(buckets, spans[octants == octant], cube.child(octant), bucket_bits)
    yield _Task(cube)


def _build_subtree(buckets: Buckets, task: _Task) -> tuple[Cube, list[Node]]:
    """Returns the task's cube, and its nodes with the top one last, or none if it has no spans."""
    if task.spans is None:
        return task.cube, []
    records = buckets.read(task.spans)
    # Only a leaf can be too large for exact codes, and its order need only suit the grids above it.
    codes = morton_codes(steps_of(records), np.array(task.cube.corner), max(task.cube.bits - MORTON_BITS, 0))
    order = np.argsort(codes)
    records, codes = records.take(order, axis=0), codes[order]
    return task.cube, _split(task.cube, records, codes)


def _split(cube: Cube, records: Array, codes: Array) -> list[Node]:
    """Returns the nodes, with the top one last, for a cube's records and their sorted Morton codes (N)."""
    if len(records) <= OCTREE.most_leaf_points or cube.bits == 0:
        return [Node(cube, records, is_leaf=True)]
    shift = 3 * (cube.bits - 1)
    first_octant = int(codes[0]) >> shift & ~7
    edges = [0, *np.searchsorted(codes, (first_octant + np.arange(1, 8)) << shift), len(codes)]
    finished, children = [], []
    for octant in np.flatnonzero(np.diff(edges)).tolist():
        part = slice(edges[octant], edges[octant + 1])
        *below, child = _split(cube.child(octant), records[part], codes[part])
        finished += below
        children.append(child)
    return finished + _sample_children(cube, children)


def _sample_children(cube: Cube, children: list[Node]) -> list[Node]:
    """Moves an even sample of the children's points to their parent. Returns what is left of them, then the parent."""
    cell_bits = max(cube.bits - OCTREE.grid_bits, 0)
    samples, remaining = [], []
    for child in children:
        is_chosen = nearest_to_centres(steps_of(child.records), np.array(cube.corner), cell_bits)
        samples.append(child.records.compress(is_chosen, axis=0))
        if not (child.is_leaf and is_chosen.all()):
            remaining.append(child._replace(records=child.records.compress(~is_chosen, axis=0)))
    return [*remaining, Node(cube, np.concatenate(samples), is_leaf=not remaining)]
