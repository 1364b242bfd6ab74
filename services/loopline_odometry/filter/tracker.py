"""One unbroken stretch of filtering: predict, update, add to the map."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import iekf
from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import Prediction, predict, propagate
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.recovery import recover
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import NO_IMU, ImuBuffer, ImuInterval
from loopline_odometry.local_map.interface import LinearSystem, LocalMap
from loopline_odometry.preprocessing.sweep import FEWEST_POINTS, PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, rotation_log
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.messages import Tracking

_SUSPECT_SCORE = 0.8  # of the usual one
_SUSPECT_FIT, _WRONG_FIT = 0.45, 0.25
_WILD = 0.1  # radians of doubt in the predicted attitude, from which every other motion is tried
_LEAST_SHARE = 0.05  # of points that must agree with the map
_SURE = 0.15  # m/s of doubt in the velocity, within which the IMU's prediction is taken at its word
_FEWEST_MISSING, _MOST_MISSING = 1.7, 12.0  # scan intervals that a long step may have taken
_STEADY_RATE = 0.08  # rad/s; in a faster turn, a real rig's errors of calibration make walls seem to move
_QUEUE_SPEED = 4.0  # m/s; any faster, and the traffic around is too fast to stay on its planes
_OVERRULING_FIT = 0.6  # that another motion needs to overrule a sure IMU; dust fits anywhere, but worse
_LAST_ROW = np.array([[0.0, 0.0, 0.0, 1.0]])


class TrackedScan(NamedTuple):
    sweep: Sweep
    placed: PlacedSweep
    world_from_lidar: Array
    middle_pose: Array  # 3 x 4 world_from_lidar, half way through the sweep
    pose_covariance: Array
    belief: Belief
    tracking: Tracking
    readings: ImuInterval  # what the IMU gave, whether or not it was trusted
    seconds: float
    system: LinearSystem | None
    fit: float  # the evidence's worst fit; 0 without any
    background_shift: float  # sigmas by which distant surfaces miss their planes in one direction

    @property
    def position_sigma(self) -> float:
        """Metres, against the local map."""
        return math.sqrt(max(self.pose_covariance[3:, 3:].trace(), 0.0))


class Tracker:
    def __init__(self, local_map: LocalMap, imu: ImuBuffer, belief: Belief, stamp: int, *, trusts_imu: bool) -> None:
        self._map, self._imu = local_map, imu
        self.belief, self.trusts_imu = belief, trusts_imu
        self.adaptive_noise, self.solver = AdaptiveNoise(), iekf.Filter()
        self._imu_stamp = stamp + to_nanoseconds(belief.state.time_offset)  # the state lives on the IMU's clock
        self._earlier = belief.state
        self._usual_score = self._fit = 0.0
        self._odometer = 0.0
        self._has_map = False
        local_map.clear()

    def step(self, sweep: Sweep) -> TrackedScan:
        before = self.belief
        end = max(sweep.stamp + to_nanoseconds(before.state.time_offset), self._imu_stamp + 100_000)
        seconds, readings = to_seconds(end - self._imu_stamp), self._imu.between(self._imu_stamp, end)
        prediction = predict(before, readings if self.trusts_imu else NO_IMU, seconds, sweep.span, self.adaptive_noise)

        update, is_blind = None, len(sweep.points) < FEWEST_POINTS
        if not is_blind:
            self._map.begin(sweep)
            update = self._register(prediction, sweep, seconds) if self._has_map else None
        if update:
            prediction, self.belief = update.prediction, self.solver.settle(update, seconds, self._map)
            self._note_surprise(update)
        else:
            self.solver.reset()
            self.belief = Belief(prediction.state, prediction.covariance if self._has_map else before.covariance)
        self._imu_stamp, self._earlier = end, before.state
        self._odometer += math.dist(before.state.position, self.belief.state.position)

        poses = prediction.poses(self.belief.state)
        placed = sweep.place(poses, self.belief.state.beam_intrinsics)
        up = prediction.state.gravity / -GRAVITY if self._can_tell_movers(prediction) else None
        shift = self._map.review_motion(placed, up) if update else 0.0
        tracking: Tracking = "degenerate" if update and update.system.degenerate_directions else "good"
        if not is_blind and (update or not self._has_map or self._is_sure(prediction)):
            self._map.learn(placed, self._odometer)
            tracking, self._has_map = tracking if update or not self._has_map else "degenerate", True
        else:
            tracking = "coasting"
        pose, system = np.concatenate([poses[-1], _LAST_ROW]), update.system if update else None
        if prediction.readings.rates is not None:  # should the gyro fail next, its last rate is the best guess
            self.belief = self.belief._replace(state=self.belief.state._replace(rate_correction=prediction.end_rate))
        jacobian = update.jacobian if update else iekf.sweep_jacobian(prediction)
        covariance = iekf.pose_covariance(jacobian, (update.belief if update else self.belief).covariance, pose)
        fit = self._fit if update else 0.0
        middle = poses[len(poses) // 2]
        return TrackedScan(
            sweep, placed, pose, middle, covariance, self.belief, tracking, readings, seconds, system, fit, shift
        )

    @property
    def stamp(self) -> int:
        """Of the belief, on the LiDAR's clock."""
        return self._imu_stamp - to_nanoseconds(self.belief.state.time_offset)

    def restart_imu(self, belief: Belief) -> None:
        self._imu_stamp += to_nanoseconds(belief.state.time_offset - self.belief.state.time_offset)
        self.belief, self.trusts_imu = belief, True
        self.adaptive_noise = self.adaptive_noise._replace(with_imu=AdaptiveNoise().with_imu)

    def state_at(self, imu_stamp: int) -> State | None:
        """Dead reckoning from the last scan; None unless that is earlier and the IMU can be used."""
        if imu_stamp <= self._imu_stamp or not self.trusts_imu:
            return None
        readings = self._imu.between(self._imu_stamp, imu_stamp)
        return propagate(self.belief.state, readings, to_seconds(imu_stamp - self._imu_stamp)).state

    def _register(self, prediction: Prediction, sweep: Sweep, seconds: float) -> iekf.Update | None:
        """None if the scan fits nowhere."""

        def attempt(belief: Belief) -> iekf.Update:
            return self.solver.update(predict(belief, NO_IMU, seconds, sweep.span, AdaptiveNoise.none()), self._map)

        update = self.solver.update(prediction, self._map)
        fitness = update.system.fitness
        score, fit = fitness.score, fitness.worst_fit
        is_wild = prediction.covariance[s.ATTITUDE, s.ATTITUDE].trace() > 3 * _WILD**2
        # With a sure IMU, a drop in the score is the view changing.
        least = (_SUSPECT_SCORE - update.system.chance) * self._usual_score
        has_dropped = score < least and not self._is_sure(prediction)
        if has_dropped or fit < _SUSPECT_FIT or is_wild:
            good_enough = math.inf if is_wild or not self._usual_score else self._usual_score
            rescued = recover(update, self.belief, self._earlier, seconds, good_enough, attempt)
            if not self._is_sure(prediction) or rescued.system.fitness.worst_fit > _OVERRULING_FIT:
                update = self._after_missing_scans(rescued, sweep, seconds)
            fitness = update.system.fitness
            score, fit = fitness.score, fitness.worst_fit
        if fitness.share < _LEAST_SHARE or fit < _WRONG_FIT or not np.isfinite(update.belief.covariance.sum()):
            return None
        self._usual_score += 0.3 * (score - self._usual_score)
        self._fit = fit
        return update

    def _after_missing_scans(self, update: iekf.Update, sweep: Sweep, seconds: float) -> iekf.Update:
        """Where times were made up, a missing scan looks like a leap in speed, which would deskew the sweep wrongly."""
        before, after = self.belief.state, update.belief.state
        speed, step = math.hypot(*before.velocity), after.position - before.position
        intervals = float(step @ before.velocity) / (speed**2 * seconds + 1e-9)
        is_untimed = self._imu.newest is None and sweep.span > seconds / 2
        if not (is_untimed and speed > _SURE and _FEWEST_MISSING < intervals < _MOST_MISSING):
            return update
        longer = seconds * intervals
        steady = before._replace(
            velocity=step / longer, rate_correction=rotation_log(before.rotation.T @ after.rotation) / longer
        )
        prediction = predict(Belief(steady, self.belief.covariance), NO_IMU, longer, sweep.span, self.adaptive_noise)
        slower = self.solver.update(prediction, self._map)
        return slower if slower.system.fitness.score > update.system.fitness.score else update

    def _note_surprise(self, update: iekf.Update) -> None:
        predicted, found = update.prediction.state, update.belief.state
        if update.prediction.readings.rates is None or update.prediction.readings.forces is None:
            self.adaptive_noise = self.adaptive_noise._replace(
                without_imu=self.adaptive_noise.without_imu.after(predicted, found)
            )
        else:
            self.adaptive_noise = self.adaptive_noise._replace(
                with_imu=self.adaptive_noise.with_imu.after(predicted, found)
            )

    def _can_tell_movers(self, prediction: Prediction) -> bool:
        speed, rate = math.hypot(*prediction.state.velocity), math.hypot(*prediction.end_rate)
        return speed < _QUEUE_SPEED and rate < _STEADY_RATE and self._is_sure(prediction)

    def _is_sure(self, prediction: Prediction) -> bool:
        has_imu = prediction.readings.rates is not None and prediction.readings.forces is not None
        return has_imu and bool(prediction.covariance[s.VELOCITY, s.VELOCITY].trace() < _SURE**2)
