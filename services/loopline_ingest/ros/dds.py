"""A live ROS 2 graph over DDS, with no ROS install. Messages stay CDR bytes, and are decoded as a bag's are."""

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

from loopline_ingest.ros.decoding import type_store
from loopline_ingest.ros.storage import Logged, Topic
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND

_LIVOX = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
    "CustomMsg": (
        "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"
    ),
}
_LATCHED = Policy.Reliability.Reliable(SECOND), Policy.Durability.TransientLocal


class Graph:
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
        for each in self._publications.take(1000):
            kind = re.fullmatch(r"(\w+)::msg::dds_::(\w+)_", each.type_name or "")
            if kind and each.topic_name.startswith("rt/") and each.participant_key != self._participant.guid:
                name = each.topic_name[2:]
                is_reliable = (
                    each.qos[Policy.Reliability] != Policy.Reliability.BestEffort
                    and self._found.get(name, (0, True))[1]
                )
                self._found[name] = Topic(name, f"{kind[1]}/{kind[2]}", False, 0), is_reliable
        self.topics = [found for found, _ in self._found.values()]

    def read(self, topics: Collection[str]) -> Iterator[Logged | None]:
        readers, waiting = {name: self._reader(name) for name in topics}, core.WaitSet(self._participant)
        conditions = [core.ReadCondition(reader, core.SampleState.Any) for reader in readers.values()]
        for condition in conditions:
            waiting.attach(condition)
        while True:
            if not waiting.wait(SECOND // 5):
                yield None
            for name, reader in readers.items():
                yield from (
                    Logged(time.time_ns(), name, sample.cdr) for sample in reader.take(100) if hasattr(sample, "cdr")
                )

    def publish(self, name: str, kind: str, cdr: bytes, *, latched: bool = False) -> None:
        if name not in self._writers:
            qos = Qos(*_LATCHED[: 1 + latched], Policy.History.KeepLast(1 if latched else 20))
            self._writers[name] = pub.DataWriter(self._participant, self._topic(name, kind), qos)
        sample = object.__new__(_idl_type(kind.replace("/", "/msg/")))
        sample.serialize = lambda *_, **__: cdr
        self._writers[name].write(sample)

    def _reader(self, name: str) -> Any:
        found, is_reliable = self._found[name]
        # A large cloud that is sent without repair loses a fragment more often than not.
        policies = _LATCHED if name.endswith(("static", "metadata")) else _LATCHED[:is_reliable]
        return sub.DataReader(
            self._participant,
            self._topic(name, found.type),
            Qos(*policies, Policy.History.KeepLast(10 if "Cloud" in found.type else 400)),
        )

    def _topic(self, name: str, kind: str) -> Any:
        if name not in self._topics:
            self._topics[name] = topic.Topic(self._participant, f"rt{name}", _idl_type(kind.replace("/", "/msg/")))
        return self._topics[name]


@cache
def _idl_type(kind: str) -> Any:
    """DDS matches a reader with a writer by the type's full description."""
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
    made.deserialize = staticmethod(lambda data, *_, **__: SimpleNamespace(cdr=data))  # its own goes byte by byte
    return made


def _idl_field(description: Any) -> Any:
    node, detail = description
    if node == Nodetype.NAME:
        return _idl_type(detail)
    if node == Nodetype.BASE:
        return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
    item = _idl_field(detail[0])
    return types.array[item, detail[1]] if node == Nodetype.ARRAY else types.sequence[item]
