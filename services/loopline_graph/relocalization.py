"""Places a localization-only run in the map, which is held fixed."""

from collections.abc import Callable

import numpy as np

from loopline_graph.thresholds import LOCALIZER
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, nearest_rotation, separation
from loopline_shared.messages import Loop, LoopSearch
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.store.keyframe_log import KeyframeLog


class RunLocalizer:
    """Estimates one localization-only run's poses from the matches with the map that the loop detectors found."""

    def __init__(self, log: KeyframeLog, pose_of: Callable[[int], Array]) -> None:
        """`pose_of` returns the map_from_lidar (4, 4) of a node of the map."""
        self._log = log
        self._pose_of = pose_of
        self._segments: list[list[Loop]] = []  # of matches that agree; a new one begins if the robot was kidnapped
        self._unconfirmed: list[Loop] = []
        self._misses = 0
        self.is_localized = False
        self.first_localized: int | None = None  # the node

    def add_search(self, search: LoopSearch) -> None:
        """Takes the search result of the run's next keyframe."""
        if any(refusal.found_by == BY_RADIUS for refusal in search.refusals):
            self._misses += 1
        if self._misses >= LOCALIZER.misses_until_lost:
            self.is_localized = False
        for match in search.loops:
            if self._add_match(match):
                self.is_localized = True
                self._unconfirmed = []
                self._misses = 0
                if self.first_localized is None:
                    self.first_localized = search.node

    def write_poses(self, nodes: list[int], poses: Array) -> None:
        """Writes the run's `nodes` into `poses` (N, 4, 4), which holds the map_from_lidar of the map's nodes."""
        own = np.array([self._log[node].odom_from_lidar for node in nodes])
        if self._segments:
            own = self._corrections(np.array(nodes), poses) @ own
            own[:, :3, :3] = nearest_rotation(own[:, :3, :3])
        poses[nodes] = own

    def _add_match(self, match: Loop) -> bool:
        """Tells whether the match is confirmed: it continues the newest segment, or enough agree to begin one."""
        if self._segments and self._agree(self._segments[-1][-1], match):
            self._segments[-1].append(match)
            return True
        self._unconfirmed = [other for other in self._unconfirmed if self._agree(other, match)]
        self._unconfirmed.append(match)
        if len(self._unconfirmed) < LOCALIZER.agreeing_matches:
            return False
        self._segments.append(self._unconfirmed)
        return True

    def _corrections(self, nodes: Array, poses: Array) -> Array:
        """Returns map_from_odom (M, 4, 4) at `nodes` (M,), given every node's map_from_lidar in `poses` (N, 4, 4).

        It is interpolated between a segment's matches. Nodes before a segment take the value of its first match.
        """
        corrections = np.zeros((len(nodes), 16))
        previous_end = -1
        for segment in self._segments:
            matched = [match.node_b for match in segment]
            known = np.array([self._correction(match, poses[match.node_a]).ravel() for match in segment])
            is_later = nodes > previous_end
            corrections[is_later] = np.stack([np.interp(nodes[is_later], matched, entry) for entry in known.T], 1)
            previous_end = matched[-1]
        return corrections.reshape(-1, 4, 4)

    def _correction(self, match: Loop, map_from_a: Array) -> Array:
        """Returns the map_from_odom (4, 4) that a match implies, given the pose (4, 4) of its node in the map."""
        return map_from_a @ match.a_from_b @ invert(self._log[match.node_b].odom_from_lidar)

    def _agree(self, earlier: Loop, later: Loop) -> bool:
        """Tells whether the earlier match and odometry predict the pose that the later match gives."""
        predicted = self._correction(earlier, self._pose_of(earlier.node_a)) @ self._log[later.node_b].odom_from_lidar
        metres, radians = separation(predicted, self._pose_of(later.node_a) @ later.a_from_b)
        travel = self._log.travel[later.node_b] - self._log.travel[earlier.node_b]
        most_metres = LOCALIZER.agreement_translation + LOCALIZER.agreement_drift * travel
        return metres < most_metres and radians < LOCALIZER.agreement_rotation
