"""The per-scan pipeline of localization: odometry's estimates in, the robot's place in the map out."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.localization.finding.pose_priors import PosePriors
from loopline_odometry.localization.finding.relocalizer import Relocalizer
from loopline_odometry.localization.map_filter import MapBelief, map_error, update
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.thresholds import MATCHING, STATUS
from loopline_odometry.localization.versions import carried_over, slewed
from loopline_odometry.localization.view import OdomScan
from loopline_odometry.localization.watch import MapWatch, explains
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import InitialPose, Localization
from loopline_shared.relocalization.drift import pose_error


class MapLocalizer:
    """Localizes one input's scans. It never changes odometry, so the odom frame stays smooth. It is for one thread."""

    def __init__(self, prior: PriorMap | None, hint: Sequence[float] | None = None) -> None:
        """Without a map, it is not localized until `use_map` gives it one. `hint` is the setting `map.hint`."""
        self._prior = prior
        self.pose_priors = PosePriors(hint)
        self.watch = MapWatch()
        self._belief: MapBelief | None = None  # goes on by dead reckoning even once it is no longer claimed
        self.is_localized = False
        self._relocalizer: Relocalizer | None = None
        self._last: Motion | None = None
        self._misses = 0  # scans in a row
        self._may_be_elsewhere = False  # something since the last match says that odometry cannot be relied on
        self._matched_at: int | None = None
        self._unmatched = 0.0  # metres
        self._shown: Array | None = None  # map_from_odom while it follows a new version of the map
        self._map_error = np.zeros((6, 6))

    def add(self, estimate: Estimate) -> None:
        """Takes the next scan."""
        motion, last = estimate.motion, self._last or estimate.motion
        seconds, self._last = to_seconds(motion.stamp - last.stamp), motion
        self._unmatched += math.dist(motion.odom_from_lidar[:3, 3], last.odom_from_lidar[:3, 3])
        if estimate.starts_run or motion.tracking == "coasting":
            self._note_break(is_new_run=estimate.starts_run)
        self._may_be_elsewhere |= seconds > STATUS.longest_gap
        self.pose_priors.follow(motion)
        if self._prior is None:
            return
        scan = OdomScan(estimate, self._prior.index.reach)
        if self._belief:
            self._belief = self._belief.predicted(motion)
        if self._belief and self.is_localized:
            self._track(self._belief, self._prior, scan)
        if len(scan.sample) and (not self.is_localized or self._misses >= STATUS.doubt_after):
            self._relocalize(self._prior, scan)
        if self._belief and not self.is_localized:
            self.watch.note_unmapped(scan, self._belief)
        if self._shown is not None and self._belief:
            self._shown = slewed(self._shown, self._in_map(self._belief), scan.origin, seconds)

    def use_map(self, prior: PriorMap) -> None:
        """Goes on in this version of the map, unless it already does."""
        if prior is self._prior:
            return
        if self._prior and self._belief:
            self._shown = self.map_from_odom if self.is_localized else None
            self._belief = carried_over(self._belief, self._prior.index, prior.index)
            self._may_be_elsewhere = True  # it may be another map altogether
        self._prior, self._relocalizer = prior, None
        self.watch.forget_places()

    def set_pose(self, pose: InitialPose) -> None:
        """Gives up its own pose, and looks first where it is told to."""
        self._lose()
        self.pose_priors.give(pose)

    @property
    def map_from_odom(self) -> Array | None:
        """The 4 x 4 transform, also while it is only reckoned; None if nothing is known."""
        if self._belief is None:
            return None
        return self._in_map(self._belief) if self._shown is None else self._shown

    def localization(self, motion: Motion) -> Localization:
        """Gives what it knows at the last scan, or at a motion that the IMU has carried on from there."""
        unmatched = self._unmatched
        if self._last:
            unmatched += math.dist(motion.odom_from_lidar[:3, 3], self._last.odom_from_lidar[:3, 3])
        is_stale = self._last is not None and to_seconds(motion.stamp - self._last.stamp) > STATUS.longest_gap
        belief = self._belief if self.is_localized and not is_stale else None
        return Localization(
            map_from_odom=self.map_from_odom if belief else None,
            covariance=self._covariance(belief) if belief else None,
            match_age=None if self._matched_at is None else to_seconds(motion.stamp - self._matched_at),
            match_distance=None if self._matched_at is None else unmatched,
            hypotheses=len(self._relocalizer.hypotheses) if self._relocalizer and not belief else int(bool(belief)),
            georeference=self._prior.index.georeference if self._prior and belief else None,
        )

    def _track(self, predicted: MapBelief, prior: PriorMap, scan: OdomScan) -> None:
        matched = self._match(predicted, prior, scan)
        if self.watch.is_due(scan, is_urgent=not (matched or self._misses)):
            self.watch.check(scan, prior, matched or predicted)
        is_unvouched = not matched and self._may_be_elsewhere and len(scan.sample) > 0
        if is_unvouched or self.watch.disproves(scan, is_match=matched is not None):
            return self._lose()
        if matched:
            self._adopt(matched, scan)
        else:
            self._misses += 1
        belief = matched or predicted
        if self._unmatched > STATUS.most_unmatched or belief.horizontal_sigma > STATUS.most_sigma:
            self.is_localized, self._shown = False, None
            self.pose_priors.keep_reckoning(belief, prior.index)

    def _match(self, predicted: MapBelief, prior: PriorMap, scan: OdomScan) -> MapBelief | None:
        """Gives the posterior if the scan matches the map."""
        result = update(predicted, prior, scan.sample)
        self._may_be_elsewhere |= self.watch.has_view_jumped(scan, result)
        if result.is_match and not self._may_be_elsewhere:
            return result.belief
        if not result.is_match and self._misses % STATUS.doubt_after == 0:  # odometry may have slipped
            width = MATCHING.widest_search
            result = update(predicted.widened(width, width / MATCHING.typical_range), prior, scan.sample)
        # Without a prediction to rely on, a few points can fit by chance.
        is_fixed = result.is_match and result.belief.horizontal_sigma < STATUS.most_sigma / 2
        return result.belief if is_fixed and explains(scan, prior, result.belief) else None

    def _relocalize(self, prior: PriorMap, scan: OdomScan) -> None:
        self._relocalizer = self._relocalizer or Relocalizer(prior)
        if winner := self._relocalizer.step(scan, self.pose_priors.current(scan.motion, prior.index)):
            self._adopt(winner, scan)
            self.is_localized, self._shown = True, None
            self.pose_priors.forget()
            self.watch.forget_checks()

    def _adopt(self, belief: MapBelief, scan: OdomScan) -> None:
        self._belief, self._relocalizer, self._map_error = belief, None, map_error(scan.median_range)
        self._misses, self._may_be_elsewhere, self._matched_at, self._unmatched = 0, False, scan.motion.stamp, 0.0

    def _note_break(self, *, is_new_run: bool) -> None:
        """Notes that the robot may have been carried, so that only the very next match can vouch for its pose."""
        self._may_be_elsewhere, self._relocalizer = True, None
        self.pose_priors.forget()
        if is_new_run or not self.is_localized:
            self._lose()

    def _lose(self) -> None:
        self._belief = self._relocalizer = self._shown = None
        self.is_localized = False

    def _in_map(self, belief: MapBelief) -> Array:
        assert self._prior is not None
        return self._prior.index.map_from_tiles @ belief.map_from_odom

    def _covariance(self, belief: MapBelief) -> Array:
        """Gives the 6 x 6 covariance of the pose against the map: rotation first, in the LiDAR frame."""
        to_lidar, odom_from_lidar = np.zeros((6, 6)), belief.motion.odom_from_lidar
        to_lidar[:3, :3] = to_lidar[3:, 3:] = belief.map_from_lidar[:3, :3].T
        covariance = to_lidar @ (belief.covariance + self._map_error) @ to_lidar.T
        if self._shown is not None:
            lag = pose_error(self._shown @ odom_from_lidar, self._in_map(belief) @ odom_from_lidar)
            covariance += np.outer(lag, lag)
        return covariance
