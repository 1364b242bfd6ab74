"""Finds the mapping keyframes around a place."""

from collections.abc import Sequence

import numpy as np

from loopline_graph.publishing.placement import Placement
from loopline_shared.arrays import Array
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.keyframe_log import KeyframeLog


class NearbyKeyframes:
    """Indexes the log's corrected positions, which must be up to date, as they are when it is made."""

    def __init__(self, log: KeyframeLog, placement: Placement) -> None:
        from scipy.spatial import cKDTree  # slow to import

        self._log, self._placement = log, placement
        by_frame: dict[str, list[int]] = {}
        for run_id, nodes in log.runs.items():
            if not log.records[run_id].is_guest:
                by_frame.setdefault(placement.frame_of(run_id), []).extend(nodes)
        self._nodes = {frame: np.array(nodes) for frame, nodes in by_frame.items()}
        self._trees = {frame: cKDTree(self.positions(nodes), balanced_tree=False) for frame, nodes in by_frame.items()}

    def positions(self, nodes: Array | Sequence[int]) -> Array:
        return self._log.column("corrected")[self._log.slots(nodes), :3, 3]

    def around(self, nodes: Sequence[int], radii: Array) -> list[list[int]]:
        """Returns, for each of one run's `nodes`, those within its radius in metres, rising. It is among them."""
        frame = self._placement.frame_of(self._log.run_id(nodes[0]))
        found = self._trees[frame].query_ball_point(self.positions(nodes), radii)
        return [sorted(self._nodes[frame][places].tolist()) for places in found]

    def nearest(self, frame: str, position: Array) -> int | None:
        """Returns the frame's keyframe nearest to `position` (3,), in metres, or None if it has none."""
        return int(self._nodes[frame][self._trees[frame].query(position)[1]]) if frame in self._trees else None

    def newest_in_map(self, position: Array, radius: float) -> int:
        """Returns the newest of the map frame's keyframes within `radius` metres of `position` (3,), or -1."""
        if MAP_FRAME not in self._trees:
            return -1
        return int(self._nodes[MAP_FRAME][self._trees[MAP_FRAME].query_ball_point(position, radius)].max(initial=-1))
