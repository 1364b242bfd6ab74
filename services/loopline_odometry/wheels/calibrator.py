"""Compares the wheels with the LiDAR while that constrains the motion, and sets them aside if they do not follow it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.wheels.buffer import WheelBuffer
from loopline_odometry.wheels.fit import LATENCIES, WheelStep, fit_wheels
from loopline_odometry.wheels.model import WheelModel
from loopline_odometry.wheels.thresholds import CALIBRATION, READINGS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp, rotation_log
from loopline_shared.geometry.time import SECOND, to_nanoseconds, to_seconds
from loopline_shared.messages import Wheels

_LATENCIES = (LATENCIES * SECOND).round().astype(np.int64)
_SET_ASIDE = "it was set aside while that lasted"
_FROZEN = f"the wheel speed stayed the same, as if frozen; {_SET_ASIDE}"
_UNRELATED = (
    f"the wheel speed did not follow the LiDAR's, as on another clock, in another frame or with constant slip; "
    f"{_SET_ASIDE}"
)
_UNCOVERED = "no wheel readings came at the scans' times, or they came too seldom; put them on the LiDAR's clock"


class _Place(NamedTuple):
    """The LiDAR's pose half way through a sweep, where it is surest."""

    stamp: int
    pose: Array  # 3 x 4 world_from_lidar


class WheelCalibrator:
    """Holds the readings and the model of one input's wheels. Both outlast a run."""

    def __init__(self) -> None:
        self.readings = WheelBuffer()
        self.model = WheelModel.assumed(None)
        self.is_set_aside = False
        self.faults: dict[str, str] = {}  # warnings, by subject
        self._has_readings = False
        self._first: _Place | None = None  # of the step that is being collected
        self._waiting: deque[tuple[_Place, _Place]] = deque()  # for the readings at the longest latency
        self._steps: deque[WheelStep] = deque(maxlen=CALIBRATION.most_steps)
        self._new_steps = 0
        self._uncovered_steps = 0

    def add(self, wheels: Wheels) -> None:
        self._has_readings = True
        self.readings.add(wheels)

    def forget_motion(self) -> None:
        """Begins another step, since the estimator's world frame has changed."""
        self._first = None

    def watch(self, tracked: TrackedScan) -> None:
        """Takes in a scan's motion, and fits the model again when that is due."""
        if not self._has_readings:
            return
        stamp = tracked.sweep.stamp
        while self._waiting and stamp > self._waiting[0][1].stamp + _LATENCIES[-1] + to_nanoseconds(
            READINGS.longest_gap
        ):
            self._add_step(*self._waiting.popleft())
        self.readings.forget_before(stamp - to_nanoseconds(READINGS.memory))
        if tracked.system is None or tracked.system.free_directions:
            self._first = None
            return
        place = _Place(stamp - to_nanoseconds(tracked.sweep.span / 2), tracked.middle_pose)
        seconds = to_seconds(place.stamp - self._first.stamp) if self._first else math.inf
        if seconds >= CALIBRATION.step_seconds:
            if self._first and seconds < CALIBRATION.longest_step:
                self._waiting.append((self._first, place))
            self._first = place

    @property
    def warnings(self) -> dict[str, str]:
        warnings = dict(self.faults)
        if self.readings.has_frozen:
            warnings["wheels frozen"] = _FROZEN
        elif self._uncovered_steps >= CALIBRATION.fewest_steps and not self._steps:
            warnings["wheel times"] = _UNCOVERED
        if self.is_set_aside:
            return warnings | self._why_set_aside()
        if not self.model.is_fitted:
            return warnings
        if not 1 / CALIBRATION.wrong_scale < self.model.scale < CALIBRATION.wrong_scale:
            warnings["wheel scale"] = (
                "the wheel speed is not in m/s, or the wheels' radius is wrong; its scale was corrected"
                f" by a factor of {self.model.scale:.2g}"
            )
        if abs(self.model.latency) > CALIBRATION.late:
            warnings["wheel clock"] = f"the wheels' clock is {self.model.latency:+.1f} s from the LiDAR's; corrected"
        return warnings

    def _add_step(self, first: _Place, last: _Place) -> None:
        duration = last.stamp - first.stamp
        seconds = to_seconds(duration)
        rotation = rotation_log(first.pose[:, :3].T @ last.pose[:, :3])
        chord = (last.pose[:, 3] - first.pose[:, 3]) @ first.pose[:, :3] @ rotation_exp(rotation / 2)
        velocity = chord / np.sinc(math.hypot(*rotation) / math.tau) / seconds  # an arc is longer than its chord
        if (
            math.hypot(*velocity)
            < CALIBRATION.moving_speed + CALIBRATION.tightest_turn * math.hypot(*rotation) / seconds
        ):
            return
        speeds = self.readings.means(first.stamp + _LATENCIES, duration)
        if np.isnan(speeds).any():
            self._uncovered_steps += 1
            return
        self._steps.append(WheelStep(seconds, velocity, rotation / seconds, speeds))
        self._new_steps += 1
        is_due = self._new_steps >= CALIBRATION.refit_share * len(self._steps)
        if is_due and len(self._steps) >= CALIBRATION.fewest_steps and self._travel() >= CALIBRATION.least_travel:
            self._new_steps = 0
            self._refit()

    def _travel(self) -> float:
        return sum(math.hypot(*step.velocity) * step.seconds for step in self._steps)

    def _refit(self) -> None:
        fit = fit_wheels(self._steps, self.model)
        self.is_set_aside = fit is None or fit.agreeing < CALIBRATION.least_agreeing
        if fit and not self.is_set_aside:
            self.model = fit.model
            is_negative = (self._forward_readings() < 0).mean() > CALIBRATION.backwards_share
            if is_negative and self._travel() > CALIBRATION.backwards_travel:
                self.faults["wheel sign"] = "the wheel speed is negative throughout; its sign was taken from the LiDAR"
        elif len(self._steps) >= CALIBRATION.lasting_steps:
            self.faults |= self._why_set_aside()

    def _why_set_aside(self) -> dict[str, str]:
        readings = self._forward_readings()
        is_frozen = np.isclose(readings, np.median(readings)).mean() > 1 - CALIBRATION.least_agreeing
        return {"wheels frozen": _FROZEN} if is_frozen else {"wheels unrelated": _UNRELATED}

    def _forward_readings(self) -> Array:
        return np.array([step.speeds[len(LATENCIES) // 2, 0] for step in self._steps])
