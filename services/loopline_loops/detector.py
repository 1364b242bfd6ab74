"""Searches one map for the loops of a keyframe: propose, align, verify.

It reads only earlier keyframes and their odometry, never the graph, so every replica gives the same answer.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from loopline_loops.alignment.coarse import align_coarsely
from loopline_loops.alignment.fine import Alignment, align_finely, slide_by_intensity
from loopline_loops.recognition.places import Places, Shelf
from loopline_loops.recognition.reckoning import Reckoning
from loopline_loops.recognition.scan_context import RECOGNISERS
from loopline_loops.submaps import Submap, Submaps
from loopline_loops.verification import Demands, ambiguity, measure, misfit
from loopline_shared.arrays import Array
from loopline_shared.cloud_cache import CloudCache
from loopline_shared.drift import GATE, mahalanobis, pose_error
from loopline_shared.geometry import adjoint, invert, separation
from loopline_shared.keyframe_log import KeyframeLog
from loopline_shared.messages import Cloud, Keyframe, Loop, LoopSearch, Refusal
from loopline_shared.settings import LoopSettings

_SAME_PLACE = 10.0  # metres between two keyframes that a descriptor may still match
_BACKED = (0.7, math.radians(2))  # within this of odometry, odometry vouches for an alignment
_SURE_ALONG = 0.7  # metres of doubt within which odometry may stand in for a direction that the scene leaves free


class Records(Shelf, Protocol):
    def keyframes(self, first: int) -> list[Keyframe]: ...
    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...


class Detector:
    def __init__(self, settings: LoopSettings, records: Records) -> None:
        self._settings, self._records = settings, records
        self._log = KeyframeLog()
        self._submaps = Submaps(self._log, CloudCache(records.clouds))
        self._reckoning = Reckoning(self._log)
        self.places = Places(RECOGNISERS[settings.descriptor](), self._log, self._submaps, records, settings.sequence)

    def search(self, node: int) -> LoopSearch:
        self._read_up_to(node)
        new = self._submaps.behind(node)
        images = self.places.describe(node, new)
        outcomes = (
            self._within_run(node, new, images) + self._across_runs(node, new, images) if len(new.own_points) else []
        )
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
            outcomes.append(self._try(near, node, new, before, by_odometry=True))
            if isinstance(outcomes[0], Loop):
                return outcomes
        matches = self.places.like(node, images, before, lambda old: self._is_within_drift(old, node))
        return outcomes + [self._try(match.node, node, new, before, by_odometry=False) for match in matches[:1]]

    def _across_runs(self, node: int, new: Submap, images: Array) -> list[Loop | Refusal]:
        run_id, log = self._log[node].run_id, self._log
        if log.rank[node] == node or (log.rank[node] % 2 and log.rank[node] > 10):
            return []
        # The nodes just before are its own, and would crowd every other run out of the proposals.
        before = next(old + 1 for old in range(node - 1, -1, -1) if log[old].run_id != run_id)
        matches = self.places.like(node, images, before, lambda old: log[old].run_id != run_id)
        return [self._try(match.node, node, new, node, by_odometry=False) for match in matches[:1]]

    def _is_within_drift(self, old: int, node: int) -> bool:
        """The gate of Pan et al., 60 + k/100 metres, narrowed to what this odometry can have drifted."""
        if self._log[old].run_id != self._log[node].run_id:
            return False
        pose, covariance = self._reckoning.relative(old, node)
        drift = GATE * math.sqrt(covariance[3:, 3:].trace() / 2)
        return math.hypot(*pose[:3, 3]) < min(60 + self._log.rank[node] / 100, _SAME_PLACE + drift)

    def _try(self, a: int, b: int, new: Submap, before: int, *, by_odometry: bool) -> Loop | Refusal:
        old, same_run = self._submaps.around(a, before), self._log[a].run_id == self._log[b].run_id
        expected, doubt = self._reckoning.relative(a, b) if same_run else (np.eye(4), np.eye(6))
        if by_odometry:
            guesses = [old.level_from_lidar @ expected @ invert(new.level_from_lidar)]
        elif not (guesses := [each.old_from_new for each in align_coarsely(old, new)[:3]]):
            return Refusal(node_a=a, reason="alignment: the two submaps have no shape in common")
        alignment = slide_by_intensity(old, new, align_finely(old, new, guesses[0]))
        a_from_b = invert(old.level_from_lidar) @ alignment.old_from_new @ new.level_from_lidar
        metres, radians = separation(a_from_b, expected)
        is_backed = same_run and metres < _BACKED[0] and radians < _BACKED[1]
        demands = Demands(self._settings.min_overlap) if same_run else Demands(self._settings.min_overlap).stricter()

        measures = measure(old, new, alignment)
        reason = misfit(measures, demands) or _looseness(alignment, doubt if by_odometry else None)
        if not reason and same_run and mahalanobis(pose_error(expected, a_from_b), doubt) > GATE:
            reason = f"odometry: it cannot have drifted {metres:.1f} m and {math.degrees(radians):.0f} degrees"
        if not reason and not is_backed:
            reason = ambiguity(old, new, alignment, guesses[1:], demands)
        if reason:
            return Refusal(node_a=a, reason=reason)
        to_level = adjoint(new.level_from_lidar)
        information, found_by = (
            to_level.T @ alignment.information @ to_level,
            "radius" if by_odometry else self.places.recogniser.name,
        )
        return Loop(
            node_a=a, node_b=b, a_from_b=a_from_b, information=information, overlap=measures.overlap, found_by=found_by
        )


def _looseness(alignment: Alignment, doubt: Array | None) -> str | None:
    if not alignment.unheld or (doubt is not None and doubt[3:, 3:].trace() < 2 * _SURE_ALONG**2):
        return None
    return "degenerate: the scene leaves a direction free, and odometry is not sure of it"
