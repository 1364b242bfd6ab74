"""How much the motion may differ from what was predicted."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import State, across
from loopline_odometry.imu.buffer import ImuInterval
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY

# Densities, per root second. They are floors: what the samples themselves show is added, so no data sheet is needed.
_GYRO_NOISE, _ACCEL_NOISE = 2e-4, 5e-3
_GYRO_BIAS_WALK, _ACCEL_BIAS_WALK = 5e-5, 1e-3
_CLOCK_WALK = 1e-4  # two free-running clocks part by some tens of microseconds a second
_GYRO_SCALE_ERROR = 0.003
# Per root metre. Gravity is held in the map's frame, whose tilt drifts.
_MAP_TILT_WALK, _AIM_WALK = 5e-5, 1e-5
_UNEVENNESS = 0.1  # without an IMU, how far from steady the motion within one interval is
_LEAST_RATE_CHANGE, _LEAST_VELOCITY_CHANGE = 0.03, 0.1  # without an IMU, from one scan to the next
_ROUGH_SHARE = 0.3  # of the difference between neighbouring samples, the share that is error
_LEARNT_SHARE = 0.3  # of the surprises with an IMU. Well below 1, so that the noise cannot feed on itself
_RISE, _FALL = 0.3, 0.1
_EYE = np.eye(3)


class Corrections(NamedTuple):
    """Variances, per axis, of recent corrections to the turn rate and the velocity over one scan."""

    rate: float
    velocity: float

    def after(self, predicted: State, found: State) -> "Corrections":
        """Rises quickly and falls slowly."""
        seen = (
            math.dist(predicted.rate_correction, found.rate_correction),
            math.dist(predicted.velocity, found.velocity),
        )
        pairs = zip(self, (min(change**2 / 3, 9.0) for change in seen), strict=True)
        return Corrections(*(old + (_RISE if new > old else _FALL) * (new - old) for old, new in pairs))


class AdaptiveNoise(NamedTuple):
    with_imu: Corrections = Corrections(0.0, 0.0)
    without_imu: Corrections = Corrections(0.3**2, 0.3**2)

    @classmethod
    def none(cls) -> "AdaptiveNoise":
        return cls(Corrections(0.0, 0.0), Corrections(0.0, 0.0))


def driving_noise(covariance: Array, readings: ImuInterval, seconds: float, adaptive_noise: AdaptiveNoise) -> Array:
    """Acts through the whole interval, so the sweep's own distortion can reveal it. Goes in before the transition."""
    covariance = covariance.copy()
    diagonal = covariance.reshape(-1)[:: s.SIZE + 1]
    if readings.rates is None:
        diagonal[s.RATE_CORRECTION] += _free_rate_variance(adaptive_noise)
    else:
        covariance[s.RATE_CORRECTION] = covariance[:, s.RATE_CORRECTION] = 0
        variance = _sampling_variance(readings.times, readings.rates, seconds) + _GYRO_NOISE**2 * seconds
        scale = _GYRO_SCALE_ERROR**2 * (readings.rates[-1] @ readings.rates[-1])
        diagonal[s.RATE_CORRECTION] = variance / seconds**2 + scale + _LEARNT_SHARE * adaptive_noise.with_imu.rate
    if readings.forces is None:
        diagonal[s.VELOCITY] += _free_velocity_variance(adaptive_noise)
    return covariance


def add_slow_noise(
    covariance: Array, state: State, readings: ImuInterval, seconds: float, adaptive_noise: AdaptiveNoise
) -> None:
    metres = math.sqrt(state.velocity @ state.velocity) * seconds
    added = np.zeros(s.SIZE)
    if readings.forces is None:
        added[s.POSITION] = (_UNEVENNESS * seconds) ** 2 * _free_velocity_variance(adaptive_noise)
    else:
        variance = _sampling_variance(readings.times, readings.forces, seconds) + _ACCEL_NOISE**2 * seconds
        variance += _LEARNT_SHARE * adaptive_noise.with_imu.velocity
        added[s.VELOCITY], added[s.POSITION] = variance, variance * seconds**2 / 3
        shared = variance * seconds / 2 * _EYE
        covariance[s.POSITION, s.VELOCITY] += shared
        covariance[s.VELOCITY, s.POSITION] += shared
    if readings.rates is None:
        added[s.ATTITUDE] = (_UNEVENNESS * seconds) ** 2 * _free_rate_variance(adaptive_noise)
    added[s.GYRO_BIAS], added[s.ACCEL_BIAS] = _GYRO_BIAS_WALK**2 * seconds, _ACCEL_BIAS_WALK**2 * seconds
    added[s.BEAM_INTRINSICS] = (
        _AIM_WALK**2 * metres * (covariance[s.BEAM_INTRINSICS.start, s.BEAM_INTRINSICS.start] > 0)
    )  # unless it is held fixed
    added[s.TIME_OFFSET] = _CLOCK_WALK**2 * seconds * (covariance[s.TIME_OFFSET, s.TIME_OFFSET] > 0)
    covariance.reshape(-1)[:: s.SIZE + 1] += added
    covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] += (_MAP_TILT_WALK * GRAVITY) ** 2 * metres * across(state.gravity)


def _free_rate_variance(adaptive_noise: AdaptiveNoise) -> float:
    return adaptive_noise.without_imu.rate + _LEAST_RATE_CHANGE**2


def _free_velocity_variance(adaptive_noise: AdaptiveNoise) -> float:
    return adaptive_noise.without_imu.velocity + _LEAST_VELOCITY_CHANGE**2


def _sampling_variance(times: Array, values: Array, seconds: float) -> float:
    """Of the integral, per axis, from how far neighbouring samples differ: noise, vibration and too slow a rate."""
    if len(times) < 2:
        return 0.01 * seconds**2
    jumps = values[1:] - values[:-1]
    spacing = float(times[-1] - times[0]) / len(jumps)
    return _ROUGH_SHARE * float(np.vdot(jumps, jumps)) / (3 * len(jumps)) * seconds * spacing
