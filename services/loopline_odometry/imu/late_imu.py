"""Holds sweeps back for an IMU whose clock is ahead of the LiDAR's, so that its samples come late."""

from collections import deque

from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.thresholds import SAMPLES
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.time import to_nanoseconds


class WaitingSweeps:
    """A queue of sweeps. With clocks that agree, each is ready as soon as it is put in."""

    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._sweeps: deque[Sweep] = deque()

    def put(self, sweep: Sweep) -> None:
        self._sweeps.append(sweep)

    def take(self) -> Sweep | None:
        """Gives the oldest sweep, if there is one."""
        return self._sweeps.popleft() if self._sweeps else None

    def take_if_ready(self, time_offset: float) -> Sweep | None:
        """Gives the oldest sweep once the IMU covers it at this offset in seconds, or has had time enough to."""
        if not self._sweeps or time_offset < SAMPLES.late_offset:
            return self.take()
        needed, newest = self._sweeps[0].stamp + to_nanoseconds(time_offset), self._imu.newest
        is_covered = newest is not None and newest >= needed
        is_overdue = self._sweeps[-1].stamp >= needed + to_nanoseconds(SAMPLES.patience)
        return self.take() if is_covered or is_overdue else None
