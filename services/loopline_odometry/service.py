"""The odometry service: it receives sensor messages, tracks, and publishes poses."""

import time
from collections import deque
from collections.abc import Sequence

from loopline_odometry.session import Output, Session
from loopline_odometry.thresholds import PIPELINE
from loopline_odometry.uplink.sender import Uplink
from loopline_odometry.warm_up import warm_up
from loopline_shared.messages import (
    EndOfInput,
    Fix,
    Heartbeat,
    Imu,
    LivePose,
    Problem,
    Rig,
    Scan,
)
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel
from loopline_shared.transport.inbox import Inbox


def serve(runtime: Runtime) -> None:
    """Runs until the runtime is stopped."""
    sensors = Channel("pull", PIPELINE.waiting_scans, runtime.settings).bind(runtime.settings.network.sensors)
    listeners = Channel("pub", PIPELINE.waiting_poses, runtime.settings).bind(runtime.settings.network.poses)
    uplink = Uplink(runtime)
    warm_up(runtime.settings.odometry)
    uplink.start()
    runtime.ready()
    tracking = _Tracking(runtime, uplink, listeners)
    inbox = Inbox()
    while runtime.running:
        while not inbox.is_full and (message := sensors.receive(0 if inbox else PIPELINE.poll_seconds)):
            inbox.put(message)
        if inbox:
            tracking.handle(inbox.take(), sensors)
        tracking.notice_silence()
        runtime.counters["dropped_scans"] = inbox.dropped + tracking.dropped
        runtime.counters["malformed_frames"] = sensors.malformed
        if beat := runtime.pulse():
            uplink.send_now(beat)
    tracking.end_input(["odometry was stopped before the end of the input"])
    uplink.finish()


class _Tracking:
    """Gives each input its own Session, and passes on what that finds."""

    def __init__(self, runtime: Runtime, uplink: Uplink, listeners: Channel) -> None:
        self._runtime, self._uplink, self._listeners = runtime, uplink, listeners
        self._session: Session | None = None
        self._early: deque[Imu | Fix] = deque(maxlen=PIPELINE.most_early_messages)
        self._warned: set[str] = set()
        self._last_scan, self._is_silent = float("inf"), False
        self.dropped = 0  # scans that came before any Rig

    def handle(self, message: Message, sensors: Channel) -> None:
        if isinstance(message, Rig):
            if self._session and self._session.rig.session != message.session:
                self.end_input(["another input began before this one ended"])
            self._session = self._session or Session(self._runtime.settings, message)
            while self._early:
                self._session.add(self._early.popleft())
        elif isinstance(message, Scan | Imu | Fix):
            self._track(message)
        elif isinstance(message, Heartbeat):
            self._uplink.send_now(message)
        elif isinstance(message, EndOfInput):
            self._session = self._session or Session(self._runtime.settings, Rig())
            self.end_input(message.warnings, message.problems)
        else:
            sensors.refuse(f"odometry takes no {type(message).__name__}")

    def _track(self, message: Scan | Imu | Fix) -> None:
        if self._session is None:
            if isinstance(message, Scan):
                self.dropped += 1
            else:
                self._early.append(message)
            return
        if isinstance(message, Scan):
            if self._is_silent:
                self._runtime.log.warning("the LiDAR is back after %.1f s", time.monotonic() - self._last_scan)
            self._last_scan, self._is_silent = time.monotonic(), False
        self._send(self._session.add(message), self._session)
        self._runtime.counters["scans"] += isinstance(message, Scan)
        if isinstance(message, Imu) and self._listeners.has_listeners() and (pose := self._session.pose_at_imu()):
            self._listeners.send(pose)

    def notice_silence(self) -> None:
        is_live = self._session is not None and self._session.rig.live
        has_stopped = not self._is_silent and time.monotonic() - self._last_scan > PIPELINE.silence
        if self._session and is_live and has_stopped:
            self._is_silent = True
            self._runtime.log.warning("the LiDAR has sent no scan for %g s; waiting for it", PIPELINE.silence)
            self._runtime.counters["sensor_stops"] += 1
            self._send(self._session.settle(), self._session)

    def end_input(self, warnings: list[str], problems: Sequence[Problem] = ()) -> None:
        if self._session:
            counts = {
                "scans were dropped because odometry was behind": "dropped_scans",
                "keyframes lost their clouds to a full spool": "shed_clouds",
                "times the LiDAR stopped sending": "sensor_stops",
            }
            losses = [f"{count:.0f} {what}" for what, name in counts.items() if (count := self._runtime.counters[name])]
            self._send(self._session.end([*warnings, *losses], problems), self._session)
        self._session, self._last_scan, self._is_silent = None, float("inf"), False
        self._warned.clear()

    def _publish(self, pose: LivePose) -> None:
        if self._listeners.has_listeners():
            if self._uplink.correction:  # each time, so that a listener may join at any moment
                self._listeners.send(self._uplink.correction)
            self._listeners.send(pose)
        self._uplink.send_now(pose)

    def _send(self, outputs: list[Output], session: Session) -> None:
        for output in outputs:
            if isinstance(output, LivePose):
                self._publish(output)
            else:
                self._uplink.keep(output, live=session.rig.live)
        for subject, warning in session.odometry.warnings.items() if outputs else ():
            if subject not in self._warned:
                self._warned.add(subject)
                self._runtime.log.warning(warning)
