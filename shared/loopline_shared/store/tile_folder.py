"""Keeps one version of a map's tiles on a robot's disk, and replaces only those that have changed."""

import fcntl
import hashlib
import logging
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from loopline_shared.arrays import Array, Integers
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import from_rows
from loopline_shared.messages.map_tiles import TILE_FORMAT, TileIndex, TileKey
from loopline_shared.messages.wire import Message, WireError, from_checked_record, to_checked_record
from loopline_shared.store.packs.manifest import PackEntry
from loopline_shared.store.packs.pack import Damaged, from_pack, read_index
from loopline_shared.store.packs.storage import FolderStorage, RecordsAway, write_durably
from loopline_shared.store.thresholds import TILE_FOLDER

log = logging.getLogger("tiles")

INDEX = "tiles.index"
T = TypeVar("T")


class StoredTiles(Message):
    """Holds an index with the name and the size of each tile's pack. Its anchors are those of the tiles as built."""

    index: TileIndex
    names: list[str]
    sizes: Integers


class TileSet:
    """Reads the tiles of one version. It never changes, and any thread may use it."""

    def __init__(self, packs: FolderStorage, stored: StoredTiles) -> None:
        self._packs, self.index = packs, stored.index
        entries = (PackEntry(name=name, size=size) for name, size in zip(stored.names, stored.sizes, strict=True))
        self.entries = dict(zip(stored.index.tile_keys, entries, strict=True))

    def read(self, key: TileKey, record: str, decode: Callable[[TileKey, bytes], T]) -> T | None:
        """Decodes one record of a tile. A damaged tile gives None, and is deleted so that it is fetched again."""
        name = self.entries[key].name
        try:
            span = read_index(self._packs.read(name, [(0, TILE_FOLDER.index_bytes)])[0])[record]
            content = self._packs.read(name, [(span.start, span.end)])[0]
            if zlib.crc32(content) != span.crc32:
                raise Damaged("it fails its checksum")
            return decode(key, content)
        except RecordsAway as error:
            log.warning("the map's tile %s is left out: %s", key, error)
        except (Damaged, WireError, KeyError) as error:
            log.warning("the map's tile %s is damaged, and left out until it is replaced: %s", key, error)
            with suppress(OSError):
                (self._packs.path / name).unlink()
        return None

    def is_whole(self, key: TileKey) -> bool:
        return self._packs.size_of(self.entries[key].name) == self.entries[key].size


class TileFolder:
    """Holds an index and the packs that it names. A kill leaves the old version or the new one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.packs = FolderStorage(path)

    def open(self) -> TileSet | None:
        """Returns the stored version; None if there is none that this release can read."""
        try:
            stored = from_checked_record((self.path / INDEX).read_bytes(), StoredTiles)
            return TileSet(self.packs, stored) if stored.index.tile_format == TILE_FORMAT else None
        except FileNotFoundError:
            return None
        except (OSError, ValueError, WireError) as error:
            log.warning("%s cannot be read, so the map's tiles are made or fetched again: %s", self.path / INDEX, error)
            return None

    def make(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot keep the map's tiles in {self.path}: {error.strerror}") from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder, and keeps other writers out of it."""
        self.make()
        handle = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield
        finally:
            os.close(handle)


def cache_folder_for(name: str, source: str) -> Path:
    """Returns where this host keeps the tiles from a source, which is any text that tells it from the others."""
    from loopline_shared.kernels.jit import cache_root

    label = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:40]
    return cache_root() / "maps" / f"{label}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:12]}"


class TileUpdate:
    """Brings a folder up to date with an index. The caller gives it the tiles that it `needs`, and then commits."""

    def __init__(self, folder: TileFolder, index: TileIndex) -> None:
        self._folder, self._old = folder, folder.open()
        self._have: dict[TileKey, tuple[PackEntry, int, Array, Array]] = {}  # with the digest and the anchors
        if old := self._old:
            rows = zip(old.index.digests.tolist(), old.index.anchor_nodes, old.index.anchor_poses, strict=True)
            self._have = {
                key: (entry, *row) for (key, entry), row in zip(old.entries.items(), rows, strict=True)
                if old.is_whole(key)
            }  # fmt: skip
        self.aim_at(index)

    def aim_at(self, index: TileIndex) -> None:
        """Goes on towards another version, with the tiles that it has by now."""
        if index.tile_format != TILE_FORMAT:
            raise InputError(f"the map's tiles have format {index.tile_format}, and this is {TILE_FORMAT}: upgrade")
        self.index = index
        self._rows = {key: row for row, key in enumerate(index.tile_keys)}
        self.needs = [key for key, row in self._rows.items() if not self._is_current(key, row)]

    def put(self, key: TileKey, pack: bytes) -> None:
        """Stores a tile of the version aimed at, or raises Damaged."""
        from_pack(pack)
        entry, row, index = PackEntry.of(pack), self._rows[key], self.index
        self._folder.packs.put(entry.name, pack)
        self._have[key] = entry, int(index.digests[row]), index.anchor_nodes[row], index.anchor_poses[row]
        self.needs.remove(key)

    def commit(self) -> TileSet:
        """Makes the new version the folder's. The last one's packs stay, since a reader may still be using them."""
        entries = [self._have[key][0] for key in self._rows]
        anchors = np.reshape([self._have[key][3] for key in self._rows], self.index.anchor_poses.shape)
        stored = StoredTiles(
            index=self.index.model_copy(update={"anchor_poses": anchors}),
            names=[entry.name for entry in entries],
            sizes=np.array([entry.size for entry in entries]),
        )
        write_durably(self._folder.path / INDEX, to_checked_record(stored))
        earlier: Mapping[TileKey, PackEntry] = self._old.entries if self._old else {}
        for _ in self._folder.packs.keep_only({entry.name for entry in (*entries, *earlier.values())}):
            pass
        return TileSet(self._folder.packs, stored)

    def _is_current(self, key: TileKey, row: int) -> bool:
        if key not in self._have:
            return False
        _, digest, nodes, poses = self._have[key]
        if digest != self.index.digests[row] or not np.array_equal(nodes, self.index.anchor_nodes[row]):
            return False
        change = np.abs(from_rows(poses) - from_rows(self.index.anchor_poses[row]))
        return bool(change[:, :3, 3].max() + TILE_FOLDER.lever * change[:, :3, :3].max() < TILE_FOLDER.least_motion)
