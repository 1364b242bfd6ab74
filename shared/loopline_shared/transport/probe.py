"""Finds out why a map server does not answer, by a fresh connection that carries nothing but its handshake."""

import time
from contextlib import ExitStack

import zmq
from zmq.utils.monitor import recv_monitor_message

from loopline_shared.config.settings import Settings
from loopline_shared.messages.status import Link
from loopline_shared.transport.keys import Keyring
from loopline_shared.transport.thresholds import CHANNEL

_NO_ANSWER = Link("silent", "nothing comes back, so the network is partitioned or the server's host is down")
_NO_HANDSHAKE = Link("unacknowledged", "the server's host takes the connection, but the map server does not answer")
_HUNG_UP = Link(
    "unreachable", "the other side hangs up: server.pub is wrong, only one side has keys, or a proxy has no server"
)
_BY_EVENT = {
    zmq.EVENT_HANDSHAKE_SUCCEEDED: Link("connected"),
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: Link("refused", "the server does not allow this robot's key"),
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: Link("refused", "the handshake fails: a key is wrong or missing"),
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: _HUNG_UP,
    zmq.EVENT_DISCONNECTED: _HUNG_UP,
    zmq.EVENT_CONNECT_RETRIED: Link("unreachable", "nothing listens there, or the host has no route or no such name"),
}
_BEST_FIRST = ("connected", "refused", "unacknowledged", "silent", "unreachable")


class UplinkProbe:
    """Tries the addresses of `network.uplink`. It works with a server of any release."""

    def __init__(self, settings: Settings) -> None:
        self._endpoints = [each.strip() for each in settings.network.uplink.split(",")]
        self._keys = Keyring.of(settings)

    def __call__(self) -> Link:
        """Returns the best that any address gives. It blocks for the probe's timeout at most."""
        try:
            with ExitStack() as undo:
                # A context of its own, since a slow name lookup stalls every socket of one.
                context: zmq.Context = zmq.Context()
                undo.callback(context.destroy, 0)
                found = self._wait([self._dial(context, endpoint, undo) for endpoint in self._endpoints])
        except zmq.ZMQError as error:  # as when file descriptors run out, which must not stop odometry
            return Link("unreachable", f"cannot dial: {error}")
        return min(found, key=lambda link: _BEST_FIRST.index(link.state))

    def _dial(self, context: zmq.Context, endpoint: str, undo: ExitStack) -> zmq.Socket:
        """Returns the socket that reports the new connection's events."""
        socket = context.socket(zmq.DEALER)
        socket.ipv6 = "[" in endpoint
        if self._keys:
            socket.curve_secretkey, socket.curve_publickey = self._keys.secret, self._keys.public
            socket.curve_serverkey = self._keys.server
        monitor = socket.get_monitor_socket(zmq.EVENT_CONNECTED | sum(_BY_EVENT))
        undo.callback(lambda: (socket.disable_monitor(), monitor.close(0), socket.close(0)))  # else an event can block
        socket.connect(endpoint)
        return monitor

    def _wait(self, waiting: list[zmq.Socket]) -> list[Link]:
        found = dict.fromkeys(waiting, _NO_ANSWER)
        deadline = time.monotonic() + CHANNEL.probe_seconds
        while waiting and Link("connected") not in found.values() and (left := deadline - time.monotonic()) > 0:
            for monitor in zmq.select(waiting, [], [], left)[0]:
                event = recv_monitor_message(monitor)["event"]
                found[monitor] = _BY_EVENT.get(event, _NO_HANDSHAKE)
                if event in _BY_EVENT:
                    waiting.remove(monitor)
        return list(found.values())
