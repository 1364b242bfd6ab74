"""Reads a robot's newest pose and its run's correction."""

from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.wire import from_record
from loopline_shared.store.redis.connection import CLIENT_OPTIONS
from loopline_shared.store.redis.maps import MAPS
from loopline_shared.store.redis.tls import tls_options
from loopline_shared.store.thresholds import REDIS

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
    """Reads poses on an event loop, since handing the read to a thread costs more than the read."""

    def __init__(self, url: str) -> None:
        options = CLIENT_OPTIONS | tls_options(url)
        pool = BlockingConnectionPool.from_url(
            url, max_connections=REDIS.pose_connections, retry=Retry(NoBackoff(), 1), **options
        )
        self._redis: Any = Redis.from_pool(pool)

    async def find(self, map_name: str | None, robot: str | None) -> tuple[LivePose, Correction | None] | None:
        """Returns None if there is no such pose, or if a name is left out where there are several."""
        found = await self._redis.eval(_CURRENT_POSE, 1, MAPS, map_name or "", robot or "")
        if not found:
            return None
        pose, correction = found
        return from_record(pose, LivePose), from_record(correction, Correction) if correction else None

    async def close(self) -> None:
        await self._redis.aclose()
