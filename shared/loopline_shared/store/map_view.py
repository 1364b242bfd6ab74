"""Gives a reader its own copy of a map: the keyframes, the newest poses and the loops."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import (
    Cloud,
    Correction,
    FoldedLoop,
    Georeference,
    Keyframe,
    Labels,
    Loop,
    LoopSearch,
    PoseBlock,
    Refusal,
    RetiredScans,
    Solution,
)
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.columns import NO_BLOCKS, GrowingArray, changed_blocks
from loopline_shared.store.keyframe_log import KeyframeLog, LogSource
from loopline_shared.store.scan_poses import ScanPoses, ScanSource, Span

LoopStatus = Literal["accepted", "pending", "rejected", "vetoed"]


class MapSource(LogSource, ScanSource, Protocol):
    """Describes the reading side of a MapStore."""

    name: str

    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def solution(self) -> Solution | None: ...
    def pose_blocks(self, numbers: Sequence[int]) -> list[PoseBlock]: ...
    def corrections(self) -> Mapping[str, Correction]: ...
    def searches(self, nodes: Sequence[int]) -> list[LoopSearch | None]: ...
    def vetoes(self) -> set[str]: ...
    def labels(self, nodes: Sequence[int]) -> list[Labels | None]: ...


class LoopState(NamedTuple):
    """Pairs a loop with what the graph made of it, and with the reason if it was rejected."""

    loop: Loop
    status: LoopStatus
    reason: str | None


class _CachedScans(NamedTuple):
    """Is a ScanSource that takes keyframes from the log, which has the last ones decoded already."""

    log: KeyframeLog
    source: ScanSource

    def headers(self, nodes: Sequence[int]) -> list[Keyframe | None]:
        return list(self.log.keyframes(nodes))

    def retired_scans(self, ids: Sequence[int]) -> list[RetiredScans | None]:
        return self.source.retired_scans(ids)


class MapView:
    """Mirrors one map, and fetches only what has changed. It is not thread-safe."""

    def __init__(self, source: MapSource) -> None:
        self.source = source
        self.log = KeyframeLog(headers=source.headers)
        self.solution: Solution | None = None
        self.corrections: Mapping[str, Correction] = {}
        self._poses = GrowingArray(4, 4)  # by row of the log
        self._placed = np.zeros(0, np.int64)  # the node of each of those rows
        self._searches: dict[int, LoopSearch] = {}  # by node: those that found or refused something
        self._searched_to = 0  # every search below this node has been read

    def refresh(self) -> "MapView":
        """Catches up with the store. Keyframes that the graph has not reached are placed by their run's correction."""
        while True:
            solution = self.source.solution()
            known = self.solution.blocks if self.solution else NO_BLOCKS
            blocks = self.source.pose_blocks(changed_blocks(known, solution.blocks)) if solution else []
            is_new = solution is not None and (not self.solution or solution.version != self.solution.version)
            corrections = self.source.corrections() if is_new else self.corrections
            self.log.follow(self.source)  # last, so that it covers every block
            if not self.log.edition or (solution and solution.edition == self.log.edition.number):
                break
        self.corrections = corrections
        first_unplaced = self._follow_rows()
        self._place_by_corrections(solution.nodes if solution and is_new else first_unplaced)
        for block in blocks:
            self.poses[self.log.slots(block.nodes)] = block.map_from_lidar
        self.solution = solution
        return self

    @property
    def poses(self) -> Array:
        """Returns map_from_lidar, (N, 4, 4), for each of `log.nodes`."""
        return self._poses.values

    def poses_of(self, nodes: Array | Sequence[int]) -> Array:
        """Returns map_from_lidar, (M, 4, 4), for these nodes."""
        return self.poses[self.log.slots(nodes)]

    def pose(self, node: int) -> Array:
        """Returns a node's map_from_lidar, (4, 4)."""
        return self.poses_of([node])[0]

    @property
    def version(self) -> int:
        """Returns a number that rises whenever a keyframe of the map is added, moved or removed."""
        mapped = sum(len(nodes) for run_id, nodes in self.log.runs.items() if not self.log.records[run_id].is_guest)
        removed = self.log.edition.removed if self.log.edition else 0
        return mapped + removed + (self.solution.revision if self.solution else 0)

    def frame_of(self, run_id: str) -> str:
        """Names a run's frame: the map's, or that of a group of runs which nothing has joined to the map yet."""
        if run_id in self.corrections:
            return self.corrections[run_id].frame
        record = self.log.records[run_id]
        return MAP_FRAME if record.first_node == 0 and not record.is_guest else run_id

    def frames(self) -> dict[str, list[str]]:
        """Returns the mapping runs in each frame that has keyframes."""
        found: dict[str, list[str]] = {}
        for run_id, record in self.log.records.items():
            if not record.is_guest:
                found.setdefault(self.frame_of(run_id), []).append(run_id)
        return {frame: runs for frame, runs in found.items() if self.log.runs.keys() & runs}

    def nodes_in(self, frame: str) -> Array:
        """Returns a frame's nodes, (N,), rising."""
        frames = self.frames()
        if frame not in frames:
            raise LookupError(f"there is no frame {frame!r}, only: {', '.join(frames) or 'none yet'}")
        return np.sort(self.nodes_of(frames[frame]))

    def nodes_of(self, run_ids: Sequence[str]) -> Array:
        """Returns the nodes, (N,), that remain of these runs, run by run."""
        return np.array([node for run_id in run_ids for node in self.log.runs.get(run_id, ())], np.int64)

    @property
    def georeference(self) -> Georeference | None:
        return self.solution.georeference if self.solution else None

    def trajectory(self, run_ids: Sequence[str], *, optimised: bool = True) -> Trajectory:
        """Returns a pose for every scan of these runs, in time order."""
        return self.scan_poses(run_ids, Span(), optimised=optimised).read(_CachedScans(self.log, self.source))

    def scan_poses(self, run_ids: Sequence[str], span: Span, *, optimised: bool = True) -> ScanPoses:
        """Prepares to read a trajectory. A localization-only run has optimised poses only once it is localized."""
        if optimised:
            located = self.solution.located if self.solution else {}
            run_ids = [run_id for run_id in run_ids if not self.log.records[run_id].is_guest or run_id in located]
        scans = ScanPoses(self.log, self.nodes_of(run_ids), self.poses_of if optimised else None, span)
        return scans.with_history(self.log.edition.history, run_ids) if self.log.edition else scans

    def loops(self) -> list[LoopState]:
        """Returns the loops whose two keyframes remain."""
        vetoes = self.source.vetoes()
        return [
            self._state_of(loop, vetoes)
            for search in self._read_searches()
            if not self.log.is_guest(search.node)
            for loop in (*search.loops, *search.beyond_drift)
            if loop.node_a in self.log
        ]

    def folded_loops(self) -> list[FoldedLoop]:
        """Returns the accepted loops that have lost a keyframe to pruning, as far back as trajectories are kept."""
        ids = self.log.edition.history.ids.tolist() if self.log.edition else []
        loops = [loop for stretch in self.source.retired_scans(ids) if stretch for loop in stretch.loops]
        return [loop for loop in loops if loop.run_a in self.log.records and loop.run_b in self.log.records]

    def refusals(self) -> list[tuple[int, Refusal]]:
        searches = self._read_searches()
        return [(search.node, each) for search in searches for each in search.refusals if each.node_a in self.log]

    def _follow_rows(self) -> int:
        """Gives the poses the log's rows, and returns the first node that had none."""
        nodes, count = self.log.nodes, len(self._placed)
        first_new = int(self._placed[-1]) + 1 if count else 0
        if count and (len(nodes) < count or nodes[count - 1] != self._placed[-1]):
            self._poses.replace(self.poses[np.isin(self._placed, nodes)])
        if len(nodes) - len(self._poses) > len(self._poses):
            self._poses.replace(np.concatenate([self.poses, np.zeros((len(nodes) - len(self._poses), 4, 4))]))
        while len(self._poses) < len(nodes):
            self._poses.append(np.eye(4))
        self._placed = nodes
        return first_new

    def _place_by_corrections(self, first: int) -> None:
        start = int(self.log.slots([first])[0])
        for slot, node in enumerate(self.log.nodes[start:].tolist(), start):
            correction = self.corrections.get(self.log.run_id(node))
            self.poses[slot] = (correction.map_from_odom if correction else np.eye(4)) @ self.log.odom(node)

    def _read_searches(self) -> list[LoopSearch]:
        unread = self.log.nodes[self.log.nodes >= self._searched_to].tolist()
        found = self.source.searches(unread)
        self._searches |= {
            each.node: each for each in found if each and (each.loops or each.beyond_drift or each.refusals)
        }
        reached = self.solution.nodes if self.solution else 0
        waiting = (node for node, search in zip(unread, found, strict=True) if search is None and node >= reached)
        self._searched_to = next(waiting, self.log.end)
        self._searches = {node: self._searches[node] for node in sorted(self._searches) if node in self.log}
        return list(self._searches.values())

    def _state_of(self, loop: Loop, vetoes: set[str]) -> LoopState:
        if loop.id in vetoes:
            return LoopState(loop, "vetoed", None)
        if not self.solution or loop.node_b >= self.solution.nodes:
            return LoopState(loop, "pending", None)
        reason = self.solution.rejected.get(loop.id)
        return LoopState(loop, "rejected" if reason else "accepted", reason)
