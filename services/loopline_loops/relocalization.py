"""Proposes where in the map a localizing robot of version 1 is. It alone reads the graph's newest poses."""

from collections.abc import Iterator

import numpy as np

from loopline_loops.candidates import Candidate
from loopline_loops.recognition.odometry_prior import ExpectedPose
from loopline_loops.recognition.places import PlaceSearch
from loopline_loops.thresholds import CANDIDATES, RELOCALIZER
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages.backend import BY_RADIUS, MAP_FRAME
from loopline_shared.relocalization.drift import widened_by_drift
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapSource, MapView


class RelocalizationProposer:
    """Proposes keyframes of the map for a keyframe of a localization-only run."""

    def __init__(self, settings: LoopSettings, log: KeyframeLog, places: PlaceSearch, records: MapSource) -> None:
        self._settings = settings
        self._log = log
        self._places = places
        self._prior = PosePrior(records)

    def in_map(self, node: int, descriptor: Array) -> Iterator[Candidate]:
        """Yields the keyframe at the pose prior, and then the most similar one or else the one at the hint.

        `descriptor` is the node's, as bytes of shape (viewpoints, rows, columns).
        """
        self._prior.refresh()
        expected = self._prior.candidate(node, self._settings.search_radius)
        if expected is not None:
            yield expected
        spare = CANDIDATES.spare_proposals if self._log[node].hint else 0
        matches = self._places.best_matches(node, descriptor, node, lambda old: self._prior.allows(old, node), spare)
        if matches:
            yield Candidate.by_appearance([match.node for match in matches], node, self._places.recogniser.name)
            return
        hinted = self._prior.nearest_to_hint(node)
        if hinted is not None:
            yield Candidate.by_appearance([hinted], node, self._places.recogniser.name)


class PosePrior:
    """Predicts where a localization-only run is, from its last correction or from the user's hint."""

    def __init__(self, source: MapSource) -> None:
        self._view = MapView(source)
        self._nodes = np.zeros(0, int)  # (N,): those in the map frame
        self._positions = np.zeros((0, 3))  # theirs, in metres
        self._version = -1

    def refresh(self) -> None:
        """Reads the graph's newest solution."""
        version = self._view.refresh().version
        if version != self._version:
            self._nodes = np.sort(self._view.nodes_of(self._view.frames().get(MAP_FRAME, [])))
            self._positions = self._view.poses[self._view.log.slots(self._nodes), :3, 3]
            self._version = version

    def candidate(self, node: int, radius: float) -> Candidate | None:
        """Returns the map's nearest keyframe within `radius` metres of the predicted pose, if the run is localized."""
        keyframe = self._view.log[node]
        correction = self._view.corrections.get(keyframe.run_id)
        if correction is None or correction.frame != MAP_FRAME:
            return None
        pose = correction.map_from_odom @ keyframe.odom_from_lidar
        nearest = self._nearest(pose[:3, 3], radius, node)
        if nearest is None:
            return None
        covariance = widened_by_drift(np.zeros((6, 6)), RELOCALIZER.prior_travel, pose[2, :3])
        expected = ExpectedPose(invert(self._view.pose(nearest)) @ pose, covariance)
        return Candidate(nearest, node, before=node, found_by=BY_RADIUS, expected=expected)

    def allows(self, old: int, node: int) -> bool:
        """Tells whether `old` is in the map frame and, if there is a hint, within the run's travel of it."""
        log = self._view.log
        if self._view.frame_of(log.run_id(old)) != MAP_FRAME:
            return False
        hint = log[node].hint
        if hint is None:
            return True
        return bool(np.linalg.norm(self._view.pose(old)[:2, 3] - hint) < RELOCALIZER.hint_radius + log.travel(node))

    def nearest_to_hint(self, node: int) -> int | None:
        """Returns the map's keyframe at the hint, while the run is still near its start."""
        hint = self._view.log[node].hint
        if hint and self._view.log.travel(node) < RELOCALIZER.hint_radius:
            return self._nearest(np.array(hint), RELOCALIZER.hint_radius, node)
        return None

    def _nearest(self, position: Array, radius: float, before: int) -> int | None:
        """Returns the node below `before` that is nearest to `position`, (2,) or (3,) metres in the map frame."""
        count = np.searchsorted(self._nodes, before)
        distances = np.linalg.norm(self._positions[:count, : len(position)] - position, axis=1)
        return int(self._nodes[distances.argmin()]) if distances.min(initial=np.inf) < radius else None
