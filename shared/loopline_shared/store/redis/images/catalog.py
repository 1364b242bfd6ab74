"""Deletes whole maps, and tells what has been asked of one."""

from loopline_shared.store.redis.cold.holds import GARBAGE_MADE
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import GENERATIONS, OWNERS, new_generation, write_if
from loopline_shared.store.redis.images.parts import KEYS
from loopline_shared.store.redis.maps import MAPS, MapStore


def delete_map(store: Store, name: str) -> None:
    """Deletes a map, but not its snapshots. A robot that still writes to it begins a new one."""
    commands = [
        ("UNLINK", *map(store.map(name).key, KEYS)),
        ("SREM", MAPS, name),
        ("HSET", GENERATIONS, name, new_generation()),
        ("HDEL", OWNERS, f"maps/{name}", f"graph/{name}"),
        GARBAGE_MADE,
    ]
    write_if(store.redis, [], commands)


def edits_of(records: MapStore) -> object:
    """Returns a value that changes with each veto, deleted run and replacement, and with nothing that services do."""
    return records.generation(), records.vetoes(), records.deleted_runs()


def is_solved(records: MapStore) -> bool:
    """Tells whether the graph has nothing left to do."""
    solution = records.solution()
    return records.counts() == ((solution.ended_runs, solution.nodes, solution.vetoes, 0) if solution else (0, 0, 0, 0))
