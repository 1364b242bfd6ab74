"""Holds a run that its robot localizes by itself, of which the server only keeps the record."""

import bisect
from collections.abc import Callable

import numpy as np
from pydantic import Field

from loopline_graph.relocalization import RunLocalizer
from loopline_graph.submaps.records import GraphRecord
from loopline_shared.arrays import Array, Pose
from loopline_shared.messages import OnBoardPlacement
from loopline_shared.store.keyframe_log import KeyframeLog


class PlacedKeyframe(GraphRecord):
    """Holds where the robot put one of its keyframes."""

    node: int
    map_from_odom: Pose
    shows_change: bool  # it has a cloud of a place that is changed or new


class OnBoardRun(RunLocalizer):
    """Takes the robot's word for its poses. It has no matches of its own."""

    placed: list[PlacedKeyframe] = Field(default_factory=list)

    @property
    def has_poses(self) -> bool:
        return bool(self.placed)

    @property
    def changes(self) -> list[int]:
        return [each.node for each in self.placed if each.shows_change]

    def add_placement(self, node: int, stamp: int, placement: OnBoardPlacement) -> None:
        self.is_localized = placement.is_localized
        if placement.map_from_odom is not None:
            shows_change = placement.change is not None
            self.placed.append(
                PlacedKeyframe(node=node, map_from_odom=placement.map_from_odom, shows_change=shows_change)
            )
        if self.is_localized and self.first_localized is None:
            self.first_localized, self.first_localized_at = node, stamp

    def poses(self, nodes: Array, log: KeyframeLog, poses_of: Callable[[Array], Array]) -> Array:
        """A keyframe that the robot could not place takes the correction of the next that it could, or of the last."""
        own = log.column("odom_from_lidar", nodes)
        if not self.placed:
            return own
        ranks = (bisect.bisect_left(self.placed, node, key=lambda each: each.node) for node in nodes.tolist())
        return np.array([self.placed[min(rank, len(self.placed) - 1)].map_from_odom for rank in ranks]) @ own

    def forget_removed(self, log: KeyframeLog) -> None:
        last = [each.model_copy(update={"shows_change": False}) for each in self.placed[-1:] if each.node not in log]
        self.placed = [each for each in self.placed if each.node in log] + last
