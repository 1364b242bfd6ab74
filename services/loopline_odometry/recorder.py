"""Records odometry's input on disk. A thread of its own does the writing, so tracking never waits for it."""

import errno
import logging
import os
import queue
import shutil
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from loopline_odometry.thresholds import PIPELINE, RECORDER
from loopline_shared.messages import EndOfInput, Rig, Scan
from loopline_shared.messages.wire import Message
from loopline_shared.store.recorded_input import MAGIC, SUFFIX, Recorded, recorded_files, to_entry

log = logging.getLogger("recorder")


class Recorder:
    """Writes a file for each session. What the disk cannot take is left out, and its scans are counted.

    One thread calls its methods.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._session: str | None = None
        self._early: deque[Recorded] = deque(maxlen=PIPELINE.most_early_messages)
        self._waiting: queue.SimpleQueue[Recorded | None] = queue.SimpleQueue()
        # Each of these counts has one thread that changes it, so none needs a lock.
        self._queued_bytes = self._dropped_scans = 0
        self._taken_bytes = self._unwritten_scans = 0
        self._causes: set[str] = set()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    @property
    def lost_scans(self) -> int:
        return self._dropped_scans + self._unwritten_scans

    def add(self, message: Message) -> None:
        """Takes any message that odometry receives, and returns at once."""
        if isinstance(message, Rig):
            if message.session != self._session:
                self._session = message.session
                self._put(message)
                while self._early:
                    self._put(self._early.popleft())
        elif isinstance(message, Recorded) and self._session is not None:
            self._put(message)
            if isinstance(message, EndOfInput):
                self._session = None
        elif isinstance(message, Recorded) and not isinstance(message, Scan | EndOfInput):
            self._early.append(message)  # as in tracking, it belongs to the session of the next Rig

    def close(self) -> None:
        """Gives the disk a moment to take what still waits."""
        self._waiting.put(None)
        self._writer.join(RECORDER.closing_seconds)

    def _put(self, message: Recorded) -> None:
        size = _size_of(message)
        # Scans give way first, so that a slow disk leaves the IMU's samples unbroken.
        most = RECORDER.most_waiting_bytes if isinstance(message, Scan) else 2 * RECORDER.most_waiting_bytes
        if self._queued_bytes - self._taken_bytes + size <= most or isinstance(message, Rig | EndOfInput):
            self._queued_bytes += size
            self._waiting.put(message)
        else:
            self._dropped_scans += isinstance(message, Scan)
            self._warn("the disk is too slow")

    def _write(self) -> None:
        file: _SessionFile | None = None
        while (message := self._waiting.get()) is not None:
            if isinstance(message, Rig):
                if file:
                    file.close()
                file = _SessionFile(self._folder, message)
            elif file:
                try:
                    file.append(message)
                except Exception as error:  # whatever it is, it must not stop tracking
                    self._unwritten_scans += isinstance(message, Scan)
                    self._warn(getattr(error, "strerror", None) or str(error))
            self._taken_bytes += _size_of(message)
        if file:
            file.close()

    def _warn(self, cause: str) -> None:
        if cause not in self._causes:
            self._causes.add(cause)
            log.warning(
                "cannot record to %s: %s. Tracking goes on, and so does recording once it can", self._folder, cause
            )


class _SessionFile:
    """Appends one session's messages to the folder's next file, which is made when the first of them fits."""

    def __init__(self, folder: Path, rig: Rig) -> None:
        self._folder, self._rig = folder, rig
        self._handle: int | None = None
        self._size = 0  # bytes of whole entries
        self._synced_at = time.monotonic()

    def append(self, message: Recorded) -> None:
        """Writes the message whole, or raises OSError."""
        if self._handle is None:
            self._folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(self._folder).free < RECORDER.least_free_bytes:
            raise OSError(errno.ENOSPC, f"the disk is full but for {RECORDER.least_free_bytes / 1e9:g} GB for the map")
        if self._handle is None:
            self._handle = os.open(self._next_path(), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        content = (b"" if self._size else MAGIC + to_entry(self._rig)) + to_entry(message)
        written = 0
        try:
            while written < len(content):
                written += os.pwrite(self._handle, content[written:], self._size + written)
        except OSError:
            os.ftruncate(self._handle, self._size)
            raise
        self._size += written
        if time.monotonic() > self._synced_at + RECORDER.sync_seconds:
            self._synced_at = time.monotonic()
            os.fsync(self._handle)

    def close(self) -> None:
        if self._handle is not None:
            with suppress(OSError):  # nothing more can be done for this session, and the next may still be recorded
                os.fsync(self._handle)
            with suppress(OSError):
                os.close(self._handle)

    def _next_path(self) -> Path:
        numbers = [int(path.stem) for path in recorded_files(self._folder) if path.stem.isdecimal()]
        return self._folder / f"{max(numbers, default=0) + 1:06d}{SUFFIX}"


def _size_of(message: Message) -> int:
    """Estimates the bytes of memory that a waiting message holds."""
    return RECORDER.message_bytes + sum(getattr(value, "nbytes", 0) for value in message.__dict__.values())
