"""The tuning of reading a recording again."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingThresholds:
    """How scans are matched with a result's poses, and how a missing calibration is worked out."""

    stamp_tolerance: int = 1_000_000  # nanoseconds; releases may round a stamp differently, and scans are far apart
    least_found_share: float = 0.9  # of the poses should have their scan; odometry retimes only a few
    calibration_scans: int = 600  # tracked in motion to work a calibration out again; the beams settle within a minute
    moving_speed: float = 0.1  # m/s, below which a scan does not count towards those


READING = ReadingThresholds()
