"""Listens for a sensor's UDP packets."""

import errno
import http.client
import queue
import select
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from loopline_ingest.packets.datagrams import Datagram
from loopline_ingest.packets.ouster import Ouster, find_metadata
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError

PORTS = {"velodyne": (2368, 8308), "ouster": (7502, 7503), "livox": (56301, 56401)}  # LiDAR, then IMU or position


def listen(url: str, notes: Notes) -> Iterator[Datagram | None]:
    """Yields the datagrams that arrive at the URL's ports, and None while none does.

    A thread empties the sockets, because the kernel's buffer would overflow while a sweep is decoded.
    """
    parts = urlsplit(url)
    host, _, listed = parts.netloc.partition(":")
    try:
        ports = [int(port) for port in listed.split(",")] if listed else list(PORTS[parts.scheme])
        if not host or not all(0 < port < 65536 for port in ports):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{url} needs an address to listen on, such as {parts.scheme}://0.0.0.0 or {parts.scheme}://0.0.0.0:PORT,PORT"
        ) from None
    sockets = {_bound(host, port): port for port in ports}
    waiting = queue.Queue[Datagram](UDP.queue)

    def receive() -> None:
        while True:
            for ready in select.select(list(sockets), [], [])[0]:
                payload, (sender, _) = ready.recvfrom(65535)
                try:
                    waiting.put_nowait(Datagram(time.time_ns(), sender, sockets[ready], payload))
                except queue.Full:
                    notes.skip("packets that came faster than they could be decoded", url)

    def datagrams() -> Iterator[Datagram | None]:
        while True:
            try:
                yield waiting.get(timeout=UDP.idle_time)
            except queue.Empty:
                yield None

    threading.Thread(target=receive, daemon=True).start()
    return datagrams()


def ouster_at(address: str, settings: InputSettings) -> Ouster:
    """Makes an Ouster's decoder from input.metadata, or else from the metadata that the sensor serves."""
    if settings.metadata:
        return find_metadata(Path(settings.metadata), settings)
    try:
        sensor = http.client.HTTPConnection(address, timeout=UDP.metadata_timeout)
        sensor.request("GET", "/api/v1/sensor/metadata")
        metadata = sensor.getresponse().read(UDP.max_metadata_bytes).decode(errors="replace")
        return Ouster(metadata, f"the answer of {address}")
    except (OSError, http.client.HTTPException) as error:
        raise InputError(
            f"the Ouster at {address} did not give its metadata ({error}); set input.metadata to its JSON"
        ) from None


def _bound(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, UDP.socket_buffer)
    try:
        listener.bind((host, port))
    except OSError as error:
        hint = "; give this computer's address, not the sensor's" if error.errno == errno.EADDRNOTAVAIL else ""
        raise InputError(f"cannot listen on {host}, UDP port {port}: {error.strerror}{hint}") from None
    return listener
