"""Compares the gyro with the turns that the LiDAR saw: can it be trusted, and how is it really mounted?"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.tracker import Tracked
from loopline_shared.arrays import Array
from loopline_shared.geometry import nearest_rotation, rotation_log

_WINDOW = 200  # scans
_FEWEST = 15
_EVERY = 5
_GROSS = 0.1  # rad/s of disagreement that no bias explains
_PLAIN = 0.015  # rad/s
_LEAST_ANGLE, _LOOSEST = math.radians(3), math.radians(1.5)


class Mounting(NamedTuple):
    rotation: Array  # imu_from_lidar
    gyro_bias: Array


class MountCheck:
    def __init__(self) -> None:
        self._pairs: deque[Array] = deque(maxlen=_WINDOW)  # mean rates by the gyro and by the LiDAR
        self._previous: Tracked | None = None
        self._gyro_miss = self._steady_miss = 0.0  # squared, smoothed
        self._count = 0

    def add(self, tracked: Tracked) -> None:
        previous, self._previous = self._previous, tracked
        readings, state = tracked.readings, tracked.belief.state
        if previous is None or readings.rates is None or "coasting" in (previous.tracking, tracked.tracking):
            return
        seen = rotation_log(previous.world_from_lidar[:3, :3].T @ tracked.world_from_lidar[:3, :3]) / tracked.seconds
        gyro = _mean_rate(readings.times, readings.rates, tracked.seconds)
        steady = self._pairs[-1][3:] if self._pairs else seen
        self._gyro_miss += 0.2 * (math.dist(gyro, state.imu_from_lidar[:3, :3] @ seen) ** 2 - self._gyro_miss)
        self._steady_miss += 0.2 * (math.dist(steady, seen) ** 2 - self._steady_miss)
        self._pairs.append(np.concatenate([gyro, seen]))
        self._count += 1

    def gyro_misleads(self, *, did_before: bool) -> bool:
        """Whether it predicts worse than no gyro would. Once it has, it must do well to be believed again."""
        slack = 0.25 if did_before else 1.0
        return self._gyro_miss > slack * max(_GROSS**2, 1.5 * self._steady_miss)

    def better_mounting(self, assumed: Array) -> Mounting | None:
        """A rotation that explains the turns far better than the assumed one, if they pin one down."""
        if len(self._pairs) < _FEWEST or self._count % _EVERY:
            return None
        pairs = np.array(self._pairs)
        mean = pairs.mean(axis=0)
        gyro, seen = (pairs - mean)[:, :3], (pairs - mean)[:, 3:]
        assumed_miss = _typical(gyro - seen @ assumed.T)
        if assumed_miss < _PLAIN:
            return None
        rotation = nearest_rotation(gyro.T @ seen)
        miss = _typical(gyro - seen @ rotation.T)
        # Turning about one axis leaves the rotation about that axis open.
        leverage = math.sqrt(np.linalg.svd(gyro.T @ seen, compute_uv=False)[1:].sum()) + 1e-9
        angle = np.linalg.norm(rotation_log(rotation @ assumed.T))
        if assumed_miss < 2 * miss or miss / leverage > _LOOSEST * 1.7 or angle < _LEAST_ANGLE:
            return None
        return Mounting(rotation, mean[:3] - rotation @ mean[3:])

    def scale(self) -> float:
        """How much faster the gyro turns than the LiDAR."""
        pairs = np.array(self._pairs)
        return _typical(pairs[:, :3]) / (_typical(pairs[:, 3:]) + 1e-9)

    def forget_misses(self) -> None:
        self._gyro_miss = 0.0


def _mean_rate(times: Array, rates: Array, seconds: float) -> Array:
    edges = np.concatenate([[0.0], np.minimum(np.maximum((times[1:] + times[:-1]) / 2, 0), seconds), [seconds]])
    return (edges[1:] - edges[:-1]) @ rates / seconds


def _typical(vectors: Array) -> float:
    return math.sqrt(np.vdot(vectors, vectors) / len(vectors))
