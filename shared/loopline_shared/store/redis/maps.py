"""Handles the Redis keys of one map."""

import logging
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from loopline_shared.errors import InputError
from loopline_shared.messages import (
    Cloud,
    Correction,
    Descriptor,
    EndOfRun,
    Keyframe,
    Labels,
    LivePose,
    LoopSearch,
    PoseBlock,
    Solution,
)
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.messages.wire import M, WireError, from_record, to_record
from loopline_shared.store.thresholds import REDIS

MAPS = "loopline:maps"
DETECTORS = "detectors"  # the consumer group

# A run's keyframes arrive in order, so one that is not beyond the newest is a repeat.
_ADD_KEYFRAME = """
local newest, keyframes, clouds, work = unpack(KEYS)
if tonumber(redis.call('HGET', newest, ARGV[1]) or -1) >= tonumber(ARGV[2]) then return end
redis.call('HSET', newest, ARGV[1], ARGV[2])
local node = redis.call('RPUSH', keyframes, ARGV[3]) - 1
if ARGV[4] ~= '' then redis.call('HSET', clouds, node, ARGV[4]) end
if node == 0 then redis.call('XGROUP', 'CREATE', work, ARGV[5], '0', 'MKSTREAM') end
redis.call('XADD', work, node .. '-1', 'node', node)
"""
_ADD_SEARCH = """
local searched, loops, work = unpack(KEYS)
if redis.call('SETBIT', searched, ARGV[1], 1) == 0 then redis.call('XADD', loops, '*', 'search', ARGV[2]) end
redis.call('XACK', work, ARGV[3], ARGV[1] .. '-1')
"""


class MapStore:
    """Reads and writes one map's records. Every write is idempotent."""

    def __init__(self, redis: Any, name: str) -> None:
        """`redis` is a client or, for writes, a pipeline."""
        self._redis = redis
        self.name = name

    def key(self, part: str) -> str:
        return f"loopline:map:{self.name}:{part}"

    def add_keyframe(self, keyframe: Keyframe) -> None:
        keys = [self.key(part) for part in ("newest", "keyframes", "clouds", "work")]
        without_cloud = to_record(keyframe.without_cloud())
        with_cloud = to_record(keyframe) if keyframe.cloud else b""
        self._redis.sadd(MAPS, self.name)
        self._redis.eval(
            _ADD_KEYFRAME, len(keys), *keys, keyframe.run_id, keyframe.index, without_cloud, with_cloud, DETECTORS
        )

    def node_count(self) -> int:
        return self._redis.llen(self.key("keyframes"))

    def keyframes(self, first: int) -> list[Keyframe]:
        """Returns the keyframes from this node on, without their clouds."""
        found: list[Keyframe] = []
        while True:
            start = first + len(found)
            page = self._redis.lrange(self.key("keyframes"), start, start + REDIS.keyframes_per_page - 1)
            found += [from_record(record, Keyframe) for record in page]
            if len(page) < REDIS.keyframes_per_page:
                return found

    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]:
        """Returns each node's cloud, or None for one that was dropped or is damaged."""
        records = self._redis.hmget(self.key("clouds"), list(nodes)) if len(nodes) else []
        return [
            _unpack(self.name, node, record) if record else None for node, record in zip(nodes, records, strict=True)
        ]

    def end_run(self, end: EndOfRun) -> None:
        self._redis.sadd(MAPS, self.name)
        self._redis.hset(self.key("ends"), end.run_id, to_record(end))

    def ended_runs(self) -> dict[str, EndOfRun]:
        return self._all("ends", EndOfRun)

    def put_live_pose(self, pose: LivePose) -> None:
        self._redis.sadd(MAPS, self.name)
        self._redis.hset(self.key("live"), pose.robot, to_record(pose))
        self._redis.hset(self.key("live_runs"), pose.robot, pose.run_id)

    def forget_live_poses(self) -> None:
        self._redis.delete(self.key("live"), self.key("live_runs"))

    def robots(self) -> list[str]:
        return sorted(name.decode() for name in self._redis.hkeys(self.key("live")))

    def live_poses(self) -> dict[str, LivePose]:
        return self._all("live", LivePose)

    def claim_descriptor_type(self, name: str) -> None:
        """Records the map's type of descriptor, or raises InputError if it already has another."""
        self._redis.set(self.key("descriptor_type"), name, nx=True)
        recorded = self._redis.get(self.key("descriptor_type")).decode()
        if recorded != name:
            raise InputError(f"map {self.name!r} holds {recorded} descriptors, but this detector makes {name}")

    def put_descriptor(self, descriptor: Descriptor) -> None:
        self._redis.hset(self.key("descriptors"), descriptor.node, to_record(descriptor))

    def descriptors(self, nodes: Sequence[int]) -> list[Descriptor | None]:
        return self._some("descriptors", nodes, Descriptor)

    def put_labels(self, labels: Labels) -> None:
        self._redis.hset(self.key("labels"), labels.node, to_record(labels))

    def labels(self, nodes: Sequence[int]) -> list[Labels | None]:
        return self._some("labels", nodes, Labels)

    def labelled_nodes(self) -> set[int]:
        return {int(node) for node in self._redis.hkeys(self.key("labels"))}

    def forget_cloud(self, node: int) -> None:
        """Deletes the cloud of a localization-only keyframe once it has been used."""
        self._redis.hdel(self.key("clouds"), node)

    def add_search(self, search: LoopSearch) -> None:
        """Stores a keyframe's loop search once, and acknowledges its job."""
        keys = [self.key(part) for part in ("searched", "loops", "work")]
        if search.set_aside:
            self._redis.hset(self.key("set_aside"), search.node, search.set_aside)
        self._redis.eval(_ADD_SEARCH, len(keys), *keys, search.node, to_record(search), DETECTORS)

    def set_aside(self) -> dict[int, str]:
        """Returns the nodes that could not be searched, with the reasons."""
        return {int(node): reason.decode() for node, reason in self._redis.hgetall(self.key("set_aside")).items()}

    def search_count(self) -> int:
        return self._redis.xlen(self.key("loops"))

    def searches(self, after: bytes = b"0") -> tuple[list[LoopSearch], bytes]:
        """Returns the searches after a cursor, in order of completion, and the cursor to go on from."""
        entries = self._redis.xrange(self.key("loops"), b"(" + after)
        searches = [from_record(fields[b"search"], LoopSearch) for _, fields in entries]
        return searches, entries[-1][0] if entries else after

    def veto(self, loop_id: str) -> None:
        self._redis.sadd(self.key("vetoes"), loop_id)

    def vetoes(self) -> set[str]:
        return {loop_id.decode() for loop_id in self._redis.smembers(self.key("vetoes"))}

    def publish(self, solution: Solution, blocks: Sequence[PoseBlock], corrections: Sequence[Correction]) -> None:
        """Writes a solution with its changed pose blocks and corrections, in one transaction."""
        batch = self._redis.pipeline()
        batch.set(self.key("solution"), to_record(solution))
        for block in blocks:
            batch.hset(self.key("poses"), block.first_node // BLOCK_NODES, to_record(block))
        for correction in corrections:
            batch.hset(
                self.key("corrections"),
                correction.run_id,
                to_record(correction.model_copy(update={"received": time.time_ns()})),
            )
        batch.execute()

    def solution(self) -> Solution | None:
        record = self._redis.get(self.key("solution"))
        return from_record(record, Solution) if record else None

    def pose_blocks(self, numbers: Sequence[int]) -> list[PoseBlock]:
        return [block for block in self._some("poses", numbers, PoseBlock) if block]

    def correction(self, run_id: str) -> Correction | None:
        return self._some("corrections", [run_id], Correction)[0]

    def corrections(self) -> Mapping[str, Correction]:
        return self._all("corrections", Correction)

    def _some(self, part: str, fields: Sequence[int | str], kind: type[M]) -> list[M | None]:
        records = self._redis.hmget(self.key(part), list(fields)) if len(fields) else []
        return [from_record(record, kind) if record else None for record in records]

    def _all(self, part: str, kind: type[M]) -> dict[str, M]:
        records = self._redis.hgetall(self.key(part))
        return {field.decode(): from_record(records[field], kind) for field in sorted(records)}


def _unpack(map_name: str, node: int, record: bytes) -> Cloud | None:
    try:
        packed = from_record(record, Keyframe).cloud
        return packed.unpack() if packed else None
    except WireError as error:
        _report_once(f"the cloud of keyframe {node} in map {map_name} is left out: {error}")
        return None


@lru_cache(1000)
def _report_once(warning: str) -> None:
    logging.getLogger("store").warning(warning)
