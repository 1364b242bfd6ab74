"""Notices that the store was rewound or replaced under a running service, and counts how often it was."""

import time
import uuid
from typing import Any, NamedTuple

from loopline_shared.store.redis.fence import TIMELINE, Command, new_generation
from loopline_shared.store.thresholds import REDIS

# Only its own service raises a witness. So one that has fallen shows a rewind, however the store has grown since.
# Of the services that find the same rewind, the first one counts it.
_LOOK = """
local timeline, witness = unpack(KEYS)
local looks, reloads, looked_at, token, seconds = unpack(ARGV)
local time = redis.call('TIME')
local now = string.format('%d.%06d', time[1], time[2])
local function number(field) return tonumber(redis.call('HGET', timeline, field) or 0) end
local is_rewound = tonumber(redis.call('GET', witness) or 0) < tonumber(looks)
redis.call('SET', witness, looks + 1, 'EX', seconds)
redis.call('HSETNX', timeline, 'token', token)
if is_rewound and number('reloaded_at') < tonumber(looked_at) then
    local count = math.max(number('reloads'), tonumber(reloads)) + 1
    redis.call('HSET', timeline, 'token', token, 'reloads', count, 'reloaded_at', now)
end
return {is_rewound and 1 or 0, number('reloads'), now}
"""


class Reloads(NamedTuple):
    """Tells how often the services had to read the store anew, since it or a map in it was put back."""

    reloads: int
    reloaded_at: float | None  # Unix seconds


def read_reloads(redis: Any) -> Reloads:
    count, when = redis.hmget(TIMELINE, ["reloads", "reloaded_at"])
    return Reloads(int(count or 0), float(when) if when else None)


def counting_reload() -> list[Command]:
    """Returns the commands with which a restore makes itself known."""
    return [("HINCRBY", TIMELINE, "reloads", 1), ("HSET", TIMELINE, "reloaded_at", time.time())]


class RewindWatch:
    """Watches for one service. A rewind that it finds changes the generation of every map, for every service."""

    def __init__(self) -> None:
        self.key = f"loopline:witness:{uuid.uuid4().hex}"
        self._looks, self._reloads, self._looked_at = 0, 0, b"0"

    def look(self, batch: Any) -> bool:
        """Runs the pipeline `batch` too, to save a sync of the disk. Tells whether the store was put back."""
        known = self._looks, self._reloads, self._looked_at, new_generation(), REDIS.witness_seconds
        is_rewound, reloads, self._looked_at = batch.eval(_LOOK, 2, TIMELINE, self.key, *known).execute()[-1]
        is_restored = self._looks > 0 and reloads != self._reloads
        self._looks, self._reloads = self._looks + 1, reloads
        return bool(is_rewound or is_restored)
