"""Starts the filter on a rig that may be moving, turning and tilted.

The first scan can only be deskewed once the velocity is known, and the velocity needs the scans. So the first
second is tracked several times, each time from a better idea of how it began.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import propagate
from loopline_odometry.filter.state import Belief, State, across
from loopline_odometry.filter.tracker import TrackedScan, Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_odometry.initialization.first_motion import first_motions, second_sweep
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.preprocessing.sweep import FEWEST_POINTS, Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP, invert, make_pose, rotation_exp, rotation_log
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.messages import Rig
from loopline_shared.pointcloud.ground import dominant_plane

_CLEARLY_BETTER = 1.03  # times the first second's score, for a larger first motion to replace a smaller one
_GROUND_TOLERANCE = 0.15  # metres
_STEEPEST_GROUND = 0.7  # the cosine of its angle to the LiDAR's own plane
_BETTER_ALONE = 1.1  # the same, for the LiDAR alone to replace an IMU, which is then mounted or timed wrongly


class Calibration(NamedTuple):
    """What is known of the rig before a run, and how far it may be refined."""

    state: State
    refine: bool
    lever_is_known: bool
    one_lidar: bool  # else the beams share no origin, and their aim cannot be modelled

    @classmethod
    def of(cls, rig: Rig, model: ImuModel, refine: bool) -> "Calibration":
        lever_arm = np.zeros(3) if rig.imu_from_lidar is None else rig.imu_from_lidar[:3, 3]
        state = State(
            imu_from_lidar=make_pose(model.rotation, lever_arm),
            beam_intrinsics=np.array([rig.elevation_correction, 0.0, 0.0]),
            time_offset=model.time_offset,
        )
        return cls(state, refine, rig.imu_from_lidar is not None and rig.lever_is_known, rig.lidars == 1)

    def sigmas(self, has_imu: bool) -> Array:
        sigma = np.zeros(s.SIZE)
        if self.refine and self.one_lidar:
            sigma[s.BEAM_INTRINSICS] = 0.002
        if self.refine and has_imu:
            sigma[s.EXTRINSIC_ROTATION], sigma[s.TIME_OFFSET] = 0.01, 0.01
            sigma[s.LEVER_ARM] = 0.005 if self.lever_is_known else 0.3
        return sigma


class TrackedStretch(NamedTuple):
    tracker: Tracker
    tracked: list[TrackedScan]

    @property
    def score(self) -> float:
        return sum(each.system.fitness.score for each in self.tracked if each.system)


def start(sweeps: Sequence[Sweep], local_map: LocalMap, imu: ImuBuffer, calibration: Calibration) -> TrackedStretch:
    begin = sweeps[0].stamp - to_nanoseconds(sweeps[0].span)

    def track(state: State, sigmas: Array, trusts_imu: bool) -> TrackedStretch:
        tracker = Tracker(local_map, imu, initial_belief(state, sigmas), begin, trusts_imu=trusts_imu)
        return TrackedStretch(tracker, [tracker.step(sweep) for sweep in sweeps])

    def settle(state: State, trusts_imu: bool) -> tuple[State, float]:
        for _ in range(2 if trusts_imu else 1):  # without the IMU, a second pass would repeat the first
            trial = track(state, _rough_sigmas(), trusts_imu)
            state = _better_start(state, trial, imu, begin)
        return state, trial.score

    def best_start(trusts_imu: bool) -> tuple[State, float]:
        best = settle(guesses[0], trusts_imu)
        for rival in (settle(guess, trusts_imu) for guess in guesses[1:]):
            best = rival if rival[1] > _CLEARLY_BETTER * best[1] else best
        return best

    guesses, has_imu = _first_guesses(sweeps, imu, calibration.state), imu.newest is not None
    state, score = best_start(has_imu)
    trusts_imu = has_imu  # one that begins later is taken up by the supervisor
    if has_imu:
        alone, score_alone = best_start(False)
        if score_alone > _BETTER_ALONE * score:
            state, trusts_imu = alone, False
    sigmas = calibration.sigmas(has_imu) + _rough_sigmas()
    sigmas[s.VELOCITY], sigmas[s.GRAVITY_VECTOR] = 0.1, 0.3 if trusts_imu else 3.0
    if has_imu:  # the first scan fixes the LiDAR's pose, which leaves the IMU's as unsure as the mounting
        sigmas[s.ATTITUDE], sigmas[s.POSITION] = sigmas[s.EXTRINSIC_ROTATION], sigmas[s.LEVER_ARM] + 0.03
    return track(state, sigmas, trusts_imu)


def initial_belief(state: State, sigmas: Array) -> Belief:
    covariance = np.diag(sigmas**2)
    covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] = across(state.gravity) * sigmas[s.GRAVITY_VECTOR.start] ** 2
    return Belief(state, covariance)


def _rough_sigmas() -> Array:
    sigma = np.zeros(s.SIZE)
    sigma[s.VELOCITY], sigma[s.RATE_CORRECTION], sigma[s.GRAVITY_VECTOR] = 0.5, 0.3, 3.0
    sigma[s.GYRO_BIAS], sigma[s.ACCEL_BIAS] = 0.02, 0.1
    return sigma


def _first_guesses(sweeps: Sequence[Sweep], imu: ImuBuffer, known: State) -> list[State]:
    """The world is the IMU's frame at the start, whichever way that leans."""
    mount, first, second = known.imu_from_lidar, sweeps[0], second_sweep(sweeps)
    shift = to_nanoseconds(known.time_offset)
    readings = imu.between(first.stamp + shift, second.stamp + shift)
    force = np.zeros(3) if readings.forces is None else readings.forces.mean(axis=0)
    up = force / np.linalg.norm(force) if np.linalg.norm(force) > 1 else mount[:3, :3] @ _up_by_ground(first)
    state = State(
        gravity=-GRAVITY * up,
        imu_from_lidar=mount,
        beam_intrinsics=known.beam_intrinsics,
        time_offset=known.time_offset,
    )
    if second is first or len(second.points) < FEWEST_POINTS:
        return [state]
    seconds = to_seconds(second.stamp - first.stamp)
    turn = None if readings.rates is None else rotation_exp(readings.rates.mean(axis=0) @ mount[:3, :3] * seconds)
    motions = [mount @ motion @ invert(mount) for motion in first_motions(first, second, turn, up @ mount[:3, :3])]
    return [
        state._replace(velocity=motion[:3, 3] / seconds, rate_correction=rotation_log(motion[:3, :3]) / seconds)
        for motion in motions
    ]


def _up_by_ground(sweep: Sweep) -> Array:
    """In the LiDAR frame. A rig moves along its ground, so that is where a tilted LiDAR's first motion is sought."""
    found = dominant_plane(sweep.points, _GROUND_TOLERANCE, UP, _STEEPEST_GROUND)
    return UP if found is None else found[0][:3]


def _better_start(state: State, trial: TrackedStretch, imu: ImuBuffer, begin: int) -> State:
    """Takes gravity and the gyro's bias from the trial, and the velocity that leads to where its scans ended up."""
    last, early = trial.tracker.belief.state, trial.tracked[1:4]
    state = state._replace(gravity=last.gravity, gyro_bias=last.gyro_bias)
    if len(early) < 2 or not trial.tracker.trusts_imu or early[-1].readings.forces is None:
        return state
    shift = to_nanoseconds(state.time_offset)
    begin, stamps = begin + shift, [each.sweep.stamp + shift for each in (early[0], early[-1])]
    ends = [propagate(state, imu.between(begin, stamp), to_seconds(stamp - begin)).state.position for stamp in stamps]
    miss = (early[-1].belief.state.position - early[0].belief.state.position) - (ends[1] - ends[0])
    return state._replace(velocity=state.velocity + miss / to_seconds(stamps[1] - stamps[0]))
