"""Initializes the filter on a rig that may be moving, turning and tilted.

The first scan can only be deskewed once the velocity is known, and the velocity needs the scans. So the first
second is tracked several times, each time from a better estimate of how it began.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.prior import CalibrationPrior
from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import propagate
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer, ImuInterval
from loopline_odometry.initialization.first_motion import first_motions, second_sweep
from loopline_odometry.initialization.thresholds import START
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP, invert, rotation_exp, rotation_log
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.pointcloud.ground import dominant_plane


class TrackedStretch(NamedTuple):
    """Consecutive scans, with the tracker that can go on from the last."""

    tracker: Tracker
    tracked: list[TrackedScan]

    @property
    def score(self) -> float:
        """The sum of the scans' fitness scores."""
        return sum(each.system.fitness.score for each in self.tracked if each.system)


class _Start(NamedTuple):
    """A state at the first sweep's beginning, and how well the sweeps fitted from it."""

    state: State
    score: float


def is_enough_to_start(sweeps: Sequence[Sweep]) -> bool:
    spans_a_second = sweeps[-1].stamp - sweeps[0].stamp >= to_nanoseconds(START.seconds)
    return len(sweeps) >= START.scans or (len(sweeps) >= START.fewest_scans and spans_a_second)


def initialize(sweeps: Sequence[Sweep], local_map: LocalMap, imu: ImuBuffer, prior: CalibrationPrior) -> TrackedStretch:
    """Tracks the first sweeps of a run. The world is the IMU's frame at their beginning, whichever way that leans."""
    search = _StartSearch(sweeps, local_map, imu)
    guesses = _first_guesses(sweeps, imu, prior.state)
    has_imu = imu.newest is not None  # one that begins later is taken up by the supervisor
    best = search.best_of(guesses, trusts_imu=has_imu)
    trusts_imu = has_imu
    if has_imu:
        without_imu = search.best_of(guesses, trusts_imu=False)
        if without_imu.score > START.better_without_imu * best.score:
            best, trusts_imu = without_imu, False
    return search.track(best.state, _final_sigmas(prior, has_imu, trusts_imu), trusts_imu)


class _StartSearch:
    """Tracks the same sweeps from different first states."""

    def __init__(self, sweeps: Sequence[Sweep], local_map: LocalMap, imu: ImuBuffer) -> None:
        self._sweeps, self._map, self._imu = sweeps, local_map, imu
        self._begin = sweeps[0].stamp - to_nanoseconds(sweeps[0].span)

    def track(self, state: State, sigmas: Array, trusts_imu: bool) -> TrackedStretch:
        tracker = Tracker(self._map, self._imu, Belief.of(state, sigmas), self._begin, trusts_imu=trusts_imu)
        return TrackedStretch(tracker, [tracker.step(sweep) for sweep in self._sweeps])

    def best_of(self, guesses: list[State], *, trusts_imu: bool) -> _Start:
        """Refines each guess, and keeps the earliest that no later one clearly beats."""
        best = self._refined(guesses[0], trusts_imu)
        for guess in guesses[1:]:
            rival = self._refined(guess, trusts_imu)
            if rival.score > START.better_motion * best.score:
                best = rival
        return best

    def _refined(self, state: State, trusts_imu: bool) -> _Start:
        for _ in range(START.passes if trusts_imu else 1):  # without the IMU, a second pass would repeat the first
            stretch = self.track(state, _rough_sigmas(), trusts_imu)
            last = stretch.tracker.belief.state
            state = state._replace(gravity=last.gravity, gyro_bias=last.gyro_bias)
            if trusts_imu:
                state = self._with_matching_velocity(state, stretch.tracked[1 : 1 + START.early_scans])
        return _Start(state, stretch.score)

    def _with_matching_velocity(self, state: State, early: list[TrackedScan]) -> State:
        """Corrects the first velocity so that the IMU alone leads from the first of these scans to the last."""
        if len(early) < 2 or early[-1].imu.forces is None:
            return state
        offset = to_nanoseconds(state.time_offset)
        begin, first, last = self._begin + offset, early[0].sweep.stamp + offset, early[-1].sweep.stamp + offset

        def propagated(stamp: int) -> Array:
            return propagate(state, self._imu.between(begin, stamp), to_seconds(stamp - begin)).state.position

        tracked_step = early[-1].belief.state.position - early[0].belief.state.position
        error = tracked_step - (propagated(last) - propagated(first))
        return state._replace(velocity=state.velocity + error / to_seconds(last - first))


def _first_guesses(sweeps: Sequence[Sweep], imu: ImuBuffer, known: State) -> list[State]:
    first, second = sweeps[0], second_sweep(sweeps)
    offset = to_nanoseconds(known.time_offset)
    samples = imu.between(first.stamp + offset, second.stamp + offset)
    imu_from_lidar, extrinsic_rotation = known.imu_from_lidar, known.imu_from_lidar[:3, :3]
    up = _first_up(samples, first, extrinsic_rotation)
    at_rest = State(
        gravity=-GRAVITY * up,
        imu_from_lidar=imu_from_lidar,
        time_offset=known.time_offset,
    )
    if second is first or second.is_empty:
        return [at_rest]
    seconds = to_seconds(second.stamp - first.stamp)
    rotation = (
        None if samples.rates is None else rotation_exp(samples.rates.mean(axis=0) @ extrinsic_rotation * seconds)
    )
    guesses = []
    for lidar_motion in first_motions(first, second, rotation, up @ extrinsic_rotation):
        motion = imu_from_lidar @ lidar_motion @ invert(imu_from_lidar)
        velocity, rate = motion[:3, 3] / seconds, rotation_log(motion[:3, :3]) / seconds
        guesses.append(at_rest._replace(velocity=velocity, rate_correction=rate))
    return guesses


def _first_up(samples: ImuInterval, sweep: Sweep, extrinsic_rotation: Array) -> Array:
    """Gives a unit vector in the IMU frame: the mean force, or else the normal of the ground that the rig moves on."""
    force = np.zeros(3) if samples.forces is None else samples.forces.mean(axis=0)
    if np.linalg.norm(force) > START.least_force:
        return force / np.linalg.norm(force)
    ground = dominant_plane(sweep.points, START.ground_tolerance, UP, START.steepest_ground)
    return extrinsic_rotation @ (UP if ground is None else ground[0][:3])


def _rough_sigmas() -> Array:
    sigmas = np.zeros(s.SIZE)
    sigmas[s.VELOCITY] = START.rough_velocity_sigma
    sigmas[s.RATE_CORRECTION] = START.rough_rate_sigma
    sigmas[s.GRAVITY_VECTOR] = START.rough_gravity_sigma
    sigmas[s.GYRO_BIAS] = START.gyro_bias_sigma
    sigmas[s.ACCEL_BIAS] = START.accel_bias_sigma
    return sigmas


def _final_sigmas(prior: CalibrationPrior, has_imu: bool, trusts_imu: bool) -> Array:
    sigmas = prior.sigmas(has_imu) + _rough_sigmas()
    sigmas[s.VELOCITY] = START.velocity_sigma
    if trusts_imu:
        sigmas[s.GRAVITY_VECTOR] = START.gravity_sigma
    if has_imu:  # the first scan fixes the LiDAR's pose, which leaves the IMU's as uncertain as the extrinsics
        sigmas[s.ATTITUDE] = sigmas[s.EXTRINSIC_ROTATION]
        sigmas[s.POSITION] = sigmas[s.LEVER_ARM] + START.position_sigma
    return sigmas
