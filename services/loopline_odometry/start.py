"""Starts the filter on a rig that may be moving, turning and tilted."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.planes import PlaneTerm
from loopline_odometry.state import State
from loopline_odometry.sweep import Sweep
from loopline_odometry.tracker import Tracked, Tracker
from loopline_shared.arrays import Array
from loopline_shared.clock import to_nanoseconds, to_seconds
from loopline_shared.geometry import GRAVITY, UP, invert, make_pose, rotation_between, rotation_exp, rotation_log, transform
from loopline_shared.registration import register
from loopline_shared.voxel_map import VoxelMap, level_of
from loopline_shared.tune import T


def first_motion(first: Sweep, second: Sweep, turn: Array) -> Array:
    """first_from_second. Both sweeps are bent alike, so they are matched as they are, from many starts."""
    finest = min(level_of(max(2 * first.cell, 0.5)), 3)
    target = VoxelMap(range(finest, finest + 4), 1 << 16)
    target.insert(first.points.astype(np.float64))
    few = second.points[:: max(len(second.points) // 1200, 1)]
    shifts = sorted(itertools.product((0, -1.5, 1.5, -3, 3), (0, -1.5, 1.5, -3, 3), (0,)), key=np.linalg.norm)
    trials = [register(few, target, make_pose(turn, shift), (0.6, 0.25, 0.08, 0.02)) for shift in shifts]
    best = max(trial.support for trial in trials)
    chosen = next(trial for trial in trials if trial.support >= 0.85 * best - 3)
    return register(second.points, target, chosen.map_from_cloud, (0.05, 0.0)).map_from_cloud


def covariance_at_start(state: State, has_imu: bool, final: bool) -> Array:
    sigma = np.zeros(s.SIZE)
    sigma[s.VELOCITY] = 0.1 if final else 0.5
    sigma[s.EXTRA_RATE] = 0.3
    sigma[s.ELEVATION] = T("es", 0.002) if final else 0
    if has_imu:
        sigma[s.GYRO_BIAS], sigma[s.ACCEL_BIAS] = 0.01, 0.1
        if final:
            sigma[s.MOUNT], sigma[s.TIME_OFFSET] = T("ms", 0.005), T("ts", 0.003)
            sigma[s.ATTITUDE], sigma[s.POSITION] = 0.01, 0.05
    covariance = np.diag(sigma**2)
    down = state.gravity / GRAVITY
    covariance[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] = (np.eye(3) - np.outer(down, down)) * (0.3 if final else 3.0) ** 2
    return covariance


def start(sweeps: Sequence[Sweep], term: PlaneTerm, imu: ImuBuffer, known: State) -> tuple[Tracker, list[Tracked]]:
    first = sweeps[0]
    begin = first.stamp - to_nanoseconds(first.span)
    readings = imu.between(first.stamp, sweeps[min(1, len(sweeps) - 1)].stamp)
    mount = known.imu_from_lidar
    state = replace(known, rotation=np.eye(3), position=np.zeros(3))
    if readings.forces is not None:
        force = readings.forces.mean(axis=0)
        state = replace(state, gravity=-GRAVITY * force / np.linalg.norm(force))
    if len(sweeps) > 1:
        seconds = to_seconds(sweeps[1].stamp - first.stamp)
        turn = np.eye(3) if readings.rates is None else rotation_exp(readings.rates.mean(axis=0) @ mount[:3, :3] * seconds)
        motion = mount @ first_motion(first, sweeps[1], turn) @ invert(mount)
        state = replace(state, velocity=motion[:3, 3] / seconds, extra_rate=rotation_log(motion[:3, :3]) / seconds)
    has_imu = readings.forces is not None
    for final in (False, False, True):
        tracker = Tracker(term, imu, state, covariance_at_start(state, has_imu, final), begin)
        tracked = [tracker.step(sweep) for sweep in sweeps]
        if final or len(sweeps) < 2:
            break
        last = tracker.state
        state = replace(state, gravity=last.gravity, gyro_bias=last.gyro_bias)
        if has_imu:
            # The start velocity that brings dead reckoning to where the scans ended up.
            k = min(3, len(sweeps) - 1)
            from loopline_odometry.prediction import predict, Agility
            ends = [predict(state, tracker.covariance, imu.between(begin, sweeps[i].stamp), to_seconds(sweeps[i].stamp - begin), 0.1, Agility()).state.position for i in (1 if k > 1 else 0, k)]
            j = 1 if k > 1 else 0
            miss = (tracked[k].state.position - tracked[j].state.position) - (ends[1] - ends[0])
            state = replace(state, velocity=state.velocity + miss / to_seconds(sweeps[k].stamp - sweeps[j].stamp))
    return tracker, tracked
