"""Stores what robots send and acknowledges it. Other threads label points and answer the gateway."""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from loopline_maps.admission import flaw
from loopline_maps.exports.formats import write_export
from loopline_maps.exports.jobs import ExportJobs, TooBusy
from loopline_maps.labelling.labeller import Labeller
from loopline_maps.map_points import MapPoints
from loopline_maps.tiles.maker import TileMaker
from loopline_shared.errors import InputError
from loopline_shared.messages import (
    Ack,
    ExportRequest,
    Heartbeat,
    LivePose,
    OutlineRequest,
    Refused,
    Tile,
    TileRequest,
    Upload,
)
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import Store, StoreRefuses, StoreUnavailable, keep_serving
from loopline_shared.transport.channel import Channel, Peer

_MOST_AT_ONCE = 500  # messages in one transaction
_CORRECTION_SECONDS = 0.5


def serve(runtime: Runtime) -> None:
    network = runtime.settings.network
    store = Store.of(runtime.settings)
    keeper = _Keeper(runtime, store, Channel("router", 16, runtime.settings).bind(network.uplink, for_robots=True))
    labelling = _Labelling(runtime, store)
    answerer = _Answerer(runtime, store, Channel("router", 64, runtime.settings).bind(network.queries), labelling)
    labelling.start()
    answerer.start()
    keep_serving(runtime, store, keeper.step)
    answerer.join()


class _Keeper:
    def __init__(self, runtime: Runtime, store: Store, robots: Channel) -> None:
        self._runtime, self._store, self._robots = runtime, store, robots
        self._uploads: list[tuple[Peer, Upload]] = []  # these three outlast a store that is away
        self._poses: dict[Peer, LivePose] = {}
        self._beats: dict[str, Heartbeat] = {}
        self._corrected_at: dict[str, float] = {}
        self._checked = False

    def step(self) -> None:
        if not self._checked:
            for warning in self._store.durability_warnings():
                self._runtime.log.warning(warning)
            self._checked = True
        if not self._uploads:
            self._collect()
        self._store.write(
            [upload for _, upload in self._uploads], list(self._poses.values()), list(self._beats.values())
        )
        for sender, upload in self._uploads:
            self._robots.send(Ack(batch=upload.batch), to=sender)
            self._runtime.counters["keyframes"] += len(upload.keyframes)
        poses, self._uploads, self._poses, self._beats = self._poses, [], {}, {}
        for sender, pose in poses.items():
            self._send_correction(sender, pose)

    def _collect(self) -> None:
        for count in range(_MOST_AT_ONCE):
            sender, message = self._robots.receive_from(0 if count else 0.1)
            if sender.robot and (others := _robots_named(message) - {sender.robot}):
                self._robots.refuse(f"refused: the key of {sender.robot!r} cannot write as {others.pop()!r}")
            elif isinstance(message, Upload):
                self._uploads.append((sender, self._without_flaws(message)))
            elif isinstance(message, LivePose):
                self._poses[sender] = message
            elif isinstance(message, Heartbeat):
                self._beats[message.service + message.instance] = message
            elif message is None:
                break
            else:
                self._robots.refuse(f"the map server takes no {type(message).__name__}")
        self._runtime.counters["malformed_frames"] = self._robots.malformed

    def _without_flaws(self, upload: Upload) -> Upload:
        """The batch is still acknowledged, or its robot would send it for ever."""
        flaws = [flaw(keyframe) for keyframe in upload.keyframes]
        for keyframe, found in zip(upload.keyframes, flaws, strict=True):
            if found:
                self._robots.refuse(f"keyframe {keyframe.index} of {keyframe.run_id}: {found}")
        sound = [keyframe for keyframe, found in zip(upload.keyframes, flaws, strict=True) if not found]
        return upload.model_copy(update={"keyframes": sound})

    def _send_correction(self, sender: Peer, pose: LivePose) -> None:
        if time.monotonic() - self._corrected_at.get(pose.robot, 0) > _CORRECTION_SECONDS:
            self._corrected_at[pose.robot] = time.monotonic()
            if correction := self._store.map(pose.map).correction(pose.run_id):
                self._robots.send(correction, to=sender)


def _robots_named(message: Message | None) -> set[str]:
    if isinstance(message, Upload):
        return {each.robot for each in message.keyframes} | {each.robot for each in message.ends}
    return {message.robot} if isinstance(message, LivePose) else set()


class _Labelling(threading.Thread):
    def __init__(self, runtime: Runtime, store: Store) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store = runtime, store
        self._labellers: dict[str, tuple[KeyframeLog, Labeller]] = {}

    def labelled(self, name: str, nodes: set[int]) -> set[int]:
        return {node for node in nodes if node in self._labellers[name][1].done} if name in self._labellers else set()

    def redone(self, name: str) -> set[int]:
        """The nodes whose labels were replaced since the last call."""
        nodes = self._labellers[name][1].redone if name in self._labellers else deque()
        return {nodes.popleft() for _ in range(len(nodes))}

    def run(self) -> None:
        os.nice(5)  # on Linux, of this thread alone
        while not self._runtime.stopping.wait(0.3):
            with suppress(*StoreUnavailable, StoreRefuses):  # the keeper reports these
                for name in self._store.map_names():
                    self._catch_up(name)

    def _catch_up(self, name: str) -> None:
        records = self._store.map(name)
        if name not in self._labellers:
            self._labellers[name] = (log := KeyframeLog()), Labeller(log, records)
        (log, labeller), ended = self._labellers[name], list(records.ended_runs())
        log.extend(records.keyframes(len(log)))
        for _ in takewhile(lambda _: self._runtime.running, labeller.work(to_the_end=ended)):
            self._runtime.counters["labelled_keyframes"] += 1


class _Answerer(threading.Thread):
    def __init__(self, runtime: Runtime, store: Store, gateways: Channel, labelling: _Labelling) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store, self._gateways, self._labelling = runtime, store, gateways, labelling
        self._makers: dict[str, tuple[MapPoints, TileMaker]] = {}
        self._exports = ExportJobs(self._export)

    def run(self) -> None:
        while self._runtime.running:
            sender, request = self._gateways.receive_from(0.1)
            if isinstance(request, OutlineRequest):
                self._gateways.send(self._answer_or_refuse(request), to=sender)
            elif request:
                self._gateways.refuse(f"the map server answers no {type(request).__name__}")
            self._exports.tidy()

    def _answer_or_refuse(self, request: OutlineRequest) -> Message:
        try:
            return self._answer(request)
        except (LookupError, InputError, TooBusy) as error:
            return Refused(reason=str(error), status={InputError: 409, TooBusy: 429}.get(type(error), 404))
        except StoreUnavailable:
            return Refused(reason="the store is not answering", status=503)
        except Exception as error:  # one request must not end the answers to all the others
            self._runtime.log.exception("cannot answer %s", request)
            return Refused(reason=str(error), status=500)

    def _answer(self, request: OutlineRequest) -> Message:
        if request.map not in self._makers:
            map_points = self._scenery(request.map)
            self._makers[request.map] = map_points, TileMaker(map_points)
        map_points, maker = self._makers[request.map]
        if not len(map_points.view.refresh().log):
            raise LookupError(f"map {request.map!r} has no keyframes yet")
        if isinstance(request, ExportRequest):
            return self._exports.answer(request, map_points.view.version)
        if not isinstance(request, TileRequest):
            return maker.outline(request.frame)
        map_points.unlabelled |= self._labelling.redone(request.map)
        maker.relabelled(self._labelling.labelled(request.map, map_points.unlabelled))
        tile = maker.tile(request)
        self._runtime.counters["tiles_built"] = sum(maker.builds for _, maker in self._makers.values())
        return Tile(etag=tile.etag, content=None) if tile.etag in request.known_etags else tile

    def _scenery(self, name: str) -> MapPoints:
        return MapPoints(
            MapView(self._store.map(name)).refresh(), remove_moving=self._runtime.settings.map.remove_moving
        )

    def _export(self, request: ExportRequest, path: Path) -> None:
        default = self._runtime.settings.map.resolution
        write_export(self._scenery(request.map), request.frame, request.name, path, request.resolution, default)
