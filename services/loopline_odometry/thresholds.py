"""The tuning of the pipeline as a whole. Each folder has a table of its own."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PipelineThresholds:
    """When a run is lost, and how the service keeps time."""

    lost_after: int = 10  # scans in a row that have points and fit nowhere
    stale_pose: float = 0.5  # seconds after the last scan, from which a propagated pose counts as coasting
    imu_margin: float = 1.0  # seconds of samples that are kept beyond what calibration can ask for
    most_waiting_fixes: int = 10_000  # bounds the memory while no keyframe takes them
    most_early_messages: int = 1000  # kept from before the first Rig
    waiting_scans: int = 32  # in the socket from ingest, beyond which ingest is held back
    waiting_poses: int = 64  # for each listener, beyond which a slow one misses some
    poll_seconds: float = 0.1  # for sensor messages, between heartbeats and checks for a stop
    silence: float = 1.5  # seconds without a scan, after which a live LiDAR is reported as stopped


@dataclass(frozen=True)
class HindsightThresholds:
    """How much of a recording's opening is held back, and when it is tracked again."""

    opening_seconds: float = 20.0  # of motion, which mostly hold a turn and a change of speed
    moving_speed: float = 0.2  # m/s, above the jitter of a rig at rest
    most_points: int = 3_000_000  # held in all, which is 130 MB, and a minute of a rig at rest
    least_points_counted: int = 1000  # for each scan, so that empty ones end the opening too
    burst: int = 8  # scans tracked in a row; receiving each in between would push the map and the code out of the cache
    most_attempts: int = 5  # bounds the cost where findings contradict each other
    sweep_offset: float = 0.12  # seconds of time offset that the wrong timing of a sweep can pass for
    level_enough: float = math.radians(0.5)  # of tilt left to the graph, so that sound input gives the poses of live
    leaning: float = math.radians(2.5)  # between the accelerometer's up and the scene's, beyond the error of either
    contradiction: float = math.radians(15)  # the same, beyond any slope of the ground
    other_axis: float = math.pi / 4  # the same, beyond which the scene's up may be a wall's normal


@dataclass(frozen=True)
class RecorderThresholds:
    """How much recording may take of memory and disk."""

    most_waiting_bytes: int = 128 << 20  # for the disk, beyond which scans are left out: 5 s of a 128-beam LiDAR
    message_bytes: int = 1000  # that a waiting message holds beside its arrays
    least_free_bytes: int = 10**9  # left on the disk, since the map's store and the spool may share it
    sync_seconds: float = 2.0  # between two flushes to the disk, which bounds what a power cut takes
    closing_seconds: float = 5.0  # for what still waits at a stop; the launcher allows 10 in all


PIPELINE = PipelineThresholds()
RECORDER = RecorderThresholds()
HINDSIGHT = HindsightThresholds()
