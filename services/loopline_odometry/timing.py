"""Scans without point times may be raw or deskewed already. Tracks a stretch both ways, and keeps the better fit."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.planes import PlaneMap
from loopline_odometry.start import Calibration, Started, start
from loopline_odometry.state import Belief
from loopline_odometry.sweep import Sweep
from loopline_odometry.terms import LocalMap
from loopline_odometry.tracker import Tracker

log = logging.getLogger("odometry")

_STRETCH = 12  # scans
_LEAST_SMEAR = 0.08  # metres that a point moves within a sweep; with less, the two ways look alike
_CONVINCING, _MOST_TRIALS = 0.03, 8  # the sum of the scores' log ratios


class Timing:
    def __init__(self, imu: ImuBuffer, budget: int) -> None:
        self._imu, self._budget = imu, budget
        self._lead, self._trials = 0.0, 0  # of deskewed over raw
        self._is_deskewed = False
        self._stretch: list[Sweep] = []
        self._before: tuple[Belief, int] | None = None

    def resolve(self, sweep: Sweep) -> Sweep:
        return _deskewed(sweep) if self._is_deskewed else sweep

    def start(self, sweeps: Sequence[Sweep], local_map: LocalMap, calibration: Calibration) -> Started:
        if self._is_open(sweeps[0]) and len(sweeps) > 2:
            raw, still = (
                start(each, local_map, self._imu, calibration) for each in (sweeps, [*map(_deskewed, sweeps)])
            )
            if _smear(raw.tracker, sweeps[0]) > _LEAST_SMEAR:
                self._weigh(raw.score, still.score)
        return start([*map(self.resolve, sweeps)], local_map, self._imu, calibration)

    def watch(self, sweep: Sweep, tracker: Tracker) -> None:
        """Before the tracker takes the sweep."""
        if not self._is_open(sweep) or not (self._stretch or _smear(tracker, sweep) > _LEAST_SMEAR):
            return
        self._before = self._before or (tracker.belief, tracker.stamp)
        self._stretch.append(sweep)
        if len(self._stretch) == _STRETCH:
            scores = []
            for sweeps in (self._stretch, map(_deskewed, self._stretch)):
                trial = Tracker(PlaneMap(self._budget), self._imu, *self._before, trusts_imu=tracker.trusts_imu)
                scores.append(Started(trial, [*map(trial.step, sweeps)]).score)
            self._stretch, self._before = [], None
            self._weigh(*scores)

    def _is_open(self, sweep: Sweep) -> bool:
        return sweep.stamp_if_deskewed is not None and abs(self._lead) < _CONVINCING and self._trials < _MOST_TRIALS

    def _weigh(self, raw: float, deskewed: float) -> None:
        self._lead, self._trials = self._lead + math.log((deskewed + 1) / (raw + 1)), self._trials + 1
        self._is_deskewed = self._lead > _CONVINCING / 3
        if abs(self._lead) >= _CONVINCING or self._trials == _MOST_TRIALS:
            log.info(
                "point times: the scans fit better as %s", "deskewed already" if self._is_deskewed else "raw sweeps"
            )


def _deskewed(sweep: Sweep) -> Sweep:
    if sweep.stamp_if_deskewed is None:
        return sweep
    return sweep._replace(
        stamp=sweep.stamp_if_deskewed, times=np.zeros_like(sweep.times), span=1e-3, stamp_if_deskewed=None
    )


def _smear(tracker: Tracker, sweep: Sweep) -> float:
    state = tracker.belief.state
    return (math.hypot(*state.velocity) + 10 * math.hypot(*state.extra_rate)) * sweep.span
