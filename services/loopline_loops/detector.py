"""Searches one map for the loops of a keyframe: describe, propose, align, verify."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from loopline_loops.alignment.choice import align
from loopline_loops.candidates import Candidate, LoopProposer
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.recognition.odometry_prior import OdometryPrior
from loopline_loops.recognition.places import DescriptorCache, PlaceSearch
from loopline_loops.relocalization import RelocalizationProposer, RelocalizationRecords
from loopline_loops.submaps import Submap, Submaps
from loopline_loops.verification import another_place_fits, verify
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.messages import Loop, LoopSearch, Refusal
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog


class DetectorRecords(DescriptorCache, RelocalizationRecords, Protocol):
    """Gives a detector the stored records of one map."""


class Detector:
    """Finds the loops that end at a keyframe.

    For a mapping run it reads only earlier keyframes and their odometry, never the graph, so that replicas agree.
    """

    def __init__(self, settings: LoopSettings, records: DetectorRecords) -> None:
        self._settings = settings
        self._records = records
        self._log = KeyframeLog()
        self._submaps = Submaps(self._log, CloudCache(records.clouds))
        self._odometry = OdometryPrior(self._log)
        self.places = PlaceSearch(make_recogniser(settings), self._log, self._submaps, records, settings.sequence)
        self._proposer = LoopProposer(settings, self._log, self._odometry, self.places)
        self._relocalization = RelocalizationProposer(settings, self._log, self.places, records)

    def search(self, node: int) -> LoopSearch:
        """Returns the keyframe's loops, and the reason for each candidate that was refused."""
        self._read_up_to(node)
        new = self._submaps.behind(node)
        descriptor = self.places.describe(node, new)
        loops, refusals = [], []
        for candidates in self._propose(node, new, descriptor):
            for candidate in candidates:
                outcome = self._align_and_verify(candidate, new)
                if isinstance(outcome, Loop):
                    loops.append(outcome)
                    break
                refusals.append(outcome)
        return LoopSearch(**self._log[node].ids, node=node, loops=loops, refusals=refusals)

    def _propose(self, node: int, new: Submap, descriptor: Array) -> list[Iterator[Candidate]]:
        """Returns one lazy sequence of candidates, best first, for each loop that the keyframe may have."""
        if not len(new.own_points):
            return []
        if self._log[node].is_guest:
            return [self._relocalization.in_map(node, descriptor)]
        return [self._proposer.within_run(node, descriptor), self._proposer.across_runs(node, descriptor)]

    def _align_and_verify(self, candidate: Candidate, new: Submap) -> Loop | Refusal:
        old = self._submaps.around(candidate.a, candidate.before, candidate.b)
        aligned = align(self._settings.aligner, candidate, old, new)
        if aligned is None:
            return candidate.refusal("alignment: the two submaps have no shape in common")
        alignment, other_poses = aligned
        outcome = verify(candidate, old, new, alignment, other_poses, self._settings.min_overlap)
        if isinstance(outcome, Loop) and another_place_fits(
            outcome, candidate.rivals, self._log, self._odometry, lambda rival: self._align_and_verify(rival, new)
        ):
            return candidate.refusal("ambiguous: another place fits too")
        return outcome

    def set_aside(self, node: int, reason: str) -> LoopSearch:
        """Skips a keyframe. It gets a blank descriptor, so that no replica fails on it while filling its index."""
        self._read_up_to(node)
        self.places.describe(node, Submap.of_cloud(np.zeros((1, 3))))
        return LoopSearch(**self._log[node].ids, node=node, loops=[], refusals=[], set_aside=reason)

    def _read_up_to(self, node: int) -> None:
        if node >= len(self._log):
            self._log.extend(self._records.keyframes(len(self._log)))
            self._odometry.catch_up()
