"""Learns from the updates how much the motion may differ from its prediction (equation 6 of docs/estimator.md)."""

import math
from typing import NamedTuple

from loopline_odometry.filter.state import State
from loopline_odometry.filter.thresholds import ADAPTIVE
from loopline_odometry.imu.buffer import ImuInterval


class Corrections(NamedTuple):
    """The variances, per axis, of what recent updates changed in one scan."""

    rate: float  # (rad/s)^2
    velocity: float  # (m/s)^2

    def after(self, predicted: State, updated: State) -> "Corrections":
        """Takes in one more update (equation 6)."""
        return Corrections(
            _smoothed(self.rate, math.dist(predicted.rate_correction.tolist(), updated.rate_correction.tolist())),
            _smoothed(self.velocity, math.dist(predicted.velocity.tolist(), updated.velocity.tolist())),
        )


class AdaptiveNoise(NamedTuple):
    """The part of the process noise that is learnt from the updates, kept apart for the two ways of predicting."""

    with_imu: Corrections = Corrections(0.0, 0.0)
    without_imu: Corrections = Corrections(ADAPTIVE.first_change**2, ADAPTIVE.first_change**2)

    @classmethod
    def none(cls) -> "AdaptiveNoise":
        return cls(Corrections(0.0, 0.0), Corrections(0.0, 0.0))

    def after(self, predicted: State, updated: State, imu: ImuInterval) -> "AdaptiveNoise":
        """Takes in one more update, whose prediction used `imu`."""
        if imu.is_complete:
            return AdaptiveNoise(self.with_imu.after(predicted, updated), self.without_imu)
        return AdaptiveNoise(self.with_imu, self.without_imu.after(predicted, updated))

    def variances(self, imu: ImuInterval) -> tuple[float, float]:
        """Gives those of the rate and the velocity. Without its sensor, one is of the change from scan to scan."""
        rate, velocity = self.with_imu
        rate, velocity = ADAPTIVE.adaptive_share * rate, ADAPTIVE.adaptive_share * velocity
        if imu.rates is None:
            rate = self.without_imu.rate + ADAPTIVE.least_rate_change**2
        if imu.forces is None:
            velocity = self.without_imu.velocity + ADAPTIVE.least_velocity_change**2
        return rate, velocity


def _smoothed(variance: float, correction: float) -> float:
    newest = min(correction**2 / 3, ADAPTIVE.largest_correction)
    return variance + (ADAPTIVE.rise if newest > variance else ADAPTIVE.fall) * (newest - variance)
