"""Feeds a map's graph in keyframe order, and puts its result in the map's frame."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from loopline_graph.graph import PoseGraph
from loopline_shared.arrays import Array
from loopline_shared.geodesy import to_geodetic
from loopline_shared.geometry import invert
from loopline_shared.messages import Cloud, Correction, Georeference, Keyframe, LoopSearch
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.settings import Settings


class Placement(NamedTuple):
    poses: Array
    corrections: list[Correction]
    georeference: Georeference | None


class Optimizer:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.graph = PoseGraph(settings.graph)
        self.received = 0
        self._keyframes: deque[Keyframe] = deque()
        self._searches: dict[int, LoopSearch] = {}

    def receive(self, keyframes: Sequence[Keyframe], searches: Iterable[LoopSearch]) -> None:
        self.received += len(keyframes)
        self._keyframes += keyframes
        self._searches |= {search.node: search for search in searches if search.node >= len(self.graph.log)}

    def advance(self) -> bool:
        """Adds the next keyframe, if its search has come in. Detectors finish in any order; the graph must not."""
        search = self._searches.get(node := len(self.graph.log))
        if not self._keyframes or (search is None and self._settings.loops.enabled):
            return False
        self._searches.pop(node, None)
        self.graph.add(self._keyframes.popleft(), search.loops if search else ())
        return True

    def finish(self, fetch: Callable[[Sequence[int]], list[Cloud | None]]) -> Array:
        """The final poses: a batch solve, and then refinement if loops have brought two visits together."""
        graph = self.graph
        graph.solve_batch()
        poses = graph.solver.poses()
        if not (self._settings.graph.refine and graph.loops):
            return poses
        from loopline_graph.refinement import MOST_KEYFRAMES, refine  # SciPy's solvers are slow to import

        for group in dict.fromkeys(graph.group[graph.log[loop.node_a].run_id] for loop in graph.loops.values()):
            nodes = [node for node, keyframe in enumerate(graph.log.keyframes) if graph.group[keyframe.run_id] == group]
            refined = refine(graph.log, poses, nodes, fetch) if len(nodes) <= MOST_KEYFRAMES else None
            poses = poses if refined is None else refined
        return poses

    def place(self, poses: Array) -> Placement:
        """The map's origin is its first pose, also once GNSS has turned its axes to east, north and up."""
        graph, log = self.graph, self.graph.log
        main = next(iter(graph.group.values()), None)
        earth, poses = graph.receiver.origin if graph.on_earth else None, poses.copy()
        if earth and main in graph.on_earth:
            longitude, latitude, altitude = to_geodetic(earth, poses[0, :3, 3]).tolist()
            earth = Georeference(latitude=latitude, longitude=longitude, altitude=altitude)
            placed = np.concatenate(
                [nodes for run_id, nodes in log.runs.items() if graph.group[run_id] in graph.on_earth]
            )
            poses[placed, :3, 3] -= poses[0, :3, 3]
        corrections = []
        for run_id, nodes in log.runs.items():
            group, newest = graph.group[run_id], log[nodes[-1]]
            is_in_map = group == main or {group, main} <= graph.on_earth
            corrections.append(
                Correction(
                    **newest.ids,
                    map_from_odom=poses[nodes[-1]] @ invert(newest.odom_from_lidar),
                    frame=MAP_FRAME if is_in_map else group,
                    georeference=earth if group in graph.on_earth else None,
                )
            )
        return Placement(poses, corrections, earth if main in graph.on_earth else None)

    @property
    def warnings(self) -> list[str]:
        graph, found = self.graph, []
        if graph.receiver.origin and not graph.on_earth:
            found.append(
                "GNSS fixes came, but the motion was too short to show the heading; the map is not georeferenced"
            )
        if graph.solver.failures:
            found.append(f"the graph solver failed {graph.solver.failures} times; the last good poses were kept")
        return found
