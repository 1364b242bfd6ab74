"""Reads the UDP datagrams in a pcap or pcapng file."""

import socket
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from loopline_ingest.packets.datagrams import Datagram, open_datagrams
from loopline_ingest.packets.ouster import find_metadata
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import Feed, Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError

_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")
_LINK_BYTES = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 228: 0, 276: 20}  # before the IP header, by link type
_VLAN_TAG_BYTES = 4
_IP = struct.Struct(">BxHHHxB2x4s4x")


def is_capture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in _MAGICS


def open_capture(path: Path, settings: InputSettings, notes: Notes) -> Feed:
    datagrams = read_datagrams(path, notes)
    return open_datagrams(datagrams, datagrams, lambda _: find_metadata(path, settings), settings, notes)


def read_datagrams(path: Path, notes: Notes) -> Iterator[Datagram]:
    import dpkt

    fragments: dict[tuple[bytes, int], dict[int, bytes]] = {}
    with path.open("rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(_Bounded(file))
            if reader.datalink() not in _LINK_BYTES:
                raise InputError(f"{path} was captured on link type {reader.datalink()}, which is not Ethernet or IP")
            for time, frame in reader:
                has_vlan = reader.datalink() == 1 and frame[12:14] == b"\x81\x00"
                link_bytes = _LINK_BYTES[reader.datalink()] + (_VLAN_TAG_BYTES if has_vlan else 0)
                if found := _udp(frame[link_bytes:], fragments):
                    sender, port, payload = found
                    yield Datagram(int(time * 10**6) * 1000, sender, port, payload)
        except InputError:
            raise
        except (dpkt.Error, ValueError, struct.error, ArithmeticError, StopIteration):
            notes.warn(f"{path.name} is damaged or cut short; using the packets before that")


def _udp(packet: bytes, fragments: dict[tuple[bytes, int], dict[int, bytes]]) -> tuple[str, int, bytes] | None:
    """Returns the sender, port and payload of an IPv4 packet, or None if it completes no UDP datagram.

    Large datagrams, such as an Ouster's, arrive in fragments, which are collected in `fragments`.
    """
    if len(packet) < _IP.size:
        return None
    version, length, number, fragment, protocol, sender = _IP.unpack_from(packet)
    if version >> 4 != 4 or protocol != socket.IPPROTO_UDP:
        return None
    body = packet[(version & 15) * 4 : length]
    if fragment & 0x3FFF:
        pieces = fragments.setdefault((sender, number), {})
        pieces[(fragment & 0x1FFF) * 8] = body
        if len(fragments) > UDP.max_fragmented:
            del fragments[next(iter(fragments))]
        if 0 not in pieces or sum(map(len, pieces.values())) != int.from_bytes(pieces[0][4:6], "big"):
            return None
        body = b"".join(pieces[offset] for offset in sorted(pieces))
        fragments.pop((sender, number), None)
    return socket.inet_ntoa(sender), int.from_bytes(body[2:4], "big"), body[8:]


class _Bounded:
    """Wraps a file, and refuses a read that is cut short or as long as only a damaged header would claim."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.name = file.name
        self.seek = file.seek
        self.tell = file.tell

    def read(self, count: int) -> bytes:
        if not 0 <= count <= UDP.max_record_bytes:
            raise ValueError("a record is too long")
        data = self._file.read(count)
        if 0 < len(data) < count:
            raise ValueError("a record is cut short")
        return data
