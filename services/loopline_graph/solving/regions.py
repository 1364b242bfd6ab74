"""Solves a region of the graph while the rest keeps its shape, so that the cost follows the change and not the map."""

import logging
import math
from collections.abc import Collection, Iterator

import numpy as np

from loopline_graph.solving import factors
from loopline_graph.solving.factors import Factor
from loopline_graph.solving.solver import SolverFailure, minimise
from loopline_graph.solving.thresholds import ANCHOR, FACTORS
from loopline_graph.submaps.records import Constraint, RigidSubmap, RunGroup
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.topology import components
from loopline_shared.arrays import Array
from loopline_shared.config.settings import GraphSettings
from loopline_shared.geometry.geodesy import local_vertical
from loopline_shared.geometry.se3 import UP, adjoint, invert

log = logging.getLogger("graph")


class RegionSolver:
    """Moves the submaps of one region to their optimum. If that fails, they keep their last good poses."""

    def __init__(self, settings: GraphSettings, graph: SubmapGraph) -> None:
        self._settings, self._graph = settings, graph
        self.solved = 0  # submaps in all regions so far, as a measure of the work

    def solve(self, region: Collection[int], *, carries: bool = False, robust: bool = True) -> None:
        """Solves connected submaps of one group. All others stay, unless the region `carries` them.

        Each part of the rest that neither the anchor nor GNSS holds then moves with it, as one rigid body.
        """
        graph, inside = self._graph, set(region)
        group = graph.group_of_submap(next(iter(region)))
        constraints = self._constraints_at(inside)
        bodies = self._loose_bodies(group, inside, constraints) if carries else []
        leaders = {submap: body[0] for body in bodies for submap in body}
        found = [self._relative(each, inside, leaders, robust=robust) for each in constraints]
        found += [factor for submap in sorted(inside) for factor in self._absolute(graph.submaps[submap], group)]
        found += [factor for body in bodies for factor in self._keeping_tilt(body)]
        if group.anchor in inside:
            found += self._anchoring(group)
        self.solved += len(inside)
        try:
            poses = minimise(found, {key: graph.poses[key] for key in (*inside, *(body[0] for body in bodies))})
        except SolverFailure as error:
            log.warning("the solver failed, and the last good poses are kept: %.200s", error)
            graph.head.solver_failures += 1
            return
        for body in bodies:
            graph.move_rigidly(body, poses[body[0]] @ invert(graph.poses[body[0]]))
        for submap in inside:
            graph.move(submap, poses[submap])

    def solve_group(self, group: RunGroup, *, robust: bool = True) -> None:
        group.added = 0
        self.solve(self._graph.submaps_in(group), robust=robust)

    def has_gravity(self, group: RunGroup) -> bool:
        """Tells whether any of the group's submaps has a gravity factor."""
        graph = self._graph
        submaps = (graph.submaps[each] for run in graph.runs_in(group) for each in graph.of_run[run.run_id])
        return any(self._weighted_up(submap).any() for submap in submaps)

    def _constraints_at(self, inside: set[int]) -> list[Constraint]:
        """Returns each constraint once, in an order that a restart does not change."""
        graph = self._graph
        owners = inside | {each.b for submap in inside for each in graph.incident[submap]}
        owned = (each for submap in sorted(owners) for each in graph.submaps[submap].constraints)
        return [each for each in owned if each.a != each.b and (each.a in inside or each.b in inside)]

    def _loose_bodies(self, group: RunGroup, inside: set[int], constraints: list[Constraint]) -> list[list[int]]:
        graph = self._graph
        border = sorted({end for each in constraints for end in (each.a, each.b)} - inside)
        return [
            body
            for body in components(graph, border, without=inside)
            if group.anchor not in body
            and not (group.is_georeferenced and any(len(graph.submaps[submap].fixes) for submap in body))
        ]

    def _relative(self, constraint: Constraint, inside: set[int], leaders: dict[int, int], *, robust: bool) -> Factor:
        """Returns a constraint's factor. An end outside the region is replaced by its body's leader, or else fixed."""
        a, b, a_from_b, poses = constraint.a, constraint.b, constraint.a_from_b, self._graph.poses
        looseness = self._graph.looseness(constraint)
        information = constraint.information / looseness**2
        huber = FACTORS.loop_huber / looseness if robust and constraint.kind == "loop" else None
        if b not in inside:
            a, b, a_from_b = b, a, invert(a_from_b)
            information = adjoint(a_from_b).T @ information @ adjoint(a_from_b)
        if a in leaders:
            a, a_from_b = leaders[a], invert(poses[leaders[a]]) @ poses[a] @ a_from_b
        elif a not in inside:
            return factors.prior(b, poses[a] @ a_from_b, information, huber)
        return factors.between(a, b, a_from_b, information, huber)

    def _absolute(self, submap: RigidSubmap, group: RunGroup) -> Iterator[Factor]:
        """Yields a submap's factors of gravity and GNSS."""
        weighted_up = self._weighted_up(submap)
        if weight := math.hypot(*weighted_up):
            # A georeferenced map is a Cartesian frame, in which the vertical turns with the Earth's surface.
            vertical = local_vertical(self._graph.poses[submap.id][:3, 3]) if group.is_georeferenced else UP
            yield factors.attitude(submap.id, weighted_up / weight, vertical, weight**-0.5)
        if group.is_georeferenced:
            distrust = self._graph.distrust(submap.id)
            yield from (factors.gnss(submap.id, place, arm, sigma, distrust) for place, arm, sigma in submap.fixes)

    def _weighted_up(self, submap: RigidSubmap) -> Array:
        """Returns the submap's up (3,) over its variance, or zeros if it has none that still holds."""
        run = self._graph.runs[submap.run_id]
        if self._settings.degrees_of_freedom == 4 and run.is_odom_level:
            return submap.submap_from_odom[:3, 2] / FACTORS.four_dof_tilt_sigma**2
        if self._settings.gravity and submap.up_epoch == run.up_epoch:
            return submap.weighted_up / self._graph.distrust(submap.id) ** 2
        return np.zeros(3)

    def _keeping_tilt(self, body: list[int]) -> Iterator[Factor]:
        """Yields a factor that stands for all the gravity factors of a rigid body."""
        graph = self._graph
        if weight := sum(math.hypot(*self._weighted_up(graph.submaps[submap])) for submap in body):
            yield factors.attitude(body[0], graph.poses[body[0]][2, :3], UP, weight**-0.5)

    def _anchoring(self, group: RunGroup) -> Iterator[Factor]:
        pose, fixed = self._graph.poses[group.anchor], ANCHOR.fixed_sigma
        if not group.is_georeferenced:
            tilt_sigma = ANCHOR.free_tilt_sigma if self.has_gravity(group) else fixed
            yield factors.anchor(group.anchor, pose, tilt_sigma, yaw_sigma=fixed, translation_sigma=fixed)
            return
        yield factors.anchor(
            group.anchor,
            pose,
            tilt_sigma=ANCHOR.georeferenced_tilt_sigma,
            yaw_sigma=ANCHOR.georeferenced_yaw_sigma,
            translation_sigma=ANCHOR.georeferenced_translation_sigma,
        )
        if not group.has_altitude:
            yield factors.height(group.anchor, pose)
