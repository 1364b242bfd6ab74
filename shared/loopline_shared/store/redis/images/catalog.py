"""Deletes and measures whole maps, and tells what has been asked of one."""

from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import GARBAGE_MADE
from loopline_shared.store.redis.connection import Store, StoreRefuses
from loopline_shared.store.redis.fence import GENERATIONS, OWNERS, new_generation, write_if
from loopline_shared.store.redis.images.parts import KEYS
from loopline_shared.store.redis.maps import MAPS, MapStore
from loopline_shared.store.redis.pose_news import announcing_reset
from loopline_shared.store.thresholds import REDIS


def delete_map(store: Store, name: str) -> None:
    """Deletes a map, but not its snapshots. A robot that still writes to it begins a new one."""
    commands = [
        ("UNLINK", *map(store.map(name).key, KEYS)),
        ("SREM", MAPS, name),
        ("HSET", GENERATIONS, name, new_generation()),
        ("HDEL", OWNERS, f"maps/{name}", f"graph/{name}"),
        GARBAGE_MADE,
        announcing_reset(store.redis),
    ]
    write_if(store.redis, [], commands)


def redis_bytes(records: MapStore) -> int | None:
    """Returns Redis's estimate of a map's memory, or None from a server that does not tell."""
    batch = records.cold.redis.pipeline(transaction=False)
    for part in KEYS:
        batch.memory_usage(records.key(part), samples=REDIS.memory_samples)
    try:
        return sum(size or 0 for size in batch.execute())
    except StoreRefuses:
        return None


def cold_bytes(records: MapStore) -> int:
    return sum(entry.size for part in COLD_PARTS for entry in records.cold_part(part).entries().values())


def edits_of(records: MapStore) -> object:
    """Returns a value that changes with each veto, deleted run and replacement, and with nothing that services do."""
    return records.cold.redis.hget(GENERATIONS, records.name), records.vetoes(), records.deleted_runs()


def is_solved(records: MapStore) -> bool:
    """Tells whether the graph has nothing left to do."""
    solution = records.solution()
    return records.counts() == ((solution.ended_runs, solution.nodes, solution.vetoes, 0) if solution else (0, 0, 0, 0))
