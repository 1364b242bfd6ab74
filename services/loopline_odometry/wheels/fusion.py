"""Updates the filter by the wheels, along the directions that a scan leaves free (equations W3 and W4)."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.tracker import Aided
from loopline_odometry.initialization.thresholds import START
from loopline_odometry.wheels import model as m
from loopline_odometry.wheels.calibrator import WheelCalibrator
from loopline_odometry.wheels.corrections import MotionError, WheelCorrections
from loopline_odometry.wheels.drift import WheelDrift
from loopline_odometry.wheels.model import WheelModel, along_and_across, design_matrix
from loopline_odometry.wheels.slip import Grip, Residual, SlipGate
from loopline_odometry.wheels.thresholds import CALIBRATION, FUSION, SLIP
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp, rotation_log, skew
from loopline_shared.geometry.time import to_nanoseconds, to_seconds

_AXIS_ERROR = slice(s.SIZE, s.SIZE + 3)  # the error of the model's forward axis, after the state's own
_UNFITTED = (
    "the scene left a direction free before the wheels could be compared with the LiDAR; their speed was taken as "
    "m/s, and the distance there is only as good as that"
)
_GUESSED = "the wheels were turning before the LiDAR showed any motion; the {}'s x axis was taken to point forwards"
_SLIPPED = "the wheels slipped or were frozen where the scene left a direction free; those readings were left out"


@dataclass
class _Interval:
    """The LiDAR's motion between two scans, until the readings for it have come."""

    start: int
    end: int
    rotation: Array  # 3 x 3 world_from_lidar, half way
    rate: Array  # 3, rad/s in the LiDAR frame
    velocity_offset: Array  # 3, m/s in world axes: its mean velocity minus the velocity of the newest state


class WheelFusion:
    """Aids one run's tracker. While a scan constrains the motion, it changes nothing."""

    def __init__(self, wheels: WheelCalibrator, *, knows_velocity: bool) -> None:
        """`knows_velocity` is false if the run began where the scene left a direction free."""
        self._wheels = wheels
        self._knows_velocity = knows_velocity
        self._gate = SlipGate()
        self._corrections = WheelCorrections()
        self._drift: WheelDrift | None = None
        self._intervals: deque[_Interval] = deque()
        self._model = wheels.model  # held while the covariance has its error
        self._unaided_seconds = 0.0 if knows_velocity else START.seconds  # since anything measured the velocity
        self._last_read = -(2**62)  # the end of the newest interval that had readings

    def least_information(self, stamp: int) -> float:
        latest = stamp + to_nanoseconds(self._wheels.model.latency - FUSION.longest_wait)
        return (
            FUSION.faint_information if self._wheels.readings.reaches(latest) and not self._wheels.is_set_aside else 0
        )

    def update(
        self, before: State, prediction: Prediction, belief: Belief, free: list[Array], span: tuple[int, int]
    ) -> Aided:
        self._unaided_seconds = self._unaided_seconds + to_seconds(span[1] - span[0]) if free else 0.0
        if not (free and self.least_information(span[1])):
            self._knows_velocity |= not free
            self._intervals.clear()
            self._gate.forget()
            self._corrections.forget()
            self._drift = self._drift if free else None
            unaided = Belief(belief.state, belief.covariance[: s.SIZE, : s.SIZE])
            return Aided(unaided, self._shortfall(unaided, free))
        belief = _with_bias_walk(self._with_axis_error(belief), np.array(free), to_seconds(span[1] - span[0]))
        self._queue(before, prediction.state, belief.state, span)
        latency, has_accelerometer = to_nanoseconds(self._model.latency), prediction.imu.forces is not None
        while self._intervals and self._wheels.readings.reaches(self._intervals[0].end + latency):
            interval = self._intervals.popleft()
            speeds = self._wheels.readings.means(np.array([interval.start + latency]), interval.end - interval.start)[0]
            if not np.isnan(speeds).any():
                self._last_read = interval.end
                belief = self._fuse(belief, interval, speeds, np.array(free), has_accelerometer)
        is_read = to_seconds(span[1] - self._last_read) < FUSION.longest_wait
        is_checked = has_accelerometer and self._model.is_fitted  # else slow slip or a wrong scale would go unseen
        is_sound = is_read and is_checked and self._gate.slip_seconds < SLIP.bridged
        return Aided(belief, self._shortfall(belief, free), is_sound)

    def _shortfall(self, belief: Belief, free: list[Array]) -> Array | None:
        if not self._drift:
            return None
        return self._drift.shortfall(self._model, np.array(free), belief.covariance[s.POSITION, s.POSITION])

    def _with_axis_error(self, belief: Belief) -> Belief:
        """Keeps the error of the forward axis in the covariance, where it is considered but never corrected."""
        if len(belief.covariance) == s.SIZE or self._model.is_fitted != self._wheels.model.is_fitted:
            return self._adopt(self._wheels.model, belief)
        covariance = belief.covariance.copy()
        covariance[_AXIS_ERROR, _AXIS_ERROR] = self._model.covariance[m.FORWARD, m.FORWARD]
        return Belief(belief.state, covariance)

    def _adopt(self, model: WheelModel, belief: Belief) -> Belief:
        self._model = model
        own, forward = belief.covariance[: s.SIZE, : s.SIZE], model.covariance[m.FORWARD, m.FORWARD]
        covariance = np.pad(own, (0, len(forward)))
        covariance[_AXIS_ERROR, _AXIS_ERROR] = forward
        return Belief(belief.state, covariance)

    def _queue(self, before: State, predicted: State, updated: State, span: tuple[int, int]) -> None:
        seconds, first = to_seconds(span[1] - span[0]), before.world_from_lidar
        for interval in self._intervals:
            interval.velocity_offset = interval.velocity_offset - (predicted.velocity - before.velocity)
        rotation = rotation_log(first[:3, :3].T @ updated.world_from_lidar[:3, :3])
        velocity = (predicted.world_from_lidar[:3, 3] - first[:3, 3]) / seconds
        middle = first[:3, :3] @ rotation_exp(rotation / 2)
        self._intervals.append(_Interval(*span, middle, rotation / seconds, velocity - predicted.velocity))
        while to_seconds(span[1] - self._intervals[0].end) > FUSION.longest_wait:
            self._intervals.popleft()

    def _fuse(self, belief: Belief, interval: _Interval, speeds: Array, free: Array, has_accelerometer: bool) -> Belief:
        """Takes in the mean reading (2) of one interval, along K x 3 directions in world axes."""
        if not self._model.scale and abs(speeds[0]) > CALIBRATION.moving_speed:
            forward = self._guess_forward(belief.state, interval, speeds[0], free, has_accelerometer)
            if forward is None:
                return belief
            self._wheels.model = WheelModel.assumed(forward)
            belief = self._adopt(self._wheels.model, belief)

        design = interval.rotation @ design_matrix(speeds, interval.rate)
        by_wheels = design @ self._model.parameters
        jacobian = np.zeros((3, _AXIS_ERROR.stop))  # equation W3
        jacobian[:, s.VELOCITY], jacobian[:, s.ATTITUDE] = np.eye(3), skew(by_wheels)
        jacobian[:, _AXIS_ERROR] = -design[:, m.FORWARD]
        rest, speed = slice(m.FORWARD.stop, None), math.hypot(*by_wheels)
        noise = design[:, rest] @ self._model.covariance[rest, rest] @ design[:, rest].T
        noise += along_and_across(by_wheels / (speed or 1.0), 0.0, FUSION.side_slip * speed)
        by_filter = belief.state.velocity + interval.velocity_offset
        residual = Residual(
            velocity=by_wheels - by_filter,
            covariance=jacobian @ belief.covariance @ jacobian.T + noise,
            directions=free,
            speed=math.hypot(*design[:, : m.LEFT.stop] @ self._model.parameters[: m.LEFT.stop]),
            is_slower=bool(free @ (by_wheels - by_filter) @ (free @ by_filter) < 0),
            usual_sigma=self._model.sigma,
            seconds=to_seconds(interval.end - interval.start),
        )

        grip = self._judge(residual, interval, has_accelerometer)
        onto_free, self._drift = free.T @ free, self._drift or WheelDrift()
        self._drift.advance(onto_free @ belief.state.velocity * residual.seconds)
        if error := self._own_error(grip, residual, interval.end):
            belief = _doubted(belief, error._replace(velocity=onto_free @ residual.velocity))
            self._drift.widen(np.outer(error.position, error.position))
            self._gate.forget()
        elif grip is Grip.SLIPS:
            return belief
        self._knows_velocity, self._unaided_seconds = True, 0.0
        walk = max(FUSION.walk + FUSION.walk_per_speed * speed, self._model.sigma) if has_accelerometer else FUSION.walk
        self._drift.widen(walk**2 * residual.seconds * onto_free)
        noise += (self._gate.noise_variance + walk**2 / residual.seconds) * np.eye(3)
        updated = _updated(belief, free @ jacobian, free @ residual.velocity, free @ noise @ free.T)
        self._corrections.add(interval.end, belief.state, updated.state)
        return updated

    def _own_error(self, grip: Grip, residual: Residual, stamp: int) -> MotionError | None:
        """Gives the filter's error, if the residual is that and not the wheels'."""
        if grip is Grip.OVERRULES:
            velocity = residual.directions.T @ residual.directions @ residual.velocity
            return MotionError(velocity * self._unaided_seconds, velocity, velocity / SLIP.longest)
        # Wheels may spin for long, but they are slower than the vehicle only while it brakes.
        is_suspect = residual.speed > 0 and SLIP.lasting < self._gate.slower_seconds < SLIP.lasting + SLIP.window
        return self._corrections.explaining(residual, stamp) if is_suspect else None

    def _judge(self, residual: Residual, interval: _Interval, has_accelerometer: bool) -> Grip:
        if not self._knows_velocity:
            return Grip.OVERRULES
        since = interval.start - to_nanoseconds(self._gate.slip_seconds - self._model.latency)
        is_constant = self._gate.slip_seconds > 0 and self._wheels.readings.is_constant_since(since)
        grip = self._gate.judge(residual, has_accelerometer=has_accelerometer, is_constant=is_constant)
        if self._gate.slip_seconds > SLIP.lasting:
            self._wheels.faults["wheel slip"] = _SLIPPED
        return grip

    def _guess_forward(
        self, state: State, interval: _Interval, speed: float, free: Array, has_accelerometer: bool
    ) -> Array | None:
        """Gives a unit vector in the LiDAR frame for wheels that have not been fitted, if anything suggests one."""
        self._wheels.faults["wheels unfitted"] = _UNFITTED
        along_free = interval.rotation.T @ free.T @ free
        velocity = along_free @ (state.velocity + interval.velocity_offset)
        if self._knows_velocity and has_accelerometer:
            size = math.hypot(*velocity)
            return velocity / math.copysign(size, speed) if size > CALIBRATION.moving_speed else None
        for sensor, axis in (("IMU", state.imu_from_lidar[0, :3]), ("LiDAR", np.eye(3)[0])):
            forward = along_free @ interval.rotation @ axis
            if (size := math.hypot(*forward)) > FUSION.least_alignment:
                self._wheels.faults["wheel direction"] = _GUESSED.format(sensor if has_accelerometer else "LiDAR")
                return forward / size
        return None


def _with_bias_walk(belief: Belief, free: Array, seconds: float) -> Belief:
    """Doubts the accelerometer along K x 3 directions. Trusted too far, it would make wheels that grip seem to slip."""
    covariance, in_imu = belief.covariance.copy(), free @ belief.state.rotation
    covariance[s.ACCEL_BIAS, s.ACCEL_BIAS] += FUSION.bias_walk**2 * seconds * in_imu.T @ in_imu
    return Belief(belief.state, covariance)


def _doubted(belief: Belief, error: MotionError) -> Belief:
    """Widens the covariance so that the wheels take out an error. The position stays, since it must not jump."""
    covariance, bias = belief.covariance.copy(), error.acceleration @ belief.state.rotation
    covariance[s.VELOCITY, s.VELOCITY] += np.outer(error.velocity, error.velocity) * FUSION.overruling_factor**2
    covariance[s.ACCEL_BIAS, s.ACCEL_BIAS] += np.outer(bias, bias)
    return Belief(belief.state, covariance)


def _updated(belief: Belief, jacobian: Array, residual: Array, noise: Array) -> Belief:
    """Gives the Schmidt update (equation W4) for K residuals, with their K x N Jacobian and K x K covariance."""
    cross_covariance = belief.covariance @ jacobian.T
    gain = np.linalg.solve(jacobian @ cross_covariance + noise, cross_covariance.T).T
    covariance = belief.covariance - gain @ cross_covariance.T
    covariance[_AXIS_ERROR, _AXIS_ERROR] = belief.covariance[_AXIS_ERROR, _AXIS_ERROR]
    return Belief(belief.state.corrected(gain @ residual), (covariance + covariance.T) / 2)
