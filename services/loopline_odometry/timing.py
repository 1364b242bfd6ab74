"""Scans without point times may be raw or deskewed already. Tracks stretches both ways, and keeps the sharper."""

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.start import Calibration, Started, start
from loopline_odometry.state import Belief
from loopline_odometry.sweep import Sweep
from loopline_odometry.terms import Evidence, LocalMap
from loopline_odometry.tracker import Tracked, Tracker

log = logging.getLogger("odometry")

_STRETCH = 12  # scans in one trial
_LEAST_SMEAR = 0.05  # metres that a point moves within a sweep; with less, the two ways look alike
_TYPICAL_RANGE = 10.0  # metres; turns a turn rate into a smear
_SWITCH = 0.06  # of summed lead in sharpness, from which the other way is taken. A wrong lead on KITTI reached 0.04
_CONVINCING = 0.25  # of summed lead, which ends the trials
_MOST_TRIALS = 8


class Timing:
    """Decides for one input."""

    def __init__(self, imu: ImuBuffer, new_map: Callable[[], LocalMap], is_deskewed: bool | None = None) -> None:
        """`is_deskewed` is the answer, if it is known."""
        self._imu, self._new_map = imu, new_map
        self.is_deskewed, self.is_decided = bool(is_deskewed), is_deskewed is not None
        self._lead, self._trials = 0.0, 0  # of deskewed over raw
        self._stretch: list[Sweep] = []
        self._before: tuple[Belief, int] | None = None

    def resolve(self, sweep: Sweep) -> Sweep:
        return _deskewed(sweep) if self.is_deskewed else sweep

    def start(self, sweeps: Sequence[Sweep], local_map: LocalMap, calibration: Calibration) -> Started:
        started = start([*map(self.resolve, sweeps)], local_map, self._imu, calibration)
        if not self._is_open(sweeps[0]) or len(sweeps) < 3 or _smear(started.tracker, sweeps[0]) < _LEAST_SMEAR:
            return started
        was_deskewed = self.is_deskewed
        other = start(sweeps if was_deskewed else [*map(_deskewed, sweeps)], self._new_map(), self._imu, calibration)
        raw, deskewed = (other, started) if was_deskewed else (started, other)
        self._weigh(raw.tracked, deskewed.tracked)
        if self.is_deskewed == was_deskewed:
            return started
        return start([*map(self.resolve, sweeps)], local_map, self._imu, calibration)

    def watch(self, sweep: Sweep, tracker: Tracker, local_map: LocalMap) -> Started | None:
        """Before the tracker takes the sweep. If the answer changes, gives the stretch before it, tracked anew."""
        if not self._is_open(sweep) or not (self._stretch or _smear(tracker, sweep) > _LEAST_SMEAR):
            return None
        self._before = before = self._before or (tracker.belief, tracker.stamp)
        self._stretch.append(sweep)
        if len(self._stretch) < _STRETCH:
            return None

        def track(sweeps: Sequence[Sweep], on: LocalMap) -> Started:
            trial = Tracker(on, self._imu, *before, trusts_imu=tracker.trusts_imu)
            return Started(trial, [*map(trial.step, sweeps)])

        stretch, was_deskewed, scratch = self._stretch, self.is_deskewed, self._new_map()
        self.forget_stretch()
        self._weigh(track(stretch, scratch).tracked, track([*map(_deskewed, stretch)], scratch).tracked)
        return None if self.is_deskewed == was_deskewed else track([*map(self.resolve, stretch[:-1])], local_map)

    def forget_stretch(self) -> None:
        """When the belief that it began from no longer holds."""
        self._stretch, self._before = [], None

    def _is_open(self, sweep: Sweep) -> bool:
        return sweep.stamp_if_deskewed is not None and not self.is_decided

    def _weigh(self, raw: list[Tracked], deskewed: list[Tracked]) -> None:
        pairs = [(a.evidence, b.evidence) for a, b in zip(raw, deskewed, strict=True)]
        leads = [_sharpness(b) - _sharpness(a) if a and b else bool(b) - bool(a) for a, b in pairs if a or b]
        self._lead += sum(leads) / max(len(leads), 1)
        self._trials += 1
        self.is_decided = abs(self._lead) >= _CONVINCING or self._trials == _MOST_TRIALS
        if abs(self._lead) > _SWITCH:
            self.is_deskewed = self._lead > 0
        if self.is_decided:
            log.info("point times: the scans fit better as %s", "deskewed already" if self.is_deskewed else "raw")


def _sharpness(evidence: Evidence) -> float:
    """The log odds that a matched point lies on its plane, plus the log of the information, which thin planes raise."""
    agreeing, matched = evidence.agreement.agreeing.trace(), evidence.agreement.matched.trace()
    odds = (agreeing + 1) / (matched - agreeing + 1)
    return math.log(odds) + float(np.linalg.slogdet(evidence.normal[:6, :6] + np.eye(6))[1]) / 6


def _deskewed(sweep: Sweep) -> Sweep:
    if sweep.stamp_if_deskewed is None:
        return sweep
    return sweep._replace(
        stamp=sweep.stamp_if_deskewed, times=np.zeros_like(sweep.times), span=1e-3, stamp_if_deskewed=None
    )


def _smear(tracker: Tracker, sweep: Sweep) -> float:
    state = tracker.belief.state
    return (math.hypot(*state.velocity) + _TYPICAL_RANGE * math.hypot(*state.extra_rate)) * sweep.span
