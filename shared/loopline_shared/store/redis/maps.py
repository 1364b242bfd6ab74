"""Handles the Redis keys of one map."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

from loopline_shared.config.settings import StorageSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import (
    Cloud,
    Correction,
    Descriptor,
    Edition,
    EndOfRun,
    IndexBlock,
    Keyframe,
    Labels,
    LivePose,
    LoopSearch,
    PoseBlock,
    RetiredScans,
    Solution,
    SpoolRange,
    Visit,
)
from loopline_shared.messages.wire import M, Message, WireError, from_record, to_record
from loopline_shared.store.changes import Changes, EditionChanges, MapCounts
from loopline_shared.store.packs.reader import report_once
from loopline_shared.store.packs.storage import RecordsAway
from loopline_shared.store.redis.cold.blocks import ColdPart
from loopline_shared.store.redis.cold.storage import ColdStorage
from loopline_shared.store.redis.fence import (
    ANYTHING,
    GENERATIONS,
    OWNERS,
    TIMELINE,
    Command,
    Condition,
    Superseded,
    delete_fields,
    read_generation,
    set_fields,
    write_if,
)
from loopline_shared.store.redis.pose_news import PUT_LIVE_POSE, announcing_corrections, announcing_reset, pose_channel
from loopline_shared.store.redis.receipts import UNLESS_BEHIND, guard_of
from loopline_shared.store.thresholds import REDIS

MAPS = "loopline:maps"
DETECTORS = "detectors"  # the consumer group
BY_NODE = ("nodes", "clouds", "labels", "descriptors", "searches", "set_aside")  # the hashes that go with a keyframe
LOADED_LATE = ("nodes", "searches", "retired", "checkpoint", "descriptors")  # of a saved map: no tile needs them
_BEYOND_ANY_INDEX = 2**48

# A run's keyframes arrive in order, so one that is not beyond the newest is a repeat.
_ADD_KEYFRAME = f"""{UNLESS_BEHIND}
local newest, count, nodes, clouds, work = unpack(KEYS)
if tonumber(redis.call('HGET', newest, ARGV[1]) or -1) >= tonumber(ARGV[2]) then return end
redis.call('HSET', newest, ARGV[1], ARGV[2])
local node = redis.call('INCR', count) - 1
redis.call('HSET', nodes, node, ARGV[3])
if ARGV[4] ~= '' then redis.call('HSET', clouds, node, ARGV[4]) end
if redis.call('EXISTS', work) == 0 then redis.call('XGROUP', 'CREATE', work, ARGV[5], '0', 'MKSTREAM') end
redis.call('XADD', work, node .. '-1', 'node', node)
"""
_END_RUN = f"{UNLESS_BEHIND} redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])"
_DELETE_RUN = """
local newest, count, deletions = unpack(KEYS)
redis.call('HSET', newest, ARGV[1], ARGV[2])
redis.call('HSET', deletions, ARGV[1], redis.call('GET', count) or 0)
"""


class MapStore:
    """Reads and writes one map's records. Every write is idempotent."""

    def __init__(
        self, redis: Any, name: str, conditions: Sequence[Condition] = (), cold: ColdStorage | None = None
    ) -> None:
        """`redis` is a client or, for what robots send, a pipeline."""
        self._redis = redis
        self.name = name
        self._conditions = conditions
        self._cold = cold

    def key(self, part: str) -> str:
        return f"loopline:map:{self.name}:{part}"

    # Cold storage and saved maps

    @property
    def cold(self) -> ColdStorage:
        self._cold = self._cold or ColdStorage(self._redis, StorageSettings())
        return self._cold

    def cold_part(self, part: str) -> ColdPart:
        return ColdPart(self.cold, self.key, part)

    def is_loading(self) -> bool:
        """Tells whether the parts LOADED_LATE are still coming from a saved map."""
        return bool(self._redis.exists(self.key("loading")))

    def check_loaded(self) -> None:
        if self.is_loading():
            raise self._still_loading()

    def inherited_runs(self) -> set[str]:
        """Returns the runs that a result took over from an earlier one, and which its own files leave out."""
        return {run_id.decode() for run_id in self._redis.smembers(self.key("inherited"))}

    def inherit_runs(self, run_ids: Iterable[str]) -> None:
        self.write([("SADD", self.key("inherited"), run_id) for run_id in run_ids])

    # Fencing

    def generation(self) -> str:
        """Returns a token that changes whenever the map is replaced or deleted, or Redis may have lost a write."""
        return read_generation(self._redis, self.name)

    def pinned(self, generation: str, role: str | None = None, owner: str = "") -> "MapStore":
        """Returns a store whose writes raise Superseded in any other generation, or once `owner` has lost its lease."""
        token, _, timeline = generation.partition("/")
        conditions = [Condition(GENERATIONS, self.name, token), Condition(TIMELINE, "", timeline)]
        if role:
            conditions.append(Condition(OWNERS, f"{role}/{self.name}", owner))
        return MapStore(self._redis, self.name, conditions, self._cold)

    def write(self, commands: Sequence[Command], *also: Condition) -> bool:
        """Runs the commands as one transaction if the conditions `also` hold, and tells whether they did."""
        failed = write_if(self._redis, [*self._conditions, *also], commands)
        if failed in self._conditions:
            raise Superseded(f"map {self.name!r} was replaced or taken over")
        return failed is None

    # Keyframes and runs

    def add_keyframe(self, keyframe: Keyframe, sent: SpoolRange | None = None) -> None:
        """Stores nothing if the store lacks what came before the range `sent`."""
        receipts, *guard = guard_of(sent)
        keys = [*map(self.key, ("newest", "count", "nodes", "clouds", "work")), receipts]
        without_cloud = to_record(keyframe.without_cloud())
        with_cloud = to_record(keyframe) if keyframe.cloud else b""
        self._redis.sadd(MAPS, self.name)
        arguments = keyframe.run_id, keyframe.index, without_cloud, with_cloud, DETECTORS
        self._redis.eval(_ADD_KEYFRAME, len(keys), *keys, *arguments, *guard)

    def next_index(self, run_id: str) -> int:
        """Returns the index that follows that of the run's newest stored keyframe."""
        return int(self._redis.hget(self.key("newest"), run_id) or -1) + 1

    def node_count(self) -> int:
        """Returns how many keyframes the map has ever had, which is the next node."""
        return int(self._redis.get(self.key("count")) or 0)

    def kept_count(self) -> int:
        """Returns how many keyframes remain."""
        return self._redis.hlen(self.key("nodes"))

    def counts(self) -> MapCounts:
        batch = self._redis.pipeline(transaction=False)
        batch.hlen(self.key("ends")).get(self.key("count")).scard(self.key("vetoes")).hlen(self.key("deletions"))
        return MapCounts(*(int(value or 0) for value in batch.execute()))  # a run's end is stored after its keyframes

    def keyframes(self, first: int, count: int) -> list[Keyframe]:
        """Returns up to `count` consecutive keyframes from this node on, without their clouds."""
        found = self.headers(range(first, min(first + count, self.node_count())))
        return [keyframe for keyframe in takewhile(bool, found) if keyframe]

    def headers(self, nodes: Sequence[int]) -> list[Keyframe | None]:
        """Returns each node's keyframe without its cloud, or None for one that is gone."""
        return self._some("nodes", nodes, Keyframe)

    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]:
        """Returns each node's cloud, or None for one that was dropped or is damaged. It may raise RecordsAway."""
        records = zip(nodes, self._hot_or_cold("clouds", nodes), strict=True)
        return [_unpack(self.name, node, record) if record else None for node, record in records]

    def end_run(self, end: EndOfRun, sent: SpoolRange | None = None) -> None:
        receipts, *guard = guard_of(sent)
        self._redis.sadd(MAPS, self.name)
        self._redis.eval(_END_RUN, 2, self.key("ends"), receipts, end.run_id, to_record(end), *guard)

    def ended_runs(self) -> dict[str, EndOfRun]:
        return self._all("ends", EndOfRun)

    def ended_run_ids(self) -> set[str]:
        return {run_id.decode() for run_id in self._redis.hkeys(self.key("ends"))}

    def delete_run(self, run_id: str) -> None:
        """Asks the graph to take a run out of the map. Whatever more the run sends is acknowledged and dropped."""
        keys = [self.key(part) for part in ("newest", "count", "deletions")]
        self._redis.eval(_DELETE_RUN, len(keys), *keys, run_id, _BEYOND_ANY_INDEX)

    def deletions(self) -> dict[str, int]:
        """Returns the runs that wait to be deleted, each with a node that lies beyond all of its own."""
        return self._numbers("deletions")

    def deleted_runs(self) -> set[str]:
        return {run_id for run_id, index in self._numbers("newest").items() if index == _BEYOND_ANY_INDEX}

    # Live poses

    def put_live_pose(self, pose: LivePose) -> None:
        keys = [MAPS, *map(self.key, ("live", "live_runs", "corrections"))]
        arguments = pose_channel(self._redis), self.name, pose.robot, pose.run_id, to_record(pose)
        self._redis.eval(PUT_LIVE_POSE, len(keys), *keys, *arguments)

    def forget_live_poses(self) -> None:
        self.write([("DEL", self.key("live"), self.key("live_runs")), announcing_reset(self._redis)])

    def robots(self) -> list[str]:
        return sorted(name.decode() for name in self._redis.hkeys(self.key("live")))

    def live_poses(self) -> dict[str, LivePose]:
        return self._all("live", LivePose)

    # Descriptors and loop searches

    def claim_descriptor_type(self, name: str) -> None:
        """Records the map's type of descriptor, or raises InputError if it already has another."""
        self.write([("SET", self.key("descriptor_type"), name, "NX")])
        recorded = (self._redis.get(self.key("descriptor_type")) or name.encode()).decode()
        if recorded != name:
            raise InputError(f"map {self.name!r} holds {recorded} descriptors, but this detector makes {name}")

    def put_descriptor(self, descriptor: Descriptor) -> None:
        self._put_by_node("descriptors", descriptor.node, descriptor)

    def descriptors(self, nodes: Sequence[int]) -> list[Descriptor | None]:
        return self._some("descriptors", nodes, Descriptor)

    def add_search(self, search: LoopSearch, edition: int | None = None) -> bool:
        """Stores a keyframe's loop search once, and ends its job.

        With `edition`, the number of the one that was searched, it does neither and returns False if there is a newer.
        """
        commands: list[Command] = [("HSETNX", self.key("searches"), search.node, to_record(search))]
        if search.set_aside:
            commands.append(("HSET", self.key("set_aside"), search.node, search.set_aside))
        conditions = [self._remains(search.node)]
        if edition is not None:
            conditions.append(Condition(self.key("edition_number"), "", edition or ""))
        return self.write([*commands, *self._ending_job(search.node)], *conditions)

    def drop_job(self, node: int) -> None:
        """Ends the job of a keyframe that is gone. After a rewind, another may have come to have its node."""
        self.write(self._ending_job(node), Condition(self.key("nodes"), node, ""))

    def set_aside(self) -> dict[int, str]:
        """Returns the nodes that could not be searched, with the reasons."""
        return {int(node): reason.decode() for node, reason in self._redis.hgetall(self.key("set_aside")).items()}

    def search_count(self) -> int:
        """Returns how many of all the keyframes that the map has had no longer wait for a detector."""
        nodes, waiting = self._redis.pipeline().get(self.key("count")).xlen(self.key("work")).execute()
        return int(nodes or 0) - waiting

    def searches(self, nodes: Sequence[int]) -> list[LoopSearch | None]:
        return self._some("searches", nodes, LoopSearch)

    def veto(self, loop_id: str) -> None:
        self._redis.sadd(self.key("vetoes"), loop_id)

    def vetoes(self) -> set[str]:
        return {loop_id.decode() for loop_id in self._redis.smembers(self.key("vetoes"))}

    # Labels

    def put_labels(self, *labels: Labels, replaces: bool = False) -> None:
        """Stores keyframes' labels. Those that replace earlier ones make every map server draw its tiles again."""
        commands: list[Command] = [("HSET", self.key("labels"), each.node, to_record(each)) for each in labels]
        commands += [("INCRBY", self.key("relabelled"), len(labels))] * replaces
        if labels and not self.write(commands, *(self._remains(each.node) for each in labels)) and len(labels) > 1:
            for each in labels:  # one of the keyframes is gone, and nothing would ever delete its labels
                self.put_labels(each, replaces=replaces)

    def labels(self, nodes: Sequence[int]) -> list[Labels | None]:
        return [from_record(record, Labels) if record else None for record in self._hot_or_cold("labels", nodes)]

    def relabelled_count(self) -> int:
        return int(self._redis.get(self.key("relabelled")) or 0)

    def labelled_to(self) -> dict[str, int]:
        """Returns, for each run, the node below which all its keyframes have labels."""
        return self._numbers("labelled_to")

    def put_labelled_to(self, run_id: str, node: int) -> None:
        self.write([("HSET", self.key("labelled_to"), run_id, node)], Condition(self.key("newest"), run_id, ANYTHING))

    def visits(self) -> list[Visit]:
        """Returns the visits whose changes have not been applied to older labels yet, oldest first."""
        return sorted(self._all("visits", Visit).values(), key=lambda visit: visit.end_node)

    def forget_visit(self, visit: Visit) -> None:
        self.write([("HDEL", self.key("visits"), _field_of(visit))])

    # What the graph publishes

    def publish(self, changes: Changes) -> None:
        now = {"received": time.time_ns()}
        corrections = {each.run_id: to_record(each.model_copy(update=now)) for each in changes.corrections}
        removed = dict.fromkeys(changes.edition.removed_runs if changes.edition else (), b"")
        self.write(
            [
                ("SET", self.key("solution"), to_record(changes.solution)),
                *self._setting("poses", changes.poses),
                *set_fields(self.key("corrections"), corrections),
                *(self._publishing(changes.edition) if changes.edition else ()),
                announcing_corrections(self._redis, self.name, corrections | removed),
            ]
        )

    def solution(self) -> Solution | None:
        return self._one("solution", Solution)

    def has_solution(self) -> bool:
        return bool(self._redis.exists(self.key("solution")))

    def pose_blocks(self, numbers: Sequence[int]) -> list[PoseBlock]:
        return [block for block in self._some("poses", numbers, PoseBlock) if block]

    def correction(self, run_id: str) -> Correction | None:
        return self._some("corrections", [run_id], Correction)[0]

    def corrections(self) -> Mapping[str, Correction]:
        return self._all("corrections", Correction)

    def edition_number(self) -> int:
        """Returns the newest edition's number, or 0 before the first."""
        return int(self._redis.get(self.key("edition_number")) or 0)

    def edition(self) -> Edition | None:
        return self._one("edition", Edition)

    def index_blocks(self, numbers: Sequence[int]) -> list[IndexBlock]:
        return [block for block in self._some("index", numbers, IndexBlock) if block]

    def retired_scans(self, ids: Sequence[int]) -> list[RetiredScans | None]:
        return self._some("retired", ids, RetiredScans)

    def checkpoint(self) -> Iterator[bytes]:
        """Yields the graph's own records, as of the newest edition."""
        self.check_loaded()
        names = self._redis.hkeys(self.key("checkpoint"))
        return (record for record in self._records("checkpoint", names) if record)

    def _publishing(self, changes: EditionChanges) -> Iterator[Command]:
        yield ("SET", self.key("edition"), to_record(changes.edition))
        yield ("SET", self.key("edition_number"), changes.edition.number)
        yield ("XTRIM", self.key("work"), "MINID", changes.edition.nodes)  # the graph no longer waits for those
        yield from self._setting("index", changes.index_blocks)
        yield from self._setting("retired", changes.retired)
        yield from self._setting("visits", {_field_of(visit): visit for visit in changes.visits})
        yield from set_fields(self.key("checkpoint"), changes.checkpoint)
        yield from delete_fields(self.key("deletions"), changes.deletions)
        for part in BY_NODE:
            yield from delete_fields(self.key(part), changes.removed_nodes)
        for part in ("ends", "corrections", "labelled_to"):
            yield from delete_fields(self.key(part), changes.removed_runs)
        # A deleted run may still be sending, and its entry here is what keeps it out.
        yield from delete_fields(self.key("newest"), sorted(set(changes.removed_runs) - set(changes.deletions)))

    def _setting(self, part: str, messages: Mapping[Any, Message | None]) -> Iterator[Command]:
        records = {field: None if message is None else to_record(message) for field, message in messages.items()}
        return set_fields(self.key(part), records)

    def _ending_job(self, node: int) -> list[Command]:
        return [("XACK", self.key("work"), DETECTORS, f"{node}-1"), ("XDEL", self.key("work"), f"{node}-1")]

    def _remains(self, node: int) -> Condition:
        return Condition(self.key("nodes"), node, ANYTHING)

    def _put_by_node(self, part: str, node: int, message: Message) -> None:
        """Writes nothing for a keyframe that is gone, since nothing would ever delete that."""
        self.write([("HSET", self.key(part), node, to_record(message))], self._remains(node))

    def _records(self, part: str, fields: Sequence[Any]) -> Iterator[bytes | None]:
        for first in range(0, len(fields), REDIS.keyframes_per_page):
            page = list(fields[first : first + REDIS.keyframes_per_page])
            batch = self._redis.pipeline(transaction=False).exists(self.key("loading")).hmget(self.key(part), page)
            is_loading, records = batch.execute()
            if is_loading and part in LOADED_LATE and None in records:
                raise self._still_loading()
            yield from records

    def _hot_or_cold(self, part: str, nodes: Sequence[int]) -> list[bytes | None]:
        """Reads Redis first, so that a record which is moved meanwhile is found in one place or the other."""
        hot = dict(zip(nodes, self._records(part, nodes), strict=True))
        cold = self.cold_part(part).read_packed([node for node, record in hot.items() if record is None])
        return [hot[node] or cold.get(node) for node in nodes]

    def _still_loading(self) -> RecordsAway:
        return RecordsAway(f"map {self.name!r} is still being loaded")

    def _one(self, part: str, kind: type[M]) -> M | None:
        record = self._redis.get(self.key(part))
        return from_record(record, kind) if record else None

    def _some(self, part: str, fields: Sequence[int | str], kind: type[M]) -> list[M | None]:
        return [from_record(record, kind) if record else None for record in self._records(part, fields)]

    def _all(self, part: str, kind: type[M]) -> dict[str, M]:
        records = self._redis.hgetall(self.key(part))
        return {field.decode(): from_record(records[field], kind) for field in sorted(records)}

    def _numbers(self, part: str) -> dict[str, int]:
        return {field.decode(): int(value) for field, value in self._redis.hgetall(self.key(part)).items()}


def _field_of(visit: Visit) -> str:
    return f"{visit.run_id}/{visit.first_node}-{visit.end_node}/{visit.corrects_others:d}"


def _unpack(map_name: str, node: int, record: bytes) -> Cloud | None:
    try:
        packed = from_record(record, Keyframe).cloud
        return packed.unpack() if packed else None
    except WireError as error:
        report_once(f"the cloud of keyframe {node} in map {map_name} is left out: {error}")
        return None
