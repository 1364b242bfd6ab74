"""Reads a robot's newest pose and its run's correction."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from redis import RedisError
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.wire import from_record
from loopline_shared.store.redis.connection import CLIENT_OPTIONS
from loopline_shared.store.redis.maps import MAPS
from loopline_shared.store.redis.pose_news import PoseCopy, pose_channel
from loopline_shared.store.redis.tls import tls_options
from loopline_shared.store.thresholds import POSE_COPY, REDIS

# One trip and not four, because each may wait behind a sync of the disk.
_CURRENT_POSE = """
local function named(given, command, key)
    if given ~= '' then return given end
    local all = redis.call(command, key)
    return #all == 1 and all[1] or ''
end
local map = 'loopline:map:' .. named(ARGV[1], 'SMEMBERS', KEYS[1])
local robot = named(ARGV[2], 'HKEYS', map .. ':live')
local run = redis.call('HGET', map .. ':live_runs', robot)
return run and {redis.call('HGET', map .. ':live', robot), redis.call('HGET', map .. ':corrections', run)}
"""


class CurrentPoses:
    """Reads poses on an event loop, since handing the read to a thread costs more than the read.

    Redis answers nobody while it syncs the disk. So while poses are asked for, a copy of them follows its news.
    """

    def __init__(self, url: str) -> None:
        options = CLIENT_OPTIONS | tls_options(url)
        pool = BlockingConnectionPool.from_url(
            url, max_connections=REDIS.pose_connections, retry=Retry(NoBackoff(), 1), **options
        )
        self._redis: Any = Redis.from_pool(pool)
        self._copy = PoseCopy()
        self._following: asyncio.Task[None] | None = None
        self._asked_at = 0.0  # monotonic seconds

    async def find(self, map_name: str | None, robot: str | None) -> tuple[LivePose, Correction | None] | None:
        """Returns None if there is no such pose, or if a name is left out where there are several."""
        self._asked_at = time.monotonic()
        if not self._following or self._following.done():
            self._following = asyncio.create_task(self._follow())
        return self._copy.find(map_name, robot) or await self._read(map_name, robot)

    async def close(self) -> None:
        if self._following:
            self._following.cancel()
            await asyncio.wait([self._following])
        await self._redis.aclose()

    async def _read(self, map_name: str | None, robot: str | None) -> tuple[LivePose, Correction | None] | None:
        found = await self._redis.eval(_CURRENT_POSE, 1, MAPS, map_name or "", robot or "")
        if not found:
            return None
        pose, correction = found
        return from_record(pose, LivePose), from_record(correction, Correction) if correction else None

    async def _follow(self) -> None:
        """Uses a bare connection: the library's subscriber would connect again unnoticed, with news missed."""
        connection = self._redis.connection_pool.make_connection()
        connection.socket_timeout = POSE_COPY.silent_seconds
        try:
            with suppress(RedisError, OSError):  # a request meets the same error, and reports it
                await connection.send_command("SUBSCRIBE", pose_channel(self._redis))
                await connection.read_response()
                while time.monotonic() - self._asked_at < POSE_COPY.unused_seconds:
                    *_, news = await connection.read_response()
                    self._copy.hear(news)
        finally:
            self._copy = PoseCopy()
            await connection.disconnect(nowait=True)
        await asyncio.sleep(POSE_COPY.retry_seconds)
