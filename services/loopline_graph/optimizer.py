"""Feeds a map's graph in keyframe order, and puts its result in the map's frame."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from loopline_graph.graph import PoseGraph
from loopline_graph.relocalization import RunLocalizer
from loopline_graph.thresholds import REFINEMENT
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages import Correction, Georeference, Keyframe, LoopSearch
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.cloud_cache import Fetch


class Placement(NamedTuple):
    """Holds where every keyframe and every run is in the map, and where the map is on the Earth."""

    poses: Array  # (N, 4, 4): map_from_lidar by node
    corrections: list[Correction]  # one for each run
    georeference: Georeference | None


class Optimizer:
    """Pairs one map's keyframes with their loop searches, and passes them to the graph or to a run's localizer."""

    def __init__(self, settings: Settings, settled: Placement | None = None, vetoes: set[str] | None = None) -> None:
        """`settled` is a final result for the first keyframes, with these vetoes. It stands until the map changes."""
        self._settings = settings
        self._vetoes = vetoes or set()
        self.settled = settled
        self.graph = PoseGraph(settings.graph)
        self.graph.veto(self._vetoes)
        self.localizers: dict[str, RunLocalizer] = {}  # by localization-only run
        self.received = 0  # keyframes
        self._keyframes: deque[Keyframe] = deque()
        self._searches: dict[int, LoopSearch] = {}

    def receive(self, keyframes: Sequence[Keyframe], searches: Iterable[LoopSearch]) -> None:
        """Queues the next keyframes, and searches in any order."""
        self.received += len(keyframes)
        self._keyframes += keyframes
        self._searches |= {search.node: search for search in searches if search.node >= len(self.graph.log)}

    def veto(self, loop_ids: set[str]) -> None:
        if loop_ids != self._vetoes:
            self._vetoes = loop_ids
            self.settled = None
            self.graph.veto(loop_ids)

    def advance(self) -> bool:
        """Adds the next keyframe if its search has come in, and tells whether it did.

        Detectors finish in any order, and waiting keeps the graph's result independent of that order.
        """
        node = len(self.graph.log)
        if not self._keyframes or (node not in self._searches and self._settings.loops.enabled):
            return False
        search = self._searches.pop(node, None)
        keyframe = self._keyframes.popleft()
        self.graph.add(keyframe, search.loops if search else ())
        if keyframe.is_guest:
            if keyframe.run_id not in self.localizers:
                self.localizers[keyframe.run_id] = RunLocalizer(self.graph.log, self.graph.solver.pose)
            if search:
                self.localizers[keyframe.run_id].add_search(search)
        elif self.settled and node >= len(self.settled.poses):
            self.settled = None
        return True

    def finish(self, fetch: Fetch) -> None:
        """Settles the map by a batch solve, followed by refinement if loops have brought two visits together."""
        if self.settled:
            return
        self.graph.solve_batch()
        poses = self.graph.solver.poses()
        if self._settings.graph.refine and self.graph.loops:
            poses = self._refined(poses, fetch)
        self.settled = self._place_map(poses)

    def placement(self) -> Placement:
        """Returns the current result for the map and for the localization-only runs."""
        log = self.graph.log
        of_map = self.settled or self._place_map(self.graph.solver.poses())
        poses = np.concatenate([of_map.poses, np.zeros((len(log) - len(of_map.poses), 4, 4))])
        corrections = [each for each in of_map.corrections if each.run_id not in self.localizers]
        for run_id, localizer in self.localizers.items():
            localizer.write_poses(log.runs[run_id], poses)
            if localizer.is_localized:
                corrections.append(self._correction(run_id, poses, MAP_FRAME, of_map.georeference))
            else:
                corrections.append(self._correction(run_id, poses, frame=run_id, georeference=None))
        return Placement(poses, corrections, of_map.georeference)

    @property
    def warnings(self) -> list[str]:
        graph = self.graph
        found = []
        if graph.gnss.origin and not graph.georeferenced:
            found.append(
                "GNSS fixes came, but too few or too close together to show the heading; the map is not georeferenced"
            )
        if not all(graph.has_altitude(group) for group in graph.georeferenced):
            found.append("the GNSS fixes have no altitude; they are used horizontally, and heights are the map's own")
        if graph.gnss.too_uncertain:
            found.append(f"skipped GNSS fixes whose sigma is too large to be of use: {graph.gnss.too_uncertain}")
        if graph.solver.failures:
            found.append(f"the graph solver failed {graph.solver.failures} times; the last good poses were kept")
        return found

    def _refined(self, poses: Array, fetch: Fetch) -> Array:
        """Returns the map_from_lidar `poses` (N, 4, 4) after refining each group that has a loop."""
        from loopline_graph.refinement import refine  # SciPy's solvers are slow to import

        graph = self.graph
        for group in dict.fromkeys(graph.group_of(loop.node_a) for loop in graph.loops.values()):
            nodes = [node for node, each in enumerate(graph.log.keyframes) if graph.group.get(each.run_id) == group]
            if len(nodes) > REFINEMENT.most_keyframes:
                continue
            refined = refine(graph.log, poses, nodes, fetch)
            if refined is not None:
                poses = refined
        return poses

    def _place_map(self, poses: Array) -> Placement:
        """Returns the result for the map's own runs, from the graph's `poses` (N, 4, 4), which it may change."""
        graph = self.graph
        main = next(iter(graph.group.values()), "")
        georeference = graph.gnss.origin if graph.georeferenced else None
        if georeference and main in graph.georeferenced:
            georeference = self._move_origin(poses, main, georeference)
        corrections = []
        for run_id, group in graph.group.items():
            is_georeferenced = group in graph.georeferenced
            is_in_map = group == main or (is_georeferenced and main in graph.georeferenced)
            frame = MAP_FRAME if is_in_map else group
            corrections.append(self._correction(run_id, poses, frame, georeference if is_georeferenced else None))
        return Placement(poses, corrections, georeference if main in graph.georeferenced else None)

    def _move_origin(self, poses: Array, main: str, first_fix: Georeference) -> Georeference:
        """Moves the origin of the georeferenced `poses` (N, 4, 4) from the first fix to the main group's first pose.

        Changes `poses` in place, and returns where the new origin is on the Earth.
        """
        graph, runs = self.graph, self.graph.log.runs
        origin = poses[runs[main][0], :3, 3].copy()
        nodes = np.concatenate([runs[run_id] for run_id, group in graph.group.items() if group in graph.georeferenced])
        poses[nodes, :3, 3] -= origin
        longitude, latitude, altitude = to_geodetic(first_fix, origin).tolist()
        if not graph.has_altitude(main):
            return Georeference(latitude=latitude, longitude=longitude, altitude=0.0, has_altitude=False)
        return Georeference(latitude=latitude, longitude=longitude, altitude=altitude, has_altitude=True)

    def _correction(self, run_id: str, poses: Array, frame: str, georeference: Georeference | None) -> Correction:
        """Returns a run's map_from_odom at its newest keyframe, given the map_from_lidar `poses` (N, 4, 4)."""
        node = self.graph.log.runs[run_id][-1]
        newest = self.graph.log[node]
        map_from_odom = poses[node] @ invert(newest.odom_from_lidar)
        return Correction(**newest.ids, map_from_odom=map_from_odom, frame=frame, georeference=georeference)
