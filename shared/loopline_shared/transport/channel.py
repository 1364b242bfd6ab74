"""Carries messages over ZeroMQ sockets. Every queue is bounded, and beyond loopback every link is encrypted."""

import logging
import time
from collections import deque
from functools import cache
from typing import Any, NamedTuple, Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from loopline_shared import limits
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.messages.wire import Message, WireError, decode, encode
from loopline_shared.transport.keys import ITSELF, Keyring, refuse_if_open
from loopline_shared.transport.thresholds import CHANNEL

log = logging.getLogger("transport")

_PATTERNS = {
    "push": zmq.PUSH,
    "pull": zmq.PULL,
    "dealer": zmq.DEALER,
    "router": zmq.ROUTER,
    "pub": zmq.XPUB,
    "sub": zmq.SUB,
}
_BAD_HANDSHAKE = (
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
# As plain numbers, since to combine the library's flags costs more than to send a small part.
_READABLE, _WRITABLE = int(zmq.POLLIN), int(zmq.POLLOUT)
_AT_ONCE, _MORE_FOLLOWS = int(zmq.NOBLOCK), int(zmq.SNDMORE)


class Peer(NamedTuple):
    """Identifies the sender of a frame, so that a router can answer it."""

    route: bytes = b""
    robot: str = ITSELF  # whose key it holds, if that is not this host's
    key: bytes = b""  # that public key


class Channel:
    """Sends and receives messages on one socket, from one thread. Timeouts are in seconds."""

    def __init__(
        self, pattern: str, queue: int, settings: Settings | None = None, context: zmq.Context | None = None
    ) -> None:
        self._settings = settings or Settings()
        self._keys = Keyring.of(self._settings)
        self._pattern, self._queue, self._context = pattern, queue, context or zmq.Context.instance()
        self._open()
        self.malformed = 0
        self._refused_keys: deque[bytes] = deque(maxlen=CHANNEL.most_refused_keys)
        self._routed = pattern == "router"
        self._dialled = self._is_uplink = False
        self._endpoints: list[str] = []
        self._was_cut = self._has_listeners = False
        self._redial_at = self._warn_at = self._read_events_at = self._read_listeners_at = 0.0

    def bind(self, endpoint: str, *, for_robots: bool = False) -> Self:
        """Listens on an endpoint. With keys, it admits this host, and the allowed robots too if `for_robots`."""
        self.socket.ipv6 = "[" in endpoint
        if self._keys:
            self.socket.curve_server = True
            self.socket.curve_secretkey = self._keys.secret
            self.socket.zap_domain = endpoint[-200:].encode()
            authorizer = _KeyAuthorizer(self._keys, for_robots, self._refused_keys)
            _authenticator().configure_curve_callback(endpoint[-200:], authorizer)
        if for_robots:
            self.socket.heartbeat_ivl = CHANNEL.server_heartbeat_ms
            self.socket.heartbeat_timeout = CHANNEL.server_silence_ms
        self._attach(endpoint, "listen on", self.socket.bind)
        return self

    def dial(self, endpoint: str, *, uplink: bool = False) -> Self:
        """Connects, and keeps trying, so the other side may start later. Nothing is queued while it is away."""
        self._dialled, self._is_uplink = True, uplink
        self.socket.immediate = 1
        self.socket.ipv6 = "[" in endpoint
        self.socket.reconnect_ivl = CHANNEL.first_reconnect_ms
        if not endpoint.startswith("tcp://127."):  # on this host an attempt costs nothing, and a start is quicker
            self.socket.reconnect_ivl_max = CHANNEL.longest_reconnect_ms
        if uplink:
            self.socket.heartbeat_ivl = CHANNEL.robot_heartbeat_ms
            self.socket.heartbeat_timeout = CHANNEL.robot_silence_ms
            self.socket.connect_timeout = CHANNEL.connect_timeout_ms
        if self._keys:
            self.socket.curve_secretkey, self.socket.curve_publickey = self._keys.secret, self._keys.public
            self.socket.curve_serverkey = self._keys.server if uplink else self._keys.public
        for each in endpoint.split(",") if uplink else [endpoint]:  # messages take turns among those that answer
            self._attach(each.strip(), "dial", self.socket.connect)
        return self

    def was_cut(self) -> bool:
        """Says whether a connection has dropped since the last call, losing what was in flight."""
        self._read_events()
        was_cut, self._was_cut = self._was_cut, False
        return was_cut

    def redial(self) -> None:
        """Drops the connections, with what is in flight, and dials again.

        It takes a new socket, since a disconnected one goes on taking messages for a moment, and loses them.
        """
        endpoints, self._endpoints = ",".join(self._endpoints), []
        self._redial_at, self._was_cut = 0.0, True
        self.close()
        self._open()
        self.dial(endpoints, uplink=self._is_uplink)

    def take_refused_keys(self) -> set[bytes]:
        """Returns the public keys that were turned away since the last call, at a handshake or on an open link."""
        return {self._refused_keys.popleft() for _ in range(len(self._refused_keys))}

    def has_listeners(self) -> bool:
        """Says whether a publisher has any subscriber, or had a moment ago."""
        if (now := time.monotonic()) > self._read_listeners_at:
            self._read_listeners_at = now + CHANNEL.event_interval
            while _wait(self.socket, _READABLE, 0):
                self._has_listeners = self.socket.recv()[:1] == b"\x01"
        return self._has_listeners

    def send(self, message: Message, timeout: float = 0.0, to: Peer | None = None) -> bool:
        """Sends a message, and returns False if the peer is away or its queue stays full."""
        self._read_events_if_due()
        parts = ([to.route] if to else []) + encode(message)
        return self._try_to_send(parts) or (
            timeout > 0 and _wait(self.socket, _WRITABLE, timeout) and self._try_to_send(parts)
        )

    def receive(self, timeout: float = 0.0) -> Message | None:
        return self.receive_from(timeout)[1]

    def receive_from(self, timeout: float = 0.0) -> tuple[Peer, Message | None]:
        """Returns the next message, or None, with its sender. A malformed frame is counted and dropped."""
        self._read_events_if_due()
        for _ in range(CHANNEL.most_malformed):
            if not (frames := self._next_frames(timeout)):
                break
            timeout = 0  # only the first frame is waited for
            route = frames.pop(0).bytes if self._routed else b""
            robot: str | None = ITSELF
            key = b""
            if self._keys and self._routed:
                key = str(frames[0].get("User-Id")).encode()
                robot = self._keys.name_of(key)
            try:
                if robot is None:
                    self._refused_keys.append(key)
                    raise WireError("its sender's key is no longer allowed")
                return Peer(route, robot, key), decode([frame.buffer for frame in frames])
            except WireError as error:
                self.refuse(str(error))
        return Peer(), None

    def refuse(self, reason: str) -> None:
        """Counts a dropped frame, and sometimes logs the reason."""
        self.malformed += 1
        if self.malformed & (self.malformed - 1) == 0:  # ever more rarely, so that a flood cannot fill the log
            log.warning("dropped frame %d: %.300s", self.malformed, reason)

    def close(self, linger: float = 0.0) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(round(linger * 1000))

    def _try_to_send(self, parts: list[Any]) -> bool:
        try:
            for part in parts[:-1]:
                self.socket.send(part, _AT_ONCE | _MORE_FOLLOWS, copy=len(part) <= CHANNEL.largest_copied_part)
            self.socket.send(parts[-1], _AT_ONCE, copy=len(parts[-1]) <= CHANNEL.largest_copied_part)
        except zmq.Again:
            return False
        return True

    def _next_frames(self, timeout: float) -> list[zmq.Frame]:
        """Takes what is there without a system call, and only else waits."""
        try:
            frames = [self.socket.recv(_AT_ONCE, copy=False)]
        except zmq.Again:
            if not (timeout and _wait(self.socket, _READABLE, timeout)):
                return []
            frames = [self.socket.recv(copy=False)]
        while frames[-1].more:
            frames.append(self.socket.recv(copy=False))
        return frames

    def _open(self) -> None:
        self.socket: zmq.Socket[bytes] = self._context.socket(_PATTERNS[self._pattern])
        self.socket.linger = 0
        self.socket.maxmsgsize = limits.PART_BYTES
        self.socket.sndhwm = self.socket.rcvhwm = self._queue
        if self._pattern == "sub":
            self.socket.subscribe(b"")
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _BAD_HANDSHAKE
        )

    def _attach(self, endpoint: str, verb: str, attach: Any) -> None:
        self._endpoints.append(endpoint)
        try:
            if not self._keys:
                refuse_if_open(self._settings, endpoint, endpoint, "set security.keys (`loopline keys` makes them)")
            attach(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot {verb} {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        except InputError:
            self.close()
            raise

    def _read_events_if_due(self) -> None:
        if time.monotonic() > self._read_events_at:
            self._read_events_at = time.monotonic() + CHANNEL.event_interval
            self._read_events()

    def _read_events(self) -> None:
        now = time.monotonic()
        while _wait(self._monitor, _READABLE, 0):
            event = recv_monitor_message(self._monitor)["event"]
            self._was_cut |= event != zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._redial_at = 0.0
            elif event & _BAD_HANDSHAKE:
                self._redial_at = self._redial_at or now + CHANNEL.redial_after
                # A peer that merely hung up, such as a port probe, is not worth a line on the listening side.
                if now > self._warn_at and (self._dialled or event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL):
                    self._warn_at = now + CHANNEL.warning_interval
                    log.warning(
                        "refused: a handshake on %s failed; a key is wrong, missing or not allowed",
                        " or ".join(self._endpoints),
                    )
        if self._dialled and 0 < self._redial_at < now:  # ZeroMQ itself never dials again after a refusal
            self.redial()


class _KeyAuthorizer(NamedTuple):
    """Tells ZeroMQ's authenticator whether a public key may connect."""

    keys: Keyring
    admits_robots: bool
    refused: deque[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        name = self.keys.name_of(key)
        if name is None:
            self.refused.append(key)
        return name == ITSELF or (name is not None and self.admits_robots)


@cache
def _authenticator() -> Any:
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(zmq.Context.instance())
    authenticator.start()
    return authenticator


def _wait(socket: zmq.Socket[bytes], event: int, timeout: float) -> bool:
    """Is `socket.poll` without the Poller that it makes at every call."""
    return bool(zmq.zmq_poll([(socket, event)], round(timeout * 1000)))


def wait_for_any(channels: list[Channel], timeout: float) -> None:
    zmq.select([channel.socket for channel in channels], [], [], timeout)


def flush_and_close_all() -> None:
    """Returns once every closed channel has sent what it held, or has lingered long enough."""
    zmq.Context.instance().term()
