"""Finds the place where a store keeps its packs. Without a folder or a bucket, that is Redis itself."""

import json
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from loopline_shared.config.settings import StorageSettings
from loopline_shared.store.packs.reader import PackReader
from loopline_shared.store.packs.storage import ByteRange, FolderStorage, PackMissing, PackStorage, RecordsAway

COLD = "loopline:cold"  # a hash: the `location`, the store's own `folder` in it, and the counters of holds.py
_NAMES = "loopline:packs"  # of the packs in Redis


class RedisStorage:
    """Keeps packs as strings, so that snapshots and uploads need no set-up."""

    def __init__(self, redis: Any) -> None:
        self._redis = redis

    def __str__(self) -> str:
        return "Redis"

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        batch = self._redis.pipeline().sismember(_NAMES, name)
        for start, end in ranges:
            batch.getrange(f"{_NAMES}:{name}", start, end - 1)
        is_there, *found = batch.execute()
        if not is_there:
            raise PackMissing(f"{name} is not in Redis, and storage.url names no other place")
        return found

    def put(self, name: str, pack: bytes) -> None:
        if not self._redis.sismember(_NAMES, name):
            self._redis.pipeline().set(f"{_NAMES}:{name}", pack).sadd(_NAMES, name).execute()

    def keep_only(self, names: Collection[str]) -> Iterator[str]:
        for name in (each.decode() for each in self._redis.smembers(_NAMES)):
            if name not in names:
                yield name
                self._redis.pipeline().srem(_NAMES, name).unlink(f"{_NAMES}:{name}").execute()

    def move_to(self, target: PackStorage) -> Iterator[str]:
        """Moves every pack out, and yields its name before it does."""
        for name in self.keep_only(()):
            yield name
            if pack := self._redis.get(f"{_NAMES}:{name}"):
                target.put(name, pack)


class ColdStorage:
    """Keeps a store's packs where the settings say, or else where its map server has announced.

    Each store has a folder of its own there, so that one with an empty Redis never takes another's packs for garbage.
    """

    def __init__(self, redis: Any, settings: StorageSettings) -> None:
        self.redis, self.settings = redis, settings
        self.in_redis = RedisStorage(redis)
        self.reader = PackReader(self)
        self._opened: tuple[object, PackStorage] | None = None

    def __str__(self) -> str:
        return str(self._opened[1] if self._opened else self.in_redis)

    def announce(self) -> None:
        """Tells the services without a `storage.url` of this one, and makes the folder if it is a new one."""
        if not self.settings.url:
            return
        location = self.settings.model_dump_json(include={"url", "endpoint", "region"})
        # A known folder that is missing is a disk that is not mounted. Making it anew would split the packs.
        if self.redis.hget(COLD, "location") != location.encode():
            if isinstance(storage := self.outside(), FolderStorage):
                try:
                    storage.path.mkdir(parents=True, exist_ok=True)
                except OSError as error:
                    raise RecordsAway(f"cannot make {storage.path}: {error.strerror}") from None
            self.redis.hset(COLD, "location", location)

    def outside(self) -> PackStorage | None:
        """Returns the folder or the bucket, if there is one."""
        location, folder = self.redis.hmget(COLD, ["location", "folder"])
        if not (location or self.settings.url):
            return None
        if not folder:
            self.redis.hsetnx(COLD, "folder", self.settings.folder or f"store-{uuid.uuid4().hex[:12]}")
            return self.outside()
        if not self._opened or self._opened[0] != (location, folder):
            settings = self.settings if self.settings.url else self.settings.model_copy(update=json.loads(location))
            self._opened = (location, folder), _open(settings, folder.decode())
        return self._opened[1]

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        outside = self.outside()
        try:
            return (outside or self.in_redis).read(name, ranges)
        except PackMissing:
            with suppress(PackMissing):  # it may be from before there was another place
                return self.in_redis.read(name, ranges)
            raise

    def put(self, name: str, pack: bytes) -> None:
        (self.outside() or self.in_redis).put(name, pack)

    def keep_only(self, names: Collection[str]) -> Iterator[str]:
        yield from self.in_redis.keep_only(names)
        if outside := self.outside():
            yield from outside.keep_only(names)


def _open(settings: StorageSettings, folder: str) -> PackStorage:
    url = settings.url or ""
    if not url.startswith("s3://"):
        return FolderStorage(Path(url) / folder)
    from loopline_shared.store.packs.bucket import BucketStorage  # few need it, and every service imports this file

    return BucketStorage(f"{url.rstrip('/')}/{folder}", settings)
