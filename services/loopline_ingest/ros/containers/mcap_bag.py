"""Reads an MCAP file, in the ROS 1 or the ROS 2 profile."""

from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from mcap.reader import NonSeekingReader, SeekingReader
from mcap.records import Channel, Message, Schema

from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.storage import LoggedMessage, Topic, short_type
from loopline_ingest.ros.thresholds import BAG_LIMITS

MAGIC = b"\x89MCAP0\r\n"


class McapBag:
    """The Container for one MCAP file. Without an index, it reads the messages in file order."""

    def __init__(self, path: Path, notes: Notes) -> None:
        self._path, self._notes = path, notes
        self._record_limit = min(path.stat().st_size, BAG_LIMITS.max_record)
        counts = self._counts_from_summary()
        self._indexed = counts is not None
        if counts is None:
            counts = Counter(_describe(schema, channel) for schema, channel, _ in self._messages(None))
        self.topics = [Topic(name, kind, ros1, count) for (name, kind, ros1), count in counts.items()]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        for _, channel, message in self._messages(set(topics)):
            yield LoggedMessage(message.log_time, channel.topic, message.data)

    def _counts_from_summary(self) -> Counter[tuple[str, str, bool]] | None:
        counts: Counter[tuple[str, str, bool]] = Counter()
        try:
            with self._path.open("rb") as file:
                summary = SeekingReader(file, record_size_limit=self._record_limit).get_summary()
            if not (summary and summary.statistics and summary.chunk_indexes and summary.channels):
                return None
            for number, channel in summary.channels.items():
                count = summary.statistics.channel_message_counts.get(number, 0)
                counts[_describe(summary.schemas.get(channel.schema_id), channel)] += count
        except Exception:  # the library and its decompressors share no error type
            return None
        return counts

    def _messages(self, topics: set[str] | None) -> Iterator[tuple[Schema | None, Channel, Message]]:
        try:
            with self._path.open("rb") as file:
                reader_type = SeekingReader if self._indexed else NonSeekingReader
                reader = reader_type(file, record_size_limit=self._record_limit)
                # Without an index, sorting would load the whole file.
                yield from reader.iter_messages(topics, log_time_order=self._indexed)
        except Exception:  # as above
            self._notes.warn(f"{self._path.name} is damaged or cut short; using the messages before that")


def _describe(schema: Schema | None, channel: Channel) -> tuple[str, str, bool]:
    known = schema is not None and channel.message_encoding in ("ros1", "cdr")
    kind = short_type(schema.name) if schema and known else channel.message_encoding
    return channel.topic, kind, channel.message_encoding == "ros1"
