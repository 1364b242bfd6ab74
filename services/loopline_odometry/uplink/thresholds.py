"""The tuning of keyframes and of their way to the server."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KeyframeThresholds:
    """How uncertain the motion between keyframes is said to be."""

    least_travel: float = 0.1  # metres added to each step, so that a parked rig's is not infinitely certain
    uncalibrated_drift: int = 4  # times the drift, where errors of beam intrinsics and extrinsics stay in
    jitter_share: float = 0.1  # of the filter's covariance; while the map constrains the pose, the rest is taken back
    ground_keyframes: int = 8  # in the submap whose ground is fitted: one sparse scan draws only a few arcs on it
    ground_points: int = 600  # at most, from each of them
    ground_step_sigma: float = 0.02  # metres of height in one step, beyond which earlier keyframes would blur it


@dataclass(frozen=True)
class UplinkThresholds:
    """How batches are sized, and how long the uplink waits."""

    smallest_batch: int = 16 << 10  # bytes, about one keyframe
    first_batch: int = 128 << 10  # bytes
    largest_batch: int = 2 << 20  # bytes
    quick_batch: float = 1.5  # seconds, within which the next is doubled: far more than a round trip
    slow_batch: float = 3.0  # seconds, beyond which the next is halved: far less than the link's time-out
    cut_divisor: int = 4  # for the batch after a dropped connection, which the last one's size may have caused
    patience: float = 60.0  # seconds without an answer on a connection that still stands
    asking_interval: float = 2.0  # seconds between an idle robot's questions whether the store still has its records
    most_in_memory: int = 64 << 20  # bytes of keyframes held while the disk refuses them
    waiting_records: int = 256  # between tracking and the spool, which covers a slow disk
    waiting_batches: int = 2  # in the socket: the one in flight, and its repeat
    waiting_poses: int = 8  # in theirs; older ones are worth nothing
    busy_poll: float = 0.02  # seconds to wait for an acknowledgement, before new records are spooled
    idle_poll: float = 0.05  # seconds to wait for a record, before a stop is noticed
    replay_interval: float = 0.1  # seconds between the uploads, and the poses, of a replay that nobody waits on
    full_poll: float = 0.2  # seconds between heartbeats' chances while tracking is held back
    closing_seconds: float = 3.0  # for the server to take the last keyframes, which else stay in the spool


@dataclass(frozen=True)
class SpoolThresholds:
    """How the spool counts its size, and which part of it is never shed."""

    smallest_block: int = 4096  # bytes that a file is taken to need at least; a keyframe with 15 poses fits in it
    unreadable_seconds: float = 300.0  # that a file fails while another can be read: then it is a bad sector
    head_share: float = 0.25  # of the cap, the most for one batch; the rest can then be shed while that is in flight


@dataclass(frozen=True)
class LinkThresholds:
    """When the link counts as down. With a probe's timeout, each cause shows within 10 s."""

    unanswered_heartbeats: int = 5  # in a row, half a second apart: then the link is probed
    overdue_seconds: float = 8.0  # without an acknowledgement while keyframes wait: well beyond a slow batch
    stuck_seconds: float = 2.0  # without one as an outage ends: then the uploads' connection is made afresh
    poll_seconds: float = 0.2  # between judgements


@dataclass(frozen=True)
class VitalsThresholds:
    """How a robot measures its sensors' rates."""

    rate_seconds: float = 4.0  # over which readings are counted: a few fixes, yet a stopped sensor soon shows
    shortest_seconds: float = 0.5  # a shorter count, at the start, would give a wild rate


@dataclass(frozen=True)
class TileSyncThresholds:
    """How often a localizing robot asks for the map."""

    poll: float = 10.0  # seconds between looks for a new version
    first_poll: float = 1.0  # seconds, while it has no map at all, or no link
    patience: float = 60.0  # seconds without an answer on a connection that still stands; a tile takes under one
    first_answer: float = 10.0  # seconds that a recording waits for the newest version, if the robot has an older one


KEYFRAMES = KeyframeThresholds()
UPLINK = UplinkThresholds()
SPOOL = SpoolThresholds()
LINK = LinkThresholds()
VITALS = VitalsThresholds()
TILE_SYNC = TileSyncThresholds()
