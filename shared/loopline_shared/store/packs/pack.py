"""Writes and reads a pack: an index, and then records that can each be read and checked alone."""

import hashlib
import struct
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import msgpack

from loopline_shared.errors import InputError

PACK_NAME = r"[0-9a-f]{64}\.pack"
_MAGIC = b"LOOPACK2"
_HEAD = struct.Struct("<8sII")  # the magic, and the index's length and CRC-32


class Damaged(InputError):
    """Reports stored data that is not as it was written."""


class RecordSpan(NamedTuple):
    """Says where in its pack a record lies."""

    start: int
    end: int
    crc32: int


def to_pack(records: Mapping[str, bytes]) -> bytes:
    index = msgpack.packb([(field, len(record), zlib.crc32(record)) for field, record in records.items()])
    return b"".join([_HEAD.pack(_MAGIC, len(index), zlib.crc32(index)), index, *records.values()])


def name_of(pack: bytes) -> str:
    """Names a pack by its content, so that maps and snapshots share the packs that they have in common."""
    return f"{hashlib.sha256(pack).hexdigest()}.pack"


def index_end(beginning: bytes) -> int:
    """Returns how many of a pack's first bytes `read_index` needs."""
    if len(beginning) < _HEAD.size or not beginning.startswith(_MAGIC):
        raise Damaged("it is not a pack")
    return _HEAD.size + _HEAD.unpack_from(beginning)[1]


def read_index(beginning: bytes) -> dict[str, RecordSpan]:
    start = index_end(beginning)
    index = beginning[_HEAD.size : start]
    if len(beginning) < start or zlib.crc32(index) != _HEAD.unpack_from(beginning)[2]:
        raise Damaged("its index fails its checksum")
    spans = {}
    try:
        for field, length, crc32 in msgpack.unpackb(index):
            if (type(field), type(length), type(crc32)) != (str, int, int) or length < 0 or field in spans:
                raise ValueError
            spans[field] = RecordSpan(start, start + length, crc32)
            start += length
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Damaged("its index is malformed") from None
    return spans


def from_pack(pack: bytes) -> dict[str, bytes]:
    """Returns every record by its field, or raises Damaged."""
    spans = read_index(pack)
    if max((span.end for span in spans.values()), default=index_end(pack)) != len(pack):
        raise Damaged("its length is not what its index says")
    records = {field: pack[span.start : span.end] for field, span in spans.items()}
    for field, record in records.items():
        if zlib.crc32(record) != spans[field].crc32:
            raise Damaged(f"its record {field[:80]!r} fails its checksum")
    return records
