"""Packs a map as it is at one moment, while robots and services go on writing to it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from loopline_shared.errors import LooplineError
from loopline_shared.store.packs.manifest import MapImage, PackEntry
from loopline_shared.store.packs.pack import to_pack
from loopline_shared.store.packs.storage import PackStorage, RecordsAway
from loopline_shared.store.redis.cold.blocks import by_block, put_block
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.images.parts import BLOCKED, HASHES, KEYS, SETS, STRINGS, VALUES, WORK
from loopline_shared.store.redis.maps import MapStore
from loopline_shared.store.thresholds import PACKS


class _Moment(NamedTuple):
    """Holds what one transaction read: every small part, and which keyframes there were."""

    parts: dict[str, dict[str, bytes]]
    nodes: dict[int, list[int]]  # by block


class _PackedBlock(NamedTuple):
    """Holds the packs of one block, and the nodes that they were made for."""

    nodes: Sequence[int]
    searched: Sequence[int]
    entries: dict[str, PackEntry | None]


def capture(records: MapStore, target: PackStorage, hold: PackHold) -> MapImage:
    """Writes packs to `target`, except those of clouds and labels that cold storage has just as they are needed.

    A keyframe's records only ever go with the keyframe. So they belong to the moment if it is still there afterwards.
    """
    _check_complete(records)
    blocks: dict[int, _PackedBlock] = {}
    generation = records.generation()
    for _ in range(PACKS.capture_attempts):
        moment = _read_moment(records)
        is_whole = _pack_blocks(records, moment, blocks, target, hold)
        if generation != (generation := records.generation()):
            blocks.clear()
        elif is_whole:
            parts = {part: list(_pack_fields(fields, target, hold)) for part, fields in moment.parts.items()}
            for part in BLOCKED:
                parts[part] = [entry for block in moment.nodes if (entry := blocks[block].entries[part])]
            keyframes = sum(map(len, moment.nodes.values()))
            return MapImage(time=time.time(), keyframes=keyframes, parts={k: v for k, v in parts.items() if v})
    raise RecordsAway(f"map {records.name!r} is pruned faster than it can be read")


def _check_complete(records: MapStore) -> None:
    records.check_loaded()
    keys = {key.decode() for key in records.cold.redis.scan_iter(records.key("*"), PACKS.keys_per_scan)}
    if unknown := keys - set(map(records.key, KEYS)):
        raise LooplineError(f"the store has the key {min(unknown)}, which this Loopline cannot save")


def _read_moment(records: MapStore) -> _Moment:
    key, batch = records.key, records.cold.redis.pipeline()
    batch.hkeys(key("nodes")).mget(map(key, STRINGS)).xrange(key(WORK))
    for part in SETS:
        batch.smembers(key(part))
    for part in HASHES:
        batch.hgetall(key(part))
    nodes, strings, jobs, *others = batch.execute()
    parts = {VALUES: {name: value for name, value in zip(STRINGS, strings, strict=True) if value is not None}}
    parts[WORK] = {job[b"node"].decode(): b"" for _, job in jobs}
    for part, found in zip((*SETS, *HASHES), others, strict=True):
        parts[part] = {field.decode(): b"" if part in SETS else found[field] for field in sorted(found)}
    return _Moment(parts, by_block(nodes))


def _pack_blocks(
    records: MapStore, moment: _Moment, blocks: dict[int, _PackedBlock], target: PackStorage, hold: PackHold
) -> bool:
    """Brings `blocks` up to the moment, and tells whether none of its keyframes has been pruned meanwhile."""

    def read(part: str, nodes: Sequence[int]) -> dict[int, bytes]:
        found = records.cold.redis.hmget(records.key(part), nodes) if nodes else []
        return {node: record for node, record in zip(nodes, found, strict=True) if record}

    is_whole = True
    for block, nodes in moment.nodes.items():
        hold.renew()
        searched = [node for node in nodes if str(node) not in moment.parts[WORK]]
        # Labels may have been written since an earlier attempt, and the moment then counts them as done.
        entries = {"labels": records.cold_part("labels").repack(block, nodes, target).entry}
        if block in blocks and blocks[block][:2] == (nodes, searched):
            entries = blocks[block].entries | entries
            headers = read("nodes", nodes)
        else:
            entries["clouds"] = records.cold_part("clouds").repack(block, nodes, target).entry
            entries["searches"] = put_block(read("searches", searched), target)
            entries["descriptors"] = put_block(read("descriptors", nodes), target)
            headers = read("nodes", nodes)
            entries["nodes"] = put_block(headers, target)
        blocks[block] = _PackedBlock(list(headers), searched, entries)
        is_whole &= len(headers) == len(nodes)
    return is_whole


def _pack_fields(fields: Mapping[str, bytes], target: PackStorage, hold: PackHold) -> Iterator[PackEntry]:
    batch: dict[str, bytes] = {}
    size = 0
    for count, (field, record) in enumerate(fields.items(), 1):
        batch[field] = record
        size += len(record)
        if size >= PACKS.usual or count == len(fields):
            hold.renew()
            pack = to_pack(batch)
            entry = PackEntry.of(pack)
            target.put(entry.name, pack)
            yield entry
            batch, size = {}, 0
