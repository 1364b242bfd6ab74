"""Stores and acknowledges what robots send. Other threads label points, move clouds and answer the gateway."""

import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from loopline_maps.exports.formats import GridChoice, write_export
from loopline_maps.exports.jobs import ExportJobs, TooBusy
from loopline_maps.map_points import MapPoints
from loopline_maps.thresholds import ROBOT_TILES, SERVICE
from loopline_maps.tiles.maker import TileMaker
from loopline_shared.errors import InputError
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages import (
    Ack,
    ExportRequest,
    Heartbeat,
    Keyframe,
    LivePose,
    MapTilesAnswer,
    MapTilesRequest,
    OutlineRequest,
    Refused,
    Tile,
    TileRequest,
    Upload,
)
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import (
    Leases,
    MapStates,
    MapStore,
    RecordsAway,
    Store,
    StoreRefuses,
    StoreUnavailable,
    Superseded,
    keep_serving,
    warn_of_absence,
)
from loopline_shared.store.redis.cold.garbage import GarbageCollector
from loopline_shared.store.redis.cold.mover import CloudMover
from loopline_shared.store.redis.fence import read_timeline
from loopline_shared.store.redis.leases import MAP_SERVER
from loopline_shared.store.redis.roster import Roster
from loopline_shared.store.thresholds import COLD_STORAGE
from loopline_shared.transport.channel import Channel, Peer

if TYPE_CHECKING:
    from loopline_maps.labelling.map_labelling import MapLabelling
    from loopline_maps.robot_tiles import RobotTiles


def serve(runtime: Runtime) -> None:
    network = runtime.settings.network
    store = Store.of(runtime.settings)
    robots = Channel("router", SERVICE.upload_queue, runtime.settings).bind(network.uplink, for_robots=True)
    robot_tiles = _RobotTileThread(runtime, store)
    writer = _UploadWriter(runtime, store, robots, robot_tiles)
    queries = _QueryThread(
        runtime, store, Channel("router", SERVICE.query_queue, runtime.settings).bind(network.queries)
    )
    with Leases(store, MAP_SERVER, runtime.instance, network.announce) as leases:
        threads = (
            queries,
            robot_tiles,
            _LabellingThread(runtime, store, leases),
            _StorageThread(runtime, store, leases),
        )

        def step() -> None:
            if not queries.ident:  # only now is the store known to have this release's format
                for thread in threads:
                    thread.start()
            writer.step()

        keep_serving(runtime, store, step)
    if queries.ident:
        queries.join()


class _UploadWriter:
    """Writes what robots send to the store, then acknowledges it and sends back pose corrections."""

    def __init__(self, runtime: Runtime, store: Store, robots: Channel, robot_tiles: "_RobotTileThread") -> None:
        self._runtime, self._store, self._robots, self._robot_tiles = runtime, store, robots, robot_tiles
        self._uploads: list[tuple[Peer, Upload]] = []  # these three are kept while the store is unavailable
        self._poses: dict[Peer, LivePose] = {}
        self._heartbeats: dict[str, Heartbeat] = {}
        self._roster = Roster(store)
        self._corrected_at: dict[str, float] = {}
        self._is_durability_checked = runtime.settings.input.is_replayed_at_full_speed  # which needs none

    def step(self) -> None:
        if not self._is_durability_checked:
            for warning in self._store.durability_warnings():
                self._runtime.log.warning(warning)
            self._is_durability_checked = True
        if not self._uploads:
            self._collect()
        uploads = [upload for _, upload in self._uploads]
        gaps = [self._gaps_before(upload) for upload in uploads]
        receipts = self._store.write(uploads, list(self._poses.values()), list(self._heartbeats.values()))
        for (sender, upload), stored, missing in zip(self._uploads, receipts, gaps, strict=True):
            self._robots.send(Ack(batch=upload.batch, stored=stored), to=sender)
            if upload.range is None or stored is None or stored >= upload.range.after:
                self._runtime.counters["keyframes"] += len(upload.keyframes)
                self._report(missing)
        poses = self._poses
        self._uploads, self._poses, self._heartbeats = [], {}, {}
        for sender, pose in poses.items():
            self._send_correction(sender, pose)
        refused_keys = self._robots.take_refused_keys()
        self._runtime.counters["key_refusals"] += len(refused_keys)
        for sender, ack in self._roster.settle(refused_keys).items():
            self._robots.send(ack, to=sender)
        for sender, answer in self._robot_tiles.take_answers():
            self._robots.send(answer, to=sender)

    def _gaps_before(self, upload: Upload) -> list[tuple[Keyframe, int]]:
        """Returns each run's first keyframe with how many the store lacks before it, if the robot cannot send those."""
        if upload.range and not upload.range.follows_gap:
            return []
        firsts = {(each.map, each.run_id): each for each in reversed(upload.keyframes)}.values()
        gaps = [(each, each.index - self._store.map(each.map).next_index(each.run_id)) for each in firsts]
        return [(keyframe, count) for keyframe, count in gaps if count > 0]

    def _report(self, gaps: list[tuple[Keyframe, int]]) -> None:
        for keyframe, count in gaps:
            self._runtime.counters["missing_keyframes"] += count
            self._runtime.log.warning(
                "map %s lacks keyframes %d to %d of %s, which the robot no longer has; the run goes on without them",
                *(keyframe.map, keyframe.index - count, keyframe.index - 1, keyframe.run_id),
            )

    def _collect(self) -> None:
        patience = ROBOT_TILES.poll_seconds if self._robot_tiles.is_busy else SERVICE.poll_seconds
        is_replay = self._runtime.settings.input.is_replayed_at_full_speed
        write_at = time.monotonic() + SERVICE.replay_batch_seconds * is_replay
        for count in range(SERVICE.most_per_transaction):
            sender, message = self._robots.receive_from(max(write_at - time.monotonic(), 0) if count else patience)
            self._roster.hear(sender, message)
            if sender.robot and (others := _robots_named(message) - {sender.robot}):
                self._robots.refuse(f"refused: the key of {sender.robot!r} cannot write as {others.pop()!r}")
            elif isinstance(message, Upload):
                self._uploads.append((sender, self._without_defects(message)))
                write_at = 0.0 if message.ends else write_at  # nothing more will come
            elif isinstance(message, LivePose):
                self._poses[sender] = message
            elif isinstance(message, Heartbeat):
                self._heartbeats[message.service + message.instance] = message
            elif isinstance(message, MapTilesRequest):
                self._robot_tiles.ask(sender, message)
            elif message is None:
                break
            else:
                self._robots.refuse(f"the map server takes no {type(message).__name__}")
        self._runtime.counters["malformed_frames"] = self._robots.malformed

    def _without_defects(self, upload: Upload) -> Upload:
        """Drops invalid keyframes. The batch is still acknowledged, or its robot would send it for ever."""
        valid = []
        for keyframe in upload.keyframes:
            if defect := find_defect(keyframe):
                self._robots.refuse(f"keyframe {keyframe.index} of {keyframe.run_id}: {defect}")
            else:
                valid.append(keyframe)
        return upload.model_copy(update={"keyframes": valid})

    def _send_correction(self, sender: Peer, pose: LivePose) -> None:
        if time.monotonic() - self._corrected_at.get(pose.robot, 0) > SERVICE.correction_seconds:
            self._corrected_at[pose.robot] = time.monotonic()
            answer: Message | None
            if pose.localization:  # it needs no correction
                answer = self._store.take_initial_pose(pose.map, pose.robot)
            else:
                answer = self._store.map(pose.map).correction(pose.run_id)
            if answer:
                self._robots.send(answer, to=sender)


def _robots_named(message: Message | None) -> set[str]:
    if isinstance(message, Upload):
        robots = {each.robot for each in message.keyframes} | {each.robot for each in message.ends}
        return robots | {message.range.robot} if message.range else robots
    return {message.robot} if isinstance(message, LivePose) else set()


class _RobotTileThread(threading.Thread):
    """Builds the tiles that localizing robots ask for. The thread that owns the robots' socket sends them."""

    def __init__(self, runtime: Runtime, store: Store) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store = runtime, store
        self._maps = MapStates(store, self._tiles_of)
        self._requests: queue.Queue[tuple[Peer, MapTilesRequest]] = queue.Queue(ROBOT_TILES.waiting_requests)
        self._answers: queue.Queue[tuple[Peer, MapTilesAnswer]] = queue.Queue(ROBOT_TILES.waiting_answers)

    @property
    def is_busy(self) -> bool:
        return self._requests.unfinished_tasks > 0 or not self._answers.empty()

    def ask(self, sender: Peer, request: MapTilesRequest) -> None:
        with suppress(queue.Full):
            self._requests.put_nowait((sender, request))

    def take_answers(self) -> list[tuple[Peer, MapTilesAnswer]]:
        return [self._answers.get() for _ in range(self._answers.qsize())]

    def run(self) -> None:
        while True:
            sender, request = self._requests.get()
            self._answers.put((sender, self._answer(request)))
            self._requests.task_done()

    def _answer(self, request: MapTilesRequest) -> MapTilesAnswer:
        try:
            self._maps.keep_only(names := self._store.map_names())
            records = self._store.map(request.map)
            if request.map not in names or not records.kept_count():
                return MapTilesAnswer(request=request, refusal="the server has no such map yet")
            return self._maps.get(request.map).answer(request, records.labelled_to(), records.relabelled_count())
        except (LookupError, *StoreUnavailable, StoreRefuses) as error:
            refusal = str(error) if isinstance(error, LookupError | RecordsAway) else "the store is not answering"
        except Exception as error:  # one request must not end the answers to all the others
            self._runtime.log.exception("cannot answer %s", request)
            refusal = str(error)
        self._maps.forget(request.map)
        return MapTilesAnswer(request=request, refusal=refusal)

    def _tiles_of(self, records: MapStore) -> "RobotTiles":
        from loopline_maps.robot_tiles import RobotTiles  # most servers never need its kernels

        return RobotTiles(MapPoints(MapView(records), remove_moving=self._runtime.settings.map.remove_moving))


class _LabellingThread(threading.Thread):
    """Labels the keyframes of the maps whose leases this server holds, at a low priority."""

    def __init__(self, runtime: Runtime, store: Store, leases: Leases) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store, self._leases = runtime, store, leases
        self._maps = MapStates(store, _labelling_of, leases)
        self._resume_at: dict[str, float] = {}  # by map, in monotonic seconds, after a failure

    def run(self) -> None:
        os.nice(SERVICE.labelling_niceness)  # on Linux, of this thread alone
        is_replay = self._runtime.settings.input.is_replayed_at_full_speed
        pause, rest = 0.0, SERVICE.replay_labelling_seconds if is_replay else SERVICE.labelling_seconds
        while not self._runtime.stopping.wait(pause):
            self._maps.keep_only(self._leases.held)
            self._runtime.counters["maps"] = len(self._leases.held)
            has_more = [self._work_on(name) for name in sorted(self._leases.held)]
            pause = 0.0 if any(has_more) else rest

    def _work_on(self, name: str) -> bool:
        """Labels for a limited time, so that other maps get their turn, and tells whether the time ran out."""
        deadline = time.monotonic() + SERVICE.longest_labelling
        try:
            if time.monotonic() < self._resume_at.get(name, 0.0) or self._store.map(name).is_loading():
                return False
            for _ in self._maps.get(name).work():
                self._runtime.counters["labelled_keyframes"] += 1
                if time.monotonic() > deadline:
                    return True
        except Superseded:
            self._maps.forget(name)
        except (*StoreUnavailable, StoreRefuses, KeyframeGone):  # the next look goes on
            pass
        except Exception:  # one map's fault must not end the labelling of all
            self._runtime.counters["labelling_failures"] += 1
            self._runtime.log.exception("cannot label map %s; trying again in %g s", name, SERVICE.labelling_retry)
            self._resume_at[name] = time.monotonic() + SERVICE.labelling_retry
            self._maps.forget(name)
        return False


def _labelling_of(records: MapStore) -> "MapLabelling":
    from loopline_maps.labelling.map_labelling import MapLabelling  # numba would delay the first tile

    return MapLabelling(records)


class _StorageThread(threading.Thread):
    """Moves the older clouds of the maps whose leases this server holds to cold storage, and collects garbage there."""

    def __init__(self, runtime: Runtime, store: Store, leases: Leases) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store, self._leases = runtime, store, leases
        self._movers = MapStates(store, CloudMover, leases)
        self._collector = GarbageCollector(store)
        self._announced_in: str | None = None  # a timeline
        self._collect_at = 0.0
        runtime.counters.setdefault("storage_failures", 0)  # an alert sees the first only as a rise

    def run(self) -> None:
        pause = 0.0
        while not self._runtime.stopping.wait(pause):
            self._movers.keep_only(self._leases.held)
            self._attempt(self._announce)
            has_more = [self._attempt(partial(self._move, name)) for name in sorted(self._leases.held)]
            self._attempt(self._collect)
            pause = 0.0 if any(has_more) else COLD_STORAGE.move_seconds

    def _attempt(self, step: Callable[[], bool | None]) -> bool:
        """Tells whether the step has more to do at once. One that fails is left to the next round."""
        try:
            return bool(step())
        except RecordsAway as error:
            warn_of_absence(self._runtime, error)
        except (*StoreUnavailable, StoreRefuses, Superseded):
            pass
        except Exception:  # if this thread ended, Redis would fill up unnoticed
            self._runtime.log.exception("cannot keep up cold storage")
            self._runtime.stopping.wait(COLD_STORAGE.collect_seconds)
        return False

    def _announce(self) -> None:
        if (timeline := read_timeline(self._store.redis)) != self._announced_in:  # an emptied store has forgotten it
            self._store.cold.announce()
            self._announced_in = timeline

    def _move(self, name: str) -> bool:
        deadline = time.monotonic() + COLD_STORAGE.longest_turn
        for _ in self._movers.get(name).work():
            self._runtime.counters["packs_written"] += 1
            if time.monotonic() > deadline:
                return True
        return False

    def _collect(self) -> None:
        if time.monotonic() > self._collect_at:
            self._collect_at = time.monotonic() + COLD_STORAGE.collect_seconds
            self._runtime.counters["packs_deleted"] += self._collector.collect()


class _QueryThread(threading.Thread):
    """Answers the gateways' requests for outlines, tiles and exports."""

    def __init__(self, runtime: Runtime, store: Store, gateways: Channel) -> None:
        super().__init__(daemon=True)
        self._runtime, self._store, self._gateways = runtime, store, gateways
        self._makers = MapStates(
            store, lambda records: TileMaker(self._map_points(records), runtime.settings.occupancy)
        )
        self._exports = ExportJobs(self._export)

    def run(self) -> None:
        while self._runtime.running:
            sender, request = self._gateways.receive_from(SERVICE.poll_seconds)
            if isinstance(request, OutlineRequest):
                self._gateways.send(self._answer_or_refuse(request), to=sender)
            elif request:
                self._gateways.refuse(f"the map server answers no {type(request).__name__}")
            self._exports.tidy()

    def _answer_or_refuse(self, request: OutlineRequest) -> Message:
        try:
            with suppress(KeyframeGone):  # an edition came meanwhile
                return self._answer(request)
            return self._answer(request)
        except (LookupError, InputError, TooBusy) as error:
            return Refused(reason=str(error), status={InputError: 409, TooBusy: 429}.get(type(error), 404))
        except RecordsAway as error:
            return Refused(reason=str(error), status=503)
        except StoreUnavailable:
            return Refused(reason="the store is not answering", status=503)
        except Exception as error:  # one request must not end the answers to all the others
            self._runtime.log.exception("cannot answer %s", request)
            return Refused(reason=str(error), status=500)

    def _answer(self, request: OutlineRequest) -> Message:
        self._makers.keep_only(self._store.map_names())
        maker = self._makers.get(request.map)
        if not len(maker.view.refresh().log):
            raise LookupError(f"map {request.map!r} has no keyframes yet")
        records = self._store.map(request.map)
        if isinstance(request, ExportRequest):  # a restored map may have a version that an earlier one had
            return self._exports.answer(request, hash((records.generation(), maker.view.version)))
        if not isinstance(request, TileRequest):
            return maker.outline(request.frame)
        maker.follow_labels(records.labelled_to(), records.relabelled_count())
        tile = maker.tile(request)
        self._runtime.counters["tiles_built"] = sum(each.builds for each in self._makers.values())
        return Tile(etag=tile.etag, content=None) if tile.etag in request.known_etags else tile

    def _map_points(self, records: MapStore) -> MapPoints:
        return MapPoints(MapView(records).refresh(), remove_moving=self._runtime.settings.map.remove_moving)

    def _export(self, request: ExportRequest, path: Path) -> None:
        default = self._runtime.settings.map.resolution
        map_points = self._map_points(self._store.map(request.map))
        grid = GridChoice(self._runtime.settings.occupancy, request.storey, request.height)
        write_export(map_points, request.frame, request.name, path, request.resolution, default, grid)
