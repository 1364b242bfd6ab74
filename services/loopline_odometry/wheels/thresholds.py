"""Thresholds for wheel odometry."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingThresholds:
    """These set which readings are kept."""

    most_kept: int = 4096  # readings: bounds memory while no scan arrives


READINGS = ReadingThresholds()
