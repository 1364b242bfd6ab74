"""Reads and packs the records of a part that has a pack for each older block of nodes."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.store.packs.manifest import PackEntry
from loopline_shared.store.packs.pack import to_pack
from loopline_shared.store.packs.storage import PackMissing, PackStorage
from loopline_shared.store.redis.cold.storage import ColdStorage

COLD_PARTS = {"clouds": "cloud_packs", "labels": "label_packs"}  # each with its hash of PackEntry by block


class Repacked(NamedTuple):
    """Holds a block's new pack, and what it was made from."""

    entry: PackEntry | None  # None if the block has no records left
    old_pointer: bytes
    hot: dict[int, bytes]  # the records that were in Redis


class ColdPart:
    """Handles one map's clouds or labels. A record in Redis is newer than the same node's in a pack."""

    def __init__(self, storage: ColdStorage, key: Callable[[str], str], part: str) -> None:
        self._storage, self._redis = storage, storage.redis
        self.hot_key, self.table_key = key(part), key(COLD_PARTS[part])

    def entries(self) -> dict[int, PackEntry]:
        pointers = self._redis.hgetall(self.table_key)
        return {int(block): PackEntry.model_validate_json(pointer) for block, pointer in pointers.items()}

    def read_packed(self, nodes: Collection[int]) -> dict[int, bytes]:
        """Returns the records that packs hold of these nodes, or raises RecordsAway."""
        found: dict[int, bytes] = {}
        for block, wanted in by_block(nodes).items():
            while pointer := self._redis.hget(self.table_key, block):
                try:
                    found |= self._read(PackEntry.model_validate_json(pointer), wanted)
                    break
                except PackMissing:
                    if self._redis.hget(self.table_key, block) == pointer:  # else it was packed anew meanwhile
                        raise
        return found

    def repack(self, block: int, nodes: Sequence[int], target: PackStorage) -> Repacked:
        """Packs exactly these nodes of a block. If its pack is that already, nothing is read or written."""
        batch = self._redis.pipeline().hget(self.table_key, block)
        pointer, *values = (batch.hmget(self.hot_key, nodes) if nodes else batch).execute()
        hot = {node: record for node, record in zip(nodes, values[0] if nodes else (), strict=True) if record}
        old = PackEntry.model_validate_json(pointer) if pointer else None
        if old and not hot and old.nodes <= set(nodes):
            return Repacked(old, pointer, hot)
        cold = self._read(old, [node for node in nodes if node not in hot]) if old else {}
        return Repacked(put_block(cold | hot, target), pointer or b"", hot)

    def _read(self, entry: PackEntry, nodes: Sequence[int]) -> dict[int, bytes]:
        held = sorted(entry.nodes.intersection(nodes))
        return self._storage.reader.records(entry, held) if held else {}


def put_block(records: Mapping[int, bytes], target: PackStorage) -> PackEntry | None:
    """Stores the records of one block's nodes as a pack, if there are any."""
    if not records:
        return None
    pack = to_pack({str(node): records[node] for node in sorted(records)})
    entry = PackEntry.of(pack, records)
    target.put(entry.name, pack)
    return entry


def by_block(nodes: Iterable[int | bytes]) -> dict[int, list[int]]:
    blocks = defaultdict(list)
    for node in sorted(map(int, nodes)):
        blocks[node // BLOCK_NODES].append(node)
    return dict(blocks)
