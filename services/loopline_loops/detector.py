"""Searches one map for the loops of a keyframe: describe, propose, align, verify."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from loopline_loops.alignment.choice import align
from loopline_loops.candidates import Candidate, LoopProposer
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.recognition.corrected_poses import CorrectedPose, CorrectedPoses, NotReady
from loopline_loops.recognition.odometry_prior import OdometryPrior
from loopline_loops.recognition.places import DescriptorCache, PlaceSearch
from loopline_loops.relocalization import RelocalizationProposer
from loopline_loops.submaps import Submap, Submaps
from loopline_loops.thresholds import SERVICE
from loopline_loops.verification import another_place_fits, check_drift, lidar_pose, verify
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.messages import Loop, LoopSearch, Refusal
from loopline_shared.messages.editions import ROUND_NODES
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapSource


class DetectorRecords(DescriptorCache, MapSource, Protocol):
    """Gives a detector the stored records of one map."""

    def has_solution(self) -> bool: ...


class _BeyondDrift(NamedTuple):
    """Holds a loop that passes the strict tests, but not odometry's gate."""

    loop: Loop


class Detector:
    """Finds the loops that end at a keyframe.

    For a mapping run it reads only what is fixed by the keyframe's place in the log, so that replicas agree: earlier
    keyframes, searches well before it, and the edition of its round.
    """

    def __init__(self, settings: LoopSettings, records: DetectorRecords) -> None:
        self._settings = settings
        self._records = records
        self._log = KeyframeLog(headers=records.headers)
        self._clouds = CloudCache(records.clouds)
        self._submaps = Submaps(self._log, self._clouds)
        self._odometry = OdometryPrior(self._log)
        self._corrected = CorrectedPoses(self._log, records)
        self.places = PlaceSearch(make_recogniser(settings), self._log, self._submaps, records, settings.sequence)
        self._proposer = LoopProposer(settings, self._log, self._odometry, self._corrected, self.places)
        self._relocalization = RelocalizationProposer(settings, self._log, self.places, records)
        self.edition = 0  # the number of the one that the last search used

    def search(self, node: int) -> LoopSearch:
        """Returns the keyframe's loops, and the reason for each candidate that was refused. It may raise NotReady."""
        self._read_up_to(node)
        if self._log.is_guest(node) and self._log[node].placement:  # its robot has placed it already
            return LoopSearch(**self._log[node].ids, node=node, loops=[], refusals=[])
        place = self._proposer.locate(node)  # before the work that waiting would waste
        if node not in self._clouds:
            self._clouds.get(self._log.neighbours(node, range(SERVICE.clouds_ahead)))
        new = self._submaps.behind(node)
        descriptor = self.places.describe(node, new)
        loops, beyond_drift, refusals = [], [], []
        for candidates in self._propose(node, new, descriptor, place):
            for candidate in candidates:
                outcome = self._align_and_verify(candidate, new)
                if isinstance(outcome, Refusal):
                    refusals.append(outcome)
                    continue
                if isinstance(outcome, Loop):
                    loops.append(outcome)
                else:
                    beyond_drift.append(outcome.loop)
                break
        return LoopSearch(**self._log[node].ids, node=node, loops=loops, beyond_drift=beyond_drift, refusals=refusals)

    def set_aside(self, node: int, reason: str) -> LoopSearch:
        """Skips a keyframe. It gets a blank descriptor, so that no replica fails on it while filling its index."""
        self._read_up_to(node)
        self.places.describe(node, Submap.of_cloud(np.zeros((1, 3))))
        return LoopSearch(**self._log[node].ids, node=node, loops=[], refusals=[], set_aside=reason)

    def _read_up_to(self, node: int) -> None:
        self._log.follow(self._records, up_to=node + (1 if node < self._log.end else SERVICE.read_ahead))
        edition = self._log.edition
        if edition and edition.number != self.edition:
            self.edition = edition.number
            self.places.forget_removed()
            self._odometry.forget_removed()
            self._corrected.forget_edition()
        is_a_round_ahead = node // ROUND_NODES > (edition.nodes if edition else 0) // ROUND_NODES
        if is_a_round_ahead and self._records.has_solution():  # else there is no graph to wait for
            raise NotReady

    def _propose(
        self, node: int, new: Submap, descriptor: Array, place: CorrectedPose | None
    ) -> list[Iterator[Candidate]]:
        if not len(new.own_points):
            return []
        if self._log.is_guest(node):
            return [self._relocalization.in_map(node, descriptor)]
        return self._proposer.propose(node, descriptor, place) if place else []

    def _align_and_verify(self, candidate: Candidate, new: Submap) -> Loop | _BeyondDrift | Refusal:
        if candidate.is_ambiguous:
            return candidate.refusal("ambiguous: the sequence matches another place as well")
        old = self._submaps.around(candidate.a, candidate.before, candidate.b)
        aligned = align(self._settings.aligner, candidate, old, new)
        if aligned is None:
            return candidate.refusal("alignment: the two submaps have no shape in common")
        alignment, other_poses = aligned
        is_beyond_drift = False
        if self._log.run_id(candidate.a) == self._log.run_id(candidate.b):
            a_from_b, ends = lidar_pose(old, new, alignment), (candidate.a, candidate.b)
            is_beyond_drift = check_drift(a_from_b, self._odometry.relative(*ends)) is not None
            if is_beyond_drift and check_drift(a_from_b, self._odometry.widest(*ends)):
                candidate, is_beyond_drift = candidate._replace(expected=self._odometry.relative(*ends)), False
            elif is_beyond_drift and check_drift(a_from_b, candidate.expected):
                candidate = candidate._replace(expected=None)  # the prior was wrong, so the strict limits apply
        outcome = verify(candidate, old, new, alignment, other_poses, self._settings.min_overlap)
        if isinstance(outcome, Refusal):
            return outcome
        rivals = candidate.rivals if candidate.expected is None else ()
        if another_place_fits(outcome, rivals, self._log, self._odometry, lambda rival: self._loop_of(rival, new)):
            return candidate.refusal("ambiguous: another place fits too")
        return _BeyondDrift(outcome) if is_beyond_drift else outcome

    def _loop_of(self, rival: Candidate, new: Submap) -> Loop | Refusal:
        outcome = self._align_and_verify(rival, new)
        return outcome.loop if isinstance(outcome, _BeyondDrift) else outcome
