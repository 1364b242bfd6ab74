"""Finds a map's dense file, which may be written or replaced while the gateway runs."""

import threading
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from loopline_shared.config.settings import Settings
from loopline_shared.messages import MapOutline
from loopline_shared.store.redis.images.snapshots import NotThere

if TYPE_CHECKING:
    from loopline_gateway.dense.placed import PlacedOctree


class DenseSource:
    """Opens the file when it is first asked for, and again once it has changed. It is thread-safe."""

    def __init__(self, settings: Settings) -> None:
        self._map, self._path = settings.map.name, Path(settings.storage.dense_map or "")
        self._lock = threading.Lock()
        self._opened: tuple[str, PlacedOctree] | None = None
        if self.version(self._map):
            import_module("loopline_gateway.dense.placed")  # now, or the first picture would wait for laspy

    def version(self, map_name: str) -> str | None:
        """Returns a text that changes when the file does, or None if this map has none."""
        try:
            status = self._path.stat() if map_name == self._map and self._path.is_file() else None
        except OSError:
            return None
        return f"{status.st_mtime_ns:x}-{status.st_size:x}" if status else None

    def open(self, map_name: str, read_outline: Callable[[], MapOutline]) -> "PlacedOctree":
        from loopline_gateway.dense.placed import PlacedOctree  # laspy would delay the first tile

        if (version := self.version(map_name)) is None:
            raise NotThere(f"map {map_name!r} has no dense map; `loopline export --dense` makes one")
        with self._lock:
            if not self._opened or self._opened[0] != version:
                self._opened = version, PlacedOctree(self._path, read_outline())
            return self._opened[1]
