"""ZeroMQ sockets that carry messages. Every queue is bounded."""

import logging
from typing import Any, Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from loopline_shared.errors import InputError
from loopline_shared.wire import Message, WireError, decode, encode

log = logging.getLogger("transport")

_PATTERNS = {"push": zmq.PUSH, "pull": zmq.PULL, "dealer": zmq.DEALER, "router": zmq.ROUTER}
_SILENCE_MS = 20_000  # then a connection is dialled afresh, which beats waiting out TCP's back-off


class Channel:
    """One socket, for one thread."""

    def __init__(self, pattern: str, queue: int) -> None:
        self.socket = zmq.Context.instance().socket(_PATTERNS[pattern])
        self.socket.linger = 0
        self.socket.sndhwm = self.socket.rcvhwm = queue
        self.malformed = 0
        self._routed = pattern == "router"
        self._monitor: zmq.Socket | None = None

    def bind(self, endpoint: str) -> Self:
        try:
            self.socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        return self

    def dial(self, endpoint: str, *, watched: bool = False) -> Self:
        """Keeps trying, so the other side may start later. Nothing is queued while it is away."""
        self.socket.immediate = 1
        self.socket.reconnect_ivl, self.socket.reconnect_ivl_max = 50, 500
        if watched:
            self.socket.heartbeat_ivl, self.socket.heartbeat_timeout = 2000, _SILENCE_MS
            self.socket.connect_timeout = 3000
            self._monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        try:
            self.socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot dial {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        return self

    def was_cut(self) -> bool:
        """Whether a watched connection has dropped since the last call, taking what was in flight with it."""
        cut = False
        while self._monitor and self._monitor.poll(0):
            cut |= recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED
        return cut

    def send(self, message: Message, timeout: float = 0.0, to: bytes | None = None) -> bool:
        """False if the peer is away or its queue stays full."""
        if timeout and not self.socket.poll(round(timeout * 1000), zmq.POLLOUT):
            return False
        try:
            self.socket.send_multipart(([to] if to else []) + encode(message), zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0) -> Message | None:
        return self.receive_from(timeout)[1]

    def receive_from(self, timeout: float = 0.0) -> tuple[bytes, Message | None]:
        """A message and, on a router, its sender. A malformed frame is counted and dropped."""
        while self.socket.poll(round(timeout * 1000)):
            parts: list[Any] = [frame.buffer for frame in self.socket.recv_multipart(copy=False)]
            sender = bytes(parts.pop(0)) if self._routed else b""
            try:
                return sender, decode(parts)
            except WireError as error:
                self.refuse(str(error))
                timeout = 0
        return b"", None

    def refuse(self, reason: str) -> None:
        self.malformed += 1
        if self.malformed & (self.malformed - 1) == 0:  # ever more rarely, so that a flood cannot fill the log
            log.warning("dropped frame %d: %.300s", self.malformed, reason)

    def close(self, linger: float = 0.0) -> None:
        if self._monitor:
            self.socket.disable_monitor()
            self._monitor.close()
        self.socket.close(round(linger * 1000))


def wait_for_any(channels: list[Channel], timeout: float) -> None:
    zmq.select([channel.socket for channel in channels], [], [], timeout)


def flush_and_close_all() -> None:
    """Returns once every closed channel has sent what it held, or has lingered long enough."""
    zmq.Context.instance().term()
