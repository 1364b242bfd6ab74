"""Says what a place for packs can do, and keeps packs in a folder."""

import os
import re
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from loopline_shared.errors import LooplineError
from loopline_shared.store.packs.pack import PACK_NAME

ByteRange = tuple[int, int]  # the first byte, and the one after the last


class RecordsAway(LooplineError):
    """Reports records that exist but cannot be read now. Nothing may be concluded from that; try again later."""


class PackMissing(RecordsAway):
    """Reports a pack that is not in a storage. It may have been replaced, or its disk may not be mounted."""


class PackSource(Protocol):
    """Reads packs. Every failure is a RecordsAway."""

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        """Returns the bytes in each range, which are fewer if the pack ends before it does."""


class PackStorage(PackSource, Protocol):
    """Keeps packs. Any thread may use it."""

    def put(self, name: str, pack: bytes) -> None:
        """Stores a pack whole and durably, unless it is there already."""

    def keep_only(self, names: Collection[str]) -> Iterator[str]:
        """Deletes every other pack, and yields its name before it does, so that the caller can stop it."""


class FolderStorage:
    """Keeps packs as files. obstore's LocalStore does not sync them, and Redis forgets what has been moved here."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __str__(self) -> str:
        return str(self.path)

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        with self._reporting(), (self.path / name).open("rb", buffering=0) as file:
            return [os.pread(file.fileno(), end - start, start) for start, end in ranges]

    def put(self, name: str, pack: bytes) -> None:
        with self._reporting():
            if self.size_of(name) != len(pack):
                write_durably(self.path / name, pack)

    def size_of(self, name: str) -> int | None:
        try:
            return (self.path / name).stat().st_size
        except FileNotFoundError:
            return None

    def link(self, name: str, source: "FolderStorage") -> bool:
        """Shares another folder's pack without copying it, and tells whether the file systems allowed that."""
        with suppress(OSError):
            os.link((source.path / name).resolve(), self.path / name)
            return True
        return False

    def keep_only(self, names: Collection[str]) -> Iterator[str]:
        with self._reporting():
            for name in os.listdir(self.path):
                if name not in names and re.match(PACK_NAME, name):  # also what a killed writer left of one
                    yield name
                    (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise PackMissing(f"{error.filename if self.path.is_dir() else self.path} is missing") from None
        except OSError as error:
            raise RecordsAway(f"cannot use {self.path}: {error.strerror}") from None


def write_durably(path: Path, content: bytes) -> None:
    """Replaces a file, so that a kill or a power cut leaves either the old one or the new one."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
