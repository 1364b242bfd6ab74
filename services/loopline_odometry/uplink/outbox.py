"""Decides what to upload next: one batch at a time, sized to the link, repeated until it is acknowledged."""

import secrets
import time

from loopline_odometry.uplink.spool import Spool
from loopline_odometry.uplink.thresholds import UPLINK
from loopline_shared.messages import Ack, EndOfRun, Keyframe, Upload


class Outbox:
    """Holds the batch in flight. Its records leave the spool only once the server has acknowledged them."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._budget = UPLINK.first_batch
        self._upload: Upload | None = None
        self._numbers: list[int] = []
        self._sent_at: float | None = None

    def due(self) -> Upload | None:
        """Gives the batch to send now, if there is one."""
        if self._sent_at is not None and time.monotonic() - self._sent_at < UPLINK.patience:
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
            self._upload = self._sent_at = None
            self._budget = max(self._budget // UPLINK.cut_divisor, UPLINK.smallest_batch)

    def acknowledge(self, ack: Ack) -> None:
        if self._upload is None or self._sent_at is None or ack.batch != self._upload.batch:
            return
        for number in self._numbers:
            self._spool.remove(number)
        seconds = time.monotonic() - self._sent_at
        if seconds > UPLINK.slow_batch:
            self._budget = max(self._budget // 2, UPLINK.smallest_batch)
        elif seconds < UPLINK.quick_batch and len(self._spool):
            self._budget = min(self._budget * 2, UPLINK.largest_batch)
        self._upload = self._sent_at = None
