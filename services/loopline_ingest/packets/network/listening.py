"""Listens for sensors' UDP packets, at an address of this computer or in a multicast group."""

import errno
import http.client
import math
import queue
import select
import socket
import struct
import threading
import time
from collections.abc import Generator
from contextlib import ExitStack
from ipaddress import IPv6Address, ip_address
from pathlib import Path

from loopline_ingest.packets.kinds import Datagram
from loopline_ingest.packets.network.livox_start import LivoxStarter
from loopline_ingest.packets.ouster.metadata import Metadata, find_metadata
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError

PORTS = {"velodyne": (2368, 8308), "ouster": (7502, 7503), "livox": (56301, 56401)}  # LiDAR, then IMU or position
_LIVOX_GROUP = "224.1.1.5"  # where Livox-SDK2's sample configuration has the sensor send


def listen(settings: InputSettings, notes: Notes) -> Generator[Datagram | None, None, None]:
    """Yields None once the ports of `settings.path` are open; then the datagrams, and None while none comes.

    A thread empties the sockets, because the kernel's buffer would overflow while a sweep is decoded.
    """
    scheme, host, ports = _parsed(settings.path or "")
    if settings.start_livox and scheme != "livox":
        raise InputError(f"input.start_livox is only for livox://, and the input is {settings.path}")
    all_ports = dict.fromkeys([*ports, *(each.port for each in settings.lidars if each.port)])
    group = host if ip_address(host).is_multicast else None
    if (scheme, host) == ("livox", "0.0.0.0"):
        group = _LIVOX_GROUP
    with ExitStack() as opened:
        receiver = _Receiver({opened.enter_context(_bound(host, port)): port for port in all_ports}, group, notes)
        addresses = settings.start_livox.split(",") if settings.start_livox else []
        starters = [LivoxStarter(address, host, ports, notes) for address in addresses]
        receiver.last_heard = {each.address: -math.inf for each in starters}
        if group:
            joined = ", ".join(receiver.join_group()) or "no interface yet"
            notes.chose("multicast", f"joined {group} on {joined}", f"{scheme}://GROUP")
        stopping = threading.Event()
        thread = threading.Thread(target=receiver.run, args=(stopping,), daemon=True)
        thread.start()
        opened.callback(thread.join, 2 * UDP.idle_time)
        opened.callback(stopping.set)
        for starter in starters:
            threading.Thread(target=starter.run, args=(stopping, receiver.last_heard), daemon=True).start()
        yield None
        while True:
            try:
                yield receiver.datagrams.get(timeout=UDP.idle_time)
            except queue.Empty:
                yield None


def metadata_at(address: str, settings: InputSettings) -> list[Metadata]:
    """Reads input.metadata, or else the metadata that the Ouster serves."""
    if settings.metadata:
        return find_metadata(Path(settings.metadata), settings)
    try:
        sensor = http.client.HTTPConnection(address, http.client.HTTP_PORT, timeout=UDP.metadata_timeout)
        sensor.request("GET", "/api/v1/sensor/metadata")
        text = sensor.getresponse().read(UDP.max_metadata_bytes).decode(errors="replace")
        return [Metadata(text, f"the answer of {address}")]
    except (OSError, http.client.HTTPException) as error:
        raise InputError(
            f"the Ouster at {address} did not give its metadata ({error}); set input.metadata to its JSON"
        ) from None


class _Receiver:
    """Moves datagrams from the sockets to a bounded queue, and keeps the sockets in their multicast group."""

    def __init__(self, ports: dict[socket.socket, int], group: str | None, notes: Notes) -> None:
        self.datagrams = queue.Queue[Datagram](UDP.queue)
        self.last_heard: dict[str, float] = {}  # monotonic seconds, of the senders that are put in it
        self._ports = ports
        self._group = group
        self._notes = notes

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            ready = select.select(list(self._ports), [], [], UDP.idle_time)[0]
            if self._group and not ready:  # the sensor's interface may be plugged in late
                self.join_group()
            for listener in ready:
                self._receive(listener)

    def join_group(self) -> list[str]:
        """Joins on every interface, since a robot's default route is seldom its LiDAR's. Returns their names."""
        group, joined = ip_address(self._group or ""), []
        for index, name in socket.if_nameindex():
            if group.version == 6:
                option = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group.packed + struct.pack("I", index)
            else:
                option = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group.packed + struct.pack("4xi", index)
            try:
                for listener in self._ports:
                    listener.setsockopt(*option)
                joined.append(name)
            except OSError as error:
                if error.errno == errno.ENOBUFS:
                    self._notes.warn(f"cannot join {group} on every interface; raise net.ipv4.igmp_max_memberships")
        return joined

    def _receive(self, listener: socket.socket) -> None:
        payload, (sender, *rest) = listener.recvfrom(65535)
        if listener.family == socket.AF_INET6:  # a link-local address can be asked for metadata only with its scope
            sender = str(IPv6Address(sender).ipv4_mapped or (f"{sender}%{rest[-1]}" if rest[-1] else sender))
        if sender in self.last_heard:
            self.last_heard[sender] = time.monotonic()
        try:
            self.datagrams.put_nowait(Datagram(time.time_ns(), sender, self._ports[listener], payload))
        except queue.Full:
            self._notes.skip_packets("lost", "packets that came faster than they could be decoded", f"from {sender}")


def _parsed(url: str) -> tuple[str, str, list[int]]:
    """Returns the scheme, the IP address and the ports of SCHEME://ADDRESS:PORT,PORT. IPv6 stands in brackets."""
    scheme, _, rest = url.partition("://")
    rest = rest.partition("/")[0]
    is_ipv6 = rest.startswith("[")
    host, _, listed = rest[1:].partition("]") if is_ipv6 else rest.partition(":")
    try:
        ports = [int(port) for port in listed.removeprefix(":").split(",")] if listed else list(PORTS[scheme])
        if not host or not all(0 < port < 65536 for port in ports):
            raise ValueError
        return scheme, str(IPv6Address(host)) if is_ipv6 else socket.gethostbyname(host), ports
    except (ValueError, OSError):
        raise InputError(
            f"{url} needs an address to listen on, such as {scheme}://0.0.0.0 or {scheme}://0.0.0.0:PORT,PORT"
        ) from None


def _bound(host: str, port: int) -> socket.socket:
    is_group = ip_address(host).is_multicast
    with ExitStack() as unless_bound:
        try:
            # An IPv6 group may be link-local, and binding to that would tie the socket to one interface.
            local = "::" if is_group and ":" in host else host
            family, kind, _, _, address = socket.getaddrinfo(local, port, type=socket.SOCK_DGRAM)[0]
            listener = unless_bound.enter_context(socket.socket(family, kind))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, UDP.socket_buffer)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, is_group)  # the vendor's driver may listen too
            listener.bind(address)
        except OSError as error:
            hint = "; give this computer's address, not the sensor's" if error.errno == errno.EADDRNOTAVAIL else ""
            raise InputError(f"cannot listen on {host}, UDP port {port}: {error.strerror}{hint}") from None
        unless_bound.pop_all()
    return listener
