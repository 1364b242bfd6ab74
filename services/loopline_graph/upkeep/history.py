"""Keeps the trajectories and the loops of pruned keyframes, up to the map's retention."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence, Set
from itertools import groupby
from typing import NamedTuple

import numpy as np

from loopline_graph.publishing.placement import Placement
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.upkeep.thresholds import HISTORY
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, to_row
from loopline_shared.messages import FoldedLoop, History, Loop, RetiredScans
from loopline_shared.messages.editions import NO_ANCHOR
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.scan_poses import ScanPoses, ScanSource


class _Entry(NamedTuple):
    """Holds one row of a History."""

    run_id: str
    id: int
    scans: int
    first_stamp: int
    last_stamp: int
    anchor: int
    anchor_from_origin: Array  # (4, 4)


class HistoryKeeper:
    """Changes a History, and collects the records that must be written or deleted with it."""

    def __init__(self, history: History) -> None:
        columns = (history.ids, history.scans, history.first_stamps, history.last_stamps, history.anchors)
        rows = zip(history.run_ids, *(each.tolist() for each in columns), history.anchor_from_origin, strict=True)
        self.entries = [_Entry(*row) for row in rows]
        self.changed: dict[int, RetiredScans | None] = {}

    def retire(self, graph: SubmapGraph, placement: Placement, source: ScanSource, nodes: Set[int]) -> None:
        """Records the scans of nodes that are about to go. The new entries have no anchor yet."""
        log, loops = graph.log, _loops_by_end(graph, nodes)
        for stretch in _stretches(log, nodes):
            run_id, members = log.run_id(stretch[0]), np.array(stretch)
            odometry = ScanPoses(log, members, None).read(source)
            optimised = ScanPoses(log, members, placement.poses_of).read(source).poses
            middle = len(optimised) // 2
            origin, odom_from_origin = optimised[middle], odometry.poses[middle]
            is_placed = not log.records[run_id].is_guest or placement.frame_of(run_id) != run_id
            self.changed[stretch[0]] = RetiredScans(
                **log.records[run_id].ids,
                id=stretch[0],
                stamps=odometry.stamps,
                odom_from_origin=odom_from_origin,
                odometry=to_row(invert(odom_from_origin) @ odometry.poses),
                optimised=to_row(invert(origin) @ optimised) if is_placed else np.zeros((0, 7)),
                loops=[FoldedLoop.of(loop, log.stamp, log.run_id) for node in stretch for loop in loops[node]],
            )
            span = len(odometry.stamps), int(odometry.stamps[0]), int(odometry.stamps[-1])
            self.entries.append(_Entry(run_id, stretch[0], *span, NO_ANCHOR, origin))

    def forget_runs(self, run_ids: Collection[str]) -> None:
        self.changed |= {entry.id: None for entry in self.entries if entry.run_id in run_ids}
        self.entries = [entry for entry in self.entries if entry.run_id not in run_ids]

    def expire(self, most_scans: int, run_ids: Collection[str] | None = None) -> None:
        """Forgets the stretches that were pruned first, until at most so many scans are left, of these runs or all."""
        entries = [entry for entry in self.entries if run_ids is None or entry.run_id in run_ids]
        left = np.cumsum([entry.scans for entry in reversed(entries)])
        count = int((left[1:] > most_scans).sum())  # the last stays, so that a result is never empty
        expired = {entry.id: None for entry in entries[:count]}
        self.changed |= expired
        self.entries = [entry for entry in self.entries if entry.id not in expired]

    def history(self) -> History:
        if not self.entries:
            return History.empty()
        names = ("run_ids", "ids", "scans", "first_stamps", "last_stamps", "anchors", "anchor_from_origin")
        return History.model_validate(dict(zip(names, zip(*self.entries, strict=True), strict=True)))


def _stretches(log: KeyframeLog, nodes: Collection[int]) -> Iterator[Sequence[int]]:
    """Yields the nodes in stretches of one run each, oldest first."""

    def stretch_of(node: int) -> tuple[str, int]:
        return log.run_id(node), log.index(node) // HISTORY.stretch_keyframes

    yield from sorted(list(members) for _, members in groupby(sorted(sorted(nodes), key=stretch_of), stretch_of))


def _loops_by_end(graph: SubmapGraph, nodes: Set[int]) -> dict[int, list[Loop]]:
    """Returns the loops that will be folded, each under one of its ends that goes."""
    found = defaultdict(list)
    for constraint in graph.loops.values():
        if (loop := constraint.loop) and (loop.node_a in nodes or loop.node_b in nodes):
            found[loop.node_b if loop.node_b in nodes else loop.node_a].append(loop)
    return found
