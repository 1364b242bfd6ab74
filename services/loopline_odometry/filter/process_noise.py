"""How much the motion may differ from its prediction (equations 5 and 6 of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import State, tangent_projector
from loopline_odometry.filter.thresholds import NOISE
from loopline_odometry.imu.buffer import ImuInterval
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY

_IDENTITY = np.eye(3)


class Corrections(NamedTuple):
    """The variances, per axis, of what recent updates changed in one scan."""

    rate: float  # (rad/s)^2
    velocity: float  # (m/s)^2

    def after(self, predicted: State, updated: State) -> "Corrections":
        """Takes in one more update (equation 6)."""
        return Corrections(
            _smoothed(self.rate, math.dist(predicted.rate_correction, updated.rate_correction)),
            _smoothed(self.velocity, math.dist(predicted.velocity, updated.velocity)),
        )


class AdaptiveNoise(NamedTuple):
    """The part of the process noise that is learnt from the updates, kept apart for the two ways of predicting."""

    with_imu: Corrections = Corrections(0.0, 0.0)
    without_imu: Corrections = Corrections(NOISE.first_change**2, NOISE.first_change**2)

    @classmethod
    def none(cls) -> "AdaptiveNoise":
        return cls(Corrections(0.0, 0.0), Corrections(0.0, 0.0))

    def after(self, predicted: State, updated: State, imu: ImuInterval) -> "AdaptiveNoise":
        """Takes in one more update, whose prediction used `imu`."""
        if imu.is_complete:
            return self._replace(with_imu=self.with_imu.after(predicted, updated))
        return self._replace(without_imu=self.without_imu.after(predicted, updated))

    @property
    def free_rate_variance(self) -> float:
        """The variance of the rate's change from one scan to the next, when there is no gyro."""
        return self.without_imu.rate + NOISE.least_rate_change**2

    @property
    def free_velocity_variance(self) -> float:
        """The variance of the velocity's change from one scan to the next, when there is no accelerometer."""
        return self.without_imu.velocity + NOISE.least_velocity_change**2


def with_noise_before(covariance: Array, imu: ImuInterval, seconds: float, adaptive: AdaptiveNoise) -> Array:
    """Copies a SIZE x SIZE covariance with the noise that goes in before the transition.

    That noise acts through the whole interval, so the sweep's own distortion can reveal it.
    """
    covariance = covariance.copy()
    diagonal = covariance.reshape(-1)[:: len(covariance) + 1]
    if imu.rates is None:
        diagonal[s.RATE_CORRECTION] += adaptive.free_rate_variance
    else:
        covariance[s.RATE_CORRECTION] = covariance[:, s.RATE_CORRECTION] = 0
        angle_variance = _sampling_variance(imu.times, imu.rates, seconds) + NOISE.gyro**2 * seconds
        scale_variance = NOISE.gyro_scale_error**2 * (imu.rates[-1] @ imu.rates[-1])
        learnt_variance = NOISE.adaptive_share * adaptive.with_imu.rate
        diagonal[s.RATE_CORRECTION] = angle_variance / seconds**2 + scale_variance + learnt_variance
    if imu.forces is None:
        diagonal[s.VELOCITY] += adaptive.free_velocity_variance
    return covariance


def add_noise_after(covariance: Array, state: State, imu: ImuInterval, seconds: float, adaptive: AdaptiveNoise) -> None:
    """Adds the accelerometer's noise and the random walks to a SIZE x SIZE covariance, after the transition."""
    metres = math.sqrt(state.velocity @ state.velocity) * seconds
    added = np.zeros(len(covariance))
    if imu.forces is None:
        added[s.POSITION] = (NOISE.unsteadiness * seconds) ** 2 * adaptive.free_velocity_variance
    else:
        variance = _sampling_variance(imu.times, imu.forces, seconds) + NOISE.accelerometer**2 * seconds
        variance += NOISE.adaptive_share * adaptive.with_imu.velocity
        added[s.VELOCITY] = variance
        added[s.POSITION] = variance * seconds**2 / 3
        cross_covariance = variance * seconds / 2 * _IDENTITY
        covariance[s.POSITION, s.VELOCITY] += cross_covariance
        covariance[s.VELOCITY, s.POSITION] += cross_covariance
    if imu.rates is None:
        added[s.ATTITUDE] = (NOISE.unsteadiness * seconds) ** 2 * adaptive.free_rate_variance
    added[s.GYRO_BIAS] = NOISE.gyro_bias_walk**2 * seconds
    added[s.ACCEL_BIAS] = NOISE.accelerometer_bias_walk**2 * seconds
    # A part of the state that has no variance is held fixed, and must stay so.
    if covariance[s.TIME_OFFSET, s.TIME_OFFSET] > 0:
        added[s.TIME_OFFSET] = NOISE.time_offset_walk**2 * seconds
    covariance.reshape(-1)[:: len(covariance) + 1] += added
    tilt_variance = (NOISE.map_tilt_walk * GRAVITY) ** 2 * metres
    covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] += tilt_variance * tangent_projector(state.gravity)


def _smoothed(variance: float, correction: float) -> float:
    newest = min(correction**2 / 3, NOISE.largest_correction)
    return variance + (NOISE.rise if newest > variance else NOISE.fall) * (newest - variance)


def _sampling_variance(times: Array, values: Array, seconds: float) -> float:
    """Estimates the variance, per axis, of the integral of N x 3 readings from how far neighbouring ones differ.

    That covers noise, vibration and too slow a rate alike.
    """
    if len(times) < 2:
        return NOISE.single_sample_variance * seconds**2
    differences = values[1:] - values[:-1]
    spacing = float(times[-1] - times[0]) / len(differences)
    squares = float(np.vdot(differences, differences))
    return NOISE.sample_error_share * squares / (3 * len(differences)) * seconds * spacing
