"""Keeps the last that the map servers have heard of each robot, and which keys they are refusing."""

import time
from collections.abc import Collection
from typing import NamedTuple

from loopline_shared.limits import LISTED_ROBOTS
from loopline_shared.messages import Heartbeat, HeartbeatAck, LivePose, RobotRecord, Tracking
from loopline_shared.messages.wire import Message, from_record, to_record
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.thresholds import ROSTER
from loopline_shared.transport.channel import Peer

_ROBOTS = "loopline:robots"
_REFUSED = b"loopline:refused:"


class _LastPose(NamedTuple):
    robot: str
    tracking: Tracking


class Roster:
    """Notes what robots send to one map server, and writes that to the store now and then."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._poses: dict[Peer, _LastPose] = {}  # an earlier release's heartbeats do not name their robot
        self._records: dict[str, RobotRecord] = {}
        self._acks: dict[Peer, HeartbeatAck] = {}
        self._refused: set[bytes] = set()
        self._write_at = 0.0

    def hear(self, sender: Peer, message: Message | None) -> None:
        if isinstance(message, LivePose):
            self._poses[sender] = _LastPose(message.robot, message.tracking)
        elif isinstance(message, Heartbeat) and message.service == "odometry":
            self._hear_odometry(sender, message)
        for held in (self._poses, self._records, self._acks):
            if len(held) > LISTED_ROBOTS:
                del held[next(iter(held))]  # type: ignore[arg-type]

    def settle(self, refused_keys: Collection[bytes]) -> dict[Peer, HeartbeatAck]:
        """Writes if that is due, and returns the acks to send. Call it once the heartbeats are stored."""
        if len(self._refused) < LISTED_ROBOTS:
            self._refused.update(refused_keys)
        if time.monotonic() > self._write_at and (self._records or self._refused):
            self._write()
            self._write_at = time.monotonic() + ROSTER.write_seconds
        acks, self._acks = self._acks, {}
        return acks

    def _hear_odometry(self, sender: Peer, beat: Heartbeat) -> None:
        pose = self._poses.get(sender)
        claimed = beat.report.robot if beat.report else pose.robot if pose else sender.robot
        name = sender.robot or claimed
        refusal = "" if name == claimed else f"the key of {name!r} cannot write as {claimed!r}; set robot to {name}"
        if name:
            self._records[name] = RobotRecord(
                robot=name,
                key=sender.key if sender.robot else b"",
                heartbeat=beat.model_copy(update={"received": time.time_ns()}),
                tracking=pose.tracking if pose else None,
                refusal=refusal,
            )
        if beat.report:
            self._acks[sender] = HeartbeatAck(refusal=refusal)

    def _write(self) -> None:
        batch = self._store.redis.pipeline()
        for name, record in self._records.items():
            batch.hset(_ROBOTS, name, to_record(record))
        for key in self._refused:
            batch.set(_REFUSED + key, time.time_ns(), ex=ROSTER.refusal_seconds)
        if batch.hlen(_ROBOTS).execute()[-1] > LISTED_ROBOTS:
            _kept_records(self._store)
        self._records, self._refused = {}, set()


def known_robots(store: Store) -> list[RobotRecord]:
    """Returns the robots by name. One whose key has been refused since it was last heard has a `refusal`."""
    records = sorted(_kept_records(store), key=lambda record: record.robot)
    refusals = store.redis.mget([_REFUSED + record.key for record in records]) if records else []
    return [
        record.model_copy(update={"refusal": "its key is not allowed"})
        if refused_at and int(refused_at) > record.heartbeat.received
        else record
        for record, refused_at in zip(records, refusals, strict=True)
    ]


def _kept_records(store: Store) -> list[RobotRecord]:
    """Forgets the robots that are long gone, and beyond the limit those that were heard longest ago."""
    records = [from_record(record, RobotRecord) for record in store.redis.hvals(_ROBOTS)]
    records.sort(key=lambda record: -record.heartbeat.received)
    since = time.time_ns() - ROSTER.forget_after
    kept = [record for record in records[:LISTED_ROBOTS] if record.heartbeat.received > since]
    if gone := records[len(kept) :]:
        store.redis.hdel(_ROBOTS, *(record.robot for record in gone))
    return kept
