"""Moves one map's older clouds and labels out of Redis, and packs a block anew once it has lost keyframes."""

from collections.abc import Iterator, Sequence

from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.store.redis.cold.blocks import COLD_PARTS, ColdPart, by_block
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.fence import Command, Condition, delete_fields
from loopline_shared.store.redis.maps import MapStore


class CloudMover:
    """Stores a pack first, and then points to it and frees Redis in one transaction. So it may be killed any time."""

    def __init__(self, records: MapStore) -> None:
        self._records, self._cold, self._redis = records, records.cold, records.cold.redis
        self._compacted_edition = -1
        self._waiting_labels: dict[int, list[int]] = {}  # by block, as of the last look

    def work(self) -> Iterator[int]:
        """Yields each block that it has packed. Its caller may stop after any of them."""
        if self._records.is_loading():  # its keyframes would pass for pruned ones
            return
        if self._cold.outside():
            yield from self._move()
        edition = self._records.edition_number()
        if edition != self._compacted_edition:
            yield from self._compact(edition)

    def _move(self) -> Iterator[int]:
        end = (self._records.node_count() - self._cold.settings.hot_keyframes) // BLOCK_NODES
        clouds, labels = (self._records.cold_part(part) for part in ("clouds", "labels"))
        for block in by_block(self._redis.hkeys(clouds.hot_key)):
            if block < end and self._pack(clouds, block):
                yield block
        before, self._waiting_labels = self._waiting_labels, by_block(self._redis.hkeys(labels.hot_key))
        for block, nodes in self._waiting_labels.items():
            # While the labeller is still at work on a block, each pack of it would soon be garbage.
            if block < end and nodes == before.get(block) and self._pack(labels, block, are_rewritten=True):
                yield block

    def _compact(self, edition: int) -> Iterator[int]:
        tables = {name: self._records.cold_part(name).entries() for name in COLD_PARTS}
        remaining = set(map(int, self._redis.hkeys(self._records.key("nodes")))) if any(tables.values()) else set()
        is_done = True
        for name, entries in tables.items():
            for block in (block for block, entry in entries.items() if not entry.nodes <= remaining):
                is_done &= self._pack(self._records.cold_part(name), block, are_rewritten=name == "labels")
                yield block
        if is_done:
            self._compacted_edition = edition

    def _pack(self, part: ColdPart, block: int, *, are_rewritten: bool = False) -> bool:
        """Packs what remains of a block, and tells whether nothing had changed it meanwhile."""
        with PackHold(self._redis) as hold:
            entry, old_pointer, hot = part.repack(block, self._remaining(block), self._cold)
            commands: list[Command] = [
                ("HSET", part.table_key, block, entry.model_dump_json()) if entry else ("HDEL", part.table_key, block),
                *delete_fields(part.hot_key, list(hot)),
            ]
            conditions = [hold.condition, Condition(part.table_key, block, old_pointer)]
            if are_rewritten:
                conditions += [Condition(part.hot_key, node, record) for node, record in hot.items()]
            return self._records.write(commands, *conditions)

    def _remaining(self, block: int) -> Sequence[int]:
        nodes = list(range(block * BLOCK_NODES, (block + 1) * BLOCK_NODES))
        headers = self._redis.hmget(self._records.key("nodes"), nodes)
        return [node for node, header in zip(nodes, headers, strict=True) if header]
