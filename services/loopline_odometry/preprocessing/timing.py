"""Scans without point times may be raw or deskewed already. Tries stretches both ways, and keeps the sharper."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from loopline_odometry.filter.state import Belief
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.initialization.start import Calibration, TrackedStretch, start
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.preprocessing.sharpness import lead_of_deskewed
from loopline_odometry.preprocessing.sweep import Sweep

log = logging.getLogger("odometry")

_STRETCH = 12  # scans in one trial
_LEAST_SMEAR = 0.05  # metres that a point moves within a sweep; with less, the two ways look alike
_TYPICAL_RANGE = 10.0  # metres; turns a turn rate into a smear
_SWITCH = 0.04  # of summed lead in sharpness, from which the other way is taken
_CONVINCING = 0.25  # of summed lead, which ends the trials
_MOST_TRIALS = 20


class Timing:
    """Decides for one input."""

    def __init__(self, imu: ImuBuffer, is_deskewed: bool | None = None) -> None:
        """`is_deskewed` is the answer, if it is known."""
        self._imu = imu
        self.is_deskewed, self.is_decided = bool(is_deskewed), is_deskewed is not None
        self._lead, self._trials = 0.0, 0  # of deskewed over raw
        self._before: tuple[Belief, int] | None = None  # the belief that the stretch began from, and its stamp
        self._sweeps: list[Sweep] = []
        self._tracked: list[TrackedScan] = []

    def resolve(self, sweep: Sweep) -> Sweep:
        return _deskewed(sweep) if self.is_deskewed else sweep

    def start(self, sweeps: Sequence[Sweep], local_map: LocalMap, calibration: Calibration) -> TrackedStretch:
        self.forget_stretch()
        started = start([*map(self.resolve, sweeps)], local_map, self._imu, calibration)
        is_telling = (
            len(sweeps) > 2 and all(map(self._is_open, sweeps)) and _is_smeared(started.tracked[-1], sweeps[-1])
        )
        if is_telling and self._changes_answer(sweeps, started.tracked):
            return start([*map(self.resolve, sweeps)], local_map, self._imu, calibration)
        return started

    def watch(self, sweep: Sweep, tracked: TrackedScan, tracker: Tracker, local_map: LocalMap) -> TrackedStretch | None:
        """After the tracker has taken the sweep. If the answer changes, gives the stretch tracked the new way."""
        if not self._is_open(sweep) or tracked.tracking == "coasting":
            self.forget_stretch()
            return None
        if self._before is None:
            self._before = (tracker.belief, tracker.stamp) if _is_smeared(tracked, sweep) else None
            return None
        self._sweeps.append(sweep)
        self._tracked.append(tracked)
        if len(self._sweeps) < _STRETCH:
            return None
        before, sweeps, has_changed = self._before, self._sweeps, self._changes_answer(self._sweeps, self._tracked)
        self.forget_stretch()
        if not has_changed:
            return None
        again = Tracker(local_map, self._imu, *before, trusts_imu=tracker.trusts_imu)
        return TrackedStretch(again, [again.step(self.resolve(each)) for each in sweeps])

    def forget_stretch(self) -> None:
        """When the belief that it began from no longer holds."""
        self._before, self._sweeps, self._tracked = None, [], []

    def _is_open(self, sweep: Sweep) -> bool:
        return sweep.stamp_if_deskewed is not None and not self.is_decided

    def _changes_answer(self, sweeps: Sequence[Sweep], tracked: Sequence[TrackedScan]) -> bool:
        was_deskewed = self.is_deskewed
        self._lead += lead_of_deskewed(sweeps, [each.middle_pose for each in tracked])
        self._trials += 1
        self.is_decided = abs(self._lead) >= _CONVINCING or self._trials == _MOST_TRIALS
        if abs(self._lead) > _SWITCH:
            self.is_deskewed = self._lead > 0
        if self.is_decided:
            log.info("point times: the scans fit better as %s", "deskewed already" if self.is_deskewed else "raw")
        return self.is_deskewed != was_deskewed


def _deskewed(sweep: Sweep) -> Sweep:
    if sweep.stamp_if_deskewed is None:
        return sweep
    return sweep._replace(
        stamp=sweep.stamp_if_deskewed, times=np.zeros_like(sweep.times), span=1e-3, stamp_if_deskewed=None
    )


def _is_smeared(tracked: TrackedScan, sweep: Sweep) -> bool:
    state = tracked.belief.state
    return (
        math.hypot(*state.velocity) + _TYPICAL_RANGE * math.hypot(*state.rate_correction)
    ) * sweep.span > _LEAST_SMEAR
