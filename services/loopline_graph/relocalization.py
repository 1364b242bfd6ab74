"""Places a localization-only run in the map, for a robot of version 1, which cannot localize on board."""

from collections.abc import Callable, Iterator

import numpy as np
from pydantic import Field

from loopline_graph.submaps.records import GraphRecord
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.thresholds import LOCALIZER
from loopline_shared.arrays import Array, Pose
from loopline_shared.geometry.se3 import invert, nearest_rotation
from loopline_shared.messages import Loop, LoopSearch
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.relocalization.drift import matches_agree
from loopline_shared.store.keyframe_log import KeyframeLog


class MapMatch(GraphRecord):
    """Places the run's odom frame, as of one of its keyframes, relative to a keyframe of the map."""

    node: int
    travel: float  # metres from the run's start
    anchor: int  # the map's node
    anchor_from_odom: Pose
    begins_segment: bool = False  # it disagrees with the matches before it, as after a kidnapping


class RunLocalizer(GraphRecord):
    """Estimates one localization-only run's poses from the matches with the map that the loop detectors found."""

    run_id: str
    confirmed: list[MapMatch] = Field(default_factory=list)
    unconfirmed: list[MapMatch] = Field(default_factory=list)
    misses: int = 0
    is_localized: bool = False
    first_localized: int | None = None  # the node
    first_localized_at: int = 0  # its stamp
    is_closed: bool = False  # upkeep has seen its end

    @property
    def has_poses(self) -> bool:
        return bool(self.confirmed)

    @property
    def changes(self) -> list[int]:
        """Returns the nodes whose clouds show that the map is out of date."""
        return []

    def add_search(self, search: LoopSearch, graph: SubmapGraph) -> None:
        """Takes the search result of the run's next keyframe."""
        if any(refusal.found_by == BY_RADIUS for refusal in search.refusals):
            self.misses += 1
        unmatched = graph.log.travel(search.node) - self.confirmed[-1].travel if self.confirmed else 0.0
        if self.misses >= LOCALIZER.misses_until_lost or unmatched > LOCALIZER.most_unmatched:
            self.is_localized = False
        for loop in search.loops:
            if loop.node_a in graph.log and self._add_match(_match_of(loop, graph.log), graph):
                self.is_localized, self.unconfirmed, self.misses = True, [], 0
                if self.first_localized is None:
                    self.first_localized, self.first_localized_at = search.node, graph.log.stamp(search.node)

    def poses(self, nodes: Array, log: KeyframeLog, poses_of: Callable[[Array], Array]) -> Array:
        """Returns the map_from_lidar (M, 4, 4) of the run's `nodes` (M,). `poses_of` gives that of the map's.

        The correction is interpolated between a segment's matches. Nodes before a segment take that of its first.
        """
        own = log.column("odom_from_lidar", nodes)
        if not self.confirmed:
            return own
        corrections, previous_end = np.zeros((len(nodes), 16)), -1
        for segment in self._segments():
            matched = [match.node for match in segment]
            known = poses_of(np.array([each.anchor for each in segment])) @ [each.anchor_from_odom for each in segment]
            is_later = nodes > previous_end
            entries = [np.interp(nodes[is_later], matched, entry) for entry in known.reshape(-1, 16).T]
            corrections[is_later], previous_end = np.stack(entries, 1), matched[-1]
        poses = corrections.reshape(-1, 4, 4) @ own
        poses[:, :3, :3] = nearest_rotation(poses[:, :3, :3])
        return poses

    def forget_removed(self, log: KeyframeLog) -> None:
        """Forgets the matches that none of the run's remaining keyframes needs."""
        node = log.runs.get(self.run_id, [log.end])[0]
        earlier = sum(match.node < node for match in self.confirmed)
        self.confirmed = self.confirmed[max(earlier - 1, 0) :]
        self.unconfirmed = [match for match in self.unconfirmed if match.node >= node]

    def _segments(self) -> Iterator[list[MapMatch]]:
        starts = [at for at, match in enumerate(self.confirmed) if match.begins_segment or not at]
        yield from (self.confirmed[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))

    def _add_match(self, match: MapMatch, graph: SubmapGraph) -> bool:
        """Tells whether the match is confirmed: it continues the newest segment, or enough agree to begin one."""
        if self.confirmed and _agree(self.confirmed[-1], match, graph):
            self.confirmed.append(match)
            return True
        self.unconfirmed = [*(other for other in self.unconfirmed if _agree(other, match, graph)), match]
        if len(self.unconfirmed) < LOCALIZER.agreeing_matches:
            return False
        self.unconfirmed[0].begins_segment = True
        self.confirmed += self.unconfirmed
        return True


def _match_of(loop: Loop, log: KeyframeLog) -> MapMatch:
    anchor_from_odom = loop.a_from_b @ invert(log.odom(loop.node_b))
    travel = log.travel(loop.node_b)
    return MapMatch(node=loop.node_b, travel=travel, anchor=loop.node_a, anchor_from_odom=anchor_from_odom)


def _agree(earlier: MapMatch, later: MapMatch, graph: SubmapGraph) -> bool:
    """Tells whether the earlier match and odometry predict the pose that the later match gives."""
    odom = graph.log.odom(later.node)
    predicted, matched = (graph.pose(each.anchor) @ each.anchor_from_odom @ odom for each in (earlier, later))
    return matches_agree(predicted, matched, later.travel - earlier.travel)
