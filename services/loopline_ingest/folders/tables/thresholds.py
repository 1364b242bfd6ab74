"""Thresholds for interpreting the columns of tables."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class GnssTableThresholds:
    """These infer the units that a GNSS table does not state."""

    radian_decimals: int = 3  # decimals: radians with no more than these would be good to 6 km only
    null_island: float = 0.1  # degrees: simulators start at 0/0 and stay this close
    max_altitude: float = 15_000.0  # m: no LiDAR maps from higher up
    vertical_sigma_ratio: float = 2.0  # vertical over horizontal sigma: usual, as all satellites are overhead
    min_scaled_dop: float = 30.0  # eph: MAVLink's is 100 times the dilution of precision, while PX4's is metres


@dataclass(frozen=True)
class ImuTableThresholds:
    """These tell an IMU table's accelerations from its angular velocities, and check their unit."""

    max_g: float = 5.0  # g: no rig feels this much most of the time, so such values are m/s2
    min_gravity: float = 0.7  # the table's unit: gravity is 1 in g
    max_gravity: float = 15  # the table's unit: gravity is 9.81 in m/s2
    max_norm: float = 1e30  # the table's unit: larger values are corrupt, and would overflow the statistics


@dataclass(frozen=True)
class ScanTableThresholds:
    """These identify the columns of a CSV scan."""

    head_lines: int = 100  # lines: enough to show the layout
    max_sweep: float = 0.25  # s: values that span more are not the seconds of one sweep
    max_rings: int = 256  # a column of whole numbers below this holds rings or intensities
    min_rising_share: float = 0.9  # share of steps between point times: the rest start another ring
    min_distinct_times: int = 16  # values: with fewer, a column without a name is not taken as times


@dataclass(frozen=True)
class TableTimeThresholds:
    """These choose and check a table's time column."""

    overlap_slack: int = 2 * SECOND  # ns: times that come this close to the scans' are on their clock
    same_time: int = SECOND // 500  # ns: two columns this close are one time, rounded differently
    max_gps_week: int = 5000  # weeks since 1980: a larger number is not a GPS week
    min_rows_for_repeats: int = 4  # rows: fewer do not show that times were rounded
    min_distinct_share: float = 0.5  # share of rows: fewer distinct times mean that they were rounded


GNSS_TABLE = GnssTableThresholds()
IMU_TABLE = ImuTableThresholds()
SCAN_TABLE = ScanTableThresholds()
TABLE_TIMES = TableTimeThresholds()
