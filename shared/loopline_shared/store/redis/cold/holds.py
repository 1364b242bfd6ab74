"""Keeps the garbage collector away from packs that are being written or copied, and which nothing names yet."""

import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

from redis import RedisError

from loopline_shared.store.packs.storage import RecordsAway
from loopline_shared.store.redis.cold.storage import COLD
from loopline_shared.store.redis.fence import Command, Condition, write_if
from loopline_shared.store.thresholds import COLD_STORAGE

HOLDS = "loopline:cold:holds"  # scored by their deadlines, by Redis's clock
COLLECTOR = "loopline:cold:collector"
GARBAGE_MADE: Command = ("HINCRBY", COLD, "changes", 1)

# Returns the number of collections so far, or nothing during one.
_HOLD = """
local cold, holds, collector = unpack(KEYS)
if redis.call('EXISTS', collector) == 1 then return end
redis.call('ZADD', holds, redis.call('TIME')[1] + ARGV[2], ARGV[1])
redis.call('HINCRBY', cold, 'changes', 1)
return redis.call('HINCRBY', cold, 'collections', 0)
"""
_COLLECT = """
local cold, holds, collector = unpack(KEYS)
redis.call('ZREMRANGEBYSCORE', holds, '-inf', redis.call('TIME')[1])
if redis.call('ZCARD', holds) > 0 or not redis.call('SET', collector, ARGV[1], 'NX', 'EX', ARGV[2]) then return end
return redis.call('HINCRBY', cold, 'collections', 1)
"""


class PackHold:
    """Keeps every pack for as long as its `with` block lasts, provided that it is renewed."""

    def __init__(self, redis: Any) -> None:
        self._redis = redis
        self.token = uuid.uuid4().hex

    def __enter__(self) -> Self:
        while (collections := self._take()) is None:
            time.sleep(COLD_STORAGE.collector_poll_seconds)
        self.condition = Condition(COLD, "collections", collections)  # it fails if the hold has lapsed to any effect
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(RedisError):  # then it lapses instead
            self._redis.zrem(HOLDS, self.token)

    def renew(self) -> None:
        if time.monotonic() > self._renew_at and self._take() != self.condition.value:
            raise _lapsed()

    def commit(self, commands: Sequence[Command], *also: Condition) -> bool:
        """Runs commands that name packs, if the conditions `also` hold, and tells whether they did."""
        failed = write_if(self._redis, [self.condition, *also], commands)
        if failed == self.condition:
            raise _lapsed()
        return failed is None

    def _take(self) -> int | None:
        self._renew_at = time.monotonic() + COLD_STORAGE.renewal_seconds
        return self._redis.eval(_HOLD, 3, COLD, HOLDS, COLLECTOR, self.token, COLD_STORAGE.hold_seconds)


class CollectorLock:
    """Lets one collector work, while nobody holds the packs."""

    def __init__(self, redis: Any) -> None:
        self._redis = redis
        self._is_mine = Condition(COLLECTOR, "", uuid.uuid4().hex)

    @contextmanager
    def taken(self) -> Iterator[bool]:
        """Yields whether the lock was free."""
        arguments = self._is_mine.value, COLD_STORAGE.collector_seconds
        try:
            yield bool(self._redis.eval(_COLLECT, 3, COLD, HOLDS, COLLECTOR, *arguments))
        finally:
            write_if(self._redis, [self._is_mine], [("DEL", COLLECTOR)])

    def renew(self, *commands: Command) -> None:
        if write_if(self._redis, [self._is_mine], [("EXPIRE", COLLECTOR, COLD_STORAGE.collector_seconds), *commands]):
            raise _lapsed()


def _lapsed() -> RecordsAway:
    return RecordsAway("the work on cold storage stood still for too long, and must begin again")
