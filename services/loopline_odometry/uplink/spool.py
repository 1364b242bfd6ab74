"""Keyframes on the robot's disk, until the server has them on its own. One file for each, with a checksum."""

import fcntl
import logging
import os
import zlib
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

from loopline_odometry.uplink.thresholds import UPLINK
from loopline_shared.errors import InputError
from loopline_shared.messages import EndOfRun, Keyframe
from loopline_shared.messages.wire import Message, WireError, from_record, to_record

log = logging.getLogger("spool")

Spooled = Keyframe | EndOfRun


def to_file(message: Spooled) -> bytes:
    record = to_record(message)
    return zlib.crc32(record).to_bytes(4, "little") + record


def from_file(content: bytes) -> Spooled:
    if len(content) <= 4 or zlib.crc32(content[4:]) != int.from_bytes(content[:4], "little"):
        raise WireError("its checksum is wrong")
    message = from_record(content[4:], Message)
    if not isinstance(message, Spooled):
        raise WireError(f"it holds a {type(message).__name__}")
    return message


class Spool:
    """A numbered queue of records in one locked folder. It counts as full from `cap` bytes on."""

    def __init__(self, folder: Path, cap: int) -> None:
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
        files = sorted(path for path in folder.glob("*.record") if path.stem.isdecimal())
        self._sizes = OrderedDict((int(path.stem), path.stat().st_size) for path in files)
        self._next = max(self._sizes, default=-1) + 1
        self._in_memory: dict[int, bytes] = {}
        self.bytes = sum(self._sizes.values())
        self.damaged = 0

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def is_full(self) -> bool:
        return self.bytes >= self._cap or sum(map(len, self._in_memory.values())) >= UPLINK.most_in_memory

    def append(self, message: Spooled) -> None:
        number, content = self._next, to_file(message)
        try:
            with self._path(number).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.fsync(self._handle)  # the file's name has to outlive a power cut too
        except OSError as error:
            if not self._in_memory:
                log.warning("cannot write to the spool %s: %s. Keyframes wait in memory", self._folder, error.strerror)
            with suppress(OSError):
                self._path(number).unlink()
            self._in_memory[number] = content
        self._sizes[number] = len(content)
        self._next, self.bytes = number + 1, self.bytes + len(content)

    def oldest(self, budget: int) -> dict[int, Spooled]:
        """Gives, by number, the records that fit in this many bytes, and at least one. A damaged file is set aside."""
        found: dict[int, Spooled] = {}
        damaged = []
        for number, size in self._sizes.items():
            if found and size > budget:
                break
            try:
                found[number] = from_file(self._in_memory.get(number) or self._path(number).read_bytes())
                budget -= size
            except (OSError, WireError) as error:
                log.warning("setting %s aside: %s", self._path(number), error)
                damaged.append(number)
        for number in damaged:
            self.damaged += 1
            with suppress(OSError):
                self._path(number).rename(self._path(number).with_suffix(".damaged"))
            self.remove(number)
        return found

    def remove(self, number: int) -> None:
        self.bytes -= self._sizes.pop(number)
        if self._in_memory.pop(number, None) is None:
            with suppress(OSError):  # a file that stays is sent again, which does no harm
                self._path(number).unlink()

    def close(self) -> None:
        os.close(self._handle)

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012d}.record"
