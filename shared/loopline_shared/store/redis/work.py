"""Shares keyframes among loop detectors, through a consumer group on each map's stream."""

import time
from typing import NamedTuple

from loopline_shared.store.redis.connection import Store, StoreRefuses
from loopline_shared.store.redis.maps import DETECTORS, MapStore
from loopline_shared.store.thresholds import REDIS, WORK_QUEUE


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
        self._generations: dict[str, str] = {}  # by map, as of the last rescan
        self._deferred: list[Job] = []
        self._next_rescan = 0.0
        self._next_read = 0.0

    @property
    def map_names(self) -> list[str]:
        return [found.name for found in self._maps.values()]

    def take(self, timeout: float) -> list[Job]:
        """Waits up to `timeout` seconds for jobs. A job is done once its search is added to its map."""
        try:
            return self._take(timeout)
        except StoreRefuses as error:
            if not str(error).startswith(("NOGROUP", "UNBLOCKED")):
                raise
            self._maps = {}  # one of them was deleted or replaced
            time.sleep(WORK_QUEUE.deferred_pause)
            return []

    def defer(self, job: Job) -> None:
        """Keeps a job that must wait for earlier ones, and takes no new ones of its map meanwhile."""
        self._deferred.append(job)

    def _take(self, timeout: float) -> list[Job]:
        if time.monotonic() > self._next_rescan or not self._maps:
            self._next_rescan = time.monotonic() + WORK_QUEUE.rescan_interval
            maps = (self._store.map(name) for name in self._store.map_names())
            self._maps = {found.key("work").encode(): found for found in maps if self._has_work(found)}
            self._hold_deferred()
            if abandoned := self._abandoned():
                self._next_rescan = 0
                return [abandoned]  # alone, so that a crash is put down to the right one
        waiting = {job.map.name for job in self._deferred}
        streams = {key: ">" for key, found in self._maps.items() if found.name not in waiting}
        timeout = WORK_QUEUE.deferred_pause if waiting else timeout
        answer = None
        if streams:
            if not waiting:
                time.sleep(min(max(self._next_read - time.monotonic(), 0), timeout))
            block = round(timeout * 1000)
            answer = self._store.redis.xreadgroup(DETECTORS, self._consumer, streams, WORK_QUEUE.batch, block)
            if answer and all(len(entries) < WORK_QUEUE.batch for _, entries in answer):
                self._next_read = time.monotonic() + WORK_QUEUE.gathering
        else:
            time.sleep(timeout)
        jobs, self._deferred = sorted(self._deferred, key=lambda job: job.node), []
        return jobs + [Job(self._maps[key], int(each[b"node"])) for key, entries in answer or () for _, each in entries]

    def _has_work(self, found: MapStore) -> bool:
        return bool(self._store.redis.exists(found.key("work")))

    def _hold_deferred(self) -> None:
        """Keeps the deferred jobs from passing for abandoned ones, or for ones that have killed a detector."""
        before, self._generations = self._generations, {each.name: each.generation() for each in self._maps.values()}
        # A job from before a restore could wait for ever, for earlier ones that are not taken meanwhile.
        unchanged = {name for name, _ in before.items() & self._generations.items()}
        self._deferred = [job for job in self._deferred if job.map.name in unchanged]
        for job in self._deferred:
            key, ids = job.map.key("work"), [f"{job.node}-1"]
            self._store.redis.xclaim(key, DETECTORS, self._consumer, 0, ids, retrycount=1, justid=True)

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
            self._forget_dead_consumers(key)
        return None

    def _forget_dead_consumers(self, key: bytes) -> None:
        for consumer in self._store.redis.xinfo_consumers(key, DETECTORS):
            if not consumer["pending"] and consumer["idle"] * 1_000_000 > REDIS.forget_service_after:
                self._store.redis.xgroup_delconsumer(key, DETECTORS, consumer["name"])
