"""Finds the keyframes near a new one by poses that loops have corrected.

It reads only the newest edition, and searches that lie well behind the keyframe. Every replica sees the same of both.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import cKDTree

from loopline_loops.recognition.odometry_prior import AXIS_WEIGHTS
from loopline_loops.thresholds import CORRECTION
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.messages import Loop, LoopSearch
from loopline_shared.relocalization.drift import matches_agree
from loopline_shared.store.keyframe_log import KeyframeLog


class NotReady(Exception):
    """Reports a search that must wait for earlier ones, or for the graph's edition."""


class SearchRecords(Protocol):
    """Gives the searches that any replica has finished."""

    def searches(self, nodes: Sequence[int]) -> list[LoopSearch | None]: ...


class CorrectedPose(NamedTuple):
    """Places a keyframe in a frame: the map's, or that of runs which nothing has joined to the map yet."""

    frame: str
    pose: Array  # (4, 4) frame_from_lidar
    by: Loop | None = None  # the run's newest confirmed loop, which gave that pose


class CorrectedPoses:
    """Knows each keyframe's pose as of the edition, and follows odometry from there."""

    def __init__(self, log: KeyframeLog, records: SearchRecords) -> None:
        self._log, self._records = log, records
        self._loops: dict[str, list[Loop]] = defaultdict(list)  # by run, in the order of their new ends
        self._read_to: dict[str, int] = {}  # by run: the node below which its searches have been read
        self._trees: dict[str, tuple[Array, cKDTree]] = {}  # by frame: the edition's nodes, and their positions
        self._corrections: dict[str, Array] = {}  # frame_from_odom (4, 4), by run

    def forget_edition(self) -> None:
        self._trees, self._corrections = {}, {}
        self._loops, self._read_to = defaultdict(list), {}

    def frame_of(self, node: int) -> str:
        run_id = self._log.run_id(node)
        return self._log.records[run_id].frame or run_id

    def pose(self, node: int) -> Array:
        """Returns a node's frame_from_lidar (4, 4)."""
        if node < self._covered:
            return self._log.column("corrected", [node])[0]
        return self._correction(self._log.run_id(node)) @ self._log.odom(node)

    def travel_between(self, a: int, b: int) -> float | None:
        """Returns the metres over which two nearby nodes' poses can have drifted apart, or None if that is unknown."""
        log = self._log
        if max(a, b) < self._covered:  # the graph has tied whatever passes lie together
            return math.dist(self.pose(a)[:3, 3], self.pose(b)[:3, 3])
        return abs(log.travel(a) - log.travel(b)) if log.run_id(a) == log.run_id(b) else None

    def locate(self, node: int) -> CorrectedPose:
        """Places a new keyframe by its run's newest confirmed loop, or else by the edition. It may raise NotReady."""
        loop = self._confirmed_loop(node)
        if loop is None:
            return CorrectedPose(self.frame_of(node), self.pose(node))
        return CorrectedPose(self.frame_of(loop.node_a), self._frame_from_odom(loop) @ self._log.odom(node), loop)

    def near(self, place: CorrectedPose, radius: float, before: int, is_allowed: Callable[[int], bool]) -> int | None:
        """Returns the nearest allowed node below `before` that is within `radius` metres of a place."""
        position = place.pose[:3, 3] * AXIS_WEIGHTS
        nodes, tree = self._edition_tree(place.frame)
        found = [(math.dist(tree.data[at], position), int(nodes[at])) for at in tree.query_ball_point(position, radius)]
        for later, positions in self._after_edition(place.frame, before):
            distances = np.linalg.norm(positions - position, axis=1)
            found += zip(distances[distances < radius].tolist(), later[distances < radius].tolist(), strict=True)
        return next((node for _, node in sorted(found) if node < before and is_allowed(node)), None)

    @property
    def _covered(self) -> int:
        return self._log.edition.nodes if self._log.edition else 0

    def _confirmed_loop(self, node: int) -> Loop | None:
        """Returns the run's newest loop that enough others agree with, leaving out those of its newest keyframes."""
        run_id, run = self._log.run_id(node), self._log.run_of(node)
        end = run[max(self._log.rank(node) - CORRECTION.lag + 1, 0)]
        self._read(run_id, end, node)
        loops = self._loops[run_id][: bisect_left(self._loops[run_id], end, key=lambda loop: loop.node_b)][::-1]
        return next((loop for at, loop in enumerate(loops) if self._is_confirmed(loop, loops[at:])), None)

    def _is_confirmed(self, loop: Loop, newest_first: Sequence[Loop]) -> bool:
        agreeing = set()
        for each in newest_first:
            if self._log.index(loop.node_b) - self._log.index(each.node_b) > CORRECTION.window:
                break
            if each.node_b not in agreeing and self._agree(each, loop):
                agreeing.add(each.node_b)
                if len(agreeing) == CORRECTION.agreeing_loops:
                    return True
        return False

    def _read(self, run_id: str, end: int, ahead: int) -> None:
        """Reads the run's searches below the node `end`. The edition has taken in all but the last before it.

        The same round trip takes those below `ahead` that are finished, for the next keyframes.
        """
        run, first = self._log.runs[run_id], self._read_to.get(run_id, self._covered - CORRECTION.kept_nodes)
        start = bisect_left(run, first)
        unread = run[start : bisect_left(run, ahead)] if start < bisect_left(run, end) else []
        for node, search in zip(unread, self._records.searches(unread), strict=True):
            if search is None and node >= end:
                break
            if search is None and node >= self._covered:
                raise NotReady
            found = (*search.loops, *search.beyond_drift) if search else ()
            self._loops[run_id] += [loop for loop in found if loop.node_a in self._log]
            self._read_to[run_id] = node + 1

    def _agree(self, earlier: Loop, later: Loop) -> bool:
        if self.frame_of(earlier.node_a) != self.frame_of(later.node_a):
            return False
        log = self._log
        predicted, matched = (self._frame_from_odom(each) @ log.odom(later.node_b) for each in (earlier, later))
        return matches_agree(predicted, matched, log.travel(later.node_b) - log.travel(earlier.node_b))

    def _frame_from_odom(self, loop: Loop) -> Array:
        """Returns the correction (4, 4) that a loop implies for its new end's run."""
        return self.pose(loop.node_a) @ loop.a_from_b @ invert(self._log.odom(loop.node_b))

    def _correction(self, run_id: str) -> Array:
        """Returns a run's frame_from_odom (4, 4) at its last keyframe in the edition."""
        if run_id not in self._corrections:
            run = self._log.runs[run_id]
            covered = bisect_left(run, self._covered)
            last = run[covered - 1 : covered]
            self._corrections[run_id] = self.pose(last[0]) @ invert(self._log.odom(last[0])) if last else np.eye(4)
        return self._corrections[run_id]

    def _runs_in(self, frame: str) -> Iterator[tuple[str, list[int]]]:
        for run_id, nodes in self._log.runs.items():
            record = self._log.records[run_id]
            if not record.is_guest and (record.frame or run_id) == frame:
                yield run_id, nodes

    def _edition_tree(self, frame: str) -> tuple[Array, cKDTree]:
        if frame not in self._trees:
            nodes = np.array([node for _, run in self._runs_in(frame) for node in run if node < self._covered], int)
            positions = self._log.column("corrected")[self._log.slots(nodes), :3, 3]
            self._trees[frame] = nodes, cKDTree(positions * AXIS_WEIGHTS, balanced_tree=False)
        return self._trees[frame]

    def _after_edition(self, frame: str, before: int) -> Iterator[tuple[Array, Array]]:
        """Yields, for each run of a frame, its nodes (N,) after the edition, and their positions (N, 3)."""
        for run_id, run in self._runs_in(frame):
            if run[-1] >= self._covered:
                nodes = np.array(run[bisect_left(run, self._covered) : bisect_left(run, before)], int)
                positions = self._log.column("odom_from_lidar")[self._log.slots(nodes), :3, 3]
                yield nodes, transform(self._correction(run_id), positions) * AXIS_WEIGHTS
