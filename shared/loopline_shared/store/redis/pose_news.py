"""Announces every change to what a current pose is made of, so that gateways can keep a copy.

News is published in the transaction that makes the change, so it arrives in order, and once the change is on disk.
A Redis whose user may not publish still makes the change.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import msgpack

from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.wire import from_record
from loopline_shared.store.redis.fence import Command
from loopline_shared.store.thresholds import POSE_COPY

PUT_LIVE_POSE = """
local maps, live, live_runs, corrections = unpack(KEYS)
local channel, map, robot, run, pose = unpack(ARGV)
redis.call('SADD', maps, map)
redis.call('HSET', live, robot, pose)
redis.call('HSET', live_runs, robot, run)
local correction = redis.call('HGET', corrections, run) or ''
local map_count, robot_count = redis.call('SCARD', maps), redis.call('HLEN', live)
redis.pcall('PUBLISH', channel, cmsgpack.pack({'pose', map, robot, run, pose, correction, map_count, robot_count}))
"""


def pose_channel(redis: Any) -> str:
    """Names a client's channel. The databases of one Redis share all channels, so the name has its number."""
    return f"loopline:poses:{redis.connection_pool.connection_kwargs.get('db', 0)}"


def announcing_corrections(redis: Any, map_name: str, records: Mapping[str, bytes]) -> Command:
    """Returns the command that announces new corrections, by run. An empty record stands for a deleted one."""
    return "PUBLISH", pose_channel(redis), msgpack.packb(["corrections", map_name, records])


def announcing_reset(redis: Any) -> Command:
    """Returns the command that announces any other change, such as a map that is deleted or replaced."""
    return "PUBLISH", pose_channel(redis), msgpack.packb(["reset"])


@dataclass(frozen=True)
class _Announced:
    """Holds a robot's newest records, which are decoded only if somebody asks."""

    run: bytes
    pose: bytes
    correction: bytes
    heard_at: float  # monotonic seconds

    @cached_property
    def decoded(self) -> tuple[LivePose, Correction | None]:
        return from_record(self.pose, LivePose), _correction_in(self.correction) if self.correction else None


@lru_cache(POSE_COPY.decoded_corrections)
def _correction_in(record: bytes) -> Correction:
    return from_record(record, Correction)


class PoseCopy:
    """Holds the poses that were announced a moment ago, of one unbroken subscription. It is not thread-safe."""

    def __init__(self) -> None:
        self._maps: dict[bytes, dict[bytes, _Announced]] = {}  # by map and robot
        self._only_map = b""  # empty unless the store has just one
        self._only_robots: dict[bytes, bytes] = {}  # by map, likewise

    def hear(self, news: bytes) -> None:
        match msgpack.unpackb(news, raw=True):
            case [b"pose", map_name, robot, run, pose, correction, map_count, robot_count]:
                self._maps.setdefault(map_name, {})[robot] = _Announced(run, pose, correction, time.monotonic())
                self._only_map = map_name if map_count == 1 else b""
                self._only_robots[map_name] = robot if robot_count == 1 else b""
            case [b"corrections", map_name, records]:
                for robot, known in (robots := self._maps.get(map_name, {})).items():
                    if known.run in records:
                        robots[robot] = replace(known, correction=records[known.run])
            case _:  # a reset, or the news of a later release
                self._maps, self._only_map, self._only_robots = {}, b"", {}

    def find(self, map_name: str | None, robot: str | None) -> tuple[LivePose, Correction | None] | None:
        """Returns None if only the store can tell."""
        chosen = map_name.encode() if map_name else self._only_map
        known = self._maps.get(chosen, {}).get(robot.encode() if robot else self._only_robots.get(chosen, b""))
        return known.decoded if known and time.monotonic() - known.heard_at < POSE_COPY.trusted_seconds else None
