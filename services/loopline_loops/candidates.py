"""Proposes the earlier keyframes with which a mapping run's keyframe may close a loop.

Each `descriptor` is the new keyframe's, as bytes of shape (viewpoints, rows, columns).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from loopline_loops.recognition.odometry_prior import ExpectedPose, OdometryPrior
from loopline_loops.recognition.places import PlaceSearch
from loopline_loops.thresholds import CANDIDATES
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import separation
from loopline_shared.messages import Refusal
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.store.keyframe_log import KeyframeLog


class Candidate(NamedTuple):
    """Names two keyframes that may show the same place, and are still to be aligned and verified."""

    a: int  # the old node
    b: int  # the new node
    before: int  # only nodes below this one may join a's submap
    found_by: str
    expected: ExpectedPose | None = None  # the pose prior, where odometry links the two
    rivals: Sequence["Candidate"] = ()  # other places that look alike, none of which may fit too

    @classmethod
    def by_appearance(cls, places: Sequence[int], node: int, found_by: str) -> "Candidate":
        """Returns a candidate without a pose prior for the first of `places`, with the others as its rivals."""
        best, *rivals = (cls(place, node, before=node, found_by=found_by) for place in places)
        return best._replace(rivals=rivals)

    def refusal(self, reason: str) -> Refusal:
        return Refusal(node_a=self.a, reason=reason, found_by=self.found_by)


class LoopProposer:
    """Proposes candidates in a keyframe's own run and in other runs."""

    def __init__(self, settings: LoopSettings, log: KeyframeLog, odometry: OdometryPrior, places: PlaceSearch) -> None:
        self._settings = settings
        self._log = log
        self._odometry = odometry
        self._places = places

    def within_run(self, node: int, descriptor: Array) -> Iterator[Candidate]:
        """Yields the nearest old keyframe by odometry, and then the most similar one that drift allows."""
        count = self._odometry.count_behind(node, self._settings.min_travel)
        if not count or self._is_skipped(node):
            return
        before = self._log.run_of(node)[count - 1] + 1
        nearest = self._odometry.nearest(node, count, self._settings.search_radius)
        if nearest is not None:
            yield Candidate(nearest, node, before, BY_RADIUS, self._odometry.relative(nearest, node))
        matches = self._places.best_matches(
            node, descriptor, before, lambda old: self._passes_gate(old, node), slack=CANDIDATES.prior_slack
        )
        if matches:
            best = matches[0].node
            yield Candidate(best, node, before, self._places.recogniser.name, self._odometry.relative(best, node))

    def across_runs(self, node: int, descriptor: Array) -> Iterator[Candidate]:
        """Yields the most similar keyframe of any other run."""
        log = self._log
        run_id = log[node].run_id
        is_only_run = log.rank[node] == node
        if is_only_run or (self._is_skipped(node) and log.rank[node] > CANDIDATES.dense_start):
            return
        # The run's own latest keyframes look the most like this one, and would crowd the other runs out.
        before = next(old + 1 for old in range(node - 1, -1, -1) if log[old].run_id != run_id)
        is_interleaved = log.run_of(node)[0] < before
        spare = CANDIDATES.spare_proposals if is_interleaved else 0
        matches = self._places.best_matches(node, descriptor, before, lambda old: log[old].run_id != run_id, spare)
        if matches:
            yield Candidate.by_appearance([match.node for match in matches], node, self._places.recogniser.name)

    def _is_skipped(self, node: int) -> bool:
        return self._log.rank[node] % CANDIDATES.keyframe_stride != 0

    def _passes_gate(self, old: int, node: int) -> bool:
        """Applies the adaptive gate of Pan et al., by default narrowed to what this odometry can have drifted."""
        if self._log[old].run_id != self._log[node].run_id:
            return False
        if self._settings.gate == "none":
            return True
        metres = separation(self._log[old].odom_from_lidar, self._log[node].odom_from_lidar)[0]
        if metres >= CANDIDATES.gate_radius + self._log.rank[node] / CANDIDATES.gate_keyframes_per_metre:
            return False
        if self._settings.gate == "adaptive":
            return True
        return metres < CANDIDATES.same_place + self._odometry.most_drift(old, node)
