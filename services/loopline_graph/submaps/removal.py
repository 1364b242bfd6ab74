"""Takes keyframes out of the graph: pruning folds their constraints into their neighbours, and deletion drops them."""

import math
from collections.abc import Collection, Mapping, Set

import numpy as np

from loopline_graph.submaps.groups import hand_over_anchor, split_group
from loopline_graph.submaps.records import Constraint, RigidSubmap, RunGroup
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.thresholds import SUBMAPS
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.relocalization.drift import drift_covariance


def fold_keyframes(graph: SubmapGraph, nodes: Set[int]) -> None:
    """Removes these nodes, which must still be in the log, and folds away each submap that this leaves empty."""
    submaps = [graph.submaps[each] for each in sorted({graph.submap_of(node).id for node in nodes})]
    _forget_unadmitted(graph, nodes)
    for submap in submaps:
        for constraint in list(graph.incident[submap.id]):
            if constraint.loop and {constraint.loop.node_a, constraint.loop.node_b} & nodes:
                measured = constraint.seen_from(constraint.a, graph.looseness(constraint))
                graph.disconnect(constraint)
                _fuse(graph, constraint.a, constraint.b, measured, constraint.travel)
        kept = [rank for rank, node in enumerate(submap.nodes) if node not in nodes]
        submap.nodes, submap.variances = [submap.nodes[at] for at in kept], [submap.variances[at] for at in kept]
        submap.refinements = None if submap.refinements is None else submap.refinements[kept]
        graph.touch(submap.id)
    for submap in submaps:
        if not submap.nodes:
            _fold(graph, submap)


def drop_run(graph: SubmapGraph, run_id: str) -> list[RunGroup]:
    """Removes a run with all that it measured, and returns what is left of its group."""
    group, own = graph.head.groups.get(graph.runs[run_id].group), list(graph.of_run[run_id])
    _forget_unadmitted(graph, set(graph.log.runs.get(run_id, ())))
    others = sorted(set(graph.submaps_in(group)) - set(own)) if group else []
    if group and others and group.anchor in own:
        hand_over_anchor(graph, group, others[0])
    for submap in own:
        graph.remove(submap)
    del graph.runs[run_id], graph.of_run[run_id]
    if group and not others:
        del graph.head.groups[group.name]
    return split_group(graph, group) if group and others and own else []


def _fold(graph: SubmapGraph, submap: RigidSubmap) -> None:
    """Moves a submap's constraints and fixes onto one neighbour, its hub: equation G12 of docs/estimator.md."""
    ties = _ties(graph, submap.id)
    if not ties:  # all that is left of its group
        return
    hub = _hub_among(graph, {other: math.hypot(*tie.pose[:3, 3]) for other, (tie, _) in ties.items()})
    to_hub, hub_travel = ties.pop(hub)
    # Each new constraint uses the tie to the hub, so each gets only its share of that information.
    from_hub = UncertainPose(to_hub.pose, to_hub.covariance * max(len(ties), 1)).inverse()
    for other, (to_other, travel) in ties.items():
        _fuse(graph, hub, other, from_hub.then(to_other), hub_travel + travel)
    _move_fixes(graph, submap, graph.submaps[hub])
    group = graph.group_of_submap(submap.id)
    if group.anchor == submap.id:
        hand_over_anchor(graph, group, hub)
    graph.remove(submap.id)


def _hub_among(graph: SubmapGraph, distances: Mapping[int, float]) -> int:
    """Returns the oldest of the nearest neighbours. It is likeliest to stay, so constraints come to rest on it."""
    staying = [other for other in distances if graph.submaps[other].nodes] or list(distances)
    nearest = min(distances[other] for other in staying)
    return min(other for other in staying if distances[other] < nearest + SUBMAPS.hub_slack)


def _ties(graph: SubmapGraph, submap: int) -> dict[int, tuple[UncertainPose, float]]:
    """Returns, by neighbour, its pose in the submap from all their constraints, and the least travel of those."""
    ties: dict[int, tuple[UncertainPose, float]] = {}
    for constraint in graph.incident[submap]:
        other = constraint.other(submap)
        if constraint.kind != "ground" and other != submap:
            tie = constraint.seen_from(submap, graph.looseness(constraint)), constraint.travel
            ties[other] = (ties[other][0].fused(tie[0]), min(ties[other][1], tie[1])) if other in ties else tie
    return ties


def _fuse(graph: SubmapGraph, a: int, b: int, a_from_b: UncertainPose, travel: float) -> None:
    """Adds a measurement to the one folded constraint that two submaps have."""
    if a == b:
        return
    for known in _folded_between(graph.incident[a], b):
        graph.disconnect(known)
        a_from_b, travel = a_from_b.fused(known.seen_from(a)), min(travel, known.travel)
    covariance = a_from_b.covariance + drift_covariance(SUBMAPS.folding_travel)
    graph.connect(a, b, UncertainPose(a_from_b.pose, covariance), "folded", travel)


def _folded_between(constraints: Collection[Constraint], other: int) -> list[Constraint]:
    return [each for each in constraints if each.kind == "folded" and other in (each.a, each.b)]


def _move_fixes(graph: SubmapGraph, submap: RigidSubmap, hub: RigidSubmap) -> None:
    if not len(submap.fixes) or graph.runs[submap.run_id].is_distrusted:
        return
    fixes = submap.fixes.copy()
    fixes[:, 1] = transform(invert(graph.poses[hub.id]) @ graph.poses[submap.id], fixes[:, 1])
    fixes = np.concatenate([fixes, hub.fixes])
    hub.fixes = fixes[np.argsort(fixes[:, 2].sum(axis=1), kind="stable")[: SUBMAPS.most_folded_fixes]]
    graph.changed.add(hub.id)


def _forget_unadmitted(graph: SubmapGraph, nodes: Set[int]) -> None:
    """Forgets the rejected and the waiting loops that have an end among these nodes."""
    for loop_id in list(graph.rejected):
        a, b = map(int, loop_id.split("-"))
        if a in nodes or b in nodes:
            graph.unreject(next(each.loop for each in graph.submap_of(b).rejected if each.loop.id == loop_id))
    for run in graph.runs.values():
        for loops in (run.waiting, run.beyond_drift):
            loops[:] = [loop for loop in loops if loop.node_a not in nodes and loop.node_b not in nodes]
