"""Thresholds for reading ROS topics."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class TopicThresholds:
    """These set how much of a topic is read ahead, and how its stamps are checked."""

    recorded_tf_messages: int = 200  # messages: read ahead to see which transforms are fixed
    remembered_layouts: int = 16  # of points: each LiDAR has one, and a damaged bag any number
    max_timebase_error: int = SECOND // 2  # ns: a Livox time base farther from the header is on another clock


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
BAG_LIMITS = BagLimits()
TF = TfThresholds()
