"""ZeroMQ sockets that carry messages. Every queue is bounded, and beyond loopback every link is encrypted."""

import logging
import time
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from loopline_shared import limits
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.messages.wire import Message, WireError, decode, encode
from loopline_shared.transport.keys import ITSELF, Keyring, refuse_if_open

log = logging.getLogger("transport")

_PATTERNS = {
    "push": zmq.PUSH,
    "pull": zmq.PULL,
    "dealer": zmq.DEALER,
    "router": zmq.ROUTER,
    "pub": zmq.XPUB,
    "sub": zmq.SUB,
}
_SILENCE_MS = 30_000  # then a connection is dialled afresh, which beats waiting out TCP's back-off
_BAD_HANDSHAKE = (
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_REDIAL_SECONDS, _COMPLAIN_SECONDS = 2.0, 60.0


class Peer(NamedTuple):
    route: bytes = b""
    robot: str = ITSELF  # whose key it holds, if that is not this host's


class Channel:
    """One socket, for one thread."""

    def __init__(
        self, pattern: str, queue: int, settings: Settings | None = None, context: zmq.Context | None = None
    ) -> None:
        self._settings = settings or Settings()
        self._keys = Keyring.of(self._settings)
        self.socket: zmq.Socket[bytes] = (context or zmq.Context.instance()).socket(_PATTERNS[pattern])
        self.socket.linger, self.socket.maxmsgsize = 0, limits.PART_BYTES
        self.socket.sndhwm = self.socket.rcvhwm = queue
        if pattern == "sub":
            self.socket.subscribe(b"")
        self._monitor = self.socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _BAD_HANDSHAKE
        )
        self.malformed = 0
        self._routed, self._dialled, self._endpoint = pattern == "router", False, ""
        self._was_cut = self._has_listeners = False
        self._redial_at = self._complain_at = self._look_at = 0.0

    def bind(self, endpoint: str, *, for_robots: bool = False) -> Self:
        self.socket.ipv6 = "[" in endpoint
        if self._keys:
            self.socket.curve_server, self.socket.curve_secretkey = True, self._keys.secret
            self.socket.zap_domain = endpoint[-200:].encode()
            _authenticator().configure_curve_callback(endpoint[-200:], _Doorman(self._keys, for_robots))
        if for_robots:  # frees the place of one that has vanished
            self.socket.heartbeat_ivl, self.socket.heartbeat_timeout = 10_000, 4 * _SILENCE_MS
        self._attach(endpoint, "listen on", self.socket.bind)
        return self

    def dial(self, endpoint: str, *, uplink: bool = False) -> Self:
        """Keeps trying, so the other side may start later. Nothing is queued while it is away."""
        self.socket.immediate, self.socket.ipv6, self._dialled = 1, "[" in endpoint, True
        self.socket.reconnect_ivl, self.socket.reconnect_ivl_max = 50, 500
        if uplink:
            self.socket.heartbeat_ivl, self.socket.heartbeat_timeout = 2000, _SILENCE_MS
            self.socket.connect_timeout = 4000
        if self._keys:
            self.socket.curve_secretkey, self.socket.curve_publickey = self._keys.secret, self._keys.public
            self.socket.curve_serverkey = self._keys.server if uplink else self._keys.public
        self._attach(endpoint, "dial", self.socket.connect)
        return self

    def was_cut(self) -> bool:
        """Whether a connection has dropped since the last call, taking what was in flight with it."""
        self._read_events()
        was_cut, self._was_cut = self._was_cut, False
        return was_cut

    def has_listeners(self) -> bool:
        """For a publisher."""
        while self.socket.poll(0):
            self._has_listeners = self.socket.recv()[:1] == b"\x01"
        return self._has_listeners

    def send(self, message: Message, timeout: float = 0.0, to: Peer | None = None) -> bool:
        """False if the peer is away or its queue stays full."""
        self._look_after()
        if timeout and not self.socket.poll(round(timeout * 1000), zmq.POLLOUT):
            return False
        try:
            self.socket.send_multipart(([to.route] if to else []) + encode(message), zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0) -> Message | None:
        return self.receive_from(timeout)[1]

    def receive_from(self, timeout: float = 0.0) -> tuple[Peer, Message | None]:
        """A malformed frame is counted and dropped."""
        self._look_after()
        for _ in range(100):  # a flood of them must not keep the caller from its other work
            if not self.socket.poll(round(timeout * 1000)):
                break
            frames, timeout = self.socket.recv_multipart(copy=False), 0
            route = frames.pop(0).bytes if self._routed else b""
            robot = (
                self._keys.name_of(str(frames[0].get("User-Id")).encode()) if self._keys and self._routed else ITSELF
            )
            try:
                if robot is None:
                    raise WireError("its sender's key is no longer allowed")
                return Peer(route, robot), decode([frame.buffer for frame in frames])
            except WireError as error:
                self.refuse(str(error))
        return Peer(), None

    def refuse(self, reason: str) -> None:
        self.malformed += 1
        if self.malformed & (self.malformed - 1) == 0:  # ever more rarely, so that a flood cannot fill the log
            log.warning("dropped frame %d: %.300s", self.malformed, reason)

    def close(self, linger: float = 0.0) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(round(linger * 1000))

    def _attach(self, endpoint: str, verb: str, attach: Any) -> None:
        self._endpoint = endpoint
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

    def _look_after(self) -> None:
        if time.monotonic() > self._look_at:
            self._look_at = time.monotonic() + 0.1
            self._read_events()

    def _read_events(self) -> None:
        now = time.monotonic()
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._was_cut |= event != zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._redial_at = 0.0
            elif event & _BAD_HANDSHAKE:
                self._redial_at = self._redial_at or now + _REDIAL_SECONDS
                # A peer that merely hung up, such as a port probe, is not worth a line on the listening side.
                if now > self._complain_at and (self._dialled or event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL):
                    self._complain_at = now + _COMPLAIN_SECONDS
                    log.warning(
                        "refused: a handshake on %s failed; a key is wrong, missing or not allowed", self._endpoint
                    )
        if self._dialled and 0 < self._redial_at < now:  # ZeroMQ itself never dials again after a refusal
            self._redial_at = 0.0
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self._endpoint)
            self.socket.connect(self._endpoint)


class _Doorman(NamedTuple):
    keys: Keyring
    admits_robots: bool

    def callback(self, domain: str, key: bytes) -> bool:
        name = self.keys.name_of(key)
        return name == ITSELF or (name is not None and self.admits_robots)


@cache
def _authenticator() -> Any:
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(zmq.Context.instance())
    authenticator.start()
    return authenticator


def wait_for_any(channels: list[Channel], timeout: float) -> None:
    zmq.select([channel.socket for channel in channels], [], [], timeout)


def flush_and_close_all() -> None:
    """Returns once every closed channel has sent what it held, or has lingered long enough."""
    zmq.Context.instance().term()
