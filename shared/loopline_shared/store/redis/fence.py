"""Writes to a map in one transaction, but only while the writer's picture of the map still holds."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from loopline_shared.store.thresholds import REDIS

GENERATIONS = "loopline:generations"  # by map: a token that changes whenever the map is replaced or deleted
OWNERS = "loopline:owners"  # by ROLE/MAP: the instance that holds the lease

Command = Sequence[Any]

# ARGV: the number of conditions; for each, a key, a field and what it must be; then each command after its length.
_FENCED = """
local at = 2
for condition = 1, tonumber(ARGV[1]) do
    local key, field, wanted = ARGV[at], ARGV[at + 1], ARGV[at + 2]
    local found = field == '' and redis.call('GET', key) or field ~= '' and redis.call('HGET', key, field) or ''
    if found ~= wanted and (wanted ~= '*' or found == '') then return condition end
    at = at + 3
end
while at <= #ARGV do
    local length = tonumber(ARGV[at])
    redis.call(unpack(ARGV, at + 1, at + length))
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
