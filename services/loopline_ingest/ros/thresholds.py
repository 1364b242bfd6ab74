"""Thresholds for reading and publishing ROS topics."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class TopicThresholds:
    """These set how much of a topic is read ahead or queued, and how its stamps are checked."""

    max_idle_polls: int = 15  # polls: bounds the wait for a silent live topic to a few seconds
    recorded_tf_messages: int = 200  # messages: read ahead to see which transforms are fixed
    live_tf_messages: int = 5  # messages: fewer when live, as each must be waited for
    discovery_batch: int = 1000  # publications: bounds the work of one poll
    read_batch: int = 100  # messages: bounds one topic's share of a poll
    idle_time: int = SECOND // 5  # ns: after this silence, the reader reports that it is idle
    max_blocking_time: int = SECOND  # ns: bounds how long a reliable write may block
    cloud_history: int = 10  # messages: few, as clouds are large
    other_history: int = 400  # messages: many, as IMU samples and packets are small and frequent
    writer_history: int = 20  # messages: bounds what is kept for a slow subscriber
    max_timebase_error: int = SECOND // 2  # ns: a Livox time base farther from the header is on another clock


@dataclass(frozen=True)
class PublishingThresholds:
    """These set how results are published to ROS."""

    velocity_variance: float = 0.01  # (m/s)^2: nominal, as a live pose has no velocity covariance
    unknown_variance: float = 1e6  # (rad/s)^2: tells consumers to ignore the angular velocity
    map_poll: float = 5.0  # s: between checks for a new version of the map
    first_map_poll: float = 1  # s: shorter, so that the first map appears soon
    http_timeout: float = 60  # s: bounds the wait for the gateway's export
    occupied_below: int = 100  # grey level: darker pixels of the occupancy image are occupied
    free_above: int = 250  # grey level: lighter pixels are free, and the rest unknown


@dataclass(frozen=True)
class BagLimits:
    """These bound what a damaged bag can make a reader allocate."""

    max_message: int = 1 << 28  # bytes: of one decompressed ROS 2 message
    max_record: int = 1 << 30  # bytes: of one MCAP record or ROS 1 chunk
    max_header: int = 1 << 20  # bytes: of one ROS 1 record's header
    assumed_ratio: int = 64  # compression ratio: for an unfinished chunk, which states no size
    max_ratio: int = 1000  # compression ratio: a stated size beyond this is not believed
    ratio_slack: int = 1 << 24  # bytes: allowed on top, as a small chunk may compress better


@dataclass(frozen=True)
class TfThresholds:
    """These set how transforms are kept, interpolated and matched to clouds."""

    fixed_tolerance: float = 1e-6  # per matrix element: a transform that changes more is a moving one
    max_cloud_wait: int = SECOND  # ns: bounds how long a cloud waits for its transform
    max_waiting_clouds: int = 1000  # clouds: bounds memory if arrival times do not advance
    look_ahead: int = 120 * SECOND  # ns: of a bag, read ahead for the rig to start moving
    kept_transforms: int = 4000  # per link: ten seconds at 400 Hz, as long as tf2 keeps them
    max_extrapolation: int = SECOND // 10  # ns: about one period of slow odometry
    restart: int = SECOND  # ns: a stamp that goes back further begins a new history


TOPICS = TopicThresholds()
PUBLISHING = PublishingThresholds()
BAG_LIMITS = BagLimits()
TF = TfThresholds()
