"""Reads an MCAP file, in the ROS 1 or the ROS 2 profile."""

import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import lz4.frame
import zstandard
from mcap.reader import NonSeekingReader, SeekingReader
from mcap.records import Channel, ChunkIndex, Message, Schema
from mcap.summary import Summary

from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.storage import Buffer, LoggedMessage, Topic, in_log_order, short_type
from loopline_ingest.ros.thresholds import BAG_LIMITS

MAGIC = b"\x89MCAP0\r\n"
_MESSAGE, _CHUNK = 0x05, 0x06
_RECORD = struct.Struct("<BQ")  # its kind, and the length of what follows
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # the channel and the log time; a sequence number and the publish time
_CHUNK_HEAD = struct.Struct("<B8x16xQ4xI")  # its kind, its size unpacked, and the length of its compression's name
_DAMAGE = (ValueError, OverflowError, EOFError, OSError, RuntimeError, struct.error, zstandard.ZstdError)


class McapBag:
    """The Container for one MCAP file. Without an index, it reads the messages in file order.

    Indexed chunks are taken apart here, since the library copies each cloud three times and sorts in Python.
    """

    def __init__(self, path: Path, notes: Notes) -> None:
        self._path, self._notes = path, notes
        self._record_limit = min(path.stat().st_size, BAG_LIMITS.max_record)
        self._summary = summary = self._read_summary()
        counts: Counter[tuple[str, str, bool]] = Counter()
        if summary and summary.statistics:
            for number, channel in summary.channels.items():
                count = summary.statistics.channel_message_counts.get(number, 0)
                counts[_describe(summary.schemas.get(channel.schema_id), channel)] += count
        else:
            counts.update(_describe(schema, channel) for schema, channel, _ in self._in_file_order(None))
        self.topics = [Topic(name, kind, ros1, count) for (name, kind, ros1), count in counts.items()]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        if self._summary:
            return in_log_order(self._chunks(self._summary, topics))
        found = self._in_file_order(set(topics))
        return (LoggedMessage(message.log_time, channel.topic, message.data) for _, channel, message in found)

    def _read_summary(self) -> Summary | None:
        """Returns it if it counts the messages and indexes their chunks."""
        try:
            with self._path.open("rb") as file:
                summary = SeekingReader(file, record_size_limit=self._record_limit).get_summary()
        except Exception:  # the library and its decompressors share no error type
            return None
        return summary if summary and summary.statistics and summary.chunk_indexes and summary.channels else None

    def _chunks(self, summary: Summary, topics: Collection[str]) -> Iterator[tuple[int, list[LoggedMessage]]]:
        """Yields the first time and the wanted messages of each chunk that may have any, up to a damaged one."""
        wanted = {number: channel.topic for number, channel in summary.channels.items() if channel.topic in topics}
        try:
            with self._path.open("rb") as file:
                for index in sorted(summary.chunk_indexes, key=lambda index: index.message_start_time):
                    if not index.message_index_offsets or not wanted.keys().isdisjoint(index.message_index_offsets):
                        yield index.message_start_time, list(_messages(self._read_chunk(file, index), wanted))
        except _DAMAGE:
            self._warn_of_damage()

    def _read_chunk(self, file: BinaryIO, index: ChunkIndex) -> memoryview:
        """Returns a chunk's records, decompressed."""
        file.seek(index.chunk_start_offset)
        chunk = memoryview(file.read(min(index.chunk_length, self._record_limit)))
        kind, size, name_length = _CHUNK_HEAD.unpack_from(chunk)
        name_end = _CHUNK_HEAD.size + name_length
        compression, (length,) = bytes(chunk[_CHUNK_HEAD.size : name_end]), struct.unpack_from("<Q", chunk, name_end)
        records = chunk[name_end + 8 : name_end + 8 + length]
        if kind != _CHUNK or len(records) < length or size > BAG_LIMITS.max_record:
            raise ValueError("not a whole chunk")
        return memoryview(_decompressed(records, compression, size))

    def _in_file_order(self, topics: set[str] | None) -> Iterator[tuple[Schema | None, Channel, Message]]:
        try:
            with self._path.open("rb") as file:
                reader = NonSeekingReader(file, record_size_limit=self._record_limit)
                yield from reader.iter_messages(topics, log_time_order=False)  # sorting would load the whole file
        except Exception:  # as above
            self._warn_of_damage()

    def _warn_of_damage(self) -> None:
        self._notes.warn(f"{self._path.name} is damaged or cut short; using the messages before that")


def _decompressed(records: memoryview, compression: bytes, size: int) -> Buffer:
    if compression == b"zstd":
        return zstandard.ZstdDecompressor().stream_reader(records, read_across_frames=True).read(size)
    if compression == b"lz4":
        return lz4.frame.LZ4FrameDecompressor().decompress(records, size)
    if compression:
        raise ValueError(f"unknown compression {compression!r}")
    return records


def _messages(records: memoryview, wanted: dict[int, str]) -> Iterator[LoggedMessage]:
    """Yields the messages of the `wanted` channels."""
    end = 0
    while end < len(records):
        kind, length = _RECORD.unpack_from(records, end)
        start = end + _RECORD.size
        end = start + length
        if end > len(records):
            raise ValueError("a record is cut short")
        if kind == _MESSAGE:
            channel, time = _MESSAGE_HEAD.unpack_from(records, start)
            if topic := wanted.get(channel):
                yield LoggedMessage(time, topic, records[start + _MESSAGE_HEAD.size : end])


def _describe(schema: Schema | None, channel: Channel) -> tuple[str, str, bool]:
    known = schema is not None and channel.message_encoding in ("ros1", "cdr")
    kind = short_type(schema.name) if schema and known else channel.message_encoding
    return channel.topic, kind, channel.message_encoding == "ros1"
