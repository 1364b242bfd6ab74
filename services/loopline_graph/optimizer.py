"""Feeds a map's graph in keyframe order, and puts its result in the map's frame."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from loopline_graph.graph import PoseGraph
from loopline_graph.localizer import Localizer
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages import Correction, Georeference, Keyframe, LoopSearch
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.cloud_cache import Fetch


class Placement(NamedTuple):
    poses: Array
    corrections: list[Correction]
    georeference: Georeference | None


class Optimizer:
    def __init__(self, settings: Settings, settled: Placement | None = None, vetoes: set[str] | None = None) -> None:
        """`settled` is a final result for the first keyframes, with these vetoes. It stands until the map changes."""
        self._settings, self.settled, self._vetoes = settings, settled, vetoes or set()
        self.graph = PoseGraph(settings.graph)
        self.graph.veto(self._vetoes)
        self.guests: dict[str, Localizer] = {}
        self.received = 0
        self._keyframes: deque[Keyframe] = deque()
        self._searches: dict[int, LoopSearch] = {}

    def receive(self, keyframes: Sequence[Keyframe], searches: Iterable[LoopSearch]) -> None:
        self.received += len(keyframes)
        self._keyframes += keyframes
        self._searches |= {search.node: search for search in searches if search.node >= len(self.graph.log)}

    def veto(self, loop_ids: set[str]) -> None:
        if loop_ids != self._vetoes:
            self._vetoes, self.settled = loop_ids, None
            self.graph.veto(loop_ids)

    def advance(self) -> bool:
        """Adds the next keyframe, if its search has come in. Detectors finish in any order; the graph must not."""
        search = self._searches.get(node := len(self.graph.log))
        if not self._keyframes or (search is None and self._settings.loops.enabled):
            return False
        self._searches.pop(node, None)
        self.graph.add(keyframe := self._keyframes.popleft(), search.loops if search else ())
        if keyframe.is_guest:
            guest = self.guests.setdefault(keyframe.run_id, Localizer(self.graph.log, self.graph.solver.pose))
            if search:
                guest.hear(search)
        elif self.settled and node >= len(self.settled.poses):
            self.settled = None
        return True

    def finish(self, fetch: Fetch) -> None:
        """A batch solve, and then refinement if loops have brought two visits together."""
        if self.settled:
            return
        graph = self.graph
        graph.solve_batch()
        poses = graph.solver.poses()
        if self._settings.graph.refine and graph.loops:
            from loopline_graph.refinement import MOST_KEYFRAMES, refine  # SciPy's solvers are slow to import

            for group in dict.fromkeys(graph.group[graph.log[loop.node_a].run_id] for loop in graph.loops.values()):
                nodes = [
                    node
                    for node, keyframe in enumerate(graph.log.keyframes)
                    if graph.group.get(keyframe.run_id) == group
                ]
                refined = refine(graph.log, poses, nodes, fetch) if len(nodes) <= MOST_KEYFRAMES else None
                poses = poses if refined is None else refined
        self.settled = self._place_map(poses)

    def placement(self) -> Placement:
        log, (of_map, corrections, earth) = self.graph.log, self.settled or self._place_map(self.graph.solver.poses())
        poses = np.concatenate([of_map, np.zeros((len(log) - len(of_map), 4, 4))])
        corrections = [correction for correction in corrections if correction.run_id not in self.guests]
        for run_id, guest in self.guests.items():
            guest.place(log.runs[run_id], poses)
            corrections.append(
                self._correction(
                    run_id, poses, MAP_FRAME if guest.is_found else run_id, earth if guest.is_found else None
                )
            )
        return Placement(poses, corrections, earth)

    def _place_map(self, poses: Array) -> Placement:
        """The map's origin is its first pose, also once GNSS has turned its axes to east, north and up."""
        graph, log = self.graph, self.graph.log
        main = next(iter(graph.group.values()), "")
        earth = graph.receiver.origin if graph.on_earth else None
        if earth and main in graph.on_earth:
            origin = poses[log.runs[main][0], :3, 3].copy()
            longitude, latitude, altitude = to_geodetic(earth, origin).tolist()
            has_altitude = graph.has_altitude(main)
            earth = Georeference(
                latitude=latitude,
                longitude=longitude,
                altitude=altitude if has_altitude else 0.0,
                has_altitude=has_altitude,
            )
            placed = np.concatenate(
                [log.runs[run_id] for run_id, group in graph.group.items() if group in graph.on_earth]
            )
            poses[placed, :3, 3] -= origin
        corrections = []
        for run_id, group in graph.group.items():
            frame = MAP_FRAME if group == main or {group, main} <= graph.on_earth else group
            corrections.append(self._correction(run_id, poses, frame, earth if group in graph.on_earth else None))
        return Placement(poses, corrections, earth if main in graph.on_earth else None)

    def _correction(self, run_id: str, poses: Array, frame: str, earth: Georeference | None) -> Correction:
        newest = self.graph.log[node := self.graph.log.runs[run_id][-1]]
        map_from_odom = poses[node] @ invert(newest.odom_from_lidar)
        return Correction(**newest.ids, map_from_odom=map_from_odom, frame=frame, georeference=earth)

    @property
    def warnings(self) -> list[str]:
        graph, found = self.graph, []
        if graph.receiver.origin and not graph.on_earth:
            found.append(
                "GNSS fixes came, but too few or too close together to show the heading; the map is not georeferenced"
            )
        if not all(map(graph.has_altitude, graph.on_earth)):
            found.append("the GNSS fixes have no altitude; they are used horizontally, and heights are the map's own")
        if graph.receiver.too_vague:
            found.append(f"skipped GNSS fixes whose sigma is too large to be of use: {graph.receiver.too_vague}")
        if graph.solver.failures:
            found.append(f"the graph solver failed {graph.solver.failures} times; the last good poses were kept")
        return found
