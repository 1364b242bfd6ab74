"""Streams one input to odometry."""

import threading
import time
import uuid
from itertools import takewhile

from loopline_ingest.formats import open_recording
from loopline_ingest.live import is_live, open_live
from loopline_ingest.ordering import Sequencer, in_time_order
from loopline_ingest.recording import Notes, Recording
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import EndOfInput, Imu, Scan
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel, flush_and_close_all
from loopline_shared.transport.inbox import Inbox
from loopline_shared.transport.keys import read_token

_QUEUE = 32  # messages, of which about a third are scans
_SILENT_SECONDS = 5.0
_LONGEST_PAUSE = 2.0  # seconds; a longer gap in a recording is not sat out


def serve(runtime: Runtime) -> None:
    odometry = Channel("push", _QUEUE, runtime.settings).dial(runtime.settings.network.sensors)
    (_follow_sensor if is_live(runtime.settings.input.path) else _replay)(runtime, odometry, Notes())


def _follow_sensor(runtime: Runtime, odometry: Channel, notes: Notes) -> None:
    """Never waits for odometry: what it cannot take yet is queued, and the oldest scan goes first."""
    began, steps = (
        time.monotonic(),
        [
            runtime.ready,
            lambda: runtime.log.warning("nothing from %s yet; still listening", runtime.settings.input.path),
        ],
    )

    def waiting() -> None:
        if not runtime.running:
            raise SystemExit
        if steps and (len(steps) == 2 or time.monotonic() - began > _SILENT_SECONDS):
            steps.pop(0)()
        if beat := runtime.pulse():
            odometry.send(beat)

    recording, queued = open_live(runtime.settings.input, notes, waiting), Inbox()
    if recording.link and runtime.settings.ros.publish:
        _publish_to_ros(runtime, recording)
    rig, sequencer = (
        recording.rig.model_copy(update={"session": uuid.uuid4().hex}),
        Sequencer(recording.has_imu, notes, eager=True, live=True),
    )
    for reading in takewhile(lambda _: runtime.running, recording.readings):
        for message in sequencer.add(reading) if reading else sequencer.flush():
            if isinstance(message, Scan):
                queued.put(rig)
                runtime.counters["scans"] += 1
            queued.put(message)
        while queued and odometry.send(queued.peek()):
            queued.take()
        runtime.counters.update(skipped=notes.skipped.total(), dropped_scans=queued.dropped)
        if beat := runtime.pulse():
            odometry.send(beat)
    dropped = [f"{queued.dropped} scans were dropped because odometry was away"] * bool(queued.dropped)
    end = EndOfInput(warnings=[*notes.warnings, *dropped], problems=list(notes.problems.values()))
    odometry.send(end, timeout=1)
    odometry.close(linger=2)
    flush_and_close_all()


def _publish_to_ros(runtime: Runtime, recording: Recording) -> None:
    from loopline_ingest.ros.publishing import Publisher

    settings, publisher = runtime.settings, Publisher(recording.link)

    def relay_poses() -> None:
        poses = Channel("sub", 64, settings).dial(settings.network.poses)
        while runtime.running:
            publisher.hear(poses.receive(0.2))
        poses.close()

    host = settings.network.http_host.replace("0.0.0.0", "127.0.0.1")
    gateway, token = settings.ros.gateway or f"http://{host}:{settings.network.http_port}", read_token(settings, "read")
    threading.Thread(target=relay_poses, daemon=True).start()
    threading.Thread(
        target=publisher.follow_map, args=(gateway, token, settings.map.name, runtime.stopping), daemon=True
    ).start()


def _replay(runtime: Runtime, odometry: Channel, notes: Notes) -> None:
    """Held back when odometry is busy, so nothing is lost."""
    recording = open_recording(runtime.settings.input, notes)
    rig = recording.rig.model_copy(update={"session": uuid.uuid4().hex, "hindsight": runtime.settings.input.speed == 0})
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
    deliver(EndOfInput(warnings=notes.warnings, problems=list(notes.problems.values())))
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
