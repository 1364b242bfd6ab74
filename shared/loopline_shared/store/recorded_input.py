"""Defines the files in which odometry records its input: the messages as they came, each with a checksum."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from loopline_shared.messages import EndOfInput, Fix, Imu, Rig, Scan, Wheels
from loopline_shared.messages.wire import Message, WireError, from_record, to_record

Recorded = Rig | Scan | Imu | Wheels | Fix | EndOfInput

SUFFIX = ".frames"
MAGIC = b"LOOPREC1"  # begins a file, and ends in its format's version
_HEAD = struct.Struct("<cII")  # before each record: its kind's letter, its length and its CRC-32
_KINDS: dict[bytes, type[Message]] = {b"R": Rig, b"S": Scan, b"I": Imu, b"W": Wheels, b"F": Fix, b"E": EndOfInput}
_LETTERS = {kind: letter for letter, kind in _KINDS.items()}


class Entry(NamedTuple):
    """Says where a message is in a file."""

    kind: type[Message]
    start: int  # bytes
    length: int
    checksum: int

    def read(self, file: BinaryIO) -> Message:
        """Returns the message, or raises WireError if it is damaged."""
        record = os.pread(file.fileno(), self.length, self.start)
        if zlib.crc32(record) != self.checksum:
            raise WireError("its checksum is wrong")
        return from_record(record, self.kind)


def recorded_files(path: Path) -> list[Path]:
    """Returns the files of the recording at `path`, which is one of them or their folder, oldest first."""
    return sorted(path.glob(f"*{SUFFIX}")) if path.is_dir() else [path] * (path.suffix == SUFFIX)


def to_entry(message: Recorded) -> bytes:
    """Returns what is appended to a file for this message."""
    record = to_record(message)
    return _HEAD.pack(_LETTERS[type(message)], len(record), zlib.crc32(record)) + record


def entries(file: BinaryIO) -> Iterator[Entry]:
    """Yields a file's entries without reading their records. It stops at one that is cut short, or that is none."""
    size, start = os.fstat(file.fileno()).st_size, len(MAGIC) + _HEAD.size
    while start <= size:
        letter, length, checksum = _HEAD.unpack(os.pread(file.fileno(), _HEAD.size, start - _HEAD.size))
        if letter not in _KINDS or start + length > size:
            return
        yield Entry(_KINDS[letter], start, length, checksum)
        start += length + _HEAD.size
