"""Reads single records out of packs."""

import logging
import zlib
from collections.abc import Sequence
from functools import lru_cache

from loopline_shared.store.packs.manifest import PackEntry
from loopline_shared.store.packs.pack import Damaged, RecordSpan, read_index
from loopline_shared.store.packs.storage import PackSource, RecordsAway
from loopline_shared.store.thresholds import PACKS


class PackReader:
    """Reads the packs of blocks by range, and caches their indexes, which never change. Any thread may use it."""

    def __init__(self, source: PackSource) -> None:
        self._source = source
        self._index = lru_cache(PACKS.cached_indexes)(self._read_index)

    def records(self, entry: PackEntry, nodes: Sequence[int]) -> dict[int, bytes]:
        """Returns these nodes' records. One that fails its checksum is reported and left out, as it will never heal."""
        index = self._index(entry)
        spans = {node: index[str(node)] for node in nodes if str(node) in index}
        found = self._source.read(entry.name, [(span.start, span.end) for span in spans.values()]) if spans else []
        records = {}
        for (node, span), record in zip(spans.items(), found, strict=True):
            if len(record) != span.end - span.start:
                raise RecordsAway(f"{entry.name} in {self._source} is cut short")
            if zlib.crc32(record) == span.crc32:
                records[node] = record
            else:
                report_once(f"keyframe {node} in {entry.name} is left out: it fails its checksum")
        return records

    def _read_index(self, entry: PackEntry) -> dict[str, RecordSpan]:
        try:
            return read_index(self._source.read(entry.name, [(0, min(entry.size, PACKS.block_index_bytes))])[0])
        except Damaged as error:
            raise RecordsAway(f"{entry.name} in {self._source} is damaged: {error}") from None


@lru_cache(1000)
def report_once(warning: str) -> None:
    logging.getLogger("store").warning(warning)
