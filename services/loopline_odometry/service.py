"""Receives sensor messages and tracks. Other threads own the disk and the link, so tracking waits for neither."""

import os
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from loopline_odometry.localization import warm_up as localization_warm_up
from loopline_odometry.localization.last_pose import LastPose
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.thresholds import LAST_POSE
from loopline_odometry.recorder import Recorder
from loopline_odometry.session import Output, Session
from loopline_odometry.thresholds import PIPELINE
from loopline_odometry.uplink.kept import Retention
from loopline_odometry.uplink.link import LinkMonitor
from loopline_odometry.uplink.outbox import Outbox
from loopline_odometry.uplink.shedding import Shedder
from loopline_odometry.uplink.spool import Spool, Spooled
from loopline_odometry.uplink.thresholds import TILE_SYNC, UPLINK
from loopline_odometry.uplink.tile_sync import TileSync
from loopline_odometry.uplink.vitals import Vitals
from loopline_odometry.warm_up import warm_up
from loopline_shared.config.settings import Settings
from loopline_shared.errors import LooplineError
from loopline_shared.messages import (
    Ack,
    Correction,
    EndOfInput,
    Fix,
    Heartbeat,
    Imu,
    InitialPose,
    Keyframe,
    LivePose,
    MapTilesAnswer,
    Problem,
    Rig,
    Scan,
    Wheels,
)
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.store.tile_folder import TileFolder
from loopline_shared.transport.channel import Channel, wait_for_any
from loopline_shared.transport.inbox import Inbox
from loopline_shared.transport.probe import UplinkProbe


def serve(runtime: Runtime) -> None:
    """Runs until the runtime is stopped."""
    sensors = Channel("pull", PIPELINE.waiting_scans, runtime.settings).bind(runtime.settings.network.sensors)
    listeners = Channel("pub", PIPELINE.waiting_poses, runtime.settings).bind(runtime.settings.network.poses)
    uplink = _Uplink(runtime, listeners)
    warm_up(runtime.settings.odometry)
    map_keeper = _MapKeeper(runtime) if runtime.settings.map.localize else None
    uplink.start()
    uplink.monitor.start()
    runtime.ready()
    tracking = _Tracking(runtime, uplink, listeners, map_keeper)
    inbox = Inbox()
    recorder = Recorder(Path(folder).expanduser()) if (folder := runtime.settings.input.record) else None
    while runtime.running:
        while not inbox.is_full and (message := sensors.receive(0 if inbox else PIPELINE.poll_seconds)):
            inbox.put(message)
            uplink.vitals.note(message)
            if recorder:  # before tracking drops any, so that a replay has them all
                recorder.add(message)
        if recorder:
            runtime.counters["unrecorded_scans"] = recorder.lost_scans
        if inbox:
            tracking.handle(inbox.take(), sensors)
        tracking.notice_silence()
        runtime.counters["dropped_scans"] = inbox.dropped + tracking.dropped
        runtime.counters["malformed_frames"] = sensors.malformed
        if beat := runtime.pulse():
            uplink.send_now(beat)
    tracking.end_input(["odometry was stopped before the end of the input"])
    uplink.finish()
    if recorder:
        recorder.close()
    if map_keeper:
        map_keeper.join()


class _Tracking:
    """Gives each input its own Session, and passes on what that finds."""

    def __init__(
        self, runtime: Runtime, uplink: "_Uplink", listeners: Channel, map_keeper: "_MapKeeper | None"
    ) -> None:
        self._runtime, self._uplink, self._listeners, self._map_keeper = runtime, uplink, listeners, map_keeper
        self._was_localized = False
        self._session: Session | None = None
        self._early: deque[Imu | Wheels | Fix] = deque(maxlen=PIPELINE.most_early_messages)
        self._warned: set[str] = set()
        self._last_scan, self._is_silent = float("inf"), False
        self._unsent_pose: LivePose | None = None
        self._next_pose_at = 0.0
        self.dropped = 0  # scans that came before any Rig

    def handle(self, message: Message, sensors: Channel) -> None:
        if isinstance(message, Rig):
            if self._session and self._session.rig.session != message.session:
                self.end_input(["another input began before this one ended"])
            self._session = self._session or self._begin_input(message)
            while self._early:
                self._session.add(self._early.popleft())
        elif isinstance(message, Scan | Imu | Wheels | Fix):
            self._track(message)
        elif isinstance(message, InitialPose):
            self._uplink.initial_pose = message
        elif isinstance(message, Heartbeat):
            self._uplink.send_now(message)
        elif isinstance(message, EndOfInput):
            self._session = self._session or Session(self._runtime.settings, Rig())
            self.end_input(message.warnings, message.problems)
        else:
            sensors.refuse(f"odometry takes no {type(message).__name__}")

    def _begin_input(self, rig: Rig) -> Session:
        session = Session(self._runtime.settings, rig)
        if session.localizer and (keeper := self._map_keeper):
            while not rig.live and self._runtime.running and not keeper.is_settled.wait(PIPELINE.poll_seconds):
                if beat := self._runtime.pulse():  # a recording can wait for the map
                    self._uplink.send_now(beat)
            if keeper.pose is not None and not rig.hindsight:
                session.localizer.pose_priors.start_at(keeper.pose)
        return session

    def _inform_localizer(self, localizer: MapLocalizer) -> None:
        """Passes on what the other threads have received since the last scan."""
        if self._map_keeper and self._map_keeper.prior:
            localizer.use_map(self._map_keeper.prior)
        if pose := self._uplink.initial_pose:
            self._uplink.initial_pose = None
            localizer.set_pose(pose)

    def _track(self, message: Scan | Imu | Wheels | Fix) -> None:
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
            if self._session.localizer:
                self._inform_localizer(self._session.localizer)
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
                "keyframes were merged into the next by a full spool": "merged_keyframes",
                "poses of scans were lost to a full spool": "shed_poses",
                "scans were not recorded because the disk was full, slow or failing": "unrecorded_scans",
                "times the LiDAR stopped sending": "sensor_stops",
            }
            losses = [f"{count:.0f} {what}" for what, name in counts.items() if (count := self._runtime.counters[name])]
            self._send(self._session.end([*warnings, *losses], problems), self._session)
        self._send_pose()
        self._session, self._last_scan, self._is_silent = None, float("inf"), False
        self._warned.clear()

    def _publish(self, pose: LivePose, rig: Rig) -> None:
        if self._listeners.has_listeners():
            # Each time, so that a listener may join at any moment.
            if correction := Correction.made_on_board(pose) or self._uplink.correction:
                self._listeners.send(correction)
            self._listeners.send(pose)
        self._unsent_pose = pose
        if not rig.hindsight or time.monotonic() > self._next_pose_at:
            self._send_pose()

    def _send_pose(self) -> None:
        """Sends the server the newest pose, unless it has that."""
        if self._unsent_pose:
            self._uplink.send_now(self._unsent_pose)
            self._unsent_pose, self._next_pose_at = None, time.monotonic() + UPLINK.replay_interval

    def _note_localization(self, pose: LivePose, keeper: "_MapKeeper") -> None:
        map_from_odom = pose.localization.map_from_odom if pose.localization else None
        if map_from_odom is not None or self._was_localized:
            keeper.pose = None if map_from_odom is None else map_from_odom @ pose.odom_from_lidar
        if self._was_localized and map_from_odom is None:
            self._runtime.log.warning("no longer localized; searching the map")
        self._runtime.counters["localized"] = self._was_localized = map_from_odom is not None

    def _send(self, outputs: list[Output], session: Session) -> None:
        for output in outputs:
            if isinstance(output, LivePose):
                self._publish(output, session.rig)
                if self._map_keeper and not session.rig.hindsight:
                    self._note_localization(output, self._map_keeper)
            else:
                self._uplink.keep(output, live=session.rig.live, is_replayed=session.rig.hindsight)
        for subject, warning in session.odometry.warnings.items() if outputs else ():
            if subject not in self._warned:
                self._warned.add(subject)
                self._runtime.log.warning(warning)


class _Incoming(NamedTuple):
    """Is a record on its way to the spool."""

    record: Spooled
    is_live: bool
    is_replayed: bool  # from a file, at full speed


class _Uplink(threading.Thread):
    """Uploads keyframes. Poses and heartbeats have their own connection, so they never queue behind the backlog."""

    def __init__(self, runtime: Runtime, listeners: Channel) -> None:
        super().__init__(daemon=True)
        self._runtime, self._listeners = runtime, listeners
        settings = runtime.settings
        self._spool = Spool(_spool_folder(settings), round(settings.spool.megabytes * 1e6), Retention.of(settings))
        self._shedder = Shedder(self._spool)
        runtime.counters["shed_clouds"] = 0  # an alert sees the first only as a rise
        self._bulk = Channel("dealer", UPLINK.waiting_batches, settings).dial(settings.network.uplink, uplink=True)
        self._fresh = Channel("dealer", UPLINK.waiting_poses, settings).dial(settings.network.uplink, uplink=True)
        self._incoming: queue.Queue[_Incoming] = queue.Queue(UPLINK.waiting_records)
        self._is_awaited = threading.Event()  # clear in the middle of a replay, whose records are left to gather
        self._is_awaited.set()
        self._deadline = float("inf")
        self.correction: Correction | None = None
        self.initial_pose: InitialPose | None = None  # until the next scan takes it
        self._unsent: dict[str, Heartbeat] = {}
        self.vitals = Vitals(settings.robot)
        self.monitor = LinkMonitor(runtime, UplinkProbe(settings))

    def send_now(self, message: LivePose | Heartbeat) -> None:
        """Drops a pose that cannot be sent, since the next says more. Each service's last heartbeat is kept."""
        while answer := self._fresh.receive():
            self.monitor.answered(answer)
            if isinstance(answer, Correction):
                self.correction = answer.model_copy(update={"received": time.time_ns()})
            elif isinstance(answer, InitialPose):
                self.initial_pose = answer
        _redial_if(self.monitor.redial_poses, self._fresh)
        if isinstance(message, LivePose):
            self.vitals.note(message)
            self._fresh.send(message)
            return
        if message.service == self._runtime.service:
            message = message.model_copy(update={"report": self.vitals.report(self.monitor.link)})
            self.monitor.asked()
        if self._listeners.has_listeners():  # for the robot's own gateway
            self._listeners.send(message)
        self._unsent[message.service] = message
        self._unsent = {name: beat for name, beat in self._unsent.items() if not self._fresh.send(beat)}

    def keep(self, record: Spooled, *, live: bool, is_replayed: bool = False) -> None:
        """Hands a record to the spool, and waits while the queue to it is full."""
        self._runtime.counters["keyframes"] += isinstance(record, Keyframe)
        if is_replayed and isinstance(record, Keyframe):
            self._is_awaited.clear()
        else:
            self._is_awaited.set()
        while self.is_alive():
            try:
                return self._incoming.put(_Incoming(record, live, is_replayed), timeout=UPLINK.full_poll)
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
                    self.monitor.note_progress()
            if not len(self._spool):
                self.monitor.note_progress()
            _redial_if(self.monitor.redial_uploads, self._bulk)
            if self._bulk.was_cut():
                outbox.connection_was_cut()
            if (upload := outbox.due()) and self._bulk.send(upload):
                outbox.sent()
            if not self._is_awaited.is_set():  # a few large batches cost both sides less than many small ones
                self._is_awaited.wait(UPLINK.replay_interval)
            elif len(self._spool):
                wait_for_any([self._bulk], UPLINK.busy_poll)
            self._runtime.counters.update(
                spool_records=len(self._spool), spool_bytes=self._spool.bytes, damaged_records=self._spool.damaged
            )
            self._runtime.counters.update(outbox.counters)
        self._fill_spool(0)
        self._spool.close()

    def _fill_spool(self, timeout: float) -> None:
        """Holds a recording back while the spool is full. Live input goes on, and the spool sheds to make room."""
        try:
            while not self._spool.is_full or not self._runtime.running or self._next_is_live():
                record, live, is_replayed = self._incoming.get(timeout=timeout)
                if live:
                    self._shedder.append(record)
                    self._runtime.counters.update(self._shedder.losses)
                else:
                    self._spool.append(record, is_repeatable=is_replayed)
                timeout = 0
        except queue.Empty:
            return

    def _next_is_live(self) -> bool:
        return bool(self._incoming.queue) and self._incoming.queue[0].is_live


class _MapKeeper(threading.Thread):
    """Keeps a localizing robot's map and last pose on its disk, so that tracking waits for neither disk nor link."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(daemon=True)
        self._runtime, settings = runtime, runtime.settings
        folder = TileFolder(Path(settings.map.folder or _spool_folder(settings) / "maps" / settings.map.name))
        folder.make()
        self._sync = TileSync(settings.map.name, folder)
        self._last_pose = LastPose(folder.path / f"last-pose-{settings.robot}")
        self.pose = self._last_pose.pose  # map_from_lidar; tracking replaces it
        self.prior = PriorMap(self._sync.tiles) if self._sync.tiles else None
        self.is_settled = threading.Event()  # no better map is about to come
        self._server: Channel | None = None
        if not settings.map.folder:
            self._server = Channel("dealer", 1, settings).dial(settings.network.uplink, uplink=True)
        if not self.prior:
            runtime.log.warning(
                "this robot has no copy of map %r yet, and is not localized until it has", settings.map.name
            )
        localization_warm_up.warm_up()
        self.start()

    def run(self) -> None:
        began = keep_at = time.monotonic()
        while self._runtime.running:
            if self._server:
                self._fetch(self._server)
            is_server_away = self.prior is not None and time.monotonic() > began + TILE_SYNC.first_answer
            if self._sync.has_heard or is_server_away or not self._server:
                self.is_settled.set()
            if time.monotonic() > keep_at:
                self._last_pose.keep(self.pose)
                keep_at = time.monotonic() + LAST_POSE.seconds
            if not self._server:
                self._runtime.stopping.wait(LAST_POSE.seconds)
        self._last_pose.keep(self.pose)

    def _fetch(self, server: Channel) -> None:
        if server.was_cut():
            self._sync.connection_was_cut()
        if (request := self._sync.due()) and server.send(request):
            self._sync.sent()
        if isinstance(answer := server.receive(PIPELINE.poll_seconds), MapTilesAnswer):
            self._sync.receive(answer)
            self._runtime.counters["fetched_tiles"] = self._sync.fetched
        if (tiles := self._sync.tiles) and not (self.prior and self.prior.tiles is tiles):
            self.prior = PriorMap(tiles)
            self._runtime.counters["map_versions"] += 1


def _redial_if(asked: threading.Event, channel: Channel) -> None:
    if asked.is_set():
        asked.clear()
        channel.redial()


def _spool_folder(settings: Settings) -> Path:
    if settings.spool.folder:
        return Path(settings.spool.folder).expanduser()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "loopline" / settings.robot
