"""Judges the link to the map server, and logs each change of its state."""

import logging
import threading
import time
from collections.abc import Callable

from loopline_odometry.uplink.thresholds import LINK
from loopline_shared.messages import HeartbeatAck
from loopline_shared.messages.status import Link
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import LINK_LINE, Runtime, write_link

_CONNECTED = Link("connected")
_NOT_STORING = Link("unacknowledged", "the map server takes connections but answers nothing; its store may be away")
_NOT_ACKNOWLEDGING = Link("unacknowledged", f"no keyframe has been acknowledged for {LINK.overdue_seconds:g} s")


class LinkMonitor(threading.Thread):
    """Trusts the link while heartbeats are answered, and otherwise probes it to learn the cause.

    Tracking's thread calls `asked` and `answered`, and the uplink's `note_progress`. Neither ever waits.
    """

    def __init__(self, runtime: Runtime, probe: Callable[[], Link]) -> None:
        super().__init__(daemon=True)
        self._runtime, self._probe = runtime, probe
        self.link = Link("connecting")
        # After an outage TCP may back off for many seconds more, and a refused batch is never answered.
        self.redial_poses, self.redial_uploads = threading.Event(), threading.Event()
        self._unanswered = 0  # heartbeats, not seconds: while tracking is busy, nobody reads the answers
        self._is_answered = False
        self._refusal = ""
        self._expects_acks = False  # an earlier release's server sends none
        self._admissions = 0  # probes that got in since the last answer or outage
        self._is_down = self._has_failed = False
        self._progress_at = time.monotonic()
        write_link(runtime.service, self.link)

    def asked(self) -> None:
        self._unanswered += 1

    def answered(self, answer: Message) -> None:
        if isinstance(answer, HeartbeatAck):
            self._refusal, self._expects_acks = answer.refusal, True
        self._unanswered, self._is_answered = 0, True

    def note_progress(self) -> None:
        """Notes that a batch was acknowledged, or that none is waiting."""
        self._progress_at = time.monotonic()

    def run(self) -> None:
        self.note_progress()  # the time spent compiling does not count
        while not self._runtime.stopping.wait(LINK.poll_seconds):
            self.judge()

    def judge(self) -> None:
        if self._is_answered:
            self._is_answered, self._admissions = False, 0
            self._change_to(Link("refused", self._refusal) if self._refusal else self._working())
        elif self._unanswered >= LINK.unanswered_heartbeats:
            found = self._probe()
            if not self._is_answered:
                self._unanswered = 0
                self._judge_probe(found)

    def _judge_probe(self, found: Link) -> None:
        if found != _CONNECTED:
            self._admissions, self._is_down = 0, True
            self._change_to(found)
            return
        self._admissions += 1
        if self._admissions == 1:  # the old connection may be all that is wrong
            self.redial_poses.set()
        else:
            self._change_to(_NOT_STORING if self._expects_acks else self._working())

    def _working(self) -> Link:
        """Returns the state of a link on which the server is there, and sends the uploads anew after an outage."""
        if self._is_down:
            if time.monotonic() - self._progress_at > LINK.stuck_seconds:
                self.redial_uploads.set()
            self._is_down, self._progress_at = False, time.monotonic()
        return _NOT_ACKNOWLEDGING if time.monotonic() - self._progress_at > LINK.overdue_seconds else _CONNECTED

    def _change_to(self, link: Link) -> None:
        if link == self.link:
            return
        write_link(self._runtime.service, link)
        level, text = logging.WARNING, f"{link.state}: {link.cause}"
        if link == _CONNECTED:
            level, text = logging.INFO, "connected again" if self._has_failed else "connected"
        else:
            self._has_failed = True
        self._runtime.log.log(level, "%s %s: %s", LINK_LINE, self._runtime.settings.network.uplink, text)
        self.link = link
