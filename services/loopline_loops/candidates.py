"""Proposes the earlier keyframes with which a mapping run's keyframe may close a loop.

Each `descriptor` is the new keyframe's, as bytes of shape (viewpoints, rows, columns).
"""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.corrected_poses import CorrectedPose, CorrectedPoses
from loopline_loops.recognition.odometry_prior import ExpectedPose, OdometryPrior
from loopline_loops.recognition.places import PlaceMatch, PlaceSearch
from loopline_loops.thresholds import CANDIDATES, CORRECTION
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import invert, separation
from loopline_shared.messages import Refusal
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.relocalization.drift import farthest_drift, widened_by_drift
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog


class Candidate(NamedTuple):
    """Names two keyframes that may show the same place, and are still to be aligned and verified."""

    a: int  # the old node
    b: int  # the new node
    before: int  # only nodes below this one may join a's submap
    found_by: str
    expected: ExpectedPose | None = None  # the pose prior, where odometry or earlier loops link the two
    rivals: Sequence["Candidate"] = ()  # other places that look alike, none of which may fit too
    guess: Array | None = None  # a_from_b (4, 4) to align from, where nothing says how wrong it may be
    is_ambiguous: bool = False  # its sequence failed the uniqueness test, so it is refused without an alignment

    @classmethod
    def by_appearance(cls, places: Sequence[int], node: int, found_by: str, before: int | None = None) -> "Candidate":
        """Returns a candidate without a pose prior for the first of `places`, with the others as its rivals."""
        best, *rivals = (cls(place, node, before or node, found_by) for place in places)
        return best._replace(rivals=rivals)

    def refusal(self, reason: str) -> Refusal:
        return Refusal(node_a=self.a, reason=reason, found_by=self.found_by)


class LoopProposer:
    """Proposes candidates in a keyframe's own run, in the runs that share its frame, and in all others."""

    def __init__(
        self,
        settings: LoopSettings,
        log: KeyframeLog,
        odometry: OdometryPrior,
        corrected: CorrectedPoses,
        places: PlaceSearch,
    ) -> None:
        self._settings = settings
        self._log = log
        self._odometry = odometry
        self._corrected = corrected
        self._places = places

    def locate(self, node: int) -> CorrectedPose | None:
        """Returns the corrected pose of a mapping run's keyframe, unless it is skipped. It may raise NotReady."""
        is_searched = self._is_on_stride(node) or self._log.index(node) <= CANDIDATES.dense_start
        return self._corrected.locate(node) if is_searched and not self._log.is_guest(node) else None

    def propose(self, node: int, descriptor: Array, place: CorrectedPose) -> list[Iterator[Candidate]]:
        """Returns one lazy sequence of candidates, best first, for each loop that the keyframe may have."""
        across = [self._in_frame(node, descriptor, place), self._in_other_frames(node, descriptor, place)]
        return [self._within_run(node, descriptor, place), *across] if self._is_on_stride(node) else across

    def _is_on_stride(self, node: int) -> bool:
        return self._log.index(node) % CANDIDATES.keyframe_stride == 0

    def _within_run(self, node: int, descriptor: Array, place: CorrectedPose) -> Iterator[Candidate]:
        """Yields the nearest old keyframe by corrected poses and by odometry, then the most similar in the gate."""
        log, radius = self._log, self._settings.search_radius
        count = self._odometry.count_behind(node, self._settings.min_travel)
        if not count:
            return
        before, run_id = log.run_of(node)[count - 1] + 1, log.run_id(node)
        corrected = list(self._by_corrected_pose(node, place, before, lambda old: log.run_id(old) == run_id))
        is_sure = any(each.expected for each in corrected)
        yield from corrected if is_sure else ()
        nearest = self._odometry.nearest(node, count, radius)
        if nearest is not None:
            yield Candidate(nearest, node, before, BY_RADIUS, self._odometry.relative(nearest, node))
        yield from (each for each in corrected if not is_sure and not self._is_as_odometry_has_it(each))
        matches = self._places.best_matches(
            node, descriptor, before, lambda old: self._passes_gate(old, node), slack=CANDIDATES.prior_slack
        )
        # Far from where odometry has it, a place gets no slack: a large map is full of vaguely similar ones.
        most_distance = self._places.recogniser.most_distance
        if matches and (
            matches[0].distance < most_distance or self._metres(matches[0].node, node) < CANDIDATES.gate_radius
        ):
            best = self._best_of(matches, node, before)
            yield best._replace(expected=self._odometry.relative(best.a, node))

    def _in_frame(self, node: int, descriptor: Array, place: CorrectedPose) -> Iterator[Candidate]:
        """Yields the nearest keyframe of another run in the same frame, and then the most similar one."""
        runs = self._other_runs(node, lambda frame: frame == place.frame)
        if runs:
            yield from self._by_corrected_pose(node, place, node, lambda old: self._log.run_id(old) in runs)
            yield from self._by_appearance(node, descriptor, runs)

    def _in_other_frames(self, node: int, descriptor: Array, place: CorrectedPose) -> Iterator[Candidate]:
        """Yields the most similar keyframe of the runs that the node's has not been joined to."""
        yield from self._by_appearance(node, descriptor, self._other_runs(node, lambda frame: frame != place.frame))

    def _other_runs(self, node: int, is_wanted: Callable[[str], bool]) -> set[str]:
        """Returns the other mapping runs that have keyframes before the node, and whose frame is wanted."""
        log = self._log
        return {
            run_id
            for run_id, nodes in log.runs.items()
            if nodes[0] < node and not log.records[run_id].is_guest and is_wanted(log.records[run_id].frame or run_id)
        } - {log.run_id(node)}

    def _by_appearance(self, node: int, descriptor: Array, runs: set[str]) -> Iterator[Candidate]:
        if not runs:
            return
        log = self._log
        # The run's own latest keyframes look the most like this one, and would crowd the other runs out.
        before = 1 + max(log.runs[run_id][bisect.bisect_left(log.runs[run_id], node) - 1] for run_id in runs)
        others = (nodes for run_id, nodes in log.runs.items() if run_id not in runs)
        is_crowded = any(nodes[0] < before and not log.is_guest(nodes[0]) for nodes in others)
        spare = CANDIDATES.spare_proposals if is_crowded else 0
        if matches := self._places.best_matches(node, descriptor, before, lambda old: log.run_id(old) in runs, spare):
            yield self._best_of(matches, node, node)

    def _best_of(self, matches: Sequence[PlaceMatch], node: int, before: int) -> Candidate:
        best = Candidate.by_appearance([match.node for match in matches], node, self._places.recogniser.name, before)
        return best._replace(is_ambiguous=matches[0].is_ambiguous)

    def _by_corrected_pose(
        self, node: int, place: CorrectedPose, before: int, is_allowed: Callable[[int], bool]
    ) -> Iterator[Candidate]:
        """Yields the nearest keyframe. It has a pose prior only near the loop that gave the corrected pose."""
        log, corrected = self._log, self._corrected
        old = corrected.near(place, self._settings.search_radius, before, is_allowed)
        if old is None:
            return
        a_from_b, travel = invert(corrected.pose(old)) @ place.pose, math.inf
        if place.by and (apart := corrected.travel_between(place.by.node_a, old)) is not None:
            travel = apart + log.travel(node) - log.travel(place.by.node_b)
        if travel > CORRECTION.trusted_travel or place.by is None:
            yield Candidate(old, node, before, BY_RADIUS, guess=a_from_b)
            return
        covariance = widened_by_drift(log.motion_covariance(place.by.node_b, node), travel, place.pose[2, :3])
        covariance += np.linalg.inv(place.by.information)
        yield Candidate(old, node, before, BY_RADIUS, ExpectedPose(a_from_b, covariance))

    def _is_as_odometry_has_it(self, candidate: Candidate) -> bool:
        """Tells whether aligning from the candidate's guess would only repeat what was tried from odometry."""
        by_odometry = invert(self._log.odom(candidate.a)) @ self._log.odom(candidate.b)
        return candidate.guess is None or separation(candidate.guess, by_odometry)[0] < DRIFT.agreement_translation

    def _passes_gate(self, old: int, node: int) -> bool:
        """Applies the adaptive gate of Pan et al., or by default one of what any odometry can have drifted."""
        log = self._log
        if log.run_id(old) != log.run_id(node):
            return False
        metres, travel = self._metres(old, node), log.travel(node) - log.travel(old)
        is_in_adaptive_gate = metres < CANDIDATES.gate_radius + log.index(node) / CANDIDATES.gate_keyframes_per_metre
        if self._settings.gate != "drift":
            return is_in_adaptive_gate or self._settings.gate == "none"
        if metres < CANDIDATES.same_place + farthest_drift(travel):
            return True
        return is_in_adaptive_gate and metres < CANDIDATES.same_place + self._odometry.relative(old, node).most_drift

    def _metres(self, old: int, node: int) -> float:
        return math.dist(self._log.odom(old)[:3, 3], self._log.odom(node)[:3, 3])
