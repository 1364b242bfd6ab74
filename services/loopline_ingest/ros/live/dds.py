"""Joins a live ROS 2 graph over DDS, with no ROS install. Messages stay CDR bytes, decoded as a bag's are."""

import logging
import os
import re
import threading
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, NamedTuple

from cyclonedds import builtin, core, domain, pub, sub, topic
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.qos import Policy, Qos
from rosbags.interfaces import Nodetype
from rosbags.typesys import get_types_from_msg

from loopline_ingest.ros.composing import Composer
from loopline_ingest.ros.containers.storage import Topic, short_type
from loopline_ingest.ros.decoding import type_store
from loopline_ingest.ros.live.discovery import cyclone_configuration
from loopline_ingest.ros.live.thresholds import DDS
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import to_nanoseconds

log = logging.getLogger("ros")

_LIVOX = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
    "CustomMsg": (
        "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"
    ),
}
_RELIABLE = Policy.Reliability.Reliable(DDS.max_blocking_time)
_LATCHED = (_RELIABLE, Policy.Durability.TransientLocal)
_LATCHED_NAMES = ("static", "metadata")  # the endings of topics that are sent once, and kept for late subscribers


class _Subscription(NamedTuple):
    """A reader, and the condition that wakes the participant for it."""

    reader: Any
    has_data: Any


class DdsParticipant:
    """Discovers, reads and publishes the topics of one ROS 2 domain. One thread reads; any may publish."""

    def __init__(self, domain_id: int) -> None:
        try:
            _domain(domain_id)
            self._participant = domain.DomainParticipant(domain_id)
        except core.DDSException as error:
            hint = "; check CYCLONEDDS_URI" if os.environ.get("CYCLONEDDS_URI") else ""
            raise InputError(f"cannot join ROS domain {domain_id}: {error}{hint}") from None
        self._publications = builtin.BuiltinDataReader(self._participant, builtin.BuiltinTopicDcpsPublication)
        self._waiting = core.WaitSet(self._participant)
        self._best_effort: set[str] = set()  # the topics that have had such a publisher
        self._subscriptions: dict[Topic, _Subscription] = {}
        self._writers: dict[str, Any] = {}
        self._dds_topics: dict[tuple[str, str], Any] = {}
        self._making_topic = threading.Lock()
        self.topics: set[Topic] = set()  # what others have advertised

    def discover(self) -> None:
        """Updates `topics` with what other participants have begun to publish."""
        for each in self._publications.take(DDS.discovery_batch):
            kind = re.fullmatch(r"(\w+)::msg::dds_::(\w+)_", each.type_name or "")
            if not kind or not each.topic_name.startswith("rt/") or each.participant_key == self._participant.guid:
                continue
            found = Topic(each.topic_name[2:], f"{kind[1]}/{kind[2]}", False, 0)
            self.topics.add(found)
            if each.qos[Policy.Reliability] == Policy.Reliability.BestEffort and found.name not in self._best_effort:
                self._best_effort.add(found.name)
                if found in self._subscriptions:  # a reliable reader would not match the newcomer
                    self._unsubscribe(found)
                    self._subscribe(found)

    def subscribe(self, topics: set[Topic]) -> None:
        """Reads these topics from now on, and no others. They need not have been advertised."""
        for each in self._subscriptions.keys() - topics:
            self._unsubscribe(each)
        for each in topics - self._subscriptions.keys():
            self._subscribe(each)

    def take(self, timeout: float) -> list[tuple[Topic, bytes]]:
        """Returns the messages that have come, after waiting up to `timeout` seconds for the first."""
        self._waiting.wait(to_nanoseconds(timeout))
        return [
            (each, sample.cdr)
            for each, subscription in self._subscriptions.items()
            for sample in subscription.reader.take(DDS.read_batch)
            if hasattr(sample, "cdr")
        ]

    def send(self, name: str, message: Any, *, latched: bool = False) -> None:
        """Publishes a message that a Composer built."""
        kind, cdr = short_type(message.__msgtype__), Composer(ros1=False).serialise(message)
        if name not in self._writers:
            if latched:
                qos = Qos(*_LATCHED, Policy.History.KeepLast(1))
            else:
                qos = Qos(_RELIABLE, Policy.History.KeepLast(DDS.writer_history))
            self._writers[name] = pub.DataWriter(self._participant, self._dds_topic(name, kind), qos)
        sample = object.__new__(_idl_type(message.__msgtype__))
        sample.serialize = lambda *_, **__: cdr
        try:
            self._writers[name].write(sample)
        except core.DDSException as error:  # such as a subscriber that hangs, which must not end the publishing
            log.warning("dropped a message on %s: %s", name, error)

    def _subscribe(self, wanted: Topic) -> None:
        depth = DDS.cloud_history if "Cloud" in wanted.type else DDS.other_history
        policies = [Policy.History.KeepLast(depth), Policy.IgnoreLocal.Participant]
        if wanted.name.endswith(_LATCHED_NAMES):
            policies += _LATCHED
        elif wanted.name not in self._best_effort:  # without retransmission, most large clouds lose a fragment
            policies.append(_RELIABLE)
        reader = sub.DataReader(self._participant, self._dds_topic(wanted.name, wanted.type), Qos(*policies))
        self._subscriptions[wanted] = _Subscription(reader, core.ReadCondition(reader, core.SampleState.Any))
        self._waiting.attach(self._subscriptions[wanted].has_data)

    def _unsubscribe(self, unwanted: Topic) -> None:
        self._waiting.detach(self._subscriptions.pop(unwanted).has_data)  # the reader goes with its last reference

    def _dds_topic(self, name: str, kind: str) -> Any:
        with self._making_topic:
            if (name, kind) not in self._dds_topics:
                idl_type = _idl_type(kind.replace("/", "/msg/"))
                self._dds_topics[name, kind] = topic.Topic(self._participant, f"rt{name}", idl_type)
            return self._dds_topics[name, kind]


@cache
def _domain(domain_id: int) -> Any:
    """Configures a domain, which a process can do only once."""
    return domain.Domain(domain_id, cyclone_configuration(os.environ))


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
    if version("cyclonedds").startswith("0."):
        # Cyclone 0.10 crashes on a newer peer's description of a type. It asks for none if it has none of its own.
        made.__idl__.fill_type_data = lambda: None
    return made


def _idl_field(description: Any) -> Any:
    node, detail = description
    if node == Nodetype.NAME:
        return _idl_type(detail)
    if node == Nodetype.BASE:
        return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
    item = _idl_field(detail[0])
    return types.array[item, detail[1]] if node == Nodetype.ARRAY else types.sequence[item]
