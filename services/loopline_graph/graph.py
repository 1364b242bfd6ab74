"""The pose graph of one map."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from loopline_graph import factors
from loopline_graph.gnss import GnssMeasurement, GnssSelector, fit_to_earth
from loopline_graph.groups import group_runs
from loopline_graph.loop_consistency import LoopConsistencyCheck
from loopline_graph.solver import Factor, Solver
from loopline_graph.thresholds import CONSISTENCY, FACTORS, GNSS, POSE_GRAPH
from loopline_shared.arrays import Array
from loopline_shared.config.settings import GraphSettings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, separation, transform
from loopline_shared.messages import Keyframe, Loop
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog


class PoseGraph:
    """Estimates the keyframes' poses from odometry, gravity, GNSS and loops.

    It takes keyframes in order, each with its loops, so a replay gives exactly the same result. Runs that loops have
    joined form a group, which has one frame and is named after its earliest run.
    """

    def __init__(self, settings: GraphSettings) -> None:
        self._settings = settings
        self.log = KeyframeLog()
        self.solver = Solver()
        self.gnss = GnssSelector()
        self.loops: dict[str, Loop] = {}  # those in the graph, by id
        self.rejected: dict[str, str] = {}  # why a loop is left out, by id
        self.group: dict[str, str] = {}  # by run
        self.georeferenced: set[str] = set()  # groups that GNSS has placed on the Earth
        self._consistency = LoopConsistencyCheck(self.solver, self.log)
        self._measurements: dict[str, list[GnssMeasurement]] = defaultdict(list)  # by run
        self._up_epochs: dict[str, int] = {}  # by run, that of its newest keyframe with an `up`
        self._vetoes: set[str] = set()
        self._unconfirmed: dict[str, Loop] = {}  # rejected loops, which the final solve checks again

    def add(self, keyframe: Keyframe, loops: Sequence[Loop] = ()) -> None:
        """Adds the next keyframe with the loops that end at it. A localization-only run's only takes up a node."""
        node = len(self.log)
        self.log.extend([keyframe])
        if keyframe.is_guest:
            self.solver.skip()
            return
        previous = self.log.previous(node)
        self._add_pose(node, previous)
        if keyframe.up is not None and self._up_epochs.get(keyframe.run_id) != keyframe.up_epoch:
            self._up_epochs[keyframe.run_id] = keyframe.up_epoch
            if previous is not None:
                self._level(node, keyframe.up)
        elif self.solver.is_broken and node % POSE_GRAPH.retry_every == 0:
            self._rebuild()
        self._add_fixes(node, previous)
        for loop in loops:
            if loop.id not in self._vetoes:
                self._add_loop(loop if self._settings.degrees_of_freedom == 6 else self._without_tilt(loop))

    def veto(self, loop_ids: set[str]) -> None:
        """Keeps these loops out of the graph, and removes those that are in it."""
        self._vetoes = loop_ids
        self._consistency.forget(loop_ids)
        if loop_ids & self.loops.keys():
            self.loops = {loop_id: loop for loop_id, loop in self.loops.items() if loop_id not in loop_ids}
            self._rebuild()

    def solve_batch(self) -> None:
        """Withdraws inconsistent loops, admits rejected ones that now fit, and solves without the loops' kernel."""
        if not self.group:
            return
        self._rebuild()
        self._withdraw_inconsistent()
        confirmed = [loop for loop in self._unconfirmed.values() if self._is_consistent(loop)]
        self._admit(confirmed)
        self._consistency.forget({loop.id for loop in confirmed})
        self._rebuild(robust=False)

    def has_altitude(self, group: str) -> bool:
        """Tells whether a fix has given the group its height on the Earth."""
        runs = self._runs_in(group)
        return any(each.has_altitude for run_id in runs for each in reversed(self._measurements[run_id]))

    def group_of(self, node: int) -> str:
        return self.group[self.log[node].run_id]

    # Odometry and gravity

    def _add_pose(self, node: int, previous: int | None) -> None:
        keyframe = self.log[node]
        if previous is None:
            self.group[keyframe.run_id] = keyframe.run_id
            pose = keyframe.odom_from_lidar
            self.solver.add([self._anchor(node, pose), *self._keyframe_factors(node)], pose)
        else:
            motion = invert(self.log[previous].odom_from_lidar) @ keyframe.odom_from_lidar
            self.solver.add(self._keyframe_factors(node), self.solver.pose(previous) @ motion)

    def _keyframe_factors(self, node: int) -> list[Factor]:
        """Returns a node's odometry, gravity and ground factors, which depend on no other run and no loop."""
        keyframe = self.log[node]
        run = self.log.run_of(node)
        found = []
        previous = self.log.previous(node)
        if previous is not None:
            found.append(factors.odometry(previous, node, self.log[previous], keyframe))

        epoch = self.log[run[-1]].up_epoch
        is_odom_level = epoch == self.log[run[0]].up_epoch
        if self._settings.degrees_of_freedom == 4 and is_odom_level:
            found.append(factors.attitude(node, keyframe.odom_from_lidar[2, :3], FACTORS.four_dof_tilt_sigma))
        elif self._settings.gravity and keyframe.up is not None and keyframe.up_epoch == epoch:
            found.append(factors.gravity(node, keyframe.up, keyframe.up_sigma))

        if self._settings.ground and self.log.rank[node] >= FACTORS.ground_span:
            earlier = run[self.log.rank[node] - FACTORS.ground_span]
            ground = factors.shared_ground(earlier, node, self.log[earlier], keyframe)
            if ground is not None:
                found.append(ground)
        return found

    def _anchor(self, node: int, pose: Array) -> Factor:
        """Holds a group's first node at `pose` (4, 4), its map_from_lidar, in what no other factor observes."""
        if self.log[node].run_id in self.georeferenced:
            return factors.anchor(
                node,
                pose,
                tilt_sigma=POSE_GRAPH.georeferenced_tilt_sigma,
                yaw_sigma=POSE_GRAPH.georeferenced_yaw_sigma,
                translation_sigma=POSE_GRAPH.georeferenced_translation_sigma,
            )
        fixed = POSE_GRAPH.fixed_sigma
        tilt_sigma = POSE_GRAPH.free_tilt_sigma if self._has_gravity(node) else fixed
        return factors.anchor(node, pose, tilt_sigma, yaw_sigma=fixed, translation_sigma=fixed)

    def _has_gravity(self, node: int) -> bool:
        """Tells whether gravity factors are on and the node's run has an `up` of its newest epoch."""
        run = self.log.run_of(node)
        epoch = self.log[run[-1]].up_epoch
        ups = (self.log[each].up for each in run if self.log[each].up_epoch == epoch)
        return self._settings.gravity and any(up is not None for up in ups)

    def _level(self, node: int, up: Array) -> None:
        """Solves again with the first `up` of a new epoch, a unit vector (3,) in the node's LiDAR frame.

        The solver does not converge from a large tilt, so such a group is first rotated upright as a whole.
        """
        group = self.group_of(node)
        first = self.log.runs[group][0]
        map_up = self.solver.pose(node)[:3, :3] @ up
        if map_up @ UP > math.cos(POSE_GRAPH.large_rotation) or not self._has_gravity(first):
            self._rebuild()
            return
        # The first pose keeps its position, and gets the heading that a level start would have given it.
        pose = self.solver.pose(first)
        upright = make_pose(rotation_between(map_up @ pose[:3, :3], UP), pose[:3, 3])
        self.georeferenced.discard(group)  # its heading on the Earth was fitted to the tilted map
        self._rebuild(self._moved(group, upright @ invert(pose)))
        for run_id in self._runs_in(group):
            if group not in self.georeferenced:
                self._try_to_georeference(run_id)

    # GNSS

    def _add_fixes(self, node: int, previous: int | None) -> None:
        keyframe = self.log[node]
        run_id = keyframe.run_id
        measurements = self.gnss.measurements(node, keyframe, None if previous is None else self.log[previous])
        if not measurements:
            return
        group = self.group[run_id]
        if group not in self.georeferenced:
            self._measurements[run_id] += measurements
            self._try_to_georeference(run_id)
        elif any(each.has_altitude for each in measurements) and not self.has_altitude(group):
            self._move_to_first_altitude(run_id, measurements)
        else:
            pose = self.solver.pose(node)
            inliers = [each for each in measurements if not self.gnss.is_multipath(run_id, each, pose)]
            self.solver.add([factors.gnss(each) for each in inliers])
            self._measurements[run_id] += inliers

    def _try_to_georeference(self, run_id: str) -> None:
        """Moves the run's group onto its fixes, if they make the heading observable."""
        recent = self._measurements[run_id][-GNSS.most_fixes :]
        fit = fit_to_earth(recent, [self.solver.pose(each.node) for each in recent])
        if fit is None:
            return
        enu_from_map, inliers = fit
        self._measurements[run_id] = [each for each, is_inlier in zip(recent, inliers, strict=True) if is_inlier]
        self.georeferenced.add(self.group[run_id])
        self._rebuild(self._moved(self.group[run_id], enu_from_map))

    def _move_to_first_altitude(self, run_id: str, measurements: Sequence[GnssMeasurement]) -> None:
        """Moves a group that horizontal fixes have placed up or down as a whole, so that it does not bend."""
        first = next(each for each in measurements if each.has_altitude)
        rise = first.position[2] - transform(self.solver.pose(first.node), first.lever_arm)[2]
        self._measurements[run_id].append(first)
        self._rebuild(self._moved(self.group[run_id], make_pose(None, UP * rise)))

    # Loops

    def _add_loop(self, loop: Loop) -> None:
        joins_runs = self.group_of(loop.node_a) != self.group_of(loop.node_b)
        metres, radians = separation(loop.a_from_b, self.solver.relative_pose(loop.node_a, loop.node_b))
        decision = self._consistency.check(loop, joins_runs=joins_runs)
        if decision.reason:
            self._reject(loop, decision.reason)
            return
        self._admit(decision.admitted)
        if joins_runs:
            self._rebuild(self._joined(loop))
        elif decision.overrules or metres > POSE_GRAPH.large_translation or radians > POSE_GRAPH.large_rotation:
            self._rebuild()
            self._withdraw_inconsistent()
        else:
            self.solver.add([factors.loop(each) for each in decision.admitted])

    def _admit(self, loops: Iterable[Loop]) -> None:
        for loop in loops:
            self.loops[loop.id] = loop
            self.rejected.pop(loop.id, None)
            self._unconfirmed.pop(loop.id, None)

    def _reject(self, loop: Loop, reason: str) -> None:
        self.rejected[loop.id] = reason
        self._unconfirmed[loop.id] = loop

    def _is_consistent(self, loop: Loop) -> bool:
        if self.group_of(loop.node_a) != self.group_of(loop.node_b) or loop.id in self._vetoes:
            return False
        return self._consistency.distance(loop, self.solver.relative_pose(loop.node_a, loop.node_b)) < DRIFT.gate

    def _withdraw_inconsistent(self) -> None:
        """Withdraws the loops that disagree with the solution, worst first, since they distort it for the others."""
        while self.loops:
            poses = self.solver.poses()
            distances = {
                loop_id: self._consistency.distance(loop, invert(poses[loop.node_a]) @ poses[loop.node_b])
                for loop_id, loop in self.loops.items()
            }
            limit = max(DRIFT.gate, max(distances.values()) * CONSISTENCY.withdrawal_share)
            worst = [loop_id for loop_id, distance in distances.items() if distance > limit]
            if not worst:
                return
            for loop_id in worst:
                self._reject(self.loops.pop(loop_id), "withdrawn: later evidence contradicts it")
            self._rebuild()

    def _without_tilt(self, loop: Loop) -> Loop:
        """Returns the loop with its roll and pitch left free, for a 4-DoF graph."""
        up = self.solver.pose(loop.node_b)[2, :3]
        covariance = np.linalg.inv(loop.information)
        covariance[:3, :3] += POSE_GRAPH.free_tilt_sigma**2 * (np.eye(3) - np.outer(up, up))
        return loop.model_copy(update={"information": np.linalg.inv(covariance)})

    # Batch solves and groups

    def _rebuild(self, start: Array | None = None, *, robust: bool = True) -> None:
        """Solves the whole graph again, for changes that cannot be made incrementally.

        `start` (N, 4, 4) is the initial map_from_lidar of every node, by default the current estimate.
        """
        if start is None:
            start = self.solver.poses()
        self._regroup()
        found = []
        for run_id in self.group:
            for node in self.log.runs[run_id]:
                found += self._keyframe_factors(node)
        found += [factors.loop(loop, robust=robust) for loop in self.loops.values()]
        for run_id, group in self.group.items():
            first = self.log.runs[run_id][0]
            if group in self.georeferenced:
                found += [factors.gnss(each) for each in self._measurements[run_id]]
                if group == run_id and not self.has_altitude(group):
                    found.append(factors.height(first, start[first]))
            if group == run_id:
                found.append(self._anchor(first, start[first]))
        self.solver.solve(found, start)

    def _regroup(self) -> None:
        """Groups the runs by the current loops. A run with fixes keeps whichever group it is now in georeferenced."""
        before = self.group
        self.group = group_runs(self.log, self.loops.values())
        self.georeferenced = {
            group
            for run_id, group in self.group.items()
            if before[run_id] in self.georeferenced and self._measurements[run_id]
        }

    def _joined(self, loop: Loop) -> Array:
        """Returns every map_from_lidar (N, 4, 4), with one of the loop's two groups moved into the other's frame."""
        group_a, group_b = self.group_of(loop.node_a), self.group_of(loop.node_b)
        b_to_a = self.solver.pose(loop.node_a) @ loop.a_from_b @ invert(self.solver.pose(loop.node_b))
        if self._precedence(group_a) > self._precedence(group_b):
            return self._moved(group_b, b_to_a)
        return self._moved(group_a, invert(b_to_a))

    def _precedence(self, group: str) -> tuple[bool, bool, int]:
        """Ranks which group keeps its frame: a georeferenced one, then one with an altitude, then the earlier one."""
        is_georeferenced = group in self.georeferenced
        return is_georeferenced, is_georeferenced and self.has_altitude(group), -self.log.runs[group][0]

    def _moved(self, group: str, new_from_old: Array) -> Array:
        """Returns every map_from_lidar (N, 4, 4), with the group's moved rigidly by `new_from_old` (4, 4)."""
        poses = self.solver.poses()
        nodes = np.concatenate([self.log.runs[run_id] for run_id in self._runs_in(group)])
        poses[nodes] = new_from_old @ poses[nodes]
        return poses

    def _runs_in(self, group: str) -> list[str]:
        return [run_id for run_id, its_group in self.group.items() if its_group == group]
