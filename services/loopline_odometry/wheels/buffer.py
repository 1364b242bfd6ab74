"""Keeps the newest readings of wheel odometry."""

from collections import deque

from loopline_odometry.wheels.thresholds import READINGS
from loopline_shared.messages import Wheels


class WheelBuffer:
    """Holds a bounded number of readings, in time order."""

    def __init__(self) -> None:
        self._readings: deque[Wheels] = deque(maxlen=READINGS.most_kept)

    def add(self, wheels: Wheels) -> None:
        if not self._readings or wheels.stamp > self._readings[-1].stamp:
            self._readings.append(wheels)
