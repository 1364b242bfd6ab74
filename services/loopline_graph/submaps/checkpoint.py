"""Saves what has changed in the graph since the last checkpoint, and restores a graph without replaying it."""

from collections.abc import Iterable

import numpy as np

from loopline_graph.submaps.records import GraphHead, RigidSubmap, RunState, SubmapPoses
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.thresholds import SUBMAPS
from loopline_shared.arrays import Array
from loopline_shared.messages.wire import Message


def changed_records(graph: SubmapGraph) -> dict[str, Message | None]:
    """Returns the head, and the submaps and blocks of poses that have changed, by name. None deletes one."""
    records: dict[str, Message | None] = {"head": graph.head}
    records |= {f"submap/{submap}": graph.submaps.get(submap) for submap in graph.changed}
    ids = np.fromiter(graph.poses, np.int64)
    for block in {submap // SUBMAPS.pose_block for submap in graph.moved}:
        own = ids[ids // SUBMAPS.pose_block == block]
        poses = np.array([graph.poses[submap] for submap in own.tolist()])
        records[f"poses/{block}"] = SubmapPoses(ids=own, poses=poses) if len(own) else None
    graph.changed.clear()
    graph.moved.clear()
    return records


def restore(graph: SubmapGraph, records: Iterable[Message]) -> None:
    """Fills an empty graph, whose log is that of the checkpoint's edition. Other kinds of record are passed over."""
    submaps, runs = {}, {}
    poses: dict[int, Array] = {}
    for record in records:
        if isinstance(record, GraphHead):
            graph.head = record
        elif isinstance(record, RunState):
            runs[record.run_id] = record
        elif isinstance(record, RigidSubmap):
            submaps[record.id] = record
        elif isinstance(record, SubmapPoses):
            poses |= dict(zip(record.ids.tolist(), record.poses, strict=True))
    graph.runs = {run_id: runs[run_id] for run_id in graph.log.records if run_id in runs}
    for submap in sorted(submaps):
        graph.insert(submaps[submap], poses[submap])
    for notes in (graph.changed, graph.moved, graph.unpublished):
        notes.clear()
