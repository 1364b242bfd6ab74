"""Migrates a store of format 1. Each step is one transaction, so it may be killed, or run by several at once."""

from typing import Any

from loopline_shared.messages import LoopSearch
from loopline_shared.messages.wire import from_record
from loopline_shared.store.redis.maps import DETECTORS, MAPS, MapStore
from loopline_shared.store.thresholds import REDIS

FORMAT = "loopline:format"
STORE_FORMAT = 2

# Moves the end of the list of keyframes into the hash by node, and returns how many are left.
_MOVE_KEYFRAMES = """
local list, nodes, count = unpack(KEYS)
local length = redis.call('LLEN', list)
if length > 0 then redis.call('SET', count, length, 'NX') end
local left = math.max(length - tonumber(ARGV[1]), 0)
for node = length - 1, left, -1 do redis.call('HSET', nodes, node, redis.call('RPOP', list)) end
return left
"""
# ARGV: the consumer group, and then the id, node and record of each entry in the stream of searches.
_MOVE_SEARCHES = """
local stream, searches, work = unpack(KEYS)
for at = 2, #ARGV, 3 do
    if redis.call('XDEL', stream, ARGV[at]) == 1 then
        redis.call('HSET', searches, ARGV[at + 1], ARGV[at + 2])
        redis.call('XACK', work, ARGV[1], ARGV[at + 1] .. '-1')
        redis.call('XDEL', work, ARGV[at + 1] .. '-1')
    end
end
"""


def migrate(redis: Any) -> None:
    """Moves keyframes and loop searches into hashes by node, from which they can be deleted. No record changes."""
    for name in redis.smembers(MAPS):
        key = MapStore(redis, name.decode()).key
        while redis.eval(_MOVE_KEYFRAMES, 3, key("keyframes"), key("nodes"), key("count"), REDIS.keyframes_per_page):
            pass
        while entries := redis.xrange(key("loops"), count=REDIS.keyframes_per_page):
            moves = [(id, from_record(each[b"search"], LoopSearch).node, each[b"search"]) for id, each in entries]
            keys = key("loops"), key("searches"), key("work")
            redis.eval(_MOVE_SEARCHES, len(keys), *keys, DETECTORS, *(value for move in moves for value in move))
        redis.delete(key("loops"), key("searched"))
    redis.set(FORMAT, STORE_FORMAT)
