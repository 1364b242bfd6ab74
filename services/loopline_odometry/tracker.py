"""One unbroken stretch of filtering: predict, update, add to the map."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopline_odometry import iekf
from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.planes import PlaneTerm
from loopline_odometry.prediction import Agility, Prediction, predict
from loopline_odometry.state import State
from loopline_odometry.sweep import Placed, Sweep
from loopline_odometry.terms import Evidence
from loopline_shared.arrays import Array
from loopline_shared.clock import to_nanoseconds, to_seconds
from loopline_shared.tune import T

_AG = T("ag", 1.5)

class Tracked(NamedTuple):
    sweep: Sweep
    placed: Placed
    world_from_lidar: Array
    state: State
    covariance: Array
    evidence: Evidence | None
    prediction: Prediction


class Tracker:
    def __init__(self, term: PlaneTerm, imu: ImuBuffer, state: State, covariance: Array, stamp: int) -> None:
        self._term, self._imu = term, imu
        self.state, self.covariance = state, covariance
        self._imu_stamp = stamp + to_nanoseconds(state.time_offset)  # the state lives on the IMU's clock
        self._agility = Agility()
        self._odometer = 0.0
        self._started = False
        term.clear()

    def step(self, sweep: Sweep) -> Tracked:
        end = max(sweep.stamp + to_nanoseconds(self.state.time_offset), self._imu_stamp + 1000)
        seconds = to_seconds(end - self._imu_stamp)
        readings = self._imu.between(self._imu_stamp, end)
        prediction = predict(self.state, self.covariance, readings, seconds, sweep.span, self._agility)
        before = self.state
        evidence = None
        if self._started:
            self._term.begin(sweep)
            self.state, self.covariance, evidence = iekf.update(prediction, self._term.linearise)
            turn = math.dist(self.state.extra_rate, before.extra_rate) / seconds
            speed = math.dist(self.state.velocity, before.velocity) / seconds
            if not prediction.has_gyro:
                a = self._agility
                self._agility = Agility(math.sqrt(0.9 * a.turn**2 + 0.1 * (_AG * turn**2 / 3 + 0.3**2)), math.sqrt(0.9 * a.speed**2 + 0.1 * (_AG * speed**2 / 3 + 1.0)))
        else:
            self.state = prediction.state
        self._started = True
        self._imu_stamp = end
        self._odometer += math.dist(before.position, self.state.position)
        poses = prediction.poses(self.state)
        placed = sweep.place(poses, self.state.elevation)
        self._term.learn(placed, sweep, self._odometer)
        pose = np.vstack([poses[-1], [0, 0, 0, 1]])
        return Tracked(sweep, placed, pose, self.state, self.covariance, evidence, prediction)
