"""Keyframes on the robot's disk, until the server has them on its own. One file for each, with a checksum."""

import errno
import fcntl
import logging
import os
import re
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from loopline_odometry.uplink.kept import KeptRecords, Retention
from loopline_odometry.uplink.thresholds import SPOOL, UPLINK
from loopline_shared.errors import InputError
from loopline_shared.messages import EndOfRun, Keyframe
from loopline_shared.messages.wire import Message, WireError, from_checked_record, to_checked_record

log = logging.getLogger("spool")

Spooled = Keyframe | EndOfRun

_SUFFIX, _LIVE_SUFFIX = ".record", ".live.record"


def to_file(message: Spooled) -> bytes:
    return to_checked_record(message)


def from_file(content: bytes) -> Spooled:
    message = from_checked_record(content, Message)
    if not isinstance(message, Spooled):
        raise WireError(f"it holds a {type(message).__name__}")
    return message


class Spool:
    """A numbered queue of records in one locked folder. It counts as full from `cap` bytes of disk blocks on.

    The keyframes of live input are marked as such in their file names, since only they may be shed.
    With a `retention`, acknowledged records are `kept` in the room that the queue does not need.
    """

    def __init__(self, folder: Path, cap: int, retention: Retention | None = None) -> None:
        self._folder, self._cap = folder, cap
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._handle = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot use {folder} as spool.folder: {error.strerror}") from None
        try:
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(self._handle)
            raise InputError(f"another odometry uses the spool {folder}; give each its own spool.folder") from None
        self.block = max(os.fstatvfs(self._handle).f_frsize, SPOOL.smallest_block)  # bytes
        self._sizes: OrderedDict[int, int] = OrderedDict()  # bytes of whole blocks
        self._live: set[int] = set()
        self._in_memory: dict[int, bytes] = {}
        for path in sorted(folder.iterdir()):
            if name := re.fullmatch(r"([0-9]+)(\.live)?\.record", path.name):
                self._sizes[int(name[1])] = self._on_disk(path.stat().st_size)
                if name[2]:
                    self._live.add(int(name[1]))
        self.kept = KeptRecords(folder, retention, self._on_disk) if retention else None
        self._next = max([*self._sizes, self.kept.acknowledged if self.kept else -1]) + 1
        self._unreadable_since: dict[int, float] = {}  # monotonic seconds
        self._unfinished = folder / "replacement.tmp"
        with suppress(OSError):
            self._unfinished.unlink()
        self.bytes = sum(self._sizes.values())
        self.damaged = 0

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def is_full(self) -> bool:
        return self.bytes >= self._cap or self.is_memory_full

    @property
    def is_memory_full(self) -> bool:
        return sum(map(len, self._in_memory.values())) >= UPLINK.most_in_memory

    def has_room_for(self, message: Spooled) -> bool:
        return self.bytes + self._on_disk(len(to_file(message))) + self._overhead() <= self._cap

    def append(self, message: Spooled, *, is_live: bool = False, is_repeatable: bool = False) -> int:
        """Gives the record's number. One that a file can give again need not outlive a power cut."""
        number, self._next = self._next, self._next + 1
        if is_live and isinstance(message, Keyframe):
            self._live.add(number)
        # Kept numbers must never be given twice, or the server would take a later record for a repeat.
        is_synced = not is_repeatable or bool(self.kept and self.kept.retention.most_bytes)
        self._write(number, to_file(message), self._path(number), is_synced=is_synced)
        return number

    def replace(self, number: int, message: Spooled) -> None:
        """Puts another record in this one's place. A power cut leaves one or the other."""
        self._write(number, to_file(message), self._unfinished)

    def read(self, number: int) -> Spooled | None:
        """Gives None for a damaged file, which is set aside, and for one that cannot be read now, which stays."""
        try:
            record = from_file(self._in_memory.get(number) or self._path(number).read_bytes())
        except (FileNotFoundError, WireError) as error:
            self._set_aside(number, error)
            return None
        except OSError as error:
            if number not in self._unreadable_since:
                log.warning("cannot read %s: %s. Trying again", self._path(number), error.strerror)
            if self._is_beyond_repair(number):
                self._set_aside(number, error)
            return None
        self._unreadable_since.pop(number, None)
        return record

    def oldest(self, budget: int) -> dict[int, Spooled]:
        """Gives, by number, the records that fit in this many bytes and in the spool's head, and at least one.

        They end before one that cannot be read now, since the server would take that for a repeat if it came later.
        """
        found: dict[int, Spooled] = {}
        while self._sizes and not found:
            for number in list(self._head(budget)):
                if record := self.read(number):
                    found[number] = record
                elif number in self._sizes:
                    return found
        return found

    def live_keyframes(self) -> list[int]:
        """Gives their numbers, oldest first."""
        return sorted(self._live)

    def may_shed(self, number: int) -> bool:
        """Is true for a keyframe of live input that no batch can have held. The server may have any other already."""
        return number in self._live and number not in self._head(UPLINK.largest_batch)

    def remove(self, number: int) -> None:
        self.bytes -= self._sizes.pop(number)
        if self._in_memory.pop(number, None) is None:
            with suppress(OSError):  # a file that stays is sent again, which does no harm
                self._path(number).unlink()
        self._live.discard(number)
        self._unreadable_since.pop(number, None)

    def retire(self, number: int) -> None:
        """Takes an acknowledged record out of the queue, and keeps it if it can."""
        if self.kept:
            self.kept.add(number, self._path(number), self._sizes[number])
        self.remove(number)
        self.trim()

    def requeue(self, stored: int) -> int:
        """Puts the kept records after number `stored` back at the head of the queue, and gives their count."""
        sizes = self.kept.give_back(stored, self._path) if self.kept else {}
        self._sizes = OrderedDict(sorted((self._sizes | sizes).items()))
        self.bytes = sum(self._sizes.values())
        return len(sizes)

    def trim(self, needed: int = 0) -> None:
        """Deletes the kept records that are too old, or whose room the queue and `needed` more bytes take."""
        if self.kept:
            self.kept.trim(self._cap - self.bytes - needed - self._overhead())

    def close(self) -> None:
        os.close(self._handle)

    def _overhead(self) -> int:
        """Counts the folder's own blocks, and keeps one free for `replace`."""
        return self._on_disk(os.fstat(self._handle).st_size) + self.block

    def _is_beyond_repair(self, number: int) -> bool:
        """Is true once a file has long failed while another can be read. It would else hold back all the others."""
        since = self._unreadable_since.setdefault(number, time.monotonic())
        newest = next(reversed(self._sizes))
        is_lasting = time.monotonic() - since >= SPOOL.unreadable_seconds
        # Its own file once more at the end, as a fault of the whole disk may have passed just now.
        return is_lasting and _is_readable(self._path(newest)) and not _is_readable(self._path(number))

    def _set_aside(self, number: int, cause: Exception) -> None:
        log.warning("setting %s aside: %s", self._path(number), cause)
        self.damaged += 1
        with suppress(OSError):
            self._path(number).rename(self._path(number).with_suffix(".damaged"))
        self.remove(number)

    def _head(self, budget: int) -> Iterator[int]:
        """Yields the numbers of the oldest records that one batch of this many bytes may hold."""
        budget = min(budget, round(SPOOL.head_share * self._cap))
        for rank, (number, size) in enumerate(self._sizes.items()):
            budget -= size
            if rank and budget < 0:
                return
            yield number

    def _write(self, number: int, content: bytes, path: Path, *, is_synced: bool = True) -> None:
        """Writes at `path`, and then gives the file the record's name."""
        self.trim(self._on_disk(len(content)))
        try:
            with path.open("wb") as file:
                file.write(content)
                file.flush()
                if is_synced:
                    os.fsync(file.fileno())
            if path == self._unfinished:
                path.replace(self._path(number))
            if is_synced:
                os.fsync(self._handle)  # the file's name has to outlive a power cut too
            self._in_memory.pop(number, None)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and self.kept and self.kept.bytes:
                self.kept.trim(self.kept.bytes // 2)
                return self._write(number, content, path, is_synced=is_synced)
            if not self._in_memory:
                log.warning("cannot write to the spool %s: %s. Keyframes wait in memory", self._folder, error.strerror)
            for stale in (path, self._path(number)):
                with suppress(OSError):
                    stale.unlink()
            self._in_memory[number] = content
        self.bytes += self._on_disk(len(content)) - self._sizes.get(number, 0)
        self._sizes[number] = self._on_disk(len(content))
        return None

    def _on_disk(self, size: int) -> int:
        return -(-size // self.block) * self.block

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012d}{_LIVE_SUFFIX if number in self._live else _SUFFIX}"


def _is_readable(path: Path) -> bool:
    try:
        path.read_bytes()
    except OSError:
        return False
    return True
