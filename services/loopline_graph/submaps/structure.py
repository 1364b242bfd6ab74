"""Holds the submaps, their poses and the constraints between them, and notes what changes."""

import bisect
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from loopline_graph.submaps.records import Constraint, GraphHead, RejectedLoop, RigidSubmap, RunGroup, RunState
from loopline_graph.submaps.thresholds import SUBMAPS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Loop
from loopline_shared.store.keyframe_log import KeyframeLog


class SubmapGraph:
    """Keeps the graph's records and their indices in step. Whoever changes a submap in place adds it to `changed`."""

    def __init__(self, log: KeyframeLog) -> None:
        self.log = log
        self.head = GraphHead()
        self.runs: dict[str, RunState] = {}
        self.submaps: dict[int, RigidSubmap] = {}
        self.poses: dict[int, Array] = {}  # group_from_submap (4, 4)
        self.of_run: dict[str, list[int]] = defaultdict(list)  # each run's submaps, in order
        self.incident: dict[int, list[Constraint]] = {}  # by submap
        self.loops: dict[str, Constraint] = {}  # by the loop's id
        self.rejected: dict[str, str] = {}  # why a loop is left out, by id
        self.changed: set[int] = set()  # submaps whose records differ from the last checkpoint's
        self.moved: set[int] = set()  # submaps whose poses do
        self.unpublished: set[int] = set()  # submaps whose keyframes have moved since the last solution

    # Reading

    def submap_of(self, node: int) -> RigidSubmap:
        ids = self.of_run[self.log.run_id(node)]
        return self.submaps[ids[bisect.bisect_right(ids, node) - 1]]

    def submap_before(self, run_id: str, submap: int) -> RigidSubmap | None:
        rank = bisect.bisect_left(self.of_run[run_id], submap)
        return self.submaps[self.of_run[run_id][rank - 1]] if rank else None

    def offset(self, node: int) -> Array:
        """Returns the node's submap_from_lidar (4, 4)."""
        return self.submap_of(node).submap_from_odom @ self.log.odom(node)

    def pose(self, node: int) -> Array:
        """Returns the node's pose (4, 4) in its group's frame, as its own submap places it."""
        submap = self.submap_of(node)
        return self.poses[submap.id] @ submap.submap_from_odom @ self.log.odom(node)

    def relative_pose(self, a: int, b: int) -> Array:
        """Returns a_from_b (4, 4) for two nodes."""
        return invert(self.pose(a)) @ self.pose(b)

    def run_of(self, node: int) -> RunState:
        return self.runs[self.log.run_id(node)]

    def group_of(self, node: int) -> RunGroup:
        return self.head.groups[self.run_of(node).group]

    def group_of_submap(self, submap: int) -> RunGroup:
        return self.head.groups[self.runs[self.submaps[submap].run_id].group]

    def runs_in(self, group: RunGroup) -> list[RunState]:
        return [run for run in self.runs.values() if run.group == group.name]

    def submaps_in(self, group: RunGroup) -> list[int]:
        return [submap for run in self.runs_in(group) for submap in self.of_run[run.run_id]]

    def size_of(self, group: RunGroup) -> int:
        return sum(len(self.of_run[run.run_id]) for run in self.runs_in(group))

    def distrust(self, *submaps: int) -> float:
        """Returns the factor on the sigmas of all that these submaps measure.

        It is the same for every factor of a run, so the run keeps its own shape, and only its say over others shrinks.
        """
        return SUBMAPS.distrust if any(self.runs[self.submaps[each].run_id].is_distrusted for each in submaps) else 1.0

    def looseness(self, constraint: Constraint) -> float:
        """Returns the factor on a constraint's sigmas. A folded one has taken in those of its parts."""
        if constraint.kind == "folded":
            return 1.0
        scale = self.runs[self.submaps[constraint.b].run_id].drift_scale if constraint.kind == "odometry" else 1.0
        return scale * self.distrust(constraint.a, constraint.b)

    # Changing

    def begin_group(self, submap: RigidSubmap) -> RunGroup:
        """Makes a group that is anchored at this submap. An older group may still bear the name of its run."""
        name = f"{submap.run_id}/{submap.id}" if submap.run_id in self.head.groups else submap.run_id
        self.head.groups[name] = RunGroup(
            name=name, first_node=submap.id, anchor=submap.id, anchor_from_first=np.eye(4)
        )
        return self.head.groups[name]

    def insert(self, submap: RigidSubmap, pose: Array) -> None:
        """Adds a submap that is later than all others, with the constraints and the rejected loops that it has."""
        self.submaps[submap.id] = submap
        self.of_run[submap.run_id].append(submap.id)
        self.incident[submap.id] = []
        self.changed.add(submap.id)
        self.move(submap.id, pose)
        for constraint in submap.constraints:
            self._index(constraint)
        self.rejected |= {each.loop.id: each.reason for each in submap.rejected}

    def remove(self, submap_id: int) -> None:
        """Removes a submap with all its constraints."""
        for constraint in list(self.incident[submap_id]):
            self.disconnect(constraint)
        submap = self.submaps.pop(submap_id)
        if before := self.submap_before(submap.run_id, submap_id):
            before.following = None
            self.touch(before.id)
        self.of_run[submap.run_id].remove(submap_id)
        del self.poses[submap_id], self.incident[submap_id]
        for each in submap.rejected:
            self.rejected.pop(each.loop.id, None)
        self.changed.add(submap_id)
        self.moved.add(submap_id)

    def move(self, submap: int, pose: Array) -> None:
        self.poses[submap] = pose
        self.moved.add(submap)
        self.unpublished.add(submap)

    def move_rigidly(self, submaps: Iterable[int], new_from_old: Array) -> None:
        for submap in submaps:
            self.move(submap, new_from_old @ self.poses[submap])

    def touch(self, submap: int) -> None:
        """Notes a change in place that adds or moves the submap's keyframes."""
        self.changed.add(submap)
        self.unpublished.add(submap)

    def connect(
        self, a: int, b: int, a_from_b: UncertainPose, kind: str, travel: float, loop: Loop | None = None
    ) -> None:
        if a > b:
            a, b, a_from_b = b, a, a_from_b.inverse()
        information = np.linalg.inv(a_from_b.covariance)
        fields = {"a": a, "b": b, "a_from_b": a_from_b.pose, "kind": kind, "travel": travel, "loop": loop}
        constraint = Constraint.model_validate(fields | {"information": (information + information.T) / 2})
        self.submaps[b].constraints.append(constraint)
        self.changed.add(b)
        self._index(constraint)

    def disconnect(self, constraint: Constraint) -> None:
        for kept in (self.submaps[constraint.b].constraints, self.incident[constraint.a], self.incident[constraint.b]):
            kept[:] = [each for each in kept if each is not constraint]
        self.changed.add(constraint.b)
        if constraint.loop:
            del self.loops[constraint.loop.id]

    def reject(self, loop: Loop, reason: str) -> None:
        self.unreject(loop)
        submap = self.submap_of(loop.node_b)
        submap.rejected.append(RejectedLoop(loop=loop, reason=reason))
        self.rejected[loop.id] = reason
        self.changed.add(submap.id)

    def unreject(self, loop: Loop) -> None:
        if self.rejected.pop(loop.id, None):
            submap = self.submap_of(loop.node_b)
            submap.rejected = [each for each in submap.rejected if each.loop.id != loop.id]
            self.changed.add(submap.id)

    def _index(self, constraint: Constraint) -> None:
        for end in {constraint.a, constraint.b}:
            self.incident[end].append(constraint)
        if constraint.loop:
            self.loops[constraint.loop.id] = constraint
