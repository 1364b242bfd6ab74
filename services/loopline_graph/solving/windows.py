"""Refines a map of any size in windows of bounded size, and keeps the result relative to the submaps."""

from collections.abc import Iterator, Sequence

import numpy as np

from loopline_graph.publishing.placement import Placement
from loopline_graph.solving.thresholds import WINDOWS
from loopline_graph.submaps.structure import SubmapGraph
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert_each
from loopline_shared.store.cloud_cache import Fetch


def refine_region(graph: SubmapGraph, placement: Placement, region: Sequence[int], fetch: Fetch) -> None:
    """Refines a small group whole, and a large one around the new loops of `region`, which has just been solved."""
    group = graph.group_of_submap(region[0])
    runs = (graph.log.runs.get(run.run_id, ()) for run in graph.runs_in(group))
    nodes = np.sort(np.array([node for run in runs for node in run], np.int64))
    ties = [each for submap in region for each in graph.submaps[submap].constraints if each.kind in ("loop", "folded")]
    if len(nodes) <= WINDOWS.whole_keyframes:
        set_refinements(graph, placement, nodes, None)
        if ties:
            _refine_window(graph, placement, nodes, np.zeros(len(nodes), bool), fetch)
        return
    ends = [each.loop.node_b for each in ties if each.loop and each.loop.node_b >= graph.head.settled_to]
    if not ends:
        return
    from scipy.spatial import cKDTree  # slow to import

    positions = placement.poses_of(nodes)[:, :3, 3]
    is_revisited = cKDTree(placement.poses_of(ends)[:, :3, 3]).query(positions)[0] < WINDOWS.loop_radius
    set_refinements(graph, placement, nodes[is_revisited], None)
    everywhere = cKDTree(positions)
    for window in _windows(np.flatnonzero(is_revisited), positions):
        near = everywhere.query_ball_point(positions[window], WINDOWS.halo)
        halo = np.setdiff1d(np.concatenate(near), window)
        members = np.union1d(window, halo[:: len(halo) // WINDOWS.most_halo + 1])
        _refine_window(graph, placement, nodes[members], ~np.isin(members, window), fetch)


def set_refinements(graph: SubmapGraph, placement: Placement, nodes: Array, poses: Array | None) -> None:
    """Makes `poses` (M, 4, 4) those of `nodes` (M,) from now on, or with None gives them the graph's own again."""
    if poses is None:
        offsets = np.tile(np.eye(4), (len(nodes), 1, 1))
    else:
        offsets = invert_each(placement.poses_of(nodes, refined=False)) @ poses
    for node, offset in zip(nodes.tolist(), offsets, strict=True):
        submap = graph.submap_of(node)
        if submap.refinements is None and poses is not None:
            submap.refinements = np.tile(np.eye(4), (len(submap.nodes), 1, 1))
        if submap.refinements is not None:
            submap.refinements[submap.nodes.index(node)] = offset
            graph.touch(submap.id)


def _refine_window(graph: SubmapGraph, placement: Placement, nodes: Array, is_fixed: Array, fetch: Fetch) -> None:
    from loopline_graph.solving.refinement import refine  # SciPy's solvers are slow to import

    refined = refine(graph.log, placement.poses_of(nodes), nodes.tolist(), fetch, is_fixed)
    if refined is not None:
        set_refinements(graph, placement, nodes[~is_fixed], refined[~is_fixed])


def _windows(places: Array, positions: Array) -> Iterator[Array]:
    """Halves `places` (M,), rows of `positions` (N, 3), across their longest side until each part is small enough."""
    if len(places) <= WINDOWS.window_keyframes:
        yield places
        return
    along = positions[places, np.ptp(positions[places], axis=0).argmax()]
    for half in np.array_split(places[np.argsort(along, kind="stable")], 2):
        yield from _windows(half, positions)
