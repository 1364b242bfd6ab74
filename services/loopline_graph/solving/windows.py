"""Refines a map of any size in windows of bounded size, and keeps the result relative to the submaps."""

import bisect
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from loopline_graph.publishing.placement import Placement
from loopline_graph.solving.thresholds import WINDOWS
from loopline_graph.submaps.records import RunGroup, RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert_each
from loopline_shared.store.cloud_cache import Fetch


def refine_group(graph: SubmapGraph, placement: Placement, group: RunGroup, fetch: Fetch, *, is_final: bool) -> None:
    """Refines a small group whole after a final solve, and a large one around its new loops whenever it is asked."""
    runs = graph.runs_in(group)
    if sum(len(graph.log.runs.get(run.run_id, ())) for run in runs) > WINDOWS.whole_keyframes:
        _refine_around(graph, placement, group, [node for run in runs for node in _new_loop_ends(graph, run)], fetch)
    elif is_final:
        submaps = [graph.submaps[each] for each in graph.submaps_in(group)]
        nodes = np.sort(np.array([node for submap in submaps for node in submap.nodes], np.int64))
        set_refinements(graph, placement, nodes, None)
        if any(each.kind in ("loop", "folded") for submap in submaps for each in submap.constraints):
            _refine_window(graph, placement, nodes, np.zeros(len(nodes), bool), fetch)
    else:
        return
    for run in runs:
        run.refined_to = run.newest + 1


def _new_loop_ends(graph: SubmapGraph, run: RunState) -> Iterator[int]:
    """Yields the run's keyframes that have closed a loop since it was last refined."""
    own = graph.of_run[run.run_id]
    for submap in own[max(bisect.bisect_right(own, run.refined_to) - 1, 0) :]:
        loops = (each.loop for each in graph.submaps[submap].constraints if each.loop)
        yield from (loop.node_b for loop in loops if loop.node_b >= run.refined_to)


def _refine_around(graph: SubmapGraph, placement: Placement, group: RunGroup, ends: list[int], fetch: Fetch) -> None:
    if not ends:
        return
    from scipy.spatial import cKDTree  # slow to import

    def distances(poses: Sequence[Array]) -> Array:
        return loops.query(np.array(poses)[:, :3, 3])[0]

    loops, submaps = cKDTree([graph.pose(node)[:3, 3] for node in ends]), graph.submaps_in(group)
    is_near = distances([graph.poses[each] for each in submaps]) < WINDOWS.submap_radius
    near = {*compress(submaps, is_near), *(graph.submap_of(node).id for node in ends)}
    nodes = np.sort([node for submap in near for node in graph.submaps[submap].nodes])
    poses = [graph.pose(node) for node in nodes.tolist()]
    is_revisited, positions = distances(poses) < WINDOWS.loop_radius, np.array(poses)[:, :3, 3]
    set_refinements(graph, placement, nodes[is_revisited], None)
    everywhere = cKDTree(positions)
    for window in _windows(np.flatnonzero(is_revisited), positions):
        halo = np.setdiff1d(np.concatenate(everywhere.query_ball_point(positions[window], WINDOWS.halo)), window)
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
