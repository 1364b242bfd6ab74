"""Reads a ROS 1 bag, format 2.0.

The rosbags reader is not used, as it keeps an index entry for every message in memory and refuses a bag
whose recorder was killed. This reader keeps one entry for each chunk, and rebuilds those if the index is missing.
"""

import bz2
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame

from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.storage import LoggedMessage, Topic, in_log_order, short_type
from loopline_ingest.ros.thresholds import BAG_LIMITS
from loopline_shared.geometry.time import SECOND

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_TIME_FIELD = b"\x0d\0\0\0time="  # with its length, and before its 8 bytes
_LENGTH, _TIME = struct.Struct("<I"), struct.Struct("<II")
_DAMAGE = (ValueError, KeyError, EOFError, OSError, RuntimeError, struct.error)

Header = dict[bytes, bytes]


class _Chunk(NamedTuple):
    """The index entry of one chunk of messages."""

    start: int  # ns, the time of its first message
    position: int  # byte offset in the file
    counts: dict[int, int]  # messages by connection


class Ros1Bag:
    """The Container for one ROS 1 bag file. Damaged chunks are skipped and counted."""

    def __init__(self, path: Path, notes: Notes) -> None:
        self._path = path
        self._notes = notes
        self._size = path.stat().st_size
        self._connections: dict[int, tuple[str, str]] = {}
        self._chunks: list[_Chunk] = []
        with path.open("rb") as file:
            file.seek(len(MAGIC))
            header, _ = self._next_record(file)
            first_chunk = file.tell()
            try:
                self._read_index(file, header)
            except _DAMAGE:
                notes.warn(
                    f"{path.name} has no index, as if its recorder was killed; using the messages that are whole"
                )
                self._rebuild_index(file, first_chunk)
        self._chunks.sort(key=lambda chunk: (chunk.start, chunk.position))
        counts: Counter[tuple[str, str]] = Counter(dict.fromkeys(self._connections.values(), 0))
        for chunk in self._chunks:
            for connection in chunk.counts.keys() & self._connections.keys():
                counts[self._connections[connection]] += chunk.counts[connection]
        self.topics = [Topic(name, kind, True, count) for (name, kind), count in counts.items()]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        wanted = {connection: name for connection, (name, _) in self._connections.items() if name in topics}
        chunks = (chunk for chunk in self._chunks if not wanted.keys().isdisjoint(chunk.counts))
        with self._path.open("rb") as file:
            yield from in_log_order((chunk.start, self._read_chunk(file, chunk, wanted)) for chunk in chunks)

    def _read_chunk(self, file: BinaryIO, chunk: _Chunk, wanted: dict[int, str]) -> Iterator[LoggedMessage]:
        try:
            file.seek(chunk.position)
            yield from _messages(_unpacked(*self._next_record(file)), wanted)
        except _DAMAGE as error:
            self._notes.skip("damaged parts of the bag", f"{self._path.name}, byte {chunk.position}: {error}")

    def _read_index(self, file: BinaryIO, bag_header: Header) -> None:
        position = _number(bag_header[b"index_pos"])
        if not 0 < position <= self._size:
            raise ValueError("no index")
        file.seek(position)
        for _ in range(_number(bag_header[b"conn_count"]) + _number(bag_header[b"chunk_count"])):
            header, data = self._next_record(file)
            if header[b"op"] == _CONNECTION:
                self._add_connection(header, data)
            elif header[b"op"] == _CHUNK_INFO:
                counts = dict(struct.iter_unpack("<II", data))
                self._chunks.append(_Chunk(_time(header[b"start_time"]), _number(header[b"chunk_pos"]), counts))

    def _rebuild_index(self, file: BinaryIO, position: int) -> None:
        self._chunks.clear()
        file.seek(position)
        while (position := file.tell()) < self._size:
            times = []
            counts = Counter[int]()
            try:
                chunk_header, chunk_data = self._next_record(file)
                if chunk_header[b"op"] != _CHUNK:
                    continue
                for fields, data in _records(_unpacked(chunk_header, chunk_data)):
                    header = _fields(fields)
                    if header[b"op"] == _CONNECTION:
                        self._add_connection(header, data)
                    elif header[b"op"] == _MESSAGE:
                        times.append(_time(header[b"time"]))
                        counts[_number(header[b"conn"])] += 1
            except _DAMAGE:
                file.seek(self._size)
            if times:
                self._chunks.append(_Chunk(min(times), position, dict(counts)))

    def _add_connection(self, header: Header, data: memoryview) -> None:
        kind = short_type(_fields(data)[b"type"].decode())
        self._connections[_number(header[b"conn"])] = header[b"topic"].decode(), kind

    def _next_record(self, file: BinaryIO) -> tuple[Header, memoryview]:
        """Returns the next record's header and data. The end of the file may cut the data short."""
        (length,) = struct.unpack("<I", file.read(4))
        if length > BAG_LIMITS.max_header:
            raise ValueError("a record's header is too long")
        header = _fields(memoryview(file.read(length)))
        (length,) = struct.unpack("<I", file.read(4))
        if header[b"op"] == _CHUNK and length == 0:  # still open when the recorder died
            length = BAG_LIMITS.max_record
        return header, memoryview(file.read(min(length, self._size - file.tell(), BAG_LIMITS.max_record)))


def _unpacked(header: Header, data: memoryview) -> memoryview:
    """Returns a chunk's content, decompressed."""
    if header[b"compression"] == b"none":
        return data
    decompressor = {b"bz2": bz2.BZ2Decompressor, b"lz4": lz4.frame.LZ4FrameDecompressor}[header[b"compression"]]
    stated = _number(header[b"size"]) or BAG_LIMITS.assumed_ratio * len(data)
    plausible = BAG_LIMITS.max_ratio * len(data) + BAG_LIMITS.ratio_slack
    return memoryview(decompressor().decompress(data, min(stated, plausible, BAG_LIMITS.max_record)))


def _records(chunk: memoryview) -> Iterator[tuple[memoryview, memoryview]]:
    """Yields each record's header, which is not parsed, and its data."""
    at, size = 0, len(chunk)
    while at < size:
        header_end = at + 4 + _LENGTH.unpack_from(chunk, at)[0]
        end = header_end + 4 + _LENGTH.unpack_from(chunk, header_end)[0] if header_end + 4 <= size else size + 1
        if end > size:
            raise ValueError("a record is cut short")
        yield chunk[at + 4 : header_end], chunk[header_end + 4 : end]
        at = end


def _messages(chunk: memoryview, wanted: dict[int, str]) -> Iterator[LoggedMessage]:
    """Yields the messages of the `wanted` connections. Headers differ only in their time, so each is parsed once."""
    connections: dict[bytes, int] = {}  # by the header without its time
    for view, data in _records(chunk):
        before, _, after = view.tobytes().partition(_TIME_FIELD)
        if (connection := connections.get(timeless := before + after[8:])) is None:
            header = _fields(view)
            if header[b"op"] != _MESSAGE:
                continue
            connection = _number(header[b"conn"])
            if after[:8] != header[b"time"]:
                raise ValueError("a message has no time of 8 bytes")
            connections[timeless] = connection
        if topic := wanted.get(connection):
            seconds, nanoseconds = _TIME.unpack_from(after)
            yield LoggedMessage(seconds * SECOND + nanoseconds, topic, data)


def _sized(data: memoryview, at: int) -> tuple[memoryview, int]:
    """Returns the length-prefixed bytes at `at`, and the position after them."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    if end > len(data):
        raise ValueError("a record is cut short")
    return data[at + 4 : end], end


def _fields(data: memoryview) -> Header:
    fields, at = {}, 0
    while at < len(data):
        field, at = _sized(data, at)
        name, _, value = bytes(field).partition(b"=")
        fields[name] = value
    return fields


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _time(data: bytes) -> int:
    return _number(data[:4]) * SECOND + _number(data[4:])
