"""Tells the end of a slip that the filter followed from the start of another (equation W7 of docs/estimator.md)."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter.state import State
from loopline_odometry.wheels.slip import Residual
from loopline_odometry.wheels.thresholds import SLIP
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_nanoseconds


class MotionError(NamedTuple):
    """How wrong the filter's motion may be. Each part is a 3-vector in world axes."""

    position: Array  # metres
    velocity: Array  # m/s
    acceleration: Array  # m/s2


class WheelCorrections:
    """Remembers what the wheels have lately changed in the state, and so what the IMU alone would have given."""

    def __init__(self) -> None:
        self._changes: deque[tuple[int, MotionError]] = deque()

    def forget(self) -> None:
        self._changes.clear()

    def add(self, stamp: int, before: State, after: State) -> None:
        acceleration = after.gravity - before.gravity - after.rotation @ (after.accel_bias - before.accel_bias)
        change = MotionError(after.position - before.position, after.velocity - before.velocity, acceleration)
        self._changes.append((stamp, change))
        while stamp - self._changes[0][0] > to_nanoseconds(SLIP.remembered):
            self._changes.popleft()

    def explaining(self, residual: Residual, stamp: int) -> MotionError | None:
        """Gives the sum of the newest corrections without which there would be no such residual, if there are any."""
        if not self._changes:
            return None
        stamps, changes = map(np.array, zip(*reversed(self._changes), strict=True))
        ages = (stamp - stamps)[:, None] / SECOND
        positions, velocities, accelerations = changes.transpose(1, 0, 2)
        by_now = positions + (velocities + accelerations * ages / 2) * ages, velocities + accelerations * ages
        sums = np.cumsum([*by_now, accelerations], axis=1)
        remaining = np.linalg.norm((residual.velocity + sums[1]) @ residual.directions.T, axis=1)
        if remaining.min() > SLIP.unexplained_share * residual.size:
            return None
        return MotionError(*sums[:, remaining.argmin()] @ residual.directions.T @ residual.directions)
