"""The thresholds of the store and of the views that read it."""

import math
from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class NodeCacheThresholds:
    """Bounds the memory of a cache of keyframes."""

    default_size: int = 400  # keyframes: a long map then need not fit in memory
    headers: int = 2000  # keyframes without clouds, of 4 kB each: holds a few rounds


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
    forget_service_after: int = 600 * SECOND  # nanoseconds: the heartbeats of dead instances must not pile up
    keyframes_per_page: int = 1000  # keyframes: bounds the size of one answer
    fields_per_command: int = 1000  # fields: Lua passes at most 8,000 values to one command
    pose_connections: int = 8  # connections: bounds the pool that reads current poses


REDIS = RedisThresholds()


@dataclass(frozen=True)
class WorkQueueThresholds:
    """Decides how keyframes are shared among loop detectors."""

    batch: int = 4  # keyframes taken at once: few, so that other detectors get a share
    abandoned_ms: int = 3000  # milliseconds per attempt: then another detector claims a job, which is safe to repeat
    most_attempts: int = 4  # deliveries: then the keyframe itself is taken to be what kills detectors
    pending_examined: int = 100  # jobs: bounds one search for abandoned ones
    rescan_interval: float = 1.0  # seconds between searches for new maps and abandoned jobs
    deferred_pause: float = 0.02  # seconds before a job that waits for others is tried again


WORK_QUEUE = WorkQueueThresholds()


@dataclass(frozen=True)
class LeaseThresholds:
    """Sets how soon a dead server's maps are taken over."""

    seconds: float = 5.0  # seconds that a lease lasts: longer than any pause of a busy process
    renewal: float = 0.25  # seconds between renewals, which is also how soon a new map finds a server


LEASES = LeaseThresholds()
