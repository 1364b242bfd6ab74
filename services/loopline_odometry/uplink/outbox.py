"""Decides what to upload next: one batch at a time, sized to the link, repeated until it is acknowledged."""

import logging
import secrets
import time

from loopline_odometry.uplink.kept import KeptRecords
from loopline_odometry.uplink.spool import Spool, Spooled
from loopline_odometry.uplink.thresholds import UPLINK
from loopline_shared.messages import Ack, EndOfRun, Keyframe, SpoolRange, Upload

log = logging.getLogger("spool")


class Outbox:
    """Holds the batch in flight. Its records leave the queue only once the server has acknowledged them.

    Each batch names the record that it follows. A store that lacks that one answers with the newest that it has, and
    the records since are sent again. With nothing to send, an empty batch asks the same.
    """

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._budget = UPLINK.first_batch
        self._upload: Upload | None = None
        self._numbers: list[int] = []
        self._sent_at: float | None = None
        self._ask_at = 0.0
        self._follows_gap = False
        self._resent = self._lost = 0

    @property
    def counters(self) -> dict[str, int]:
        kept = self._spool.kept.bytes if self._spool.kept else 0
        return {"kept_bytes": kept, "resent_records": self._resent, "lost_records": self._lost}

    def due(self) -> Upload | None:
        """Gives the batch to send now, if there is one."""
        now = time.monotonic()
        if self._numbers:
            return self._upload if self._sent_at is None or now - self._sent_at >= UPLINK.patience else None
        if records := self._spool.oldest(self._budget):
            self._upload, self._numbers, self._sent_at = self._batch_of(records), list(records), None
            return self._upload
        if now < self._ask_at:
            return None
        self._ask_at = now + UPLINK.asking_interval
        self._spool.trim()
        if not (self._spool.kept and self._spool.kept.bytes):
            return None
        self._upload = self._upload or self._batch_of({})
        return self._upload

    def sent(self) -> None:
        self._sent_at = time.monotonic()

    def connection_was_cut(self) -> None:
        if self._sent_at is not None and self._numbers:
            self._forget_batch()
            self._budget = max(self._budget // UPLINK.cut_divisor, UPLINK.smallest_batch)

    def acknowledge(self, ack: Ack) -> None:
        if self._upload is None or self._sent_at is None or ack.batch != self._upload.batch:
            return
        kept = self._spool.kept
        if kept and ack.stored is not None and ack.stored < kept.acknowledged:
            self._go_back(kept, ack.stored)
        elif self._numbers:
            for number in self._numbers:
                # An earlier release's server never says what it lacks.
                (self._spool.remove if ack.stored is None else self._spool.retire)(number)
            self._follows_gap = False
            self._resize_batches(time.monotonic() - self._sent_at)
        self._forget_batch()

    def _batch_of(self, records: dict[int, Spooled]) -> Upload:
        kept = self._spool.kept
        return Upload(
            batch=secrets.randbits(62),
            keyframes=[record for record in records.values() if isinstance(record, Keyframe)],
            ends=[record for record in records.values() if isinstance(record, EndOfRun)],
            range=self._range_of(kept, max(records, default=kept.acknowledged)) if kept else None,
        )

    def _range_of(self, kept: KeptRecords, last: int) -> SpoolRange:
        return SpoolRange(
            map=kept.retention.map,
            robot=kept.retention.robot,
            spool=kept.spool_id,
            after=kept.acknowledged,
            last=last,
            follows_gap=self._follows_gap,
        )

    def _go_back(self, kept: KeptRecords, stored: int) -> None:
        lacking = kept.acknowledged - stored
        resent = self._spool.requeue(stored)
        self._resent += resent
        log.warning("the server's store was rewound or replaced; sending %d records again", resent)
        if kept.forgotten > stored and lacking > resent:
            self._follows_gap = True
            self._lost += lacking - resent  # or fewer, since a merged keyframe's number stays unused
            log.warning(
                "it lacks up to %d earlier ones, which are beyond spool.keep_megabytes or spool.keep_hours",
                lacking - resent,
            )

    def _resize_batches(self, seconds: float) -> None:
        if seconds > UPLINK.slow_batch:
            self._budget = max(self._budget // 2, UPLINK.smallest_batch)
        elif seconds < UPLINK.quick_batch and len(self._spool):
            self._budget = min(self._budget * 2, UPLINK.largest_batch)

    def _forget_batch(self) -> None:
        self._upload, self._numbers, self._sent_at = None, [], None
