"""Joins a live ROS 2 graph over DDS, with no ROS install. Messages stay CDR bytes, decoded as a bag's are."""

import re
import time
from collections.abc import Collection, Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any

from cyclonedds import builtin, core, domain, pub, sub, topic
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.qos import Policy, Qos
from rosbags.interfaces import Nodetype
from rosbags.typesys import get_types_from_msg

from loopline_ingest.ros.containers.storage import LoggedMessage, Topic
from loopline_ingest.ros.decoding import type_store
from loopline_ingest.ros.thresholds import TOPICS
from loopline_shared.errors import InputError

_LIVOX = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
    "CustomMsg": (
        "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"
    ),
}
_RELIABLE = Policy.Reliability.Reliable(TOPICS.max_blocking_time)
_LATCHED = (_RELIABLE, Policy.Durability.TransientLocal)


class DdsParticipant:
    """Discovers, reads and publishes the topics of one ROS 2 domain. It implements Container."""

    def __init__(self, domain_id: int) -> None:
        try:
            self._participant = domain.DomainParticipant(domain_id)
        except core.DDSException as error:
            raise InputError(f"cannot join ROS domain {domain_id}: {error}") from None
        self._publications = builtin.BuiltinDataReader(self._participant, builtin.BuiltinTopicDcpsPublication)
        self._found: dict[str, tuple[Topic, bool]] = {}  # and whether all its publishers are reliable
        self._topics: dict[str, Any] = {}
        self._writers: dict[str, Any] = {}
        self.topics: list[Topic] = []

    def discover(self) -> None:
        """Updates `topics` with what other participants have begun to publish."""
        for each in self._publications.take(TOPICS.discovery_batch):
            kind = re.fullmatch(r"(\w+)::msg::dds_::(\w+)_", each.type_name or "")
            if kind and each.topic_name.startswith("rt/") and each.participant_key != self._participant.guid:
                name = each.topic_name[2:]
                is_reliable = each.qos[Policy.Reliability] != Policy.Reliability.BestEffort
                if name in self._found:
                    is_reliable = is_reliable and self._found[name][1]
                self._found[name] = Topic(name, f"{kind[1]}/{kind[2]}", False, 0), is_reliable
        self.topics = [found for found, _ in self._found.values()]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage | None]:
        readers = {name: self._reader(name) for name in topics}
        waiting = core.WaitSet(self._participant)
        conditions = [core.ReadCondition(reader, core.SampleState.Any) for reader in readers.values()]
        for condition in conditions:
            waiting.attach(condition)
        while True:
            if not waiting.wait(TOPICS.idle_time):
                yield None
            for name, reader in readers.items():
                yield from (
                    LoggedMessage(time.time_ns(), name, sample.cdr)
                    for sample in reader.take(TOPICS.read_batch)
                    if hasattr(sample, "cdr")
                )

    def publish(self, name: str, kind: str, cdr: bytes, *, latched: bool = False) -> None:
        if name not in self._writers:
            if latched:
                qos = Qos(*_LATCHED, Policy.History.KeepLast(1))
            else:
                qos = Qos(_RELIABLE, Policy.History.KeepLast(TOPICS.writer_history))
            self._writers[name] = pub.DataWriter(self._participant, self._topic(name, kind), qos)
        sample = object.__new__(_idl_type(kind.replace("/", "/msg/")))
        sample.serialize = lambda *_, **__: cdr
        self._writers[name].write(sample)

    def _reader(self, name: str) -> Any:
        found, is_reliable = self._found[name]
        depth = TOPICS.cloud_history if "Cloud" in found.type else TOPICS.other_history
        history = Policy.History.KeepLast(depth)
        if name.endswith(("static", "metadata")):
            qos = Qos(*_LATCHED, history)
        elif is_reliable:  # without retransmission, a large cloud loses a fragment more often than not
            qos = Qos(_RELIABLE, history)
        else:
            qos = Qos(history)
        return sub.DataReader(self._participant, self._topic(name, found.type), qos)

    def _topic(self, name: str, kind: str) -> Any:
        if name not in self._topics:
            self._topics[name] = topic.Topic(self._participant, f"rt{name}", _idl_type(kind.replace("/", "/msg/")))
        return self._topics[name]


@cache
def _idl_type(kind: str) -> Any:
    """Builds the IDL type of a ROS message, since DDS matches readers and writers by the full description."""
    package, _, name = kind.split("/")
    store = type_store(False)
    if kind not in store.fielddefs:
        if package.startswith("livox"):
            definitions = _LIVOX
        elif package.startswith("ouster"):
            definitions = {"PacketMsg": "uint8[] buf"}
        else:
            definitions = {
                "VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
                "VelodyneScan": "std_msgs/Header header\nVelodynePacket[] packets",
            }
        for each, text in definitions.items():
            store.register(get_types_from_msg(text, f"{package}/msg/{each}"))
    fields = {field: _idl_field(description) for field, description in store.fielddefs[kind][1]}
    made = make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields)
    made.deserialize = staticmethod(lambda data, *_, **__: SimpleNamespace(cdr=data))  # the built-in one is slow
    return made


def _idl_field(description: Any) -> Any:
    node, detail = description
    if node == Nodetype.NAME:
        return _idl_type(detail)
    if node == Nodetype.BASE:
        return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
    item = _idl_field(detail[0])
    return types.array[item, detail[1]] if node == Nodetype.ARRAY else types.sequence[item]
