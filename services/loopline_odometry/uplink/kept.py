"""Keeps acknowledged records for a while, since a server whose store is restored from a backup will lack them."""

import os
import re
import secrets
import shutil
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from loopline_shared.config.settings import Settings


class Retention(NamedTuple):
    """Says whose records are kept, and how many."""

    map: str
    robot: str
    most_bytes: int
    seconds: float

    @classmethod
    def of(cls, settings: Settings) -> "Retention":
        spool = settings.spool
        return cls(settings.map.name, settings.robot, round(spool.keep_megabytes * 1e6), spool.keep_hours * 3600)


class _Kept(NamedTuple):
    """Describes one file."""

    size: int  # bytes of whole blocks
    since: float  # monotonic seconds, as a robot's clock may be set at any time


class KeptRecords:
    """Holds the newest acknowledged records in a folder within the spool's, which exists only while there are any.

    The folder's name has the `spool_id`, by which the server knows these numbers. Without it they begin anew.
    """

    def __init__(self, spool: Path, retention: Retention, on_disk: Callable[[int], int]) -> None:
        """`on_disk` rounds bytes up to whole blocks."""
        self.retention, self._on_disk = retention, on_disk
        self._files: OrderedDict[int, _Kept] = OrderedDict()
        self.spool_id = secrets.token_hex(8)
        prefix = f"kept@{retention.map}@{retention.robot}@"
        for folder in sorted(spool.glob("kept@*")):
            is_own = re.fullmatch(f"{re.escape(prefix)}[0-9a-f]{{16}}", folder.name)
            if is_own and retention.most_bytes and not self._files:
                self._adopt(folder)
            if folder.name != prefix + self.spool_id:
                shutil.rmtree(folder, ignore_errors=True)
        self._folder = spool / (prefix + self.spool_id)
        self.bytes = sum(kept.size for kept in self._files.values())
        self.acknowledged = max(self._files, default=-1)  # the newest number that the store should have
        self.forgotten = min(self._files, default=0) - 1  # the newest that cannot be sent again

    def add(self, number: int, path: Path, size: int) -> None:
        """Moves a record's file here. It has none if it waited in memory."""
        self.acknowledged = max(self.acknowledged, number)
        if size <= self.retention.most_bytes:
            with suppress(OSError):
                self._folder.mkdir(exist_ok=True)
                os.utime(path)
                path.rename(self._path(number))
                self._files[number] = _Kept(size, time.monotonic())
                self.bytes += size
                return
        self.forgotten = max(self.forgotten, number)

    def give_back(self, stored: int, path_of: Callable[[int], Path]) -> dict[int, int]:
        """Moves the records after number `stored` out, newest first so that a power cut leaves no hole. Gives sizes."""
        sizes = {}
        for number in sorted((number for number in self._files if number > stored), reverse=True):
            size = self._files.pop(number).size
            self.bytes -= size
            try:
                self._path(number).rename(path_of(number))
                sizes[number] = size
            except OSError:
                self.forgotten = max(self.forgotten, number)
        self.acknowledged = stored
        return sizes

    def trim(self, room: int) -> None:
        """Deletes the oldest, until the others are within their age and size, and fit in `room` bytes."""
        if not self._files:
            return
        with suppress(OSError):
            room -= self._on_disk(self._folder.stat().st_size)
        room, oldest = min(room, self.retention.most_bytes), time.monotonic() - self.retention.seconds
        while self._files and (self.bytes > room or next(iter(self._files.values())).since <= oldest):
            number, kept = self._files.popitem(last=False)
            self.bytes -= kept.size
            self.forgotten = max(self.forgotten, number)
            with suppress(OSError):
                self._path(number).unlink()
        if not self._files:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _adopt(self, folder: Path) -> None:
        for path in sorted(folder.glob(f"{'[0-9]' * 12}.record")):
            with suppress(OSError):
                found = path.stat()
                age = max(time.time() - found.st_mtime, 0)
                self._files[int(path.stem)] = _Kept(self._on_disk(found.st_size), time.monotonic() - age)
                self.spool_id = folder.name.rpartition("@")[2]

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012d}.record"
