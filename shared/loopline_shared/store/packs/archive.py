"""Writes and reads a saved map as one plain tar file. Nothing is ever extracted, so no name in it becomes a path."""

import os
import re
import tarfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from loopline_shared.store.packs.manifest import MANIFEST, Manifest, PackEntry
from loopline_shared.store.packs.pack import PACK_NAME, Damaged
from loopline_shared.store.packs.saved_store import PACK_FOLDER
from loopline_shared.store.packs.storage import ByteRange
from loopline_shared.store.thresholds import PACKS

_BLOCK = tarfile.BLOCKSIZE
_END = bytes(2 * _BLOCK)
_MEMBER = re.compile(rf"(?:\./)?(?:({re.escape(MANIFEST)})|{PACK_FOLDER}/({PACK_NAME}))")


def archive_size(manifest: Manifest) -> int:
    sizes = [len(manifest.to_bytes()), *(entry.size for entry in manifest.packs())]
    return sum(_BLOCK + _padded(size) for size in sizes) + len(_END)


def write_archive(manifest: Manifest, read: Callable[[PackEntry], bytes]) -> Iterator[bytes]:
    """Yields the archive in pieces, with one pack in memory at a time."""
    yield from _member(MANIFEST, manifest.to_bytes())
    for entry in manifest.packs():
        yield from _member(f"{PACK_FOLDER}/{entry.name}", read(entry))
    yield _END


class ArchiveReader:
    """Reads packs in place from an archive that nobody vouches for. Whatever is wrong with it raises Damaged."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._members = dict(self._walk())
        if MANIFEST not in self._members:
            raise Damaged(f"it has no {MANIFEST}")
        if self._size_of(MANIFEST) > PACKS.largest_manifest:
            raise Damaged(f"its {MANIFEST} is larger than {PACKS.largest_manifest >> 20} MB")
        self.manifest = Manifest.from_bytes(self.read(MANIFEST, [(0, PACKS.largest_manifest)])[0])
        for entry in self.manifest.packs():
            if entry.name not in self._members or self._size_of(entry.name) != entry.size:
                raise Damaged(f"{PACK_FOLDER}/{entry.name} is missing, or not of the size that it was saved with")

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        first, last = self._members[name]
        return [self._read_at(first + start, max(min(end, last - first) - start, 0)) for start, end in ranges]

    def check_packs(self) -> None:
        for entry in self.manifest.packs():
            entry.read(self)

    def _size_of(self, name: str) -> int:
        return self._members[name][1] - self._members[name][0]

    def _read_at(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)

    def _walk(self) -> Iterator[tuple[str, ByteRange]]:
        """Reads the headers one by one, since TarFile would read an extended header of any size into memory."""
        at, length = 0, self._file.seek(0, os.SEEK_END)
        for _ in range(PACKS.most_files):
            header = self._read_at(at, _BLOCK)
            if header == bytes(_BLOCK):
                return
            try:
                member = tarfile.TarInfo.frombuf(header, "ascii", "replace")
            except tarfile.HeaderError:
                raise Damaged("it is cut short or garbled" if at else "it is not an uncompressed tar file") from None
            at += _BLOCK
            if member.isdir():
                continue
            if member.type != tarfile.REGTYPE or not (found := _MEMBER.fullmatch(member.name)):
                raise Damaged(f"it holds {member.name!r}, which is not a file of a saved map")
            if not 0 <= member.size <= length - at:
                raise Damaged("it is cut short")
            yield found[1] or found[2], (at, at + member.size)
            at += _padded(member.size)
        raise Damaged(f"it holds more than {PACKS.most_files:,} files")


def _member(name: str, content: bytes) -> Iterator[bytes]:
    header = tarfile.TarInfo(name)
    header.size = len(content)
    yield header.tobuf(tarfile.USTAR_FORMAT)
    yield content + bytes(_padded(len(content)) - len(content))


def _padded(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK
