"""Searches one map for the loops of a keyframe: propose, align, verify.

It reads only earlier keyframes and their odometry, never the graph, so every replica gives the same answer.
"""

import math
from typing import Protocol

import numpy as np

from loopline_loops.candidates import Candidate, try_candidate
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.recognition.odometry_prior import OdometryPrior
from loopline_loops.recognition.places import DescriptorCache, Places
from loopline_loops.relocalization import PosePrior
from loopline_loops.submaps import Submap, Submaps
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import separation
from loopline_shared.messages import Loop, LoopSearch, Refusal
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.relocalization.drift import GATE
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapSource

_SAME_PLACE = 10.0  # metres between two keyframes that a descriptor may still match
_VOUCHED = 0.1  # a place that odometry allows may look this much less alike, as it does to a tilted sensor
_OWN_LOOKALIKES = 24
_GUEST_CLOUDS = 200  # a guest's older clouds are deleted, or localizing would fill the store


class Records(DescriptorCache, MapSource, Protocol):
    def forget_cloud(self, node: int) -> None: ...


class Detector:
    def __init__(self, settings: LoopSettings, records: Records) -> None:
        self._settings, self._records = settings, records
        self._log = KeyframeLog()
        self._submaps = Submaps(self._log, CloudCache(records.clouds))
        self._reckoning = OdometryPrior(self._log)
        self._whereabouts = PosePrior(records)
        self.places = Places(make_recogniser(settings), self._log, self._submaps, records, settings.sequence)

    def search(self, node: int) -> LoopSearch:
        self._read_up_to(node)
        new = self._submaps.behind(node)
        images = self.places.describe(node, new)
        if not len(new.own_points):
            outcomes = []
        elif self._log[node].is_guest:
            outcomes = self._locate(node, new, images)
        else:
            outcomes = self._within_run(node, new, images) + self._across_runs(node, new, images)
        loops = [outcome for outcome in outcomes if isinstance(outcome, Loop)]
        refusals = [outcome for outcome in outcomes if isinstance(outcome, Refusal)]
        return LoopSearch(**self._log[node].ids, node=node, loops=loops, refusals=refusals)

    def set_aside(self, node: int, reason: str) -> LoopSearch:
        """Leaves a blank descriptor, so that no replica trips over the keyframe while filling its index."""
        self._read_up_to(node)
        self.places.describe(node, Submap.of_cloud(np.zeros((1, 3))))
        return LoopSearch(**self._log[node].ids, node=node, loops=[], refusals=[], set_aside=reason)

    def _read_up_to(self, node: int) -> None:
        if node >= len(self._log):
            self._log.extend(self._records.keyframes(len(self._log)))
            self._reckoning.catch_up()

    def _within_run(self, node: int, new: Submap, images: Array) -> list[Loop | Refusal]:
        count = self._reckoning.count_behind(node, self._settings.min_travel)
        if not count or self._log.rank[node] % 2:  # neighbouring submaps overlap so much that every other one will do
            return []
        before, outcomes = self._log.run_of(node)[count - 1] + 1, []
        if (near := self._reckoning.nearest(node, count, self._settings.search_radius)) is not None:
            outcomes.append(
                self._try(Candidate(near, node, BY_RADIUS, self._reckoning.relative(near, node)), new, before)
            )
            if isinstance(outcomes[0], Loop):
                return outcomes
        matches = self.places.like(node, images, before, lambda old: self._is_within_drift(old, node), slack=_VOUCHED)
        for match in matches[:1]:
            expected = self._reckoning.relative(match.node, node)
            outcomes.append(self._try(Candidate(match.node, node, self.places.recogniser.name, expected), new, before))
        return outcomes

    def _across_runs(self, node: int, new: Submap, images: Array) -> list[Loop | Refusal]:
        run_id, log = self._log[node].run_id, self._log
        if log.rank[node] == node or (log.rank[node] % 2 and log.rank[node] > 10):
            return []
        # Its own latest keyframes look the most like it, and would crowd every other run out of the proposals.
        before = next(old + 1 for old in range(node - 1, -1, -1) if log[old].run_id != run_id)
        spare = _OWN_LOOKALIKES * (log.run_of(node)[0] < before)
        matches = self.places.like(node, images, before, lambda old: log[old].run_id != run_id, spare)
        return self._by_appearance(node, new, [match.node for match in matches])

    def _locate(self, node: int, new: Submap, images: Array) -> list[Loop | Refusal]:
        self._whereabouts.refresh()
        if self._log.rank[node] >= _GUEST_CLOUDS:
            self._records.forget_cloud(self._log.run_of(node)[self._log.rank[node] - _GUEST_CLOUDS])
        outcomes = []
        if candidate := self._whereabouts.expected(node, self._settings.search_radius):
            outcomes.append(self._try(candidate, new, node))
            if isinstance(outcomes[0], Loop):
                return outcomes
        spare = _OWN_LOOKALIKES * bool(self._log[node].hint)
        matches = [
            match.node
            for match in self.places.like(
                node, images, node, lambda old: self._whereabouts.is_possible(old, node), spare
            )
        ]
        hinted = self._whereabouts.hinted(node)
        return outcomes + self._by_appearance(node, new, matches or ([] if hinted is None else [hinted]))

    def _by_appearance(self, node: int, new: Submap, places: list[int]) -> list[Loop | Refusal]:
        """With no odometry to object, a place counts only if no other one fits too."""
        candidates = [Candidate(place, node, self.places.recogniser.name, None) for place in places]
        if not candidates:
            return []
        if not isinstance(first := self._try(candidates[0], new, node), Loop):
            return [first]
        here = self._log[first.node_a].odom_from_lidar @ first.a_from_b
        for rival in (each for each in candidates[1:] if self._log[each.a].run_id == self._log[first.node_a].run_id):
            # On another lap it may be the same place, moved by drift.
            drift, there = self._drift(*sorted((first.node_a, rival.a))), self._log[rival.a].odom_from_lidar
            other = self._try(rival, new, node) if separation(there, here)[0] > _SAME_PLACE else None
            if isinstance(other, Loop) and separation(there @ other.a_from_b, here)[0] > drift:
                return [
                    Refusal(node_a=first.node_a, reason="ambiguous: another place fits too", found_by=first.found_by)
                ]
        return [first]

    def _is_within_drift(self, old: int, node: int) -> bool:
        """The gate of Pan et al., 60 + k/100 metres, narrowed to what this odometry can have drifted."""
        if self._log[old].run_id != self._log[node].run_id:
            return False
        metres = separation(self._log[old].odom_from_lidar, self._log[node].odom_from_lidar)[0]
        if self._settings.gate == "none" or metres >= 60 + self._log.rank[node] / 100:
            return self._settings.gate == "none"
        return self._settings.gate == "adaptive" or metres < _SAME_PLACE + self._drift(old, node)

    def _drift(self, a: int, b: int) -> float:
        return GATE * math.sqrt(self._reckoning.relative(a, b)[1][3:, 3:].trace() / 2)

    def _try(self, candidate: Candidate, new: Submap, before: int) -> Loop | Refusal:
        old = self._submaps.around(candidate.a, before, candidate.b)
        return try_candidate(candidate, old, new, self._settings)
