"""Thresholds for ordering readings and streaming them to odometry."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class StreamingThresholds:
    """These set the queues and timeouts between a source and odometry."""

    max_warnings: int = 100  # warnings: bounds the summary of a badly damaged input
    max_packet_kinds: int = 8  # names for each fault of packets: bounds the log of a busy network
    max_cause_length: int = 300  # characters: keeps a library's long error readable in a warning
    sensor_queue: int = 32  # messages: bounds the queue to odometry; up to half are scans
    scans_per_rig: int = 16  # in a replay at full speed, unless the connection drops: about as many as are queued
    pose_queue: int = 64  # messages: bounds the queue of poses to publish to ROS
    silence_warning: float = 5.0  # s: without data from a live sensor, before the user is warned
    stop_poll: float = 0.2  # s: the longest that a send or receive blocks before checking for a stop
    end_timeout: float = 1  # s: for a live input's last message, as odometry may be gone
    stop_linger: float = 2  # s: to flush the socket after a stop, which should be prompt
    finish_linger: float = 60  # s: to flush the socket after a whole recording, so that nothing is lost
    max_pause: float = 2.0  # s: a longer gap in a recording is shortened to this on replay
    max_eager_speed: float = 2  # times real time: up to this, IMU samples are sent singly, as when live
    head_start: float = 1.1  # seconds of a replay that are not paced, since odometry needs them for its first pose
    max_catch_up: float = 0.2  # s: more time lost to a busy receiver is not made up in a burst


@dataclass(frozen=True)
class OrderingThresholds:
    """These set how long readings wait to be put in time order."""

    imu_lookahead: int = SECOND // 10  # ns: IMU data past a scan's end, needed if the two clocks differ
    max_time_offset: int = 5 * SECOND  # ns: the largest LiDAR-IMU time offset that odometry searches
    max_waiting_scans: int = 8  # scans: with more, the IMU is taken to have a gap
    max_waiting_samples: int = 5000  # IMU samples, wheel readings and fixes: bounds memory while no scan arrives
    kept_on_overflow: int = SECOND  # ns: the newest samples stay queued, as a late scan may need them
    max_batch_overshoot: int = SECOND // 4  # ns: a batch ends with one sample past its stamp, unless after a gap


STREAMING = StreamingThresholds()
ORDERING = OrderingThresholds()
