"""Estimates one map's poses from odometry, gravity, GNSS and loops."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from loopline_graph.georeferencing import Georeferencer
from loopline_graph.ground import add_ground
from loopline_graph.keyframes import add_keyframe, connect_keyframes
from loopline_graph.loop_consistency import LoopConsistencyCheck
from loopline_graph.solving.regions import RegionSolver
from loopline_graph.solving.thresholds import ANCHOR
from loopline_graph.submaps.groups import merge_groups, split_group
from loopline_graph.submaps.records import RunGroup, RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.topology import neighbourhood, shortest_path
from loopline_graph.thresholds import CONSISTENCY, SCHEDULE
from loopline_shared.arrays import Array
from loopline_shared.config.settings import GraphSettings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, separation
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Keyframe, Loop
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog


class PoseGraph(SubmapGraph):
    """Takes keyframes in order, each with its loops, and decides what to solve when.

    Nothing here depends on the clock, so going on from a checkpoint gives the result of never having stopped.
    """

    def __init__(self, settings: GraphSettings, log: KeyframeLog | None = None) -> None:
        super().__init__(KeyframeLog() if log is None else log)
        self._settings = settings
        self.solver = RegionSolver(settings, self)
        self._georeferencer = Georeferencer(self, self.solver)
        self._consistency = LoopConsistencyCheck(self)

    def add(self, keyframe: Keyframe, loops: Sequence[Loop] = (), beyond_drift: Sequence[Loop] = ()) -> None:
        """Adds the next keyframe with the loops that end at it. A localization-only run's only takes up a node."""
        node = self.log.end
        self.log.extend([keyframe])
        if keyframe.is_guest:
            return
        self.head.is_settled = False
        submap = add_keyframe(self, node)
        run = self.run_of(node)
        is_first = node == self.group_of(node).anchor
        if self._settings.ground:
            add_ground(self, node)
        if keyframe.up is not None and run.levelled_epoch != keyframe.up_epoch:
            run.levelled_epoch = keyframe.up_epoch
            if not is_first:
                self._level(node, keyframe.up)
        elif submap.id == node and not is_first:
            self._solve_when_due(run)
        self._georeferencer.add_fixes(node)
        for loop in self._usable(loops):
            self._add_loop(loop, is_beyond_drift=False)
        for loop in self._usable(beyond_drift):
            self._add_loop(loop, is_beyond_drift=True)

    def veto(self, loop_ids: Collection[str]) -> None:
        """Keeps these loops out of the graph, and removes those that are in it."""
        self.head.vetoes = sorted(loop_ids)
        self._consistency.forget(loop_ids, self.runs.values())
        vetoed = [self.loops[loop_id] for loop_id in self.head.vetoes if loop_id in self.loops]
        groups = {self.group_of_submap(constraint.b).name for constraint in vetoed}
        for constraint in vetoed:
            self.disconnect(constraint)
        for name in sorted(groups):
            self.heal(split_group(self, self.head.groups[name]))

    def heal(self, groups: Iterable[RunGroup]) -> None:
        """Solves groups that have lost constraints, and has the next final solve cover everything."""
        self.head.is_settled, self.head.settled_to = False, 0
        for group in groups:
            self.solver.solve_group(group)

    def solve_batch(self) -> list[list[int]]:
        """Solves for good around what is new since the last time, and returns that region of each group.

        It withdraws inconsistent loops, admits rejected ones that now fit, and drops the loops' robust kernel.
        """
        regions = []
        for group in self.head.groups.values():
            new = [each for each in self.submaps_in(group) if self._is_unsettled(each)]
            if not new:
                continue
            region = neighbourhood(self, new, max(len(new), SCHEDULE.final_margin))
            self.solver.solve(region, carries=True)
            self._withdraw_inconsistent(region)
            rejected = [each.loop for submap in region for each in self.submaps[submap].rejected]
            self._admit([loop for loop in rejected if self._is_consistent(loop)])
            self.solver.solve(region, carries=True, robust=False)
            regions.append(region)
        return regions

    def _is_unsettled(self, submap: int) -> bool:
        return max(self.submaps[submap].nodes, default=submap) >= self.head.settled_to

    # Gravity and GNSS

    def _solve_when_due(self, run: RunState) -> None:
        """Solves a group whole each time that it has grown by a share, and in between only the run's newest part."""
        group, own = self.head.groups[run.group], self.of_run[run.run_id]
        group.added += 1
        if group.added >= max(SCHEDULE.whole_share * self.size_of(group), SCHEDULE.trailing_every):
            self.solver.solve_group(group)
        elif run.has_unsolved or group.added % SCHEDULE.trailing_every == 0:
            self.solver.solve(neighbourhood(self, own[-self._since_outage(run) :], SCHEDULE.trailing_margin))
        run.has_unsolved = False

    def _since_outage(self, run: RunState) -> int:
        """Returns how many of the run's newest submaps its newest fixes may move: all since it last had any."""
        own, count = self.of_run[run.run_id], 2
        if len(own) > count and len(self.submaps[own[-count]].fixes) and self.head.groups[run.group].is_georeferenced:
            while count < len(own) and not len(self.submaps[own[-count - 1]].fixes):
                count += 1
        return count

    def _level(self, node: int, up: Array) -> None:
        """Solves again with the first `up` of a new epoch, a unit vector (3,) in the node's LiDAR frame.

        The solver does not converge from a large tilt, so such a group is first rotated upright as a whole.
        """
        group = self.group_of(node)
        map_up = self.pose(node)[:3, :3] @ up
        if map_up @ UP > math.cos(SCHEDULE.large_rotation) or not self._settings.gravity:
            own = self.of_run[self.log.run_id(node)]
            self.solver.solve(neighbourhood(self, own, SCHEDULE.final_margin), carries=True)
            return
        # The first pose keeps its position, and gets the heading that a level start would have given it.
        pose = self.poses[group.anchor] @ group.anchor_from_first
        upright = make_pose(rotation_between(map_up @ pose[:3, :3], UP), pose[:3, 3])
        group.is_georeferenced = False  # its heading on the Earth was fitted to the tilted map
        self.move_rigidly(self.submaps_in(group), upright @ invert(pose))
        self.solver.solve_group(group)
        for run in self.runs_in(group):
            if not group.is_georeferenced:
                self._georeferencer.try_run(run)

    # Loops

    def _usable(self, loops: Iterable[Loop]) -> list[Loop]:
        """Leaves out vetoed loops, and those found just before their old keyframe was removed."""
        usable = [loop for loop in loops if loop.node_a in self.log and loop.id not in self.head.vetoes]
        return usable if self._settings.degrees_of_freedom == 6 else [self._without_tilt(loop) for loop in usable]

    def _add_loop(self, loop: Loop, *, is_beyond_drift: bool) -> None:
        a, b = self.submap_of(loop.node_a).id, self.submap_of(loop.node_b).id
        joins_groups = self.group_of(loop.node_a) is not self.group_of(loop.node_b)
        path = None if joins_groups else shortest_path(self, a, b)
        decision = self._consistency.check(loop, path, is_beyond_drift=is_beyond_drift)
        if decision.reason:
            self.reject(loop, decision.reason)
            return
        metres, radians = separation(loop.a_from_b, self.relative_pose(loop.node_a, loop.node_b))
        if joins_groups:
            merge_groups(self, loop)
        self._admit(decision.admitted)
        cycle = path.submaps if path else [a, b]
        is_large = decision.overrules or metres > SCHEDULE.large_translation or radians > SCHEDULE.large_rotation
        if is_large or len(cycle) > SCHEDULE.short_cycle:
            region = neighbourhood(self, cycle, len(cycle) + SCHEDULE.cycle_margin)
            self.solver.solve(region, carries=True)
            if is_large:
                self._withdraw_inconsistent(region)
        elif metres > SCHEDULE.small_translation or radians > SCHEDULE.small_rotation:
            self.solver.solve(neighbourhood(self, cycle, SCHEDULE.trailing_margin))
        else:
            self.run_of(loop.node_b).has_unsolved = True

    def _admit(self, loops: Sequence[Loop]) -> None:
        for loop in loops:
            self.unreject(loop)
            self._consistency.forget({loop.id}, [self.run_of(loop.node_b)])
            if loop.id not in self.loops:
                measured = UncertainPose(loop.a_from_b, np.linalg.inv(loop.information))
                connect_keyframes(self, loop.node_a, loop.node_b, measured, "loop", loop)

    def _is_consistent(self, loop: Loop) -> bool:
        if self.group_of(loop.node_a) is not self.group_of(loop.node_b) or loop.id in self.head.vetoes:
            return False
        return self._consistency.distance_from_graph(loop) < DRIFT.gate

    def _withdraw_inconsistent(self, region: Sequence[int]) -> None:
        """Withdraws the loops that disagree with the solution, worst first, since they distort it for the others.

        That is rare, and a false loop strains more than its region, so any sign of one has the whole group solved.
        """
        if not self._worst_loops(region):
            return
        groups = [self.group_of_submap(region[0])]
        for group in groups:  # it grows meanwhile
            self.solver.solve_group(group)
            worst = self._worst_loops(self.submaps_in(group))
            for loop in worst:
                self.disconnect(self.loops[loop.id])
                self.reject(loop, "withdrawn: later evidence contradicts it")
            groups += split_group(self, group) if worst else []

    def _worst_loops(self, submaps: Iterable[int]) -> list[Loop]:
        loops = [each.loop for submap in sorted(submaps) for each in self.submaps[submap].constraints if each.loop]
        distances = [self._consistency.distance_from_graph(loop) for loop in loops]
        limit = max(DRIFT.gate, max(distances, default=0) * CONSISTENCY.withdrawal_share)
        return [loop for loop, distance in zip(loops, distances, strict=True) if distance > limit]

    def _without_tilt(self, loop: Loop) -> Loop:
        """Returns the loop with its roll and pitch left free, for a 4-DoF graph."""
        up = self.pose(loop.node_b)[2, :3]
        covariance = np.linalg.inv(loop.information)
        covariance[:3, :3] += ANCHOR.free_tilt_sigma**2 * (np.eye(3) - np.outer(up, up))
        return loop.model_copy(update={"information": np.linalg.inv(covariance)})
