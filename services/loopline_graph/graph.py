"""The pose graph of one map. It takes keyframes in order, each with its loops, so it can be replayed exactly."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from loopline_graph import factors
from loopline_graph.gnss import GnssMeasurement, Receiver, fit_to_earth
from loopline_graph.groups import group_runs
from loopline_graph.loop_consistency import LoopConsistencyCheck
from loopline_graph.solver import Factor, Solver
from loopline_shared.arrays import Array
from loopline_shared.config.settings import GraphSettings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, separation, transform
from loopline_shared.messages import Keyframe, Loop
from loopline_shared.relocalization.drift import GATE
from loopline_shared.store.keyframe_log import KeyframeLog

_GROUND_SPAN = 5  # keyframes
_FIXED, _FREE_TILT = 1e-4, 0.3  # sigmas of an anchor
_LARGE = 1.0, 0.3  # metres and radians of correction, which an incremental update would not converge from
_RETRY_EVERY = 20  # keyframes between attempts to mend a solver that has failed


class PoseGraph:
    def __init__(self, settings: GraphSettings) -> None:
        self._settings = settings
        self.log, self.solver, self.receiver = KeyframeLog(), Solver(), Receiver()
        self._jury = LoopConsistencyCheck(self.solver, self._are_near)
        self.loops: dict[str, Loop] = {}  # those in the graph
        self.rejected: dict[str, str] = {}
        self.group: dict[str, str] = {}  # by run
        self.on_earth: set[str] = set()  # groups that GNSS has placed
        self._sightings: dict[str, list[GnssMeasurement]] = defaultdict(list)  # by run
        self._up_epochs: dict[str, int] = {}  # by run, that of its newest keyframe with an `up`
        self._vetoes: set[str] = set()
        self._unconfirmed: dict[str, Loop] = {}

    def add(self, keyframe: Keyframe, loops: Sequence[Loop] = ()) -> None:
        node = len(self.log)
        self.log.extend([keyframe])
        if keyframe.is_guest:
            self.solver.skip()
            return
        previous = self.log.previous(node)
        if previous is None:
            self.group[keyframe.run_id] = keyframe.run_id
            pose = keyframe.odom_from_lidar
            self.solver.add([self._anchor(node, pose), *self._own_factors(node)], pose)
        else:
            motion = invert(self.log[previous].odom_from_lidar) @ keyframe.odom_from_lidar
            self.solver.add(self._own_factors(node), self.solver.pose(previous) @ motion)
        if keyframe.up is not None and self._up_epochs.get(keyframe.run_id) != keyframe.up_epoch:
            self._up_epochs[keyframe.run_id] = keyframe.up_epoch
            if previous is not None:
                self._level(node, keyframe.up)
        elif self.solver.is_broken and node % _RETRY_EVERY == 0:
            self._rebuild()
        self._add_fixes(node, previous)
        for loop in loops:
            if loop.id not in self._vetoes:
                self._consider(loop if self._settings.degrees_of_freedom == 6 else self._without_tilt(loop))

    def veto(self, loop_ids: set[str]) -> None:
        self._vetoes = loop_ids
        self._jury.forget(loop_ids)
        if loop_ids & self.loops.keys():
            self.loops = {name: loop for name, loop in self.loops.items() if name not in loop_ids}
            self._rebuild()

    def solve_batch(self) -> None:
        """Withdraws the loops that are still strained, and admits those that now fit. All then count in full."""
        if self.group:
            self._rebuild()
            self._withdraw_strained()
            self._admit(late := [loop for loop in self._unconfirmed.values() if self._fits(loop)])
            self._jury.forget({loop.id for loop in late})
            self._rebuild(robust=False)

    def _own_factors(self, node: int) -> list[Factor]:
        """All that depends on no other run and no loop."""
        keyframe, run, previous = self.log[node], self.log.run_of(node), self.log.previous(node)
        found = [] if previous is None else [factors.odometry(previous, node, self.log[previous], keyframe)]
        epoch = self.log[run[-1]].up_epoch
        if self._settings.degrees_of_freedom == 4 and epoch == self.log[run[0]].up_epoch:  # else odom is not level
            found.append(factors.attitude(node, keyframe.odom_from_lidar[2, :3], 1e-5))
        elif self._settings.gravity and keyframe.up is not None and keyframe.up_epoch == epoch:
            found.append(factors.gravity(node, keyframe.up, keyframe.up_sigma))
        if self._settings.ground and self.log.rank[node] >= _GROUND_SPAN:
            earlier = run[self.log.rank[node] - _GROUND_SPAN]
            found.append(factors.shared_ground(earlier, node, self.log[earlier], keyframe))
        return [factor for factor in found if factor is not None]

    def _anchor(self, node: int, pose: Array) -> Factor:
        if self.log[node].run_id in self.on_earth:  # only keeps the problem well posed
            return factors.anchor(node, pose, 0.03, 1.0, 100.0)
        return factors.anchor(node, pose, _FREE_TILT if self._feels_gravity(node) else _FIXED, _FIXED, _FIXED)

    def _feels_gravity(self, node: int) -> bool:
        """Whether its run has an `up` that still holds."""
        run = self.log.run_of(node)
        epoch = self.log[run[-1]].up_epoch
        ups = (self.log[each].up for each in run if self.log[each].up_epoch == epoch)
        return self._settings.gravity and any(up is not None for up in ups)

    def _add_fixes(self, node: int, previous: int | None) -> None:
        keyframe = self.log[node]
        sightings = self.receiver.sightings(node, keyframe, None if previous is None else self.log[previous])
        group = self.group[keyframe.run_id]
        if group in self.on_earth and any(each.has_altitude for each in sightings) and not self.has_altitude(group):
            self._raise_to_first_altitude(keyframe.run_id, sightings)
            return
        if sightings and group in self.on_earth:
            pose = self.solver.pose(node)
            sightings = [each for each in sightings if not self.receiver.is_multipath(keyframe.run_id, each, pose)]
            self.solver.add([factors.position(*each) for each in sightings])
        self._sightings[keyframe.run_id] += sightings
        if sightings and group not in self.on_earth:
            self._try_to_place(keyframe.run_id)

    def has_altitude(self, group: str) -> bool:
        """Whether a fix has given the group its height on the Earth."""
        runs = (run_id for run_id, its_group in self.group.items() if its_group == group)
        return any(each.has_altitude for run_id in runs for each in reversed(self._sightings[run_id]))

    def _raise_to_first_altitude(self, run_id: str, sightings: Sequence[GnssMeasurement]) -> None:
        """A group that was placed by horizontal fixes moves up or down as a whole, and does not bend."""
        first = next(each for each in sightings if each.has_altitude)
        rise = first.place[2] - transform(self.solver.pose(first.node), first.arm)[2]
        self._sightings[run_id].append(first)
        self._rebuild(self._moved(self.group[run_id], make_pose(None, UP * rise)))

    def _try_to_place(self, run_id: str) -> None:
        recent = self._sightings[run_id][-300:]
        if fit := fit_to_earth(recent, [self.solver.pose(each.node) for each in recent]):
            self._sightings[run_id] = [each for each, agrees in zip(recent, fit[1], strict=True) if agrees]
            self.on_earth.add(self.group[run_id])
            self._rebuild(self._moved(self.group[run_id], fit[0]))

    def _consider(self, loop: Loop) -> None:
        groups = [self.group[self.log[node].run_id] for node in (loop.node_a, loop.node_b)]
        metres, radians = separation(loop.a_from_b, self._relative(loop))
        admitted, reason, overrules = self._jury.hear(loop, joins_runs=groups[0] != groups[1])
        if reason:
            self.rejected[loop.id], self._unconfirmed[loop.id] = reason, loop
            return
        self._admit(admitted)
        if groups[0] != groups[1]:
            self._rebuild(self._joined(loop, *groups))
        elif overrules or metres > _LARGE[0] or radians > _LARGE[1]:
            self._rebuild()
            self._withdraw_strained()
        else:
            self.solver.add([factors.loop(each) for each in admitted])

    def _admit(self, loops: Iterable[Loop]) -> None:
        for loop in loops:
            self.loops[loop.id] = loop
            self.rejected.pop(loop.id, None)
            self._unconfirmed.pop(loop.id, None)

    def _fits(self, loop: Loop) -> bool:
        is_one_group = self.group[self.log[loop.node_a].run_id] == self.group[self.log[loop.node_b].run_id]
        return is_one_group and loop.id not in self._vetoes and self._jury.strain(loop, self._relative(loop)) < GATE

    def _withdraw_strained(self) -> None:
        """Worst first, because a false loop strains the true ones too."""
        while self.loops:
            poses = self.solver.poses()
            strains = {
                name: self._jury.strain(loop, invert(poses[loop.node_a]) @ poses[loop.node_b])
                for name, loop in self.loops.items()
            }
            bar = max(GATE, max(strains.values()) / 2)
            if not (worst := [name for name, value in strains.items() if value > bar]):
                return
            for name in worst:
                self._unconfirmed[name] = self.loops.pop(name)
                self.rejected[name] = "withdrawn: later evidence contradicts it"
            self._rebuild()

    def _rebuild(self, start: Array | None = None, *, robust: bool = True) -> None:
        """A batch solve, for changes that are too large or of a kind that cannot be made incrementally."""
        start, before = self.solver.poses() if start is None else start, self.group
        self.group = group_runs(self.log, self.loops.values())
        self.on_earth = {self.group[run] for run in self.group if before[run] in self.on_earth and self._sightings[run]}
        found = [
            factor for run_id in self.group for node in self.log.runs[run_id] for factor in self._own_factors(node)
        ]
        found += [factors.loop(loop, robust=robust) for loop in self.loops.values()]
        for run_id, group in self.group.items():
            first = self.log.runs[run_id][0]
            if group in self.on_earth:
                found += [factors.position(*each) for each in self._sightings[run_id]]
                if group == run_id and not self.has_altitude(group):
                    found.append(factors.height(first, start[first]))
            if group == run_id:
                found.append(self._anchor(first, start[first]))
        self.solver.solve(found, start)

    def _joined(self, loop: Loop, group_a: str, group_b: str) -> Array:
        """The group that is on the Earth stays where it is, or the one with an altitude; else the earlier one."""
        b_to_a = self.solver.pose(loop.node_a) @ loop.a_from_b @ invert(self.solver.pose(loop.node_b))
        order = {
            group: (
                group not in self.on_earth,
                not (group in self.on_earth and self.has_altitude(group)),
                self.log.runs[group][0],
            )
            for group in (group_a, group_b)
        }
        return self._moved(group_b, b_to_a) if order[group_a] < order[group_b] else self._moved(group_a, invert(b_to_a))

    def _level(self, node: int, up: Array) -> None:
        """Solves again by a run's first `up` of an epoch. The solver cannot turn a map over, so that is done for it."""
        group = self.group[self.log[node].run_id]
        first, map_up = self.log.runs[group][0], self.solver.pose(node)[:3, :3] @ up
        if map_up @ UP > math.cos(_LARGE[1]) or not self._feels_gravity(first):
            self._rebuild()
            return
        # The first pose keeps its place, and gets the heading that a right start would have given it.
        pose = self.solver.pose(first)
        upright = make_pose(rotation_between(map_up @ pose[:3, :3], UP), pose[:3, 3])
        self.on_earth.discard(group)  # its heading on the Earth was fitted to the overturned map
        self._rebuild(self._moved(group, upright @ invert(pose)))
        for run_id in [run_id for run_id, each in self.group.items() if each == group]:
            if group not in self.on_earth:
                self._try_to_place(run_id)

    def _moved(self, group: str, change: Array) -> Array:
        poses = self.solver.poses()
        nodes = np.concatenate([nodes for run_id, nodes in self.log.runs.items() if self.group.get(run_id) == group])
        poses[nodes] = change @ poses[nodes]
        return poses

    def _relative(self, loop: Loop) -> Array:
        return invert(self.solver.pose(loop.node_a)) @ self.solver.pose(loop.node_b)

    def _are_near(self, a: int, b: int, keyframes: int) -> bool:
        return self.log[a].run_id == self.log[b].run_id and abs(self.log.rank[a] - self.log.rank[b]) <= keyframes

    def _without_tilt(self, loop: Loop) -> Loop:
        covariance, up = np.linalg.inv(loop.information), self.solver.pose(loop.node_b)[2, :3]
        covariance[:3, :3] += _FREE_TILT**2 * (np.eye(3) - np.outer(up, up))
        return loop.model_copy(update={"information": np.linalg.inv(covariance)})
