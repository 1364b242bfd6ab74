"""Carries the state and its covariance to the end of the next sweep, with or without an IMU."""

from dataclasses import dataclass, replace

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.imu_buffer import Readings
from loopline_odometry.kernels.deskew import sweep_poses
from loopline_odometry.kernels.strapdown import integrate, look_back
from loopline_odometry.state import State
from loopline_shared.arrays import Array
from loopline_shared.geometry import GRAVITY, skew
from loopline_shared.tune import T

_KNOTS = np.linspace(-1, 0, 25)
_EYE = np.eye(3)

# Noise densities, per root second. They are floors: what the samples themselves show is added.
_GYRO_NOISE = T("gn", 2e-4)
_ACCEL_NOISE = T("an", 5e-3)
_GYRO_BIAS_WALK = T("gw", 5e-5)
_ACCEL_BIAS_WALK = T("aw", 1e-3)
_SCALE_ERROR = T("scale", 0.003)
_MAP_TILT_WALK = T("tilt", 5e-5)  # radians per root metre: gravity is held in the map's frame, and that drifts
_ELEVATION_WALK = T("ew", 1e-5)


@dataclass(frozen=True, slots=True)
class Agility:
    """How fast the rig's motion changes, per second, as far as no IMU tells."""

    turn: float = 3.0
    speed: float = 3.0


@dataclass(frozen=True, slots=True)
class Prediction:
    state: State
    covariance: Array
    span: float  # seconds of the sweep
    relative: Array  # the path over the sweep, from look_back
    end_rate: Array  # in the IMU frame
    has_gyro: bool
    has_accelerometer: bool

    def poses(self, state: State) -> Array:
        """world_from_lidar through the sweep, were `state` the one at its end."""
        extra_rate = state.extra_rate - self.state.extra_rate
        if self.has_gyro:
            extra_rate = extra_rate - (state.gyro_bias - self.state.gyro_bias)
        lead = state.time_offset - self.state.time_offset
        turn = state.rotation
        if abs(lead) > 1e-7:
            from loopline_shared.geometry import rotation_exp
            turn = turn @ rotation_exp(self.end_rate * lead)
        position = state.position + state.velocity * lead
        return sweep_poses(
            _KNOTS * self.span, self.relative, turn, position, state.velocity, extra_rate, state.imu_from_lidar
        )


def predict(
    state: State, covariance: Array, readings: Readings, seconds: float, span: float, agility: Agility
) -> Prediction:
    times, none = readings.times, np.zeros((len(readings.times), 3))
    if readings.rates is None:
        rates = none + state.extra_rate
    else:
        rates, state = readings.rates - state.gyro_bias, replace(state, extra_rate=np.zeros(3))
    forces = none if readings.forces is None else readings.forces - state.accel_bias
    gravity = none[0] if readings.forces is None else state.gravity

    clock, path, gained = integrate(state.rotation, times, forces, rates, seconds)
    moved = replace(
        state,
        rotation=path[-1, :, :3].copy(),
        position=state.position + (state.velocity + gravity * seconds / 2) * seconds + path[-1, :, 3],
        velocity=state.velocity + gravity * seconds + gained,
    )
    covariance = _with_driving_noise(covariance, readings, rates, seconds, agility)
    transition = _transition(readings, path, gained, seconds)
    covariance = transition @ covariance @ transition.T
    _add_slow_noise(covariance, moved, readings, seconds, agility)
    relative = look_back(clock, path, gained, gravity, _KNOTS * span)
    end_rate = rates[min(int(times.searchsorted(seconds)), len(times) - 1)]
    return Prediction(moved, covariance, span, relative, end_rate, readings.rates is not None, readings.forces is not None)


def _transition(readings: Readings, path: Array, gained: Array, seconds: float) -> Array:
    turned = path[:, :, :3].sum(axis=0) * (seconds / len(path))  # the attitude's integral
    transition = np.eye(s.SIZE)
    transition[s.POSITION, s.VELOCITY] = seconds * _EYE
    transition[s.ATTITUDE, s.EXTRA_RATE] = turned
    if readings.forces is not None:
        transition[s.VELOCITY, s.ATTITUDE] = -skew(gained)
        transition[s.POSITION, s.ATTITUDE] = -skew(path[-1, :, 3])
        transition[s.VELOCITY, s.EXTRA_RATE] = -skew(gained) @ turned / 2
        transition[s.VELOCITY, s.ACCEL_BIAS] = -turned
        transition[s.POSITION, s.ACCEL_BIAS] = -turned * (seconds / 2)
        transition[s.VELOCITY, s.GRAVITY_VECTOR] = seconds * _EYE
        transition[s.POSITION, s.GRAVITY_VECTOR] = seconds**2 / 2 * _EYE
    if readings.rates is not None:
        transition[:9, s.GYRO_BIAS] = -transition[:9, s.EXTRA_RATE]
    return transition


def _with_driving_noise(covariance: Array, readings: Readings, rates: Array, seconds: float, agility: Agility) -> Array:
    """Noise that acts through the whole interval, so that the sweep's own distortion can reveal it."""
    covariance = covariance.copy()
    diagonal = covariance.reshape(-1)[:: s.SIZE + 1]
    if readings.rates is None:
        diagonal[s.EXTRA_RATE] += (agility.turn * seconds) ** 2
    else:
        covariance[s.EXTRA_RATE] = covariance[:, s.EXTRA_RATE] = 0
        variance = _integration_variance(readings.times, rates, seconds) + _GYRO_NOISE**2 * seconds
        diagonal[s.EXTRA_RATE] = variance / seconds**2 + _SCALE_ERROR**2 * (rates[-1] @ rates[-1])
    if readings.forces is None:
        diagonal[s.VELOCITY] += (agility.speed * seconds) ** 2
    return covariance


_SLACK_R = T("slackr", 0.1)
_SLACK_P = T("slackp", 0.1)
_JIT_R = T("jitr", 0.0)
_JIT_P = T("jitp", 0.0)
_ROUGH = T("rough", 0.3)

def _add_slow_noise(covariance: Array, state: State, readings: Readings, seconds: float, agility: Agility) -> None:
    diagonal = covariance.reshape(-1)[:: s.SIZE + 1]
    if readings.forces is None:
        diagonal[s.POSITION] += (_SLACK_P * agility.speed * seconds**2) ** 2
    else:
        variance = _integration_variance(readings.times, readings.forces, seconds) + _ACCEL_NOISE**2 * seconds
        diagonal[s.VELOCITY] += variance
        diagonal[s.POSITION] += variance * seconds**2 / 3
        for block in ((s.POSITION, s.VELOCITY), (s.VELOCITY, s.POSITION)):
            covariance[block] += variance * seconds / 2 * _EYE
    if readings.rates is None:
        diagonal[s.ATTITUDE] += (_SLACK_R * agility.turn * seconds**2) ** 2
    diagonal[s.GYRO_BIAS] += _GYRO_BIAS_WALK**2 * seconds
    diagonal[s.ACCEL_BIAS] += _ACCEL_BIAS_WALK**2 * seconds
    metres = np.sqrt(state.velocity @ state.velocity) * seconds
    diagonal[s.ELEVATION] += _ELEVATION_WALK**2 * metres
    diagonal[s.POSITION] += _JIT_P**2 * metres
    diagonal[s.ATTITUDE] += _JIT_R**2 * metres
    across = GRAVITY**2 * _EYE - np.outer(state.gravity, state.gravity)
    covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] += _MAP_TILT_WALK**2 * metres * across


def _integration_variance(times: Array, values: Array, seconds: float) -> float:
    """Of the integral, per axis, from how far neighbouring samples differ: noise, vibration and too slow a rate."""
    if len(times) < 2:
        return float(0.01 * seconds**2)
    jumps = values[1:] - values[:-1]
    return _ROUGH * float(np.vdot(jumps, jumps)) / (3 * len(jumps)) * seconds * (times[-1] - times[0]) / len(jumps)
