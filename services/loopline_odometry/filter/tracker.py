"""One unbroken stretch of filtering: predict, register, deskew, and add to the local map."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Filter, Update, sweep_jacobian
from loopline_odometry.filter.prediction import Prediction, predict, propagate
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.recovery import motion_over_missing_scans, recover
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import RECOVERY, TRACKING
from loopline_odometry.imu.buffer import NO_IMU, ImuBuffer, ImuInterval
from loopline_odometry.kernels.kalman import pose_covariance
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, turned
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.messages import Tracking

_LAST_ROW = np.array([[0.0, 0.0, 0.0, 1.0]])


class TrackedScan(NamedTuple):
    """All that tracking found for one scan."""

    sweep: Sweep
    placed: PlacedSweep
    world_from_lidar: Array  # 4 x 4, at the sweep's end
    middle_pose: Array  # 3 x 4 world_from_lidar, half way through the sweep
    pose_covariance: Array  # 6 x 6 against the local map: rotation then translation, in the LiDAR frame
    belief: Belief
    tracking: Tracking
    imu: ImuInterval  # what the IMU gave, whether or not it was trusted
    seconds: float  # since the previous scan
    system: LinearSystem | None  # None if the scan was not registered
    worst_fit: float  # of that system's fitness; 0 without one
    background_offset: float  # sigmas by which distant surfaces miss their planes in one direction
    is_aided: bool = False  # another sensor holds the directions that the scan leaves free

    @property
    def angular_velocity(self) -> Array:
        """The rate of turn at the sweep's end: 3, rad/s in the LiDAR frame."""
        state = self.belief.state
        return state.rate_correction @ state.imu_from_lidar[:3, :3]

    @property
    def position_sigma(self) -> float:
        """The position's sigma in metres, against the local map."""
        return math.sqrt(max(s.variance_of(self.pose_covariance, s.POSITION), 0.0))


class Aided(NamedTuple):
    """A belief after an aid's update."""

    belief: Belief
    drift: Array | None = None  # 3 x 3 in world axes: the position's covariance beyond the belief's own
    is_sound: bool = False  # the aid can be relied on along the free directions


class Aid(Protocol):
    """A sensor that measures the motion along directions that a scan leaves free."""

    def least_information(self, stamp: int) -> float:
        """Gives the 1/m2 below which it does better than a scan along a free direction; 0 if it has no readings."""

    def update(
        self, before: State, prediction: Prediction, belief: Belief, free: list[Array], span: tuple[int, int]
    ) -> Aided:
        """Updates the belief at the second stamp of `span`, along `free`: unit 3-vectors in world axes.

        `before` is the state at the first stamp, from which the prediction was made.
        """


class Tracker:
    """Runs the filter over consecutive sweeps, from a belief at `stamp`. It clears the local map that it is given."""

    def __init__(self, local_map: LocalMap, imu: ImuBuffer, belief: Belief, stamp: int, *, trusts_imu: bool) -> None:
        self.belief = belief
        self.trusts_imu = trusts_imu
        self.estimator = Filter()
        self.aid: Aid | None = None
        self._map = local_map
        self._imu = imu
        self._adaptive_noise = AdaptiveNoise()
        self._imu_stamp = stamp + to_nanoseconds(belief.state.time_offset)  # the state lives on the IMU's clock
        self._earlier = belief.state  # one scan before the belief's
        self._usual_score = 0.0
        self._odometer = 0.0
        self._has_map = False
        local_map.clear()

    def step(self, sweep: Sweep) -> TrackedScan:
        """Tracks the next sweep."""
        seconds, imu = self._advance_clock(sweep)
        prediction = predict(self.belief, imu if self.trusts_imu else NO_IMU, seconds, sweep.span, self._adaptive_noise)
        update = self._register(sweep, prediction, seconds)
        prediction = update.prediction if update else prediction  # recovery may have taken another
        self._adopt(update, prediction, seconds)
        aided = self._take_aid(update, prediction, sweep.stamp, seconds)

        poses = prediction.poses(self.belief.state)
        poses = turned(poses, update.system.turns) if update else poses
        placed = sweep.place(poses)
        background_offset = self._find_moving_surfaces(placed, prediction) if update else 0.0
        tracking = self._tracking_status(sweep, update, prediction)
        if tracking != "coasting":
            self._map.insert(placed, self._odometer)
            self._has_map = True
        self._remember_rate(prediction)

        pose = np.concatenate([poses[-1], _LAST_ROW])
        return TrackedScan(
            sweep=sweep,
            placed=placed,
            world_from_lidar=pose,
            middle_pose=poses[len(poses) // 2],
            pose_covariance=self._pose_covariance(update, prediction, pose, aided),
            belief=self.belief,
            tracking=tracking,
            imu=imu,
            seconds=seconds,
            system=update.system if update else None,
            worst_fit=update.system.fitness.worst_fit if update else 0.0,
            background_offset=background_offset,
            is_aided=aided.is_sound,
        )

    @property
    def stamp(self) -> int:
        """The belief's time on the LiDAR's clock."""
        return self._imu_stamp - to_nanoseconds(self.belief.state.time_offset)

    def restart_imu(self, belief: Belief) -> None:
        """Goes on with the IMU, from a belief that has another model of it."""
        self._imu_stamp += to_nanoseconds(belief.state.time_offset - self.belief.state.time_offset)
        self.belief = belief
        self.trusts_imu = True
        self.estimator.reset()  # a smoother's own states have the old model
        self._adaptive_noise = self._adaptive_noise._replace(with_imu=AdaptiveNoise().with_imu)

    def state_at(self, imu_stamp: int) -> State | None:
        """Propagates the last scan's state. Gives None unless that is earlier and the IMU is trusted."""
        if imu_stamp <= self._imu_stamp or not self.trusts_imu:
            return None
        imu = self._imu.between(self._imu_stamp, imu_stamp)
        return propagate(self.belief.state, imu, to_seconds(imu_stamp - self._imu_stamp)).state

    def _advance_clock(self, sweep: Sweep) -> tuple[float, ImuInterval]:
        """Gives the seconds to the sweep's end, and the IMU's samples over them."""
        start = self._imu_stamp
        end = max(sweep.stamp + to_nanoseconds(self.belief.state.time_offset), start + TRACKING.shortest_step)
        self._imu_stamp = end
        return to_seconds(end - start), self._imu.between(start, end)

    def _register(self, sweep: Sweep, prediction: Prediction, seconds: float) -> Update | None:
        """Gives None for the first sweep, an empty one, and one that fits nowhere."""
        if sweep.is_empty:
            return None
        self._map.set_sweep(sweep._replace(lacks_gyro=True) if prediction.imu.rates is None else sweep)
        if not self._has_map:
            return None
        update = self._update(prediction, sweep)
        if self._needs_recovery(update):
            update = self._recover(update, sweep, seconds)
        fitness = update.system.fitness
        fits = fitness.share >= TRACKING.least_share and fitness.worst_fit >= TRACKING.least_fit
        if not (fits and math.isfinite(update.belief.covariance.sum())):
            return None
        self._usual_score += TRACKING.score_smoothing * (fitness.score - self._usual_score)
        return update

    def _update(self, prediction: Prediction, sweep: Sweep) -> Update:
        return self.estimator.update(prediction, self._map, self._least_information(sweep))

    def _least_information(self, sweep: Sweep) -> float:
        return self.aid.least_information(sweep.stamp) if self.aid else 0.0

    def _needs_recovery(self, update: Update) -> bool:
        score, worst_fit = update.system.fitness.score, update.system.fitness.worst_fit
        least_score = (TRACKING.suspect_score - update.system.score_variability) * self._usual_score
        # With a confident IMU, a drop in the score is only the view changing.
        has_dropped = score < least_score and not _is_confident(update.prediction)
        return has_dropped or worst_fit < TRACKING.suspect_fit or _has_uncertain_attitude(update.prediction)

    def _recover(self, first: Update, sweep: Sweep, seconds: float) -> Update:
        def attempt(belief: Belief) -> Update:
            return self._update(predict(belief, NO_IMU, seconds, sweep.span, AdaptiveNoise.none()), sweep)

        tries_all = _has_uncertain_attitude(first.prediction) or not self._usual_score
        best = recover(
            first, self.belief, self._earlier, seconds, math.inf if tries_all else self._usual_score, attempt
        )
        if _is_confident(first.prediction) and not best.system.fitness.worst_fit > TRACKING.overruling_fit:
            return first
        if self._least_information(sweep) and has_slid(first, best):
            return first  # in a bare tunnel standing still fits best, and the aid knows better
        if self._imu.newest is None and sweep.span > seconds / 2:
            return self._allowing_for_missing_scans(best, sweep, seconds)
        return best

    def _allowing_for_missing_scans(self, update: Update, sweep: Sweep, seconds: float) -> Update:
        motion = motion_over_missing_scans(self.belief.state, update.belief.state, seconds)
        if motion is None:
            return update
        state, true_seconds = motion
        belief = Belief(state, self.belief.covariance)
        slower = self._update(predict(belief, NO_IMU, true_seconds, sweep.span, self._adaptive_noise), sweep)
        return slower if slower.system.fitness.score > update.system.fitness.score else update

    def _adopt(self, update: Update | None, prediction: Prediction, seconds: float) -> None:
        """Makes the update the belief, or the prediction if there was none."""
        before = self.belief
        if update:
            self.belief = self.estimator.accept(update, seconds, self._map)
            self._adaptive_noise = self._adaptive_noise.after(prediction.state, update.belief.state, prediction.imu)
        else:
            self.estimator.reset()
            # The first sweep defines the map, so its pose is as certain as the start was.
            self.belief = Belief(prediction.state, prediction.covariance if self._has_map else before.covariance)
        self._earlier = before.state
        self._odometer += math.dist(before.state.position.tolist(), self.belief.state.position.tolist())

    def _take_aid(self, update: Update | None, prediction: Prediction, stamp: int, seconds: float) -> Aided:
        """Lets the aid update the belief, along the directions that the scan's update left free."""
        if self.aid is None or not self._has_map:
            return Aided(self.belief)
        free = update.system.free_directions if update else list(np.eye(3))
        aided = self.aid.update(self._earlier, prediction, self.belief, free, (stamp - to_nanoseconds(seconds), stamp))
        if aided.belief.state is not self.belief.state:
            self.estimator.reset()  # a smoother's own states know nothing of the aid
        self.belief = aided.belief
        return aided

    def _find_moving_surfaces(self, placed: PlacedSweep, prediction: Prediction) -> float:
        is_slow = math.hypot(*prediction.state.velocity.tolist()) < TRACKING.queue_speed
        is_straight = math.hypot(*prediction.end_rate.tolist()) < TRACKING.steady_rate
        can_tell = is_slow and is_straight and _is_confident(prediction)
        return self._map.find_moving_surfaces(placed, prediction.state.gravity / -GRAVITY if can_tell else None)

    def _tracking_status(self, sweep: Sweep, update: Update | None, prediction: Prediction) -> Tracking:
        if update:
            return "degenerate" if update.system.degenerate_directions else "good"
        if sweep.is_empty:
            return "coasting"
        if not self._has_map:
            return "good"
        return "degenerate" if _is_confident(prediction) else "coasting"  # a confident IMU can map a new view

    def _remember_rate(self, prediction: Prediction) -> None:
        """Keeps the gyro's last rate, which is the best guess should it fail next."""
        if prediction.imu.rates is not None:
            self.belief = Belief(
                self.belief.state._replace(rate_correction=prediction.end_rate), self.belief.covariance
            )

    def _pose_covariance(
        self, update: Update | None, prediction: Prediction, world_from_lidar: Array, aided: Aided
    ) -> Array:
        jacobian = update.jacobian if update else sweep_jacobian(prediction)
        covariance = (update or self).belief.covariance
        if aided.drift is not None:
            covariance = self.belief.covariance.copy()
            covariance[s.POSITION, s.POSITION] += aided.drift
        return pose_covariance(jacobian, np.ascontiguousarray(covariance), world_from_lidar)


def _is_confident(prediction: Prediction) -> bool:
    variance = s.variance_of(prediction.covariance, s.VELOCITY)
    return prediction.imu.is_complete and variance < TRACKING.confident_velocity**2


def has_slid(first: Update, other: Update) -> bool:
    """Says whether another update ended elsewhere along a direction that the first left free."""
    step = other.belief.state.position - first.belief.state.position
    return any(abs(step @ direction) > RECOVERY.same_translation for direction in first.system.free_directions)


def _has_uncertain_attitude(prediction: Prediction) -> bool:
    return s.variance_of(prediction.covariance, s.ATTITUDE) > 3 * TRACKING.uncertain_attitude**2
