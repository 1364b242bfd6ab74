"""Finds a bag's files, detects their containers by their first bytes, and reads them as one."""

import heapq
import struct
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import zstandard

from loopline_ingest.folders.files import files_in
from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers import mcap_bag, ros1_bag, sqlite_bag
from loopline_ingest.ros.containers.storage import Container, LoggedMessage, Topic
from loopline_ingest.ros.thresholds import BAG_LIMITS
from loopline_shared.errors import InputError

_SUFFIXES = (".bag", ".active", ".db3", ".mcap", ".zstd")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BY_MAGIC: dict[bytes, Callable[[Path, Notes], Container]] = {
    ros1_bag.MAGIC: ros1_bag.Ros1Bag,
    sqlite_bag.MAGIC: sqlite_bag.SqliteBag,
    mcap_bag.MAGIC: mcap_bag.McapBag,
}


def bag_files(path: Path) -> list[Path]:
    """Returns the bag files at `path` in natural order, or none if it is not a bag."""
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir():
        files = files_in(path, *_SUFFIXES)
        return [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    return [path] if path.suffix.lower() in _SUFFIXES or _container_of(path) else []


class Bag:
    """Reads one bag file, or the parts of a split recording, as one Container."""

    def __init__(self, files: Sequence[Path], notes: Notes) -> None:
        self._notes = notes
        self._unpacked = tempfile.TemporaryDirectory(prefix="loopline-")
        self._parts: list[Container] = []
        for path in files:
            try:
                self._parts.append(_open(self._decompressed(path) if path.suffix.lower() == ".zstd" else path, notes))
            except InputError as error:
                if path == files[0]:
                    raise
                notes.warn(f"{error}; going on without it")
        merged: dict[str, Topic] = {}
        for topic in (topic for part in self._parts for topic in part.topics if topic.count):
            earlier = merged[topic.name].count if topic.name in merged else 0
            merged[topic.name] = replace(topic, count=earlier + topic.count)
        self.topics = list(merged.values())

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        compressible = {topic.name for topic in self.topics if not topic.ros1}
        streams = [filter(None, part.read(topics)) for part in self._parts]
        # The parts of a split bag follow one another; bags with different topics were recorded side by side.
        is_split = any(all(name in {topic.name for topic in part.topics} for part in self._parts) for name in topics)
        for message in chain(*streams) if is_split else heapq.merge(*streams, key=lambda message: message.time):
            if message.topic in compressible and message.data[:4] == _ZSTD_MAGIC:  # CDR starts with a zero
                try:
                    message = message._replace(
                        data=zstandard.ZstdDecompressor().stream_reader(message.data).read(BAG_LIMITS.max_message)
                    )
                except zstandard.ZstdError as error:
                    self._notes.skip(f"unreadable messages on {message.topic}", error)
                    continue
            yield message

    def _decompressed(self, path: Path) -> Path:
        """Decompresses a file into the temporary folder, since neither ROS 2 container can be read as a stream."""
        plain = Path(self._unpacked.name) / path.stem
        with path.open("rb") as packed, plain.open("wb") as file, suppress(zstandard.ZstdError):  # use what is whole
            zstandard.ZstdDecompressor().copy_stream(packed, file)
        return plain


def _container_of(path: Path) -> Callable[[Path, Notes], Container] | None:
    with path.open("rb") as file:
        start = file.read(16)
    return next((container for magic, container in _BY_MAGIC.items() if start.startswith(magic)), None)


def _open(path: Path, notes: Notes) -> Container:
    container = _container_of(path)
    if container is None:
        raise InputError(f"{path} is not a bag: it starts like neither a ROS 1 bag, nor sqlite3, nor MCAP")
    try:
        return container(path, notes)
    except (ValueError, KeyError, struct.error) as error:
        raise InputError(f"{path} is damaged and cannot be opened: {error}") from None
