"""Scans without point times may be raw or deskewed already. Maps stretches both ways, and keeps the sharper."""

import logging
import math
from collections.abc import Sequence

from loopline_odometry.calibration.prior import CalibrationPrior
from loopline_odometry.filter.state import Belief
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.initialization.sharpness import lead_of_deskewed
from loopline_odometry.initialization.start import TrackedStretch, initialize
from loopline_odometry.initialization.thresholds import TIMING
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.preprocessing.sweep import Sweep

log = logging.getLogger("odometry")


class SweepTiming:
    """Decides for one input whether its guessed point times are used."""

    def __init__(self, imu: ImuBuffer, is_deskewed: bool | None = None) -> None:
        """`is_deskewed` is the answer, if it is known."""
        self.is_deskewed = bool(is_deskewed)
        self.is_decided = is_deskewed is not None
        self._imu = imu
        self._lead = 0.0  # of deskewed over raw, summed over the comparisons
        self._comparisons = 0
        self._before: tuple[Belief, int] | None = None  # the belief that the stretch began from, and its stamp
        self._sweeps: list[Sweep] = []
        self._tracked: list[TrackedScan] = []

    def resolve(self, sweep: Sweep) -> Sweep:
        """Gives the sweep as it is to be tracked under the present answer."""
        return sweep.as_deskewed() if self.is_deskewed else sweep

    def initialize(self, sweeps: Sequence[Sweep], local_map: LocalMap, prior: CalibrationPrior) -> TrackedStretch:
        """Initializes the filter, and does so again if these first sweeps change the answer."""
        self.forget_stretch()
        stretch = initialize([*map(self.resolve, sweeps)], local_map, self._imu, prior)
        can_compare = len(sweeps) >= TIMING.fewest_scans and all(map(self._is_open, sweeps))
        if can_compare and _is_smeared(stretch.tracked[-1], sweeps[-1]) and self._compare(sweeps, stretch.tracked):
            return initialize([*map(self.resolve, sweeps)], local_map, self._imu, prior)
        return stretch

    def watch(self, sweep: Sweep, tracked: TrackedScan, tracker: Tracker, local_map: LocalMap) -> TrackedStretch | None:
        """Collects a sweep that was just tracked. If the answer changes, gives the stretch tracked the new way."""
        if not self._is_open(sweep) or tracked.tracking == "coasting":
            self.forget_stretch()
            return None
        if self._before is None:
            self._before = (tracker.belief, tracker.stamp) if _is_smeared(tracked, sweep) else None
            return None
        self._sweeps.append(sweep)
        self._tracked.append(tracked)
        if len(self._sweeps) < TIMING.stretch:
            return None
        belief, stamp = self._before
        sweeps = self._sweeps
        has_changed = self._compare(sweeps, self._tracked)
        self.forget_stretch()
        if not has_changed:
            return None
        again = Tracker(local_map, self._imu, belief, stamp, trusts_imu=tracker.trusts_imu)
        return TrackedStretch(again, [again.step(self.resolve(each)) for each in sweeps])

    def forget_stretch(self) -> None:
        """Drops the collected sweeps, since the belief that they began from no longer holds."""
        self._before, self._sweeps, self._tracked = None, [], []

    def _is_open(self, sweep: Sweep) -> bool:
        return sweep.stamp_if_deskewed is not None and not self.is_decided

    def _compare(self, sweeps: Sequence[Sweep], tracked: Sequence[TrackedScan]) -> bool:
        """Takes in one more stretch, and says whether that changed the answer."""
        was_deskewed = self.is_deskewed
        self._lead += lead_of_deskewed(sweeps, [each.middle_pose for each in tracked])
        self._comparisons += 1
        self.is_decided = abs(self._lead) >= TIMING.deciding_lead or self._comparisons == TIMING.most_comparisons
        if abs(self._lead) > TIMING.switching_lead:
            self.is_deskewed = self._lead > 0
        if self.is_decided:
            log.info("point times: the scans fit better as %s", "deskewed already" if self.is_deskewed else "raw")
        return self.is_deskewed != was_deskewed


def _is_smeared(tracked: TrackedScan, sweep: Sweep) -> bool:
    state = tracked.belief.state
    point_speed = math.hypot(*state.velocity) + TIMING.typical_range * math.hypot(*state.rate_correction)
    return point_speed * sweep.span > TIMING.least_smear
