"""Merges the groups that a loop joins, and splits those that a veto or a deletion has cut."""

from itertools import pairwise

import numpy as np

from loopline_graph.gnss import any_altitude
from loopline_graph.submaps.records import RunGroup
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.topology import components
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Loop
from loopline_shared.relocalization.drift import drift_covariance


def merge_groups(graph: SubmapGraph, loop: Loop) -> None:
    """Moves one of the loop's two groups into the other's frame, and makes them one."""
    a, b = graph.group_of(loop.node_a), graph.group_of(loop.node_b)
    b_to_a = graph.pose(loop.node_a) @ loop.a_from_b @ invert(graph.pose(loop.node_b))
    if not (a.is_georeferenced and b.is_georeferenced and a.has_altitude and b.has_altitude):  # else in one frame
        if _precedence(a) > _precedence(b):
            graph.move_rigidly(graph.submaps_in(b), b_to_a)
        else:
            graph.move_rigidly(graph.submaps_in(a), invert(b_to_a))
    earlier, later = sorted((a, b), key=lambda group: group.first_node)
    earlier.is_georeferenced |= later.is_georeferenced
    earlier.has_altitude |= later.has_altitude
    earlier.added += graph.size_of(later)
    for run in graph.runs_in(later):
        run.group = earlier.name
    del graph.head.groups[later.name]


def hand_over_anchor(graph: SubmapGraph, group: RunGroup, heir: int) -> None:
    """Lets another submap fix the group's frame, which stays where it is."""
    group.anchor_from_first = invert(graph.poses[heir]) @ graph.poses[group.anchor] @ group.anchor_from_first
    group.anchor = heir


def split_group(graph: SubmapGraph, group: RunGroup) -> list[RunGroup]:
    """Returns the groups that a group has fallen into. Each stays where it is, and the anchor's keeps the name."""
    _mend_runs(graph, group)
    parts = components(graph, [group.anchor, *graph.submaps_in(group)])
    groups = [group, *(graph.begin_group(graph.submaps[min(part)]) for part in parts[1:])]
    was_georeferenced = group.is_georeferenced
    for each, part in zip(groups, parts, strict=True):
        fixes = np.concatenate([graph.submaps[submap].fixes for submap in part])
        each.is_georeferenced = was_georeferenced and len(fixes) > 0
        each.has_altitude = any_altitude(fixes)
        for submap in part:
            graph.runs[graph.submaps[submap].run_id].group = each.name
    return groups


def _mend_runs(graph: SubmapGraph, group: RunGroup) -> None:
    """Ties by odometry the parts of a run that pruning had left tied through other runs alone."""
    parts = components(graph, graph.submaps_in(group))
    part_of = {submap: number for number, part in enumerate(parts) for submap in part}
    for run in graph.runs_in(group):
        for a, b in pairwise(graph.submaps[each] for each in graph.of_run[run.run_id]):
            if part_of[a.id] != part_of[b.id]:
                travel = b.travel - a.travel
                a_from_b = a.submap_from_odom @ invert(b.submap_from_odom)
                graph.connect(a.id, b.id, UncertainPose(a_from_b, drift_covariance(travel + 1)), "odometry", travel)


def _precedence(group: RunGroup) -> tuple[bool, bool, int]:
    """Ranks which group keeps its frame: a georeferenced one, then one with an altitude, then the earlier one."""
    return group.is_georeferenced, group.is_georeferenced and group.has_altitude, -group.first_node
