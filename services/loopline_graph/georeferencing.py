"""Ties groups of runs to the Earth by their GNSS fixes."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from loopline_graph.gnss import GnssMeasurement, GnssSelector, any_altitude, fit_to_earth
from loopline_graph.solving.regions import RegionSolver
from loopline_graph.submaps.records import RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.thresholds import GNSS
from loopline_shared.geometry.se3 import UP, make_pose, transform


class Georeferencer:
    """Gives each submap its keyframes' fixes, and moves a group onto them once they show its heading."""

    def __init__(self, graph: SubmapGraph, solver: RegionSolver) -> None:
        self._graph, self._solver = graph, solver

    def add_fixes(self, node: int) -> None:
        graph, keyframe = self._graph, self._graph.log[node]
        if not keyframe.fixes:
            return
        selector, previous = GnssSelector(graph.head.gnss), graph.log.previous(node)
        measurements = selector.measurements(node, keyframe, None if previous is None else graph.log[previous])
        if not measurements:
            return
        run, group = graph.run_of(node), graph.group_of(node)
        if not group.is_georeferenced:
            self._keep(node, measurements)
            self.try_run(run)
        elif any(each.has_altitude for each in measurements) and not group.has_altitude:
            self._move_to_first_altitude(next(each for each in measurements if each.has_altitude))
        else:
            pose = graph.pose(node)
            self._keep(node, [each for each in measurements if not selector.is_multipath(run.run_id, each, pose)])
            run.has_unsolved = True

    def try_run(self, run: RunState) -> None:
        """Moves the run's group onto the run's fixes, if they make the heading observable."""
        graph, group = self._graph, self._graph.head.groups[run.group]
        recent = list(islice(self._newest_first(run), GNSS.most_fixes))[::-1]
        fit = fit_to_earth(recent, [graph.poses[each.node] for each in recent])
        if fit is None:
            return
        enu_from_group, is_inlier = fit
        for submap in graph.of_run[run.run_id]:
            if len(graph.submaps[submap].fixes):
                kept = [each[1:] for each, ok in zip(recent, is_inlier, strict=True) if ok and each.node == submap]
                graph.submaps[submap].fixes = np.reshape(kept, (-1, 3, 3))
                graph.changed.add(submap)
        submaps = graph.submaps_in(group)
        group.is_georeferenced = True
        group.has_altitude = any(any_altitude(graph.submaps[submap].fixes) for submap in submaps)
        graph.move_rigidly(submaps, enu_from_group)
        self._solver.solve_group(group)

    def _move_to_first_altitude(self, first: GnssMeasurement) -> None:
        """Moves a group that horizontal fixes have placed up or down as a whole, so that it does not bend."""
        graph, group = self._graph, self._graph.group_of(first.node)
        rise = first.position[2] - transform(graph.pose(first.node), first.lever_arm)[2]
        self._keep(first.node, [first])
        graph.move_rigidly(graph.submaps_in(group), make_pose(None, UP * rise))
        self._solver.solve_group(group)

    def _keep(self, node: int, measurements: Sequence[GnssMeasurement]) -> None:
        graph, submap = self._graph, self._graph.submap_of(node)
        fixes = [(each.position, transform(graph.offset(node), each.lever_arm), each.sigma) for each in measurements]
        submap.fixes = np.concatenate([submap.fixes, np.reshape(fixes, (-1, 3, 3))])
        graph.group_of(node).has_altitude |= any_altitude(submap.fixes)
        graph.changed.add(submap.id)

    def _newest_first(self, run: RunState) -> Iterator[GnssMeasurement]:
        for submap in reversed(self._graph.of_run[run.run_id]):
            yield from (GnssMeasurement(submap, *fix) for fix in self._graph.submaps[submap].fixes[::-1])
