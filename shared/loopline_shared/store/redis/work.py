"""Shares keyframes among loop detectors, through a consumer group on each map's stream."""

import time
from typing import NamedTuple

from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.maps import DETECTORS, MapStore

_ABANDONED_MS = 3000  # for each attempt so far. Then a job is taken for a dead detector's; doing it twice does no harm
_MOST_ATTEMPTS = 4
_BATCH = 4


class Job(NamedTuple):
    map: MapStore
    node: int
    is_poison: bool = False  # it has outlived every detector that took it


class WorkQueue:
    def __init__(self, store: Store, consumer: str) -> None:
        self._store, self._consumer = store, consumer
        self._maps: dict[bytes, MapStore] = {}
        self._next_look = 0.0

    def take(self, timeout: float) -> list[Job]:
        """A job is done once its search is added to its map."""
        if time.monotonic() > self._next_look or not self._maps:
            self._next_look = time.monotonic() + 1
            maps = (self._store.map(name) for name in self._store.map_names())
            self._maps = {found.key("work").encode(): found for found in maps if found.node_count()}
            if abandoned := self._abandoned():
                self._next_look = 0
                return [abandoned]  # alone, so that a crash is put down to the right one
        if not self._maps:
            time.sleep(timeout)
            return []
        streams = dict.fromkeys(self._maps, ">")
        answer = self._store.redis.xreadgroup(DETECTORS, self._consumer, streams, _BATCH, round(timeout * 1000))
        return [Job(self._maps[key], int(fields[b"node"])) for key, entries in answer or () for _, fields in entries]

    def _abandoned(self) -> Job | None:
        redis = self._store.redis
        for key, found in self._maps.items():
            for entry in redis.xpending_range(key, DETECTORS, "-", "+", 100, idle=_ABANDONED_MS):
                attempts = entry["times_delivered"]
                for _, fields in redis.xclaim(
                    key, DETECTORS, self._consumer, _ABANDONED_MS * attempts, [entry["message_id"]]
                ):
                    return Job(found, int(fields[b"node"]), attempts >= _MOST_ATTEMPTS)
        return None
