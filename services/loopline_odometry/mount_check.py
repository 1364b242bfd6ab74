"""Compares the gyro with the turns that the LiDAR saw: can it be trusted, and how is it really mounted?"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.imu_buffer import ImuBuffer
from loopline_odometry.state import State
from loopline_odometry.tracker import Tracked
from loopline_shared.arrays import Array
from loopline_shared.clock import SECOND, to_nanoseconds
from loopline_shared.geometry import nearest_rotation, rotation_log

HISTORY = 8 * SECOND
_FEWEST, _EVERY = 15, 5  # scans
_GROSS, _PLAIN = 0.04, 0.02  # rad/s of disagreement: to set the gyro aside, and to look for a cause
_LOOSEST = math.radians(2.5)
_OFFSETS = np.linspace(-0.12, 0.12, 25)  # seconds


class Mounting(NamedTuple):
    rotation: Array  # imu_from_lidar
    time_offset: float
    gyro_bias: Array
    miss: float = 0.0


class _Turn(NamedTuple):
    """From the middle of one sweep to the middle of the next, where the LiDAR's attitude is surest."""

    start: int
    end: int
    rate: Array


class MountCheck:
    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._turns: deque[_Turn] = deque()
        self._previous: tuple[int, Array] | None = None
        self._gyro_miss = self._steady_miss = 0.0  # squared, smoothed
        self._count = 0

    def add(self, tracked: Tracked) -> None:
        previous, middle = self._previous, tracked.sweep.stamp - to_nanoseconds(tracked.sweep.span / 2)
        self._previous = None if tracked.tracking == "coasting" else (middle, tracked.middle_rotation)
        if previous is None or self._previous is None or tracked.readings.rates is None or middle <= previous[0]:
            return
        turn = _Turn(
            previous[0],
            middle,
            rotation_log(previous[1].T @ tracked.middle_rotation) * (SECOND / (middle - previous[0])),
        )
        state, shift = tracked.belief.state, to_nanoseconds(tracked.belief.state.time_offset)
        gyro = self._imu.mean_rates(np.array([[turn.start + shift, turn.end + shift]]))[0] - state.gyro_bias
        steady = self._turns[-1].rate if self._turns else turn.rate
        self._gyro_miss += 0.2 * (math.dist(gyro, state.imu_from_lidar[:3, :3] @ turn.rate) ** 2 - self._gyro_miss)
        self._steady_miss += 0.2 * (math.dist(steady, turn.rate) ** 2 - self._steady_miss)
        self._turns.append(turn)
        self._count += 1
        while self._turns and self._turns[0].start < middle - HISTORY:
            self._turns.popleft()

    def gyro_misleads(self, *, did_before: bool) -> bool:
        """Whether it predicts little better than no gyro would. Once it has, it must do well to be believed again."""
        return self._gyro_miss > (0.25 if did_before else 1.0) * max(_GROSS**2, 0.3 * self._steady_miss)

    def better_mounting(self, state: State) -> Mounting | None:
        """A rotation, time offset and bias that explain the turns far better than the state's, if there are any."""
        if len(self._turns) < _FEWEST or self._count % _EVERY or self._gyro_miss < _PLAIN**2:
            return None
        spans, seen = np.array([turn[:2] for turn in self._turns]), np.array([turn.rate for turn in self._turns])
        assumed = state.imu_from_lidar[:3, :3]

        def gyro(offset: float) -> Array:
            return self._imu.mean_rates(spans + to_nanoseconds(offset))

        best = min(
            (_fit(gyro(offset), seen, assumed, offset) for offset in _OFFSETS.tolist()), key=lambda fit: fit.miss
        )
        in_time = _fit(gyro(state.time_offset), seen, assumed, state.time_offset)
        best = best if best.miss < 0.6 * in_time.miss else in_time  # gentle motion says little about time
        now = _typical(gyro(state.time_offset) - state.gyro_bias - seen @ assumed.T)
        return best if now > max(2.5 * best.miss, _PLAIN) else None

    def scale(self) -> float:
        """How much faster the gyro turns than the LiDAR."""
        if not self._turns:
            return 1.0
        gyro = self._imu.mean_rates(np.array([turn[:2] for turn in self._turns]))
        return _typical(gyro) / (_typical(np.array([turn.rate for turn in self._turns])) + 1e-9)

    def forget_misses(self) -> None:
        self._gyro_miss = 0.0


def _fit(gyro: Array, seen: Array, assumed: Array, offset: float) -> Mounting:
    felt, turned = gyro - gyro.mean(axis=0), seen - seen.mean(axis=0)
    rotation = nearest_rotation(felt.T @ turned)
    # Turning about one axis alone leaves the rotation about that axis open.
    leverage = math.sqrt(np.linalg.svd(felt.T @ turned, compute_uv=False)[1:].sum())
    if _typical(felt - turned @ rotation.T) > _LOOSEST * leverage:
        rotation = assumed
    bias = np.clip(gyro.mean(axis=0) - rotation @ seen.mean(axis=0), -0.15, 0.15)
    return Mounting(rotation, offset, bias, _typical(gyro - bias - seen @ rotation.T))


def _typical(vectors: Array) -> float:
    return math.sqrt(np.vdot(vectors, vectors) / len(vectors))
