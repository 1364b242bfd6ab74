"""Adds keyframes to the graph of submaps, with what they measure by themselves: odometry and gravity."""

import numpy as np

from loopline_graph.solving.thresholds import FACTORS
from loopline_graph.submaps.records import RigidSubmap, RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.thresholds import SUBMAPS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Loop
from loopline_shared.relocalization.drift import drift_covariance


def add_keyframe(graph: SubmapGraph, node: int) -> RigidSubmap:
    """Puts the log's newest node into its run's newest submap or into a new one, and returns that."""
    keyframe = graph.log[node]
    known = graph.runs.get(keyframe.run_id)
    if known is None or known.group not in graph.head.groups:
        submap = _begin_run(graph, node)
    else:
        submap = _continue_run(graph, node) if known.newest in graph.log else _resume_run(graph, node)
    run = graph.runs[keyframe.run_id]
    run.newest, run.up_epoch = node, keyframe.up_epoch
    run.is_odom_level = keyframe.up_epoch == graph.log.records[run.run_id].first_epoch
    submap.nodes.append(node)
    submap.variances.append(float(run.covariance[3:, 3:].trace()))
    if submap.refinements is not None:
        submap.refinements = np.concatenate([submap.refinements, submap.refinements[-1:]])
    if keyframe.up is not None:  # equation G3 of docs/estimator.md
        variance = FACTORS.gravity_sigma**2 + (FACTORS.gravity_sigma_factor * keyframe.up_sigma) ** 2
        submap.weighted_up = submap.weighted_up + graph.offset(node)[:3, :3] @ keyframe.up / variance
    graph.touch(submap.id)
    return submap


def connect_keyframes(
    graph: SubmapGraph, a: int, b: int, a_from_b: UncertainPose, kind: str, loop: Loop | None = None
) -> None:
    """Ties the submaps of two nodes by a measurement between the nodes: equation G2 of docs/estimator.md."""
    first, second = graph.submap_of(a), graph.submap_of(b)
    travel = graph.log.travel(a) - first.travel + graph.log.travel(b) - second.travel
    measured = UncertainPose(a_from_b.pose, a_from_b.covariance + drift_covariance(travel))  # submaps are not rigid
    between = UncertainPose.exact(graph.offset(a)).then(measured).then(UncertainPose.exact(invert(graph.offset(b))))
    graph.connect(first.id, second.id, between, kind, travel, loop)


def _begin_run(graph: SubmapGraph, node: int) -> RigidSubmap:
    keyframe = graph.log[node]
    submap = _begin_submap(graph, node, keyframe.odom_from_lidar)
    group = graph.begin_group(submap).name
    graph.runs[submap.run_id] = RunState(
        run_id=submap.run_id, group=group, newest=node, covariance=np.zeros((6, 6)), up_epoch=keyframe.up_epoch
    )
    return submap


def _resume_run(graph: SubmapGraph, node: int) -> RigidSubmap:
    """Goes on with a run that was taken for ended and pruned, tied loosely to where it then was."""
    run, anchor = graph.run_of(node), graph.group_of(node).anchor
    pose = run.group_from_odom @ graph.log.odom(node)
    run.covariance, run.group_from_odom, run.is_closed, run.is_good = np.zeros((6, 6)), None, False, None
    submap = _begin_submap(graph, node, pose)
    tie = UncertainPose(invert(graph.poses[anchor]) @ pose, drift_covariance(SUBMAPS.resuming_travel))
    graph.connect(anchor, node, tie, "folded", SUBMAPS.resuming_travel)
    return submap


def _continue_run(graph: SubmapGraph, node: int) -> RigidSubmap:
    """Follows odometry to the node: equation G1 of docs/estimator.md."""
    log, run = graph.log, graph.run_of(node)
    submap, keyframe = graph.submap_of(run.newest), log[node]
    steps = max(keyframe.index - log.index(run.newest), 1)  # more than one if a spooled keyframe was lost
    step = invert(log.odom(run.newest)) @ keyframe.odom_from_lidar
    motion = UncertainPose(graph.offset(run.newest), run.covariance).then(
        UncertainPose(step, keyframe.motion_covariance * steps + 1e-12 * np.eye(6))
    )
    if len(submap.nodes) < SUBMAPS.most_keyframes and keyframe.up_epoch == submap.up_epoch and _is_rigid(motion):
        run.covariance = motion.covariance
        return submap
    run.covariance = np.zeros((6, 6))
    submap.following, submap.following_variance = node, float(motion.covariance[3:, 3:].trace())
    graph.touch(submap.id)
    following = _begin_submap(graph, node, graph.poses[submap.id] @ motion.pose)
    graph.connect(submap.id, node, motion, "odometry", following.travel - submap.travel)
    return following


def _begin_submap(graph: SubmapGraph, node: int, pose: Array) -> RigidSubmap:
    log = graph.log
    submap = RigidSubmap(
        id=node,
        run_id=log.run_id(node),
        submap_from_odom=invert(log.odom(node)),
        travel=log.travel(node),
        up_epoch=log.up_epoch(node),
    )
    graph.insert(submap, pose)
    return submap


def _is_rigid(motion: UncertainPose) -> bool:
    variances = motion.covariance.diagonal()
    return bool(
        variances[:3].sum() < SUBMAPS.most_rotation_sigma**2 and variances[3:].sum() < SUBMAPS.most_translation_sigma**2
    )
