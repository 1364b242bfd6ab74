"""The thread that owns the spool and the link to the server, so that tracking waits for neither."""

import os
import queue
import threading
import time
from pathlib import Path

from loopline_odometry.uplink.outbox import Outbox
from loopline_odometry.uplink.spool import Spool, Spooled
from loopline_odometry.uplink.thresholds import UPLINK
from loopline_shared.config.settings import Settings
from loopline_shared.errors import LooplineError
from loopline_shared.messages import Ack, Correction, Heartbeat, Keyframe, LivePose
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel, wait_for_any


class Uplink(threading.Thread):
    """Uploads keyframes. Poses and heartbeats have their own connection, so they never queue behind the backlog."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(daemon=True)
        self._runtime = runtime
        settings = runtime.settings
        self._spool = Spool(_spool_folder(settings), round(settings.spool.megabytes * 1e6))
        self._bulk = Channel("dealer", UPLINK.waiting_batches, settings).dial(settings.network.uplink, uplink=True)
        self._fresh = Channel("dealer", UPLINK.waiting_poses, settings).dial(settings.network.uplink, uplink=True)
        self._incoming: queue.Queue[tuple[Spooled, bool]] = queue.Queue(UPLINK.waiting_records)
        self._deadline = float("inf")
        self.correction: Correction | None = None
        self._unsent: dict[str, Heartbeat] = {}

    def send_now(self, message: LivePose | Heartbeat) -> None:
        """Drops a pose that cannot be sent, since the next says more. Each service's last heartbeat is kept."""
        while answer := self._fresh.receive():
            if isinstance(answer, Correction):
                self.correction = answer.model_copy(update={"received": time.time_ns()})
        if isinstance(message, LivePose):
            self._fresh.send(message)
            return
        self._unsent[message.service] = message
        self._unsent = {name: beat for name, beat in self._unsent.items() if not self._fresh.send(beat)}

    def keep(self, record: Spooled, *, live: bool) -> None:
        """Hands a record to the spool, and waits while the queue to it is full."""
        self._runtime.counters["keyframes"] += isinstance(record, Keyframe)
        while self.is_alive():
            try:
                return self._incoming.put((record, live), timeout=UPLINK.full_poll)
            except queue.Full:
                if beat := self._runtime.pulse():
                    self.send_now(beat)
        raise LooplineError("the uplink has failed")

    def finish(self) -> None:
        """Stops the thread. What the server does not take soon stays in the spool for the next start."""
        self._deadline = time.monotonic() + UPLINK.closing_seconds
        self.join()
        self.send_now(self._runtime.heartbeat("stopped"))

    def run(self) -> None:
        outbox = Outbox(self._spool)
        while time.monotonic() < self._deadline:
            idle = self._incoming.empty() and not len(self._spool)
            if idle and self._deadline < float("inf"):
                break
            self._fill_spool(UPLINK.idle_poll if idle else 0)
            while ack := self._bulk.receive():
                if isinstance(ack, Ack):
                    outbox.acknowledge(ack)
            if self._bulk.was_cut():
                outbox.connection_was_cut()
            if (upload := outbox.due()) and self._bulk.send(upload):
                outbox.sent()
            if len(self._spool):
                wait_for_any([self._bulk], UPLINK.busy_poll)
            self._runtime.counters.update(
                spool_records=len(self._spool), spool_bytes=self._spool.bytes, damaged_records=self._spool.damaged
            )
        self._fill_spool(0)
        self._spool.close()

    def _fill_spool(self, timeout: float) -> None:
        """Holds a recording back while the spool is full. Live input goes on without clouds, so no pose is lost."""
        try:
            while not self._spool.is_full or not self._runtime.running or self._next_is_live():
                record, live = self._incoming.get(timeout=timeout)
                if live and self._spool.is_full and isinstance(record, Keyframe):
                    if not self._runtime.counters["shed_clouds"]:
                        self._runtime.log.warning("the spool is full: keyframes now go without their clouds")
                    self._runtime.counters["shed_clouds"] += 1
                    record = record.without_cloud()
                self._spool.append(record)
                timeout = 0
        except queue.Empty:
            return

    def _next_is_live(self) -> bool:
        return bool(self._incoming.queue) and self._incoming.queue[0][1]


def _spool_folder(settings: Settings) -> Path:
    if settings.spool.folder:
        return Path(settings.spool.folder).expanduser()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "loopline" / settings.robot
