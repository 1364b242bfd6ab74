"""The thresholds of the Python API, the launcher and the commands. Results, simulator and training have their own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ApiThresholds:
    """Sets what the Python API accepts, and how long Sender and Client wait."""

    rigid_tolerance: float = 0.01  # of each entry of imu_from_lidar from a rigid transform: allows rounded figures
    longest_sweep: float = 1.0  # s: offsets that span more are in another unit
    send_queue: int = 64  # messages: bounds what waits on a Sender's socket
    send_seconds: float = 60.0  # s that a Sender which is not live waits for odometry to take a message
    live_close_seconds: float = 2.0  # s: the same for a live Sender, and only when it closes
    linger_seconds: float = 10.0  # s that a closed Sender's socket gets to send what it holds
    request_seconds: float = 60.0  # s that a Client waits for the gateway
    export_seconds: float = 3600.0  # s: the same for an export, a snapshot or an archive, which take the whole map
    healing_seconds: float = 120.0  # s that `loopline maps delete-run` waits for the graph
    longest_error: int = 500  # characters of the gateway's answer that an error quotes


@dataclass(frozen=True)
class EvalioThresholds:
    """Sets how the pipeline for evalio feeds odometry."""

    most_waiting: int = 5  # sweeps that wait for the IMU: a driver's bursts are shorter, so it has gone silent
    intensity_percentile: float = 99  # percent that counts as full intensity: retroreflectors must not darken the rest


@dataclass(frozen=True)
class LaunchThresholds:
    """Sets how the launcher waits for its child processes, and when it gives up on one."""

    start_seconds: int = 900  # s: the first start compiles, on what may be a small computer
    most_crashes: int = 8  # of one child within `crash_seconds`: more is a crash loop
    crash_seconds: int = 120  # s over which crashes are counted
    stop_seconds: float = 10.0  # s that a child gets to stop before it is killed
    log_seconds: float = 2.0  # s to wait for the rest of an ended child's output
    log_bytes: int = 1 << 20  # that a child can log while the launcher is busy: the most that Linux allows a pipe
    kept_log_lines: int = 15  # of a child's warnings and errors, shown if it fails
    wind_down_seconds: float = 120.0  # s that the server gets to finish its work after an interrupt
    stalled_seconds: float = 3.0  # s without progress after odometry died, before the end of input is sent again
    resend_seconds: float = 1.0  # s that odometry gets to take that message
    exit_poll_seconds: float = 0.002  # s between looks at a child whose log has ended, and which is about to
    start_poll_seconds: float = 0.01  # s between looks at a starting child: it adds to every run's time
    wind_down_poll_seconds: float = 0.05  # s between looks at the server's last work
    progress_poll_seconds: float = 0.1  # s between updates of the progress bars
    idle_poll_seconds: float = 0.2  # s between looks at the children when nothing else is awaited
    loaded_at_once: int = 128 << 20  # bytes of a saved map: a larger one is served while its rest is loaded
    head_start_seconds: float = 2.0  # s for the first tiles of such a map, before that loading begins
    least_rewritten_journal: int = 64 << 20  # bytes: a smaller journal is not worth a rewrite
    most_compilers: int = 3  # processes of `loopline compile`: each takes 400 MB, and more would wait for odometry's
    missed_pulses: int = 3  # times SILENT_SECONDS, after which `service --check` fails
    printed_problems: int = 8  # in the closing summary: the rest are in summary.json


@dataclass(frozen=True)
class DoctorThresholds:
    """Sets how much of an input `loopline doctor` reads, and what it warns of."""

    listen_seconds: float = 4.0  # s of a live sensor that are examined
    silence_seconds: float = 8.0  # s after which a live sensor counts as absent
    tracked_seconds: float = 12.0  # s of a recording: leaves some motion after a start at rest
    most_points: int = 20_000_000  # held in memory for that
    fewest_points: int = 500  # in a scan: with fewer, the sensor may be covered
    fewest_planar_points: int = 150  # the same for a 2D scanner
    least_travel: float = 0.5  # m: tracking over less shows little
    slowest_lidar: float = 4.0  # Hz: a lower rate works, but less robustly
    slowest_imu: float = 40.0  # Hz: the same
    slowest_wheels: float = 4.0  # Hz: the same
    slowest_gnss: float = 0.1  # Hz: the same
    gap_periods: float = 2.5  # usual periods between two stamps: more means that at least two readings are missing
    most_equal_samples: int = 12  # an IMU channel that is constant over more is frozen


@dataclass(frozen=True)
class EvaluationThresholds:
    """Sets how `loopline eval` pairs poses and measures drift."""

    most_time_difference: int = 10_000_000  # ns between paired poses: as in evo
    fewest_pairs: int = 3  # poses: a rigid alignment needs as many
    rotation_tolerance: float = 0.05  # of a determinant or a quaternion's norm from 1: allows rounded figures
    drift_lengths: range = range(100, 900, 100)  # m: as in KITTI's benchmark
    drift_stride: int = 10  # poses between the starts of two stretches: as in KITTI's benchmark


@dataclass(frozen=True)
class CloudMapThresholds:
    """Sets how a point cloud from another system is made into tiles."""

    spacing: float = 0.05  # m, to which it is downsampled: a fifth of the smallest voxel
    fewest_points: int = 50  # in a tile: fewer are strays
    most_tiles: int = 50_000  # 200 km2; a cloud in millimetres would have far more
    largest_coordinate: float = 1e8  # m: beyond any projection of the Earth
    farthest_height: float = 20_000.0  # m from the cloud's middle, beyond which a point is a stray
    sample_points: int = 1_000_000  # from which its vertical is found; bounds the memory
    sample_column: float = 8.0  # m: the side of the columns that are sampled whole
    sample_prime: int = 1_000_003  # scatters those columns
    most_stride: int = 1024  # one column in so many is the sparsest sample
    typical_range: float = 10.0  # m that its points are taken to be seen from, which sets the size of a patch
    most_tilt: float = 0.6  # radians from z: a direction that leans more is taken for a wall's normal


API = ApiThresholds()
EVALIO = EvalioThresholds()
LAUNCH = LaunchThresholds()
DOCTOR = DoctorThresholds()
EVALUATION = EvaluationThresholds()
CLOUD_MAP = CloudMapThresholds()
