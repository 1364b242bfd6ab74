"""Gives a reader its own copy of a map: the keyframes, the newest poses and the loops."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, nearest_rotation
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import (
    Cloud,
    Correction,
    Georeference,
    Keyframe,
    Labels,
    Loop,
    LoopSearch,
    PoseBlock,
    Refusal,
    Solution,
)
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.keyframe_log import GrowingArray, KeyframeLog

LoopStatus = Literal["accepted", "pending", "rejected", "vetoed"]


class MapSource(Protocol):
    """Describes the reading side of a MapStore."""

    name: str

    def keyframes(self, first: int) -> list[Keyframe]: ...
    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def solution(self) -> Solution | None: ...
    def pose_blocks(self, numbers: Sequence[int]) -> list[PoseBlock]: ...
    def corrections(self) -> Mapping[str, Correction]: ...
    def searches(self, after: bytes = ...) -> tuple[list[LoopSearch], bytes]: ...
    def vetoes(self) -> set[str]: ...
    def labels(self, nodes: Sequence[int]) -> list[Labels | None]: ...


class LoopState(NamedTuple):
    """Pairs a loop with what the graph made of it, and with the reason if it was rejected."""

    loop: Loop
    status: LoopStatus
    reason: str | None


class MapView:
    """Mirrors one map, and fetches only what has changed. It is not thread-safe."""

    def __init__(self, source: MapSource) -> None:
        self.source = source
        self.log = KeyframeLog()
        self.solution: Solution | None = None
        self.corrections: Mapping[str, Correction] = {}
        self._poses = GrowingArray(4, 4)
        self._searches: list[LoopSearch] = []
        self._cursor = b"0"

    def refresh(self) -> "MapView":
        """Catches up with the store. Keyframes that the graph has not reached are placed by their run's correction."""
        solution = self.source.solution()
        known = self.solution.block_versions if self.solution else []
        versions = solution.block_versions if solution else []
        changed = [number for number, version in enumerate(versions) if known[number : number + 1] != [version]]
        blocks = self.source.pose_blocks(changed)
        first_unplaced = len(self.log)
        if solution and (not self.solution or solution.version != self.solution.version):
            self.corrections = self.source.corrections()
            first_unplaced = solution.nodes
        self.log.extend(self.source.keyframes(len(self.log)))  # last, so that it covers every block
        while len(self._poses) < len(self.log):
            self._poses.append(np.eye(4))
        for node in range(first_unplaced, len(self.log)):
            correction = self.corrections.get(self.log[node].run_id)
            self.poses[node] = (correction.map_from_odom if correction else np.eye(4)) @ self.log[node].odom_from_lidar
        for block in blocks:
            self.poses[block.first_node : block.first_node + len(block.map_from_lidar)] = block.map_from_lidar
        self.solution = solution
        return self

    @property
    def poses(self) -> Array:
        """Returns map_from_lidar for each node, (N, 4, 4)."""
        return self._poses.values

    @property
    def version(self) -> int:
        """Returns a number that rises whenever a keyframe of the map is added or moved."""
        mapped = sum(len(self.log.runs[run_id]) for runs in self.frames().values() for run_id in runs)
        return mapped + (self.solution.revision if self.solution else 0)

    def frame_of(self, run_id: str) -> str:
        """Names a run's frame: the map's, or that of a group of runs which nothing has joined to the map yet."""
        if run_id in self.corrections:
            return self.corrections[run_id].frame
        return MAP_FRAME if self.log.runs[run_id][0] == 0 and not self.log[0].is_guest else run_id

    def frames(self) -> dict[str, list[str]]:
        """Returns the runs in each frame, without localization-only runs."""
        found: dict[str, list[str]] = {}
        for run_id in self.log.runs:
            if not self._is_localization_only(run_id):
                found.setdefault(self.frame_of(run_id), []).append(run_id)
        return found

    def nodes_in(self, frame: str) -> Array:
        """Returns a frame's nodes, (N,), rising."""
        frames = self.frames()
        if frame not in frames:
            raise LookupError(f"there is no frame {frame!r}, only: {', '.join(frames) or 'none yet'}")
        return np.sort(np.concatenate([self.log.runs[run_id] for run_id in frames[frame]]))

    @property
    def georeference(self) -> Georeference | None:
        return self.solution.georeference if self.solution else None

    def trajectory(self, run_ids: Sequence[str], *, optimised: bool = True) -> Trajectory:
        """Returns a pose for every scan of these runs, in time order.

        A localization-only run has optimised poses only once it has been localized.
        """
        if optimised:
            located = self.solution.located if self.solution else {}
            run_ids = [run_id for run_id in run_ids if not self._is_localization_only(run_id) or run_id in located]
        nodes = [node for run_id in run_ids for node in self.log.runs[run_id]]
        if not nodes:
            return Trajectory(np.zeros(0, np.int64), np.zeros((0, 4, 4)))
        stamps = np.concatenate([self.log[node].scan_stamps for node in nodes])
        poses = np.concatenate([self.log[node].scan_poses for node in nodes])
        if optimised:
            poses = np.concatenate([self._scan_corrections(node) for node in nodes]) @ poses
            poses[:, :3, :3] = nearest_rotation(poses[:, :3, :3])
        order = np.argsort(stamps, kind="stable")
        return Trajectory(stamps[order], poses[order])

    def _is_localization_only(self, run_id: str) -> bool:
        return self.log[self.log.runs[run_id][0]].is_guest

    def _scan_corrections(self, node: int) -> Array:
        """Returns map_from_odom, (S, 4, 4), for a keyframe's scans, interpolated so that there are no steps."""
        previous = self.log.previous(node)
        ends = (node if previous is None else previous, node)
        first, last = (self.poses[end] @ invert(self.log[end].odom_from_lidar) for end in ends)
        count = len(self.log[node].scan_stamps)
        return first + (last - first) * (np.arange(1, count + 1) / count)[:, None, None]

    def loops(self) -> list[LoopState]:
        vetoes = self.source.vetoes()
        return [
            self._state_of(loop, vetoes)
            for search in self._read_searches()
            if not self.log[search.node].is_guest
            for loop in search.loops
        ]

    def refusals(self) -> list[tuple[int, Refusal]]:
        return [(search.node, refusal) for search in self._read_searches() for refusal in search.refusals]

    def _read_searches(self) -> list[LoopSearch]:
        searches, self._cursor = self.source.searches(self._cursor)
        self._searches += [search for search in searches if search.loops or search.refusals]
        self._searches.sort(key=lambda search: search.node)
        return [search for search in self._searches if search.node < len(self.log)]

    def _state_of(self, loop: Loop, vetoes: set[str]) -> LoopState:
        if loop.id in vetoes:
            return LoopState(loop, "vetoed", None)
        if not self.solution or loop.node_b >= self.solution.nodes:
            return LoopState(loop, "pending", None)
        reason = self.solution.rejected.get(loop.id)
        return LoopState(loop, "rejected" if reason else "accepted", reason)
