"""Streams one input to odometry."""

import threading
import time
import uuid
from collections.abc import Callable
from itertools import takewhile

from loopline_ingest.formats import open_recording
from loopline_ingest.live import is_live, open_live
from loopline_ingest.ordering import Sequencer, in_time_order
from loopline_ingest.recording import Notes, Recording
from loopline_ingest.thresholds import STREAMING
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import EndOfInput, Imu, InitialPose, Scan
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel, flush_and_close_all
from loopline_shared.transport.inbox import Inbox
from loopline_shared.transport.keys import read_token


def serve(runtime: Runtime) -> None:
    """Runs the ingest service until the input ends or the service is stopped."""
    odometry = Channel("push", STREAMING.sensor_queue, runtime.settings).dial(runtime.settings.network.sensors)
    if is_live(runtime.settings.input.path):
        _follow_sensor(runtime, odometry, Notes())
    else:
        _replay(runtime, odometry, Notes())


def _wait_for_sensor(runtime: Runtime, odometry: Channel, notes: Notes) -> Recording:
    """Opens the live input, and sends heartbeats until the sensor's first data arrives."""
    began = time.monotonic()
    is_ready = False
    has_warned = False

    def waiting() -> None:
        nonlocal is_ready, has_warned
        if not runtime.running:
            raise SystemExit
        if not is_ready:
            is_ready = True
            runtime.ready()
        elif not has_warned and time.monotonic() - began > STREAMING.silence_warning:
            has_warned = True
            runtime.log.warning("nothing from %s yet; still listening", runtime.settings.input.path)
        runtime.counters.update(notes.packets, skipped=notes.skipped.total())
        if beat := runtime.pulse():
            odometry.send(beat)

    return open_live(runtime.settings.input, notes, waiting)


def _follow_sensor(runtime: Runtime, odometry: Channel, notes: Notes) -> None:
    """Streams a live sensor without blocking on odometry. When the queue is full, the oldest scan is dropped."""
    recording = _wait_for_sensor(runtime, odometry, notes)
    take_initial_pose = _join_ros(runtime, recording) if recording.ros_connection else None
    rig = recording.rig.model_copy(update={"session": uuid.uuid4().hex})
    sequencer = Sequencer(recording.has_imu, notes, eager=True, live=True)
    queued = Inbox()
    for reading in takewhile(lambda _: runtime.running, recording.readings):
        for message in sequencer.add(reading) if reading else sequencer.flush():
            if isinstance(message, Scan):
                queued.put(rig)
                runtime.counters["scans"] += 1
            queued.put(message)
        # Before the first scan, odometry has no session to give it to.
        if take_initial_pose and runtime.counters["scans"] and (initial_pose := take_initial_pose()):
            queued.put(initial_pose)
        while queued and odometry.send(queued.peek()):
            queued.take()
        runtime.counters.update(notes.packets, skipped=notes.skipped.total(), dropped_scans=queued.dropped)
        if beat := runtime.pulse():
            odometry.send(beat)
    warnings = notes.warnings
    if queued.dropped:
        warnings.append(f"{queued.dropped} scans were dropped because odometry was away")
    odometry.send(EndOfInput(warnings=warnings, problems=list(notes.problems.values())), timeout=STREAMING.end_timeout)
    odometry.close(linger=STREAMING.stop_linger)
    flush_and_close_all()


def _join_ros(runtime: Runtime, recording: Recording) -> Callable[[], InitialPose | None]:
    """Starts publishing to ROS, and returns what takes the poses that come on /initialpose."""
    from loopline_ingest.ros.live.bridge import RosBridge

    settings = runtime.settings
    bridge = RosBridge(recording, settings, read_token(settings, "read"))

    def relay_poses() -> None:
        poses = Channel("sub", STREAMING.pose_queue, settings).dial(settings.network.poses)
        while runtime.running:
            bridge.poses.publish(poses.receive(STREAMING.stop_poll))
        poses.close()

    if settings.ros.publish:
        threading.Thread(target=relay_poses, daemon=True).start()
    if settings.ros.publish and settings.ros.publish_map:
        threading.Thread(target=bridge.map.follow, args=(runtime.stopping,), daemon=True).start()
    return bridge.take_initial_pose


def _replay(runtime: Runtime, odometry: Channel, notes: Notes) -> None:
    """Streams a recording with back-pressure from odometry, so that nothing is lost."""
    recording = open_recording(runtime.settings.input, notes)
    rig = recording.rig.model_copy(update={"session": uuid.uuid4().hex, "hindsight": runtime.settings.input.speed == 0})
    runtime.counters["scans_expected"] = recording.scan_count
    runtime.ready()

    def deliver(message: Message) -> None:
        while not odometry.send(message, timeout=STREAMING.stop_poll) and runtime.running:
            runtime.pulse()

    pace = _Pace(runtime)
    for message in in_time_order(recording.readings, recording.has_imu, notes, eager=pace.is_paced):
        if not runtime.running:
            notes.warn("stopped before the end of the input")
            break
        if isinstance(message, Scan):
            # Odometry needs it again only if it has been restarted.
            if not rig.hindsight or runtime.counters["scans"] % STREAMING.scans_per_rig == 0 or odometry.was_cut():
                deliver(rig)
            pace.wait_for(message.stamp)
            runtime.counters["scans"] += 1
        elif isinstance(message, Imu):
            pace.wait_for(int(message.stamps[-1]))
        deliver(message)
        runtime.counters.update(notes.packets, skipped=notes.skipped.total())
        if beat := runtime.pulse():
            deliver(beat)
    deliver(runtime.heartbeat("finished"))
    deliver(EndOfInput(warnings=notes.warnings, problems=list(notes.problems.values())))
    odometry.close(linger=STREAMING.finish_linger if runtime.running else STREAMING.stop_linger)
    flush_and_close_all()


class _Pace:
    """Releases messages at the recording's own rate times input.speed."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._speed = 1.0 if runtime.settings.input.speed is None else runtime.settings.input.speed
        self._stamp: int | None = None
        self._due = 0.0
        self._head_start = STREAMING.head_start

    @property
    def is_paced(self) -> bool:
        return 0 < self._speed <= STREAMING.max_eager_speed

    def wait_for(self, stamp: int) -> None:
        if not self._speed:
            return
        stamp = stamp if self._stamp is None else max(stamp, self._stamp)
        if self._stamp is not None:
            seconds = min(to_seconds(stamp - self._stamp), STREAMING.max_pause)
            unpaced = min(seconds, self._head_start)
            self._head_start -= unpaced
            self._due += (seconds - unpaced) / self._speed
            self._runtime.stopping.wait(self._due - time.monotonic())
        self._stamp = stamp
        self._due = max(self._due, time.monotonic() - STREAMING.max_catch_up)
