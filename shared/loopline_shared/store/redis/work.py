"""Shares keyframes among loop detectors, through a consumer group on each map's stream."""

import time
from typing import NamedTuple

from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.maps import DETECTORS, MapStore
from loopline_shared.store.thresholds import WORK_QUEUE


class Job(NamedTuple):
    """Names one keyframe to search for loops."""

    map: MapStore
    node: int
    is_poison: bool = False  # every detector that took it died before finishing it


class WorkQueue:
    """Gives one loop detector its jobs from all maps, including those that a dead detector left."""

    def __init__(self, store: Store, consumer: str) -> None:
        self._store = store
        self._consumer = consumer
        self._maps: dict[bytes, MapStore] = {}
        self._next_rescan = 0.0

    def take(self, timeout: float) -> list[Job]:
        """Waits up to `timeout` seconds for jobs. A job is done once its search is added to its map."""
        if time.monotonic() > self._next_rescan or not self._maps:
            self._next_rescan = time.monotonic() + WORK_QUEUE.rescan_interval
            maps = (self._store.map(name) for name in self._store.map_names())
            self._maps = {found.key("work").encode(): found for found in maps if found.node_count()}
            if abandoned := self._abandoned():
                self._next_rescan = 0
                return [abandoned]  # alone, so that a crash is put down to the right one
        if not self._maps:
            time.sleep(timeout)
            return []
        streams = dict.fromkeys(self._maps, ">")
        answer = self._store.redis.xreadgroup(
            DETECTORS, self._consumer, streams, WORK_QUEUE.batch, round(timeout * 1000)
        )
        return [Job(self._maps[key], int(fields[b"node"])) for key, entries in answer or () for _, fields in entries]

    def _abandoned(self) -> Job | None:
        redis = self._store.redis
        for key, found in self._maps.items():
            pending = redis.xpending_range(
                key, DETECTORS, "-", "+", WORK_QUEUE.pending_examined, idle=WORK_QUEUE.abandoned_ms
            )
            for entry in pending:
                attempts = entry["times_delivered"]
                least_idle = WORK_QUEUE.abandoned_ms * attempts
                for _, fields in redis.xclaim(key, DETECTORS, self._consumer, least_idle, [entry["message_id"]]):
                    return Job(found, int(fields[b"node"]), attempts >= WORK_QUEUE.most_attempts)
        return None
