"""Keeps how far each robot's spool has been stored, so that a robot learns what a rewound store has lost."""

from collections.abc import Mapping
from typing import Any

from loopline_shared.messages import SpoolRange
from loopline_shared.store.redis.fence import Command, set_fields

# Begins each script that stores a robot's record. Its last key and last two arguments are those of `guard_of`.
UNLESS_BEHIND = """
local stored = tonumber(redis.call('HGET', KEYS[#KEYS], ARGV[#ARGV - 1]) or -1)
if stored < tonumber(ARGV[#ARGV]) then return stored end
"""
_ADVANCE = f"""{UNLESS_BEHIND}
if tonumber(ARGV[1]) <= stored then return stored end
redis.call('HSET', KEYS[1], ARGV[2], ARGV[1])
return tonumber(ARGV[1])
"""


def guard_of(sent: SpoolRange | None) -> tuple[str, str, int]:
    """Returns the key, the field and the least value that UNLESS_BEHIND checks. Without a range, it always passes."""
    return (_key(sent.map), f"{sent.robot}/{sent.spool}", sent.after) if sent else (_key(""), "", -1)


def advance(batch: Any, sent: SpoolRange) -> None:
    """Adds a command that notes the range as stored, if it follows on. It answers with the newest stored number."""
    key, field, after = guard_of(sent)
    batch.eval(_ADVANCE, 1, key, sent.last, field, after)


def read_receipts(redis: Any, map_name: str) -> dict[str, int]:
    return {field.decode(): int(number) for field, number in redis.hgetall(_key(map_name)).items()}


def replacing_receipts(map_name: str, receipts: Mapping[str, int]) -> list[Command]:
    numbers = {field: b"%d" % number for field, number in receipts.items()}
    return [("UNLINK", _key(map_name)), *set_fields(_key(map_name), numbers)]


def _key(map_name: str) -> str:
    """It is none of the map's own keys, or robots would undo the deletion of a map and the restore of a snapshot."""
    return f"loopline:receipts:{map_name}"
