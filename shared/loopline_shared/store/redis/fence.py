"""Writes to a map in one transaction, but only while the writer's picture of the map still holds."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from loopline_shared.store.thresholds import REDIS

GENERATIONS = "loopline:generations"  # by map: a token that changes whenever the map is replaced or deleted
OWNERS = "loopline:owners"  # by ROLE/MAP: the instance that holds the lease
TIMELINE = "loopline:timeline"  # a hash: a `token` that changes when a rewind is found, and the count of reloads

Command = Sequence[Any]

# A Redis that has restarted may have lost anything, and no service may have looked yet. So its run's id counts too.
_TIMELINE = f"""
local function timeline()
    local info = redis.pcall('INFO', 'server')
    local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
    return run .. '-' .. (redis.call('HGET', '{TIMELINE}', 'token') or '')
end
"""
_GENERATION = f"{_TIMELINE} return (redis.call('HGET', KEYS[1], ARGV[1]) or '') .. '/' .. timeline()"

# ARGV: the number of conditions; for each, a key, a field and what it must be; then each command after its length.
_FENCED = f"""{_TIMELINE}
local at = 2
for condition = 1, tonumber(ARGV[1]) do
    local key, field, wanted = ARGV[at], ARGV[at + 1], ARGV[at + 2]
    local found
    if key == '{TIMELINE}' then found = timeline()
    elseif field == '' then found = redis.call('GET', key) or ''
    else found = redis.call('HGET', key, field) or '' end
    if found ~= wanted and (wanted ~= '*' or found == '') then return condition end
    at = at + 3
end
while at <= #ARGV do
    local length = tonumber(ARGV[at])
    local call = ARGV[at + 1] == 'PUBLISH' and redis.pcall or redis.call  -- a user may have no right to channels
    call(unpack(ARGV, at + 1, at + length))
    at = at + length + 1
end
return 0
"""
ANYTHING = "*"


class Superseded(Exception):
    """Reports a write that was not made, since the map was replaced or another instance has taken it over."""


class Condition(NamedTuple):
    """Demands a value of a string, or of a hash's `field`. An empty value stands for none, and ANYTHING for any."""

    key: str
    field: str | int
    value: str | int | bytes


def new_generation() -> str:
    return uuid.uuid4().hex


def read_timeline(redis: Any) -> str:
    """Returns a token that changes whenever Redis may have lost a write. A Condition on TIMELINE demands it."""
    return redis.eval(f"{_TIMELINE} return timeline()", 0).decode()


def read_generation(redis: Any, map_name: str) -> str:
    """Returns the map's token in GENERATIONS and the timeline, with a slash between them."""
    return redis.eval(_GENERATION, 1, GENERATIONS, map_name).decode()


def write_if(redis: Any, conditions: Sequence[Condition], commands: Sequence[Command]) -> Condition | None:
    """Runs all the commands, or else none and returns the first condition that fails."""
    demanded = [value for condition in conditions for value in condition]
    listed = [value for command in commands for value in (len(command), *command)]
    failed = redis.eval(_FENCED, 0, len(conditions), *demanded, *listed)
    return conditions[failed - 1] if failed else None


def set_fields(key: str, values: Mapping[Any, bytes | None]) -> Iterator[Command]:
    """Yields the commands that set a hash's fields, and delete those whose value is None."""
    yield from (("HSET", key, field, value) for field, value in values.items() if value is not None)
    yield from delete_fields(key, [field for field, value in values.items() if value is None])


def delete_fields(key: str, fields: Sequence[Any]) -> Iterator[Command]:
    for first in range(0, len(fields), REDIS.fields_per_command):
        yield ("HDEL", key, *fields[first : first + REDIS.fields_per_command])
