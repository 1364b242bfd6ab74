"""Streams one input to odometry. A recording is held back when odometry is busy, so nothing is lost."""

import time
import uuid

from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_shared.clock import to_seconds
from loopline_shared.messages import EndOfInput, Imu, Scan
from loopline_shared.runtime import Runtime
from loopline_shared.transport import Channel, flush_and_close_all
from loopline_shared.wire import Message

_QUEUE = 32  # messages, of which about a third are scans
_LONGEST_PAUSE = 2.0  # seconds; a longer gap in a recording is not sat out


def serve(runtime: Runtime) -> None:
    notes = Notes()
    recording = open_recording(runtime.settings.input, notes)
    rig = recording.rig.model_copy(update={"session": uuid.uuid4().hex})
    odometry = Channel("push", _QUEUE, runtime.settings).dial(runtime.settings.network.sensors)
    runtime.counters["scans_expected"] = recording.scan_count
    runtime.ready()

    def deliver(message: Message) -> None:
        while not odometry.send(message, timeout=0.2) and runtime.running:
            runtime.pulse()

    pace = _Pace(runtime)
    for message in in_time_order(recording.readings, recording.has_imu, notes, eager=pace.is_paced):
        if not runtime.running:
            notes.warn("stopped before the end of the input")
            break
        if isinstance(message, Scan):
            deliver(rig)
            pace.wait_for(message.stamp)
            runtime.counters["scans"] += 1
        elif isinstance(message, Imu):
            pace.wait_for(int(message.stamps[-1]))
        deliver(message)
        runtime.counters["skipped"] = notes.skipped.total()
        if beat := runtime.pulse():
            deliver(beat)
    deliver(runtime.heartbeat("finished"))
    deliver(EndOfInput(warnings=notes.warnings))
    odometry.close(linger=60 if runtime.running else 2)
    flush_and_close_all()


class _Pace:
    """Releases messages at the recording's own rate times input.speed."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._speed = 1.0 if runtime.settings.input.speed is None else runtime.settings.input.speed
        self._stamp: int | None = None
        self._due = 0.0

    @property
    def is_paced(self) -> bool:
        return 0 < self._speed <= 2

    def wait_for(self, stamp: int) -> None:
        stamp = stamp if self._stamp is None else max(stamp, self._stamp)
        if self._speed and self._stamp is not None:
            self._due += min(to_seconds(stamp - self._stamp), _LONGEST_PAUSE) / self._speed
            self._runtime.stopping.wait(self._due - time.monotonic())
        # Time lost to a busy receiver is not made up in a burst.
        self._stamp, self._due = stamp, max(self._due, time.monotonic() - 0.2)
