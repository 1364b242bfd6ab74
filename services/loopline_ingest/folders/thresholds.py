"""Thresholds for reading folders of scans."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class FileTimeThresholds:
    """These infer the unit of the times in file names and beside the scans."""

    max_scan_interval: float = 30.0  # s: whole numbers that would give more are in a smaller unit
    max_unix_interval: float = 900.0  # s: beyond this, what looks like Unix time counts smaller ticks
    max_counter: int = 10**8  # a smaller whole number in a file name is a counter, not a time


@dataclass(frozen=True)
class KittiThresholds:
    """These repair the times of KITTI's raw drives, and check their calibration."""

    sweep_tolerance: int = SECOND // 50  # ns: a step farther from the nominal sweep spans missing sweeps
    max_synced_rows: int = 3  # OXTS rows per scan: a synced drive has 1, an unsynced one 10
    rate_baseline: int = 20  # rows: the OXTS period is measured over this many, to span bursts
    median_radius: int = 15  # rows on each side: of the median filter that removes arrival jitter
    vertical_sigma_ratio: int = 2  # vertical over horizontal sigma: OXTS states only one accuracy
    rotation_tolerance: float = 0.01  # per element of R R^T - I: allows rounded calibration files


@dataclass(frozen=True)
class NcltThresholds:
    """These split NCLT's stream of packets into sweeps."""

    max_packet_points: int = 10_000  # points: a packet that claims more is damaged
    sweep: int = 100_000  # microseconds: one revolution at 10 Hz
    min_last_sweep: int = 50_000  # microseconds: the last sweep is kept if half of it is there


@dataclass(frozen=True)
class FolderThresholds:
    """These interpret a folder of scans and the tables beside it."""

    clock_scans: int = 4  # scans: enough to see point times continue from scan to scan
    max_clock_files: int = 20  # files: bounds the search for that many readable scans
    min_clock_advance: float = 0.5  # sweeps per scan: times that advance less restart in each scan
    near_zero_time: int = SECOND  # ns: times that start below this would be taken for offsets from the stamp
    max_header_bytes: int = 20_000  # bytes: bounds the search for the end of a PCD or PLY header
    max_laz_ratio: int = 500  # compression ratio: a header that implies more is taken as damaged
    unknown_fix_sigma: tuple[float, ...] = (3.0, 3.0, 6.0)  # m east, north and up: a receiver without corrections
    max_imu_interval: float = 0.5  # s between rows: times that would give more are in a smaller unit
    max_gnss_interval: float = 15.0  # s between rows: likewise
    max_wheel_interval: float = 0.5  # s between rows: likewise
    least_wheel_overlap: float = 60.0  # s: a recording is taken to last this long, as some give no number of scans
    wheel_lead: float = 5.0  # s of wheel readings kept before the first scan, which covers any latency
    same_duration: int = 5 * SECOND  # ns: logs whose durations differ by less were recorded together
    viewpoint_bytes: int = 4096  # bytes: bounds the search for VIEWPOINT in a PCD header
    viewpoint_checks: int = 8  # files: one of these must have a viewpoint before all are read


FILE_TIMES = FileTimeThresholds()
KITTI = KittiThresholds()
NCLT = NcltThresholds()
FOLDERS = FolderThresholds()
