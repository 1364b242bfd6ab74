"""Tells slip by how far the wheels' velocity is from the filter's (equation W5 of docs/estimator.md)."""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from loopline_odometry.wheels.thresholds import SLIP
from loopline_shared.arrays import Array


class Grip(Enum):
    """What to do with a reading."""

    GRIPS = auto()  # use it
    SLIPS = auto()  # leave it out
    OVERRULES = auto()  # use it, and doubt the filter's velocity instead


class Residual(NamedTuple):
    """The wheels' velocity minus the filter's, over one scan."""

    velocity: Array  # 3, m/s in world axes
    covariance: Array  # 3 x 3: what the filter and the model leave open, without the readings' noise
    directions: Array  # K x 3 unit vectors in world axes, along which it counts
    speed: float  # m/s, by the wheels
    is_slower: bool  # than the filter
    usual_sigma: float  # m/s by which these wheels missed the LiDAR's speed, which covers errors that are not white
    seconds: float

    @property
    def size(self) -> float:
        """Its m/s along those directions."""
        return math.hypot(*self.directions @ self.velocity)


class SlipGate:
    """Judges one run's residuals in turn. A sudden slip shows in one of them, and a slow one in their mean."""

    def __init__(self) -> None:
        self.noise_variance = SLIP.first_noise**2  # (m/s)^2, of one scan's reading
        self.slip_seconds = 0.0  # since the wheels last gripped
        self.slower_seconds = 0.0  # of those, for which they have been slower than the filter without a break
        self._recent: deque[Residual] = deque()
        self._agreeing_seconds = 0.0
        self._jump = 0.0  # m/s, with which a slip began

    def forget(self) -> None:
        """Starts afresh, since the velocity has been set right."""
        self._recent.clear()
        self.slip_seconds = self.slower_seconds = 0.0

    def judge(self, residual: Residual, *, has_accelerometer: bool, is_constant: bool) -> Grip:
        """`is_constant` says that the readings have not changed since the slip began."""
        self._remember(residual)
        slips = self._misses_imu(residual) if has_accelerometer else self._has_jumped(residual)
        self._agreeing_seconds = 0.0 if slips else self._agreeing_seconds + residual.seconds
        if not (slips or self.slip_seconds):
            return Grip.GRIPS
        self.slip_seconds += residual.seconds
        self.slower_seconds = self.slower_seconds + residual.seconds if residual.is_slower else 0.0
        if is_constant and (residual.speed or residual.size > SLIP.creep):
            return Grip.SLIPS
        if self._agreeing_seconds >= (SLIP.window if has_accelerometer else residual.seconds):
            self.slip_seconds = self.slower_seconds = 0.0
            return Grip.GRIPS
        if self.slip_seconds > (SLIP.longest if has_accelerometer else SLIP.longest_without_imu):
            return Grip.OVERRULES
        return Grip.SLIPS

    def _remember(self, residual: Residual) -> None:
        if self._recent and not self.slip_seconds:
            change = residual.directions @ (residual.velocity - self._recent[-1].velocity)
            newest = min(change @ change / (2 * len(change)), SLIP.noise_clip**2 * self._least_variance(residual, 1))
            self.noise_variance += SLIP.noise_smoothing * (newest - self.noise_variance)
        self._recent.append(residual)
        while len(self._recent) > max(round(SLIP.window / residual.seconds), 2):
            self._recent.popleft()

    def _misses_imu(self, residual: Residual) -> bool:
        mean = np.mean([each.velocity for each in self._recent], axis=0)
        gate = SLIP.slower_gate if residual.is_slower else SLIP.faster_gate
        return (
            _mahalanobis(residual, residual.velocity, self._least_variance(residual, 1)) > SLIP.sudden_gate
            or _mahalanobis(residual, mean, self._least_variance(residual, len(self._recent))) > gate
        )

    def _has_jumped(self, residual: Residual) -> bool:
        """Without an accelerometer, only a change of speed that no vehicle makes shows slip."""
        if self.slip_seconds:
            return residual.size > SLIP.remaining_share * self._jump
        self._jump = residual.size
        jump_variance = (SLIP.hardest_acceleration * residual.seconds / SLIP.sudden_gate) ** 2
        variance = self._least_variance(residual, 1) + jump_variance
        return _mahalanobis(residual, residual.velocity, variance) > SLIP.sudden_gate

    def _least_variance(self, residual: Residual, scans: int) -> float:
        """Gives the variance of the mean residual of some scans, were the filter and the model exact."""
        floor = max(SLIP.least_sigma + SLIP.least_sigma_share * residual.speed, residual.usual_sigma)
        return self.noise_variance / scans + floor**2


def _mahalanobis(residual: Residual, velocity: Array, variance: float) -> float:
    """Measures a 3-vector along the residual's directions, against its covariance with a variance added."""
    error = residual.directions @ velocity
    covariance = residual.directions @ residual.covariance @ residual.directions.T + variance * np.eye(len(error))
    return math.sqrt(abs(error @ np.linalg.solve(covariance, error)))
