"""A ROS 2 node that a test drives by lines of JSON. Messages travel as CDR in hex.

With `rclpy` it is a real node, run by that distribution's Python. With `cyclone` it is Loopline's own participant,
which stands in for the nodes that use TF, as tf2_msgs has no wheel.
"""

import json
import queue
import sys
import threading
from importlib import import_module


def report(**event):
    print(json.dumps(event), flush=True)


class Rclpy:
    def __init__(self):
        import rclpy

        rclpy.init()
        self._rclpy, self._node, self._publishers = rclpy, rclpy.create_node("robot"), {}
        self._qos, self._cdr = import_module("rclpy.qos"), import_module("rclpy.serialization")

    def advertise(self, topic, kind, **qos):
        if topic in self._publishers:
            self._node.destroy_publisher(self._publishers[topic])
        self._publishers[topic] = self._node.create_publisher(self._type(kind), topic, self._profile(**qos))

    def publish(self, topic, kind, cdr):
        if topic not in self._publishers:
            self.advertise(topic, kind)
        self._publishers[topic].publish(self._cdr.deserialize_message(bytes.fromhex(cdr), self._type(kind)))

    def subscribe(self, topic, kind, **qos):
        def heard(message):
            report(topic=topic, kind=kind, cdr=self._cdr.serialize_message(message).hex())

        self._node.create_subscription(self._type(kind), topic, heard, self._profile(**qos))

    def spin(self):
        self._rclpy.spin_once(self._node, timeout_sec=0.01)
        return {"subscribed": sorted(name for name, each in self._publishers.items() if each.get_subscription_count())}

    def _type(self, kind):
        package, _, name = kind.split("/")
        return getattr(import_module(f"{package}.msg"), name)

    def _profile(self, latched=False, best_effort=False):
        qos = self._qos
        return qos.QoSProfile(
            depth=100,
            durability=qos.DurabilityPolicy.TRANSIENT_LOCAL if latched else qos.DurabilityPolicy.VOLATILE,
            reliability=qos.ReliabilityPolicy.BEST_EFFORT if best_effort else qos.ReliabilityPolicy.RELIABLE,
        )


class Cyclone:
    def __init__(self):
        from loopline_ingest.ros.decoding import type_store
        from loopline_ingest.ros.live.dds import DdsParticipant

        self._make, self._types = lambda: DdsParticipant(0), type_store(False)
        self._participant, self._others, self._wanted = self._make(), [], set()

    def publish(self, topic, kind, cdr):
        is_static = topic == "/tf_static"
        if is_static:  # each from a publisher of its own, as with static_transform_publisher
            self._others.append(self._make())
        sender = self._others[-1] if is_static else self._participant
        sender.send(topic, self._types.deserialize_cdr(bytes.fromhex(cdr), kind), latched=is_static)

    def subscribe(self, topic, kind):
        self._wanted.add(topic)

    def spin(self):
        participant = self._participant
        participant.discover()
        participant.subscribe({topic for topic in participant.topics if topic.name in self._wanted})
        for topic, cdr in participant.take(0.01):
            report(topic=topic.name, kind=topic.type.replace("/", "/msg/"), cdr=bytes(cdr).hex())
        return {"topics": sorted(topic.name for topic in participant.topics)}


def main():
    node, commands, last = {"rclpy": Rclpy, "cyclone": Cyclone}[sys.argv[1]](), queue.Queue(), None
    reader = threading.Thread(target=lambda: [commands.put(json.loads(line)) for line in sys.stdin], daemon=True)
    reader.start()
    while reader.is_alive():
        for _ in range(commands.qsize()):
            command = commands.get()
            getattr(node, command.pop("do"))(**command)
        if (state := node.spin()) != last:
            report(state=(last := state))


if __name__ == "__main__":
    main()
