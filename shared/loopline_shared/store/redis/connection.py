"""Connects to Redis, and handles the keys that belong to no map."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from loopline_shared.config.settings import Settings, StorageSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import Heartbeat, InitialPose, LivePose, Upload
from loopline_shared.messages.wire import from_record, to_record
from loopline_shared.runtime import Runtime
from loopline_shared.store.packs.storage import RecordsAway
from loopline_shared.store.redis.cold.holds import COLLECTOR, HOLDS
from loopline_shared.store.redis.cold.storage import ColdStorage
from loopline_shared.store.redis.fence import OWNERS
from loopline_shared.store.redis.maps import MAPS, MapStore
from loopline_shared.store.redis.migration import FORMAT, STORE_FORMAT, migrate
from loopline_shared.store.redis.receipts import advance
from loopline_shared.store.redis.rewinds import Reloads, RewindWatch, read_reloads
from loopline_shared.store.redis.tls import certificate_fault, tls_options
from loopline_shared.store.thresholds import COLD_STORAGE, REDIS
from loopline_shared.transport.keys import refuse_if_open

StoreUnavailable = (redis.ConnectionError, redis.TimeoutError, RecordsAway)
StoreRefuses = redis.ResponseError  # as when its memory or its disk is full
CLIENT_OPTIONS: dict[str, Any] = {
    "protocol": 2,
    "socket_timeout": REDIS.socket_timeout,
    "socket_connect_timeout": REDIS.connect_timeout,
}

_HEARTBEATS = "loopline:heartbeats"
_INITIAL_POSE = "loopline:initial_pose"
_DURABLE = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}


class Store:
    """Holds a connection to Redis, and opens the maps in it."""

    def __init__(self, url: str, storage: StorageSettings | None = None) -> None:
        try:
            # Callers retry whole steps. One retry here only replaces a pooled connection that has died.
            options = CLIENT_OPTIONS | tls_options(url)
            self.redis: Any = redis.Redis.from_url(url, retry=Retry(NoBackoff(), 1), **options)
        except InputError:
            raise
        except ValueError:  # its text could quote the password
            raise InputError("network.redis is not a URL like redis://:PASSWORD@HOST:6379") from None
        self.cold = ColdStorage(self.redis, storage or StorageSettings())

    @classmethod
    def of(cls, settings: Settings) -> "Store":
        url = settings.network.redis
        store = cls(url, settings.storage)
        if not store.redis.get_connection_kwargs().get("password"):
            refuse_if_open(settings, url, "Redis", "give it a password, and put that in network.redis")
        return store

    def check_format(self) -> None:
        """Refuses a store of a newer format, and migrates one of an older."""
        found = self.redis.get(FORMAT)
        if found == b"1":
            migrate(self.redis)
        elif found is not None and found != str(STORE_FORMAT).encode():
            version = found.decode(errors="replace")
            raise InputError(f"the store has format {version}, and this is {STORE_FORMAT}: upgrade Loopline")

    def durability_warnings(self) -> list[str]:
        """Names each setting of Redis under which an acknowledged keyframe can be lost."""
        try:
            actual = {name: self.redis.config_get(name).get(name) for name in _DURABLE}
        except redis.ResponseError:
            return ["Redis does not show its settings; it needs appendfsync always and noeviction to lose nothing"]
        wrong = [name for name, value in _DURABLE.items() if actual[name] != value]
        return [f"Redis has {name} {actual[name]}; without {_DURABLE[name]}, keyframes can be lost" for name in wrong]

    def map(self, name: str) -> MapStore:
        return MapStore(self.redis, name, cold=self.cold)

    def map_names(self) -> list[str]:
        return sorted(name.decode() for name in self.redis.smembers(MAPS))

    def write(
        self, uploads: Sequence[Upload] = (), poses: Sequence[LivePose] = (), heartbeats: Sequence[Heartbeat] = ()
    ) -> list[int | None]:
        """Writes everything in one transaction, and so with one sync of the disk. Returns each upload's Ack.stored."""
        now = {"received": time.time_ns()}
        batch = self.redis.pipeline()
        answered_at: list[int | None] = []
        for upload in uploads:
            batch.set(FORMAT, STORE_FORMAT, nx=True)
            for keyframe in upload.keyframes:
                MapStore(batch, keyframe.map).add_keyframe(keyframe, upload.range)
            for end in upload.ends:
                MapStore(batch, end.map).end_run(end, upload.range)
            answered_at.append(len(batch) if upload.range else None)
            if upload.range:
                advance(batch, upload.range)
        for pose in poses:
            MapStore(batch, pose.map).put_live_pose(pose.model_copy(update=now))
        for beat in heartbeats:
            _add_heartbeat(batch, beat)
        answers = batch.execute()
        return [None if at is None else answers[at] for at in answered_at]

    def reloads(self) -> Reloads:
        return read_reloads(self.redis)

    def heartbeats(self) -> list[Heartbeat]:
        beats = {key: from_record(record, Heartbeat) for key, record in self.redis.hgetall(_HEARTBEATS).items()}
        old = [key for key, beat in beats.items() if beat.received < time.time_ns() - REDIS.forget_service_after]
        if old:
            self.redis.hdel(_HEARTBEATS, *old)
        return [beats[key] for key in sorted(beats.keys() - old)]

    def leave_initial_pose(self, map_name: str, robot: str, pose: InitialPose) -> bool:
        """Leaves a pose for the map server to pass on. One that the robot is not there for expires."""
        return bool(
            self.redis.set(f"{_INITIAL_POSE}:{map_name}:{robot}", to_record(pose), ex=REDIS.initial_pose_seconds)
        )

    def take_initial_pose(self, map_name: str, robot: str) -> InitialPose | None:
        record = self.redis.getdel(f"{_INITIAL_POSE}:{map_name}:{robot}")
        return from_record(record, InitialPose) if record else None

    def forget_services(self) -> None:
        """Deletes the heartbeats, leases and holds of a store whose services are all known to be dead."""
        self.redis.delete(_HEARTBEATS, OWNERS, HOLDS, COLLECTOR, *self.redis.keys("loopline:members:*"))


def _add_heartbeat(batch: Any, beat: Heartbeat) -> Any:
    record = to_record(beat.model_copy(update={"received": time.time_ns()}))
    return batch.hset(_HEARTBEATS, f"{beat.service}/{beat.instance}", record)


def warn_of_absence(runtime: Runtime, error: RecordsAway) -> None:
    """Counts a failure of cold storage, and logs ever fewer of them."""
    runtime.counters["storage_failures"] += 1
    if int(runtime.counters["storage_failures"]).bit_count() == 1:
        runtime.log.warning("waiting for cold storage: %.300s", error)


def keep_serving(runtime: Runtime, store: Store, step: Callable[[], None]) -> None:
    """Repeats `step` until the service is stopped, waiting whenever the store is away."""
    watch = RewindWatch()
    started = False
    away_since = None
    warned = False
    while runtime.running:
        try:
            if not started or away_since:  # it may have come back with an earlier release's files
                store.check_format()
            if not started:
                runtime.ready()
                started = True
            beat = runtime.pulse() if away_since is None else None
            if beat and watch.look(_add_heartbeat(store.redis.pipeline(), beat)):
                runtime.log.warning("the store was rewound or replaced; reloading the maps from it")
                store.check_format()
            step()
            away_since = None
            warned = False
        except redis.AuthenticationError:
            raise InputError("Redis refused the password in network.redis") from None
        except RecordsAway as error:  # the service itself is well, so its heartbeat goes on
            away_since = None
            warn_of_absence(runtime, error)
            runtime.stopping.wait(COLD_STORAGE.retry_pause)
        except (*StoreUnavailable, StoreRefuses) as error:
            fault = certificate_fault(error)
            if fault and not started:
                raise InputError(fault) from None
            runtime.forget_pulse()
            away_since = away_since or time.monotonic()
            if not warned and time.monotonic() - away_since > REDIS.warn_after:
                runtime.log.warning("waiting for Redis: %.300s", fault or str(error).rpartition("caused error: ")[2])
                warned = True
            runtime.stopping.wait(REDIS.retry_pause)
    with suppress(redis.RedisError):
        _add_heartbeat(store.redis.pipeline(), runtime.heartbeat("stopped")).delete(watch.key).execute()
