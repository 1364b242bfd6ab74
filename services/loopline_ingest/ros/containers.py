"""Finds a bag's files, tells their containers by their first bytes, and reads them as one."""

import struct
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from loopline_ingest.folders.files import files_in
from loopline_ingest.recording import Notes
from loopline_ingest.ros import mcap_bag, ros1_bag, sqlite_bag
from loopline_ingest.ros.storage import Container, Logged, Topic
from loopline_shared.errors import InputError

_SUFFIXES = (".bag", ".db3", ".mcap")
_BY_MAGIC: dict[bytes, Callable[[Path, Notes], Container]] = {
    ros1_bag.MAGIC: ros1_bag.Ros1Bag,
    sqlite_bag.MAGIC: sqlite_bag.SqliteBag,
    mcap_bag.MAGIC: mcap_bag.McapBag,
}


def bag_files(path: Path) -> list[Path]:
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir():
        return files_in(path, *_SUFFIXES)
    return [path] if path.suffix.lower() in _SUFFIXES or _container_of(path) else []


class Bag:
    """One file, or the parts of a split recording."""

    def __init__(self, files: Sequence[Path], notes: Notes) -> None:
        self._parts = [_open(path, notes) for path in files]
        merged: dict[str, Topic] = {}
        for topic in (topic for part in self._parts for topic in part.topics if topic.count):
            earlier = merged[topic.name].count if topic.name in merged else 0
            merged[topic.name] = replace(topic, count=earlier + topic.count)
        self.topics = list(merged.values())

    def read(self, topics: Collection[str]) -> Iterator[Logged]:
        for part in self._parts:
            yield from part.read(topics)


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
