"""Decides what to upload next: one batch at a time, sized to the link, repeated until it is acknowledged."""

import secrets
import time

from loopline_odometry.uplink.spool import Spool
from loopline_shared.messages import Ack, EndOfRun, Keyframe, Upload

_SMALLEST_BATCH, _LARGEST_BATCH = 16 << 10, 2 << 20  # bytes
_PATIENCE = 60.0  # seconds without an answer on a connection that still stands


class Outbox:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._budget = 8 * _SMALLEST_BATCH
        self._upload: Upload | None = None
        self._numbers: list[int] = []
        self._sent_at: float | None = None

    def due(self) -> Upload | None:
        if self._sent_at is not None and time.monotonic() - self._sent_at < _PATIENCE:
            return None
        if self._upload is None and (records := self._spool.oldest(self._budget)):
            self._numbers = list(records)
            self._upload = Upload(
                batch=secrets.randbits(62),
                keyframes=[record for record in records.values() if isinstance(record, Keyframe)],
                ends=[record for record in records.values() if isinstance(record, EndOfRun)],
            )
        return self._upload

    def sent(self) -> None:
        self._sent_at = time.monotonic()

    def connection_was_cut(self) -> None:
        if self._sent_at is not None:
            self._upload, self._sent_at, self._budget = None, None, max(self._budget // 4, _SMALLEST_BATCH)

    def acknowledge(self, ack: Ack) -> None:
        if self._upload is None or self._sent_at is None or ack.batch != self._upload.batch:
            return
        for number in self._numbers:
            self._spool.remove(number)
        # About two seconds a batch: far more than a round trip, far less than the link's time-out.
        seconds = time.monotonic() - self._sent_at
        if seconds > 3:
            self._budget = max(self._budget // 2, _SMALLEST_BATCH)
        elif seconds < 1.5 and len(self._spool):
            self._budget = min(self._budget * 2, _LARGEST_BATCH)
        self._upload = self._sent_at = None
