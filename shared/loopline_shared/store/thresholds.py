"""The thresholds of the store and of the views that read it."""

import math
from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class NodeCacheThresholds:
    """Bounds the memory of a cache of keyframes."""

    default_size: int = 400  # keyframes: a long map then need not fit in memory
    headers: int = 2000  # keyframes without clouds, of 4 kB each: holds a few rounds


@dataclass(frozen=True)
class TileFolderThresholds:
    """Holds when a robot's copy of a tile is out of date."""

    least_motion: float = 0.01  # metres that a tile may have moved: less than a match resolves
    lever: float = 20.0  # metres from a keyframe to its typical point, which turns its rotation into motion
    index_bytes: int = 256  # at the start of a tile's pack, which hold its index


NODE_CACHE = NodeCacheThresholds()


@dataclass(frozen=True)
class CorrectedUpThresholds:
    """Decides which vertical replaces the z axis of a tilted odom frame."""

    settling_keyframes: int = 20  # keyframes in which the filter finds gravity again: on KITTI, to 2 degrees in 3
    level_enough: float = math.radians(5)  # radians of tilt: about what a road's own slope adds


CORRECTED_UP = CorrectedUpThresholds()


@dataclass(frozen=True)
class RedisThresholds:
    """Sets the timeouts and the batch sizes of the connection to Redis."""

    socket_timeout: int = 20  # seconds: an answer may wait behind a sync of the disk
    connect_timeout: int = 2  # seconds: short, as callers try again
    retry_pause: float = 0.1  # seconds between attempts while Redis is away
    warn_after: float = 5.0  # seconds: a shorter outage is not logged
    initial_pose_seconds: int = 5  # for which a given pose waits for its robot, which may be driving on
    forget_service_after: int = 600 * SECOND  # nanoseconds: the heartbeats of dead instances must not pile up
    witness_seconds: int = 7 * 86_400  # that a dead service's witness stays: a longer outage passes for a rewind
    keyframes_per_page: int = 1000  # keyframes: bounds the size of one answer
    fields_per_command: int = 1000  # fields: Lua passes at most 8,000 values to one command
    memory_samples: int = 50  # fields of a hash from which its size is estimated
    pose_connections: int = 8  # connections: bounds the pool that reads current poses


REDIS = RedisThresholds()


@dataclass(frozen=True)
class PoseCopyThresholds:
    """Sets how long a gateway keeps and trusts its copy of the current poses."""

    trusted_seconds: float = 0.3  # s after a robot's last pose: a silent robot may be a silent Redis, so that is asked
    unused_seconds: float = 10.0  # s without a request, after which the gateway stops listening
    silent_seconds: float = 5.0  # s without news, likewise: a connection can die without a sign
    decoded_corrections: int = 256  # kept, since one comes again with each of its robot's poses
    retry_seconds: float = 1.0  # s before a failed subscription is tried again


POSE_COPY = PoseCopyThresholds()


@dataclass(frozen=True)
class RosterThresholds:
    """Sets how the robots' last reports are kept."""

    write_seconds: float = 1.0  # seconds between writes, each of which syncs the disk
    refusal_seconds: int = 10  # seconds for which a refusal shows: a refused robot tries again every two
    forget_after: int = 86_400 * SECOND  # nanoseconds: a robot that was lost in the night still shows in the morning


ROSTER = RosterThresholds()


@dataclass(frozen=True)
class WorkQueueThresholds:
    """Decides how keyframes are shared among loop detectors."""

    batch: int = 4  # keyframes taken at once: few, so that other detectors get a share
    abandoned_ms: int = 3000  # milliseconds per attempt: then another detector claims a job, which is safe to repeat
    most_attempts: int = 4  # deliveries: then the keyframe itself is taken to be what kills detectors
    pending_examined: int = 100  # jobs: bounds one search for abandoned ones
    rescan_interval: float = 1.0  # seconds between searches for new maps and abandoned jobs
    gathering: float = 0.1  # seconds between reads of a drained queue, so that a fast replay's jobs share round trips
    deferred_pause: float = 0.02  # seconds before a job that waits for others is tried again


WORK_QUEUE = WorkQueueThresholds()


@dataclass(frozen=True)
class LeaseThresholds:
    """Sets how soon a dead server's maps are taken over."""

    seconds: float = 5.0  # seconds that a lease lasts: longer than any pause of a busy process
    renewal: float = 0.25  # seconds between renewals, which is also how soon a new map finds a server


LEASES = LeaseThresholds()


@dataclass(frozen=True)
class PackThresholds:
    """Bounds the packs, and the work of reading and making them."""

    usual: int = 4 << 20  # bytes after which a part that does not go by node begins another pack
    largest: int = 512 << 20  # bytes: a pack is held in memory whole, and Redis takes no longer string
    block_index_bytes: int = 8192  # bytes that hold any block's index: 256 entries of at most 28
    cached_indexes: int = 256  # packs, at 60 kB each: saves a request to the bucket for each read
    capture_attempts: int = 20  # at a moment of a map: each later one reads only the blocks that have changed
    keys_per_scan: int = 1000  # keys: bounds the time of one command
    largest_manifest: int = 32 << 20  # bytes in an archive: that of 100,000 keyframes has 0.4 MB
    most_files: int = 200_000  # in an archive: a map has five for each 256 keyframes


PACKS = PackThresholds()


@dataclass(frozen=True)
class ColdStorageThresholds:
    """Sets the pace of moving clouds, and how long a dead writer or collector holds up the others."""

    move_seconds: float = 1.0  # seconds between looks for blocks to move: a block takes far longer to fill
    longest_turn: float = 2.0  # seconds on one map, before the others and the collector get their turn
    collect_seconds: float = 5.0  # seconds between collections at least, since each lists the bucket
    hold_seconds: int = 180  # seconds that a hold lasts: longer than the slowest write of a pack
    renewal_seconds: float = 10.0  # seconds between renewals of a hold
    collector_seconds: int = 20  # seconds that the collector's lock lasts: longer than the slowest deletion
    collector_poll_seconds: float = 0.02  # seconds between looks at whether it has finished
    retry_pause: float = 1.0  # seconds between a service's attempts while records are away: each may cost a reload


COLD_STORAGE = ColdStorageThresholds()


@dataclass(frozen=True)
class BucketThresholds:
    """Sets how long a request to a bucket may take."""

    connect_seconds: float = 2.0  # seconds, also for all retries to begin: short, as callers try again
    silent_seconds: float = (
        10.0  # seconds without an answer to a read: a tile's 503 must come before the gateway gives up on it
    )
    request_seconds: float = 120.0  # seconds in all: a pack of 7 MB then needs 0.5 Mbit/s
    retries: int = 2  # of one request: for a connection that has died, or a passing error 5xx
    pause_seconds: float = 1.0  # seconds after a failure in which no request is made
    joined_gap: int = 128 << 10  # bytes between two records that are still read in one request: five clouds


BUCKET = BucketThresholds()
TILE_FOLDER = TileFolderThresholds()
