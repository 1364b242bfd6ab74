"""Shares the maps among the instances of a service, and hands a dead one's maps to the others."""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Generic, Self, TypeVar

import redis

from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import OWNERS
from loopline_shared.store.redis.maps import MAPS, MapStore
from loopline_shared.store.thresholds import LEASES

T = TypeVar("T")

MAP_SERVER = "maps"  # a role
_ADDRESSES = "loopline:addresses"  # by ROLE/INSTANCE

# An instance's leases last as long as it is among the members, whose scores are their deadlines by Redis's clock.
_RENEW = """
local maps, owners, members, addresses = unpack(KEYS)
local role, me, seconds, address = unpack(ARGV)
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
for _, dead in ipairs(redis.call('ZRANGE', members, '-inf', now, 'BYSCORE')) do
    redis.call('ZREM', members, dead)
    redis.call('HDEL', addresses, role .. dead)
end
if (tonumber(redis.call('ZSCORE', members, me)) or 0) < now + seconds * 0.8 then
    redis.call('ZADD', members, now + seconds, me)
    redis.call('HSET', addresses, role .. me, address)
end
local names = redis.call('SMEMBERS', maps)
table.sort(names)
local share, held, free = math.ceil(#names / redis.call('ZCARD', members)), {}, {}
for _, name in ipairs(names) do
    local owner = redis.call('HGET', owners, role .. name)
    if owner == me and #held >= share then redis.call('HDEL', owners, role .. name)
    elseif owner == me then table.insert(held, name)
    elseif not (owner and redis.call('ZSCORE', members, owner)) then table.insert(free, name) end
end
for at = 1, math.min(share - #held, #free) do
    redis.call('HSET', owners, role .. free[at], me)
    table.insert(held, free[at])
end
return held
"""


class Leases:
    """Holds an instance's even share of the maps. A thread renews them for as long as the `with` block lasts."""

    def __init__(self, store: Store, role: str, instance: str, address: str | None = None) -> None:
        self._store = store
        self.role, self.instance, self._address = role, instance, address
        self.held: frozenset[str] = frozenset()
        self._members = f"loopline:members:{role}"
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._thread.join()
        with suppress(redis.RedisError):  # then the leases run out instead
            self._store.redis.zadd(self._members, {self.instance: 0})

    def renew(self) -> None:
        keys = MAPS, OWNERS, self._members, _ADDRESSES
        arguments = f"{self.role}/", self.instance, LEASES.seconds, self._address or ""
        self.held = frozenset(name.decode() for name in self._store.redis.eval(_RENEW, len(keys), *keys, *arguments))

    def _keep_renewing(self) -> None:
        while not self._stopping.is_set():
            with suppress(redis.RedisError):  # the service's own loop reports these
                self.renew()
            self._stopping.wait(LEASES.renewal)


def address_of(store: Store, role: str, map_name: str) -> str | None:
    """Returns the address that the holder of a map's lease has announced, if it has."""
    owner = store.redis.hget(OWNERS, f"{role}/{map_name}")
    return ((owner and store.redis.hget(_ADDRESSES, role.encode() + b"/" + owner)) or b"").decode() or None


class MapStates(Generic[T]):
    """Keeps what a service holds in memory of each map, and makes it anew once the map has been replaced."""

    def __init__(self, store: Store, make: Callable[[MapStore], T], leases: Leases | None = None) -> None:
        """`make` gets a store whose writes fail after a replacement, or without the map's lease among `leases`."""
        self._store, self._make, self._leases = store, make, leases
        self._states: dict[str, tuple[str, T]] = {}

    def get(self, name: str) -> T:
        records = self._store.map(name)
        generation = records.generation()
        if name not in self._states or self._states[name][0] != generation:
            self.forget(name)
            lease = (self._leases.role, self._leases.instance) if self._leases else ()
            self._states[name] = generation, self._make(records.pinned(generation, *lease))
        return self._states[name][1]

    def is_outdated(self, name: str) -> bool:
        """Tells whether the map was replaced since `get`. Its state may then have read a mixture, and fail."""
        return name in self._states and self._states[name][0] != self._store.map(name).generation()

    def values(self) -> list[T]:
        return [state for _, state in self._states.values()]

    def forget(self, name: str) -> None:
        self._states.pop(name, None)

    def keep_only(self, names: Iterable[str]) -> None:
        for name in self._states.keys() - set(names):
            self.forget(name)
