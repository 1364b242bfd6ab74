"""Shares keyframes among loop detectors, through a consumer group on each map's stream."""

import time
from typing import NamedTuple

from loopline_shared.store.connection import Store
from loopline_shared.store.maps import DETECTORS, MapStore

_ABANDONED_MS = 5000  # work that has been out this long is taken for a dead detector's; doing it twice does no harm
_BATCH = 4


class Job(NamedTuple):
    map: MapStore
    node: int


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
                return abandoned
        if not self._maps:
            time.sleep(timeout)
            return []
        streams = dict.fromkeys(self._maps, ">")
        answer = self._store.redis.xreadgroup(DETECTORS, self._consumer, streams, _BATCH, round(timeout * 1000))
        return [Job(self._maps[key], int(fields[b"node"])) for key, entries in answer or () for _, fields in entries]

    def _abandoned(self) -> list[Job]:
        for key, found in self._maps.items():
            _, entries, *_ = self._store.redis.xautoclaim(key, DETECTORS, self._consumer, _ABANDONED_MS, count=1)
            if entries:
                return [Job(found, int(fields[b"node"])) for _, fields in entries]
        return []
