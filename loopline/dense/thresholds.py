"""The tuning of the dense map's trajectory and of its passes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrajectoryThresholds:
    """How finely the continuous trajectory is kept."""

    knots_per_scan: int = 8  # at 10 Hz, chords then miss a hand's swing of 10 rad/s2 by 2 mm at 10 m


TRAJECTORY = TrajectoryThresholds()
