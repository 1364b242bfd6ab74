"""Where a localizing robot is thought to be. Only this reads the graph's poses; the map's own loops never do."""

import numpy as np

from loopline_loops.candidates import Candidate
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages.backend import BY_RADIUS, MAP_FRAME
from loopline_shared.relocalization.drift import widened_by_drift
from loopline_shared.store.map_view import MapSource, MapView

_DEAD_RECKONING = 60.0  # metres that it is allowed to have drifted over since it was last found
_HINT_RADIUS = 12.0


class PosePrior:
    def __init__(self, source: MapSource) -> None:
        self._view = MapView(source)
        self._nodes, self._version = np.zeros(0, int), -1

    def refresh(self) -> None:
        if (version := self._view.refresh().version) != self._version:
            self._nodes = self._view.nodes_in(MAP_FRAME) if MAP_FRAME in self._view.frames() else self._nodes
            self._version = version

    def expected(self, node: int, radius: float) -> Candidate | None:
        """The nearest keyframe of the map, if the robot has been found before."""
        keyframe = self._view.log[node]
        correction = self._view.corrections.get(keyframe.run_id)
        if correction is None or correction.frame != MAP_FRAME:
            return None
        pose = correction.map_from_odom @ keyframe.odom_from_lidar
        if (near := self._nearest(pose[:3, 3], radius, node)) is None:
            return None
        doubt = widened_by_drift(np.zeros((6, 6)), _DEAD_RECKONING, pose[2, :3])
        return Candidate(near, node, BY_RADIUS, (invert(self._view.poses[near]) @ pose, doubt))

    def is_possible(self, old: int, node: int) -> bool:
        """In the map's frame, and within reach of the hint if there is one."""
        hint, log = self._view.log[node].hint, self._view.log
        if self._view.frame_of(log[old].run_id) != MAP_FRAME:
            return False
        return hint is None or bool(
            np.linalg.norm(self._view.poses[old, :2, 3] - hint) < _HINT_RADIUS + log.travel[node]
        )

    def hinted(self, node: int) -> int | None:
        hint = self._view.log[node].hint
        return (
            self._nearest(np.array(hint), _HINT_RADIUS, node)
            if hint and self._view.log.travel[node] < _HINT_RADIUS
            else None
        )

    def _nearest(self, place: Array, radius: float, before: int) -> int | None:
        nodes = self._nodes[self._nodes < before]
        distances = np.linalg.norm(self._view.poses[nodes, : len(place), 3] - place, axis=1)
        return int(nodes[distances.argmin()]) if distances.min(initial=np.inf) < radius else None
