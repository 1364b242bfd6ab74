"""Places a guest's run in the map, which is held fixed, from the matches that the detectors found for it."""

from collections.abc import Callable

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, nearest_rotation, separation
from loopline_shared.messages import Loop, LoopSearch
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.store.keyframe_log import KeyframeLog

_AGREEING = 2  # matches that it takes to be found, or found somewhere else
_MISSES = 6  # in a row, where it was expected, after which it is lost
_METRES, _RADIANS, _DRIFT = 0.5, 0.04, 0.02  # within which two matches agree; the last is a share of the way between


class Localizer:
    def __init__(self, log: KeyframeLog, pose_of: Callable[[int], Array]) -> None:
        self._log, self._pose_of = log, pose_of
        self._stretches: list[list[Loop]] = []  # of matches that agree; a new one begins if it was carried away
        self._unconfirmed: list[Loop] = []
        self._misses = 0
        self.is_found = False
        self.first_found: int | None = None

    def hear(self, search: LoopSearch) -> None:
        self._misses += any(refusal.found_by == BY_RADIUS for refusal in search.refusals)
        self.is_found = self.is_found and self._misses < _MISSES
        for match in search.loops:
            if self._stretches and self._agree(self._stretches[-1][-1], match):
                self._stretches[-1].append(match)
            else:
                self._unconfirmed = [*(other for other in self._unconfirmed if self._agree(other, match)), match]
                if len(self._unconfirmed) < _AGREEING:
                    continue
                self._stretches.append(self._unconfirmed)
            self.is_found, self._unconfirmed, self._misses = True, [], 0
            self.first_found = search.node if self.first_found is None else self.first_found

    def place(self, nodes: list[int], poses: Array) -> None:
        """Writes the run's nodes into `poses`, which holds the map's."""
        own = np.array([self._log[node].odom_from_lidar for node in nodes])
        if self._stretches:
            own = self._corrections(np.array(nodes), poses) @ own
            own[:, :3, :3] = nearest_rotation(own[:, :3, :3])
        poses[nodes] = own

    def _corrections(self, nodes: Array, poses: Array) -> Array:
        """map_from_odom at each node: blended between matches, and carried back to the nodes before the first."""
        result, after = np.zeros((len(nodes), 16)), -1
        for stretch in self._stretches:
            matched = [match.node_b for match in stretch]
            known = np.array([self._correction(match, poses[match.node_a]).ravel() for match in stretch])
            result[nodes > after] = np.stack([np.interp(nodes[nodes > after], matched, entry) for entry in known.T], 1)
            after = matched[-1]
        return result.reshape(-1, 4, 4)

    def _correction(self, match: Loop, map_from_a: Array) -> Array:
        return map_from_a @ match.a_from_b @ invert(self._log[match.node_b].odom_from_lidar)

    def _agree(self, earlier: Loop, later: Loop) -> bool:
        carried = self._correction(earlier, self._pose_of(earlier.node_a)) @ self._log[later.node_b].odom_from_lidar
        metres, radians = separation(carried, self._pose_of(later.node_a) @ later.a_from_b)
        way = self._log.travel[later.node_b] - self._log.travel[earlier.node_b]
        return metres < _METRES + _DRIFT * way and radians < _RADIANS
